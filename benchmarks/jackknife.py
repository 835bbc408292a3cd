"""The full jackknife of mean, scale and correlation regressions, on 2,000 clusters of four."""

import numpy as np
import pandas as pd

from benchmarks.geepack import measure_geepack
from benchmarks.harness import Work, compare, measure


def data(clusters: int = 2000) -> pd.DataFrame:
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(clusters), 4)
    frame = pd.DataFrame({"id": cluster, "a": cluster % 2, "x": rng.normal(size=len(cluster))})
    return frame.assign(
        y=1 + frame["x"] + frame["a"] + rng.normal(size=clusters)[cluster] + rng.normal(size=len(frame))
    )


def ours() -> Work:
    from gee_jax import gee3

    frame = data()
    return lambda: gee3("y ~ x + a", frame, cluster="id").se("jackknife")


def run() -> None:
    mine = measure(ours, repeats=1)
    options = "corstr = 'exchangeable', sca.link = 'log', cor.link = 'fisherz', fij = TRUE"
    errors = "sqrt(c(diag(f$vbeta.fij), f$vgamma.fij, f$valpha.fij))"
    if peer := measure_geepack(data(), f"f <- geese(y ~ x + a, id = id, data = d, {options}); {errors}"):
        compare("Full jackknife of gee3: 2,000 clusters of 4", mine, "geepack", peer, rtol=2e-3)
    else:
        print(f"Full jackknife of gee3: {mine}")
