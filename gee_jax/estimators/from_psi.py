"""`from_psi`, for estimating functions in plain NumPy."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.linalg import invert
from gee_jax.engine.psi import Psi, called
from gee_jax.engine.psi_problem import Grouping, PsiProblem, in_users_order
from gee_jax.engine.solution import Status
from gee_jax.errors import DataError, UnsolvableError, is_number, listing, unknown
from gee_jax.estimators.job import checked
from gee_jax.estimators.psi_root import STEPS_IN_MOMENTS, PsiSearch, solver_for
from gee_jax.formulas.sample import Sample
from gee_jax.formulas.source import RowNumbers, Source
from gee_jax.formulas.ways import as_ways
from gee_jax.limits import require_memory
from gee_jax.report.progress import Activity
from gee_jax.results.estimates import Estimates
from gee_jax.results.fit import Fit
from gee_jax.results.indexes import ClusterIndex, places_of
from gee_jax.results.parameters import Parameters
from gee_jax.solver.host import Attempt, solution_of


def from_psi(
    psi: Callable[[np.ndarray], ArrayLike],
    init: ArrayLike,
    *,
    cluster: ArrayLike | pd.DataFrame | None = None,
    names: Sequence[str] | None = None,
    nuisance: ArrayLike | slice | None = None,
    smooth: bool = True,
) -> Fit:
    """Solves estimating equations that are written in plain NumPy, as for delicatessen's `MEstimator`.

    Derivatives are numerical, and their error is checked. Refits reweight the rows of the result, so whatever `psi`
    computes across rows, such as a rank, stays as it is in the whole sample.

    Args:
        psi: `psi(theta)` gets a vector, reads its data from outside, and returns equations × rows: an array, or a
            tuple of its rows. Equation j belongs to parameter j. Surplus equations are solved as `Moments`.
        init: The starting values. A pandas Series supplies their names.
        cluster: A label for each row, matched by position, or a DataFrame of columns for multiway clusters. Without it
            each row is one.
        names: A name for each parameter.
        nuisance: The places in `theta`, or the names, of parameters to allow for but leave out of `coef` and of p.
        smooth: False declares that the equations have steps in θ, as a median's have. See `Equation`.

    Returns:
        A `Fit`. Its `theta` is the whole vector.

    Examples:
        >>> import gee_jax as gj
        >>> pups = gj.datasets.load("rat_pups")
        >>> def psi(theta):
        ...     residual = pups["weight"] - theta[0]
        ...     return residual, residual**2 - theta[1]
        >>> fit = gj.from_psi(psi, [0, 1], cluster=pups["litter"], names=["mean", "variance"])
        >>> fit.coef.round(3).to_dict(), fit.se("kc").round(3).to_dict()
        ({'mean': 6.081, 'variance': 0.418}, {'mean': 0.093, 'variance': 0.092})
    """
    if not callable(psi):
        raise DataError(
            f"from_psi needs a function of theta first, not {type(psi).__name__}. For an Equation, use fit."
        )
    theta = _starting_values(init)
    if names is None and isinstance(init, pd.Series) and init.index.inferred_type == "string":
        names = list(init.index)
    labels = _labels(names, len(theta))
    is_nuisance = _flags(nuisance, labels)
    order = np.argsort(~is_nuisance, kind="stable")
    result = called(psi, theta)
    function, labels = Psi.of(psi, result, order), [labels[place] for place in order]
    if function.is_overidentified and not smooth:
        raise DataError(STEPS_IN_MOMENTS)
    grouping, clusters = _clusters(cluster, function, _row_labels(result, cluster))
    problem = PsiProblem.of(function, grouping, labels, int(is_nuisance.sum()))
    require_memory(32 * problem.work, "Every cluster's Ω_i", "Write the equations in JAX, for gj.fit.")
    return Fit(_fitted(problem, theta[order], labels, clusters, smooth))


def _fitted(
    problem: PsiProblem, start: np.ndarray, labels: list[str], clusters: ClusterIndex, smooth: bool
) -> Estimates:
    places = partial(places_of, clusters.labels, clusters.are_rows)
    psi, search = problem.psi.value, PsiSearch(problem, start, Activity(), labels, places)
    psi.require_repeatable(start + 1e-6 * (1 + np.abs(start)))  # a zero would hide what it multiplies
    candidate, notes = search.root() if smooth else (search.declared_steps(), [])
    if candidate.attempt.status == Status.NON_FINITE:
        _refuse_non_finite(psi, start, candidate.flat)
    if candidate.attempt.converged:
        _require_nuisance_equations(problem, candidate.linear.bread)

    def labelled(problem: DataProblem, attempt: Attempt) -> Estimates:
        assert isinstance(problem, PsiProblem)
        solution = solution_of(problem, attempt, solver_for(problem.psi.value).settings)
        parameters = Parameters(np.asarray(attempt.flat, float), labels, partial(in_users_order, psi.order))
        return Estimates(solution, parameters, clusters, "Estimating equations")

    return checked(candidate, start, labelled).noting(*notes)


def _refuse_non_finite(psi: Psi, start: np.ndarray, end: np.ndarray) -> None:
    if not (bad := ~np.isfinite(psi(end))).any():
        return
    equations = np.flatnonzero(bad.any(1)) if psi.is_overidentified else np.sort(psi.order[bad.any(1)])
    rows, at = np.flatnonzero(bad.any(0)), "init" if np.array_equal(start, end) else "the best value found"
    where = "every row" if bad.any(0).all() else f"rows {listing(rows.tolist())}"
    raise UnsolvableError(
        f"psi is NaN or infinite at {at}, in {where} of equations {listing(equations.tolist())} (counting from 0). If "
        "values are missing there, drop those rows, or discard them with np.where, since 0 × NaN is NaN. Otherwise "
        "choose an init inside the domain, and guard any division by zero."
    )


def _require_nuisance_equations(problem: PsiProblem, bread: np.ndarray) -> None:
    own = problem.layout.spans[0]
    if len(problem.layout.blocks) > 1 and not invert(bread[own, own])[1].all():  # type: ignore[arg-type]
        raise DataError(
            "The equations in the nuisance parameters' places do not determine those parameters, so they cannot be "
            "profiled out. Return the equations in the order of theta, or leave nuisance out."
        )


def _starting_values(init: ArrayLike) -> np.ndarray:
    try:
        theta = np.array(init, float, ndmin=1)
    except (TypeError, ValueError):
        theta = np.zeros(0)
    if theta.ndim != 1 or not theta.size or not np.isfinite(theta).all():
        raise DataError(f"init must be a list of finite numbers, one for each parameter, not {init!r}.")
    return theta


def _labels(names: Sequence[str] | None, size: int) -> list[str]:
    if names is None:
        return [f"theta[{place}]" for place in range(size)]
    labels = [names] if isinstance(names, str) else list(map(str, names))
    if not len(labels) == len(set(labels)) == size:
        raise DataError(f"names must hold {size} distinct names, one for each value of init, nuisance ones included.")
    return labels


def _flags(nuisance: ArrayLike | slice | None, labels: list[str]) -> np.ndarray:
    flags = np.zeros(size := len(labels), bool)
    if isinstance(nuisance, slice):
        nuisance = range(size)[nuisance]
    items = [] if nuisance is None else np.array(nuisance, object, ndmin=1).tolist()
    if len(items) == size and all(isinstance(each, bool | np.bool_) for each in items):
        items = np.flatnonzero(items).tolist()
    for item in items:
        if isinstance(item, str) and item not in labels:
            raise unknown("parameter", item, labels)
        if not isinstance(item, str) and not (is_number(item) and item in range(-size, size)):
            raise DataError(f"nuisance must list places in theta, from 0 to {size - 1}, or names, but holds {item!r}.")
        flags[labels.index(item) if isinstance(item, str) else int(item)] = True
    if flags.all():
        raise DataError("Every parameter is a nuisance parameter. Leave out of nuisance those to be reported.")
    return flags


def _row_labels(result: object, cluster: ArrayLike | pd.DataFrame | None) -> pd.Index | None:
    """Those of any pandas objects in psi's result. Rows go by position, which is wrong for a table sorted anew."""
    parts = result[:100] if isinstance(result, list | tuple) else [result]
    indexes = [part.axes[-1] for part in parts if isinstance(part, pd.Series | pd.DataFrame)]
    if not indexes or not (own := indexes[0]).is_unique:
        return None
    others = [("another part of it", index) for index in indexes[1:]]
    others += [("cluster", cluster.index)] if isinstance(cluster, pd.Series | pd.DataFrame) else []
    for subject, index in others:
        if not own.equals(index) and len(own) == len(index) and own.isin(index).all():
            raise DataError(
                f"The result of psi and {subject} have the same row labels in different orders. Rows are matched by "
                "position, so take both from the same table. If the positions are right, use .to_numpy()."
            )
    return own


