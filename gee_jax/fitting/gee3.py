"""`gee3`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from gee_jax.design import columns as kinds
from gee_jax.design import timing
from gee_jax.design.formula import read_formula
from gee_jax.design.pairs import PairCovariates
from gee_jax.design.responses import read_response, refuse_exact_fit
from gee_jax.design.sample import Sample
from gee_jax.design.source import Column, Data
from gee_jax.design.terms import one_sided
from gee_jax.engine.clusters import Packed, Rows
from gee_jax.engine.layout import Blocks
from gee_jax.engine.packing import plan_packing
from gee_jax.engine.status import Status
from gee_jax.errors import DataError, UnsolvableError, choose, listing
from gee_jax.fits.failure import Failure
from gee_jax.fits.regression import Predictor, RegressionFit
from gee_jax.fitting.arguments import explaining_arguments
from gee_jax.fitting.job import Job
from gee_jax.fitting.regression import describe, require_cluster
from gee_jax.fitting.working_correlation import require_positive_definite
from gee_jax.limits import require_pairs_fit
from gee_jax.models.families import FamilyLike, resolve_family
from gee_jax.models.gee3 import GEE3, STRUCTURES, pair_correlations, row_scales
from gee_jax.models.links import LinkLike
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

    g₁(μ) = x'β, g₂(φ) = z'γ and g₃(ρ) = w'α. The equations are those of `gj.models.GEE3`, and arguments not
    listed here are those of `gee`.

    Args:
        formula: For the mean.
        data: A pandas, polars or Arrow table.
        cluster: The column of cluster labels.
        time: Orders a cluster's rows, and identifies them in `pairs`.
        scale: A one-sided formula, or a number to fix φ.
        scale_link: `"log"`, `"identity"`, `"inverse"`, `"sqrt"` or a function.
        corr: `"exchangeable"`, `"unstructured"`, `"ar1"`, `"independence"`, or a one-sided formula over pairs, where
            column `c` appears as `c_1` for the earlier member and `c_2` for the later.
        corr_link: `"fisherz"`, for ρ = tanh(η/2), or `"identity"`, `"log"`, `"logit"` or a function.
        pairs: A table of pair-level covariates such as kinship, with one row per pair. It has the cluster column,
            and the members' `time` values in `<time>_1` and `<time>_2`, in either order.
    """
    require_cluster(cluster)
    parsed = read_formula(formula, data, {"cluster": cluster, "time": time, "offset": offset})
    family = resolve_family(family, link)
    scale_terms = one_sided(scale, "scale") if isinstance(scale, str) else None
    covariates = None
    if isinstance(corr, str) and "~" in corr:
        structure, covariates = "regression", PairCovariates(one_sided(corr, "corr"), parsed.source, pairs)
    elif pairs is not None:
        raise DataError("pairs applies only when corr is a formula, such as '~ kinship'.")
    else:
        structure = choose("correlation", corr, {name: name for name in STRUCTURES if name != "regression"})
    if scale is None:
        raise DataError("scale must be a formula such as '~ 1', or a number.")
    sample = Sample.of(
        parsed, missing, *filter(None, [scale_terms]), extra=covariates.data_columns if covariates else []
    )
    codes, labels = sample.clusters()

    columns = {"y": read_response(sample, parsed.left, family), **sample.numeric_roles("offset")}
    design, columns["x"] = sample.block_design("mean", parsed.right)
    refuse_exact_fit(columns, family)
    if scale_terms:
        columns["scale_x"] = sample.block_design("scale", scale_terms)[1]
    order, points = _arrange(structure, sample, codes, labels, columns, pairs is not None)
    fixed = None if isinstance(scale, str) else scale
    system = GEE3(family, scale=fixed, scale_link=scale_link, corr=structure, corr_link=corr_link, time_points=points)
    packing = plan_packing(codes, order, pairwise=structure != "independence")
    clusters = packing.pack(columns)
    if covariates:
        designs = zip(clusters.groups, jax.device_put(covariates.designs(sample, packing)), strict=True)
        clusters = Packed([group.with_columns({"pair_x": pair_x}) for group, pair_x in designs])

    scale_note = f"Scale {scale} with {system.scale_link.name} link" if scale_terms else f"Scale fixed at {scale:g}"
    corr_note = "independence" if structure == "independence" else f"{corr} with {system.corr_link.name} link"
    sample.notes.append(f"{scale_note}; correlation {corr_note}.")
    job = Job(system, sample, packing, clusters, labels, f"GEE3: {formula} ({describe(family)})")
    scale_x = columns.get("scale_x")
    estimates = job.fit(Solver(tol=tol, max_steps=max_steps), partial(_diagnose, system, scale_x, sample.places))
    theta = estimates.parameters.expose(estimates.parameters.point)
    predictor = Predictor(family, lambda _: np.asarray(row_scales(system, theta, Rows(scale_x=scale_x))))
    return RegressionFit(estimates, sample.population(design), predictor)


def _arrange(
    structure: str,
    sample: Sample,
    cluster: np.ndarray,
    labels: pd.Index,
    columns: dict[str, np.ndarray],
    by_table: bool,
) -> tuple[np.ndarray | None, int | None]:
    """Checks the times, adds them to the columns if needed, and returns the rows' order and the time points."""
    if structure == "independence":
        return None, None
    largest = np.bincount(cluster).max()
    if largest < 2:
        raise DataError("No cluster has two rows, so there is no correlation to estimate. Use corr='independence'.")
    require_pairs_fit(largest, "gee3", "Use gee, or corr='independence'.")
    sample.names["corr"] = ["Intercept"]
    if structure == "regression" and "time" in sample.roles:
        time = sample.roles["time"]
        ordered = kinds.is_numeric(time) or kinds.is_dates(time) or not by_table
        order = sample.times(cluster) if ordered else kinds.codes_of(time)[0]
        return timing.require_distinct(sample, order, cluster, labels, "pairs") if by_table else order, None
    if structure == "regression" and not by_table:
        sample.notes.append("Without time=, the earlier member of a pair is the earlier row of the table.")
    if structure == "exchangeable" or (structure == "regression" and not by_table):
        return None, None
    time = columns["time"] = timing.distinct_times(
        sample, cluster, labels, "pairs" if by_table else f"corr={structure!r}"
    )
    if structure == "ar1":
        return time, None
    points, columns["time"] = timing.time_points(time)
    counts = timing.pairs_by_wave(columns["time"], cluster, points)
    if never := [name for name, count in counts.items() if not count]:
        raise DataError(f"No cluster has both times of {listing(never)}. Use corr='ar1' or a formula.")
    sample.names["corr"] = list(counts)
    return time, len(points)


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
                f"The fitted scale falls to zero or below in {kinds.rows_of(places.to_series(), bad)}. "
                "Use scale_link='log', or a simpler scale formula."
            )
    if system.corr != "independence" and finite:
        for alpha in (theta["corr"], failure.own_step("corr")):
            fix = "Use a simpler corr, or corr='independence'."
            require_positive_definite(
                failure.estimates, partial(pair_correlations, system, jnp.asarray(alpha)), alpha, fix
            )
