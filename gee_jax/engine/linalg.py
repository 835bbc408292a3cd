"""Small dense linear algebra that lowers to every device and never raises. It takes NumPy's arrays too."""

import jax
import numpy as np
from jax import Array

from gee_jax.engine.arrays import namespace, repeat

# Below this size a broadcast product fuses with its neighbours, and beats a call to a matrix library.
FUSED_SIZE = 4
_LARGEST_ON_HOST = 300  # beyond it, compiled elimination repays its compilation


def epsilon() -> float:
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def matmul(left: Array, right: Array) -> Array:
    if namespace(left, right) is np:
        return _matmul_on_host(left, right)
    if left.shape[-1] > FUSED_SIZE:
        return left @ right
    rank = max(left.ndim, right.ndim)
    left, right = (jax.lax.broadcast_to_rank(matrices, rank) for matrices in (left, right))
    terms = [left[..., :, k : k + 1] * right[..., k : k + 1, :] for k in range(left.shape[-1])]
    return sum(terms[1:], terms[0])


def _matmul_on_host(left: Array, right: Array) -> Array:
    """One library call for all the matrices, where NumPy would make one for each."""
    if left.ndim == 3 and right.ndim == 2 and left.flags.c_contiguous:  # type: ignore[attr-defined]
        return (left.reshape(-1, left.shape[-1]) @ right).reshape(*left.shape[:-1], right.shape[-1])
    return left @ right


def dots(left: Array, right: Array) -> Array:
    """Along the last axis."""
    return np.einsum("...a,...a->...", left, right) if namespace(left, right) is np else (left * right).sum(-1)


def matvec(matrices: Array, vectors: Array) -> Array:
    return dots(matrices, vectors[..., None, :])


def identity_like(matrices: Array) -> Array:
    xp = namespace(matrices)
    return xp.broadcast_to(xp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)


def inverse(matrices: Array) -> Array:
    """Inverts a batch of well-scaled matrices. A singular one gives huge or non-finite entries."""
    size = matrices.shape[-1]
    if size == 1:
        return 1 / matrices
    if size > 2:
        return solve(matrices, identity_like(matrices))
    a, b, c, d = (matrices[..., row : row + 1, column : column + 1] for row in (0, 1) for column in (0, 1))
    return ((a + d) * identity_like(matrices) - matrices) / (a * d - b * c)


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
    try:
        return namespace(matrix).linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        return matrix * np.nan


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
        return _gauss_jordan(matrix)


_Elimination = tuple[Array, Array, Array]


def _gauss_jordan(matrix: Array) -> tuple[Array, Array]:
    xp = namespace(matrix)
    size = matrix.shape[0]
    index = xp.arange(size)
    tolerance = epsilon() ** 0.77
    largest = xp.abs(matrix).max(axis=1, keepdims=True)
    table = xp.concatenate([matrix, xp.eye(size, dtype=matrix.dtype)], axis=1) / xp.where(largest > 0, largest, 1)

    def eliminate(k: Array, state: _Elimination) -> _Elimination:
        table, magnitude, solves = state
        column = table[:, k]
        usable = (solves < 0) & (xp.abs(column) > tolerance * magnitude[:, k])
        pivot = xp.argmax(xp.where(usable, xp.abs(column), -1))
        is_pivot = usable & (index == pivot)
        row = xp.where(usable[pivot], table[pivot] / column[pivot], 0)
        removed = column[:, None] * row[None, :]
        table = xp.where(is_pivot[:, None], row[None, :], table - removed)
        return table, magnitude + xp.abs(removed), xp.where(is_pivot, k, solves)

    table, _, solves = repeat(size, eliminate, (table, xp.abs(table), xp.full(size, -1)))
    placed = index[:, None] == solves[None, :]
    result = xp.where(placed.any(1)[:, None], table[xp.argmax(placed, axis=1), size:], 0)
    # Σ_k |B_jk A_kj| is the variance inflation factor's scale-free counterpart for a general matrix.
    inflation = xp.abs(result * matrix.T).sum(1)
    return result, placed.any(1) & (inflation < 1 / tolerance)


_invert = jax.custom_jvp(_gauss_jordan)
_compiled_invert = jax.jit(_invert)


@_invert.defjvp
def _invert_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple]:
    result, determined = _invert(*primals)
    return (result, determined), (-result @ tangents[0] @ result, np.zeros(determined.shape, jax.dtypes.float0))
