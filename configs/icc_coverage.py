"""The bias of `fit.icc()` with 20 clusters, and how often its interval covers.

Run it as `python configs/icc_coverage.py [REPLICATES]`.
"""

import sys

import numpy as np
import pandas as pd

import gee_jax as gj

_EQUAL, _VARIED = np.full(20, 20), np.linspace(4, 36, 20).astype(int)
DESIGNS = {
    "Gaussian, clusters of 20": ("gaussian", 0.05, _EQUAL),
    "Gaussian, clusters of 4 to 36": ("gaussian", 0.2, _VARIED),
    "Binary, clusters of 4 to 36": ("binomial", 0.05, _VARIED),
}


def trial(rng: np.random.Generator, family: str, icc: float, sizes: np.ndarray) -> pd.DataFrame:
    """The arm and one covariate belong to the cluster. A binary response has a risk of 0.3."""
    count, cluster = len(sizes), np.repeat(np.arange(len(sizes)), sizes)
    if family == "gaussian":
        y = icc**0.5 * rng.normal(size=count)[cluster] + (1 - icc) ** 0.5 * rng.normal(size=len(cluster))
    else:
        y = 1.0 * (rng.random(len(cluster)) < rng.beta(0.3 * (1 / icc - 1), 0.7 * (1 / icc - 1), count)[cluster])
    return pd.DataFrame({"cluster": cluster, "arm": cluster % 2, "x": rng.normal(size=count)[cluster], "y": y})


def simulated(design: str, replicates: int) -> pd.Series:
    (family, icc, sizes), rng, rows = DESIGNS[design], np.random.default_rng(1), []
    for _ in range(replicates):
        fit = gj.gee("y ~ arm + x", trial(rng, family, icc, sizes), cluster="cluster", family=family)
        adjusted = fit.icc()
        row = {"truth": icc, "unadjusted": fit.icc(adjust=False).coef["icc"], "adjusted": adjusted.coef["icc"]}
        for cov in ("sandwich", "auto"):
            low, high = adjusted.summary(cov).frame.loc["icc", ["conf_low", "conf_high"]]
            row[cov] = float(low < icc < high)
        rows.append(row)
    return pd.DataFrame(rows).mean()


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    print(pd.DataFrame({design: simulated(design, count) for design in DESIGNS}).T.round(4))
