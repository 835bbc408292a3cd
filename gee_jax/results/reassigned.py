"""Refits a fit under other allocations of its treatment.

A model's own reader is given the table once for each arm, with every cluster moved on by one arm. That yields each
cluster's arrays under each arm, from which a stage puts any allocation together. It holds only if a cluster's arrays do
not depend on the other clusters' arms, which `center(arm)` would break. So some allocations are also fitted from the
table, and if they disagree, all are.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.clusters import PRIVATE, Clusters, Group, Packed, Rows, split_by_group
from gee_jax.engine.problem import Problem
from gee_jax.engine.solution import solved
from gee_jax.errors import ConvergenceError, DataError, withholding_warnings
from gee_jax.formulas.source import Source
from gee_jax.inference.pairs import Method
from gee_jax.limits import free_memory
from gee_jax.report.progress import in_batches
from gee_jax.results.estimates import Estimates
from gee_jax.results.hypothesis import Hypothesis
from gee_jax.results.randomisation import Randomisation
from gee_jax.results.variances import variances_of
from gee_jax.solver.solve import Solver
from gee_jax.sweep.padding import Rectangle, allows_any_width, by_size
from gee_jax.sweep.refits import Refit, shift_column, shifted, studentised
from gee_jax.sweep.replicate import is_searched
from gee_jax.threads import cores
from gee_jax.types import Numbers

_CHECKED, _MOST_AT_ONCE = 3, 512
_WITH_STEPS = 0.5  # standard errors; two searches for a crossing, and two smoothings, need not end alike
_PLAIN = Method.resolve("sandwich", "normal")


class Estimate(NamedTuple):
    """Of the tested contrasts, with their sandwich."""

    values: np.ndarray
    matrix: np.ndarray

    @classmethod
    def of(cls, estimates: Estimates, hypothesis: Hypothesis) -> Self:
        found = variances_of(estimates, [_PLAIN], hypothesis.contrasts, hypothesis.names, tests=False, quiet=True)
        return cls(hypothesis.contrasts @ estimates.coef, found.matrices[0])

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(self.matrix.diagonal())

    def agrees_with(self, other: "Estimate", tolerance: float) -> bool:
        gaps = np.abs([self.values - other.values, self.errors - other.errors])
        return bool((gaps <= tolerance * self.errors).all())


class _Reassigned(eqx.Module):
    """
    Attributes:
        groups: As observed.
        by_arm: For each group, the columns that change, as `[arms, K, ...]`.
        direction: For each group, the observed column of the tested term.
        column: Where a multiple of that goes, as an offset.
    """

    groups: tuple[Group, ...]
    by_arm: tuple[Rows, ...]
    direction: tuple[Numbers, ...] | None = None
    column: str = eqx.field(static=True, default="")

    def __call__(self, own: tuple[Array, Array]) -> Clusters:
        (arms, shift), groups = own, []
        for place, (group, codes) in enumerate(zip(self.groups, split_by_group(self.groups, arms), strict=True)):
            group = group.with_columns({name: _chosen(each, codes) for name, each in self.by_arm[place].items()})
            groups.append(shifted(group, self.column, shift * self.direction[place]) if self.direction else group)
        return Packed(groups)


def _chosen(by_arm: Array, codes: Array) -> Array:
    if len(by_arm) == 2:
        return jnp.where(codes.reshape(-1, *[1] * (by_arm.ndim - 2)) > 0, by_arm[1], by_arm[0])
    return jnp.asarray(by_arm)[codes, np.arange(len(codes))]


class _Tested(eqx.Module):
    """`Estimates.coefficients`, from the solver's point."""

    contrasts: Numbers
    basis: Numbers
    averages: Callable[[Array, Array], Numbers] | None
    function: Callable[[Numbers], Numbers] | None = eqx.field(static=True)

    def __call__(self, problem: Problem, point: Array, weights: Array) -> Array:
        arguments = self.averages(point, weights) if self.averages else self.basis @ point
        return jnp.matmul(self.contrasts, self.function(arguments) if self.function else arguments)


