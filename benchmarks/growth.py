"""How time and memory grow with the data."""

import numpy as np

from benchmarks.harness import Work, measure
from benchmarks.large import counts


def fit_and_summary(sizes: list[list[int]], coefficients: int, corr: str) -> Work:
    """`sizes` are pairs: so many clusters, of this many rows."""
    from gee_jax import gee

    frame, formula = counts(np.concatenate([np.full(*pair) for pair in sizes]), coefficients)
    options = {"cluster": "id", "family": "poisson", "corr": corr, "time": "t" if corr == "ar1" else None}
    return lambda: gee(formula, frame, **options).summary().frame["df"]


def summary_alone(clusters: int, cov: str, df: str) -> Work:
    from gee_jax import gee

    frame, formula = counts(np.full(clusters, 5), 10)
    fit = gee(formula, frame, cluster="id", family="poisson", corr="exchangeable")
    return lambda: fit.summary(cov, df).frame["df"]


def run_kernels() -> None:
    for cov, df in (("fg", "fg"), ("kc", "satterthwaite")):
        small, large = (measure(summary_alone, clusters, cov, df).warm for clusters in (10_000, 100_000))
        print(f"summary({cov}/{df}): {small:.3g} s at 10,000 clusters, {large:.3g} s at 100,000: {large / small:.1f}x")


def run() -> None:
    for title, sizes, corr in [
        ("100,000 clusters of 10", [[100_000, 10]], "exchangeable"),
        ("1,000,000 clusters of 10", [[1_000_000, 10]], "exchangeable"),
        ("100,000 clusters of 100", [[100_000, 100]], "exchangeable"),
        ("21,000 clusters of 5, ar1", [[21_000, 5]], "ar1"),
        ("1,000 clusters of 5 and one of 100,000, ar1", [[1000, 5], [1, 100_000]], "ar1"),
    ]:
        print(f"{title}: {measure(fit_and_summary, sizes, 10, corr, repeats=1)}", flush=True)
