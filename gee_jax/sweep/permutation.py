"""`Fit.permutation_test` in every replicate, with the replicate's number for its seed.

Only the decision is kept, so a test stops once further allocations could not change it.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.clusters import Clusters, Packed
from gee_jax.engine.equation import System
from gee_jax.engine.joint_problem import ModelData
from gee_jax.engine.problem import Problem
from gee_jax.errors import DataError
from gee_jax.inference.allocations import rearrangements
from gee_jax.inference.pairs import Permutation
from gee_jax.inference.permutation import excess, most_extreme_to_reject
from gee_jax.solver.solve import Solver
from gee_jax.sweep.outcomes import Outcomes
from gee_jax.sweep.refits import Refit, shifted, studentised
from gee_jax.sweep.replicate import Estimator, Recipe
from gee_jax.sweep.targets import Test, Treatment
from gee_jax.tracing.stages.stage import stored

_BYTES_AT_ONCE, _USUAL_SHARE = 2**24, 0.3  # the latter of the allocations, before a test stops


class _Reassigned(eqx.Module):
    treatment: Treatment = eqx.field(static=True)

    def __call__(self, own: tuple[Clusters, Array, Array]) -> Clusters:
        (data, values, shift), (name, place, offset, _) = own, self.treatment
        (group,) = data.groups
        column = jnp.asarray(group.columns[name])
        new = jnp.broadcast_to(values[:, None], group.mask.shape).astype(column.dtype)
        if place is not None:
            new = jnp.where((np.arange(column.shape[2]) == place)[None, None], new[..., None], column)
        group = group.with_columns({name: new})
        observed = column if place is None else column[..., place]
        return Packed([shifted(group, offset, shift * observed) if offset else group])


class _Tested(eqx.Module):
    estimator: Estimator

    def __call__(self, problem: Problem, flat: Array, weights: Array) -> Array:
        return self.estimator.value(problem, self.estimator.contrasts[0], flat)


class _Lanes(NamedTuple):
    """One refit each."""

    replicates: np.ndarray
    values: np.ndarray  # of the treatment, by cluster


class Permuting:
    """The tests of one target. `example` and later data are batches, laid out as they were drawn."""

    def __init__(self, estimator: Estimator, target: int, solver: Solver, example: Clusters, refits: int) -> None:
        self._test, model = estimator.tests[target], estimator.model
        assert self._test.treatment is not None and isinstance(model, System)
        self._treatment = self._test.treatment
        tested = _Tested(replace(estimator, contrasts=(estimator.contrasts[target],), methods=(), tests=(), name=None))
        own = example, np.arange(2.0)[:, None] + np.arange(example.mask.shape[1])[None], np.arange(2.0)
        self._refit, self._stage = Refit(model, solver, _Reassigned(self._treatment), tested).stage(own)
        self._is_compiled = self._stage.costs.is_worth_compiling(int(_USUAL_SHARE * refits))
        each = sum(stored(array)[0].nbytes for array in jax.tree.leaves(example))
        self._width = max(2, _BYTES_AT_ONCE // each)

    def rejects(self, data: Clusters, seeds: np.ndarray, value: float, resamples: int, level: float) -> np.ndarray:
        """Whether each replicate rejects that the target has this value."""
        allocations = [self._allocations(data, place, seed, resamples) for place, seed in enumerate(seeds.tolist())]
        counts = np.array(list(map(len, allocations)))
        if counts[seeds == 0].tolist() == [1]:  # in a later replicate that may be chance
            raise DataError(
                f"The treatment, {self._treatment.description}, is the same in every cluster. Choose another."
            )
        most = np.array([most_extreme_to_reject(count, level) for count in counts])
        done, extreme, observed = np.zeros_like(counts), np.zeros_like(counts), np.full(len(counts), np.nan)
        while len(open_ := np.flatnonzero((extreme <= most) & (extreme + counts - done > most))):
            # About as many as should settle it, at the rate so far.
            wanted = (most + 1 - extreme) * np.maximum(1.25, 0.7 * (done + 1) / (extreme + 1))
            taken = np.minimum(np.ceil(wanted).astype(int).clip(4), counts - done)[open_]
            rows = (allocations[place][done[place] :][:count] for place, count in zip(open_, taken, strict=True))
            lanes = _Lanes(open_.repeat(taken), np.concatenate(list(rows)))
            statistics = self._statistics(data, lanes, value)
            observed[open_] = np.where(done[open_] == 0, statistics[taken.cumsum() - taken], observed[open_])
            is_below = excess(statistics, observed[lanes.replicates], self._test.side, self._refit.tie) < 0
            extreme += np.bincount(lanes.replicates[~is_below], minlength=len(counts))
            done[open_] += taken
        return extreme <= most

    def _allocations(self, data: Clusters, place: int, seed: int, resamples: int) -> np.ndarray:
        mask, column = np.asarray(data.mask[place]), np.asarray(data.columns[self._treatment.column][place])
        column = column if self._treatment.place is None else column[..., self._treatment.place]
        observed, live = column[np.arange(len(mask)), mask.argmax(1)], mask.any(1)
        if (mask & (column != observed[:, None])).any():
            raise DataError(
                f"The treatment, {self._treatment.description}, varies within a cluster, so the method 'permutation' "
                "cannot reassign it. For sequences over time, use fit.permutation_test(time=)."
            )
        values, codes = np.unique(observed[live], return_inverse=True)
        rows = rearrangements(codes, 0 * codes, resamples, seed).rows
        allocations = np.tile(observed.astype(float), (len(rows), 1))
        allocations[:, live] = values[rows]
        return allocations

    def _statistics(self, data: Clusters, lanes: _Lanes, value: float) -> np.ndarray:
        found, shift = [], value and value / self._treatment.weight
        for start in range(0, len(lanes.replicates), self._width):
            places, values = (each[start : start + self._width] for each in lanes)
            own = _taken(data, places), values, np.full(len(places), shift)
            found.append(studentised(*self._stage(self._refit, own, compiled=self._is_compiled)))
        return np.concatenate(found)


class PermutedCell(NamedTuple):
    """One column of `Outcomes`."""

    place: int
    permuting: Permuting
    test: Test
    truth: np.ndarray
    resamples: int

    def decide(self, outcomes: Outcomes, rows: np.ndarray, data: ModelData, seeds: np.ndarray, level: float) -> None:
        """In place, for the replicates whose own fit succeeded. An interval covers the values that are not rejected."""
        good = np.flatnonzero(outcomes.failure[rows, self.place] == 0)
        outcomes.df[rows, self.place] = outcomes.width[rows, self.place] = np.nan
        assert isinstance(data, Clusters)

        @functools.cache
        def rejects(value: float) -> np.ndarray:
            return self.permuting.rejects(_taken(data, good), seeds[good], value, self.resamples, level)

        if len(good):
            outcomes.rejected[rows[good], self.place] = rejects(self.test.null)
            outcomes.covered[rows[good], self.place] = self.test.can_permute(self.truth) and ~rejects(self.truth.item())


def permuted_cells(
    recipe: Recipe, truths: Sequence[Sequence[np.ndarray]], example: ModelData, replicates: int
) -> Iterator[PermutedCell]:
    places = itertools.count()
    for estimator, own in zip(recipe.estimators, truths, strict=True):
        for (target, truth), method in itertools.product(enumerate(own), estimator.methods):
            place = next(places)
            if isinstance(method, Permutation):
                assert isinstance(example, Clusters)
                permuting = Permuting(estimator, target, recipe.solver, example, replicates * method.resamples)
                yield PermutedCell(place, permuting, estimator.tests[target], truth, method.resamples)


def _taken(batch: Clusters, places: np.ndarray) -> Clusters:
    """An axis along which an array cannot change stays so."""

    def of(array: np.ndarray) -> np.ndarray:
        narrow = stored(array)
        return np.broadcast_to(narrow if len(narrow) == 1 else narrow[places], (len(places), *array.shape[1:]))

    return jax.tree.map(of, batch)
