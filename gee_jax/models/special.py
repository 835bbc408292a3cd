"""Special functions whose derivatives in JAX are slow."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from gee_jax.engine.linalg import epsilon

_SHIFT = 8  # from here the series below are good to 1e-15
BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B_2, B_4, …


def _series(coefficients: list[float], inverse_square: Array) -> Array:
    total = jnp.zeros(())
    for coefficient in reversed(coefficients):
        total = (total + coefficient) * inverse_square
    return total


@jax.custom_jvp
def digamma(x: Array) -> Array:
    """For x > 0, by the recurrence and the asymptotic series (Abramowitz and Stegun, 1964, 6.3.18)."""
    far = x + _SHIFT
    tail = _series([each / (2 * k) for k, each in enumerate(BERNOULLI, 1)], far**-2)
    return jnp.log(far) - 0.5 / far - tail - sum(1 / (x + k) for k in range(_SHIFT))


@digamma.defjvp
def _trigamma(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), far = primals, primals[0] + _SHIFT
    slope = (1 + 0.5 / far + _series(list(BERNOULLI), far**-2)) / far + sum((x + k) ** -2 for k in range(_SHIFT))
    return digamma(x), slope * tangents[0]


@jax.custom_jvp
def log_normal_tail(z: Array) -> Array:
    """log P(Z > z)."""
    return log_ndtr(-z)


@jax.custom_jvp
def normal_hazard(z: Array) -> Array:
    """φ(z)/P(Z > z). Before those underflow, it turns to the asymptotic series (Abramowitz and Stegun, 26.2.12)."""
    edge = 25.0 if epsilon() < 1e-10 else 10.0
    near, far = jnp.minimum(z, edge), jnp.maximum(z, edge)
    series = far / (1 + _series([-1, 3, -15, 105, -945, 10395, -135135], far**-2))
    return jnp.where(z > edge, series, math.sqrt(2 / math.pi) * jnp.exp(-(near**2) / 2) / jax.lax.erfc(near * 0.5**0.5))


normal_hazard.defjvps(lambda tangent, hazard, z: hazard * (hazard - z) * tangent)
log_normal_tail.defjvps(lambda tangent, _, z: -normal_hazard(z) * tangent)
