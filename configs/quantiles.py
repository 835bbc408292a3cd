"""Quantile regressions for `quantiles.toml`."""

import jax
import jax.numpy as jnp
from jax import Array
from scipy import stats

import gee_jax as gj


def generate(
    key: Array, clusters: int, size: int, errors: str, spread: float = 0.0, shared: float = 0.0
) -> gj.Clusters:
    """y = 1 + x + z + (1 + spread · x) e, where the normal scores of e have the correlation `shared` in a cluster."""
    for_x, for_z, for_clusters, for_rows = jax.random.split(key, 4)
    x = jax.random.uniform(for_x, (clusters, 1), maxval=2) * jnp.ones((1, size))
    z = jax.random.normal(for_z, (clusters, size))
    scores = shared**0.5 * jax.random.normal(for_clusters, (clusters, 1))
    scores = scores + (1 - shared) ** 0.5 * jax.random.normal(for_rows, (clusters, size))
    e = {"normal": scores, "lognormal": jnp.exp(scores)}[errors]
    return gj.Clusters({"x": x, "z": z, "y": 1 + x + z + (1 + spread * x) * e})


def model(q: float) -> gj.Equation:
    def quantile(theta: Array, row: dict[str, Array]) -> Array:
        design = jnp.stack([1.0, row["x"], row["z"]])
        return (q - (row["y"] <= design @ theta)) * design

    return gj.Equation(quantile, [0, 0, 0], names=["Intercept", "x", "z"], smooth=False)


def slope(q: float, errors: str, spread: float = 0.0) -> float:
    return 1 + spread * {"normal": stats.norm.ppf(q), "lognormal": stats.lognorm.ppf(q, 1)}[errors]
