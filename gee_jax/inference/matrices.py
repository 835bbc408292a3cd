"""A square matrix for each cluster, held whole or as thin factors."""

from typing import NamedTuple, TypeAlias

from jax import Array
from jaxtyping import Float

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import only
from gee_jax.engine.linalg import dots, identity_like, matmul, matvec, transpose

# Small enough to leave every norm as it is, and a power of two so that it rounds nothing.
_COUPLING = 2.0**-30


class Thin(NamedTuple):
    """left · right, plus I if `near_identity`."""

    left: Float[Array, "k p r"]
    right: Float[Array, "k r p"]
    near_identity: bool = False


Matrices: TypeAlias = Array | Thin


def whole(matrices: Matrices) -> Array:
    if not isinstance(matrices, Thin):
        return matrices
    product = matmul(matrices.left, matrices.right)
    return product + identity_like(product) if matrices.near_identity else product


def rows_times(rows: Array, matrices: Matrices) -> Array:
    """`rows` are `[q, p]`, or `[k, q, p]` where each cluster has its own."""
    if not isinstance(matrices, Thin):
        return matmul(rows, matrices)
    product = matmul(matmul(rows, matrices.left), matrices.right)
    return product + (rows[None] if rows.ndim == 2 else rows) if matrices.near_identity else product


def times_vectors(matrices: Matrices, vectors: Array) -> Array:
    if not isinstance(matrices, Thin):
        return matvec(matrices, vectors)
    product = matvec(matrices.left, matvec(matrices.right, vectors))
    return product + vectors if matrices.near_identity else product


# The rest is for matrices that are not `near_identity`.


def transposed(matrices: Matrices) -> Matrices:
    if not isinstance(matrices, Thin):
        return transpose(matrices)
    return Thin(transpose(matrices.right), transpose(matrices.left))


def of_some(kept: Array, matrices: Matrices) -> Matrices:
    """Zero for the other clusters."""
    if not isinstance(matrices, Thin):
        return only(kept, matrices)
    return Thin(only(kept, matrices.left), only(kept, matrices.right))


def between(first: Array, matrices: Matrices, second: Array) -> Array:
    """`[k, q]`: a'M b, for each row a of `first` and its row b of `second`."""
    if not isinstance(matrices, Thin):
        return dots(matmul(first, matrices), second[None])
    return dots(matmul(first, matrices.left), matmul(second, transpose(matrices.right)))


def squared_lengths(rows: Array, matrices: Matrices, metric: Array) -> Array:
    """`[k, q]`: u'Σu, for each u = a'M."""
    if isinstance(matrices, Thin):
        metric = matmul(matmul(matrices.right, metric), transpose(matrices.right))
        matrices = matrices.left
    products = matmul(rows, matrices)
    return dots(matmul(products, metric), products)


def core(matrices: Matrices) -> Array:
    """Small matrices with the same eigenvalues other than zero, from whose functions `lifted` gives those of M.

    f(LR) = f(0) I + L g(RL) R with g(x) = (f(x) − f(0))/x, and g(RL) is a corner of f([[RL, I], [0, 0]]).
    """
    if not isinstance(matrices, Thin):
        return matrices
    inner, xp = matmul(matrices.right, matrices.left), namespace(matrices)
    upper = xp.concatenate([inner, _COUPLING * identity_like(inner)], axis=2)
    return xp.concatenate([upper, xp.zeros_like(upper)], axis=1)


def lifted(matrices: Matrices, of_core: Array, near_identity: bool = False) -> Matrices:
    """f(M) from f(core(M)), where f(0) is one if `near_identity`, and otherwise zero."""
    if not isinstance(matrices, Thin):
        return of_core
    rank = matrices.left.shape[-1]
    return Thin(matmul(matrices.left, of_core[:, :rank, rank:] / _COUPLING), matrices.right, near_identity)
