"""A median regression with five terms on 100,000 rows, from zeros, beside statsmodels' QuantReg."""

import numpy as np

from benchmarks.harness import Work, compare, measure

ROWS = 100_000


def data() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 4))])
    return x, x.sum(1) + rng.standard_t(3, ROWS)


def ours(smooth: bool) -> Work:
    import gee_jax as gj

    (x, y), fit = data(), gj.fit
    median = gj.Equation(lambda beta, row: (0.5 - (row["y"] <= row["x"] @ beta)) * row["x"], np.zeros(5), smooth=smooth)

    def work() -> np.ndarray:
        result = fit(median, {"x": x, "y": y})
        result.se()
        return result.coef.to_numpy()

    return work


def statsmodels() -> Work:
    from statsmodels.regression.quantile_regression import QuantReg

    x, y = data()
    return lambda: QuantReg(y, x).fit(0.5).params


def run() -> None:
    peer = measure(statsmodels)
    for title, smooth in {"Median regression": False, "The same, with its steps undeclared": True}.items():
        compare(title, measure(ours, smooth), "statsmodels", peer, rtol=4e-4)  # a tenth of a standard error