@dataclass(frozen=True)
class Refits:
    """`rows` are the allocations, with the observed one first. About `expected` refits will be asked for."""

    randomisation: Randomisation
    hypothesis: Hypothesis
    rows: np.ndarray
    expected: int

    @property
    def _estimates(self) -> Estimates:
        return self.randomisation.estimates

    @cached_property
    def observed(self) -> Estimate:
        return Estimate.of(self._estimates, self.hypothesis)

    @property
    def tie(self) -> float:
        return self._staged.refit.tie if self._staged else self._tolerance / 10

    @property
    def can_shift(self) -> bool:
        return self._staged is not None and self._staged.can_shift

    @property
    def is_staged(self) -> bool:
        return self._staged is not None

    def statistics(self, value: float, chosen: np.ndarray, purpose: str = "Refitting") -> np.ndarray:
        """Of some allocations, under the hypothesis that the contrast has this value."""
        if (staged := self._staged) is None:
            assert not value
            found = in_batches(lambda at: self._from_table(chosen[at]), len(chosen), 1, purpose, workers=1)
            return studentised(*map(np.stack, zip(*found, strict=True)))
        width, x64 = min(_MOST_AT_ONCE, -(-len(chosen) // cores())), jax.enable_x64.value

        def batch(start: int) -> np.ndarray:
            with jax.enable_x64(x64):
                return studentised(*staged.run(self.rows[chosen[start : start + width]], value))

        return np.concatenate(list(in_batches(batch, len(chosen), width, purpose, is_compiled=True)))

    @cached_property
    def _table(self) -> Source:
        return self.randomisation.table.pinning()

    def _fitted(self, allocation: np.ndarray) -> Estimates:
        assert self._estimates.origin.fitted is not None
        with withholding_warnings():
            return self._estimates.origin.fitted(self.randomisation.table_under(allocation, self._table))

    def _changed(self, fitted: Estimates) -> Estimates:
        with withholding_warnings():
            return self._estimates.origin.changed(fitted)

    def _from_table(self, number: int) -> Estimate:
        with suppress(ConvergenceError, DataError):
            if (again := self._changed(self._fitted(self.rows[number]))).terms == self._estimates.terms:
                return Estimate.of(again, self.hypothesis)
        return Estimate(np.nan * self.observed.values, self.observed.matrix)

    @property
    def _tolerance(self) -> float:
        """In standard errors."""
        own = solved(self._estimates.solution)
        return max(1e-5 if jax.enable_x64.value else 1e-2, 100 * float(own.settings.tol))

    @cached_property
    def _first(self) -> Estimates:
        """The fit again, whose coordinates all later ones share."""
        try:
            again = self._changed(self._fitted(self.rows[0]))
            is_same = again.terms == self._estimates.terms and np.array_equal(again.sizes, self._estimates.sizes)
            if is_same and self.observed.agrees_with(Estimate.of(again, self.hypothesis), self._tolerance):
                return again
        except (ConvergenceError, DataError):
            pass
        raise DataError("The table, or something that the model reads, has changed since the fit. Fit again.")

    @cached_property
    def _staged(self) -> "_Staged | None":
        first = self._first
        cut = _Cut.of(first, self.expected)
        if type(first) is not Estimates or not (tested := _tested(first, cut, self.hypothesis)):
            return None
        if (by_arm := self._by_arm(cut)) is None:
            return None
        if not any(by_arm):
            raise DataError(f"The model does not read {self.randomisation.name!r}. Name the column of the treatment.")
        staged = _Staged.of(first, cut, by_arm, tested, self.hypothesis, self.expected)
        tolerance = _WITH_STEPS if first.data_problem.has_steps else self._tolerance
        checked = np.r_[0, np.random.default_rng(0).permutation(len(self.rows))[:_CHECKED]]
        for number, own in zip(checked, staged.each(self.rows[checked], 0.0), strict=True):
            right = self._from_table(number) if number else self.observed
            if np.isfinite(right.values).all() and not right.agrees_with(own, tolerance):
                return None
        if staged.can_shift:
            step = float(self.observed.errors[0])
            (own,) = staged.each(self.rows[:1], step)
            if not self.observed._replace(values=self.observed.values - step).agrees_with(own, tolerance):
                return staged._replace(weight=0.0)  # the model has no use for an offset
        return staged

    def _by_arm(self, cut: "_Cut") -> list[Rows] | None:
        arms, groups = self.randomisation.arms, cut.groups_of(self._first)
        size = sum(each.nbytes for each in jax.tree.leaves(groups))
        if arms > len(self.rows) or 4 * arms * size > free_memory():
            return None
        try:
            moved = [self._fitted((self.rows[0].astype(int) + step) % arms) for step in range(1, arms)]
        except (ConvergenceError, DataError):
            return None
        versions = [groups, *map(cut.groups_of, moved)]
        if len({str(jax.tree.map(lambda each: (each.shape, each.dtype), version)) for version in versions}) > 1:
            return None
        slots = split_by_group(groups, self.rows[0, cut.clusters].astype(int))
        return [_changing(own, codes) for own, codes in zip(zip(*versions, strict=True), slots, strict=True)]


def _changing(versions: tuple[Group, ...], observed: np.ndarray) -> Rows:
    """Version s has every cluster s arms further on."""
    steps, slots = (np.arange(len(versions))[:, None] - observed[None, :]) % len(versions), np.arange(len(observed))
    stacked = {name: np.stack([each.columns[name] for each in versions]) for name in versions[0].columns}
    return Rows({name: each[steps, slots] for name, each in stacked.items() if not _all_alike(each)})


def _all_alike(versions: np.ndarray) -> bool:
    return all(np.array_equal(versions[0], each, equal_nan=True) for each in versions[1:])


class _Cut(NamedTuple):
    """A fit's groups without their empty slots, which may be most of them, and split by size where that repays."""

    parts: list[tuple[int, np.ndarray, int]]  # a group's number, some of its slots, and their width
    clusters: np.ndarray  # the number of the cluster in each slot that is left

    @classmethod
    def of(cls, fit: Estimates, refits: int) -> Self:
        problem, parts, clusters = fit.data_problem, [], []
        numbers = split_by_group(problem.groups, fit.cluster_numbers)
        for place, (group, own) in enumerate(zip(problem.groups, numbers, strict=True)):
            mask, live = np.asarray(group.mask), np.flatnonzero(own >= 0)
            whole = [Rectangle(tuple(range(len(live))), len(live), mask.shape[1])]
            for members, _, width in by_size(mask[live], refits) if allows_any_width(problem.system) else whole:
                parts.append((place, live[list(members)], width))
                clusters.append(own[parts[-1][1]])
        return cls(parts, np.concatenate(clusters))

    def groups_of(self, fit: Estimates) -> tuple[Group, ...]:
        groups = jax.device_get(fit.data_problem.groups)
        return tuple(
            jax.tree.map(itemgetter(np.s_[slots, :width]), groups[place]) for place, slots, width in self.parts
        )


def _tested(estimates: Estimates, cut: _Cut, hypothesis: Hypothesis) -> _Tested | None:
    contrasts, basis, derived = hypothesis.contrasts, estimates.parameters.full_basis, estimates.derived
    if derived is None:
        return _Tested(contrasts, basis[estimates.layout.reported], None, None)
    averages = derived.averages and derived.averages.in_jax(np.argsort(cut.clusters)[estimates.cluster_numbers])  # type: ignore[attr-defined]
    return None if derived.averages and not averages else _Tested(contrasts, basis, averages, derived.function)


class _Staged(NamedTuple):
    """`weight` is that of the one coefficient in the hypothesis, or zero if an offset cannot test it."""

    refit: Refit
    call: Callable[[tuple[np.ndarray, np.ndarray]], tuple[np.ndarray, np.ndarray]]
    clusters: np.ndarray
    weight: float

    @classmethod
    def of(
        cls, fit: Estimates, cut: _Cut, by_arm: list[Rows], tested: _Tested, hypothesis: Hypothesis, refits: int
    ) -> Self:
        problem = fit.data_problem
        weight, prefix, direction = _offset(fit, groups := cut.groups_of(fit), hypothesis)
        reassigned = _Reassigned(groups, tuple(by_arm), direction, shift_column(problem.system, prefix))
        solver = Solver.like(fit.solution, problem.exact)
        start = fit.parameters.point if is_searched(problem.system) else None
        example = np.arange(2)[:, None] * np.ones(len(fit.sizes), np.int32), np.arange(2.0)
        refit, stage = Refit(problem.system, solver, reassigned, tested, start).stage(example)
        is_compiled = stage.costs.is_worth_compiling(refits)
        return cls(refit, lambda own: stage(refit, own, compiled=is_compiled), cut.clusters, weight)

    @property
    def can_shift(self) -> bool:
        return bool(self.weight)

    def run(self, allocations: np.ndarray, value: float) -> tuple[np.ndarray, np.ndarray]:
        return self.call((allocations[:, self.clusters], np.full(len(allocations), value and value / self.weight)))

    def each(self, allocations: np.ndarray, value: float) -> Iterator[Estimate]:
        return map(Estimate, *self.run(allocations, value))


def _offset(
    fit: Estimates, groups: tuple[Group, ...], hypothesis: Hypothesis
) -> tuple[float, str, tuple[np.ndarray, ...] | None]:
    """Where one coefficient of a regression is tested: its weight, its block's prefix, and its column in each group."""
    (first, *others), layout = hypothesis.contrasts, fit.layout
    if fit.derived or others or np.count_nonzero(first) > 1:
        return 0.0, "", None
    place = layout.reported[first.nonzero()[0][0]]
    block, span = layout.blocks[layout.owners[place]], layout.spans[layout.owners[place]]
    prefix = "" if fit.fixed_columns is None else block.name + PRIVATE
    design = groups[0].columns.get(f"{prefix}x")
    if design is None or design.ndim != 3 or design.shape[2] != block.size:
        return 0.0, "", None
    back = np.linalg.inv(fit.parameters.full_basis[span, span])[:, place - span.start]
    return float(first.sum()), prefix, tuple(np.asarray(group.columns[f"{prefix}x"]) @ back for group in groups)
