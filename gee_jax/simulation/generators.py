"""The generators that a config can name without a file of its own."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax import random
from gee_jax.engine.clusters import Clusters
from gee_jax.errors import DataError, choose


def normal_mean(key: Array, clusters: int = 20, mean: float = 0.0, sd: float = 1.0) -> Clusters:
    """One normal value per cluster. `"x"` is an intercept."""
    return Clusters({"y": mean + sd * jax.random.normal(key, (clusters, 1)), "x": jnp.ones((clusters, 1, 1))})


def cluster_trial(
    key: Array,
    clusters: int = 20,
    size: int = 10,
    size_cv: float = 0.0,
    treated: float = 0.5,
    family: str = "gaussian",
    intercept: float = 0.0,
    effect: float = 0.0,
    correlation: float = 0.05,
) -> Clusters:
    """A two-arm cluster-randomised trial. `"x"` is an intercept and the arm.

    Args:
        key: A JAX key.
        clusters: In both arms together.
        size: The mean cluster size.
        size_cv: Their coefficient of variation. Sizes are rounded gamma draws, from 1 to `size·(1 + 5·size_cv)`.
        treated: The share of clusters in the treated arm.
        family: `"gaussian"` (unit variance), `"binomial"` (logit link) or `"poisson"` (log link).
        intercept: The control arm's marginal mean, on the link scale.
        effect: The marginal effect, on the link scale.
        correlation: Between two rows of a cluster, from 0 to below 1.
    """
    if clusters < 2 or size < 1 or size_cv < 0:
        raise DataError("cluster_trial needs at least 2 clusters, a size of at least 1 and a size_cv of at least 0.")
    for_sizes, for_clusters, for_rows = random.split(key, 3)
    shape, mask = (clusters, math.ceil(size * (1 + 5 * size_cv))), None
    if size_cv:
        sizes = jnp.round(random.gamma(for_sizes, size_cv**-2, size * size_cv**2, (clusters, 1)))
        mask = jnp.arange(shape[1])[None, :] < jnp.maximum(sizes, 1)
    arm = (jnp.arange(clusters)[:, None] < jnp.round(treated * clusters)).astype(float)
    eta, odds = intercept + effect * arm, correlation / (1 - jnp.asarray(correlation))

    def gaussian() -> Array:
        return random.correlated_normal(for_rows, correlation, shape, mean=eta)

    def binomial() -> Array:
        mean = jax.nn.sigmoid(eta)
        chance = jnp.where(odds == 0, mean, random.beta(for_clusters, mean / odds, (1 - mean) / odds))
        return jnp.where(jnp.isnan(chance), jnp.nan, jax.random.uniform(for_rows, shape) < chance)

    def poisson() -> Array:
        rate = jnp.where(odds == 0, jnp.exp(eta), random.gamma(for_clusters, jnp.exp(eta) / odds, odds))
        return random.poisson(for_rows, rate, shape)

    y = choose("family", family, {"gaussian": gaussian, "binomial": binomial, "poisson": poisson})()
    return Clusters({"y": y, "x": jnp.stack([jnp.ones(shape), jnp.broadcast_to(arm, shape)], axis=-1)}, mask)


GENERATORS: dict[str, Callable[..., Clusters]] = {"normal_mean": normal_mean, "cluster_trial": cluster_trial}
