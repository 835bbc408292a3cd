"""Hansen's J test, for blocks with more equations than parameters."""

import numpy as np
import pandas as pd
import scipy.linalg

from gee_jax.checks.moments import moments_and_slope
from gee_jax.engine.data_problem import DataProblem
from gee_jax.errors import DataError, UnsolvableError
from gee_jax.inference.max_t import f_tail
from gee_jax.report.table import Table
from gee_jax.results.estimates import Estimates
from gee_jax.solver.host import HostProblem

_FEW_CLUSTERS_PER_MOMENT = 10


def overidentification(estimates: Estimates) -> Table:
    problem = estimates.solution.solved and estimates.solution.solved.problem
    if not isinstance(problem, DataProblem) or not any(block.is_moments for block in problem.blocks):
        raise DataError(
            "This test needs a fit of gj.Moments, with more equations than parameters. Of joined fits, ask each."
        )
    flat = np.asarray(estimates.solution.flat)
    linear = HostProblem(problem).linearize(flat)
    influence = np.linalg.solve(linear.bread, linear.scores.T).T
    rows, notes, clusters = {}, list(estimates.notes), len(estimates.sizes)
    for block in (block for block in problem.blocks if block.is_moments):
        moments, slope = map(np.asarray, moments_and_slope(problem, flat, block.number))
        if surplus := moments.shape[1] - block.block.size:
            statistic = _statistic(moments, slope, block.span, influence)
            rows[block.block.name] = statistic, surplus, float(f_tail(statistic / surplus, surplus, np.inf))
        if surplus and clusters < _FEW_CLUSTERS_PER_MOMENT * moments.shape[1]:
            notes.append(f"With {clusters} clusters for {moments.shape[1]} moments, chi-square is a rough guide to J.")
    if not rows:
        raise DataError("There are as many moments as parameters, so all hold exactly and nothing is left to test.")
    frame = pd.DataFrame(rows.values(), pd.Index(rows, name="block"), ["statistic", "df", "p_value"])
    return Table(frame, [*estimates.description, "Chi-square test that all the moments hold (Hansen's J)"], notes)


def _statistic(moments: np.ndarray, slope: np.ndarray, own: slice, influence: np.ndarray) -> float:
    """Σg lies in the directions that the block's own parameters cannot reach. Other blocks add to its variance."""
    unit = np.linalg.norm(moments, axis=0)
    whitening = np.linalg.inv(np.linalg.qr(moments / unit, mode="r")) / unit[:, None]
    reached = np.linalg.qr(whitening.T @ slope[:, own], mode="complete")[0]
    free = whitening @ reached[:, own.stop - own.start :]
    total, terms = moments.sum(0) @ free, (moments + influence @ slope.T) @ free
    return float(total @ scipy.linalg.solve(terms.T @ terms, total, assume_a="sym"))


def refuse_dependent_moments(problem: DataProblem, flat: np.ndarray, number: int) -> None:
    """For a block whose scores are not finite. If its moments are, then S has no inverse."""
    if not problem.blocks[number].is_moments:
        return
    moments, slope = map(np.asarray, moments_and_slope(problem, flat, number))
    if np.isfinite(moments).all() and np.isfinite(slope).all():
        raise UnsolvableError(
            f"The {moments.shape[1]} moments of block {problem.blocks[number].block.name!r} are linearly dependent, or "
            f"too many for {np.count_nonzero(problem.sizes()):,} clusters, so they cannot be weighted. Drop those that "
            "follow from the others, and keep them far fewer than the clusters. If they are dependent only at this "
            "value, as they may be at zero, try another init. Centre a year before you square it."
        )
