"""`ordinal_gee` and `multinomial_gee`."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from gee_jax.engine.solution import Status
from gee_jax.errors import DataError, UnsolvableError, listing
from gee_jax.estimators.arguments import explaining_arguments
from gee_jax.estimators.job import Job
from gee_jax.formulas.model_inputs import ModelInputs, for_each_logit, require_estimable
from gee_jax.formulas.responses import read_levels
from gee_jax.formulas.sample import Coefficients, Sample, read_sample
from gee_jax.formulas.source import Column, Data
from gee_jax.formulas.whole_terms import PlacedDesign
from gee_jax.formulas.working_correlation import IF_COMPLETE, visit_labels
from gee_jax.limits import PAIRWISE_ROWS, TIME_POINTS, require_memory
from gee_jax.models.categorical import CategoricalGEE, MultinomialGEE, OrdinalGEE
from gee_jax.results.failure import Failure
from gee_jax.results.fitted_mean import Chances, FittedMean
from gee_jax.results.regression import CategoricalFit
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver

_Roles = dict[str, Column | None]
_USE_INDEPENDENCE = f"Use association='independence', {IF_COMPLETE}."


@explaining_arguments
def ordinal_gee(
    formula: str,
    data: Data,
    *,
    cluster: Column,
    time: Column | None = None,
    link: str = "logit",
    association: str | float = "uniform",
    missing: str = "drop",
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
) -> CategoricalFit:
    """Fits P(y ≤ j) = F(κ_j − x'β) by GEE with local odds ratios (Touloumis et al., 2013).

    A positive β means higher levels. Each threshold κ_j is labelled by its two levels, as in `"mild|severe"`.

    Args:
        formula: Such as `"grade ~ treatment + visit"`. The response holds numbers or an ordered categorical. For text,
            write `C(grade, levels=[...])`.
        data: A pandas, polars or Arrow table.
        cluster: The column of cluster labels.
        time: The column that labels the visits, which `"uniform"` needs. Clusters may miss some.
        link: `"logit"`, `"probit"` or `"cloglog"`.
        association: The odds ratio of neighbouring levels at two visits: `"uniform"` estimates one from the tables of
            all pairs of visits, a number fixes it, and `"independence"` is 1.
        missing, tol, max_steps: As in `gj.gee`.

    Returns:
        A `CategoricalFit`, with the thresholds and then β.

    Examples:
        >>> import gee_jax as gj
        >>> epil = gj.datasets.load("epil").eval("grade = 1 * (seizures > 2) + 1 * (seizures > 7)")
        >>> gj.ordinal_gee("grade ~ progabide", epil, cluster="patient", time="period").coef.round(2).to_dict()
        {'0|1': -1.33, '1|2': 0.63, 'progabide': -0.43}
    """
    make = partial(OrdinalGEE, link=link, association=association)
    return _fit(make, formula, data, {"cluster": cluster, "time": time}, missing, Solver(tol=tol, max_steps=max_steps))


@explaining_arguments
def multinomial_gee(
    formula: str,
    data: Data,
    *,
    cluster: Column,
    time: Column | None = None,
    association: str = "agreement",
    missing: str = "drop",
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
) -> CategoricalFit:
    """Fits each level's logit against the first level by GEE. Coefficients are labelled `level.term`.

    Args:
        formula: Such as `"choice ~ treatment"`. The levels are sorted, unless a categorical or `C()` orders them.
        data: A pandas, polars or Arrow table.
        cluster: The column of cluster labels.
        time: The column that labels the visits, which `"agreement"` needs. Clusters may miss some.
        association: `"agreement"` estimates one factor by which the same level at two visits is more likely.
            `"independence"` takes it to be 1.
        missing, tol, max_steps: As in `gj.gee`.

    Returns:
        A `CategoricalFit`.

    Examples:
        >>> import gee_jax as gj
        >>> epil = gj.datasets.load("epil").eval("grade = 1 * (seizures > 2) + 1 * (seizures > 7)")
        >>> gj.multinomial_gee("grade ~ progabide", epil, cluster="patient", time="period").coef.round(2).to_dict()
        {'1.Intercept': 0.86, '1.progabide': -0.48, '2.Intercept': 0.55, '2.progabide': -0.66}
    """
    make = partial(MultinomialGEE, association=association)
    return _fit(make, formula, data, {"cluster": cluster, "time": time}, missing, Solver(tol=tol, max_steps=max_steps))


def _fit(
    make: Callable[..., CategoricalGEE], formula: str, data: Data, roles: _Roles, missing: str, solver: Solver
) -> CategoricalFit:
    template = make(2)
    is_ordinal, is_independent = isinstance(template, OrdinalGEE), template.log_odds_ratio == 0
    sample = read_sample(formula, data, roles, missing, why_one_way=None if is_independent else _USE_INDEPENDENCE)
    (y, levels), right = read_levels(sample, ordered=is_ordinal), sample.formula.right
    terms, x = sample.design(right.with_intercept() if is_ordinal else right)
    mean, note = (_with_thresholds if is_ordinal else for_each_logit)(terms, levels)
    count = len(mean.names)
    sizes, points = np.bincount(sample.clusters()[0]), None
    require_estimable(mean, len(y), levels)

    columns, notes = {"y": y, "x": x[:, int(is_ordinal) :]}, [note]
    if sizes.max() == 1 and not is_independent:
        make, is_independent = partial(make, association="independence"), True
        notes.append("No cluster has a pair of rows, so the association plays no part.")
    elif template.log_odds_ratio is None:
        columns["time"], points = _visits(sample)
    _require_room(sizes, len(levels), count, points, is_independent)
    system, structure = make(len(levels), time_points=points), "independence" if is_independent else "local odds ratios"
    heading = f"Multinomial GEE: {formula} ({structure})"
    if isinstance(system, OrdinalGEE):
        heading = f"Ordinal GEE: {formula} ({system.link} link, {structure})"
    job = Job.of(system, ModelInputs(sample, columns, {"mean": mean}, notes), heading, pairwise=not is_independent)
    estimates = job.fit(solver, partial(_diagnose, system))
    basis = terms.for_solver(np.eye(x.shape[1]))[:, int(is_ordinal) :]
    chances = FittedMean(sample.population(terms.design), Chances(system), basis, estimates.layout.spans[0], levels)
    return CategoricalFit(replace(estimates.noting(*_note(system, estimates.parameters.point[-1])), mean=chances))


def _with_thresholds(terms: Coefficients, levels: pd.Index) -> tuple[Coefficients, str]:
    """They take the intercept's place, and so its part in any change of coordinates."""
    thresholds, basis = [f"{lower}|{upper}" for lower, upper in itertools.pairwise(levels)], None
    if terms.basis is not None:
        basis = block_diag(np.eye(len(thresholds)), terms.basis[1:, 1:])
        basis[: len(thresholds), len(thresholds) :] = -terms.basis[0, 1:]
    placed = PlacedDesign.of(terms.design, intercepts=len(thresholds))
    note = f"A positive coefficient means higher levels, in the order {listing(levels, 12)}."
    return Coefficients([*thresholds, *terms.names[1:]], basis, placed), note


def _visits(sample: Sample) -> tuple[np.ndarray, int]:
    what = "The association is estimated from the table of each pair of visits"
    if "time" not in sample.roles:
        raise DataError(f"{what}. Give time=, the column of visits, or use association='independence'.")
    (codes, labels), (points, visit) = sample.clusters(), np.unique(visit_labels(sample), return_inverse=True)
    if (repeated := pd.MultiIndex.from_arrays([codes, visit]).duplicated()).any():
        raise DataError(
            f"{sample.roles['time'].name!r} has tied times in cluster {listing(labels[codes[repeated]])}. {what}, so a "
            f"cluster can have each only once. {_USE_INDEPENDENCE}"
        )
    if len(points) > TIME_POINTS:
        raise DataError(
            f"{what}, which is limited to {TIME_POINTS} time points, but there are {len(points):,}. Number the visits, "
            "or use association='independence'."
        )
    return visit.astype(float), len(points)


def _require_room(sizes: np.ndarray, levels: int, coefficients: int, points: int | None, is_independent: bool) -> None:
    if not is_independent and sizes.max() * levels > PAIRWISE_ROWS:
        raise DataError(
            f"Local odds ratios work on every pair of rows and levels, so with {levels} levels they are limited to "
            f"{PAIRWISE_ROWS // levels:,} rows in a cluster. The largest has {sizes.max():,}. {_USE_INDEPENDENCE}"
        )
    numbers = 3.0 * sizes.sum() * levels * coefficients
    if points is not None:  # all clusters are then worked on at once
        numbers += sizes.sum() * levels * (4.0 * points + 3 * coefficients) + 8.0 * levels**2 * (sizes**2.0).sum()
    require_memory(8 * numbers, "This categorical GEE", "Use fewer levels or terms, or association='independence'.")


def _diagnose(system: CategoricalGEE, failure: Failure) -> None:
    """The data are finite and not separated, so under independence there would be a root."""
    if system.log_odds_ratio == 0 or failure.status == Status.STEP_LIMIT:
        return
    reached = ""
    if system.log_odds_ratio is None and np.isfinite(failure.bread).all():
        reached = f" Its logarithm was heading for {failure.own_step('association')[0]:.3g}."
    raise UnsolvableError(
        "The local odds ratio gives no working covariance that is positive definite, or has no finite estimate, as "
        f"when the visits of a cluster nearly always agree.{reached} {_USE_INDEPENDENCE}"
    )


def _note(system: CategoricalGEE, last: float) -> list[str]:
    if system.log_odds_ratio is not None:
        return [f"Local odds ratio fixed at {np.exp(system.log_odds_ratio):.4g}."] if system.log_odds_ratio else []
    if isinstance(system, OrdinalGEE):
        return [f"Local odds ratio {np.exp(last):.4g}."]
    return [f"Agreement between two visits multiplies a cell's chance by {np.exp(last):.4g}."]
