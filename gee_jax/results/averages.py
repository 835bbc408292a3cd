"""A regression's mean, or its slope in one covariate, averaged over rows under each of some settings."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from gee_jax.errors import DataError
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.population import Setting
from gee_jax.limits import require_memory
from gee_jax.results.fitted_mean import Chances, FittedMean, ThroughLink
from gee_jax.results.parameters import Linear
from gee_jax.tracing.compilation import Compiled

# The derivative of a design in one covariate. Terms are any Python code, so it is taken numerically.
_STEPS = (1e-4, 1e-6, 1e-8)  # standard deviations
_BEND = 1e-3  # between the two secants, which leaves an error of about its square


def derivative(
    coded: Callable[[np.ndarray], np.ndarray], at: np.ndarray, observed: np.ndarray, name: str
) -> np.ndarray:
    """From a parabola through three close points, which stay in the observed range because a spline may end there.

    A row where the terms bend sharply gets shorter steps. At a kink that gives the mean of the two slopes.

    Args:
        coded: Gives the design where the covariate has the given value in each row.
        at: Those values.
        observed: The covariate as fitted.
        name: Its name.
    """
    low, high = min(at.min(), observed.min()), max(at.max(), observed.max())
    design, spread = coded(at), observed.std()
    steps = [np.full(len(at), spread * share) for share in _STEPS]
    steps.append(np.minimum(steps[-1], _STEPS[0] * np.where(at == 0, spread, np.abs(at))))  # for log(x) near zero
    slopes, earlier, waiting, last = (
        np.zeros_like(design),
        np.zeros_like(design),
        np.ones(len(at), bool),
        np.full(len(at), np.inf),
    )
    for step in steps:
        middle = at.clip(low + step, high - step)
        left, right = np.maximum(middle - step, low), np.minimum(middle + step, high)
        before, here, after = map(coded, (left, middle, right))
        back, ahead = (here - before) / (middle - left)[:, None], (after - here) / (right - middle)[:, None]
        found = (back + ahead) / 2 + ((at - middle) / step)[:, None] * (ahead - back)
        renewed, last = waiting & (step < last), step
        earlier[renewed], slopes[renewed] = slopes[renewed], found[renewed]
        size = np.abs(found) + np.median(np.abs(found), axis=0, keepdims=True)
        waiting &= (np.abs(ahead - back) > _BEND * size).any(1)
        if not waiting.any():
            return slopes
    if (np.abs(slopes) > 3 * np.abs(earlier) + _BEND * np.abs(design) / spread)[waiting].any():
        raise no_slope(name)
    return slopes


def no_slope(name: str) -> DataError:
    return DataError(
        f"The formula is not smooth in {name!r}, so it has no average slope. Compare two values instead, as in "
        f"fit.means({name!r}, at={{{name!r}: [1, 2]}}).test('{name}[2] - {name}[1]')."
    )


@dataclass(frozen=True)
class Weighting:
    """For each row of the population."""

    group: np.ndarray
    weight: np.ndarray
    slot: np.ndarray
    slots: int  # how many there are


@dataclass(frozen=True)
class Averages:
    """Results go by the response's level, then by group of rows, and then by setting.

    Attributes:
        mean: The regression.
        settings: The values that some columns are set to.
        rows: What to average over. None stands for the reference grid, which has no sampling error.
        slope_in: The covariate, if slopes are wanted in place of means.
    """

    mean: FittedMean
    settings: Sequence[Mapping[str, Hashable]]
    rows: Weighting | None
    slope_in: str | None = None

    def __call__(self, point: np.ndarray) -> Linear:
        values, own, shifts = zip(*(self._under(each, point[self.mean.span]) for each in self.settings), strict=True)
        slopes = np.zeros((np.size(values), len(point)))
        slopes[:, self.mean.span] = np.stack(own, axis=2).reshape(len(slopes), -1)
        by_slot = None if self.rows is None else np.stack(shifts, axis=3).reshape(self.rows.slots, -1)
        return Linear(np.stack(values, axis=2).ravel(), slopes, by_slot)

    def _under(self, setting: Setting, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = self.rows or Weighting(np.zeros(1, int), np.ones(1), np.zeros(1, int), 1)
        totals = np.bincount(rows.group, rows.weight)
        share, groups = rows.weight / totals[rows.group], len(totals)
        inputs = self._for_solver(self._coded(setting))
        change = None if self.slope_in is None else self._for_solver(self._derivative(setting, self.slope_in))
        slopes, (means, each) = jax.device_get(
            _averaged(self.mean.function, coefficients, inputs, change, share, rows.group, groups)
        )
        shape = (rows.slots, groups, each.shape[1])
        require_memory(
            32 * math.prod(shape) * len(self.settings), "Averaging over these clusters", "Ask for fewer means."
        )
        shifts = np.zeros(shape)
        np.add.at(shifts, (rows.slot, rows.group), share[:, None] * (each - means[rows.group]))
        return means.T, slopes.transpose(1, 0, 2), shifts.transpose(0, 2, 1)

    def _coded(self, setting: Setting) -> np.ndarray:
        population = self.mean.population
        return population.over_grid(setting) if self.rows is None else population.over_rows(setting)

    def _derivative(self, setting: Setting, name: str) -> np.ndarray:
        observed = kinds.numbers(self.mean.population.data[name], "The covariate")
        usual = np.array([self.mean.population.typical(name)]) if self.rows is None else observed
        at = np.full(len(usual), setting[name], float) if name in setting else usual
        return derivative(lambda values: self._coded({**setting, name: values}), at, observed, name)

    def _for_solver(self, coded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return coded[:, :-1] @ self.mean.basis, coded[:, -1]


@Compiled
def _averaged(
    function: ThroughLink | Chances,
    coefficients: Array,
    inputs: tuple[Array, Array],
    change: tuple[Array, Array] | None,
    share: Array,
    group: Array,
    groups: int,
) -> tuple[Array, tuple[Array, Array]]:
    """The derivative of each group's average, those averages, and each row's value."""

    def averages(coefficients: Array) -> tuple[Array, tuple[Array, Array]]:
        if change is None:
            each = function(coefficients, *inputs)
        else:
            each = jax.jvp(lambda design, offset: function(coefficients, design, offset), inputs, change)[1]
        means = jax.ops.segment_sum(share[:, None] * each, group, groups)
        return means, (means, each)

    return jax.jacfwd(averages, has_aux=True)(coefficients)
