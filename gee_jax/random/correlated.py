"""Vectors with a given correlation, along the last axis."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from gee_jax.engine.linalg import epsilon, identity_like, matvec
from gee_jax.errors import DataError
from gee_jax.random.stream import Shape, broadcast, fast, uniform


def correlated_normal(
    key: Array, correlation: ArrayLike, shape: Shape = None, mean: ArrayLike = 0.0, sd: ArrayLike = 1.0
) -> Array:
    """Normal vectors. A correlation that is not positive definite is an error, or NaN under `jax.jit`.

    Args:
        key: A JAX key.
        correlation: A matrix, a batch of them `[..., n, n]`, or one number for an exchangeable correlation.
        shape: Of the result, ending in n.
        mean: Broadcast over the result.
        sd: Likewise.
    """
    rho = jnp.asarray(correlation, dtype=float)
    shape, (mean, sd, _) = broadcast(_checked(shape, rho, mean), mean, sd, jnp.zeros(rho.shape[:-1]))
    noise = jax.random.normal(fast(key), shape)
    if rho.ndim:
        draws = matvec(jax.lax.broadcast_to_rank(jnp.linalg.cholesky(rho), len(shape) + 1), noise)
    else:
        centre = noise.mean(-1, keepdims=True)
        draws = jnp.sqrt(1 - rho) * (noise - centre) + jnp.sqrt(1 + (shape[-1] - 1) * rho) * centre
    _report(jnp.isnan(draws), "The correlation is not positive definite. Bring it nearer to zero.")
    return mean + sd * draws


def correlated_binary(key: Array, mean: ArrayLike, correlation: ArrayLike, shape: Shape = None) -> Array:
    """Binary vectors by Qaqish's (2003) conditional linear family: P(y_j = 1 | earlier) = μ_j + Σ b_jk (y_k − μ_k).

    A correlation that the means do not allow, so that some history would give a chance outside [0, 1], is an error.
    Under `jax.jit` it makes that vector NaN, which a `Study` counts as invalid data.

    Args:
        key: A JAX key.
        mean: The chances μ, strictly between 0 and 1.
        correlation: As for `correlated_normal`.
        shape: Of the result, ending in n.
    """
    rho = jnp.asarray(correlation, dtype=float)
    shape, (mean, _) = broadcast(_checked(shape, rho, mean), mean, jnp.zeros(rho.shape[:-1]))
    size = shape[-1]
    mean = jnp.broadcast_to(mean, (*mean.shape[:-1], size))
    rho = jax.lax.broadcast_to_rank(rho if rho.ndim else jnp.where(jnp.eye(size, dtype=bool), 1, rho), len(shape) + 1)
    sd = jnp.sqrt(mean * (1 - mean))
    root = jnp.linalg.cholesky(rho * sd[..., :, None] * sd[..., None, :])
    whitening = jax.scipy.linalg.solve_triangular(root, identity_like(root), lower=True)
    weights = jnp.tril(-jnp.diagonal(root, axis1=-2, axis2=-1)[..., None] * whitening, -1)

    at_zero = mean - matvec(weights, mean)
    lowest, highest = at_zero + jnp.minimum(weights, 0).sum(-1), at_zero + jnp.maximum(weights, 0).sum(-1)
    allowed = ((lowest >= -(epsilon() ** 0.6)) & (highest <= 1 + epsilon() ** 0.6)).all(-1, keepdims=True)
    _report(
        ~allowed,
        "These means do not allow this correlation: a conditional chance would fall outside [0, 1]. "
        "Bring the correlation nearer to zero, or the means nearer to each other and to a half.",
    )
    u = uniform(fast(key), shape)

    def draw(j: Array, y: Array) -> Array:
        return y.at[..., j].set((u[..., j] < at_zero[..., j] + (weights[..., j, :] * y).sum(-1)).astype(y.dtype))

    return jnp.where(allowed, jax.lax.fori_loop(0, size, draw, jnp.zeros(shape)), jnp.nan)


def gaussian_copula(
    key: Array,
    correlation: ArrayLike,
    shape: Shape = None,
    *,
    quantile: Callable[[Array], Array] | None = None,
    cdf: Callable[[Array], Array] | None = None,
    discrete: bool = False,
) -> Array:
    """Vectors with any margins: y = F⁻¹(Φ(z)) for correlated normal z. With no margin given, the uniforms Φ(z).

    Args:
        key: A JAX key.
        correlation: Of z, as for `correlated_normal`. That of y is nearer to zero.
        shape: Of the result, ending in n.
        quantile: F⁻¹, applied to the whole array.
        cdf: F instead, which is then inverted by bisection. That is slower.
        discrete: With `cdf`, whether y takes whole numbers.
    """
    if (quantile and cdf) or (discrete and not cdf):
        raise DataError("Give the margins either as quantile=, or as cdf= with discrete= if they are counts.")
    u = jnp.clip(jax.scipy.special.ndtr(correlated_normal(key, correlation, shape)), epsilon() ** 2, 1 - epsilon())
    if cdf is None:
        return u if quantile is None else quantile(u)

    def value(place: Array) -> Array:  # spreads the search evenly over orders of magnitude
        return jnp.floor(jnp.sinh(place)) if discrete else jnp.sinh(place) * 1e-18

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        below = cdf(value(middle)) < u
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    reach = jnp.full_like(u, 36 if discrete else 85)
    return jnp.where(jnp.isnan(u), jnp.nan, value(jax.lax.fori_loop(0, 60, halve, (-reach, reach))[1]))


def _checked(shape: Shape, correlation: Array, mean: ArrayLike) -> Shape:
    if correlation.ndim == 1 or (correlation.ndim and correlation.shape[-1] != correlation.shape[-2]):
        raise DataError(f"The correlation must be a number or square matrices, not of shape {correlation.shape}.")
    if not correlation.ndim and not shape and not np.ndim(mean):
        raise DataError("With one number as the correlation, give shape=(..., n).")
    return shape


def _report(faulty: Array, message: str) -> None:
    if not isinstance(faulty, jax.core.Tracer) and faulty.any():
        raise DataError(message)
