"""Vectors with a given correlation, along the last axis."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike

from gee_jax.engine.linalg import epsilon, identity_like, matvec, transpose
from gee_jax.errors import DataError
from gee_jax.random.stream import Shape, broadcast, fast, uniform
from gee_jax.tracing.marks import nan_if
from gee_jax.tracing.trace import is_concrete

_ROUNDING = 1e-6
_NOT_SYMMETRIC = "The correlation matrix is not symmetric. Fill in both of its triangles."
_NOT_UNIT = "The correlation matrix does not have ones on its diagonal."
_NOT_DEFINITE = "The correlation is not positive definite. Bring it nearer to zero."
_NO_DISTRIBUTION = "The probabilities of the levels, along the last axis, must be 0 or more and add up to 1."
_IMPOSSIBLE = (
    "These means do not allow this correlation: no pair of binary values has it. Bring the correlation nearer to zero, "
    "or the means nearer to each other and to a half."
)
_OUT_OF_REACH = (
    "The conditional linear family cannot reach this correlation with these means: a chance would fall outside [0, 1]. "
    "Try copula=True, which draws from a Gaussian copula and reaches further."
)


def correlated_normal(
    key: Array, correlation: ArrayLike, shape: Shape = None, mean: ArrayLike = 0.0, sd: ArrayLike = 1.0
) -> Array:
    """Normal vectors. A correlation that is not symmetric and positive definite is an error, or NaN under `jax.jit`.

    Args:
        key: A JAX random key.
        correlation: A matrix, a batch of them `[..., n, n]`, or one number for an exchangeable correlation.
        shape: The shape of the result, ending in n.
        mean, sd: The means and standard deviations, broadcast over the result.

    Returns:
        The draws, with a vector along the last axis.

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> import numpy as np
        >>> y = gj.random.correlated_normal(jax.random.key(0), 0.3, (50_000, 2))
        >>> print(np.corrcoef(y.T)[0, 1].round(1))
        0.3
    """
    rho = _as_correlation(correlation, any_diagonal=True)
    shape, (mean, sd, _) = broadcast(_checked_shape(shape, rho, mean), mean, sd, jnp.zeros(rho.shape[:-1]))
    return mean + sd * _unless_nan(_NOT_DEFINITE, _standard_normal(key, rho, shape))


def _standard_normal(key: Array, rho: Array, shape: tuple[int, ...]) -> Array:
    noise = jax.random.normal(fast(key), shape)
    if rho.ndim:
        return matvec(jax.lax.broadcast_to_rank(jnp.linalg.cholesky(rho), len(shape) + 1), noise)
    centre = noise.mean(-1, keepdims=True)
    return jnp.sqrt(1 - rho) * (noise - centre) + jnp.sqrt(1 + (shape[-1] - 1) * rho) * centre


def correlated_binary(
    key: Array, mean: ArrayLike, correlation: ArrayLike, shape: Shape = None, *, copula: bool = False
) -> Array:
    """Binary vectors by Qaqish's (2003) conditional linear family: P(y_j = 1 | earlier) = μ_j + Σ b_jk (y_k − μ_k).

    A correlation that cannot be drawn is an error. Under `jax.jit` it makes that vector NaN, which fails the replicate
    of a `Study`.

    Args:
        key: A JAX random key.
        mean: The probabilities μ, strictly between 0 and 1.
        correlation: As for `correlated_normal`.
        shape: The shape of the result, ending in n.
        copula: Cut a normal vector instead, whose own correlations are solved to give these (Emrich and Piedmonte,
            1991). That is slower, and reaches strong correlations where the means differ.

    Returns:
        Zeros and ones as floats, with a vector along the last axis.

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> import numpy as np
        >>> y = gj.random.correlated_binary(jax.random.key(0), mean=0.4, correlation=0.3, shape=(50_000, 2))
        >>> print(np.corrcoef(y.T)[0, 1].round(1))
        0.3
    """
    rho = _as_correlation(correlation)
    shape, (mean, _) = broadcast(_checked_shape(shape, rho, mean), mean, jnp.zeros(rho.shape[:-1]))
    size = shape[-1]
    mean = jnp.broadcast_to(mean, (*mean.shape[:-1], size))
    rho = jax.lax.broadcast_to_rank(rho if rho.ndim else jnp.where(jnp.eye(size, dtype=bool), 1, rho), len(shape) + 1)
    sd = jnp.sqrt(mean * (1 - mean))
    covariance = rho * sd[..., :, None] * sd[..., None, :]
    possible = _unless_nan(_IMPOSSIBLE, jnp.where(_pairs_exist(mean, covariance), 0.0, jnp.nan))
    if copula:
        cut = jax.scipy.special.ndtri(mean)
        latent = _standard_normal(key, latent_correlation(cut, covariance), shape)
        draws, reason = jnp.where(jnp.isnan(latent), jnp.nan, latent < cut), f"In the copula: {_NOT_DEFINITE}"
    else:
        draws, reason = _conditionally_linear(key, mean, covariance, shape), _OUT_OF_REACH
    return possible + _unless_nan(reason, jnp.where(jnp.isnan(possible), 0, draws))


def _pairs_exist(mean: Array, covariance: Array) -> Array:
    """Fréchet's bounds: no cell of a pair's two-by-two table may be negative."""
    first, second = mean[..., :, None], mean[..., None, :]
    both = covariance + first * second
    least = jnp.minimum(jnp.minimum(both, 1 - first - second + both), jnp.minimum(first, second) - both)
    return (least >= -(epsilon() ** 0.6)).all((-2, -1))[..., None]


def _conditionally_linear(key: Array, mean: Array, covariance: Array, shape: tuple[int, ...]) -> Array:
    root = jnp.linalg.cholesky(covariance)
    whitening = jax.scipy.linalg.solve_triangular(root, identity_like(root), lower=True)
    weights = jnp.tril(-jnp.diagonal(root, axis1=-2, axis2=-1)[..., None] * whitening, -1)

    at_zero = mean - matvec(weights, mean)
    lowest, highest = at_zero + jnp.minimum(weights, 0).sum(-1), at_zero + jnp.maximum(weights, 0).sum(-1)
    allowed = ((lowest >= -(epsilon() ** 0.6)) & (highest <= 1 + epsilon() ** 0.6)).all(-1, keepdims=True)
    u = uniform(fast(key), shape)

    def draw(j: Array, y: Array) -> Array:
        return y.at[..., j].set((u[..., j] < at_zero[..., j] + (weights[..., j, :] * y).sum(-1)).astype(y.dtype))

    return jnp.where(allowed, jax.lax.fori_loop(0, shape[-1], draw, jnp.zeros(shape)), jnp.nan)


def latent_correlation(cut: Array, covariance: Array) -> Array:
    """At a correlation of sin(a), two cut normals have a covariance that is an integral from 0 to a."""
    first, second = cut[..., :, None, None], cut[..., None, :, None]
    nodes, weights = (jax.lax.broadcast_to_rank(jnp.asarray(each), first.ndim) for each in leggauss(32))

    def is_below(end: Array) -> Array:
        angle = end[..., None] * (nodes + 1) / 2
        density = jnp.exp(-(first**2 + second**2 - 2 * first * second * jnp.sin(angle)) / (2 * jnp.cos(angle) ** 2))
        return end * (density * weights).sum(-1) / (4 * jnp.pi) < covariance

    angle = _bisected(is_below, jnp.full_like(covariance, jnp.pi / 2), 30)
    return jnp.where(identity_like(angle) == 1, 1, jnp.sin(angle))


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
        key: A JAX random key.
        correlation: The correlation of z, as for `correlated_normal`. That of y is nearer to zero.
        shape: The shape of the result, ending in n.
        quantile: F⁻¹, applied to the whole array.
        cdf: F instead, which is then inverted by bisection. That is slower.
        discrete: With `cdf`, whether y takes whole numbers.

    Returns:
        The draws y, with a vector along the last axis.

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> y = gj.random.gaussian_copula(jax.random.key(0), 0.3, (50_000, 2), quantile=lambda u: 10 * u)
        >>> round(float(y.mean()))
        5
    """
    if (quantile and cdf) or (discrete and not cdf):
        raise DataError("Give the margins either as quantile=, or as cdf= with discrete= if they are counts.")
    latent = correlated_normal(key, _as_correlation(correlation), shape)
    u = jnp.clip(jax.scipy.special.ndtr(latent), epsilon() ** 2, 1 - epsilon())
    if cdf is None:
        return u if quantile is None else quantile(u)

    def value(place: Array) -> Array:  # spreads the search evenly over orders of magnitude
        return jnp.floor(jnp.sinh(place)) if discrete else jnp.sinh(place) * 1e-18

    place = _bisected(lambda place: cdf(value(place)) < u, jnp.full_like(u, 36 if discrete else 85), 60)
    return jnp.where(jnp.isnan(u), jnp.nan, value(place))


