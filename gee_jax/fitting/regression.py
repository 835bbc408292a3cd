"""From a formula and a table to a `RegressionFit`, for every model that is a `GEE`."""

from dataclasses import replace
from functools import partial

import numpy as np

from gee_jax.design.formula import Roles, read_formula
from gee_jax.design.matrices import Design
from gee_jax.design.responses import read_response, require_residuals
from gee_jax.design.sample import Sample
from gee_jax.design.source import Column, Data, Source
from gee_jax.design.timing import timing_columns
from gee_jax.design.ways import as_ways
from gee_jax.design.working_correlation import adapt, bias_from_gaps, continuous_instead
from gee_jax.engine.equation import with_fields
from gee_jax.engine.packing import plan_packing
from gee_jax.errors import DataError, SeparationError
from gee_jax.fits.regression import Predictor, RegressionFit
from gee_jax.fitting.firth import advised, highest_root
from gee_jax.fitting.job import Job
from gee_jax.fitting.working_correlation import InvalidAR1Error, diagnose_correlation, nuisance_note
from gee_jax.models.cluster_weighted import ClusterWeightedGEE
from gee_jax.models.families import Family
from gee_jax.models.firth import keeps_estimates_finite
from gee_jax.models.gee import GEE, GLM
from gee_jax.solver.solve import Solver

_NUMERIC_ROLES = ("offset", "trials", "sampling_weights", "precision_weights")


def require_cluster(cluster: Column | None) -> None:
    if cluster is None:
        raise DataError("cluster must name the column of cluster labels. For independent rows, use glm.")


def why_not_multiway(system: GEE) -> str | None:
    if type(system) not in (GEE, GLM):
        return "This model's equations depend on whole clusters, so cluster by one column."
    return None if system.corr.is_independence else "Use corr='independence'."


def fit_regression(
    kind: str, formula: str, data: Data, roles: Roles, missing: str, system: GEE, solver: Solver
) -> RegressionFit:
    source, family, refusal = Source(data), system.family, why_not_multiway(system)
    parsed = read_formula(formula, source, roles | {"cluster": as_ways(roles["cluster"], source, refusal)})  # type: ignore[arg-type]
    sample = Sample.of(parsed, missing)
    is_curable = type(system) in (GEE, GLM) and keeps_estimates_finite(family) and not system.sampling_weights
    try:
        columns = {"y": read_response(sample, parsed.left, family, may_be_constant=is_curable and system.firth)}
        columns |= sample.numeric_roles(*_NUMERIC_ROLES)
        design, columns["x"] = sample.block_design("mean", parsed.right)
        return solve_regression(f"{kind}: {formula}", sample, columns, system, solver, design)
    except SeparationError as error:
        if not is_curable:
            raise
        raise type(error)(f"{error} Or use firth=True, which keeps the estimates finite.") from None


def solve_regression(
    title: str, sample: Sample, columns: dict[str, np.ndarray], system: GEE, solver: Solver, design: Design
) -> RegressionFit:
    """Empties `columns` once they are packed, so that a large design is held only once while solving."""
    cluster, labels = sample.clusters()
    require_residuals(columns, system)
    corr, time = adapt(system.corr, sample, cluster, labels, columns["x"].shape[1])
    if not corr.is_independence and "sampling_weights" in columns:
        sample.notes += bias_from_gaps(sample, columns["sampling_weights"])
    packing = plan_packing(cluster, pairwise=corr.pairwise)
    clusters = packing.pack(columns | timing_columns(sample, time))
    columns.clear()

    def fitted(system: GEE) -> RegressionFit:
        structure = [system.corr.name] * ("cluster" in sample.roles) + ["Firth's penalty"] * system.firth
        heading = f"{title} ({', '.join([describe(system.family), *structure])})"
        job = Job(system, sample, packing, clusters, labels, heading)
        estimates = job.fit(
            solver, partial(diagnose_correlation, corr=system.corr), highest_root if system.firth else None
        )
        predictor = Predictor(system.family, lambda theta: system.scale or theta["scale"])
        theta = estimates.parameters.expose(estimates.parameters.point)
        estimates = estimates.noting(nuisance_note(theta, system))
        population = sample.population(design)
        if isinstance(system, ClusterWeightedGEE):
            population = replace(population, weights={"one over the cluster's size": 1 / np.bincount(cluster)[cluster]})
        return RegressionFit(advised(estimates, system) if system.firth else estimates, population, predictor)

    try:
        return fitted(with_fields(system, {"corr": corr}))
    except InvalidAR1Error as error:
        reason = str(error)
    return fitted(with_fields(system, {"corr": continuous_instead(sample, reason)}))


def describe(family: Family) -> str:
    return f"{family.name}, {family.link.name} link"
