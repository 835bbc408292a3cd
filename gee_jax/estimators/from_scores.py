"""`from_scores`, for a model estimated elsewhere."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gee_jax.engine.equation import LONE_BLOCK, Equation, Start
from gee_jax.engine.layout import Block, Layout
from gee_jax.engine.linalg import invert
from gee_jax.engine.solution import given_solution
from gee_jax.errors import DataError, listing, warn
from gee_jax.report.labels import parameter_labels
from gee_jax.results.estimates import Estimates
from gee_jax.results.failure import is_root
from gee_jax.results.fit import Fit
from gee_jax.results.indexes import ClusterIndex
from gee_jax.results.parameters import Parameters


def from_scores(
    coef: ArrayLike,
    scores: ArrayLike,
    omegas: ArrayLike,
    *,
    names: Sequence[str] | None = None,
    clusters: ArrayLike | None = None,
    sizes: ArrayLike | None = None,
    information: bool = False,
) -> Fit:
    """Makes a `Fit` from the scores of a model that was estimated elsewhere.

    Args:
        coef: The estimates, `[p]`. A pandas Series supplies their names.
        scores: U_i at the estimates, `[K, p]`. A DataFrame must have its columns in the order of `coef`, and its rows
            in the order of `clusters` and `sizes`, since `omegas` has no labels to be matched by.
        omegas: Ω_i = −∂U_i/∂θ', `[K, p, p]`.
        names: A name for each coefficient.
        clusters: A label for each cluster, which `gj.joint` matches on. The default is the index of `scores`, or else
            the numbers from 0.
        sizes: The number of rows in each cluster, for `"mbn"` and `df="rows"`. The default is one each.
        information: Declares that Ω_i is also the model's variance of U_i.

    Returns:
        A `Fit`, to which every method that needs no refit applies.

    Examples:
        >>> import gee_jax as gj
        >>> fit = gj.from_scores([3.0], scores=[[-2.0], [-1.0], [3.0]], omegas=[[[1.0]]] * 3, names=["mean"])
        >>> fit.se("kc").round(3).to_dict()
        {'mean': 1.528}
    """
    names = list(coef.index) if names is None and isinstance(coef, pd.Series) else names
    of_coef = coef.index if isinstance(coef, pd.Series) else names
    of_sizes = sizes.index if isinstance(sizes, pd.Series) else None
    index = scores.index if isinstance(scores, pd.DataFrame) else None
    if isinstance(scores, pd.DataFrame):
        _require_one_order("columns of scores", scores.columns, "coef", of_coef)
        _require_one_order("columns of scores", scores.columns, "names", names)
        _require_one_order("rows of scores", index, "clusters", clusters)
        _require_one_order("rows of scores", index, "sizes", of_sizes)
    if of_sizes is not None:
        _require_one_order("sizes", of_sizes, "clusters", clusters)
    by_index = clusters is None and index is not None and _are_labels(index)
    if clusters is None and index is not None and 1 < len(set(index)) < len(index):
        warn(
            "The index of scores repeats labels, but each row counts as a cluster. Add up scores and omegas within "
            "each cluster, or reset the index."
        )
    clusters = index if by_index else clusters
    try:
        point, scores, omegas = (np.array(values, dtype=float) for values in (coef, scores, omegas))
    except (TypeError, ValueError):
        raise DataError("coef, scores and omegas must be arrays of numbers.") from None
    point = np.atleast_1d(point)
    p, count = len(point), len(np.atleast_1d(scores))
    if (point.shape, scores.shape, omegas.shape) != ((p,), (count, p), (count, p, p)):
        raise DataError(
            f"The shapes must be [p], [K, p] and [K, p, p], not {point.shape}, {scores.shape} and {omegas.shape}."
        )
    if bad := [n for n, v in (("coef", point), ("scores", scores), ("omegas", omegas)) if not np.isfinite(v).all()]:
        raise DataError(f"{listing(bad)} must be finite. Check the fit that produced them.")
    labels = pd.Index(range(count) if clusters is None else clusters)
    sizes = np.ones(count, int) if sizes is None else np.asarray(sizes)
    if count < 2 or len(labels) != count or not labels.is_unique or sizes.shape != (count,) or (sizes < 1).any():
        raise DataError("There must be at least two clusters, each with a distinct label and a size of 1 or more.")
    if not np.all(invert(omegas.sum(0))[1]):
        raise DataError("The bread, the sum of omegas, is singular. Remove redundant coefficients.")

    equation = Equation(lambda theta, row: theta, point, names=names, information=information)
    layout = Layout((Block.describe(LONE_BLOCK, equation, Start.of(point)),))
    solution = given_solution(layout, point, scores, omegas, sizes, np.asarray(count - p))
    parameters = Parameters(point, parameter_labels(layout), lambda flat: flat)
    cluster_index = ClusterIndex(labels, np.arange(count), order=_sorted(labels))
    estimates = Estimates(solution, parameters, cluster_index, "Given scores")
    if by_index:
        estimates = estimates.noting("Clusters are labelled by the index of scores.")
    if not is_root(scores, omegas.sum(0), point, 0.01):
        estimates = estimates.noting("The scores do not sum to zero. Check that they were taken at coef.")
    return Fit(estimates)


def _sorted(labels: pd.Index) -> pd.Index:
    try:
        return labels.sort_values()
    except TypeError:
        return labels[:0]


def _are_labels(index: pd.Index) -> bool:
    return index.is_unique and index.tolist() != list(range(len(index)))


def _require_one_order(what: str, labels: pd.Index, other: str, wanted: ArrayLike | None) -> None:
    """Labels in common must stand in the same places. Others, such as 0, 1, …, say nothing about the order."""
    found, expected = labels.tolist(), [] if wanted is None else pd.Index(wanted).tolist()
    places = {label: place for place, label in enumerate(expected)}
    is_moved = any(places.get(label, place) != place for place, label in enumerate(found))
    if is_moved and not isinstance(labels, pd.RangeIndex):
        raise DataError(
            f"The {what} are in the order {listing(found)}, but {other} has {listing(expected)}. Put them in one "
            "order, and omegas too."
        )
