"""The simulation design of Yan and Fine (2004)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import gee_jax as gj

ALPHA = {"exchangeable": [0.7, 0.7, 0.7], "unstructured": [0.5, 1.0, 0.7]}  # for pairs 12, 13 and 23

# Tables I and II. Each interval's points are equidistant and include its ends.
BINARY = {
    "constant": np.repeat([[1.0, 1, 1], [0, 0, 0]], [40, 10], axis=0),
    "varying": np.repeat([[1.0, 1, 1], [1, 1, 0], [1, 0, 0], [0, 0, 0]], [10, 20, 10, 10], axis=0),
}
INTERVALS = [
    [(0, 1), (1, 3), (3, 6), (6, 8), (8, 9)],
    [(0, 2), (2, 5), (5, 6), (6, 8), (8, 9)],
    [(1, 3), (3, 4), (4, 8), (8, 9), (9, 9)],
]
COUNTS = [5, 10, 20, 10, 5]
POINTS = np.array(
    [np.concatenate([np.linspace(*e, n) for e, n in zip(own, COUNTS, strict=True)]) for own in INTERVALS]
).T


def generate(key: Array, binary: str, continuous: str, correlation: str) -> gj.Clusters:
    """y = 1 + 3x₁ − 0.2x₂ + ε in 50 clusters of three."""
    for_order, for_errors = gj.random.split(key)
    x2 = jax.random.permutation(for_order, POINTS, independent=True)
    if continuous == "constant":
        x2 = jnp.tile(x2[:, :1], (1, 3))
    r12, r13, r23 = np.tanh(np.array(ALPHA[correlation]) / 2)
    matrix = np.array([[1, r12, r13], [r12, 1, r23], [r13, r23, 1]])
    y = gj.random.correlated_normal(for_errors, matrix, mean=1 + 3 * BINARY[binary] - 0.2 * x2)
    return gj.Clusters({"y": y, "x": jnp.stack([jnp.ones_like(y), BINARY[binary], x2], axis=-1)})


def gamma0(theta: Any) -> Array:
    return theta["scale"][0]


def alpha0(theta: Any) -> Array:
    return theta["corr"][0]


def true_alpha0(correlation: str) -> float:
    return ALPHA[correlation][0]
