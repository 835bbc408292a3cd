"""A square matrix for each cluster, held whole, as thin factors, or by its products with vectors."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import Fold, only
from gee_jax.engine.data_problem import DataProblem, Slopes
from gee_jax.engine.linalg import dots, epsilon, identity_like, matmul, matvec, transpose
from gee_jax.engine.solution import Solution, solved

# Small enough to leave every norm as it is, and a power of two so that it rounds nothing.
_COUPLING = 2.0**-30
_FEW = 3  # rows are few if they have so many times more columns


class Thin(NamedTuple):
    """left · right, plus I if `near_identity`."""

    left: Float[Array, "k p r"]
    right: Float[Array, "k r p"]
    near_identity: bool = False


class Implicit(NamedTuple):
    """Matrices that cost less to apply to a few rows than to form."""

    formed: Callable[[], Array]
    applied: Callable[[Array, bool], Array]  # rows times the matrices, or if the flag is set times their transposes


Explicit: TypeAlias = Array | Thin
Matrices: TypeAlias = Explicit | Implicit


def gram(vectors: Array) -> Array:
    return vectors.T @ vectors


def is_indefinite(matrix: np.ndarray) -> bool:
    """For a finite matrix with a positive diagonal."""
    scale = np.diag(matrix) ** -0.5
    return bool(np.linalg.eigvalsh(matrix * np.outer(scale, scale))[0] < -1e-8)


def whole(matrices: Matrices) -> Array:
    if isinstance(matrices, Implicit):
        return matrices.formed()
    if not isinstance(matrices, Thin):
        return matrices
    product = matmul(matrices.left, matrices.right)
    return product + identity_like(product) if matrices.near_identity else product


def rows_times(rows: Array, matrices: Matrices) -> Array:
    """`rows` are `[q, p]`, or `[k, q, p]` where each cluster has its own."""
    if isinstance(matrices, Implicit) and _FEW * rows.shape[-2] <= rows.shape[-1]:
        return matrices.applied(rows, False)
    if not isinstance(matrices, Thin):
        return matmul(rows, whole(matrices))
    product = matmul(matmul(rows, matrices.left), matrices.right)
    return product + (rows[None] if rows.ndim == 2 else rows) if matrices.near_identity else product


def times_vectors(matrices: Matrices, vectors: Array) -> Array:
    if isinstance(matrices, Implicit) and vectors.shape[-1] >= _FEW:
        return matrices.applied(vectors[:, None, :], True)[:, 0]
    if not isinstance(matrices, Thin):
        return matvec(whole(matrices), vectors)
    product = matvec(matrices.left, matvec(matrices.right, vectors))
    return product + vectors if matrices.near_identity else product


# The rest is for matrices that are not `near_identity`.


def transposed(matrices: Explicit) -> Explicit:
    if not isinstance(matrices, Thin):
        return transpose(matrices)
    return Thin(transpose(matrices.right), transpose(matrices.left))


def of_some(kept: Array, matrices: Explicit) -> Explicit:
    """Zero for the other clusters."""
    if not isinstance(matrices, Thin):
        return only(kept, matrices)
    return Thin(only(kept, matrices.left), only(kept, matrices.right))


def between(first: Array, matrices: Matrices, second: Array) -> Array:
    """`[k, q]`: a'M b, for each row a of `first` and its row b of `second`."""
    if not isinstance(matrices, Thin):
        return dots(rows_times(first, matrices), second[None])
    return dots(matmul(first, matrices.left), matmul(second, transpose(matrices.right)))


def squared_lengths(rows: Array, matrices: Explicit, metric: Array) -> Array:
    """`[k, q]`: u'Σu, for each u = a'M."""
    if isinstance(matrices, Thin):
        metric = matmul(matmul(matrices.right, metric), transpose(matrices.right))
        matrices = matrices.left
    products = matmul(rows, matrices)
    return dots(matmul(products, metric), products)


def core(matrices: Explicit) -> Array:
    """Small matrices with the same eigenvalues other than zero, from whose functions `lifted` gives those of M.

    f(LR) = f(0) I + L g(RL) R with g(x) = (f(x) − f(0))/x, and g(RL) is a corner of f([[RL, I], [0, 0]]).
    """
    if not isinstance(matrices, Thin):
        return matrices
    inner, xp = matmul(matrices.right, matrices.left), namespace(matrices)
    upper = xp.concatenate([inner, _COUPLING * identity_like(inner)], axis=2)
    return xp.concatenate([upper, xp.zeros_like(upper)], axis=1)


def lifted(matrices: Explicit, of_core: Array, near_identity: bool = False) -> Explicit:
    """f(M) from f(core(M)), where f(0) is one if `near_identity`, and otherwise zero."""
    if not isinstance(matrices, Thin):
        return of_core
    rank = matrices.left.shape[-1]
    return Thin(matmul(matrices.left, of_core[:, :rank, rank:] / _COUPLING), matrices.right, near_identity)


# Thin factors of the leverages, for many coefficients and small clusters. A regression's Ω_i has no higher rank than
# its cluster has rows. One direction more than that, drawn at random, then finds its range (Halko, Martinsson and
# Tropp, 2011), so that no p × p matrix is derived for each cluster.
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
