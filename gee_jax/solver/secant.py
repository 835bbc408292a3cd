"""Broyden's iteration from one Newton point, as a shortcut for the Newton loop.

It needs no further derivative, which saves most of the work. It also learns what a working derivative leaves out,
so that it converges where Fisher scoring creeps or oscillates. Its result is only a proposal: the Newton loop
checks it like any other trial.
"""

from typing import NamedTuple

from jax import Array

from gee_jax.engine.arrays import namespace
from gee_jax.engine.linalg import matvec
from gee_jax.solver.point import Equations, Point

_MOST_STEPS = 40
_MOST_SETBACKS = 3
# Towards an infinite estimate each correction's length gains a factor of e, so within this reach such a path can
# never pass for a root.
_REACH, _GAIN = 10, 1e-6


class Shortcut(NamedTuple):
    """The search for a point where the correction is far smaller than at its start."""

    allowance: Array  # the correction that counts as zero, which also serves as each parameter's unit
    size: Array  # the first residual's squared length
    moved: Array
    residual: Array
    secant: Array
    steps: Array
    setbacks: Array
    going: Array
    found: Array

    def proposal(self, start: Point) -> Array:
        return start.flat + self.moved * self.allowance


def begin_shortcut(start: Point, tol: Array, wanted: Array) -> Shortcut:
    xp, allowance = namespace(start.flat), tol * start.spread + start.rounding
    first, zero = _in_units(start.correction, allowance), xp.zeros((), xp.int32)
    eye = xp.eye(len(first), dtype=first.dtype)
    return Shortcut(
        allowance, xp.square(first).sum(), xp.zeros_like(first), first, eye, zero, zero, wanted, xp.asarray(False)
    )


def advance_shortcut(equations: Equations, start: Point, state: Shortcut) -> Shortcut:
    xp, step = namespace(start.flat), matvec(state.secant, state.residual)
    state = state._replace(moved=state.moved + step)
    residual = _in_units(matvec(start.inverse, equations.total(state.proposal(start))), state.allowance)
    predicted = matvec(state.secant, state.residual - residual)
    pairs = [(step, predicted), (residual, residual), (state.residual, state.residual), (state.moved, state.moved)]
    overlap, now, before, distance = xp.stack([a * b for a, b in pairs]).sum(1)
    secant = state.secant + xp.outer(step - predicted, matvec(state.secant.T, step)) / overlap
    steps, setbacks = state.steps + 1, state.setbacks + (now > before)
    sound = (now < 100 * state.size) & (distance < _REACH**2 * state.size)
    tired = (steps >= _MOST_STEPS) | (setbacks > _MOST_SETBACKS)
    found = sound & ((now < 0.1) | (tired & (now < _GAIN**2 * state.size)))
    return state._replace(
        residual=residual, secant=secant, steps=steps, setbacks=setbacks, going=sound & ~tired & ~found, found=found
    )


def _in_units(correction: Array, allowance: Array) -> Array:
    return correction * namespace(allowance).where(allowance > 0, 1 / allowance, 0)
