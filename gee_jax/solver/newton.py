"""Damped Newton iteration: one step, which differentiates the equations in one place."""

from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.arrays import either, namespace
from gee_jax.engine.linalg import epsilon, matvec
from gee_jax.engine.problem import Linearization
from gee_jax.engine.solution import Root, Settings, Status
from gee_jax.solver.point import Equations, Point, loop, nowhere, point_at
from gee_jax.solver.secant import Shortcut, advance_shortcut, begin_shortcut
from gee_jax.types import Numbers

# Short of where a logistic tail rounds to zero and would pass for a root.
_MOST_FLATTENING = 1e3  # of the derivative, in one step


class Move(NamedTuple):
    """How a trial was reached from the current point."""

    length: Array  # as a share of the Newton correction
    is_start: Array  # there is no current point yet
    is_shortcut: Array  # Broyden steps proposed it instead
    staged: Array  # once a whole step has been refused, only the leading parameters move

    @property
    def is_whole(self) -> Array:
        return (self.length == 1) & ~self.is_start & ~self.is_shortcut

    @property
    def is_shortened(self) -> Array:
        return self.length < 1


class Verdict(NamedTuple):
    accepted: Array
    vanishes: Array  # the correction is within the tolerance
    finite: Array
    usable: Array  # finite, and not on a far flatter tail
    left: Array  # the share of the correction that remains
    runs_away: Array  # a whole step outwards left some correction as large as before


def judge(here: Point, trial: Point, move: Move, tol: Array, xp: ModuleType) -> Verdict:
    scale = here.spread + trial.spread + (here.rounding + trial.rounding) / tol
    moved = here.leading | ~move.staged | move.is_shortcut
    weight = xp.where(moved & (scale > 0), 1 / scale, 0)
    # The trial's equations, seen through this point's derivative and through its own. The first catches a step
    # far up an exponential, the second a step onto a flat tail.
    corrections = xp.stack([here.correction, matvec(here.inverse, trial.total), trial.correction]) * weight[None, :]
    before, natural, own = xp.sqrt(xp.square(corrections).sum(1))
    better, worse = xp.minimum(natural, own), xp.maximum(natural, own)
    # A working derivative need not point downhill, so short steps may lose a little ground.
    progress = ((better < before) & (worse < 4 * before)) | ((worse < 1.5 * before) & (move.length <= 1 / 4))

    finite = xp.isfinite(trial.spread.sum() + trial.bread.sum())
    usable = finite & _keeps_its_slope(here, trial)
    left = own / before
    vanishes = usable & _is_within(trial, tol, move.is_shortened & (left > 0.75), xp)
    runs_away = move.is_whole & _unabated(here, trial, weight > 0, xp).any()
    return Verdict(move.is_start | vanishes | (usable & progress), vanishes, finite, usable, left, runs_away)


def _keeps_its_slope(here: Point, trial: Point) -> Array:
    flattening = abs((trial.inverse * here.bread.T).sum())  # tr(B A) is about P if nothing changed
    return (trial.regular & (flattening < _MOST_FLATTENING + len(trial.flat))) | ~here.regular


def _is_within(trial: Point, tol: Array, stalled: Array, xp: ModuleType) -> Array:
    """Rounding inside the user's function can keep the last digits from ever settling.

    So a looser test applies once even a shortened step gains nothing.
    """
    allowed = xp.where(stalled, xp.maximum(tol, epsilon() ** 0.3), tol) * trial.spread + trial.rounding
    return (abs(trial.correction) <= allowed).all()


def _unabated(here: Point, trial: Point, moved: Array, xp: ModuleType) -> Array:
    as_large = trial.correction * xp.sign(here.correction) > 0.9 * abs(here.correction)
    return moved & as_large & (abs(trial.correction) > 0.02 * trial.spread) & (abs(trial.flat) > abs(here.flat))


MOST_BLOCKED = 5
MOST_IDLE = 15
MOST_RUNAWAY = 20  # short of where a logistic tail rounds to zero and would pass for a root


class Tally(NamedTuple):
    steps: Array
    blocked: Array  # ever shorter steps against the edge of the domain, in a row
    runaway: Array
    idle: Array  # shortened steps that gained next to nothing
    last_length: Array


def no_steps(one: Array, xp: ModuleType) -> Tally:
    zero = xp.zeros((), xp.int32)
    return Tally(zero, zero, zero, zero, one)


def counting(tally: Tally, move: Move, verdict: Verdict, met_obstacle: Array) -> Tally:
    """The tally once this trial is accepted."""
    stuck = move.is_shortened & (verdict.left > 0.5)
    against_edge = met_obstacle & (move.length <= tally.last_length)
    return Tally(
        steps=tally.steps + ~move.is_start,
        blocked=stuck * (tally.blocked + against_edge),
        runaway=tally.runaway + verdict.runs_away,
        idle=tally.idle + (move.is_shortened & (verdict.left > 0.9)),
        last_length=move.length,
    )


_RUNNING = -1
_SHORTEST_STEP = 2.0**-80
_RUNAWAY_ENDS_SHORTCUTS = 5
_MOST_CARRIED = 2**12  # numbers in the Ω_i: more take longer to form at every step than once more at the root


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
        def linearize(flat: Array) -> Linearization:
            linear = equations.linearize(flat)
            is_light = linear.omegas is None or linear.omegas.size <= _MOST_CARRIED
            return linear if is_light else linear._replace(omegas=None)

        self.linearize, self.total = jax.jit(linearize), equations.total


def find_root(equations: Equations, start: Array, settings: Settings) -> Root:
    """Iterates until every correction is within `tol` standard errors of zero, or until a status says why not.

    From a NumPy start this is a Python loop, and from a JAX one a compiled loop. After a failure, `linear` belongs to
    the last trial and not to `flat`.
    """
    return last_state(equations, start, settings).root


def last_state(equations: Equations, start: Array, settings: Settings) -> State:
    if isinstance(start, Array):
        equations = _TracedOnce(equations)

    def step(state: State) -> State:
        state = newton_step(equations, state, settings)
        advance = partial(advance_shortcut, equations, state.point)
        return state._replace(shortcut=loop(lambda shortcut: shortcut.going, advance, state.shortcut))

    return loop(lambda state: state.is_running, step, first_state(equations, start))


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
