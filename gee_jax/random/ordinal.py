"""Correlated ordinal responses."""

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from gee_jax.engine.linalg import epsilon
from gee_jax.errors import DataError
from gee_jax.random.correlated import gaussian_copula, unless_nan
from gee_jax.random.stream import Shape, broadcast

_NO_DISTRIBUTION = "The probabilities of the levels, along the last axis, must be 0 or more and add up to 1."


def correlated_ordinal(key: Array, probabilities: ArrayLike, correlation: ArrayLike, shape: Shape = None) -> Array:
    """Vectors of the levels 0, 1, …, made by cutting correlated normals, so that the margins are exact.

    Args:
        key: A JAX key.
        probabilities: Of each level, on a last axis of their own: `[levels]`, or `[..., n, levels]`.
        correlation: Of the normals, as for `correlated_normal`. That of the levels is nearer to zero.
        shape: Of the result, ending in n.
    """
    chances = jnp.asarray(probabilities, dtype=float)
    if not chances.ndim or chances.shape[-1] < 2:
        raise DataError("probabilities needs a last axis with an entry for each of at least two levels.")
    is_valid = (chances >= -epsilon()).all(-1) & (jnp.abs(chances.sum(-1) - 1) < 1e-5)
    shape, (fault,) = broadcast(shape, unless_nan(_NO_DISTRIBUTION, jnp.where(is_valid, 0.0, jnp.nan)))
    u = gaussian_copula(key, correlation, shape or None)
    below = jax.lax.broadcast_to_rank(chances.cumsum(-1)[..., :-1], u.ndim + 1)
    return (u[..., None] > below).sum(-1) + 0 * u + jax.lax.broadcast_to_rank(fault, u.ndim)
