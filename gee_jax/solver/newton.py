"""Damped Newton iteration: one step, which differentiates the equations in one place."""

from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.linalg import epsilon, matvec
from gee_jax.engine.problem import Linearization
from gee_jax.engine.solution import Root, Settings
from gee_jax.engine.status import Status
from gee_jax.solver.driver import COMPILED, Driver, Equations
from gee_jax.solver.point import Point, nowhere, point_at
from gee_jax.solver.secant import secant_step
from gee_jax.solver.tally import MOST_BLOCKED, MOST_IDLE, MOST_RUNAWAY, Tally, counting, no_steps
from gee_jax.solver.trial import Move, Verdict, judge
from gee_jax.types import Numbers

T = TypeVar("T")

_RUNNING = -1
_SHORTEST_STEP = 2.0**-80
_RUNAWAY_ENDS_SHORTCUTS = 5


class _State(NamedTuple):
    point: Point  # the last one accepted
    trial: Array
    move: Move
    linear: Linearization | None  # at the last trial that was judged
    obstacle: Array  # the status that the trials refused since then point to
    tally: Tally
    status: Array


def find_root(equations: Equations, start: Array, settings: Settings, driver: Driver = COMPILED) -> Root:
    """Iterates until every correction is within `tol` standard errors of zero, or until a status says why not.

    After a failure, `linear` belongs to the last trial and not to `flat`.
    """
    xp, linearize, blank = driver.xp, equations.linearize, None
    if driver is COMPILED:  # its state must keep one structure, and jit saves tracing twice to learn it
        linearize = jax.jit(lambda flat: equations.linearize(flat))
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(linearize, start))
    tol = xp.maximum(settings.tol, 100 * epsilon())

    def step(state: _State) -> _State:
        linear = linearize(state.trial)
        trial = point_at(state.trial, linear, driver)
        verdict = judge(state.point, trial, state.move, tol, xp)
        state = _after(state._replace(linear=linear), trial, verdict, settings.max_steps, xp)
        return _with_next_trial(state, verdict.accepted, equations, tol, driver)

    one, yes, no = xp.ones((), start.dtype), xp.asarray(True), xp.asarray(False)
    move = Move(one, is_start=yes, is_shortcut=no, staged=no)
    no_obstacle, running = xp.int32(Status.NO_ROOT), xp.int32(_RUNNING)
    first = _State(nowhere(start, driver), start, move, blank, no_obstacle, no_steps(one, xp), running)
    last = driver.loop(lambda state: state.status == _RUNNING, step, first)
    assert last.linear is not None
    return Root(last.point.flat, last.linear, last.status, last.tally.steps)


def _after(state: _State, trial: Point, verdict: Verdict, max_steps: Numbers, xp: ModuleType) -> _State:
    """Takes the verdict in, and sets the next step's length and the status."""
    counted = counting(state.tally, state.move, verdict, state.obstacle != Status.NO_ROOT)
    point, tally = _either(verdict.accepted, (trial, counted), (state.point, state.tally), xp)
    move = _next_move(state, verdict.accepted, tally, xp)
    obstacle = xp.where(verdict.usable, state.obstacle, xp.where(verdict.finite, Status.DIVERGED, Status.OUT_OF_DOMAIN))
    endings = [
        (verdict.accepted & ~verdict.finite, Status.NON_FINITE),
        (verdict.vanishes & trial.regular, Status.CONVERGED),
        (verdict.vanishes, Status.SINGULAR),
        (tally.runaway >= MOST_RUNAWAY, Status.DIVERGED),
        (tally.blocked >= MOST_BLOCKED, state.obstacle),
        ((move.length < _SHORTEST_STEP) | (tally.idle >= MOST_IDLE), obstacle),
        (tally.steps >= max_steps, Status.STEP_LIMIT),
    ]
    status = xp.asarray(_RUNNING)
    for applies, ending in reversed(endings):
        status = xp.where(applies, ending, status)
    obstacle = xp.where(verdict.accepted, Status.NO_ROOT, obstacle).astype(xp.int32)
    return state._replace(point=point, move=move, obstacle=obstacle, tally=tally, status=status.astype(xp.int32))


def _next_move(state: _State, accepted: Array, tally: Tally, xp: ModuleType) -> Move:
    move, no = state.move, xp.asarray(False)
    whole_refused = ~accepted & move.is_whole
    begins_staging = whole_refused & ~move.staged & ~state.point.leading.all()
    shorter = xp.where(move.length < 1 / 16, move.length / 4, move.length / 2)
    if_refused = xp.where(begins_staging | move.is_shortcut, 1, shorter)
    if_accepted = xp.where(tally.blocked > 1, 2 * move.length, 1)
    return Move(xp.where(accepted, if_accepted, if_refused), no, no, move.staged | whole_refused)


def _with_next_trial(state: _State, accepted: Array, equations: Equations, tol: Array, driver: Driver) -> _State:
    point, move = state.point, state.move
    hopeful = accepted & (state.status == _RUNNING) & move.is_whole & (state.tally.runaway < _RUNAWAY_ENDS_SHORTCUTS)
    shortcut, found = secant_step(
        lambda flat: matvec(point.inverse, equations.total(flat)),
        point,
        tol * point.spread + point.rounding,
        hopeful,
        driver,
    )
    moving = point.leading | ~move.staged
    trial = driver.xp.where(found, shortcut, point.flat + move.length * moving * point.correction)
    return state._replace(trial=trial.astype(point.flat.dtype), move=move._replace(is_shortcut=found))


def _either(condition: Array, if_true: T, if_false: T, xp: ModuleType) -> T:
    return jax.tree.map(lambda new, old: xp.where(condition, new, old), if_true, if_false)
