"""The permutation p-value of an exchangeable logistic GEE on 20 clusters of 30, beside a loop of statsmodels."""

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.harness import Work, compare, measure

CLUSTERS, SIZE, RESAMPLES, TIMED = 20, 30, 9999, 299
OPTIONS = {"cluster": "id", "family": "binomial", "corr": "exchangeable"}


def data() -> pd.DataFrame:
    rng, cluster = np.random.default_rng(1), np.arange(CLUSTERS).repeat(SIZE)
    table = pd.DataFrame({"id": cluster, "arm": cluster % 2, "x": rng.normal(size=len(cluster))})
    eta = 0.3 * table["arm"] + 0.3 * table["x"] + 0.5 * rng.normal(size=CLUSTERS)[cluster]
    return table.assign(y=1 * (rng.random(len(cluster)) < expit(eta)))


def ours(interval: bool) -> Work:
    from gee_jax import gee

    table = data()

    def work() -> float:
        found = gee("y ~ arm + x", table, **OPTIONS).permutation_test("arm", interval=interval)
        return found.frame["statistic"].item()

    return work


def statsmodels_loop() -> Work:
    """On the first of our allocations, with arrays."""
    import statsmodels.api as sm

    from gee_jax import gee
    from gee_jax.inference.allocations import rearrangements

    table, rows = data(), rearrangements(np.arange(CLUSTERS) % 2, np.zeros(CLUSTERS, int), TIMED, 0).rows
    y, x, cluster = (table[name].to_numpy() for name in ("y", "x", "id"))
    expected = gee("y ~ arm + x", table, **OPTIONS).permutation_test("arm", resamples=TIMED, interval=False)

    def statistic(arms: np.ndarray) -> float:
        design = np.column_stack([np.ones(len(y)), arms[cluster], x])
        return (
            sm.GEE(y, design, cluster, family=sm.families.Binomial(), cov_struct=sm.cov_struct.Exchangeable())
            .fit()
            .tvalues[1]
        )

    def work() -> float:
        each = np.array(list(map(statistic, rows)))
        np.testing.assert_allclose(np.mean(abs(each) >= abs(each[0]) - 1e-6), expected.frame["p_value"])
        return each[0]

    return work


def run() -> None:
    peer, scale = measure(statsmodels_loop), (RESAMPLES + 1) / (TIMED + 1)
    peer = peer._replace(first=scale * peer.first, warm=scale * peer.warm)
    for title, interval in (("Permutation p-value, 9,999 refits", False), ("The same with its interval", True)):
        compare(title, measure(ours, interval), f"statsmodels, scaled up from {TIMED + 1} fits", peer)
