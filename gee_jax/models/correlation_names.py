"""From what a user gives as `corr` to a working correlation."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gee_jax.errors import DataError, choose, is_number, whole_number
from gee_jax.models.correlations import (
    AR1,
    ContinuousAR1,
    Correlation,
    Exchangeable,
    FixedExchangeable,
    FixedMatrix,
    MDependent,
    Unstructured,
)
from gee_jax.models.nested import Nested

# A structure's name, a fixed exchangeable correlation, or a fixed matrix.
CorrelationLike: TypeAlias = str | float | ArrayLike | Correlation

_NAMED = {kind.name: kind for kind in (Correlation, Exchangeable, AR1, ContinuousAR1, Unstructured, MDependent, Nested)}


def resolve_correlation(
    corr: CorrelationLike, m: int | None = None, time_points: int | None = None, subcluster: str | None = None
) -> Correlation:
    if isinstance(corr, Correlation):
        return corr
    kind = choose("working correlation", corr, _NAMED) if isinstance(corr, str) else None
    if subcluster is not None and kind is not Nested:
        raise DataError("subcluster applies only to corr='nested'. Leave it out.")
    if m is not None and kind is not MDependent:
        raise DataError("m applies only to corr='m-dependent'. Leave it out.")
    if time_points is not None and kind is not Unstructured:
        raise DataError("time_points applies only to corr='unstructured'. Leave it out.")
    if kind is Nested:
        return Nested(subcluster)
    if kind is MDependent:
        return MDependent(1 if m is None else whole_number("m", m, 1))
    if kind is Unstructured:
        return Unstructured(None if time_points is None else whole_number("time_points", time_points, 2))
    return kind() if kind is not None else _fixed(corr)


def _fixed(corr: ArrayLike) -> Correlation:
    if is_number(corr):
        if not -1 < corr < 1:
            raise DataError(f"A fixed correlation must lie between −1 and 1, not {corr}.")
        return FixedExchangeable(float(corr))
    try:
        matrix = np.asarray(corr, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] > 0
    if not (square and np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise DataError("corr must be a name, a number, or a symmetric matrix with ones on its diagonal.")
    if (least := np.linalg.eigvalsh(matrix)[0]) <= 0:
        raise DataError(f"The fixed correlation is not positive definite: it has eigenvalue {least:.3g}. Correct it.")
    return FixedMatrix(tuple(map(tuple, matrix.tolist())))
