"""Whether a trial point is better than the current one."""

from types import ModuleType
from typing import NamedTuple

from jax import Array

from gee_jax.engine.linalg import epsilon, matvec
from gee_jax.solver.point import Point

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
