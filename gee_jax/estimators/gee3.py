"""`gee3`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from gee_jax.engine.clusters import Packed, Rows
from gee_jax.engine.layout import Blocks
from gee_jax.engine.solution import Status
from gee_jax.errors import DataError, UnsolvableError, choose, listing
from gee_jax.estimators.arguments import explaining_arguments
from gee_jax.estimators.job import Job
from gee_jax.estimators.working_correlation import require_positive_definite
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.model_inputs import ModelInputs, read_regression
from gee_jax.formulas.pairs import PairCovariates
from gee_jax.formulas.responses import refuse_exact_fit
from gee_jax.formulas.sample import Coefficients, read_sample
from gee_jax.formulas.source import Column, Data, Source
from gee_jax.formulas.terms import one_sided
from gee_jax.formulas.working_correlation import distinct_times, named_times, pairs_by_wave, time_points
from gee_jax.limits import require_pairs_fit
from gee_jax.models.families import FamilyLike, describe, resolve_family
from gee_jax.models.gee3 import GEE3, STRUCTURES, pair_correlations, row_scales
from gee_jax.models.links import LinkLike
from gee_jax.results.failure import Failure
from gee_jax.results.regression import Predictor, RegressionFit
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver


@explaining_arguments
def gee3(
    formula: str,
    data: Data,
    *,
    cluster: Column,
    time: Column | None = None,
    family: FamilyLike = "gaussian",
    link: LinkLike | None = None,
    scale: str | float = "~ 1",
    scale_link: LinkLike = "log",
    corr: str = "exchangeable",
    corr_link: LinkLike = "fisherz",
    pairs: Data | None = None,
    offset: Column | None = None,
    missing: str = "drop",
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
) -> RegressionFit:
    """Fits regressions for the mean, the scale and the correlation together (Yan and Fine, 2004).

    g₁(μ) = x'β, g₂(φ) = z'γ and g₃(ρ) = w'α. The equations are those of `gj.models.GEE3`.

    Args:
        formula: The model for the mean, such as `"y ~ treatment"`.
        data: A pandas, polars or Arrow table.
        cluster: The column of cluster labels.
        time: The column that orders a cluster's rows, and identifies them in `pairs`.
        scale: A one-sided formula, or a number to fix φ.
        scale_link: `"log"`, `"identity"`, `"inverse"`, `"sqrt"` or a function.
        corr: `"exchangeable"`, `"unstructured"`, `"ar1"`, `"independence"`, or a one-sided formula over pairs, where
            column `c` appears as `c_1` for the earlier member and `c_2` for the later.
        corr_link: `"fisherz"`, for ρ = tanh(η/2), or `"identity"`, `"log"`, `"logit"` or a function.
        pairs: A table of pair-level covariates such as kinship, with one row per pair. It has the cluster column, and
            the members' `time` values in `<time>_1` and `<time>_2`, in either order.
        family, link, offset, missing, tol, max_steps: As in `gj.gee`.

    Returns:
        A `RegressionFit`, with coefficients labelled `mean.term`, `scale.term` and `corr.term`.

    Examples:
        >>> import gee_jax as gj
        >>> fit = gj.gee3("good ~ 1", gj.datasets.load("respiratory"), cluster="patient", scale="~ active")
        >>> fit.coef.round(2).to_dict()
        {'mean.Intercept': 0.57, 'scale.Intercept': -1.34, 'scale.active': -0.13, 'corr.Intercept': 1.16}
    """
    source, family = Source.of(data), resolve_family(family, link)
    scale_terms = one_sided(scale, "scale") if isinstance(scale, str) else None
    covariates = None
    if isinstance(corr, str) and "~" in corr:
        structure, covariates = "regression", PairCovariates(one_sided(corr, "corr"), source, pairs)
    elif pairs is not None:
        raise DataError("pairs applies only when corr is a formula, such as '~ kinship'.")
    else:
        structure = choose("correlation", corr, {name: name for name in STRUCTURES if name != "regression"})
    if scale is None:
        raise DataError("scale must be a formula such as '~ 1', or a number.")
    roles = {"cluster": cluster, "time": time, "offset": offset}
    extra = covariates.data_columns if covariates else []
    sample = read_sample(formula, source, roles, missing, *filter(None, [scale_terms]), extra=extra)
    inputs, scale_x = read_regression(sample, family), None
    refuse_exact_fit(inputs.columns, family)
    if scale_terms:
        coefficients, scale_x = sample.design(scale_terms)
        inputs = inputs.adding(columns={"scale_x": scale_x}, scale=coefficients)
    inputs, order, points = _with_times(inputs, structure, pairs is not None)
    fixed = None if isinstance(scale, str) else scale
    system = GEE3(family, scale=fixed, scale_link=scale_link, corr=structure, corr_link=corr_link, time_points=points)
    job = Job.of(system, inputs, f"GEE3: {formula} ({describe(family)})", order, structure != "independence")
    if covariates:
        designs, coefficients, notes = covariates.designs(sample, job.packing)
        groups = zip(job.clusters.groups, jax.device_put(designs), strict=True)
        clusters = Packed([group.with_columns({"pair_x": pair_x}) for group, pair_x in groups])
        job = replace(job, clusters=clusters, blocks={**job.blocks, "corr": coefficients}, notes=(*job.notes, *notes))

    estimates = job.fit(Solver(tol=tol, max_steps=max_steps), partial(_diagnose, system, scale_x, sample.places))
    scale_note = f"Scale {scale} with {system.scale_link.name} link" if scale_terms else f"Scale fixed at {scale:g}"
    corr_note = "independence" if structure == "independence" else f"{corr} with {system.corr_link.name} link"
    theta = estimates.parameters.expose(estimates.parameters.point)
    predictor = Predictor(family, lambda _: np.asarray(row_scales(system, theta, Rows(scale_x=scale_x))))
    return job.regression_fit(estimates.noting(f"{scale_note}; correlation {corr_note}."), predictor)


def _with_times(
    inputs: ModelInputs, structure: str, by_table: bool
) -> tuple[ModelInputs, np.ndarray | None, int | None]:
    """Checks the times, and adds them if needed. Also returns the rows' order and the number of time points."""
    if structure == "independence":
        return inputs, None, None
    sample, cluster = inputs.sample, inputs.sample.clusters()[0]
    if (largest := np.bincount(cluster).max()) < 2:
        raise DataError("No cluster has two rows, so there is no correlation to estimate. Use corr='independence'.")
    require_pairs_fit(largest, "gee3", "Use gee, or corr='independence'.")
    inputs = inputs.adding(corr=Coefficients(["Intercept"]))
    if structure == "regression" and "time" in sample.roles:
        column = sample.roles["time"]
        ordered = kinds.is_numeric(column) or kinds.is_dates(column) or not by_table
        times = kinds.visit_times(column, cluster) if ordered else kinds.Times(kinds.codes_of(column)[0])
        order, notes = distinct_times(sample, "pairs", times) if by_table else times
        return inputs.adding(*notes), order, None
    if structure == "regression" and not by_table:
        return inputs.adding("Without time=, the earlier member of a pair is the earlier row of the table."), None, None
    if structure == "exchangeable":
        return inputs, None, None
    time, notes = distinct_times(sample, "pairs" if by_table else f"corr={structure!r}")
    if structure == "ar1":
        return inputs.adding(*notes, columns={"time": time}), time, None
    points, wave = time_points(time)
    counts = pairs_by_wave(wave, cluster, named_times(points))
    if never := [name for name, count in counts.items() if not count]:
        raise DataError(f"No cluster has both times of {listing(never)}. Use corr='ar1' or a formula.")
    return inputs.adding(*notes, columns={"time": wave}, corr=Coefficients(list(counts))), time, len(points)


def _diagnose(system: GEE3, scale_x: np.ndarray | None, places: pd.Index, failure: Failure) -> None:
    if failure.status == Status.SINGULAR:
        return
    finite = np.isfinite(failure.bread).all()
    theta = failure.estimates.parameters.expose(failure.estimates.parameters.point)
    if scale_x is not None and system.scale_link.name != "log":
        gammas = [theta["scale"], failure.own_step("scale") if finite else theta["scale"]]
        scales = np.array([row_scales(system, Blocks(scale=gamma), Rows(scale_x=scale_x)) for gamma in gammas])
        if (bad := ~(np.min(scales, axis=0) > 1e-6 * np.abs(scales[0]).max())).any():
            raise UnsolvableError(
                f"The fitted scale falls to zero or below in {kinds.rows_of(places, bad)}. "
                "Use scale_link='log', or a simpler scale formula."
            )
    if system.corr != "independence" and finite:
        for alpha in (theta["corr"], failure.own_step("corr")):
            fix = "Use a simpler corr, or corr='independence'."
            require_positive_definite(
                failure.estimates, partial(pair_correlations, system, jnp.asarray(alpha)), alpha, fix
            )
