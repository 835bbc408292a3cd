"""A regression's clusters in the coordinates where V_i = I, and their hat matrices there."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from gee_jax.engine.chunks import only
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.linalg import epsilon
from gee_jax.engine.mean_model import MeanModel, MeanParts
from gee_jax.engine.solution import Solution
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


def hat_root(record: Record) -> Float[Array, "p p"]:
    """G, where a whitened design X has the hat matrix XGG'X'. It allows for a score test's restriction."""
    model = record.model if record.free is None else record.free @ record.model
    values, vectors = jnp.linalg.eigh(model)
    return record.unit[:, None] * vectors * jnp.sqrt(values.clip(0))[None, :]


def residual_powers(design: Float[Array, "n p"], root: Float[Array, "p p"]) -> Callable[[float, Array], Array]:
    """Multiplies columns by a power of I − H_ii, which is zero in any direction where the leverage is one."""
    directions, sizes, _ = jnp.linalg.svd(design @ root, full_matrices=False)
    rest = 1 - sizes**2
    regular = rest > epsilon() ** 0.5

    def times(exponent: float, columns: Array) -> Array:
        gain = jnp.where(regular, jnp.where(regular, rest, 1) ** exponent, 0) - 1
        return columns + directions @ (gain[:, None] * (directions.T @ columns))

    return times
