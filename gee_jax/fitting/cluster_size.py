"""`cluster_weighted_gee` and `paired_gee`."""

import numpy as np

from gee_jax.design.formula import Roles, read_formula
from gee_jax.design.responses import read_cases
from gee_jax.design.sample import Sample
from gee_jax.design.source import Column, Data
from gee_jax.engine.packing import plan_packing
from gee_jax.errors import DataError
from gee_jax.fits.fit import Fit, estimates_of, with_estimates
from gee_jax.fits.regression import RegressionFit
from gee_jax.fits.resampled import resampled
from gee_jax.fitting.arguments import explaining_arguments
from gee_jax.fitting.job import Job
from gee_jax.fitting.regression import fit_regression, require_cluster
from gee_jax.limits import require_pairs_fit
from gee_jax.models.cluster_weighted import ClusterWeightedGEE
from gee_jax.models.families import FamilyLike
from gee_jax.models.links import LinkLike
from gee_jax.models.paired import PairedGEE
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

    Arguments not listed here are those of `gee`.

    Args:
        formula: Such as `"y ~ x"`.
        data: A pandas, polars or Arrow table.
        cluster: The column of cluster labels.
        resamples: Use within-cluster resampling instead: fit one row from each cluster this many times. The estimate
            is their mean, and the covariance is their mean covariance less the estimates' covariance.
        seed: Fixes the resamples.
    """
    require_cluster(cluster)
    _require_seed_applies(resamples, seed)
    system, solver = ClusterWeightedGEE(family, link), Solver(tol=tol, max_steps=max_steps)
    roles: Roles = {"cluster": cluster, "offset": offset}
    fit = fit_regression("Cluster-weighted GEE", formula, data, roles, missing, system, solver)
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
        seed: Fixes the resamples.
        missing: `"drop"` or `"raise"`.
        tol: The largest remaining Newton correction, in standard errors.
        max_steps: The most Newton steps.
    """
    require_cluster(cluster)
    _require_seed_applies(resamples, seed)
    system, parsed = PairedGEE(weighting), read_formula(formula, data, {"cluster": cluster})
    sample = Sample.of(parsed, missing)
    if resamples is not None:
        system = PairedGEE("cluster")
        sample.notes.append("Paired resampling draws one pair per cluster, so it weights clusters alike, not pairs.")
    cases = read_cases(sample, sample.response(parsed.left), whole=True)[0]
    codes, labels = sample.clusters()
    sizes, totals = np.bincount(codes), np.bincount(codes, cases).astype(int)
    pairs = totals * (sizes - totals)
    if not pairs.any():
        raise DataError("There are no discordant pairs: no cluster has both a 0 and a 1. Use gee instead.")
    require_pairs_fit(sizes.max(), "paired_gee", "Use clogit with the clusters as strata.")
    columns = {"y": cases, "x": sample.design_within(parsed.right, codes, pairs[codes] > 0, "within a discordant pair")}
    sample.notes.append(
        f"{pairs.sum():,} discordant pairs. {(pairs == 0).sum():,} of {len(pairs):,} clusters have none."
    )
    packing = plan_packing(codes, pairwise=True)
    heading = f"Paired GEE: {formula} ({'clusters' if system.by_cluster else 'pairs'} weighted alike)"
    job = Job(system, sample, packing, packing.pack(columns), labels, heading)
    estimates = job.fit(Solver(tol=tol, max_steps=max_steps))
    return Fit(estimates if resamples is None else resampled(estimates, resamples, seed))


def _require_seed_applies(resamples: int | None, seed: int) -> None:
    if resamples is None and seed != 0:
        raise DataError("seed applies only with resamples. Give resamples=, or leave seed out.")
