"""Gives x**y its derivatives at x = 0 when y varies, as for a placebo dose raised to a fitted slope.

There JAX multiplies an infinite slope by a base that does not move, and gets NaN.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from gee_jax.engine.jaxprs import Rewrite, as_recorded, is_float


def _has_varying_exponent(operation: JaxprEqn) -> bool:
    if operation.primitive.name != "pow":
        return False
    return not isinstance(operation.invars[1], Literal) and all(map(is_float, operation.invars))


def _power(operation: JaxprEqn, operands: list[Array]) -> list[Array]:
    base, exponent = operands
    (elsewhere,) = as_recorded(operation, [jnp.where(base == 0, 1, base), exponent])
    (constant,) = as_recorded(operation, jax.lax.stop_gradient(operands))
    # Only these two powers have a first or second derivative at zero that is finite and not zero.
    at_zero = jnp.where(exponent == 1, base, jnp.where(exponent == 2, base * base, constant))
    return [jnp.where(base == 0, at_zero, elsewhere)]


POWERS_OF_ZERO = Rewrite(_has_varying_exponent, _power)
