"""Small dense linear algebra that lowers to every device and never raises. It takes NumPy's arrays too."""

from contextlib import suppress

import jax
import numpy as np
from jax import Array

from gee_jax.engine.arrays import namespace, repeat

# Below this size a broadcast product fuses with its neighbours, and beats a call to a matrix library.
FUSED_SIZE = 4
# Up to this size, factorisations are written out: a call to LAPACK stops XLA from making one kernel of a loop.
_WRITTEN_OUT = 12
_LARGEST_ON_HOST = 300  # beyond it, compiled elimination repays its compilation


def epsilon() -> float:
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def matmul(left: Array, right: Array) -> Array:
    on_host = namespace(left, right) is np
    if on_host and left.ndim == 3 and right.ndim == 2 and left.flags.c_contiguous:  # type: ignore[attr-defined]
        # One library call for all the matrices, where NumPy would make one for each.
        return (left.reshape(-1, left.shape[-1]) @ right).reshape(*left.shape[:-1], right.shape[-1])
    if on_host or left.shape[-1] > FUSED_SIZE:
        return left @ right
    rank = max(left.ndim, right.ndim)
    left, right = (jax.lax.broadcast_to_rank(matrices, rank) for matrices in (left, right))
    terms = [left[..., :, k : k + 1] * right[..., k : k + 1, :] for k in range(left.shape[-1])]
    return sum(terms[1:], terms[0])


def dots(left: Array, right: Array) -> Array:
    """Along the last axis."""
    return np.einsum("...a,...a->...", left, right) if namespace(left, right) is np else (left * right).sum(-1)


def matvec(matrices: Array, vectors: Array) -> Array:
    return dots(matrices, vectors[..., None, :])


def identity_like(matrices: Array) -> Array:
    xp = namespace(matrices)
    return xp.broadcast_to(xp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)


def determinant_of_two(matrices: Array) -> Array:
    """`[..., 1, 1]`, for 2 × 2 matrices."""
    return matrices[..., :1, :1] * matrices[..., 1:, 1:] - matrices[..., :1, 1:] * matrices[..., 1:, :1]


def inverse(matrices: Array) -> Array:
    """Inverts a batch of well-scaled matrices. A singular one gives huge or non-finite entries."""
    size = matrices.shape[-1]
    if size == 1:
        return 1 / matrices
    if size == 2:
        trace = matrices[..., :1, :1] + matrices[..., 1:, 1:]
        return (trace * identity_like(matrices) - matrices) / determinant_of_two(matrices)
    if _is_written_out(matrices):
        table, pivots = _eliminate(matrices, None)
        return matmul(matmul(pivots, table), pivots)
    return solve(matrices, identity_like(matrices))


def _is_written_out(matrices: Array) -> bool:
    return isinstance(matrices, Array) and matrices.shape[-1] <= _WRITTEN_OUT


def solve(matrices: Array, right: Array) -> Array:
    """M⁻¹ right, for well-scaled M. A singular one gives huge or non-finite entries."""
    xp = namespace(matrices, right)
    try:
        return xp.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices).sign == 0)[..., None, None]
        return xp.where(singular, np.nan, xp.linalg.solve(xp.where(singular, identity_like(matrices), matrices), right))


def cholesky(matrix: Array) -> Array:
    """Of the symmetric part. NaN unless that is positive definite."""
    xp, matrix = namespace(matrix), (matrix + matrix.T) / 2
    if not _is_written_out(matrix):
        try:
            return xp.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return matrix * np.nan
    index = xp.arange(len(matrix))[:, None]

    def next_column(k: Array, table: Array) -> Array:
        column = _line(table, k, 1)
        column = xp.where(index >= k, column, 0) / xp.sqrt(_line(column, k, 0))
        return xp.where(k == index.T, column, table - column * column.T)

    factor = repeat(len(matrix), next_column, matrix)
    return xp.where(xp.isfinite(factor).all(), factor, np.nan)


def _line(matrices: Array, index: Array, axis: int) -> Array:
    """One row or column, with its axis kept."""
    if isinstance(matrices, Array):
        return jax.lax.dynamic_slice_in_dim(matrices, index, 1, axis % matrices.ndim, allow_negative_indices=False)
    return matrices.take([index], axis)


