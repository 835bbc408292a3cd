"""Numerical derivatives, with steps that suit any scale of the parameters and any centring of the covariates.

A step is as long as it takes to move its equation by a set share of that equation's size. That makes it a small
fraction of a standard error, and needs no root. Where two parameters do nearly the same, as an intercept and the slope
on a year do, a step in the later one takes the earlier one back. Otherwise inverting the bread would magnify errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_FIRST_STEP = 6e-8  # of a parameter, or of 1 where it is zero
_SLACK = {False: 100.0, True: 10.0}  # how far a step may miss its aim, for forward and for central differences
_MOST_PASSES, _MOST_TRIALS = 7, 10
_LEAP = 1e4  # where the last trial gives no hint
_ALIKE = 1e-3  # the sine of the angle between a column of the bread and the earlier ones
_NEGLIGIBLE = 1e-7  # an equation's size beside the terms that cancel in it

Values = Callable[[np.ndarray], np.ndarray]  # equations × rows


class _Difference(NamedTuple):
    step: np.ndarray  # as rounding leaves it
    sums: np.ndarray  # `[equations, groups]`
    reach: np.ndarray  # each equation's largest change in any row


class Differences:
    """Differentiates one function at a sequence of points, starting each time from the steps that served before.

    Args:
        values: The function.
        precision: The relative error of its values.
        steps: A forward step for each parameter.
    """

    def __init__(self, values: Values, precision: float, steps: np.ndarray | None = None) -> None:
        self._values, self._precision, self.steps = values, precision, steps

    @np.errstate(all="ignore")
    def slopes(self, flat: np.ndarray, base: np.ndarray, summed: Values, *, central: bool) -> np.ndarray:
        """The derivative of `summed(values)`, `[groups, equations, parameters]`. `base` holds the values at `flat`."""
        is_finite, size = np.isfinite(base).all(1), np.abs(base).max(1)
        stretch = self._precision ** (-1 / 6) / 4 if central else 1.0

        def difference(step: np.ndarray) -> _Difference:
            ahead = flat + step
            behind = flat - (step := ahead - flat) if central else flat
            change = self._values(ahead)
            change -= self._values(behind) if central else base
            reach = np.abs(change).max(1) / (1 + central)
            return _Difference(step, summed(change) / (1 + central), np.where(is_finite, reach, 0))

        found = [difference(step) for step in np.diag(stretch * self.first_steps(flat))]
        is_turned = False
        is_lost, slack = np.zeros(len(flat), bool), _SLACK[central]
        owns = range(len(flat)) if len(base) == len(flat) else [None] * len(flat)  # each parameter's equation
        for last in [False] * _MOST_PASSES + [True]:
            steps, totals = np.array([each.step for each in found]).T, np.array([each.sums.sum(1) for each in found]).T
            per_step = _inverse(steps)
            cancelled = np.abs(totals @ per_step) @ np.abs(flat) / base.shape[1]
            aims = self._aims(size, np.where(np.isfinite(cancelled), cancelled, 0), central)
            misses = np.array([_miss(each.reach, aims, own) for own, each in zip(owns, found, strict=True)])
            is_right = (misses > 1 / slack) & (misses < slack)
            if not is_turned:  # a turn suits only the point where it was made
                self.steps = steps.diagonal() / np.where(is_right, misses, 1) / stretch
            if last:
                break
            if len(due := np.flatnonzero(~is_lost & ~is_right)):
                for place in due:
                    better = _resized(difference, found[place], aims, owns[place], slack)
                    found[place], is_lost[place] = better or found[place], better is None
            elif not (turned := _turned(steps, totals / np.where(aims > 0, aims, np.inf)[:, None], is_lost)):
                break
            else:
                is_turned = True
                for later, step in turned.items():
                    found[later] = difference(step)
        sums = np.array([each.sums for each in found])
        return (sums.transpose(2, 1, 0).reshape(-1, len(flat)) @ per_step).reshape(sums.shape[::-1])

    def first_steps(self, flat: np.ndarray) -> np.ndarray:
        usual = _FIRST_STEP * np.where(flat == 0, 1, np.abs(flat))
        if self.steps is None:
            return usual
        return np.where(np.isfinite(self.steps) & (np.abs(self.steps) > 1e-14 * np.abs(flat)), self.steps, usual)

    def _aims(self, size: np.ndarray, cancelled: np.ndarray, central: bool) -> np.ndarray:
        """The change in each equation at which rounding and curvature do equal harm."""
        whole = size + cancelled
        size = np.where(size > _NEGLIGIBLE * whole, size, whole)
        noise = self._precision * size + np.finfo(float).eps * cancelled
        aims = np.cbrt(noise / size) * size if central else 4 * np.sqrt(noise / size) * size
        return np.where(np.isfinite(aims), aims, 0)


def _inverse(steps: np.ndarray) -> np.ndarray:
    lengths = steps.diagonal()
    if np.count_nonzero(steps) <= len(steps) or not (lengths.all() and np.isfinite(steps).all()):
        return np.diag(1 / lengths)
    return np.linalg.inv(steps / lengths[:, None]) / lengths[None, :]


def _miss(reach: np.ndarray, aims: np.ndarray, own: int | None) -> float:
    """A step's length over the right one, judged by its own equation or else by that which moves most."""
    if not np.isfinite(reach).all():
        return np.inf
    if own is not None and reach[own] + aims[own] > 0:
        return reach[own] / aims[own] if aims[own] else 1.0
    return float((reach / aims).max(initial=0, where=aims > 0)) or float(reach.any())


def _resized(
    difference: Callable[[np.ndarray], _Difference], first: _Difference, aims: np.ndarray, own: int | None, slack: float
) -> _Difference | None:
    """None where no length will do, since the equations are flat here, or jump."""
    for watched in dict.fromkeys([own, None]):
        trial, length, short, long, sign = first, 1.0, 0.0, np.inf, 1
        for _ in range(_MOST_TRIALS):
            if 1 / slack < (miss := _miss(trial.reach, aims, watched)) < slack:
                return trial
            short, long = (length, long) if miss < 1 else (short, length)
            if long < 10 * short or length > _LEAP**4:
                break
            guess = length * (_LEAP if miss == 0 else 1 / min(miss, _LEAP**2))  # a miss up an exponential says little
            length = guess if short < guess < long else (short * long) ** 0.5
            sign = -sign if miss == np.inf else sign  # the domain may end here
            trial = difference(sign * length * first.step)
    return None


def _turned(steps: np.ndarray, changes: np.ndarray, is_lost: np.ndarray) -> dict[int, np.ndarray]:
    """New steps for those whose changes nearly follow from earlier ones.

    A step mixes only with those that move no further equation, so that a derivative of zero stays exactly that.
    """
    changes = np.where(np.isfinite(changes), changes, 0)
    lengths = np.linalg.norm(changes, axis=0)
    changes = changes / np.where(lengths > 0, lengths, 1)
    if abs(np.linalg.det(changes.T @ changes)) > _ALIKE**2:
        return {}
    turned, moves, usable = {}, changes != 0, (lengths > 0) & ~is_lost
    for own in np.flatnonzero(usable):
        if len(earlier := np.flatnonzero(usable[:own] & ~moves[~moves[:, own], :own].any(0))):
            shares = np.linalg.lstsq(changes[:, earlier], changes[:, own], rcond=1e-7)[0]
            if np.linalg.norm(changes[:, own] - changes[:, earlier] @ shares) < _ALIKE:
                turned[int(own)] = steps[:, own] - steps[:, earlier] @ (shares * lengths[own] / lengths[earlier])
    return turned
