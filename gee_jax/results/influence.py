"""What each cluster does to the estimates."""

from functools import partial

import numpy as np
import pandas as pd
import scipy.linalg
from jax import Array

from gee_jax.engine.solution import Solution, Status
from gee_jax.errors import warn
from gee_jax.inference.analysis import Analysis
from gee_jax.inference.contract import SANDWICH, Need, adjusted
from gee_jax.inference.matrices import LowRank
from gee_jax.inference.pairs import Method
from gee_jax.inference.record import Record
from gee_jax.inference.refits import Jackknife
from gee_jax.inference.sandwiches import MANCL_DEROUEN
from gee_jax.report import plots
from gee_jax.report.table import Table
from gee_jax.results.estimates import Estimates
from gee_jax.results.inputs import FitReader
from gee_jax.results.kernels import Kernel
from gee_jax.results.refusals import require_one_way


@Kernel
def _deletions(solution: Solution, low_rank: LowRank | None, contrasts: Array) -> tuple[Array, ...]:
    record = Record(solution, low_rank)
    metric = record.model if Need.INFORMATION.is_met(solution) else SANDWICH.matrix(record)
    leverage, alone = record.each(lambda chunk: chunk.trace), Analysis(record, contrasts).leverage_one
    return -adjusted(record, MANCL_DEROUEN), leverage, alone, metric, record.unit


def influence(estimates: Estimates, refit: bool) -> Table:
    require_one_way(estimates, "influence")
    solution, slots = estimates.solution, estimates.clusters.slots
    found = _deletions(*estimates.for_leverages, estimates.jacobian)
    change, leverage, alone, metric, unit = map(np.array, found)
    change, alone, concerns = change[slots], alone[slots], []
    if refit:
        Method.resolve("jackknife").check(solution)
        moved, status = (values[slots] for values in Jackknife().inputs_for(FitReader(estimates)))
        failed = (status != Status.CONVERGED) & ~(alone.any(1) & (status == Status.SINGULAR))
        change = np.where(failed[:, None], np.nan, moved / unit)
        if failed.any():
            concerns.append(f"The refit without cluster {estimates.clusters.naming(failed)} failed, and is NaN.")
    if alone.any():
        concerns.append(
            f"Leverage of one: some coefficients cannot be estimated without cluster "
            f"{estimates.clusters.naming(alone.any(1))}, so their changes are NaN."
        )
    for concern in concerns:
        warn(concern)

    jacobian = estimates.jacobian * unit
    rows = _row_space(jacobian)
    along = change @ rows.T
    distance = ((along @ np.linalg.pinv(rows @ metric @ rows.T, 1e-13)) * along).sum(1) / len(rows)
    changes = np.where(alone, np.nan, change @ jacobian.T)
    if (shifts := estimates.shifts(np.eye(len(jacobian)))) is not None:
        changes -= shifts[slots]
    frame = pd.DataFrame(
        {
            "size": estimates.sizes,
            "leverage": leverage[slots],
            **{f"change_{term}": column for term, column in zip(estimates.terms, changes.T, strict=True)},
            "cooks_distance": np.where(alone.any(1), np.nan, np.abs(distance)),
        },
        index=estimates.clusters.labels.rename("cluster"),
    )
    how = "refits" if refit else "the one-step approximation −(A − Ω_i)⁻¹U_i"
    yardstick = "model-based" if Need.INFORMATION.is_met(solution) else "sandwich"
    note = f"Changes are without the cluster minus with it, by {how}. Cook's distance uses the {yardstick} covariance."
    draw = partial(plots.leverage_against_effect, frame=frame)
    notes = [note, *estimates.leverage_notes, *concerns]
    return Table(frame, [*estimates.description, "Influence of each cluster"], notes, draw=draw)


def _row_space(matrix: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return scipy.linalg.orth((matrix / np.where(lengths > 0, lengths, 1)).T).T