def invert(matrix: Array) -> tuple[Array, Array]:
    """Gauss-Jordan inverse of one matrix, with a rank test that no scaling of rows or columns can change.

    A pivot is unusable when it is only the rounding left by cancellation. Its variable is then dropped, so that the
    solver can leave a singular starting point.

    Returns:
        A generalised inverse, and for each column whether the matrix determines it.
    """
    if isinstance(matrix, Array):
        return _invert(matrix)
    if len(matrix) > _LARGEST_ON_HOST:
        return jax.device_get(_compiled_invert(matrix))
    with np.errstate(all="ignore"):
        with suppress(np.linalg.LinAlgError):  # far from singular there is no rank to test, and LAPACK is quicker
            largest = abs(matrix).max(axis=1, keepdims=True)
            result = np.linalg.inv(matrix / largest) / largest.T
            if (is_clear := abs(result * matrix.T).sum(1) < epsilon() ** -0.4).all():
                return result, is_clear
        return _gauss_jordan(matrix)


_Elimination = tuple[Array, Array | None, Array]


def _eliminate(matrices: Array, tolerance: float | None) -> tuple[Array, Array]:
    """Gauss-Jordan elimination in place, with partial pivoting. The inverse is `pivots @ table @ pivots`.

    A column gets no pivot if each candidate is within `tolerance` of all that was added up in it. Without a tolerance
    a pivot may be zero.

    Returns:
        The table, and the matrix with a one at (k, i) where row i was the pivot of column k.
    """
    xp, size = namespace(matrices), matrices.shape[-1]
    down = xp.arange(size).reshape((1,) * (matrices.ndim - 2) + (size, 1))
    across = transpose(down)

    def eliminate(k: Array, state: _Elimination) -> _Elimination:
        table, magnitude, solves = state
        column = _line(table, k, -1)
        sizes, usable = abs(column), solves < 0
        if magnitude is not None and tolerance is not None:
            usable &= sizes > tolerance * _line(magnitude, k, -1)
        is_pivot = usable & (down == xp.where(usable, sizes, -1.0).argmax(-2, keepdims=True))
        table = xp.where(across == k, is_pivot, table)
        row = _chosen_row(is_pivot, table) / xp.where(is_pivot, column, 1.0).prod(-2, keepdims=True)
        removed = column * row
        magnitude = None if magnitude is None else magnitude + abs(removed)
        return xp.where(is_pivot, row, table - removed), magnitude, xp.where(is_pivot, k, solves)

    start = (matrices, None if tolerance is None else abs(matrices), xp.full((*matrices.shape[:-1], 1), -1))
    table, _, solves = repeat(size, eliminate, start)
    return table, (down == transpose(solves)).astype(table.dtype)


def _chosen_row(is_chosen: Array, table: Array) -> Array:
    """Zero if none is chosen. A sum serves a batch of small matrices better than a gather."""
    xp = namespace(table)
    if _is_written_out(table):
        return xp.where(is_chosen, table, 0.0).sum(-2, keepdims=True)
    return xp.where(is_chosen.any(), _line(table, is_chosen.argmax(), 0), 0.0)


def _gauss_jordan(matrix: Array) -> tuple[Array, Array]:
    xp, tolerance = namespace(matrix), epsilon() ** 0.77
    largest = abs(matrix).max(axis=1, keepdims=True)
    largest = xp.where(largest > 0, largest, 1.0)
    table, pivots = _eliminate(matrix / largest, tolerance)
    placed = pivots.any(1)
    table = xp.where(pivots.any(0)[:, None] & placed[None, :], table, 0.0)  # what is dropped may hold a NaN
    result = pivots @ table @ pivots / largest.T
    # Σ_k |B_jk A_kj| is the variance inflation factor's scale-free counterpart for a general matrix.
    inflation = abs(result * matrix.T).sum(1)
    return result, placed & (inflation < 1 / tolerance)


_invert = jax.custom_jvp(_gauss_jordan)
_compiled_invert = jax.jit(_invert)


@_invert.defjvp
def _invert_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple]:
    result, determined = _invert(*primals)
    return (result, determined), (-result @ tangents[0] @ result, np.zeros(determined.shape, jax.dtypes.float0))
