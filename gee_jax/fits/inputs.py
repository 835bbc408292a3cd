"""Prepares what some covariances need beyond U_i and Ω_i, from a fit's equations and labels."""

import itertools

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
from gee_jax.inference.designs import Crossing, Multiway, NeweyWest, Stratified, stratum_numbers
from gee_jax.inference.method import Covariance
from gee_jax.inference.pooled import Pooled
from gee_jax.inference.record import Record
from gee_jax.inference.refits import Refitting


def inputs_for(estimates: Estimates, cov: Covariance, restriction: np.ndarray | None) -> PyTree:
    match cov:
        case Refitting():
            return run_refits(estimates, cov)
        case CR2() if needs_rows(estimates.solution):
            return _from_rows(estimates, cov, restriction)
        case Pooled():
            return _from_rows(estimates, Pooled("any"), restriction)
        case NeweyWest():
            return estimates.clusters.slots[estimates.clusters.sequence]
        case Stratified():
            return _by_slot(estimates, _strata(estimates, cov))
        case Multiway():
            assert estimates.clusters.cells is not None
            return _crossing(estimates, estimates.clusters.cells)
    return None


@Compiled
def _own_inputs(solution: Solution, restriction: Array | None, cov: Covariance) -> PyTree:
    return cov.inputs(Record(solution, restriction=restriction))


def _from_rows(estimates: Estimates, cov: Covariance, restriction: np.ndarray | None) -> PyTree:
    kept = estimates.refits if restriction is None else {}
    if cov not in kept:
        kept[cov] = jax.device_get(_own_inputs(estimates.solution, restriction, cov))
    return kept[cov]


def _by_slot(estimates: Estimates, numbers: np.ndarray) -> np.ndarray:
    return numbers[estimates.cluster_numbers]  # an empty slot has no influence, so any number serves


def _strata(estimates: Estimates, cov: Stratified) -> np.ndarray:
    labels, rows = estimates.clusters.labels, estimates.rows
    advice = "Give a Series by cluster label, as in data.groupby('clinic')['region'].first()."
    are_rows = rows is not None and estimates.clusters.are_rows
    if rows is not None and are_rows and cov.labels is None and len(cov.strata) == len(rows.labels):
        numbers = stratum_numbers(cov, range(len(labels)) if rows.kept is None else rows.kept.tolist())
    elif cov.labels is None and not _are_positions(estimates, len(cov.strata)):
        raise DataError(f"A list of {len(cov.strata):,} strata does not say which cluster each belongs to. {advice}")
    elif rows is not None and not are_rows and _is_by_row(cov, rows.labels, labels):
        raise DataError(f"These strata are labelled by row, and not by cluster. {advice}")
    elif rows is not None and are_rows and not rows.labels.is_unique:
        raise DataError("The table's index repeats labels, so strata cannot be matched by it. Pass .to_numpy().")
    else:
        numbers = stratum_numbers(cov, labels.tolist())
    if (lonely := np.bincount(numbers)[numbers] == 1).any():
        raise DataError(
            f"Cluster {estimates.clusters.naming(lonely)} is alone in its stratum, whose variance then cannot be "
            "estimated. Merge that stratum with a similar one."
        )
    return numbers


def _are_positions(estimates: Estimates, count: int) -> bool:
    """Whether the labels are 0, 1, … In a replicate of a study, some of those clusters may be empty."""
    labels = estimates.clusters.labels
    is_replicate = estimates.rows is None and len(estimates.solution.sizes) == count
    return labels.equals(pd.Index(estimates.clusters.slots) if is_replicate else pd.RangeIndex(count))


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
    spare = len(set(cov.labels or ())) - len(labels) if isinstance(cov, Stratified) else 0
    if spare > 0 and not estimates.clusters.are_rows:
        return [f"The strata name {counted(spare, 'cluster')} that the fit lacks, and K_h leaves those out."]
    return []
