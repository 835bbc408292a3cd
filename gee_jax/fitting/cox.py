"""`cox`."""

import numpy as np

from gee_jax.design import columns as kinds
from gee_jax.design.rank import centred_within, require_variation
from gee_jax.design.responses import read_cases
from gee_jax.design.sample import Sample
from gee_jax.design.source import Column, Data
from gee_jax.design.terms import two_sided
from gee_jax.engine.packing import plan_packing
from gee_jax.errors import DataError, counted
from gee_jax.fits.fit import Fit
from gee_jax.fitting.job import Job
from gee_jax.limits import require_memory
from gee_jax.models.cox import Cox
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver


def cox(
    formula: str,
    data: Data,
    *,
    event: Column,
    entry: Column | None = None,
    strata: Column | None = None,
    cluster: Column | None = None,
    ties: str = "efron",
    missing: str = "drop",
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
) -> Fit:
    """Fits Cox's proportional hazards model, with Lin and Wei's (1989) U_j = ∫(x_j − x̄(t)) dM_j(t).

    Args:
        formula: Such as `"time ~ treatment"`, with the exit time on the left.
        data: A pandas, polars or Arrow table.
        event: The column that is 1 for an event and 0 for censoring.
        entry: The column of entry times. A row is at risk on (entry, exit].
        strata: The column of strata, each with a baseline hazard of its own.
        cluster: The column of cluster labels. Without it each row is one.
        ties: `"efron"` or `"breslow"`.
        missing: `"drop"` or `"raise"`.
        tol: The largest remaining Newton correction, in standard errors.
        max_steps: The most Newton steps.
    """
    if event is None:
        raise DataError("event must name the column that is 1 for an event and 0 for censoring.")
    system, (left, right) = Cox(ties), two_sided(formula)
    sample = Sample(
        data, [left, right], {"event": event, "entry": entry, "strata": strata, "cluster": cluster}, missing
    )
    exits = sample.response(left)
    columns = {"time": kinds.numbers(exits, "The exit time"), **sample.numeric_roles("entry")}
    died = columns["event"] = read_cases(sample, sample.roles["event"], whole=True, role="The event")[0]
    if not died.any():
        raise DataError(f"There are no events: {sample.roles['event'].name!r} is 0 in every row. Code events as 1.")
    if entry is not None and (early := columns["time"] <= columns["entry"]).any():
        raise DataError(
            f"The exit is at or before the entry in {kinds.rows_of(exits, early)}. Correct or drop those rows."
        )

    stratum = np.zeros(len(died), int)
    if strata is not None:
        stratum = columns["stratum"] = kinds.codes_of(sample.roles["strata"])[0]
    eventful = np.bincount(stratum, died) > 0
    sample.notes.append(f"{counted(int(died.sum()), 'event')}.")
    if not eventful.all():
        sample.notes.append(
            f"{(~eventful).sum():,} of {len(eventful):,} strata have no events, and carry no information."
        )
    names, matrix = sample.without_intercept(right)
    matrix = centred_within(matrix, stratum)
    where = "among the rows" if strata is None else "within a stratum with events"
    require_variation(matrix[eventful[stratum]], names, where)
    require_memory(120 * len(died) * (len(names) + 1) * len(names), "This Cox model", "Use fewer terms or rows.")
    columns["x"] = sample.for_block("mean", matrix, names, eventful[stratum], f" {where}")

    codes, labels = sample.clusters()
    packing = plan_packing(codes)
    heading = f"Cox: {formula} ({'Efron' if system.efron else 'Breslow'} ties)"
    job = Job(system, sample, packing, packing.pack(columns), labels, heading)
    return Fit(job.fit(Solver(tol=tol, max_steps=max_steps)))
