"""`gee` and `glm`, and their steps, which every model that is a `GEE` shares."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from gee_jax.engine.equation import with_fields
from gee_jax.errors import SeparationError
from gee_jax.estimators.arguments import explaining_arguments
from gee_jax.estimators.firth import advised, highest_root
from gee_jax.estimators.job import Job
from gee_jax.estimators.working_correlation import InvalidCorrelationError, diagnose_correlation, nuisance_note
from gee_jax.formulas.model_inputs import ModelInputs, read_regression
from gee_jax.formulas.responses import require_residuals
from gee_jax.formulas.sample import read_sample
from gee_jax.formulas.source import Column, Data
from gee_jax.formulas.ways import ONE_WAY
from gee_jax.formulas.working_correlation import bias_from_gaps, labelled_blocks, read_correlation, require_roles
from gee_jax.models.correlations import CorrelationLike
from gee_jax.models.correlations.periods import SUBCLUSTER, SUBJECT
from gee_jax.models.families import FamilyLike, describe
from gee_jax.models.firth import keeps_estimates_finite
from gee_jax.models.gee import GEE, GLM, fitted_family
from gee_jax.models.links import LinkLike
from gee_jax.results.estimates import Estimates
from gee_jax.results.regression import Predictor, RegressionFit
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver


@explaining_arguments
def gee(
    formula: str,
    data: Data,
    *,
    cluster: Column,
    corr: CorrelationLike = "independence",
    time: Column | None = None,
    m: int | None = None,
    family: FamilyLike = "gaussian",
    link: LinkLike | None = None,
    offset: Column | None = None,
    trials: Column | None = None,
    scale: float | str | None = None,
    sampling_weights: Column | None = None,
    precision_weights: Column | None = None,
    missing: str = "drop",
    derivative: str = "working",
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
    subcluster: Column | None = None,
    firth: bool = False,
    subject: Column | None = None,
) -> RegressionFit:
    """Fits a marginal model by generalised estimating equations, Σ D'V⁻¹W(y − μ) = 0.

    With Pearson residuals e, φ = Σe²/(N − p) and each correlation is Σe_je_k/(φ(pairs − p)).

    Args:
        formula: The mean model, such as `"y ~ treatment * visit"`. It is Python code, and runs with your rights.
        data: A pandas, polars or Arrow table.
        cluster: The column of cluster labels. Under independence, a list of columns clusters in several ways.
        corr: The working correlation: `"independence"`, `"exchangeable"`, a fixed exchangeable number, or one of these.
            By `time`: `"ar1"`, `"car1"` (AR(1) in continuous time), `"unstructured"`, `"mmrm"` (with a variance for
            each visit, by REML), `"m-dependent"`, `"stationary"` (Stata's estimate of that), or a fixed matrix over the
            sorted distinct times. By `subcluster`: `"nested"`, `"decay"` or `"cohort"`. Where `"ar1"`,
            `"unstructured"` or `"m-dependent"` has no valid estimate, the next in this list takes over, with a note.
        time: The column of visit times: numbers, dates, or a categorical with its levels in order.
        m: The greatest lag of an m-dependent correlation. The default is 1.
        family: `"gaussian"`, `"binomial"`, `"poisson"`, `"gamma"`, `"inverse_gaussian"`, `"negative_binomial"`,
            `"tweedie(power)"` or a `Family`. The negative binomial's α is estimated, unless it is given in brackets.
        link: `"identity"`, `"log"`, `"logit"`, `"probit"`, `"cloglog"`, `"inverse"`, `"inverse_squared"`, `"sqrt"` or a
            function. The default is the family's own.
        offset: Added to the linear predictor: a column, or an expression such as `"log(years)"`.
        trials: For the binomial family, the column of trials. The response then counts events.
        scale: A number at which to fix the scale φ. By default it is estimated.
        sampling_weights: The column of weights W, which multiply the residuals.
        precision_weights: The column of weights that divide the variance.
        missing: `"drop"` leaves out rows with missing values, and `"raise"` makes them an error.
        derivative: `"working"` gives the expected information D'V⁻¹D as the bread, and `"exact"` the observed.
        tol: The convergence tolerance: the largest Newton step that may remain, in standard errors.
        max_steps: The maximum number of steps the solver can take.
        subcluster: The column of periods or subclusters. Its labels count within each cluster. For `"decay"` they are
            read as `time` is.
        firth: Adds Firth's penalty, ½ ∂ log det(ΣD'V⁻¹D)/∂β, which keeps estimates finite under separation. For the
            binomial and Poisson families φ is then 1 unless `scale="estimate"`.
        subject: For `corr="cohort"`, the column of subjects, who have at most one row in a period.

    Returns:
        A `RegressionFit`. Its `summary` gives tests and intervals, with a choice of small-sample corrections.

    Examples:
        >>> import gee_jax as gj
        >>> trial = gj.datasets.load("respiratory")
        >>> fit = gj.gee("good ~ active", trial, cluster="patient", family="binomial", corr="exchangeable")
        >>> fit.coef.round(3).to_dict()
        {'Intercept': -0.229, 'active': 0.985}
        >>> fit.se("kc").round(3).to_dict()
        {'Intercept': 0.214, 'active': 0.314}
    """
    roles = {"cluster": cluster, "time": time, "offset": offset, "trials": trials, SUBCLUSTER: subcluster}
    roles |= {"sampling_weights": sampling_weights, "precision_weights": precision_weights, SUBJECT: subject}
    system = gee_system(roles, family, link, corr, scale, m, firth)
    return _fit("GEE", formula, data, roles, missing, system, Solver(derivative, None, tol, max_steps))


def gee_system(
    roles: dict[str, Column | None],
    family: FamilyLike,
    link: LinkLike | None,
    corr: CorrelationLike,
    scale: float | str | None,
    m: int | None,
    firth: bool,
) -> GEE:
    is_weighted, nested_in = roles["sampling_weights"] is not None, None if roles[SUBCLUSTER] is None else SUBCLUSTER
    system = GEE(family, link, corr, scale, m=m, sampling_weights=is_weighted, subcluster=nested_in, firth=firth)
    require_roles(system.corr, roles)
    return system


@explaining_arguments
def glm(
    formula: str,
    data: Data,
    *,
    family: FamilyLike = "gaussian",
    link: LinkLike | None = None,
    cluster: Column | None = None,
    offset: Column | None = None,
    trials: Column | None = None,
    scale: float | str | None = None,
    sampling_weights: Column | None = None,
    precision_weights: Column | None = None,
    missing: str = "drop",
    derivative: str = "working",
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
    firth: bool = False,
) -> RegressionFit:
    """Fits a generalised linear model, Σ D'V⁻¹W(y − μ) = 0 with a diagonal V.

    Args:
        formula: The model for the mean, such as `"y ~ treatment + age"`.
        data: A pandas, polars or Arrow table.
        family, link, offset, trials, sampling_weights, precision_weights, firth: As in `gj.gee`.
        cluster: The column of cluster labels, or a list of columns for multiway clusters. Without it each row is one.
        scale: A number at which to fix φ, or `"estimate"`. By default φ is 1 for the binomial and Poisson families and
            where the negative binomial's α is estimated. Otherwise it is estimated.
        missing, derivative, tol, max_steps: As in `gj.gee`.

    Returns:
        A `RegressionFit`.

    Examples:
        >>> import gee_jax as gj
        >>> fit = gj.glm("seizures ~ progabide", gj.datasets.load("epil"), family="poisson", cluster="patient")
        >>> fit.coef.round(3).to_dict()
        {'Intercept': 2.149, 'progabide': -0.075}
    """
    roles = {"cluster": cluster, "offset": offset, "trials": trials}
    roles |= {"sampling_weights": sampling_weights, "precision_weights": precision_weights}
    system = GLM(family, link, scale, sampling_weights=sampling_weights is not None, firth=firth)
    return _fit("GLM", formula, data, roles, missing, system, Solver(derivative, None, tol, max_steps))


def _fit(
    kind: str, formula: str, data: Data, roles: dict[str, Column | None], missing: str, system: GEE, solver: Solver
) -> RegressionFit:
    sample = read_sample(formula, data, roles, missing, why_one_way=why_one_way(system))
    is_curable = keeps_estimates_finite(system.family) and not system.sampling_weights
    is_cured, title = is_curable and system.firth, f"{kind}: {formula}"
    try:
        # The inputs get no name here, so that a large design is held only once while solving.
        job = gee_job(system, read_regression(sample, system.family, may_be_constant=is_cured), title)
        return job.regression_fit(*solve_gee(job, solver))
    except SeparationError as error:
        if not is_curable:
            raise
        raise type(error)(f"{error} Or use firth=True, which keeps the estimates finite.") from None


def why_one_way(system: GEE) -> str | None:
    if type(system) not in (GEE, GLM):
        return ONE_WAY
    return None if system.corr.is_independence else "Use corr='independence'."


def gee_job(system: GEE, inputs: ModelInputs, title: str) -> Job:
    system, inputs = with_correlation(system, inputs)
    return Job.of(system, inputs, title, pairwise=system.corr.pairwise)


def with_correlation(system: GEE, inputs: ModelInputs) -> tuple[GEE, ModelInputs]:
    """As these data need it."""
    sample, columns = inputs.sample, inputs.columns
    sample.clusters()  # too few of them is the plainer fault
    require_residuals(columns, system)
    corr, timing, names, notes = read_correlation(system.corr, sample, columns["x"].shape[1])
    if not corr.is_independence and "sampling_weights" in columns:
        notes = [*notes, *bias_from_gaps(sample, columns["sampling_weights"])]
    inputs = inputs.adding(*notes, columns=timing, **labelled_blocks(corr, names))
    return with_fields(system, {"corr": corr}), inputs


def solve_gee(job: Job, solver: Solver) -> tuple[Estimates, Predictor]:
    system = job.system
    assert isinstance(system, GEE)
    structure = [system.corr.name] * (not job.sample.are_rows) + ["Firth's penalty"] * system.firth
    headed = replace(job, heading=f"{job.heading} ({', '.join([describe(system.family), *structure])})")
    diagnose = partial(diagnose_correlation, corr=system.corr)
    try:
        estimates = headed.fit(solver, diagnose, highest_root if system.firth else None)
    except InvalidCorrelationError as error:
        invalid = error
    else:
        theta, names = estimates.parameters.expose(estimates.parameters.point), job.blocks.get("corr")
        estimates = estimates.noting(nuisance_note(theta, system, names.names if names else ()))
        predictor = Predictor(fitted_family(system, theta), lambda theta: system.scale or theta["scale"])
        return advised(estimates, system) if system.firth else estimates, predictor
    switched = with_fields(system, {"corr": invalid.fallback})
    return solve_gee(replace(job, system=switched, notes=(*job.notes, invalid.note)), solver)
