"""Gamma and beta draws, and the overdispersed counts made from them."""

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from gee_jax.engine.undrawn import nan_if
from gee_jax.random.counts import binomial, poisson
from gee_jax.random.stream import Shape, broadcast, fast, rejection, split, uniform


def gamma(key: Array, concentration: ArrayLike, scale: ArrayLike = 1.0, shape: Shape = None) -> Array:
    """Mean concentration·scale and variance concentration·scale², by Marsaglia and Tsang's (2000) method."""
    shape, (concentration, scale) = broadcast(shape, concentration, scale)
    draws = jnp.where(scale >= 0, jnp.exp(_log_gamma(fast(key), concentration, shape)) * scale, jnp.nan)
    return nan_if("A gamma parameter is not positive and finite.", draws)


def beta(key: Array, a: ArrayLike, b: ArrayLike, shape: Shape = None) -> Array:
    """Mean a/(a + b)."""
    shape, (a, b) = broadcast(shape, a, b)
    first, second = _log_gamma(fast(key), jnp.stack(jnp.broadcast_arrays(a, b)), (2, *shape))
    return nan_if("A beta parameter is not positive and finite.", jax.nn.sigmoid(first - second))


def beta_binomial(
    key: Array, trials: ArrayLike, probability: ArrayLike, correlation: ArrayLike, shape: Shape = None
) -> Array:
    """Mean nπ and variance nπ(1 − π)(1 + (n − 1)ρ), for a correlation 0 ≤ ρ < 1 between trials."""
    shape, (trials, chance, rho) = broadcast(shape, trials, probability, correlation)
    mixing, counting = split(key)
    fixed = (rho == 0) | (((chance == 0) | (chance == 1)) & (rho > 0) & (rho < 1))
    a, b = (jnp.where(fixed, 1, share * (1 / rho - 1)) for share in (chance, 1 - chance))
    return binomial(counting, trials, jnp.where(fixed, chance, beta(mixing, a, b, shape)), shape)


def negative_binomial(key: Array, mean: ArrayLike, alpha: ArrayLike, shape: Shape = None) -> Array:
    """Mean μ and variance μ + αμ²."""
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
