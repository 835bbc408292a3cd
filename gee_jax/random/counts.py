"""Poisson and binomial draws: inversion for small means, and Hörmann's (1993) transformed rejection for large."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from gee_jax.engine.linalg import epsilon
from gee_jax.engine.undrawn import nan_if
from gee_jax.random.stream import Shape, broadcast, fast, rejection, uniform

_INVERSION_MEAN = 48
_TERMS_PER_PASS = 8


def poisson(key: Array, rate: ArrayLike, shape: Shape = None) -> Array:
    """P(y = k) = e^(−rate) rate^k / k!. A rate that is broadcast over rows is cheaper than a full array."""
    shape, (rate,) = broadcast(shape, rate)
    key, valid = fast(key), (rate >= 0) & jnp.isfinite(rate)
    large = valid & (rate > _INVERSION_MEAN)
    small = jnp.where(valid & ~large, rate, 0)
    counts = _invert(uniform(key, shape), jnp.exp(-small), lambda k: small / (k + 1), small)

    def propose(u: Array, v: Array) -> tuple[Array, Array]:
        b = 0.931 + 2.53 * jnp.sqrt(rate)
        k, log_hat = _transformed(u, -0.059 + 0.02483 * b, b, rate + 0.43)
        return k, (k > 0) & (jnp.log(v * (1.1239 + 1.1328 / (b - 3.4))) + log_hat <= _log_poisson(k, rate))

    counts = rejection(key, propose, large, counts)
    return nan_if("A Poisson rate is negative or not finite.", jnp.where(valid, counts, jnp.nan))


def binomial(key: Array, trials: ArrayLike, probability: ArrayLike, shape: Shape = None) -> Array:
    """The successes in a whole number of independent trials."""
    shape, (n, chance) = broadcast(shape, trials, probability)
    key, valid = fast(key), (n >= 0) & (n % 1 == 0) & (chance >= 0) & (chance <= 1)
    p = jnp.minimum(chance, 1 - chance)
    large = valid & (n * p > _INVERSION_MEAN)
    few, rare = jnp.where(valid & ~large, n, 0), jnp.where(valid, p, 0)
    first = jnp.exp(few * jnp.log1p(-rare))
    counts = _invert(uniform(key, shape), first, lambda k: (few - k) * rare / ((k + 1) * (1 - rare)), few * rare)

    def log_weight(k: Array) -> Array:
        return _log_poisson(k, n * p) + _log_poisson(n - k, n * (1 - p))

    def propose(u: Array, v: Array) -> tuple[Array, Array]:
        spread = jnp.sqrt(n * p * (1 - p))
        b = 1.15 + 2.53 * spread
        k, log_hat = _transformed(u, -0.0873 + 0.0248 * b + 0.01 * p, b, n * p + 0.5)
        below = jnp.log(v * (2.83 + 5.1 / b) * spread) + log_hat <= log_weight(k) - log_weight(jnp.floor((n + 1) * p))
        return k, (k > 0) & (k < n) & below

    counts = rejection(key, propose, large, counts)
    reason = "A binomial chance is outside [0, 1], or a number of trials is not whole."
    return nan_if(reason, jnp.where(valid, jnp.where(chance > 0.5, n - counts, counts), jnp.nan))


def _invert(u: Array, first: Array, ratio: Callable[[Array], Array], mean: Array) -> Array:
    """Counts the values of the distribution function below u. `ratio(k)` is P(k + 1)/P(k)."""

    def advance(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        k, mass, total, count = state
        steps = []
        for offset in range(_TERMS_PER_PASS):
            mass = mass * ratio(k + offset)
            # Rounding can leave the total short of one, so the search ends where the mass does.
            steps.append(jnp.where((mass > epsilon() / 64) | (k + offset + 1 < mean), total, jnp.inf))
            total = total + mass
        # The barrier keeps XLA from working the steps out again for every draw that shares them.
        for step in jax.lax.optimization_barrier(jnp.stack(steps)):
            count = count + jnp.where(u > step, 1.0, 0.0)
        return k + _TERMS_PER_PASS, mass, total, count

    start = (jnp.zeros((), u.dtype), first, first, jnp.zeros_like(u))
    return jax.lax.while_loop(lambda state: (state[3] >= state[0]).any(), advance, start)[3]


def _transformed(u: Array, a: Array, b: Array, centre: Array) -> tuple[Array, Array]:
    """A candidate, and the log of the hat function there."""
    edge = 0.5 - jnp.abs(u - 0.5)
    return jnp.floor((2 * a / edge + b) * (u - 0.5) + centre), -jnp.log(a / edge**2 + b)


def _log_poisson(k: Array, rate: Array) -> Array:
    """By Stirling's series, which keeps its digits at any rate. The callers' rates give k = 0 no visible chance."""
    correction = (1 / 12 - (1 / 360 - 1 / (1260 * k**2)) / k**2) / k
    return k - rate - k * jnp.log1p((k - rate) / rate) - jnp.log(2 * jnp.pi * k) / 2 - correction
