"""`augmented_gee`."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from gee_jax.errors import DataError, UnsolvableError, is_number, listing
from gee_jax.estimators.arguments import explaining_arguments
from gee_jax.estimators.gee import gee_job, solve_gee
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.model_inputs import read_regression
from gee_jax.formulas.rank import centred_within, conditioning
from gee_jax.formulas.responses import read_response
from gee_jax.formulas.sample import Sample, read_sample
from gee_jax.formulas.source import Column, Data
from gee_jax.formulas.terms import one_sided
from gee_jax.models.augmented import AugmentedGEE
from gee_jax.models.correlations import CorrelationLike
from gee_jax.models.families import FamilyLike
from gee_jax.models.links import LinkLike
from gee_jax.results.regression import RegressionFit
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver


@explaining_arguments
def augmented_gee(
    formula: str,
    data: Data,
    *,
    cluster: Column,
    treatment: str,
    outcome_model: str,
    outcome_family: FamilyLike | None = None,
    propensity: float | Column = 0.5,
    family: FamilyLike = "gaussian",
    link: LinkLike | None = None,
    corr: CorrelationLike = "independence",
    time: Column | None = None,
    nuisance: str = "estimated",
    missing: str = "drop",
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
) -> RegressionFit:
    """Estimates the marginal effect in a cluster-randomised trial, made more precise by baseline covariates.

    U_i = Σ_a W(a)[1(A_i = a)(Y_i − f_a) + π_a(f_a − g(a))], after Stephens, Tchetgen Tchetgen and De Gruttola (2012).
    Their variances 1 and 2 are `"sandwich"` and `"fg"` with `nuisance="known"`, and 3 and 4 the same with
    `"estimated"`.

    Args:
        formula: The marginal model, such as `"y ~ arm"`.
        data: A pandas, polars or Arrow table.
        cluster: The column of cluster labels.
        treatment: The column of arms, with two levels. The later level is the treated arm.
        outcome_model: A one-sided formula of baseline covariates, fitted in each arm alone.
        outcome_family: The family of the outcome model. The default is the marginal model's.
        propensity: The probability of the treated arm: a number, or a column that is constant in each cluster.
        nuisance: `"estimated"` allows for fitting the outcome models, and `"known"` treats them as given.
        family, link, corr, time, missing, tol, max_steps: As in `gj.gee`.

    Returns:
        A `RegressionFit` of the marginal model.

    Examples:
        >>> import gee_jax as gj
        >>> schools, formula = gj.datasets.load("awards"), "certified ~ award"
        >>> fit = gj.augmented_gee(formula, schools, cluster="school", treatment="award", outcome_model="~ prior_score")
        >>> fit.coef.round(3).to_dict()
        {'Intercept': 0.222, 'award': 0.04}
    """
    outcome = one_sided(outcome_model, "outcome_model")
    chance = propensity if is_number(propensity) else None
    constant = 0.5 if chance is None else chance
    system = AugmentedGEE(family, link, corr, outcome_family=outcome_family, propensity=constant, nuisance=nuisance)
    roles = {"cluster": cluster, "time": time, "propensity": propensity if chance is None else None}
    sample = read_sample(formula, data, roles, missing, outcome, extra=[treatment])
    coding = read_response(sample, system.outcome_family).notes
    arm = kinds.binary(sample.data[treatment], "The treatment")[0]
    columns = {"a": arm, **sample.numeric_roles("propensity")}
    _require_constant(arm, sample, f"The treatment {treatment!r}", "Randomisation must be by cluster.")
    if chance is None:
        _require_constant(columns["propensity"], sample, "The propensity", "Give one value per cluster.")
        if not ((columns["propensity"] > 0) & (columns["propensity"] < 1)).all():
            raise DataError("The propensity is the chance of treatment, so it must lie in (0, 1) in every row.")

    inputs = read_regression(sample, system.family)
    if treatment not in (mean := inputs.blocks["mean"]).design.columns:
        raise DataError(f"The formula must contain the treatment {treatment!r}, as in 'y ~ {treatment}'.")
    in_arm, columns["outcome_x"] = sample.design(outcome)
    if treatment in in_arm.design.columns:
        raise DataError(f"outcome_model is fitted in each arm alone, so it must not contain {treatment!r}. Drop it.")
    as_written = columns["outcome_x"] if in_arm.basis is None else sample.build(outcome)[1]
    for number in (0, 1):
        everyone = sample.data[treatment].iloc[np.full(len(arm), np.argmax(arm == number))].set_axis(sample.places)
        columns[f"x{number}"] = mean.for_solver(mean.design.matrix({**sample.data, treatment: everyone}, sample.places))
        name = f"arm {treatment} = {everyone.iloc[0]}"
        own, variance = inputs.columns["y"][arm == number], system.outcome_family.variance
        if np.ptp(own) == 0 and not variance(jnp.asarray(own[0])) > 0:
            fix = "family='gaussian'" if own[0] in system.family.link.unreached else "outcome_family='gaussian'"
            raise UnsolvableError(
                f"The response is {own[0]:g} throughout the {name}, so its outcome model ran away, as in separation. "
                f"Use {fix}."
            )
        _check_arm(as_written[arm == number], sample.clusters()[0][arm == number], in_arm.design.names, name)
    note = (
        f"The propensity of {name} is {propensity if chance is None else f'{chance:g}'}. Outcome models "
        f"{outcome_model} ({system.outcome_family.name}) are treated as {'known' if system.known else 'estimated'}."
    )
    coding = [each for each in coding if each not in inputs.notes]
    inputs = inputs.adding(*coding, note, columns=columns, outcome_0=in_arm, outcome_1=in_arm)
    job = gee_job(system, inputs, f"Augmented GEE: {formula}")
    return job.regression_fit(*solve_gee(job, Solver(tol=tol, max_steps=max_steps)))


def _require_constant(values: np.ndarray, sample: Sample, what: str, fix: str) -> None:
    cluster, labels = sample.clusters()
    if (varies := centred_within(values[:, None], cluster)[:, 0] != 0).any():
        raise DataError(f"{what} varies within cluster {listing(labels[cluster[varies]])}. {fix}")


def _check_arm(design: np.ndarray, cluster: np.ndarray, names: list[str], arm: str) -> None:
    """An outcome model that fits every cluster's mean leaves no residual between clusters."""
    count, between = len(np.unique(cluster)), int((~centred_within(design, cluster).any(0)).sum())
    if count <= max(between, 1):
        raise DataError(
            f"The {arm} has too few clusters for its outcome model: {count}, for {between} terms that are constant "
            "within clusters. Use fewer cluster-level terms in outcome_model."
        )
    conditioning(design, names, f" in the {arm}")
