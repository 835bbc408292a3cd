"""A permutation test's p-value, and the interval that inverts it, from the statistics of refits.

Statistics go by allocation, with the observed one first. That of a failed refit is NaN, and counts as extreme.
"""

import math
from collections.abc import Callable

import numpy as np

from gee_jax.inference.alternatives import toward

# The statistics of some allocations, where the hypothesis is so many standard errors below the estimate.
Statistics = Callable[[float, np.ndarray], np.ndarray]

_UNBOUNDED, _PRECISION = 1e3, 1e-5  # in standard errors
_NUDGE = 1e-3  # away from a point where two statistics happen to cross
_LEAST_BAND, _LEAST_NEAR, _MOST_PASSES = 0.3, 32, 40


def excess(statistics: np.ndarray, observed: np.ndarray | float, side: int, tie: float) -> np.ndarray:
    """Not negative where a statistic is at least as extreme as the observed one. `tie` allows for rounding."""
    own = toward(np.asarray(observed), side)
    return np.where(np.isnan(statistics), np.inf, toward(statistics, side) - own + tie * (1 + np.abs(own)))


def most_extreme_to_reject(count: int, level: float) -> int:
    """Of so many allocations, the observed one included. A test rejects where p ≤ 1 − level."""
    return math.floor(count * (1 - level) + 1e-9)


def distance_to_end(statistics: Statistics, null: np.ndarray, level: float, side: int, tie: float) -> float:
    """How many standard errors below the estimate the interval ends. For the upper end, negate the statistics.

    The test accepts while enough allocations are extreme, so the end is the root of an order statistic of the excesses.

    Args:
        statistics: Refits.
        null: The statistics under any one hypothesis, from which to start.
        level, side, tie: As for the test.
    """
    rank, everyone = most_extreme_to_reject(len(null), level) + 1, np.arange(len(null))

    def excesses(distance: float, chosen: np.ndarray) -> np.ndarray:
        found = statistics(distance, np.r_[0, chosen])
        return excess(found[1:], found[0], side, tie)

    distance = float(np.clip(_ranked(np.nan_to_num(toward(null, side)), rank), 0.5, 10))
    for _ in range(_MOST_PASSES):
        distance += _NUDGE
        with np.errstate(invalid="ignore"):
            every = excesses(distance, everyone)
            # A tie here, such as the observed allocation's mirror image, is one under every hypothesis.
            every = np.where(np.abs(every - every[0]) > every[0], every, np.inf)
            distance, is_root = _closer(excesses, distance, every, rank)
        if is_root or distance > _UNBOUNDED:
            return distance if is_root else math.inf
    return math.nan


def _closer(excesses: Statistics, start: float, every: np.ndarray, rank: int) -> tuple[float, bool]:
    """A better distance, and whether it is the root. Only the allocations of nearly the deciding rank are refitted."""
    from scipy.optimize import brentq

    if math.isinf(gap := _ranked(every, rank)):
        return 4 * start, False
    apart, movable = np.abs(every - gap), int(np.isfinite(every).sum())
    band = max(_LEAST_BAND, 4 * abs(gap), -_ranked(-apart, min(_LEAST_NEAR, movable)))
    near, own_rank = np.flatnonzero(apart <= band), rank - int((every > gap + band).sum())
    seen = {start: every[near]}

    def gap_at(distance: float) -> float:
        if distance not in seen:
            seen[distance] = excesses(distance, near)
        return min(_UNBOUNDED, _ranked(seen[distance], own_rank))

    beyond = max(_PRECISION, start + math.copysign(max(2 * abs(gap), _LEAST_BAND / 4), gap))
    if gap_at(beyond) * gap > 0:
        return beyond, beyond == _PRECISION
    root = float(brentq(gap_at, start, beyond, xtol=_PRECISION))
    moves = np.abs(gap_at(root) - seen[root] - (gap - seen[start]))
    # Had some moved far, one that was not refitted might have passed the root.
    return root, len(near) == movable or moves[np.isfinite(moves)].max(initial=0) < band / 2


def _ranked(values: np.ndarray, rank: int) -> float:
    """The largest has rank 1."""
    return float(np.partition(values, -rank)[-rank])
