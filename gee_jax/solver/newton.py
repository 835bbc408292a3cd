"""Damped Newton iteration: one step, which differentiates the equations in one place."""

from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.arrays import either, namespace
from gee_jax.engine.linalg import epsilon
from gee_jax.engine.problem import Linearization
from gee_jax.engine.solution import Root, Settings
from gee_jax.engine.status import Status
from gee_jax.solver.driver import Equations, loop
from gee_jax.solver.point import Point, nowhere, point_at
from gee_jax.solver.secant import Shortcut, advance_shortcut, begin_shortcut
from gee_jax.solver.tally import MOST_BLOCKED, MOST_IDLE, MOST_RUNAWAY, Tally, counting, no_steps
from gee_jax.solver.trial import Move, Verdict, judge
from gee_jax.types import Numbers

_RUNNING = -1
_SHORTEST_STEP = 2.0**-80
_RUNAWAY_ENDS_SHORTCUTS = 5


class State(NamedTuple):
    """While the shortcut is `going` it is advanced. Otherwise a Newton step is due."""

    point: Point  # the last one accepted
    move: Move
    shortcut: Shortcut
    linear: Linearization | None  # at the last trial that was judged
    obstacle: Array  # the status that the trials refused since then point to
    tally: Tally
    status: Array

    @property
    def is_running(self) -> Array:
        return self.status == _RUNNING

    @property
    def root(self) -> Root:
        assert self.linear is not None
        return Root(self.point.flat, self.linear, self.status, self.tally.steps)


class _TracedOnce:
    """A compiled loop's state must keep one structure. This learns it without tracing the derivative twice."""

    def __init__(self, equations: Equations) -> None:
        self.linearize, self.total = jax.jit(lambda flat: equations.linearize(flat)), equations.total


def find_root(equations: Equations, start: Array, settings: Settings) -> Root:
    """Iterates until every correction is within `tol` standard errors of zero, or until a status says why not.

    From a NumPy start this is a Python loop, and from a JAX one a compiled loop. After a failure, `linear` belongs to
    the last trial and not to `flat`.
    """
    if isinstance(start, Array):
        equations = _TracedOnce(equations)

    def step(state: State) -> State:
        state = newton_step(equations, state, settings)
        advance = partial(advance_shortcut, equations, state.point)
        return state._replace(shortcut=loop(lambda shortcut: shortcut.going, advance, state.shortcut))

    return loop(lambda state: state.is_running, step, first_state(equations, start)).root


def first_state(equations: Equations, start: Array) -> State:
    xp, blank, point = namespace(start), None, nowhere(start)
    if xp is jnp:
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(equations.linearize, start))
    one, yes, no = xp.ones((), start.dtype), xp.asarray(True), xp.asarray(False)
    move = Move(one, is_start=yes, is_shortcut=no, staged=no)
    with np.errstate(all="ignore"):
        shortcut = begin_shortcut(point, one, no)
    return State(point, move, shortcut, blank, xp.int32(Status.NO_ROOT), no_steps(one, xp), xp.int32(_RUNNING))


def newton_step(equations: Equations, state: State, settings: Settings) -> State:
    """Judges the shortcut's proposal, or else the next point along the correction."""
    point, move, xp = state.point, state.move._replace(is_shortcut=state.shortcut.found), namespace(state.point.flat)
    tol = xp.maximum(settings.tol, 100 * epsilon())
    along = point.flat + move.length * (point.leading | ~move.staged) * point.correction
    flat = xp.where(move.is_shortcut, state.shortcut.proposal(point), along).astype(point.flat.dtype)
    linear = equations.linearize(flat)
    trial = point_at(flat, linear)
    verdict = judge(point, trial, move, tol, xp)
    state = _after(state._replace(move=move, linear=linear), trial, verdict, settings.max_steps, xp)
    hopeful = verdict.accepted & state.is_running & state.move.is_whole
    wanted = hopeful & (state.tally.runaway < _RUNAWAY_ENDS_SHORTCUTS)
    return state._replace(shortcut=begin_shortcut(state.point, tol.astype(flat.dtype), wanted))


def _after(state: State, trial: Point, verdict: Verdict, max_steps: Numbers, xp: ModuleType) -> State:
    """Takes the verdict in, and sets the next step's length and the status."""
    counted = counting(state.tally, state.move, verdict, state.obstacle != Status.NO_ROOT)
    point, tally = either(verdict.accepted, (trial, counted), (state.point, state.tally))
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


def _next_move(state: State, accepted: Array, tally: Tally, xp: ModuleType) -> Move:
    move, no = state.move, xp.asarray(False)
    whole_refused = ~accepted & move.is_whole
    begins_staging = whole_refused & ~move.staged & ~state.point.leading.all()
    shorter = xp.where(move.length < 1 / 16, move.length / 4, move.length / 2)
    if_refused = xp.where(begins_staging | move.is_shortcut, 1, shorter)
    if_accepted = xp.where(tally.blocked > 1, 2 * move.length, 1)
    return Move(xp.where(accepted, if_accepted, if_refused), no, no, move.staged | whole_refused)
