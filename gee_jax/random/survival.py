"""Censored survival times."""

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from gee_jax.engine.undrawn import nan_if
from gee_jax.random.stream import Shape, broadcast, fast, uniform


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
        key: A JAX key.
        hazard: Such as `exp(x @ beta)`.
        shape: Of the results.
        power: 1 gives exponential times.
        censoring: The rate of independent exponential censoring.
        follow_up: The time at which all who remain are censored.

    Returns:
        The observed times, and 1 for an event or 0 for censoring.
    """
    shape, (hazard, power, censoring, follow_up) = broadcast(shape, hazard, power, censoring, follow_up)
    to_event, to_loss = -jnp.log(uniform(fast(key), (2, *shape)))
    event, censored = (to_event / hazard) ** (1 / power), jnp.minimum(to_loss / censoring, follow_up)
    valid = (hazard >= 0) & (power > 0) & (censoring >= 0) & (follow_up > 0)
    reason = "A hazard or a rate of censoring is negative, or a power or a follow-up is not positive."
    time, died = (jnp.where(valid, each, jnp.nan) for each in (jnp.minimum(event, censored), event < censored))
    return nan_if(reason, time), nan_if(reason, died)
