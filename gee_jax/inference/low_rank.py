"""Thin factors of the leverages, for many coefficients and small clusters.

A regression's Ω_i has no higher rank than its cluster has rows. One direction more than that, drawn at random, then
finds its range (Halko, Martinsson and Tropp, 2011), so that no p × p matrix is derived for each cluster.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.chunks import Fold, only
from gee_jax.engine.data_problem import DataProblem, Slopes
from gee_jax.engine.linalg import epsilon, matmul, transpose
from gee_jax.engine.solution import Solution, solved
from gee_jax.inference.matrices import Thin


class LowRank(eqx.Module):
    """A bound on the rank that has been checked for every cluster, and the factors if there is room for them."""

    rank: int = eqx.field(static=True)
    stored: tuple[Array, Array] | None = None


def fold_factors(
    solution: Solution,
    to_influence: Array,
    unit: Array,
    rank: int,
    fn: Callable[[Thin, Array, PyTree, Array], Fold],
    items: PyTree,
) -> Fold:
    """Applies `fn(leverages, ranks, items, fresh)` to chunks. The factors hold only where `ranks` is at most `rank`."""
    problem, profile, layout = solved(solution).problem, solved(solution).profile, solution.layout
    assert isinstance(problem, DataProblem)
    draws = jnp.asarray(np.random.default_rng(0).normal(size=(rank + 1, len(unit))), unit.dtype)
    probes = jnp.zeros((rank + 1, layout.size), unit.dtype).at[:, layout.reported].set(draws * unit[None, :])
    outer = to_influence if profile is None else to_influence @ profile

    def on_chunk(slopes: Slopes, own: PyTree, fresh: Array) -> Fold:
        left, triangle = jnp.linalg.qr(transpose(slopes.along(probes) @ outer.T))
        right = slopes.of(transpose(left) @ outer)[:, :, layout.reported] * unit[None, None, :]
        return fn(Thin(left, right), _ranks(triangle, matmul(right, draws.T)), own, fresh)

    return problem.fold_slopes(solution.flat, on_chunk, items, rank + 1)


def _ranks(triangle: Array, again: Array) -> Array:
    """`again` is the triangle by reverse mode. Where that differs, as by a NaN, the rank counts as full."""
    tolerance, size = epsilon() ** 0.7, triangle.shape[-1]
    sound = jnp.abs(again - triangle).max((1, 2)) <= tolerance**0.7 * jnp.abs(triangle).max((1, 2))
    values = jnp.linalg.svd(only(sound, triangle), compute_uv=False)
    return jnp.where(sound, (values > tolerance * values[:, :1]).sum(1), size)
