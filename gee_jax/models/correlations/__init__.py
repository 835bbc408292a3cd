"""Working correlations for one cluster, and the choice among them."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gee_jax.errors import DataError, choose, is_number, whole_number
from gee_jax.models.correlations.base import Correlation, Exchangeable, FixedExchangeable
from gee_jax.models.correlations.periods import ByPeriod, Cohort, Decay, Nested
from gee_jax.models.correlations.visits import (
    AR1,
    MMRM,
    ContinuousAR1,
    FixedMatrix,
    MDependent,
    Stationary,
    Unstructured,
)

# A structure's name, a fixed exchangeable correlation, or a fixed matrix.
CorrelationLike: TypeAlias = str | float | ArrayLike | Correlation

_BY_VISIT = (AR1, ContinuousAR1, Unstructured, MMRM, MDependent, Stationary)
NAMED = {kind.name: kind for kind in (Correlation, Exchangeable, *_BY_VISIT, Nested, Decay, Cohort)}


def resolve_correlation(
    corr: CorrelationLike, m: int | None = None, time_points: int | None = None, subcluster: str | None = None
) -> Correlation:
    if isinstance(corr, Correlation):
        return corr
    kind = choose("working correlation", corr, NAMED)() if isinstance(corr, str) else Correlation()
    if subcluster is not None and not isinstance(kind, ByPeriod):
        raise DataError("subcluster applies only to corr='nested', 'decay' or 'cohort'. Leave it out.")
    if m is not None and not isinstance(kind, MDependent):
        raise DataError("m applies only to corr='m-dependent' or 'stationary'. Leave it out.")
    if time_points is not None and not isinstance(kind, Unstructured | ByPeriod):
        raise DataError("time_points applies only to corr='unstructured', 'mmrm' or one by periods. Leave it out.")
    points = None if time_points is None else whole_number("time_points", time_points, 2)
    if isinstance(kind, ByPeriod):
        return replace(kind, column=subcluster, most=points)
    if isinstance(kind, MDependent):
        return replace(kind, m=1 if m is None else whole_number("m", m, 1))
    if isinstance(kind, Unstructured):
        return replace(kind, time_points=points)
    return kind if isinstance(corr, str) else _fixed(corr)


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
