"""Many coefficients, where the default df takes most of the time."""

from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks.growth import fit_and_summary
from benchmarks.harness import Work, beside_released


def own_logistic() -> Work:
    import jax

    from gee_jax import Equation, fit

    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 120))
    y = (rng.random(len(x)) < expit(x @ np.full(120, 0.05))).astype(float)

    def logistic(theta: Any, row: Any) -> Any:
        return (row["y"] - jax.nn.sigmoid(row["x"] @ theta)) * row["x"]

    result = fit(Equation(logistic, np.zeros(120)), {"x": x, "y": y})
    return lambda: result.summary().frame[["std_error", "df"]]


def run_own() -> None:
    beside_released("Summary of a custom logistic equation: 120 parameters, 3,000 rows", own_logistic, repeats=0)


def run() -> None:
    title = "200 coefficients, 100,000 clusters of 4"
    beside_released(title, fit_and_summary, [[100_000, 4]], 200, "exchangeable", repeats=0)
