"""The likelihood score of the negative binomial's α, where var(y) = μ + αμ²."""

import jax.numpy as jnp
from jax import Array

from gee_jax.engine.chunks import only
from gee_jax.models.special import BERNOULLI, digamma
from gee_jax.tracing.marks import working

_SMALL_ALPHA = 1 / 8  # up to here the asymptotic series of ψ(1/α) is good to rounding
_SMALL_RATIO = 0.01
_TINY = 1e-6  # the square of α in standard errors


def alpha_equation(free: Array, y: Array, mu: Array) -> Array:
    """For each row. α is max(free, 0): below zero, `free` only measures the score at that bound."""
    alpha = jnp.where(free > 0, free, 0)
    # The score itself flattens out beyond its root. Times this factor it keeps falling, so the working derivative
    # leads to the root from anywhere. What that adds to Ω_i has mean zero.
    factor = (1 + alpha * working(mu)) ** 2 / (1 + alpha)
    return _score(alpha, y, mu) * factor / working(factor) - (free - alpha) * working(mu) ** 2 / 2


def alpha_start(y: Array, mu: Array, mask: Array) -> Array:
    """By moments, but no more than 1, since outliers make that far too large."""
    weights = only(mask, (1 + mu) ** -2)
    return jnp.clip((weights * ((y - mu) ** 2 - mu)).sum() / (weights * mu**2).sum(), 0, 1)


def alpha_step(free: Array, total: Array, slope: Array, clusters: Array) -> Array:
    """As `safe_step` in `Equation`: uphill, and only by a share of the way to zero until α is tiny."""
    step = total / jnp.abs(slope[0])
    return jnp.where(free**2 * jnp.abs(slope[0]) > _TINY, jnp.maximum(step, -jnp.abs(free) / 2), step)


def _score(alpha: Array, y: Array, mu: Array) -> Array:
    """Written so that nothing cancels as α falls to zero, where it is ((y − μ)² − y)/2."""
    residual = (y - mu) / (1 + alpha * mu)
    return residual**2 * _log_remainder(alpha * residual) - _digamma_remainder(alpha, y)


def _log_remainder(t: Array) -> Array:
    """(t − log(1 + t))/t²."""
    is_small = jnp.abs(t) < _SMALL_RATIO
    far, series = jnp.where(is_small, 1, t), jnp.zeros_like(t)
    for power in range(8, 1, -1):
        series = 1 / power - t * series
    return jnp.where(is_small, series, (far - jnp.log1p(far)) / far**2)


def _digamma_remainder(alpha: Array, y: Array) -> Array:
    """k²{ψ(k + y) − ψ(k) − log(1 + y/k)}, with k = 1/α."""
    small, k = jnp.minimum(alpha, _SMALL_ALPHA), 1 / jnp.maximum(alpha, _SMALL_ALPHA / 2)
    share = 1 / (1 + small * y)
    terms = (each / (2 * j) * small ** (2 * j - 2) * (1 - share ** (2 * j)) for j, each in enumerate(BERNOULLI, 1))
    exact = k**2 * (digamma(k + y) - digamma(k) - jnp.log1p(y / k))
    return jnp.where(alpha < _SMALL_ALPHA, sum(terms, y * share / 2), exact)