def correlated_ordinal(key: Array, probabilities: ArrayLike, correlation: ArrayLike, shape: Shape = None) -> Array:
    """Vectors of the levels 0, 1, …, made by cutting correlated normals, so that the margins are exact.

    Args:
        key: A JAX random key.
        probabilities: The probability of each level, on a last axis of its own: `[levels]`, or `[..., n, levels]`.
        correlation: The correlation of the normals, as for `correlated_normal`. That of the levels is nearer to zero.
        shape: The shape of the result, ending in n.

    Returns:
        The levels as floats, with a vector along the last axis.

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> y = gj.random.correlated_ordinal(jax.random.key(0), [0.2, 0.3, 0.5], 0.3, (50_000, 2))
        >>> round(float((y == 2).mean()), 1)
        0.5
    """
    chances = jnp.asarray(probabilities, dtype=float)
    if not chances.ndim or chances.shape[-1] < 2:
        raise DataError("probabilities needs a last axis with an entry for each of at least two levels.")
    is_valid = (chances >= -epsilon()).all(-1) & (jnp.abs(chances.sum(-1) - 1) < 1e-5)
    shape, (fault,) = broadcast(shape, _unless_nan(_NO_DISTRIBUTION, jnp.where(is_valid, 0.0, jnp.nan)))
    u = gaussian_copula(key, correlation, shape or None)
    below = jax.lax.broadcast_to_rank(chances.cumsum(-1)[..., :-1], u.ndim + 1)
    return (u[..., None] > below).sum(-1) + 0 * u + jax.lax.broadcast_to_rank(fault, u.ndim)


