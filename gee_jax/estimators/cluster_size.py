"""`cluster_weighted_gee` and `paired_gee`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gee_jax.errors import DataError
from gee_jax.estimators.arguments import explaining_arguments
from gee_jax.estimators.gee import gee_job, solve_gee
from gee_jax.estimators.job import Job
from gee_jax.formulas.model_inputs import ModelInputs, read_regression
from gee_jax.formulas.responses import read_cases
from gee_jax.formulas.sample import read_sample
from gee_jax.formulas.source import Column, Data
from gee_jax.limits import require_pairs_fit
from gee_jax.models.cluster_size import ClusterWeightedGEE, PairedGEE
from gee_jax.models.families import FamilyLike
from gee_jax.models.links import LinkLike
from gee_jax.results.fit import Fit, estimates_of, with_estimates
from gee_jax.results.regression import RegressionFit
from gee_jax.results.resampled import resampled
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver


@explaining_arguments
def cluster_weighted_gee(
    formula: str,
    data: Data,
    *,
    cluster: Column,
    family: FamilyLike = "gaussian",
    link: LinkLike | None = None,
    offset: Column | None = None,
    resamples: int | None = None,
    seed: int = 0,
    missing: str = "drop",
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
) -> RegressionFit:
    """Estimates the effect in a typical cluster where cluster size is informative: Σ D'V⁻¹(y − μ)/n_i = 0.

    Args:
        formula: Such as `"y ~ x"`.
        data: A pandas, polars or Arrow table.
        cluster: The column of cluster labels.
        resamples: Use within-cluster resampling instead: fit one row from each cluster this many times. The estimate is
            their mean, and the covariance is their mean covariance less the estimates' covariance.
        seed: The random seed of the resamples.
        family, link, offset, missing, tol, max_steps: As in `gj.gee`.

    Returns:
        A `RegressionFit`.

    Examples:
        >>> import gee_jax as gj
        >>> fit = gj.cluster_weighted_gee("weight ~ dose", gj.datasets.load("rat_pups"), cluster="litter")
        >>> fit.coef.round(2).to_dict()
        {'Intercept': 6.47, 'dose[T.high]': -0.38, 'dose[T.low]': -0.41}
    """
    _require_seed_applies(resamples, seed)
    system = ClusterWeightedGEE(family, link)
    sample = read_sample(formula, data, {"cluster": cluster, "offset": offset}, missing)
    job = gee_job(system, read_regression(sample, system.family), f"Cluster-weighted GEE: {formula}")
    estimates, predictor = solve_gee(job, Solver(tol=tol, max_steps=max_steps))
    codes, population = sample.clusters()[0], sample.population(job.blocks["mean"].design)
    weights = {"one over the cluster's size": 1 / np.bincount(codes)[codes]}
    fit = RegressionFit(estimates, replace(population, weights=weights), predictor)
    return fit if resamples is None else with_estimates(fit, resampled(estimates_of(fit), resamples, seed))


@explaining_arguments
def paired_gee(
    formula: str,
    data: Data,
    *,
    cluster: Column,
    weighting: str = "pair",
    resamples: int | None = None,
    seed: int = 0,
    missing: str = "drop",
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
) -> Fit:
    """Estimates within-cluster log odds ratios from discordant pairs: Σ w_i Σ Δ(1 − expit(Δ'β)) = 0.

    Δ = x_j − x_k for each pair with y_j = 1 and y_k = 0 (Andraca Carrera, 2008).

    Args:
        formula: Such as `"y ~ x"`, with a binary response. The intercept drops out.
        data: A pandas, polars or Arrow table.
        cluster: The column of cluster labels. Those without a discordant pair still count in K.
        weighting: `"pair"` weights all pairs alike (UWGEE), and `"cluster"` all clusters (CWGEE).
        resamples: Use within-cluster paired resampling instead. It draws one pair from each cluster, so it estimates
            what `weighting="cluster"` does, whichever weighting is given.
        seed: The random seed of the resamples.
        missing, tol, max_steps: As in `gj.gee`.

    Returns:
        A `Fit` of the log odds ratios.

    Examples:
        >>> import gee_jax as gj
        >>> gj.paired_gee("good ~ visit", gj.datasets.load("respiratory"), cluster="patient").coef.round(3).to_dict()
        {'visit': -0.119}
    """
    _require_seed_applies(resamples, seed)
    system, sample, notes = PairedGEE(weighting), read_sample(formula, data, {"cluster": cluster}, missing), []
    if resamples is not None:
        system = PairedGEE("cluster")
        notes.append("Paired resampling draws one pair per cluster, so it weights clusters alike, not pairs.")
    (cases, coding, event), codes = read_cases(sample, sample.response, whole=True), sample.clusters()[0]
    sizes, totals = np.bincount(codes), np.bincount(codes, cases).astype(int)
    pairs = totals * (sizes - totals)
    if not pairs.any():
        raise DataError("There are no discordant pairs: no cluster has both a 0 and a 1. Use gee instead.")
    require_pairs_fit(sizes.max(), "paired_gee", "Use clogit with the clusters as strata.")
    mean, x = sample.design_within(codes, pairs[codes] > 0, "within a discordant pair")
    notes += [
        *coding,
        f"{pairs.sum():,} discordant pairs. {(pairs == 0).sum():,} of {len(pairs):,} clusters have none.",
    ]
    inputs = ModelInputs(sample, {"y": cases, "x": x}, {"mean": mean}, notes, event)
    heading = f"Paired GEE: {formula} ({'clusters' if system.by_cluster else 'pairs'} weighted alike)"
    estimates = Job.of(system, inputs, heading, pairwise=True).fit(Solver(tol=tol, max_steps=max_steps))
    return Fit(estimates if resamples is None else resampled(estimates, resamples, seed))


def _require_seed_applies(resamples: int | None, seed: int) -> None:
    if resamples is None and seed != 0:
        raise DataError("seed applies only with resamples. Give resamples=, or leave seed out.")
