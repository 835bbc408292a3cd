"""A propensity, means and effect stack on 200,000 rows with 23 parameters: estimates and sandwich."""

from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks.harness import Work, compare, measure


def data() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(200_000), rng.normal(size=(200_000, 19))])
    a = (rng.random(len(x)) < expit(x @ np.full(20, 0.15))).astype(float)
    return {"x": x, "a": a, "y": x @ np.full(20, 0.2) + a + rng.normal(size=len(x))}


def ours() -> Work:
    import jax
    import jax.numpy as jnp

    from gee_jax import Equation, fit, stack

    def propensity(theta: Any, row: Any) -> Any:
        return (row["a"] - jax.nn.sigmoid(row["x"] @ theta["propensity"])) * row["x"]

    def means(theta: Any, row: Any) -> Any:
        p = jax.nn.sigmoid(row["x"] @ theta["propensity"])
        return jnp.array([(1 - row["a"]) / (1 - p), row["a"] / p]) * (row["y"] - theta["means"])

    def effect(theta: Any, row: Any) -> Any:
        return theta["means"][1] - theta["means"][0] - theta["effect"]

    blocks = {"propensity": Equation(propensity, np.zeros(20)), "means": Equation(means, np.zeros(2))}
    system, table = stack(**blocks, effect=Equation(effect, 0.0)), data()

    def work() -> list[Any]:
        result = fit(system, table)
        return [result.coef, result.se()]

    return work


def from_blocks() -> Work:
    """The same stack with the propensity as a formula, so its time includes reading a table."""
    import jax.numpy as jnp
    import pandas as pd

    from gee_jax import Equation, Regression, fit, stack

    def means(theta: Any, row: Any) -> Any:
        p = row["propensity"]
        return jnp.array([(1 - row["a"]) / (1 - p), row["a"] / p]) * (row["y"] - theta["means"])

    def effect(theta: Any, row: Any) -> Any:
        return theta["means"][1] - theta["means"][0] - theta["effect"]

    x, a, y = data().values()
    names = [f"x{column}" for column in range(1, 20)]
    table = pd.DataFrame(x[:, 1:], columns=names).assign(a=a, y=y)
    propensity = Regression(f"a ~ {' + '.join(names)}", family="binomial")
    system = stack(propensity=propensity, means=Equation(means, np.zeros(2)), effect=Equation(effect, 0.0))

    def work() -> list[Any]:
        result = fit(system, table)
        return [result.coef, result.se()]

    return work


def delicatessen() -> Work:
    from delicatessen import MEstimator

    x, a, y = data().values()
    columns = np.ascontiguousarray(x.T)

    def psi(theta: Any) -> np.ndarray:
        p = expit(x @ np.asarray(theta[:20]))
        means = [(1 - a) / (1 - p) * (y - theta[20]), a / p * (y - theta[21])]
        return np.vstack([(a - p) * columns, *means, np.full(len(y), theta[21] - theta[20] - theta[22])])

    def work() -> list[Any]:
        estimator = MEstimator(psi, init=np.zeros(23))
        estimator.estimate(solver="hybr")
        return [estimator.theta, np.sqrt(np.diag(estimator.variance))]

    return work


def run() -> None:
    by_hand, ready, peer = measure(ours), measure(from_blocks), measure(delicatessen)
    compare("Stack: 200,000 rows, 23 parameters", by_hand, "delicatessen", peer)
    compare("The same from blocks", ready, "delicatessen", peer)
    compare("The same from blocks", ready, "written by hand", by_hand, compiles=True)