def _clusters(
    cluster: ArrayLike | pd.DataFrame | None, psi: Psi, row_labels: pd.Index | None
) -> tuple[Grouping, ClusterIndex]:
    rows = psi.shape[1]
    if cluster is None:
        labels = pd.RangeIndex(rows) if row_labels is None else row_labels.to_flat_index()
        numbers = RowNumbers(rows, False, {}) if labels.equals(pd.RangeIndex(rows)) else None
        return Grouping(None, np.ones(rows, int)), ClusterIndex(labels, np.arange(rows), numbers, are_rows=True)
    if isinstance(cluster, Mapping):
        cluster = pd.DataFrame({name: pd.Series(labels).array for name, labels in cluster.items()})
    elif isinstance(cluster, list | tuple) and all(isinstance(each, tuple) for each in cluster):
        cluster = pd.Series(cluster)
    if np.shape(cluster)[:1] != (rows,) or (np.ndim(cluster) > 1 and not isinstance(cluster, pd.DataFrame)):
        raise DataError(
            f"cluster must hold a label for each of the {rows:,} rows that psi returns, as in cluster=data['clinic']. "
            "For multiway clusters, give a DataFrame with a column for each way."
        )
    source = Source({"row": np.arange(rows)})
    one_way = "The weights of the moments take the clusters to be independent." if psi.is_overidentified else None
    sample = Sample.of_every_row(source, as_ways(cluster, source, one_way))
    codes, labels = sample.clusters()
    return Grouping(codes, np.bincount(codes)), ClusterIndex(labels, np.arange(len(labels)), cells=sample.cells)
