"""Reads a fit for its covariances, which know no labels."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from gee_jax.checks.coupling import misplaced_rows
from gee_jax.engine.solution import Solution, solved
from gee_jax.errors import DataError, counted, listing, warn
from gee_jax.formulas.ways import crossed
from gee_jax.inference.contract import CovarianceMethod
from gee_jax.inference.dependent_clusters import Crossing, Strata, stratum_numbers
from gee_jax.inference.whitening import mean_models
from gee_jax.report.progress import in_batches
from gee_jax.results.estimates import Estimates
from gee_jax.types import Flags

T = TypeVar("T")
_Labels = Sequence[Hashable] | None


class FitReader:
    """The `FitFacts` of some estimates. `restriction` holds the contrasts that a score test fixes."""

    in_batches = staticmethod(in_batches)

    def __init__(self, estimates: Estimates, restriction: np.ndarray | None = None) -> None:
        self._estimates, self._index, self.restriction = estimates, estimates.clusters, restriction
        self.solution, self.slots, self.sizes = estimates.solution, estimates.clusters.slots, estimates.sizes
        self.clusters, self.rows, self.p = len(self.sizes), int(self.sizes.sum()), len(estimates.layout.reported)

    def naming(self, flagged: Flags) -> str:
        """The clusters in the flagged slots."""
        return self._index.naming(np.asarray(flagged)[self.slots])

    def naming_terms(self, flagged: Flags) -> str:
        return listing(self._estimates.parameters.labels[place] for place in self.solution.layout.reported[flagged])

    def remembered(self, cov: CovarianceMethod, compute: Callable[[], T]) -> T:
        kept = self._estimates.kept_by_method if self.restriction is None else {}
        if cov not in kept:
            if cov.refits:
                problem, flat = solved(self.solution).problem, np.asarray(self.solution.flat)
                for concern in misplaced_rows(problem, flat, resampling=not cov.deletes_clusters):
                    warn(concern)
            kept[cov] = compute()
        return kept[cov]

    def as_shown(self, contrasts: np.ndarray) -> tuple[Solution, np.ndarray]:
        """The solution and the contrasts in the user's coordinates."""
        return self._estimates.as_the_user_sees_it(), contrasts @ np.linalg.inv(self._estimates.reported_basis)

    def has_common_visits(self) -> bool | None:
        """For a regression. None where a table does not say which visit a row is."""
        is_unknown = mean_models(self.solution)[0].visits is None and self._estimates.rows is not None
        return None if is_unknown else self._estimates.has_common_visits

    def lag_order(self) -> tuple[np.ndarray, list[str]]:
        """The slots in order, and a note where that order is worth checking."""
        labels, order = self._index.labels, self._index.sequence
        if self._index.are_rows or labels.inferred_type != "string":
            return self.slots[order], []
        return self.slots[order], [f"Lags follow the clusters in this order: {listing(labels[order], 12)}."]

    def _by_slot(self, numbers: np.ndarray) -> np.ndarray:
        return numbers[self._estimates.cluster_numbers]  # an empty slot has no influence, so any number serves

    def crossing(self) -> Crossing:
        cells = self._index.cells
        assert cells is not None
        ways = list(cells.codes.values())
        subsets = [list(subset) for size in range(len(ways)) for subset in itertools.combinations(ways, size + 1)]
        return Crossing(
            [self._by_slot(crossed(subset)) for subset in subsets],  # type: ignore[misc]
            np.array([(-1.0) ** (len(subset) + 1) for subset in subsets]),  # type: ignore[arg-type]
            np.array(min(map(len, cells.labels.values()))),  # type: ignore[arg-type]
        )

    def stratum_numbers(self, labels: _Labels, strata: Sequence[Hashable]) -> np.ndarray:
        """Matches the labels, or else the positions, to the fit's clusters. Those that were emptied follow."""
        index, rows = self._index, self._estimates.rows
        own, emptied, are_rows = index.labels.tolist(), list(index.emptied), index.are_rows
        advice = "Give a Series by cluster label, as in data.groupby('clinic')['region'].first()."
        if rows is not None and are_rows and labels is None and len(strata) == len(rows.labels):
            places = np.arange(len(rows.labels))
            own, emptied = places[rows.kept].ravel().tolist(), np.setdiff1d(places, places[rows.kept]).tolist()
        elif labels is None and not self._are_positions(len(strata)):
            raise DataError(f"A list of {len(strata):,} strata does not say which cluster each belongs to. {advice}")
        elif rows is not None and not are_rows and _is_by_row(labels, rows.labels, index.labels):
            raise DataError(f"These strata are labelled by row, and not by cluster. {advice}")
        elif rows is not None and are_rows and not rows.labels.is_unique:
            raise DataError("The table's index repeats labels, so strata cannot be matched by it. Pass .to_numpy().")
        known = {label for label, each in zip(labels or itertools.count(), strata, strict=False) if each is not None}
        return stratum_numbers(labels, strata, [*own, *(label for label in emptied if label in known)])

    def strata(self, labels: _Labels, strata: Sequence[Hashable]) -> Strata:
        index, every = self._index, self.stratum_numbers(labels, strata)
        numbers, counts = every[: len(index.labels)], np.bincount(every)
        if (lonely := counts[numbers] == 1).any():
            raise DataError(
                f"Cluster {index.naming(lonely)} is alone in its stratum, whose variance then cannot be "
                "estimated. Merge that stratum with a similar one."
            )
        return Strata(*map(self._by_slot, (numbers, counts[numbers] - np.bincount(numbers)[numbers])))  # type: ignore[arg-type]

    def _are_positions(self, count: int) -> bool:
        """Whether the labels are 0, 1, … In a replicate of a study, some of those clusters may be empty."""
        index = self._index
        if index.are_rows and index.order is not None:  # joined from tables in another order
            return False
        if self._estimates.rows is None and len(self.solution.sizes) == count:
            return index.labels.equals(pd.Index(self.slots))
        return index.labels.is_monotonic_increasing and {*index.labels, *index.emptied} == set(range(count))

    def strata_notes(self, labels: _Labels, count: int) -> list[str]:
        if self._index.are_rows:
            return []
        named, emptied, notes = set(labels or range(count)), set(self._index.emptied), []
        if counting := len(named & emptied):
            notes.append(f"K_h still counts {counted(counting, 'cluster')} without rows, as for a subpopulation.")
        if labels is not None and (spare := len(named - emptied) - self.clusters) > 0:
            notes.append(
                f"The strata name {counted(spare, 'cluster')} that the fit lacks, and K_h leaves those out. For a "
                "subpopulation, keep the whole table and give the other rows sampling weights of zero."
            )
        return notes


def _is_by_row(labels: _Labels, rows: pd.Index, clusters: pd.Index) -> bool:
    """A column of the table has labels that may include the clusters' own by chance."""
    has_row_labels = labels is not None and len(labels) == len(rows) and rows.isin(labels).all()
    return bool(has_row_labels) and rows.is_unique and len(rows) > len(clusters)
