"""`gee` and `glm`."""

from gee_jax.design.formula import Roles
from gee_jax.design.source import Column, Data
from gee_jax.fits.regression import RegressionFit
from gee_jax.fitting.arguments import explaining_arguments
from gee_jax.fitting.regression import fit_regression, require_cluster
from gee_jax.models.correlation_names import CorrelationLike
from gee_jax.models.families import FamilyLike
from gee_jax.models.gee import GEE, GLM
from gee_jax.models.links import LinkLike
from gee_jax.models.nested import SUBCLUSTER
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
) -> RegressionFit:
    """Fits a marginal model by generalised estimating equations, Σ D'V⁻¹W(y − μ) = 0.

    With Pearson residuals e, φ = Σe²/(N − p) and each correlation is Σe_je_k/(φ(pairs − p)).

    Args:
        formula: Such as `"y ~ treatment * visit"`. It is Python code, and runs with your rights.
        data: A pandas, polars or Arrow table.
        cluster: The column of cluster labels. Under independence, a list of columns clusters in several ways.
        corr: `"independence"`, `"exchangeable"`, `"ar1"`, `"car1"`, `"unstructured"`, `"m-dependent"`, `"nested"`,
            a fixed exchangeable number, or a fixed matrix over the sorted distinct times. `"ar1"` becomes `"car1"`,
            with a note, where few visits are one unit apart or those give no valid estimate.
        time: The column of visit times: numbers, dates, or a categorical with its levels in order.
        m: The greatest lag of an m-dependent correlation. The default is 1.
        family: `"gaussian"`, `"binomial"`, `"poisson"`, `"gamma"`, `"inverse_gaussian"`, `"negative_binomial(α)"`,
            `"tweedie(power)"` or a `Family`.
        link: `"identity"`, `"log"`, `"logit"`, `"probit"`, `"cloglog"`, `"inverse"`, `"inverse_squared"`, `"sqrt"` or
            a function.
        offset: A column, or an expression such as `"log(years)"`.
        trials: For the binomial family, the column of trials. The response then counts events.
        scale: A number fixes φ.
        sampling_weights: The column W, which multiplies the residuals.
        precision_weights: The column that divides the variance.
        missing: `"drop"` or `"raise"`.
        derivative: `"exact"` gives the observed information in place of D'V⁻¹D.
        tol: The largest remaining Newton correction, in standard errors.
        max_steps: The most Newton steps.
        subcluster: For `corr="nested"`, the column of periods or subclusters. Its labels count within each cluster.
        firth: Adds Firth's penalty, ½ ∂ log det(ΣD'V⁻¹D)/∂β, which keeps estimates finite under separation. For the
            binomial and Poisson families φ is then 1 unless `scale="estimate"`.
    """
    require_cluster(cluster)
    roles: Roles = {"cluster": cluster, "time": time, "offset": offset, "trials": trials, SUBCLUSTER: subcluster}
    roles |= {"sampling_weights": sampling_weights, "precision_weights": precision_weights}
    is_weighted, nested_in = sampling_weights is not None, None if subcluster is None else SUBCLUSTER
    system = GEE(family, link, corr, scale, m=m, sampling_weights=is_weighted, subcluster=nested_in, firth=firth)
    return fit_regression("GEE", formula, data, roles, missing, system, Solver(derivative, None, tol, max_steps))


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
    """Fits a generalised linear model, Σ D'V⁻¹W(y − μ) = 0 with a diagonal V. The arguments are those of `gee`.

    Without `cluster` each row is one. φ is 1 for the binomial and Poisson families unless `scale="estimate"`.
    """
    roles: Roles = {"cluster": cluster, "offset": offset, "trials": trials}
    roles |= {"sampling_weights": sampling_weights, "precision_weights": precision_weights}
    system = GLM(family, link, scale, sampling_weights=sampling_weights is not None, firth=firth)
    return fit_regression("GLM", formula, data, roles, missing, system, Solver(derivative, None, tol, max_steps))
