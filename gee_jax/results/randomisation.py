"""Reads from a fit's table what each cluster was allocated, and what it could have been."""

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gee_jax.errors import DataError, listing
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.source import Column, Source
from gee_jax.inference.allocations import Allocations, among, rearrangements
from gee_jax.inference.dependent_clusters import Stratified
from gee_jax.limits import require_memory
from gee_jax.results.estimates import Estimates
from gee_jax.results.inputs import FitReader

# One or more columns of the table, or as for `Stratified`.
StrataLike: TypeAlias = str | Mapping[Hashable, Hashable] | ArrayLike


@dataclass(frozen=True)
class Randomisation:
    """An arm is a value of the treatment, or a sequence of values over time.

    Attributes:
        estimates: The fit.
        table: Its table.
        name: The treatment's column.
        cluster: For each row of the table, its cluster's number, or −1 if the fit does not have it.
        period: For each row, its time's number, or −1 if its treatment stays as it is.
        donors: `[arms, periods]`: a row that has each value.
        observed: Each cluster's arm.
        labels: Of the arms: their values, or for sequences the time of the first change.
    """

    estimates: Estimates
    table: Source
    name: str
    cluster: np.ndarray
    period: np.ndarray
    donors: np.ndarray
    observed: np.ndarray
    labels: pd.Index

    @classmethod
    def of(cls, estimates: Estimates, table: Source, name: str, time: Column | None) -> Self:
        if not isinstance(name, str):
            raise DataError(f"treatment must be the name of a column, not {type(name).__name__}.")
        if name not in table.names and set(name) & set("<>="):
            raise DataError(f"The treatment's column comes first, and then the hypothesis: ('arm', {name!r}).")
        if estimates.origin.clusters is not None and name == estimates.origin.clusters.name:
            raise DataError(f"{name!r} labels the clusters. Name the column of the treatment that they were given.")
        cluster, (value, values) = _clusters_of_rows(estimates), kinds.codes_of(table.column(name))
        period, times = (0 * cluster, pd.Index([0])) if time is None else kinds.codes_of(table.given("time", time))
        if (undated := (period < 0) & (cluster >= 0) & (value >= 0)).any():
            raise DataError(f"time is missing in {kinds.rows_of(table.places, undated)}. Fill it in, or drop the rows.")
        period = np.where((cluster < 0) | (value < 0), -1, period)
        known, naming = np.flatnonzero(period >= 0), estimates.clusters.naming
        require_memory(32 * len(estimates.sizes) * len(times), "A sequence for each cluster", "Give time= as periods.")
        sequences = np.full((len(estimates.sizes), len(times)), -1)
        sequences[cluster[known], period[known]] = value[known]
        varying = cluster[known[sequences[cluster[known], period[known]] != value[known]]]
        if len(varying):
            where, fix = ("", "For a stepped wedge or a crossover, give time=, which reassigns whole sequences.")
            if time is not None:
                where, fix = " at one time", "time= must be the period, in which a cluster has one treatment."
            flagged = np.isin(np.arange(len(sequences)), varying)
            raise DataError(
                f"The treatment {name!r} varies within cluster {naming(flagged)}{where}, so it was not allocated to "
                f"whole clusters. {fix}"
            )
        if (untold := (sequences < 0).all(1)).any():
            raise DataError(f"The treatment {name!r} is missing in cluster {naming(untold)}. Fill it in, or drop it.")
        used = (sequences >= 0).any(0)
        arms, observed = np.unique(_completed(sequences[:, used], estimates), axis=0, return_inverse=True)
        if len(arms) < 2:
            raise DataError(f"Every cluster has the same {name!r}, so there is nothing to reassign.")
        period = np.where(period < 0, -1, np.cumsum(used)[period] - 1)
        rows = np.zeros(len(values), int)
        rows[value[known]] = known
        changes = arms != arms[:, :1]
        starts = times[used].take(changes.argmax(1)).where(changes.any(1))
        labels = values.take(arms[:, 0]) if time is None else starts
        return cls(estimates, table, name, cluster, period, rows[arms], observed.ravel(), labels)

    @property
    def arms(self) -> int:
        return len(self.donors)

    def table_under(self, allocation: np.ndarray, table: Source) -> Source:
        rows = np.where(
            self.period < 0, np.arange(len(self.period)), self.donors[allocation[self.cluster], self.period]
        )
        return table.having({self.name: self.table.column(self.name).iloc[rows].reset_index(drop=True)})

    def allocations(
        self, strata: StrataLike | None, allowed: ArrayLike | None, resamples: int, seed: int
    ) -> Allocations:
        if allowed is None:
            return rearrangements(self.observed, self._strata(strata), resamples, seed)
        if strata is not None:
            raise DataError("allocations lists every one that was possible, so strata would add nothing. Leave it out.")
        return among(self.observed, self._allowed(allowed), resamples, seed)

    def _strata(self, strata: StrataLike | None) -> np.ndarray:
        if strata is None:
            return 0 * self.observed
        names = [strata] if isinstance(strata, str) else strata
        if isinstance(names, list | tuple) and names and all(each is strata or self._is_column(each) for each in names):
            numbers = np.unique(np.column_stack(list(map(self._by_cluster, names))), axis=0, return_inverse=True)[1]
        else:
            given = Stratified(strata)
            numbers = FitReader(self.estimates).stratum_numbers(given.labels, given.strata)[: len(self.observed)]
        if len(set(zip(numbers, self.observed, strict=True))) == len(set(numbers)):
            raise DataError(f"{self.name!r} is the same throughout each stratum, so nothing can be reassigned.")
        return numbers

    def _is_column(self, name: object) -> bool:
        return isinstance(name, str) and name in self.table.names

    def _by_cluster(self, name: str) -> np.ndarray:
        rows = self.cluster >= 0
        values = pd.Series(self.table.column(name).to_numpy()[rows], self.cluster[rows]).dropna()
        own = values.groupby(level=0).agg(["first", "nunique"]).reindex(range(len(self.observed)))
        if (bad := (own["nunique"] != 1).to_numpy()).any():
            where = self.estimates.clusters.naming(bad)
            raise DataError(f"Cluster {where} has no single value of {name!r}. Give each cluster one stratum.")
        return pd.factorize(own["first"])[0]

    def _allowed(self, given: ArrayLike) -> np.ndarray:
        clusters = self.estimates.clusters.labels
        form = f"a row for each allocation, and a column for each of the {len(clusters)} clusters"
        if hasattr(given, "columns") or isinstance(given, Mapping):
            table = Source(given)
            names = {str(name): name for name in table.names}
            if absent := [label for label in clusters if str(label) not in names]:
                raise DataError(f"allocations needs {form}, named by its label, but lacks one for {listing(absent)}.")
            given = np.column_stack([table.column(names[str(label)]).to_numpy(object) for label in clusters])
        cells = np.asarray(given, dtype=object)
        if cells.ndim != 2 or cells.shape[1] != len(clusters):
            raise DataError(f"allocations needs {form} in the order of fit.clusters, but has shape {cells.shape}.")
        if not self.labels.is_unique:
            raise DataError(
                "allocations names a sequence by the time of its first change, but several share one. If the times are "
                "text, make them a categorical with its levels in order."
            )
        codes, values = pd.factorize(cells.ravel(), use_na_sentinel=False)
        arm_of = {None if pd.isna(label) else label: arm for arm, label in enumerate(self.labels)}
        arms = np.array([arm_of.get(None if pd.isna(each) else each, -1) for each in values])
        if (arms < 0).any():
            what = f"value of {self.name!r}" if self.donors.shape[1] == 1 else "time at which a cluster first changes"
            raise DataError(
                f"allocations holds {listing(values[arms < 0])}, but each must be a {what}: {listing(self.labels)}."
            )
        rows = arms[codes].reshape(cells.shape)
        if not (rows == self.observed).all(1).any():
            raise DataError(f"The observed allocation is not among those given. Check that they have {form} in order.")
        return rows


