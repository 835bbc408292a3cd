"""`fit`, for the user's own equations."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from gee_jax.design import columns as kinds
from gee_jax.design.sample import Sample
from gee_jax.design.source import Source
from gee_jax.engine.clusters import split_by_group
from gee_jax.engine.equation import Equation, System
from gee_jax.engine.packing import plan_packing
from gee_jax.engine.status import Status
from gee_jax.errors import ConvergenceError, DataError, listing
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.failure import Failure
from gee_jax.fits.fit import Fit
from gee_jax.fitting.job import Job
from gee_jax.fitting.masking import require_mask_is_honoured
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver


def fit(
    system: System,
    data: Any,
    *,
    cluster: Any = None,
    derivative: str = "working",
    optimizer: Any = None,
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
) -> Fit:
    """Solves your own equations, Σ_i U_i(θ) = 0, on a table.

    No row is dropped: missing values reach the equations as NaN. Columns that are not numeric are left out.

    Args:
        system: An `Equation`, a `stack` or a system from `gj.models`.
        data: A pandas, polars or Arrow table, or a dict of arrays with rows on the first axis.
        cluster: The column of cluster labels. Without it each row is one.
        derivative: `"exact"` differentiates through `working` in Ω_i too.
        optimizer: An optax transformation that brings a poor start close before Newton steps finish.
        tol: The largest remaining Newton correction, in standard errors.
        max_steps: The most Newton steps.
    """
    if not isinstance(system, System):
        raise DataError(
            f"fit needs an Equation, a stack or a system from gj.models first, not {type(system).__name__}. "
            "To join models, fit each and use gj.joint."
        )
    solver, sample = Solver(derivative, optimizer, tol, max_steps), Sample(data, [], {"cluster": cluster}, "drop")
    codes, labels = sample.clusters()
    levels = {equation.level for equation in system.blocks().values()}
    # A cluster-level function may rely on the width of balanced clusters, so theirs is never rounded up.
    packing = plan_packing(codes, round_sizes="cluster" not in levels)
    clusters = packing.pack(_numeric_columns(sample.source), keep_order="sample" in levels)
    heading = "Estimating equations" + ("" if isinstance(system, Equation) else f": {', '.join(system.blocks())}")
    job = Job(system, sample, packing, clusters, labels, heading)
    estimates = job.solve(solver)
    if optimizer is None and _misses_a_minimum(estimates):
        import optax

        # Newton steps seek any point where a gradient vanishes. A loss also says which way is down.
        descended = job.solve(Solver(derivative, optax.lbfgs(), tol, max_steps))
        estimates = descended if descended.solution.converged else estimates
    require_mask_is_honoured(estimates)
    if int(estimates.solution.status) != Status.CONVERGED:
        failure = Failure.of(estimates)
        raise failure.error(_non_finite_rows(estimates) if failure.status == Status.NON_FINITE else ())
    if blocks := _misses_a_minimum(estimates):
        raise ConvergenceError(
            f"The gradient of block {listing(blocks)} vanishes at a saddle point or a maximum of its loss, not at a "
            "minimum. Check the sign of the loss, or try another init or optimizer."
        )
    return Fit(estimates)


def _misses_a_minimum(estimates: Estimates) -> list[str]:
    """The blocks with a loss that may be helped by going downhill."""
    losses = [block for block in estimates.data_problem.blocks if block.is_loss]
    status = int(estimates.solution.status)
    if not losses or status in (Status.NON_FINITE, Status.STEP_LIMIT):
        return []
    if status != Status.CONVERGED:
        return [block.block.name for block in losses]
    only_reported = estimates.layout.is_reported.all()
    bread = np.asarray(estimates.solution.bread) if only_reported else Failure.of(estimates).bread
    return [block.block.name for block in losses if not _is_positive_definite(bread[block.span, block.span])]


def _is_positive_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        return False
    return True


def _numeric_columns(source: Source) -> dict[str, np.ndarray]:
    columns = {}
    for name in source.names:
        if not isinstance(name, str) or source.names.count(name) > 1:
            continue
        try:
            values = source.raw(name)
            if isinstance(values, pd.Series) and not isinstance(values.dtype, np.dtype | pd.CategoricalDtype):
                values = values.astype(object)
            array = np.asarray(values)
            if array.dtype == object and array.ndim == 1:
                column = pd.Series(array)
                array = np.array(
                    (column.where(column.notna(), np.nan) if kinds.is_numeric(column) else column).tolist()
                )
        except (TypeError, ValueError):  # unused columns may hold anything
            continue
        if array.dtype.kind in "biuf" and array.shape[:1] == (len(source.index),):
            # Narrow types would overflow or round in the user's arithmetic.
            columns[name] = array.astype({"b": bool, "f": float}.get(array.dtype.kind, np.int64), copy=False)
    return columns


def _non_finite_rows(estimates: Estimates) -> Sequence[int]:
    """The rows where the first faulty block is not finite, or for a block on many rows, those with missing values."""
    problem, flat, packing = estimates.data_problem, estimates.solution.flat, estimates.table_rows.packing
    bad = ~np.isfinite(np.asarray(problem.scores(flat)))
    block = next((block for block in problem.blocks if bad[:, block.span].any()), None)
    if block is None:
        return []
    if block.equation.level == "row":
        on_rows = jax.vmap(jax.vmap(block.contribution, (None, 0)), (None, 0))
        values = packing.unpack([on_rows(problem.layout.split(flat), rows) for rows, _ in problem.data()])
        return np.flatnonzero(~np.isfinite(values).all(1)).tolist()
    flags = []
    for group, faulty in zip(problem.groups, split_by_group(problem.groups, bad[:, block.span].any(1)), strict=True):
        absent = [~np.isfinite(np.reshape(c, (*group.mask.shape, -1))).all(2) for c in group.columns.values()]
        flags.append(np.any(absent, axis=0) & faulty[:, None])
    return np.flatnonzero(packing.unpack(flags)).tolist()
