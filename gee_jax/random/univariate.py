"""Draws of counts, of gamma and beta variables, and of censored survival times."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from gee_jax.engine.linalg import epsilon
from gee_jax.random.stream import Shape, broadcast, fast, rejection, split, uniform
from gee_jax.tracing.marks import nan_if

# Poisson and binomial draws: inversion for small means, and Hörmann's (1993) transformed rejection for large.
_INVERSION_MEAN = 48
_TERMS_PER_PASS = 8


def poisson(key: Array, rate: ArrayLike, shape: Shape = None) -> Array:
    """Poisson counts: P(y = k) = e^(−rate) rate^k / k!.

    Args:
        key: A JAX random key.
        rate: The mean. One that is broadcast over rows is cheaper than a full array.
        shape: The shape of the result. The default is that of the parameters.

    Returns:
        The counts, as floats.

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> round(float(gj.random.poisson(jax.random.key(0), 3.0, (50_000,)).mean()), 1)
        3.0
    """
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
    """Binomial counts: the successes in independent trials.

    Args:
        trials: The number of trials, a whole number.
        probability: The probability of success in each.
        key, shape: As in `poisson`.

    Returns:
        The counts, as floats.

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> round(float(gj.random.binomial(jax.random.key(0), 10, 0.3, (50_000,)).mean()), 1)
        3.0
    """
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


def gamma(key: Array, concentration: ArrayLike, scale: ArrayLike = 1.0, shape: Shape = None) -> Array:
    """Gamma draws, by Marsaglia and Tsang's (2000) method.

    Args:
        concentration: The shape parameter.
        scale: The scale parameter, which is one over the rate.
        key, shape: As in `poisson`.

    Returns:
        Draws with mean concentration·scale and variance concentration·scale².

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> round(float(gj.random.gamma(jax.random.key(0), 4.0, 0.5, (50_000,)).mean()), 1)
        2.0
    """
    shape, (concentration, scale) = broadcast(shape, concentration, scale)
    draws = jnp.where(scale >= 0, jnp.exp(_log_gamma(fast(key), concentration, shape)) * scale, jnp.nan)
    return nan_if("A gamma parameter is not positive and finite.", draws)


def beta(key: Array, a: ArrayLike, b: ArrayLike, shape: Shape = None) -> Array:
    """Beta draws.

    Args:
        a, b: The two shape parameters, both positive.
        key, shape: As in `poisson`.

    Returns:
        Draws with mean a/(a + b).

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> round(float(gj.random.beta(jax.random.key(0), 2.0, 3.0, (50_000,)).mean()), 1)
        0.4
    """
    shape, (a, b) = broadcast(shape, a, b)
    first, second = _log_gamma(fast(key), jnp.stack(jnp.broadcast_arrays(a, b)), (2, *shape))
    return nan_if("A beta parameter is not positive and finite.", jax.nn.sigmoid(first - second))


def beta_binomial(
    key: Array, trials: ArrayLike, probability: ArrayLike, correlation: ArrayLike, shape: Shape = None
) -> Array:
    """Beta-binomial counts: the successes in correlated trials.

    Args:
        trials: n, the number of trials.
        probability: π, the probability of success in each.
        correlation: ρ, the correlation between trials, from 0 to below 1.
        key, shape: As in `poisson`.

    Returns:
        Counts as floats, with mean nπ and variance nπ(1 − π)(1 + (n − 1)ρ).

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> round(float(gj.random.beta_binomial(jax.random.key(0), 10, 0.3, 0.1, (50_000,)).mean()), 1)
        3.0
    """
    shape, (trials, chance, rho) = broadcast(shape, trials, probability, correlation)
    mixing, counting = split(key)
    fixed = (rho == 0) | (((chance == 0) | (chance == 1)) & (rho > 0) & (rho < 1))
    a, b = (jnp.where(fixed, 1, share * (1 / rho - 1)) for share in (chance, 1 - chance))
    return binomial(counting, trials, jnp.where(fixed, chance, beta(mixing, a, b, shape)), shape)


def negative_binomial(key: Array, mean: ArrayLike, alpha: ArrayLike, shape: Shape = None) -> Array:
    """Negative binomial counts.

    Args:
        mean: The mean μ.
        alpha: The dispersion α. Zero gives Poisson counts.
        key, shape: As in `poisson`.

    Returns:
        Counts as floats, with variance μ + αμ².

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> round(float(gj.random.negative_binomial(jax.random.key(0), 2.0, 0.5, (50_000,)).var()))
        4
    """
    shape, (mean, alpha) = broadcast(shape, mean, alpha)
    mixing, counting = split(key)
    rate = mean * jnp.where(alpha == 0, 1, gamma(mixing, jnp.where(alpha == 0, 1, 1 / alpha), alpha, shape))
    return poisson(counting, jnp.where(mean >= 0, rate, jnp.nan), shape)


def _log_gamma(key: Array, concentration: Array, shape: tuple[int, ...]) -> Array:
    """On the log scale, where a tiny concentration does not underflow."""
    valid, boosted = (concentration > 0) & jnp.isfinite(concentration), concentration < 1
    d = concentration + boosted - 1 / 3

    def propose(u: Array, v: Array) -> tuple[Array, Array]:
        x = 2**0.5 * jax.lax.erf_inv(2 * u - 1)
        log_cube = 3 * jnp.log1p(x / jnp.sqrt(9 * d))
        return log_cube, jnp.log(v) < x**2 / 2 + d * (log_cube - jnp.expm1(log_cube))

    draws = jnp.log(d) + rejection(key, propose, valid, jnp.full(shape, jnp.nan))
    return draws + jnp.where(boosted, jnp.log(uniform(key, shape)) / concentration, 0)


def survival_times(
    key: Array,
    hazard: ArrayLike,
    shape: Shape = None,
    *,
    power: ArrayLike = 1.0,
    censoring: ArrayLike = 0.0,
    follow_up: ArrayLike = jnp.inf,
) -> tuple[Array, Array]:
    """Weibull times with proportional hazards: S(t) = exp(−hazard·t^power).

    Args:
        key, shape: As in `poisson`.
        hazard: The cumulative hazard at time 1, such as `exp(x @ beta)`.
        power: The Weibull shape parameter. 1 gives exponential times.
        censoring: The rate of independent exponential censoring.
        follow_up: The time at which all who remain are censored.

    Returns:
        The observed times, and 1 for an event or 0 for censoring.

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> time, event = gj.random.survival_times(jax.random.key(0), hazard=3.0, shape=(50_000,), censoring=2.0)
        >>> round(float(time.mean()), 1), round(float(event.mean()), 1)
        (0.2, 0.6)
    """
    shape, (hazard, power, censoring, follow_up) = broadcast(shape, hazard, power, censoring, follow_up)
    to_event, to_loss = -jnp.log(uniform(fast(key), (2, *shape)))
    event, censored = (to_event / hazard) ** (1 / power), jnp.minimum(to_loss / censoring, follow_up)
    valid = (hazard >= 0) & (power > 0) & (censoring >= 0) & (follow_up > 0)
    reason = "A hazard or a rate of censoring is negative, or a power or a follow-up is not positive."
    time, died = (jnp.where(valid, each, jnp.nan) for each in (jnp.minimum(event, censored), event < censored))
    return nan_if(reason, time), nan_if(reason, died)
