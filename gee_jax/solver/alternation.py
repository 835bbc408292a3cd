"""Steps for one block after another, with no line search, where some block has a `safe_step`.

Such a block climbs an objective of its own, as REML does. Along a ridge of it Newton's corrections grow, so that every
whole step is refused although it leads the right way.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.linalg import invert, matvec
from gee_jax.engine.problem import Problem
from gee_jax.solver.host import HostEquations, HostProblem
from gee_jax.tracing.compilation import Compiled

_MOST_CYCLES = 1000
_SETTLED = 1e-7  # in standard errors


def has_safe_step(problem: Problem) -> bool:
    return isinstance(problem, DataProblem) and any(block.equation.safe_step for block in problem.blocks)


@Compiled
def _one_round(problem: DataProblem, flat: Array) -> Array:
    for block in problem.blocks:
        total, slope = problem.diagonal_block(flat, block.number)
        if (safe_step := block.equation.safe_step) is None:
            step = matvec(invert(slope)[0], total)
        else:
            step = safe_step(flat[block.span], total, slope, (problem.sizes() > 0).sum())
        flat = jnp.concatenate([flat[: block.span.start], flat[block.span] + step, flat[block.span.stop :]])
    return flat


def alternate(host: HostProblem, equations: HostEquations, start: np.ndarray) -> np.ndarray:
    """With the squared extrapolation of Varadhan and Roland (2008)."""

    def advanced(flat: np.ndarray) -> np.ndarray:
        host.on_evaluation()
        return np.asarray(_one_round(host.problem, flat.astype(start.dtype)))

    linear = equations.linearize(flat := advanced(start))
    unit, reach = np.linalg.norm(np.asarray(invert(linear.bread)[0]) @ linear.scores.T, axis=1), 4.0  # type: ignore[arg-type]
    weight = np.nan_to_num(1 / (unit + 1e-6 * np.abs(flat)), posinf=0)  # a parameter may be known exactly
    for _ in range(_MOST_CYCLES):
        second = advanced(first := advanced(flat))
        if not np.isfinite(second).all() or np.abs(weight * (second - first)).max() < _SETTLED:
            return first
        step, bend = first - flat, second - 2 * first + flat
        length = np.clip(np.linalg.norm(weight * step) / np.linalg.norm(weight * bend), 1, reach)
        leap = advanced(flat + 2 * length * step + length**2 * bend)
        if np.isfinite(leap).all():
            flat, reach = leap, reach * (2 if length == reach else 1)
        else:
            flat, reach = second, max(2, length / 4)
    return flat
