"""`cox`."""

from __future__ import annotations

import numpy as np

from gee_jax.errors import DataError, counted
from gee_jax.estimators.arguments import explaining_arguments
from gee_jax.estimators.job import Job
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.model_inputs import ModelInputs
from gee_jax.formulas.responses import Response, read_cases
from gee_jax.formulas.sample import Sample, read_sample
from gee_jax.formulas.source import Column, Data
from gee_jax.limits import require_memory
from gee_jax.models.cox import Cox
from gee_jax.results.fit import Fit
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
) -> Fit:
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
        A `Fit` of the log hazard ratios.

    Examples:
        >>> import gee_jax as gj
        >>> data = {"weeks": [2, 3, 5, 7, 8, 11], "died": [1, 1, 1, 0, 1, 1], "treated": [0, 1, 0, 0, 1, 1]}
        >>> gj.cox("Surv(weeks, died) ~ treated", data).coef.round(3).to_dict()
        {'treated': -0.834}
    """
    system = Cox(ties, sampling_weights=sampling_weights is not None)
    roles = {"event": event, "entry": entry, "strata": strata, "cluster": cluster, "sampling_weights": sampling_weights}
    sample = read_sample(formula, data, roles, missing, why_one_way=None, drops_weightless=True)
    if "event" not in sample.roles:
        raise DataError(
            "event must name the column that is 1 for an event and 0 for censoring. Or write Surv(time, event) ~ x."
        )
    columns = _times(sample) | sample.numeric_roles("sampling_weights")
    died, coding, level = _events(sample)

    stratum, notes = np.zeros(len(died), int), [*coding, f"{counted(int(died.sum()), 'event')}."]
    if "strata" in sample.roles:
        stratum = columns["stratum"] = kinds.codes_of(sample.roles["strata"])[0]
    if not (eventful := np.bincount(stratum, died) > 0).all():
        notes.append(f"{(~eventful).sum():,} of {len(eventful):,} strata have no events, and carry no information.")
    group = linked_risk_sets(stratum, columns.get("entry"), columns["time"], died > 0)
    where = f"within {'a stratum with events, in ' * ('strata' in sample.roles)}any risk set"
    mean, x = sample.design_within(group, group >= 0, where)
    require_memory(120 * x.size * (x.shape[1] + 1), "This Cox model", "Use fewer terms or rows.")

    inputs = ModelInputs(sample, {**columns, "event": died, "x": x}, {"mean": mean}, notes, level)
    heading = f"Cox: {formula} ({'Efron' if system.efron else 'Breslow'} ties)"
    return Fit(Job.of(system, inputs, heading).fit(Solver(tol=tol, max_steps=max_steps)))


def linked_risk_sets(stratum: np.ndarray, entry: np.ndarray | None, exit: np.ndarray, died: np.ndarray) -> np.ndarray:
    """Numbers the groups of rows that share risk sets, directly or through others. −1 for a row in none.

    Whatever is constant in each group cancels from the partial likelihood.
    """
    starts = np.full(len(exit), -np.inf) if entry is None else entry
    ranks = np.unique(np.concatenate([starts, exit]), return_inverse=True)[1].reshape(2, -1)
    opens, closes = ranks + stratum * (ranks.max() + 1)  # one axis of time, with the strata one after another
    events = np.unique(closes[died])
    first, after_last = (np.searchsorted(events, each, side="right") for each in (opens, closes))
    at_risk = first < after_last
    # A row links each of its event times but the first to the one before.
    changes = np.bincount(first[at_risk] + 1, minlength=len(events) + 1)
    changes -= np.bincount(after_last[at_risk], minlength=len(events) + 1)
    group = np.cumsum(np.cumsum(changes) == 0) - 1
    return np.where(at_risk, group[first], -1)


def _times(sample: Sample) -> dict[str, np.ndarray]:
    given = {"time": kinds.numbers(exits := sample.response, "The exit time"), **sample.numeric_roles("entry")}
    times = dict(zip(given, kinds.tied(np.array(list(given.values()))), strict=True))
    if "entry" in times and (early := times["time"] <= times["entry"]).any():
        raise DataError(
            f"The exit is at or before the entry in {kinds.rows_of(exits, early)}. Correct or drop those rows."
        )
    return times


def _events(sample: Sample) -> Response:
    status = sample.roles["event"]
    if kinds.is_numeric(status) and set(status.unique()) == {1, 2}:
        return Response(status.to_numpy(float) - 1, [f"The event is {status.name} = 2, and 1 is censoring, as in R."])
    died = read_cases(sample, status, whole=True, role="The event")
    if not died.values.any():
        raise DataError(f"There are no events: {status.name!r} is 0 in every row. Code events as 1.")
    return died