def _clusters_of_rows(estimates: Estimates) -> np.ndarray:
    """A row that the fit dropped may still tell its cluster's treatment at some time."""
    rows, column = estimates.table_rows, estimates.origin.clusters
    cluster = np.full(len(rows.labels), -1)
    cluster[rows.kept] = estimates.cluster_numbers[rows.slots]
    if column is None:
        return cluster
    codes, labels = kinds.codes_of(column)
    numbers = np.full(len(labels) + 1, -1)
    numbers[codes[rows.kept]] = cluster[rows.kept]
    return numbers[codes]


def _completed(sequences: np.ndarray, estimates: Estimates) -> np.ndarray:
    """In a stepped wedge a cluster that has crossed over stays so, which settles some of the times that it lacks."""
    if (is_known := sequences >= 0).all():
        return sequences
    filled, values = sequences, np.unique(sequences[is_known])
    for before, after in itertools.permutations(values) if len(values) == 2 else ():
        has_crossed = np.logical_or.accumulate(sequences == after, axis=1)
        is_waiting = np.logical_or.accumulate((sequences == before)[:, ::-1], axis=1)[:, ::-1]
        if not (has_crossed & is_waiting).any() and (has_crossed.any(1) & is_waiting.any(1)).any():
            filled = np.where(has_crossed, after, np.where(is_waiting, before, -1))
    if (unclear := (filled < 0).any(1)).any():
        fix = "Add a row for each such time, with the planned treatment and a missing response."
        raise DataError(
            f"Cluster {estimates.clusters.naming(unclear)} lacks some times, which leaves its sequence unclear. "
            + ("Each row is a cluster here, so fit with cluster=." if estimates.clusters.are_rows else fix)
        )
    return filled
