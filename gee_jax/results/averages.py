"""A regression's mean, or its slope in one covariate, averaged over rows under each of some settings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from gee_jax.formulas import columns as kinds
from gee_jax.formulas.settings import Moved, Setting, SparseRows, entries_per_row, over_grid, over_rows
from gee_jax.limits import require_memory
from gee_jax.results.fitted_mean import FittedMean, MeanFunction, ThroughPredictors
from gee_jax.results.parameters import Linear
from gee_jax.results.slopes import derivative
from gee_jax.tracing.compilation import Compiled
from gee_jax.types import Numbers

_BATCH = 2**21  # numbers in the rows of the settings that are averaged together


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
    settings: Sequence[Setting]
    rows: Weighting | None
    slope_in: str | None = None

    def __call__(self, point: np.ndarray) -> Linear:
        mean, rows, count = self.mean, self._weighting, len(self.settings)
        coefficients, by_cell = np.asarray(point[mean.span]), mean.population.design.by_cell() @ mean.basis
        shared, own = np.split(coefficients, [mean.function.thresholds])
        owners = mean.function.owners if isinstance(mean.function, ThroughPredictors) else None
        effects = by_cell @ (own.reshape(-1, by_cell.shape[1]) if owners is None else owners * own).T
        levels, groups = 1 if mean.levels is None else len(mean.levels), rows.group.max() + 1
        require_memory(
            32 * rows.slots * groups * levels * count, "Averaging over these clusters", "Ask for fewer means."
        )
        entries = entries_per_row(mean.population, on_grid=self.rows is None)
        size = min(count, max(1, _BATCH // (len(rows.group) * (entries + levels**2))))
        values, of_shared = np.empty((levels, groups, count)), np.empty((levels, groups, count, len(shared)))
        of_effects, shifts = np.empty((*values.shape, *effects.T.shape)), np.empty((rows.slots, *values.shape))
        for start in range(0, count, size):
            batch = slice(start := min(start, count - size), start + size)  # all alike, to compile once
            found = self._under(self.settings[batch], shared, effects)
            values[:, :, batch], of_shared[:, :, batch], of_effects[:, :, batch], shifts[..., batch] = found
        slopes = np.zeros((values.size, len(point)))
        of_own = (of_effects.reshape(-1, len(by_cell)) @ by_cell).reshape(values.size, -1)
        if owners is not None:
            of_own = (of_own.reshape(-1, *owners.shape) * owners).sum(1)
        slopes[:, mean.span] = np.hstack([of_shared.reshape(values.size, len(shared)), of_own])
        return Linear(values.ravel(), slopes, None if self.rows is None else shifts.reshape(rows.slots, -1))

    def in_jax(self, places: np.ndarray) -> "WeightedMeans | None":
        """`places` has that of each slot's weight. None for slopes."""
        if self.slope_in is not None:
            return None
        mean, rows, (design,) = self.mean, self._weighting, self._designs(self.settings)
        by_cell, shape = mean.population.design.by_cell() @ mean.basis, (len(self.settings), len(rows.group))
        require_memory(32 * math.prod(shape) * by_cell.shape[1], "Refitting these means", "Ask for fewer.")
        designs, offsets = design.matrix(len(by_cell)) @ by_cell, design.numbers[:, -1]
        shares = np.eye(rows.group.max() + 1)[:, rows.group] * rows.weight
        span = mean.span.start, mean.span.stop
        return WeightedMeans(mean.function, span, designs, offsets, shares, places[rows.slot])

    @property
    def _weighting(self) -> Weighting:
        return self.rows or Weighting(np.zeros(1, int), np.ones(1), np.zeros(1, int), 1)

    def _under(
        self, settings: Sequence[Setting], shared: np.ndarray, effects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The averages `[levels, groups, settings]`, their derivatives in both arguments, and each slot's shifts.

        Args:
            settings: Some of them.
            shared: Any thresholds.
            effects: `[cells, linear predictors]`, what each cell of the design adds.
        """
        rows, count, cells = self._weighting, len(settings), len(effects)
        totals = np.bincount(rows.group, rows.weight)
        share, groups = rows.weight / totals[rows.group], len(totals)
        designs = self._designs(settings)
        predictors = [(each.matrix(cells) @ effects, each.numbers[:, -1]) for each in designs]
        each, of_shared, of_predictors = jax.device_get(_by_row(self.mean.function, shared, predictors))

        # Each average is a sum over the rows of one setting and one group.
        owner, shares = (groups * np.arange(count)[:, None] + rows.group[None, :]).ravel(), np.tile(share, count)
        means = _sums(owner, shares, count * groups, each)
        of_effects = sum(
            design.matrix(count * groups * cells, owner * cells).T @ (shares[:, None] * slopes.reshape(len(owner), -1))
            for design, slopes in zip(designs, of_predictors, strict=True)
        )
        slot = np.tile(rows.slot, count)
        shifts = _sums(slot * count * groups + owner, shares, rows.slots * count * groups, each - means[owner])
        shape = (count, groups, each.shape[1])
        return (
            means.reshape(shape).T,
            _sums(owner, shares, count * groups, of_shared).reshape(*shape, len(shared)).transpose(2, 1, 0, 3),
            np.reshape(of_effects, (count, groups, cells, each.shape[1], -1)).transpose(3, 1, 0, 4, 2),
            shifts.reshape(rows.slots, *shape).transpose(0, 3, 2, 1),
        )

    def _designs(self, settings: Sequence[Setting]) -> list[SparseRows]:
        """The design, and for slopes its derivative."""
        population, name = self.mean.population, self.slope_in

        def coded(moved: Moved) -> SparseRows:
            return (over_grid if self.rows is None else over_rows)(population, settings, moved)

        design = coded({})
        if name is None:
            return [design]
        observed = kinds.numbers(population.data[name], "The covariate")
        usual = np.array([population.typical(name)]) if self.rows is None else observed
        at = np.array([np.full(len(usual), each[name], float) if name in each else usual for each in settings])
        change = derivative(lambda values: coded({name: values.reshape(at.shape)}).numbers, at.ravel(), observed, name)
        return [design, coded({name: at})._replace(numbers=change)]


class WeightedMeans(eqx.Module):
    """`Averages` as a function of the point and of a weight for each slot. Its derivative in those gives the shifts."""

    function: MeanFunction
    span: tuple[int, int] = eqx.field(static=True)
    designs: Numbers  # of every row, under each setting in turn
    offsets: Numbers
    shares: Numbers  # [groups, rows]
    slots: Numbers

    def __call__(self, point: Array, weights: Array) -> Array:
        each = self.function(point[slice(*self.span)], jnp.asarray(self.designs), jnp.asarray(self.offsets))
        shares = self.shares * weights[self.slots][None, :]
        totals = jnp.einsum("gn,snl->lgs", shares, each.reshape(-1, len(self.slots), each.shape[1]))
        return (totals / shares.sum(1)[None, :, None]).ravel()


def _sums(owner: np.ndarray, weights: np.ndarray, owners: int, values: np.ndarray) -> np.ndarray:
    """Of the weighted rows that each owner has, with further axes flattened."""
    belongs = csr_array((weights, owner, np.arange(len(owner) + 1)), (len(owner), owners))
    return belongs.T @ values.reshape(len(owner), values[0].size)


@Compiled
def _by_row(
    function: MeanFunction, shared: Array, predictors: list[tuple[Array, Array]]
) -> tuple[Array, Array, list[Array]]:
    """Each row's mean or slope, with its derivatives in the thresholds and in the linear predictors.

    `predictors` are those with the offset, and for a slope also the derivatives of both.
    """

    def mean(shared: Array, linear: Array, offset: Array) -> Array:
        if isinstance(function, ThroughPredictors):
            return function.of_predictors(linear[None], offset[None])[0]
        # As a design, the linear predictors have the identity for their coefficients.
        return function(jnp.concatenate([shared, jnp.eye(len(linear)).ravel()]), linear[None], offset[None])[0]

    def value(shared: Array, linear: list[Array], offsets: list[Array]) -> Array:
        at, *change = zip(linear, offsets, strict=True)
        return jax.jvp(partial(mean, shared), at, change[0])[1] if change else mean(shared, *at)

    def of_row(linear: list[Array], offsets: list[Array]) -> tuple[Array, Array, list[Array]]:
        of_shared, of_linear = jax.jacfwd(value, (0, 1))(shared, linear, offsets)
        return value(shared, linear, offsets), of_shared, of_linear

    return jax.vmap(of_row)([each[0] for each in predictors], [each[1] for each in predictors])
