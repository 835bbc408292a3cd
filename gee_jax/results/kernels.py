"""Where a fit's inference kernels run: in NumPy if its Ω_i are at hand, and otherwise compiled."""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.data_problem import DataProblem, Slopes
from gee_jax.engine.linalg import dots, invert
from gee_jax.engine.shards import rejoined, shards_of
from gee_jax.engine.solution import MOST_STORED, Solution
from gee_jax.inference.matrices import LowRank, fold_factors
from gee_jax.inference.record import Record
from gee_jax.solver.host import HostProblem
from gee_jax.tracing.compilation import Compiled
from gee_jax.tracing.operations import WHILE_LOOP
from gee_jax.tracing.traced import uses

T = TypeVar("T")

_SMALL_BESIDE_A_GPU = 2**18  # numbers in the Ω_i
_WORTH_FACTORING = 2**29  # K p³


class Kernel(Generic[T]):
    """A function of a solution, its `LowRank` or None, and further arguments."""

    def __init__(self, fn: Callable[..., T]) -> None:
        self._plain, self._compiled = fn, Compiled(fn)

    def __call__(self, solution: Solution, low_rank: LowRank | None, *arguments: PyTree) -> T:
        stored = solution.stored_omegas if low_rank is None else low_rank.stored
        if stored is None:
            return self._compiled(solution, low_rank, *arguments)
        if jax.default_backend() != "cpu" and sum(each.size for each in jax.tree.leaves(stored)) > _SMALL_BESIDE_A_GPU:
            # Without the model, fits of one shape share a compilation.
            return self._compiled(*jax.device_put((replace(solution, solved=None), low_rank)), *arguments)
        return self.in_numpy(solution, low_rank, *arguments)

    def in_numpy(self, solution: Solution, low_rank: LowRank | None, *arguments: PyTree) -> T:
        """For work that derives no Ω_i."""
        solution = replace(solution, solved=None)
        with np.errstate(all="ignore"):  # NaN stands for what does not exist
            return self._plain(*jax.tree.map(np.asarray, (solution, low_rank)), *arguments)


def variance_shares(problem: DataProblem, flat: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """`[K, q]`: c'B L_i M B'c with no block profiled out. That needs only one derivative for each contrast."""
    linear = HostProblem(problem).linearize(flat)
    scores, bread = linear.scores, linear.bread
    if linear.penalty is not None:
        scores, bread = scores - np.asarray(linear.penalty.scores), bread - np.asarray(linear.penalty.bread)
    inverse = invert(bread)[0]  # type: ignore[arg-type]
    rows = contrasts @ inverse
    directions = (scores @ rows.T).T @ scores @ inverse.T
    if linear.omegas is not None:
        return dots(rows @ np.asarray(linear.omegas), directions[None])  # type: ignore[return-value]
    shards = shards_of(problem)
    return rejoined(shards[0], _along.on_each(shards)(flat, rows.astype(flat.dtype), directions.astype(flat.dtype)))


@Compiled
def _along(problem: DataProblem, flat: Array, rows: Array, directions: Array) -> Array:
    def on_chunk(slopes: Slopes, *_: PyTree) -> tuple[Array, None]:
        return dots(slopes.along(directions), rows[None]), None

    return problem.fold_slopes(flat, on_chunk, None, len(rows))[0]


def low_rank_of(solution: Solution) -> LowRank | None:
    """Tries the rank of a regression, and then the highest that still saves work."""
    clusters, p = solution.scores.shape
    problem = solution.solved and solution.solved.problem
    if clusters * p**3 < _WORTH_FACTORING or not isinstance(problem, DataProblem):
        return None
    if problem.is_indivisible or problem.has_steps or uses(problem, WHILE_LOOP):  # such a loop has no reverse mode
        return None
    rows, highest = max(group.mask.shape[1] for group in problem.groups), p // 4
    for bound in dict.fromkeys([rows, highest] if rows <= highest else []):
        found, factors = _factored(solution, bound, 2 * clusters * p * (bound + 1) <= MOST_STORED)
        if (rank := int(found)) <= bound:
            if factors is None:
                return LowRank(rank)
            left, right = jax.device_get(factors)
            return LowRank(rank, (left[:, :, : rank + 1], right[:, : rank + 1]))
    return None


@Compiled
def _factored(solution: Solution, bound: int, keep: bool) -> tuple[Array, tuple[Array, Array] | None]:
    record = Record(solution)
    ranks, factors = fold_factors(
        solution,
        record.to_influence,
        record.unit,
        bound,
        lambda thin, ranks, *_: ((ranks, (thin.left, thin.right) if keep else None), None),
        None,
    )[0]
    return ranks.max(), factors
