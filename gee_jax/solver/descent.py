"""Brings a guess close to the minimum of a loss that need not be convex. Newton steps seek any flat point."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.arrays import either
from gee_jax.engine.linalg import invert, matvec

_NEAR = 0.01  # the score statistic, so a tenth of a standard error
_FIRST_DAMPING, _MOST_DAMPING = 0.01, 1e12


class _Point(NamedTuple):
    at: Array
    loss: Array
    downhill: Array
    curvature: Array
    outer: Array  # the rows' products of scores

    @property
    def is_near(self) -> Array:
        return (self.downhill * matvec(invert(self.outer)[0], self.downhill)).sum() < _NEAR


def descend(
    loss: Callable[[Array], Array], scores: Callable[[Array], Array], guess: Array, most_steps: int
) -> tuple[Array, Array]:
    """Newton steps, damped towards those of Berndt, Hall, Hall and Hausman (1974) until they lower the loss.

    Args:
        loss: The total.
        scores: Minus its slope, `[rows, p]`.
        guess: The first point.
        most_steps: Refused ones included.

    Returns:
        The lowest point, and whether that is near a minimum.
    """

    def step(state: tuple[_Point, Array, Array, Array]) -> tuple[_Point, Array, Array, Array]:
        best, damping, count, _ = state
        change = matvec(invert(best.curvature + damping * best.outer)[0], best.downhill)
        at = best.at + change
        slope, each = jax.jacfwd(lambda at: ((own := scores(at)).sum(0), own), has_aux=True)(at)
        trial = _Point(at, loss(at), each.sum(0), -slope, each.T @ each)
        is_finite = jnp.isfinite(trial.loss + trial.curvature.sum() + trial.outer.sum())
        is_lower = is_finite & (trial.loss < best.loss) & ((change * best.downhill).sum() >= 0)
        damping = jnp.where(count == 0, damping, jnp.where(is_lower, damping / 8, 16 * damping))
        return either(is_lower, trial, best), damping, count + 1, is_lower & trial.is_near

    def going(state: tuple[_Point, Array, Array, Array]) -> Array:
        return ~state[3] & (state[1] < _MOST_DAMPING) & (state[2] <= most_steps)

    zeros = jnp.zeros((len(guess), len(guess)))
    unseen = _Point(guess, jnp.asarray(jnp.inf, guess.dtype), 0 * guess, zeros, zeros)  # the first step stays there
    first = (unseen, jnp.asarray(_FIRST_DAMPING, guess.dtype), jnp.asarray(0), jnp.asarray(False))
    best, _, _, is_near = jax.lax.while_loop(going, step, first)
    return best.at, is_near
