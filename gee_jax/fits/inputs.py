"""Prepares what some covariances need beyond U_i and Ω_i, from a fit's equations and labels."""

import itertools
from functools import partial

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import PyTree

from gee_jax.design.ways import Cells, crossed
from gee_jax.engine.compilation import Compiled
from gee_jax.engine.solution import Solution
from gee_jax.errors import DataError, counted, listing
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.refitting import run_refits
from gee_jax.inference.cr2 import CR2, needs_rows
from gee_jax.inference.designs import Crossing, Multiway, NeweyWest, Strata, Stratified, stratum_numbers
from gee_jax.inference.method import Covariance
from gee_jax.inference.pooled import Pooled
from gee_jax.inference.record import Record
from gee_jax.inference.refits import Refitting


def inputs_for(estimates: Estimates, cov: Covariance, restriction: np.ndarray | None) -> PyTree:
    match cov:
        case Refitting():
            return run_refits(estimates, cov)
        case CR2() if not needs_rows(estimates.solution):
            return None
        case Pooled():
            return _from_rows(estimates, Pooled("any"), restriction)
        case NeweyWest():
            return estimates.clusters.slots[estimates.clusters.sequence]
        case Stratified():
            return jax.tree.map(partial(_by_slot, estimates), strata_of(estimates, cov))
        case Multiway():
            assert estimates.clusters.cells is not None
            return _crossing(estimates, estimates.clusters.cells)
    return None if type(cov).inputs is Covariance.inputs else _from_rows(estimates, cov, restriction)


@Compiled
def _own_inputs(solution: Solution, restriction: Array | None, cov: Covariance) -> PyTree:
    return cov.inputs(Record(solution, restriction=restriction))


def _from_rows(estimates: Estimates, cov: Covariance, restriction: np.ndarray | None) -> PyTree:
    kept = estimates.kept_by_method if restriction is None else {}
    if cov not in kept:
        kept[cov] = jax.device_get(_own_inputs(estimates.solution, restriction, cov))
    return kept[cov]


def _by_slot(estimates: Estimates, numbers: np.ndarray) -> np.ndarray:
    return numbers[estimates.cluster_numbers]  # an empty slot has no influence, so any number serves


def strata_of(estimates: Estimates, cov: Stratified) -> Strata:
    """In the order of the clusters."""
    clusters, rows = estimates.clusters, estimates.rows
    labels, emptied, are_rows = clusters.labels.tolist(), list(clusters.emptied), clusters.are_rows
    advice = "Give a Series by cluster label, as in data.groupby('clinic')['region'].first()."
    if rows is not None and are_rows and cov.labels is None and len(cov.strata) == len(rows.labels):
        places = np.arange(len(rows.labels))
        labels, emptied = places[rows.kept].ravel().tolist(), np.setdiff1d(places, places[rows.kept]).tolist()
    elif cov.labels is None and not _are_positions(estimates, len(cov.strata)):
        raise DataError(f"A list of {len(cov.strata):,} strata does not say which cluster each belongs to. {advice}")
    elif rows is not None and not are_rows and _is_by_row(cov, rows.labels, clusters.labels):
        raise DataError(f"These strata are labelled by row, and not by cluster. {advice}")
    elif rows is not None and are_rows and not rows.labels.is_unique:
        raise DataError("The table's index repeats labels, so strata cannot be matched by it. Pass .to_numpy().")
    known = {
        label
        for label, stratum in zip(cov.labels or itertools.count(), cov.strata, strict=False)
        if stratum is not None
    }
    every = stratum_numbers(cov, [*labels, *(label for label in emptied if label in known)])
    numbers, counts = every[: len(labels)], np.bincount(every)
    if (lonely := counts[numbers] == 1).any():
        raise DataError(
            f"Cluster {clusters.naming(lonely)} is alone in its stratum, whose variance then cannot be "
            "estimated. Merge that stratum with a similar one."
        )
    return Strata(numbers, counts[numbers] - np.bincount(numbers)[numbers])  # type: ignore[arg-type]


def _are_positions(estimates: Estimates, count: int) -> bool:
    """Whether the labels are 0, 1, … In a replicate of a study, some of those clusters may be empty."""
    labels = estimates.clusters.labels
    is_replicate = estimates.rows is None and len(estimates.solution.sizes) == count
    if estimates.clusters.are_rows and estimates.clusters.order is not None:  # joined from tables in another order
        return False
    if is_replicate:
        return labels.equals(pd.Index(estimates.clusters.slots))
    return labels.is_monotonic_increasing and {*labels, *estimates.clusters.emptied} == set(range(count))


def _is_by_row(cov: Stratified, rows: pd.Index, clusters: pd.Index) -> bool:
    """A column of the table has labels that may include the clusters' own by chance."""
    has_row_labels = cov.labels is not None and len(cov.labels) == len(rows) and rows.isin(cov.labels).all()
    return bool(has_row_labels) and rows.is_unique and len(rows) > len(clusters)


def _crossing(estimates: Estimates, cells: Cells) -> Crossing:
    ways = list(cells.codes.values())
    subsets = [list(subset) for size in range(len(ways)) for subset in itertools.combinations(ways, size + 1)]
    return Crossing(
        [_by_slot(estimates, crossed(subset)) for subset in subsets],  # type: ignore[misc]
        np.array([(-1.0) ** (len(subset) + 1) for subset in subsets]),  # type: ignore[arg-type]
        np.array(min(map(len, cells.labels.values()))),  # type: ignore[arg-type]
    )


def design_notes(estimates: Estimates, cov: Covariance) -> list[str]:
    """What a reader should check about the way that labels were read."""
    labels = estimates.clusters.labels
    if isinstance(cov, NeweyWest) and not estimates.clusters.are_rows and labels.inferred_type == "string":
        return [f"Lags follow the clusters in this order: {listing(labels[estimates.clusters.sequence], 12)}."]
    if not isinstance(cov, Stratified) or estimates.clusters.are_rows:
        return []
    named, emptied = set(cov.labels or range(len(cov.strata))), set(estimates.clusters.emptied)
    notes = []
    if counting := len(named & emptied):
        notes.append(f"K_h still counts {counted(counting, 'cluster')} without rows, as for a subpopulation.")
    if cov.labels is not None and (spare := len(named - emptied) - len(labels)) > 0:
        notes.append(
            f"The strata name {counted(spare, 'cluster')} that the fit lacks, and K_h leaves those out. For a "
            "subpopulation, keep the whole table and give the other rows sampling weights of zero."
        )
    return notes
