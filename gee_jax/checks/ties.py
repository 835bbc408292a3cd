"""Induced smoothing takes the steps near the root to be many and small, so that together they make a slope."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gee_jax.checks.candidate import Candidate
from gee_jax.engine.smoothing import spread_over
from gee_jax.solver.host import HostProblem
from gee_jax.solver.steps import MANY_ROWS

_DIRECTIONS = 2
_CELLS_AND_ZOOMS = {False: (31, 3), True: (7, 5)}  # among many rows, a large step stands out even in a wide cell
_REACH = 3  # windows
_LEAST_SPREAD = 1e-6  # of what the standard errors move an equation by
# In standard deviations of ΣU_i. For a quantile the first means fewer than three rows beyond it for each term.
_LARGE_ALONE, _LARGE_TOGETHER = 0.6, 2.0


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
    mixtures = np.random.default_rng(0).normal(size=(_DIRECTIONS, order.moved.sum()))
    mixtures *= _REACH / np.linalg.norm(mixtures, axis=1, keepdims=True)
    directions = spread_over(order.moved, mixtures @ problem.smoothing.window(order.moved).T, 0.0)  # type: ignore[arg-type]
    steps = (_largest_step(host, candidate.flat, np.asarray(each), scale, problem.padded_rows) for each in directions)
    if (step := max(steps, key=lambda each: each.size)).size < _LARGE_ALONE:
        return
    before, after = (host.scores(end) * scale for end in step.ends)
    moves, affected = np.abs(after - before).max(1), step.shares > 0.01 * step.shares.max()
    if np.count_nonzero(moves > 0.01 * moves.max()) > 1:
        cause, is_large = "many values are tied at the root", step.size > _LARGE_TOGETHER
    else:  # a row of high leverage has a large share in some equations, but not in all
        cause = "too few rows lie beyond the root"
        is_large = step.shares[affected].min() * affected.sum() ** 0.5 > _LARGE_ALONE
    if is_large:
        yield (
            f"In block {candidate.blocks(affected)}, {cause}, so there is no density to estimate. Standard errors that "
            f"depend on {candidate.terms(affected)} may be far too small. Use cov='bootstrap'."
        )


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
