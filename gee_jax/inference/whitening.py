"""A regression's clusters in the coordinates where V_i = I, and their hat matrices there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from gee_jax.engine.chunks import only
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import MeanModel, MeanParts
from gee_jax.engine.linalg import matmul, transpose
from gee_jax.engine.solution import Solution
from gee_jax.inference.matrices import Explicit, Thin, whole
from gee_jax.inference.record import Record


def mean_models(solution: Solution) -> list[MeanModel]:
    """For each group of clusters, the regression that makes up all the reported equations. Empty if none does."""
    problem = solution.solved and solution.solved.problem
    block, *others = (block for block in solution.layout.blocks if not block.nuisance)
    if not isinstance(problem, DataProblem) or problem.exact or others or not block.information:
        return []
    return [each for data in problem.data() for each in problem.system.mean_models(*data) if each.block == block.name]


class Whitened(NamedTuple):
    """With V = A^½ F F' A^½. Rows that are not used are zero."""

    factor: Float[Array, "n n"]  # F
    design: Float[Array, "n p"]  # F⁻¹A^(−½)D
    residuals: Float[Array, " n"]  # F⁻¹A^(−½)r

    @classmethod
    def of(cls, parts: MeanParts, used: Bool[Array, " n"]) -> "Whitened":
        upper = only(used[:, None] & used[None, :], jnp.triu(parts.correlation, 1))
        factor = jnp.linalg.cholesky(upper + upper.T + jnp.eye(len(used)))
        both = only(used, jnp.column_stack([parts.slopes, parts.residuals]) / parts.deviations[:, None])
        both = solve_triangular(factor, both, lower=True)
        return cls(factor, both[:, :-1], both[:, -1])


def hat_matrices(record: Record, designs: Float[Array, "k n p"]) -> Explicit:
    """H_ii for whitened designs, in the smaller form. They allow for a score test's restriction."""
    model = record.model if record.free is None else record.free @ record.model
    designs = designs * record.unit[None, None, :]
    thin = Thin(matmul(designs, model), transpose(designs))
    return thin if designs.shape[1] > 2 * record.p else whole(thin)
