"""The derivative of a design in one covariate. Terms are any Python code, so it is taken numerically."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gee_jax.errors import DataError, listing

_FIRST_STEP = 1e-4  # standard deviations
_SHORTER = 100  # each step than the last
_BEND = 1e-3  # between the first two secants, which leaves an error of about its square
_AGREEMENT = 1e-5  # between the slopes from two steps
_SHORTEST, _SHORTEST_AT_ZERO = 1e-12, 1e-30  # steps, relative to the value, and in standard deviations
_LEAST_RISE = 1e-9  # of a term over a step, relative to its size, below which the next would be mostly rounding
_SLOWEST = 0.99  # ratio of successive changes that counts as converging. For x log x at zero it is 1.


class _Parabolas(NamedTuple):
    """Through three close points, for some entries of the design."""

    slope: np.ndarray
    bend: np.ndarray  # between the two secants
    rise: np.ndarray

    def taking(self, entries: np.ndarray | tuple[np.ndarray, ...]) -> "_Parabolas":
        return _Parabolas(*(each[entries] for each in self))


def derivative(
    coded: Callable[[np.ndarray], np.ndarray], at: np.ndarray, observed: np.ndarray, name: str
) -> np.ndarray:
    """Where a term bends sharply the steps shrink until its slope settles, and it is refused if that never does.

    At a kink that gives the mean of the two slopes. The steps stay in the observed range, since a spline may end there.

    Args:
        coded: Gives the design where the covariate has the given value in each row.
        at: Those values.
        observed: The covariate as fitted.
        name: Its name.
    """
    low, high, spread = min(at.min(), observed.min()), max(at.max(), observed.max()), observed.std()

    def parabolas(step: np.ndarray) -> _Parabolas:
        middle = at.clip(low + step, high - step)
        left, right = np.maximum(middle - step, low), np.minimum(middle + step, high)
        before, here, after = map(coded, (left, middle, right))
        back, ahead = (here - before) / (middle - left)[:, None], (after - here) / (right - middle)[:, None]
        slope = (back + ahead) / 2 + ((at - middle) / step)[:, None] * (ahead - back)
        return _Parabolas(slope, np.abs(ahead - back), np.abs(here - before) + np.abs(after - here))

    step, height = np.full(len(at), _FIRST_STEP * spread), np.abs(coded(at))
    first = parabolas(step)
    slopes, usual = first.slope, np.median(np.abs(first.slope), axis=0, keepdims=True) + _BEND * height / spread
    # The two secants of an odd function, such as arcsinh at zero, agree however long the step. A half step shows it.
    doubt = np.maximum(first.bend, 10 * np.abs(parabolas(step / 2).slope - slopes))
    rows, columns = np.nonzero(doubt > _BEND * (np.abs(slopes) + usual))
    shortest = np.where(at == 0, _SHORTEST_AT_ZERO * spread, _SHORTEST * np.abs(at))
    last, last_change = first.taking((rows, columns)), None
    while len(rows):
        step[rows] /= _SHORTER
        found = parabolas(step).taking((rows, columns))
        change = found.slope - last.slope
        rounding = 4 * np.finfo(float).eps * np.abs(at[rows]) / step[rows]  # of the covariate, inside a term
        tolerance = (_AGREEMENT + rounding) * (np.abs(found.slope) + found.bend + usual[rows, columns])
        is_bounded = found.bend <= last.bend + tolerance  # at a cusp the two sides run off, though their mean stays
        waiting = ~is_bounded | (np.abs(change) > tolerance)
        slopes[rows, columns] = found.slope
        if last_change is not None:
            size = height[rows, columns] + first.rise[rows, columns] / _FIRST_STEP
            is_level = (found.rise > 0) & (found.rise < _LEAST_RISE * size)
            ends = waiting & (is_level | (step[rows] < _SHORTER * shortest[rows]))
            if (diverges := ends & ~(is_bounded & (np.abs(change) < _SLOWEST * np.abs(last_change)))).any():
                raise no_slope(name, at[rows[diverges]])
            # A power such as x**1.2 nears its slope at zero geometrically, so Aitken's rule gives the rest.
            slopes[rows[ends], columns[ends]] += change[ends] ** 2 / (last_change - change)[ends]
            waiting &= ~ends
        rows, columns, last, last_change = rows[waiting], columns[waiting], found.taking(waiting), change[waiting]
    return slopes


def no_slope(name: str, values: np.ndarray | None = None) -> DataError:
    where = ""
    if values is not None:
        where = f" (its slope is infinite at {name} = {listing(float(f'{each:.10g}') for each in np.unique(values))})"
    return DataError(
        f"The formula is not smooth in {name!r}{where}, so it has no average slope. Compare two values instead, as in "
        f"fit.means({name!r}, at={{{name!r}: [1, 2]}}).test('{name}[2] - {name}[1]')."
    )
