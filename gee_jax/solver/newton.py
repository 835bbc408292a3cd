"""Damped Newton iteration, in one loop that differentiates the equations in one place.

Every test compares the Newton correction B ΣU_i with the spread of its own terms B U_i, which at the root is the
sandwich standard error. No rescaling of parameters or equations changes the outcome.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.linalg import epsilon, invert, matmul, matvec
from gee_jax.engine.problem import Differentiable, Linearization
from gee_jax.engine.solution import Root
from gee_jax.engine.status import Status
from gee_jax.solver.secant import secant_step

_RUNNING = -1
_SHORTEST_STEP = 2.0**-80
_MOST_BLOCKED_STEPS = 5  # ever shorter steps against the edge of the domain
_MOST_IDLE_STEPS = 15  # shortened steps that gained next to nothing
# Together these stop short of where a logistic tail rounds to zero and would pass for a root.
_MOST_RUNAWAY_STEPS = 20
_MOST_FLATTENING = 1e3  # of the derivative, in one step


class _Point(NamedTuple):
    flat: Array
    bread: Array
    inverse: Array
    correction: Array
    spread: Array
    rounding: Array  # the part of the correction that rounding θ explains
    regular: Array
    leading: Array  # the parameters that wait for no unsettled one


class _State(NamedTuple):
    point: _Point
    trial: Array
    linear: Linearization  # at the latest trial
    length: Array  # of the trial step, as a share of the correction; 0 for the start, and 2 for a secant step
    last_length: Array
    obstacle: Array  # the status that this step's refused trials point to
    counts: Array  # steps in all, and those blocked, running away and idle
    staged: Array  # once a whole step has been refused, only the leading parameters move
    status: Array


def find_root(equations: Differentiable, start: Array, tol: Any, max_steps: Any) -> Root:
    """Iterates until every correction is within `tol` standard errors of zero, or until a status says why not.

    After a failure, `linear` belongs to the last trial and not to `flat`.
    """
    tol = jnp.maximum(tol, 100 * epsilon())
    linearize = jax.jit(lambda flat: equations.linearize(flat))
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(linearize, start))
    zeros, number, no = jnp.zeros_like(start), jnp.zeros((), start.dtype), jnp.asarray(False)
    nowhere = _Point(start, blank.bread, blank.bread, zeros, zeros, zeros, no, zeros == 0)
    counts = jnp.array([-1, 0, 0, 0], jnp.int32)
    first = _State(
        nowhere, start, blank, number, number + 1, jnp.int32(Status.NO_ROOT), counts, no, jnp.int32(_RUNNING)
    )

    def step(state: _State) -> _State:
        state, accepted = _judge(state._replace(linear=linearize(state.trial)), tol, max_steps)
        point = state.point
        hopeful = accepted & (state.status == _RUNNING) & (state.length == 1) & (state.counts[2] < 5)
        allowance = tol * point.spread + point.rounding
        shortcut, found = secant_step(
            lambda flat: matvec(point.inverse, equations.total(flat)),
            point.flat,
            point.correction,
            allowance,
            hopeful,
        )
        moving = point.leading | ~state.staged
        trial = jnp.where(found, shortcut, point.flat + state.length * moving * point.correction)
        return state._replace(trial=trial, length=jnp.where(found, 2, state.length))

    last = jax.lax.while_loop(lambda state: state.status == _RUNNING, step, first)
    return Root(last.point.flat, last.linear, last.status, last.counts[0])


def _point(flat: Array, linear: Linearization) -> _Point:
    inverse, determined = invert(linear.bread)
    terms = matmul(linear.scores, inverse.T)
    spread = jnp.sqrt(jnp.square(terms).sum(0))
    rounding = 8 * epsilon() * matvec(jnp.abs(inverse), matvec(jnp.abs(linear.bread), jnp.abs(flat)))
    # Near a singular bread that bound grows until it would pass a runaway estimate.
    well_conditioned = jnp.abs(inverse * linear.bread.T).sum() < epsilon() ** -0.4
    rounding = jnp.where(well_conditioned, rounding, jnp.minimum(rounding, epsilon() ** 0.25 * spread))
    correction = terms.sum(0)
    leading = _leading(linear.bread != 0, jnp.abs(correction) > 0.1 * spread + rounding)
    return _Point(flat, linear.bread, inverse, correction, spread, rounding, determined.all(), leading)


def _leading(uses: Array, unsettled: Array) -> Array:
    """A variance linearised about a poor mean can be negative. Letting the mean settle first avoids that."""
    waiting = (uses & ~uses.T & unsettled[None, :]).any(1)
    waiting |= (uses & waiting[None, :]).any(1)
    return ~waiting | ~(unsettled & ~waiting).any()


def _judge(state: _State, tol: Array, max_steps: Array) -> tuple[_State, Array]:
    """Accepts or refuses the trial, and sets the next step length and the status."""
    here, trial, length = state.point, _point(state.trial, state.linear), state.length
    steps, blocked, runaway, idle = state.counts
    scale = here.spread + trial.spread + (here.rounding + trial.rounding) / tol
    # The trial's equations, seen through this point's derivative and through its own. The first catches a step
    # far up an exponential, the second a step onto a flat tail.
    seen = jnp.stack([here.correction, matvec(here.inverse, state.linear.scores.sum(0)), trial.correction])
    moved = here.leading | ~state.staged | (length == 2)
    seen = seen * jnp.where(moved & (scale > 0), 1 / scale, 0)[None, :]
    size, natural, own = jnp.sqrt(jnp.square(seen).sum(1))
    better, worse = jnp.minimum(natural, own), jnp.maximum(natural, own)
    # A working derivative need not point downhill, so short steps may lose a little ground.
    progress = ((better < size) & (worse < 4 * size)) | ((worse < 1.5 * size) & (length <= 1 / 4))

    # Rounding inside the user's function can keep the last digits from ever settling. A looser test applies once
    # even a shortened step gains nothing.
    shortened = (length > 0) & (length < 1)
    noisy = shortened & (own > 0.75 * size)
    allowed = jnp.where(noisy, jnp.maximum(tol, epsilon() ** 0.3), tol) * trial.spread + trial.rounding
    finite = jnp.isfinite(trial.spread.sum() + state.linear.bread.sum())
    flattening = jnp.abs((trial.inverse * here.bread.T).sum())  # tr(B A) is about P if nothing changed
    usable = finite & ((trial.regular & (flattening < _MOST_FLATTENING + len(scale))) | ~here.regular)
    done = usable & (jnp.abs(trial.correction) <= allowed).all()
    accepted = (length == 0) | done | (usable & progress)
    point = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, here)

    stuck = shortened & (own > 0.5 * size)
    against_edge = (state.obstacle != Status.NO_ROOT) & (length <= state.last_length)
    unabated = seen[2] * jnp.sign(seen[0]) > 0.9 * jnp.abs(seen[0])
    unabated &= jnp.abs(trial.correction) > 0.02 * trial.spread
    running = (length == 1) & (unabated & (jnp.abs(trial.flat) > jnp.abs(here.flat))).any()
    gained_little = shortened & (own > 0.9 * size)
    counted = jnp.stack([steps + 1, stuck * (blocked + against_edge), runaway + running, idle + gained_little])
    steps, blocked, runaway, idle = counts = jnp.where(accepted, counted, state.counts)

    obstacle = jnp.where(usable, state.obstacle, jnp.where(finite, Status.DIVERGED, Status.OUT_OF_DOMAIN))
    shorter = length * jnp.where(length < 1 / 16, 1 / 4, 1 / 2)
    staging = ~accepted & (length == 1) & ~state.staged & ~here.leading.all()
    next_length = jnp.where(accepted, jnp.where(blocked > 1, 2 * length, 1), jnp.where(staging, 1, shorter))
    outcomes = [
        (accepted & ~finite, Status.NON_FINITE),
        (done & trial.regular, Status.CONVERGED),
        (done, Status.SINGULAR),
        (runaway >= _MOST_RUNAWAY_STEPS, Status.DIVERGED),
        (blocked >= _MOST_BLOCKED_STEPS, state.obstacle),
        ((next_length < _SHORTEST_STEP) | (idle >= _MOST_IDLE_STEPS), obstacle),
        (steps >= max_steps, Status.STEP_LIMIT),
    ]
    status = jnp.asarray(_RUNNING)
    for applies, outcome in reversed(outcomes):
        status = jnp.where(applies, outcome, status)
    state = state._replace(
        point=point,
        length=next_length,
        last_length=jnp.where(accepted & (length > 0), length, state.last_length),
        obstacle=jnp.where(accepted, Status.NO_ROOT, obstacle).astype(jnp.int32),
        counts=counts,
        staged=state.staged | (~accepted & (length == 1)),
        status=status.astype(jnp.int32),
    )
    return state, accepted
