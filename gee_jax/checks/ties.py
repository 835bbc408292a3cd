"""Induced smoothing takes the steps near the root to be many and small, so that together they make a slope."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gee_jax.checks.candidate import Candidate
from gee_jax.engine.smoothing import spread_over
from gee_jax.solver.crossing import widths_of
from gee_jax.solver.host import HostProblem
from gee_jax.solver.steps import MANY_ROWS

_DIRECTIONS = 2
_CELLS_AND_ZOOMS = {False: (31, 3), True: (7, 5)}  # among many rows, a large step stands out even in a wide cell
_REACH = 3  # windows
_LEAST_SPREAD = 1e-6  # of what the standard errors move an equation by
# In standard deviations of ΣU_i. For a quantile the first means fewer than three rows beyond it for each term.
_LARGE_ALONE, _LARGE_TOGETHER = 0.6, 2.0
_FEW, _MOST_RARE = 100, 4  # clusters in an equation, and such equations that are tried one by one
_RADII = 4.0 ** np.r_[0:10, 11:35:3]  # in reaches; a window may have shrunk to rounding
_LONG_LEVEL = [9, 13]  # places among those, far enough apart that no outliers leave such a gap
_TIED = "many values are tied at the root"
_TOO_FEW = "too few rows lie beyond the root, or a few have much of the weight"


class _Step(NamedTuple):
    size: float
    shares: np.ndarray  # of each equation's standard deviation
    ends: np.ndarray  # a point on either side


@np.errstate(all="ignore")
def large_steps(candidate: Candidate) -> Iterator[str]:
    problem = candidate.problem
    if problem.smoothing is None:
        return
    host, order = HostProblem(problem.smoothed(None)), problem.order
    # An equation in the parameters alone has no spread, and its rounding would pass for steps.
    least = _LEAST_SPREAD * np.abs(candidate.linear.bread) @ candidate.resolution.spread
    scale = order.stepped / np.maximum(candidate.linear.lengths, least)
    window = problem.smoothing.window(order.moved)
    mixtures = np.random.default_rng(0).normal(size=(_DIRECTIONS, order.moved.sum()))
    mixtures *= _REACH / np.linalg.norm(mixtures, axis=1, keepdims=True)
    directions = np.asarray(spread_over(order.moved, mixtures @ window.T, 0.0))  # type: ignore[arg-type]
    rare = _rare_terms(candidate)
    widths = np.asarray(spread_over(order.moved, widths_of(window), 0.0))
    lines = [*directions, *(_REACH * np.diag(widths)[rare][:_MOST_RARE])]
    steps = (_largest_step(host, candidate.flat, line, scale, problem.padded_rows) for line in lines)
    cause, affected = _cause_of(max(steps, key=lambda each: each.size), host, scale, rare)
    if not affected.any():
        cause, affected = _TIED, _level_off_early(host, candidate.flat, directions, scale)
    if affected.any():
        yield (
            f"In block {candidate.blocks(affected)}, {cause}, so there is no density to estimate. Standard errors that "
            f"depend on {candidate.terms(affected)} may be far off. Use cov='bootstrap'."
            + " An estimate may count a part of the tied rows on each side."
            * (cause == _TIED and len(scale) > 1)
        )


def _rare_terms(candidate: Candidate) -> np.ndarray:
    """Flags the equations with steps that few clusters enter, as for a rare category."""
    entering = np.count_nonzero(candidate.linear.scores, axis=0)
    return (entering < min(_FEW, entering.max() / 2)) & candidate.problem.order.stepped


def _cause_of(step: _Step, host: HostProblem, scale: np.ndarray, rare: np.ndarray) -> tuple[str, np.ndarray]:
    """With the equations in which the step is too large."""
    if step.size < _LARGE_ALONE:
        return "", np.zeros(len(scale), bool)
    before, after = (host.scores(end) * scale for end in step.ends)
    moves, affected = np.abs(after - before).max(1), step.shares > 0.01 * step.shares.max()
    if np.count_nonzero(moves > 0.01 * moves.max()) > 1:
        return _TIED, affected & (step.size > _LARGE_TOGETHER)
    # A row of high leverage has a large share in some equations, but not in all.
    is_large = step.shares[affected].min() * affected.sum() ** 0.5 > _LARGE_ALONE
    return _TOO_FEW, affected if is_large else rare & (step.shares > _LARGE_ALONE)


def _level_off_early(host: HostProblem, flat: np.ndarray, directions: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Flags the equations that stop changing as the parameters move away, and start again much further out.

    Rows that are tied in a regression, as at a ceiling, meet in one point. Just beside it they cross one by one, and
    the window shrinks to that scale.
    """
    offsets = _RADII[:, None, None] * directions[None, :, :]
    ahead, behind = (host.totals((flat + sign * offsets).reshape(-1, len(flat))) for sign in (1, -1))
    changes = np.nan_to_num(np.abs(ahead - behind) * scale, posinf=0).reshape(offsets.shape)
    changes = np.maximum.accumulate(changes)
    near, far = changes[:-2], changes[2:]
    early, late = changes[_LONG_LEVEL, ...]  # where most rows are tied, few are left to cross further out
    is_long = (early > _REACH) & (late < 1.001 * early) & (changes[-1] > 1.02 * late)
    return ((near > _REACH) & (far < 1.15 * near) & (changes[-1] > 2 * far)).any((0, 1)) | is_long.any(0)


def _largest_step(host: HostProblem, flat: np.ndarray, direction: np.ndarray, scale: np.ndarray, rows: int) -> _Step:
    ends = np.array([flat - direction, flat + direction])
    cells, zooms = _CELLS_AND_ZOOMS[rows > MANY_ROWS]
    for _ in range(zooms):
        points = np.linspace(ends[0], ends[1], cells + 1)
        changes = np.nan_to_num(np.diff(host.totals(points), axis=0) * scale, posinf=0, neginf=0)
        shares = np.abs(changes - np.median(changes, axis=0))  # less the slope of any smooth part
        cell = (sizes := np.linalg.norm(shares, axis=1)).argmax()
        ends = points[cell : cell + 2]
        if sizes[cell] < _LARGE_ALONE:
            break
    return _Step(sizes[cell], shares[cell], ends)
