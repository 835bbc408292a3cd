"""`from_scores`, for a model estimated elsewhere."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from gee_jax.engine.equation import LONE_BLOCK, Equation
from gee_jax.engine.layout import Block, Layout
from gee_jax.engine.linalg import invert
from gee_jax.engine.solution import given_solution
from gee_jax.errors import DataError, listing
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.failure import is_root
from gee_jax.fits.fit import Fit
from gee_jax.fits.indexes import ClusterIndex
from gee_jax.fits.parameters import Parameters
from gee_jax.report.labels import parameter_labels


def from_scores(
    coef: Any,
    scores: Any,
    omegas: Any,
    *,
    names: Sequence[str] | None = None,
    clusters: Any = None,
    sizes: Any = None,
    information: bool = False,
) -> Fit:
    """A `Fit` for a model estimated elsewhere. Every method that needs no refit applies to it.

    Args:
        coef: The estimates, `[p]`. A pandas Series supplies their names.
        scores: U_i at the estimates, `[K, p]`.
        omegas: Ω_i = −∂U_i/∂θ', `[K, p, p]`.
        names: A name for each coefficient.
        clusters: A label for each cluster, which `gj.joint` matches on. The default is 0, 1, …
        sizes: The rows in each cluster, for `"mbn"` and `df="rows"`. The default is one each.
        information: Declares that Ω_i is also the model's variance of U_i.
    """
    names = list(coef.index) if names is None and isinstance(coef, pd.Series) else names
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
    if not np.all(jax.jit(invert)(omegas.sum(0))[1]):
        raise DataError("The bread, the sum of omegas, is singular. Remove redundant coefficients.")

    equation = Equation(lambda theta, row: theta, point, names=names, information=information)
    layout = Layout((Block.describe(LONE_BLOCK, equation, point),))
    solution = given_solution(layout, point, scores, omegas, sizes, np.asarray(count - p))
    parameters = Parameters(point, parameter_labels(layout), lambda flat: flat)
    estimates = Estimates(solution, parameters, ClusterIndex(labels, np.arange(count)), "Given scores")
    if not is_root(scores, omegas.sum(0), point, 0.01):
        estimates = replace(estimates, notes=["The scores do not sum to zero. Check that they were taken at coef."])
    return Fit(estimates)
