"""A regression's mean, or its slope in one covariate, averaged over rows under each of some settings."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from gee_jax.design import columns as kinds
from gee_jax.design.derivative import derivative
from gee_jax.design.population import Setting
from gee_jax.engine.compilation import Compiled
from gee_jax.fits.fitted_mean import Chances, FittedMean, ThroughLink
from gee_jax.fits.parameters import Linear
from gee_jax.limits import require_memory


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
