"""`augmented_gee`."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

from gee_jax.design import columns as kinds
from gee_jax.design.formula import Roles, read_formula
from gee_jax.design.rank import centred_within, conditioning
from gee_jax.design.responses import read_response
from gee_jax.design.sample import Sample
from gee_jax.design.source import Column, Data
from gee_jax.design.terms import one_sided
from gee_jax.errors import DataError, UnsolvableError, is_number, listing
from gee_jax.fits.regression import RegressionFit
from gee_jax.fitting.arguments import explaining_arguments
from gee_jax.fitting.regression import require_cluster, solve_regression
from gee_jax.models.augmented import AugmentedGEE
from gee_jax.models.correlation_names import CorrelationLike
from gee_jax.models.families import FamilyLike
from gee_jax.models.links import LinkLike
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
    `"estimated"`. Arguments not listed here are those of `gee`.

    Args:
        formula: The marginal model, such as `"y ~ arm"`.
        data: A pandas, polars or Arrow table.
        cluster: The column of cluster labels.
        treatment: The column of arms, with two levels. The later level is the treated arm.
        outcome_model: A one-sided formula of baseline covariates, fitted in each arm alone.
        outcome_family: Its family. The default is the marginal model's.
        propensity: The chance of the treated arm: a number, or a column that is constant in each cluster.
        nuisance: `"estimated"` allows for fitting the outcome models, and `"known"` treats them as given.
    """
    require_cluster(cluster)
    outcome = one_sided(outcome_model, "outcome_model")
    chance = propensity if is_number(propensity) else None
    constant = 0.5 if chance is None else chance
    system = AugmentedGEE(family, link, corr, outcome_family=outcome_family, propensity=constant, nuisance=nuisance)
    roles: Roles = {"cluster": cluster, "time": time, "propensity": propensity if chance is None else None}
    parsed = read_formula(formula, data, roles)
    sample = Sample.of(parsed, missing, outcome, extra=[treatment])
    codes, labels = sample.clusters()
    read_response(sample, parsed.left, system.outcome_family)
    columns = {"y": read_response(sample, parsed.left, system.family), **sample.numeric_roles("propensity")}
    arm = columns["a"] = kinds.binary(sample.data[treatment], "The treatment")[0]
    _require_constant(arm, codes, labels, f"The treatment {treatment!r}", "Randomisation must be by cluster.")
    if chance is None:
        _require_constant(columns["propensity"], codes, labels, "The propensity", "Give one value per cluster.")
        if not ((columns["propensity"] > 0) & (columns["propensity"] < 1)).all():
            raise DataError("The propensity is the chance of treatment, so it must lie in (0, 1) in every row.")

    design, columns["x"] = sample.block_design("mean", parsed.right)
    if treatment not in design.columns:
        raise DataError(f"The formula must contain the treatment {treatment!r}, as in 'y ~ {treatment}'.")
    outcome_design, columns["outcome_x"] = sample.block_design("outcome_0", outcome)
    if treatment in outcome_design.columns:
        raise DataError(f"outcome_model is fitted in each arm alone, so it must not contain {treatment!r}. Drop it.")
    outcome_x, sample.names["outcome_1"] = columns["outcome_x"], outcome_design.names
    if "outcome_0" in sample.bases:
        sample.bases["outcome_1"] = sample.bases["outcome_0"]
        outcome_x = sample.build(outcome)[1]  # each arm is checked on the terms as written
    for number in (0, 1):
        everyone = sample.data[treatment].iloc[np.full(len(arm), np.argmax(arm == number))].set_axis(sample.places)
        assigned = design.matrix({**sample.data, treatment: everyone}, sample.places)
        columns[f"x{number}"] = assigned @ sample.bases["mean"] if "mean" in sample.bases else assigned
        name = f"arm {treatment} = {everyone.iloc[0]}"
        own, variance = columns["y"][arm == number], system.outcome_family.variance
        if np.ptp(own) == 0 and not variance(jnp.asarray(own[0])) > 0:
            fix = "family='gaussian'" if own[0] in system.family.link.unreached else "outcome_family='gaussian'"
            raise UnsolvableError(
                f"The response is {own[0]:g} throughout the {name}, so its outcome model ran away, as in separation. "
                f"Use {fix}."
            )
        _check_arm(outcome_x[arm == number], codes[arm == number], outcome_design.names, name)
    sample.notes.append(
        f"The propensity of {name} is {propensity if chance is None else f'{chance:g}'}. Outcome models "
        f"{outcome_model} ({system.outcome_family.name}) are treated as {'known' if system.known else 'estimated'}."
    )
    solver = Solver(tol=tol, max_steps=max_steps)
    return solve_regression(f"Augmented GEE: {formula}", sample, columns, system, solver, design)


def _require_constant(values: np.ndarray, cluster: np.ndarray, labels: pd.Index, what: str, fix: str) -> None:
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
