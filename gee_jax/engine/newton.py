"""Damped Newton iteration, in one loop that evaluates the equations in one place.

Every test compares the Newton correction B ΣU_i with the spread of its own terms B U_i, which at the root is the
sandwich standard error. No rescaling of parameters or equations changes the outcome.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.linalg import epsilon, invert, matmul, matvec
from gee_jax.engine.problem import Linearization
from gee_jax.engine.status import Status

_RUNNING = -1
_SHORTEST_STEP = 2.0**-80
_MOST_BLOCKED_STEPS = 6  # ever shorter steps against the edge of the domain
_MOST_RUNAWAY_STEPS = 25  # short of where a logistic tail rounds to zero and would pass for a root


class Root(NamedTuple):
    flat: Array  # the last accepted iterate, a root only if the status says so
    linear: Linearization
    status: Array
    steps: Array


class _Point(NamedTuple):
    flat: Array
    linear: Linearization
    inverse: Array
    correction: Array
    spread: Array
    rounding: Array  # the part of the correction that rounding θ explains
    finite: Array
    regular: Array


class _State(NamedTuple):
    point: _Point
    direction: Array
    length: Array
    secant: Array  # Broyden's estimate of what the working derivative leaves out
    obstacle: Array  # the status that the last refused trial points to
    last_length: Array
    blocked: Array
    runaway: Array
    damped: Array
    steps: Array
    status: Array


def find_root(linearize: Callable[[Array], Linearization], start: Array, tol: Any, max_steps: Any) -> Root:
    """Iterates until every correction is within `tol` standard errors of zero, or until a status says why not."""
    tol = jnp.maximum(tol, 100 * epsilon())
    evaluate = jax.jit(lambda flat: _evaluate(linearize, flat))
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(evaluate, start))
    zero, one = jnp.zeros((), jnp.int32), jnp.ones((), start.dtype)
    first = _State(
        point=blank._replace(flat=start),
        direction=jnp.zeros_like(start),
        length=one,
        secant=jnp.eye(len(start)),
        obstacle=zero + Status.NO_ROOT,
        last_length=one,
        blocked=zero,
        runaway=zero,
        damped=zero,
        steps=zero - 1,
        status=zero + _RUNNING,
    )

    def step(state: _State) -> _State:
        return _advance(state, evaluate(state.point.flat + state.length * state.direction), tol, max_steps)

    last = jax.lax.while_loop(lambda state: state.status == _RUNNING, step, first)
    return Root(last.point.flat, last.point.linear, last.status, last.steps)


def _evaluate(linearize: Callable[[Array], Linearization], flat: Array) -> _Point:
    linear = linearize(flat)
    inverse, determined = invert(linear.bread)
    terms = matmul(linear.scores, inverse.T)
    spread = jnp.sqrt(jnp.square(terms).sum(0))
    rounding = 8 * epsilon() * matvec(jnp.abs(inverse), matvec(jnp.abs(linear.bread), jnp.abs(flat)))
    # Near a singular bread that bound grows until it would pass a runaway estimate.
    well_conditioned = jnp.abs(inverse * linear.bread.T).sum(1).max() < epsilon() ** -0.4
    rounding = jnp.where(well_conditioned, rounding, jnp.minimum(rounding, epsilon() ** 0.25 * spread))
    finite = jnp.isfinite(spread.sum() + linear.bread.sum())
    return _Point(flat, linear, inverse, terms.sum(0), spread, rounding, finite, determined.all())


def _vanishes(point: _Point, tol: Array) -> Array:
    return (jnp.abs(point.correction) <= tol * point.spread + point.rounding).all()


def _advance(state: _State, trial: _Point, tol: Array, max_steps: Array) -> _State:
    here, starting, full = state.point, state.steps < 0, state.length == 1
    scale = here.spread + trial.spread + (here.rounding + trial.rounding) / tol
    weight = jnp.where(scale > 0, 1 / scale, 0)
    size = jnp.linalg.norm(here.correction * weight)
    # The trial's equations, seen through this point's derivative and through its own. The first catches a step
    # far up an exponential, the second a step onto a flat tail.
    natural = jnp.linalg.norm(matvec(here.inverse, trial.linear.scores.sum(0)) * weight) / size
    own = jnp.linalg.norm(trial.correction * weight) / size
    better, worse = jnp.minimum(natural, own), jnp.maximum(natural, own)
    # A working derivative need not point downhill, so short steps may lose a little ground.
    progress = ((better < 1) & (worse < 4)) | ((worse < 1.5) & (state.length <= 1 / 4))
    usable = trial.finite & (trial.regular | ~here.regular)
    accepted = starting | (usable & (progress | _vanishes(trial, tol)))
    point = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, here)

    moved = trial.flat - here.flat
    slow = accepted & ~starting & (size < 1) & (own > 0.02) & (jnp.abs(own - 1) > 0.1)
    secant = _updated_secant(state.secant, moved, here.correction - trial.correction, weight)
    restart = (state.secant != jnp.eye(len(moved))).any() & ~accepted
    secant = jnp.where(slow, secant, jnp.where(restart | (size >= 1), jnp.eye(len(moved)), state.secant))

    against_edge = (state.obstacle != Status.NO_ROOT) & (state.length <= state.last_length) & (own > 0.5)
    growing = jnp.abs(trial.flat) > jnp.abs(here.flat)
    unabated = (jnp.abs(trial.correction) > 0.9 * jnp.abs(here.correction)) & (trial.correction * moved > 0)
    running = full & (growing & unabated & (jnp.abs(trial.correction) * weight > 0.01)).any()
    blocked = jnp.where(accepted, jnp.where(against_edge, state.blocked + 1, 0), state.blocked)
    runaway = jnp.where(accepted, jnp.where(running, state.runaway + 1, 0), state.runaway)
    damped = state.damped + (accepted & ~full & (own > 0.9))
    steps = state.steps + accepted
    obstacle = jnp.where(usable, Status.NO_ROOT, jnp.where(trial.finite, Status.DIVERGED, Status.OUT_OF_DOMAIN))
    fresh_length = jnp.where(blocked > 1, state.length, 1)
    length = jnp.where(accepted, fresh_length, jnp.where(restart, state.length, state.length / 2))

    # Rounding inside the user's function can keep the last digits from ever settling.
    at_noise = ~accepted & (state.length <= 1 / 2) & _vanishes(point, jnp.maximum(tol, epsilon() ** 0.45))
    done = _vanishes(point, tol) | at_noise
    outcomes = [
        (~point.finite, Status.NON_FINITE),
        (done & point.regular, Status.CONVERGED),
        (done, Status.SINGULAR),
        (runaway >= _MOST_RUNAWAY_STEPS, Status.DIVERGED),
        (blocked >= _MOST_BLOCKED_STEPS, state.obstacle),
        (length < _SHORTEST_STEP, obstacle),
        ((steps >= max_steps) & (damped > 10), Status.NO_ROOT),
        (steps >= max_steps, Status.STEP_LIMIT),
    ]
    status = jnp.asarray(_RUNNING)
    for applies, outcome in reversed(outcomes):
        status = jnp.where(applies, outcome, status)
    return _State(
        point=point,
        direction=matvec(secant, point.correction),
        length=length,
        secant=secant,
        obstacle=jnp.where(accepted, Status.NO_ROOT, obstacle).astype(jnp.int32),
        last_length=jnp.where(accepted, state.length, state.last_length),
        blocked=blocked,
        runaway=runaway,
        damped=damped,
        steps=steps,
        status=status.astype(jnp.int32),
    )


def _updated_secant(secant: Array, moved: Array, change: Array, weight: Array) -> Array:
    """Broyden's update, so that the estimate maps the last change in the correction to the step that caused it."""
    predicted = matvec(secant, change)
    probe = moved * weight**2
    overlap = (probe * predicted).sum()
    updated = secant + jnp.outer(moved - predicted, matvec(secant.T, probe)) / overlap
    return jnp.where(overlap > 0.02 * (probe * moved).sum(), updated, secant)
