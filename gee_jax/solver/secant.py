"""Broyden's iteration from one Newton point, as a shortcut for the Newton loop.

It needs no further derivative, which saves most of the work. It also learns what a working derivative leaves out,
so that it converges where Fisher scoring creeps or oscillates. Its result is only a proposal: the Newton loop
checks it like any other trial.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from gee_jax.engine.linalg import matvec
from gee_jax.solver.driver import Driver
from gee_jax.solver.point import Point

_MOST_STEPS = 40
_MOST_SETBACKS = 3
# Towards an infinite estimate each correction's length gains a factor of e, so within this reach such a path can
# never pass for a root.
_REACH, _GAIN = 10, 1e-6


class _State(NamedTuple):
    moved: Array
    residual: Array
    secant: Array
    steps: Array
    setbacks: Array
    going: Array
    found: Array


def secant_step(
    correction_at: Callable[[Array], Array], point: Point, allowance: Array, wanted: Array, driver: Driver
) -> tuple[Array, Array]:
    """A point where the correction is far smaller than at the start, and whether one was found.

    Args:
        correction_at: B ΣU_i, with the B of the start.
        point: The start.
        allowance: The correction that counts as zero. It also serves as each parameter's unit.
        wanted: False skips the search.
        driver: Runs the loop.
    """
    xp, start = driver.xp, point.flat
    weight = xp.where(allowance > 0, 1 / allowance, 0)
    first = point.correction * weight
    size = xp.square(first).sum()

    def advance(state: _State) -> _State:
        step = matvec(state.secant, state.residual)
        moved = state.moved + step
        residual = correction_at(start + moved * allowance) * weight
        predicted = matvec(state.secant, state.residual - residual)
        pairs = [(step, predicted), (residual, residual), (state.residual, state.residual), (moved, moved)]
        overlap, now, before, distance = xp.stack([a * b for a, b in pairs]).sum(1)
        secant = state.secant + xp.outer(step - predicted, matvec(state.secant.T, step)) / overlap
        steps, setbacks = state.steps + 1, state.setbacks + (now > before)
        sound = (now < 100 * size) & (distance < _REACH**2 * size)
        tired = (steps >= _MOST_STEPS) | (setbacks > _MOST_SETBACKS)
        success = sound & ((now < 0.1) | (tired & (now < _GAIN**2 * size)))
        return _State(moved, residual, secant, steps, setbacks, sound & ~tired & ~success, success)

    zero = xp.zeros((), int)
    begin = _State(xp.zeros_like(start), first, xp.eye(len(start)), zero, zero, wanted, xp.asarray(False))
    last = driver.loop(lambda state: state.going, advance, begin)
    return start + last.moved * allowance, last.found
