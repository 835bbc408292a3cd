"""An exchangeable Poisson GEE on a million rows, from data frame to summary."""

import numpy as np
import pandas as pd

from benchmarks.geepack import measure_geepack
from benchmarks.harness import Work, compare, measure


def counts(sizes: np.ndarray, coefficients: int) -> tuple[pd.DataFrame, str]:
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=(coefficients - 1, len(cluster)))
    frame = pd.DataFrame(x.T, columns=[f"x{j}" for j in range(len(x))], copy=False)
    formula = f"y ~ {' + '.join(frame.columns)}"
    frame["y"] = rng.poisson(np.exp(0.5 + 0.3 * x.sum(0) / len(x) ** 0.5) * rng.gamma(5, 0.2, len(sizes))[cluster])
    frame["id"], frame["t"] = cluster, np.arange(len(cluster))
    return frame, formula


def ours() -> Work:
    from gee_jax import gee

    frame, formula = counts(np.full(100_000, 10), 10)

    def work() -> np.ndarray:
        table = gee(formula, frame, cluster="id", family="poisson", corr="exchangeable").summary()
        return table.frame[["estimate", "std_error"]].to_numpy().T

    return work


def statsmodels() -> Work:
    import statsmodels.api as sm

    frame, _ = counts(np.full(100_000, 10), 10)

    def work() -> list[np.ndarray]:
        design = sm.add_constant(frame.filter(like="x").to_numpy())  # arrays are its faster interface
        options = {"family": sm.families.Poisson(), "cov_struct": sm.cov_struct.Exchangeable()}
        fit = sm.GEE(frame["y"].to_numpy(), design, frame["id"].to_numpy(), **options).fit()
        fit.summary()
        return [fit.params, fit.bse]

    return work


def run() -> None:
    title, mine = "1,000,000 rows, 100,000 clusters, 10 coefficients", measure(ours)
    compare(title, mine, "statsmodels", measure(statsmodels, repeats=0))
    frame, formula = counts(np.full(100_000, 10), 10)
    call = f"f <- geese({formula}, id = id, data = d, family = poisson, corstr = 'exchangeable')"
    if peer := measure_geepack(frame, f"{call}; c(f$beta, sqrt(diag(f$vbeta)))"):
        compare(title, mine, "geepack", peer)
