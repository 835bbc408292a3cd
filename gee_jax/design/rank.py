"""Refuses collinear terms, and conditions nearly collinear ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from gee_jax.errors import DataError, listing

_WELL_CONDITIONED = 1e-5  # smallest eigenvalue of the scaled X'X that loses no digit that matters
_COLLINEAR = 1e-7  # R's lm uses the same, but here it applies after centring


def conditioning(matrix: np.ndarray, names: Sequence[str], where: str = "") -> np.ndarray | None:
    """None for a well-conditioned design; otherwise T such that X T is orthogonal.

    The bread squares the design's condition number, so a calendar year and its square would lose every digit.
    """
    if not len(names):
        raise DataError("The formula has no terms to estimate. Add one.")
    if len(matrix) < len(names):
        raise DataError(f"{len(names)} terms cannot be estimated from {len(matrix)} rows{where}. Use fewer terms.")
    gram = matrix.T @ matrix
    lengths = np.sqrt(np.diag(gram))
    if not np.isfinite(lengths).all():
        raise DataError(f"The term {_named(names, ~np.isfinite(lengths))} is too large to square. Rescale it.")
    if (lengths == 0).any():
        raise DataError(f"The term {_named(names, lengths == 0)} is zero in every row{where}. Drop it.")
    if np.linalg.eigvalsh(gram / np.outer(lengths, lengths))[0] > _WELL_CONDITIONED:
        return None

    triangle: Any = np.empty((0, len(names)))  # NumPy's stubs take mode="r" to return Q too
    for start in range(0, len(matrix), 20_000):
        triangle = np.linalg.qr(np.vstack([triangle, matrix[start : start + 20_000] / lengths]), mode="r")
    # Past a leading intercept, the rest of the triangle belongs to the centred columns.
    skip = int(names[0] == "Intercept")
    centred = np.linalg.norm(triangle[skip:, skip:], axis=0)
    scale = np.concatenate([np.ones(skip), np.maximum(centred, 1e-6)])
    _, values, right = np.linalg.svd(triangle[skip:, skip:] / scale[skip:])
    if (null := right[values < _COLLINEAR] / scale[skip:]).size:
        weights = np.abs(np.hstack([null @ triangle[:skip, skip:].T, null]))
        involved = (weights > 1e-5 * weights.max(1, keepdims=True)).any(0)
        raise DataError(f"The terms {_named(names, involved)} are collinear{where}. Drop one of them.")
    return scipy.linalg.solve_triangular(triangle, np.eye(len(names))) / lengths[:, None] * len(matrix) ** 0.5


def centred_within(matrix: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Subtracts each group's mean. A column that is constant in a group becomes exactly zero there."""
    _, first, codes, sizes = np.unique(group, return_index=True, return_inverse=True, return_counts=True)
    shifted = matrix - matrix[first][codes]
    means = np.array([np.bincount(codes, column) for column in shifted.T]).reshape(-1, len(sizes)) / sizes
    return shifted - means.T[codes]


def require_variation(centred: np.ndarray, names: Sequence[str], where: str) -> None:
    if (constant := ~centred.any(0)).any():
        raise DataError(f"The term {_named(names, constant)} never varies {where}, so it has no effect here. Drop it.")


def _named(names: Sequence[str], flagged: np.ndarray | np.bool_) -> str:
    return listing(np.array(names, dtype=object)[flagged], 12)
