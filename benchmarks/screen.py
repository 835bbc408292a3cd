"""Many count outcomes on one design, beside a loop of statsmodels."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Work, measure

OUTCOMES, PEER_OUTCOMES = 20_000, 200


def counts(outcomes: int) -> tuple[pd.DataFrame, np.ndarray]:
    """40 subjects with 6 samples each. Mean counts run from 0.3 to 100."""
    rng, subject = np.random.default_rng(0), np.arange(240) // 6
    table = pd.DataFrame({"subject": subject, "arm": subject % 2, "x": rng.normal(size=240)})
    matrix = np.empty((240, outcomes))
    for outcome in range(outcomes):
        eta = rng.uniform(-1.2, 4.6) + 0.2 * table["x"].to_numpy() + 0.3 * rng.normal(size=40)[subject]
        matrix[:, outcome] = rng.poisson(np.exp(eta))
    return table, matrix


def ours(corr: str, outcomes: int) -> Work:
    from gee_jax import screen

    table, matrix = counts(outcomes)

    def work() -> Any:
        found = screen("~ arm + x", table, matrix, "arm", cluster="subject", family="poisson", corr=corr)
        return found.frame["estimate"][:PEER_OUTCOMES]

    return work


def statsmodels(corr: str) -> Work:
    import statsmodels.api as sm

    warnings.simplefilter("ignore")
    table, matrix = counts(PEER_OUTCOMES)
    design, subject = sm.add_constant(table[["arm", "x"]].to_numpy()), table["subject"].to_numpy()
    structure = getattr(sm.cov_struct, corr.title())
    return lambda: [
        sm.GEE(y, design, subject, family=sm.families.Poisson(), cov_struct=structure()).fit().params[1]
        for y in matrix.T
    ]


def run() -> None:
    for corr in ("exchangeable", "independence"):
        mine, peer = measure(ours, corr, OUTCOMES, repeats=1), measure(statsmodels, corr, repeats=1)
        np.testing.assert_allclose(mine.answer, peer.answer, atol=1e-5)
        loop = peer.best * OUTCOMES / PEER_OUTCOMES
        print(f"Screen: {OUTCOMES:,} counts, {corr}\n  gee-jax: {mine}\n  statsmodels: {loop:.0f} s, scaled up")
        print(f"  ratio: {loop / mine.first:.0f}x with compilation, {loop / mine.warm:.0f}x warm", flush=True)
    more = measure(ours, corr, 10 * OUTCOMES, repeats=0)
    print(f"  ten times as many, whose input is {8 * 240 * 9 * OUTCOMES / 1e9:.2f} GB larger: {more}")
