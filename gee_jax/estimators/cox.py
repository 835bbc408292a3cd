"""`cox`."""

from __future__ import annotations

from dataclasses import replace

from gee_jax.estimators.arguments import explaining_arguments
from gee_jax.estimators.job import Job
from gee_jax.formulas.sample import read_sample
from gee_jax.formulas.source import Column, Data
from gee_jax.formulas.survival import read_cox
from gee_jax.models.cox import Cox
from gee_jax.results.cox import CoxFit
from gee_jax.results.hazard import Hazard
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver


@explaining_arguments
def cox(
    formula: str,
    data: Data,
    *,
    event: Column | None = None,
    entry: Column | None = None,
    strata: Column | None = None,
    cluster: Column | None = None,
    ties: str = "efron",
    missing: str = "drop",
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
    sampling_weights: Column | None = None,
) -> CoxFit:
    """Fits Cox's proportional hazards model, with Lin and Wei's (1989) U_j = ∫(x_j − x̄(t)) dM_j(t).

    Args:
        formula: Such as `"time ~ treatment"`, with the exit time on the left, or R's `"Surv(time, event) ~ treatment"`.
        data: A pandas, polars or Arrow table.
        event: The column that is 1 for an event and 0 for censoring, or else 2 and 1.
        entry: The column of entry times. A row is at risk on (entry, exit].
        strata: The column of strata, each with a baseline hazard of its own.
        cluster: The column of cluster labels, or a list of columns for multiway clusters. Without it each row is one.
        ties: The approximation for tied event times: `"efron"` or `"breslow"`.
        missing, tol, max_steps: As in `gj.gee`.
        sampling_weights: The column of weights, as in R's `coxph(weights=)`. Rows with weight zero are dropped.

    Returns:
        A `CoxFit` of the log hazard ratios, which also has survival curves.

    Examples:
        >>> import gee_jax as gj
        >>> data = {"weeks": [2, 3, 5, 7, 8, 11], "died": [1, 1, 1, 0, 1, 1], "treated": [0, 1, 0, 0, 1, 1]}
        >>> gj.cox("Surv(weeks, died) ~ treated", data).coef.round(3).to_dict()
        {'treated': -0.834}
    """
    system = Cox(ties, sampling_weights=sampling_weights is not None)
    roles = {"event": event, "entry": entry, "strata": strata, "cluster": cluster, "sampling_weights": sampling_weights}
    sample = read_sample(formula, data, roles, missing, why_one_way=None, drops_weightless=True)
    heading = f"Cox: {formula} ({'Efron' if system.efron else 'Breslow'} ties)"
    inputs = read_cox(sample)
    estimates = Job.of(system, inputs, heading).fit(Solver(tol=tol, max_steps=max_steps))
    hazard = Hazard.of(sample, inputs.blocks["mean"], inputs.columns, ties, estimates.layout.span_of("mean"))
    return CoxFit(replace(estimates, hazard=hazard))
