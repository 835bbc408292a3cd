"""What a user asks of a regression block, checked as far as it can be without data."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jax import Array

from gee_jax.engine.clusters import Rows
from gee_jax.errors import DataError
from gee_jax.models.correlations import Correlation
from gee_jax.models.families import Family
from gee_jax.models.gee import GEE, GLM
from gee_jax.types import ArrayFunction, Theta

Settings = Mapping[str, Mapping[str, object]]


@dataclass(frozen=True)
class ClusterWeights:
    """Weights that this package computes from a cluster's rows together: `fn(theta, rows, mask)`."""

    fn: Callable[[Theta, Rows, Array], Array]


@dataclass(frozen=True, eq=False)
class Specification:
    """The arguments of `Regression`.

    Attributes:
        scope: What the formula's words meant where it was written.
        spans_unused: Whether V also spans the rows outside `where`, whose residuals then count as zero.
        fix_for_missing: The advice where a row that is used has a missing value.
    """

    formula: str
    family: Family
    corr: Correlation
    scale: float | str | None
    time: str | None
    offset: str | None
    trials: str | None
    weights: str | ArrayFunction | ClusterWeights | None
    where: str | ArrayFunction | None
    at: Settings
    nuisance: bool
    scope: dict[str, object]
    subcluster: str | None = None
    spans_unused: bool = False
    fix_for_missing: str = (
        "A stack drops no row. Drop them from the table, or keep them out of this block, as with where='y.notna()'."
    )

    def __post_init__(self) -> None:
        for role in ("time", "subcluster", "offset", "trials", "weights", "where"):
            value, takes_function = getattr(self, role), role in ("weights", "where")
            if not (isinstance(value, str | ClusterWeights | None) or (takes_function and callable(value))):
                raise DataError(
                    f"{role} must be a column's name{' or a function' * takes_function}, not {type(value).__name__}. "
                    "A Regression holds no data, so make the values a column of the table."
                )
        if callable(self.weights) and not _accepts(self.weights, 2):
            raise DataError("A function for weights takes (theta, row).")
        _check_settings(self.at)
        self.model(self.corr)

    @property
    def is_correlated(self) -> bool:
        return not self.corr.is_independence

    def model(self, corr: Correlation) -> GEE:
        weighted = self.weights is not None
        if self.is_correlated:
            return GEE(self.family, None, corr, self.scale, sampling_weights=weighted)
        return GLM(self.family, None, self.scale, sampling_weights=weighted)

    def meets_condition(self, row: Rows) -> Array:
        """For a `where` that is a function. It may take `theta` first, as the others do, but cannot depend on it."""
        assert callable(self.where)
        return self.where(row) if _accepts(self.where, 1) else self.where(_NoParameters(), row)


class _NoParameters:
    def __getitem__(self, name: object) -> Array:
        raise DataError("where cannot depend on theta, since the rows would change while solving. Use weights=.")


def _accepts(function: ArrayFunction, count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    return True


def _check_settings(at: Settings) -> None:
    if not isinstance(at, Mapping) or not all(isinstance(each, Mapping) and each for each in at.values()):
        raise DataError('at names each setting, and gives its values by column, as in at={"treated": {"a": 1}}.')
    for name, setting in at.items():
        for column, value in setting.items():
            if callable(value) or np.ndim(value) or pd.isna(value):  # type: ignore[arg-type]
                raise DataError(f"The setting {name!r} must give {column!r} one number or level, not {value!r}.")