def _bisected(is_below: Callable[[Array], Array], reach: Array, steps: int) -> Array:
    """For each entry, the least value between −reach and reach that is not below the answer."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        below = is_below(middle := (bracket[0] + bracket[1]) / 2)
        return jnp.where(below, middle, bracket[0]), jnp.where(below, bracket[1], middle)

    return jax.lax.fori_loop(0, steps, halve, (-reach, reach))[1]


def _checked_shape(shape: Shape, correlation: Array, mean: ArrayLike) -> Shape:
    if correlation.ndim == 1 or (correlation.ndim and correlation.shape[-1] != correlation.shape[-2]):
        raise DataError(f"The correlation must be a number or square matrices, not of shape {correlation.shape}.")
    if not correlation.ndim and not shape and not np.ndim(mean):
        raise DataError("With one number as the correlation, give shape=(..., n).")
    return shape


def _as_correlation(correlation: ArrayLike, any_diagonal: bool = False) -> Array:
    """Known numbers are checked at once, even under `jax.jit`."""
    is_known = is_concrete(correlation)
    xp = np if is_known else jnp
    rho = xp.asarray(correlation, dtype=float)
    if rho.ndim < 2 or rho.shape[-1] != rho.shape[-2]:
        return jnp.asarray(rho, dtype=float)
    faults = {_NOT_SYMMETRIC: xp.abs(rho - transpose(rho)) > _ROUNDING * xp.abs(rho).max()}
    if not any_diagonal:
        faults[_NOT_UNIT] = identity_like(rho) * xp.abs(rho - 1) > _ROUNDING
    for reason, fault in faults.items():
        if is_known and fault.any():
            raise DataError(reason)
        rho = rho if is_known else nan_if(reason, jnp.where(fault.any((-2, -1), keepdims=True), jnp.nan, rho))
    return jnp.asarray(rho, dtype=float)


def _unless_nan(reason: str, draws: Array) -> Array:
    if is_concrete(draws) and jnp.isnan(draws).any():
        raise DataError(reason)
    return nan_if(reason, draws)
