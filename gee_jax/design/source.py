"""Reads columns from any kind of table."""

from collections.abc import Mapping, Sized
from typing import Any, TypeAlias, TypeGuard

import narwhals as nw
import numpy as np
import pandas as pd
from narwhals.typing import IntoFrame
from numpy.typing import ArrayLike

from gee_jax.errors import DataError, unknown, warn

# A pandas, polars or Arrow table, or a dict of arrays.
Data: TypeAlias = pd.DataFrame | IntoFrame | Mapping[str, ArrayLike]
# A column's name, or one value per row.
Column: TypeAlias = str | ArrayLike

LINE = "line"


class Source:
    """A pandas, polars or Arrow table, or a dict of arrays. Columns are converted only when asked for."""

    def __init__(self, data: Data) -> None:
        if isinstance(data, Mapping):
            self._data: Any = data  # each kind of table has its own kind of key
            self.names, self.index = list(data), pd.RangeIndex(_common_length(data))
            _warn_of_other_orders(data)
        elif isinstance(data, pd.DataFrame):
            self._data, self.names, self.index = data, list(data.columns), data.index
        else:
            frame = nw.from_native(data, pass_through=True)
            if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
                kind = type(data).__name__
                raise DataError(f"data must be a pandas, polars or Arrow table, or a dict of arrays, not {kind}.")
            self._data = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
            self.names, self.index = self._data.columns, pd.RangeIndex(len(self._data))
        if not len(self.index):
            raise DataError("The table has no rows.")
        # How messages point to a row: by position, or by the line that a file reader recorded.
        self.places = self.index if self.index.name == LINE and self.index.is_unique else pd.RangeIndex(len(self.index))

    def raw(self, name: object) -> ArrayLike:
        if name not in self.names:
            raise unknown("column", name, self.names)
        if self.names.count(name) > 1:
            raise DataError(f"The table has several columns named {name!r}. Rename them.")
        column = self._data[name]
        if not isinstance(column, nw.Series):
            return column
        if column.dtype == nw.Categorical and column.implementation.is_polars():
            column = column.cast(nw.String)  # polars keeps such levels in no meaningful order
        return column.to_pandas()

    def column(self, name: object) -> pd.Series:
        values = self.raw(name)
        if np.ndim(values) != 1:
            raise DataError(f"Column {name!r} has shape {np.shape(values)}. It must hold one value per row.")
        values = values.array if isinstance(values, pd.Series) else _as_array(values)
        return pd.Series(values, index=self.places, name=name, copy=False)

    def given(self, role: str, column: Column) -> pd.Series:
        """An argument that names a column, or that holds a value for each row."""
        if isinstance(column, str) or np.ndim(column) == 0:
            return self.column(column)
        if np.shape(column) != (len(self.index),):
            raise DataError(f"{role} must be a column's name, or one value for each of the {len(self.index):,} rows.")
        if (
            isinstance(column, pd.Series)
            and isinstance(self._data, pd.DataFrame)
            and not column.index.equals(self.index)
        ):
            raise DataError(f"{role} is a Series whose index differs from the table's. Make it a column of the table.")
        return Source({role: column}).column(role).set_axis(self.places)


def _as_array(values: ArrayLike) -> ArrayLike:
    return values if isinstance(values, list | tuple | pd.api.extensions.ExtensionArray) else np.asarray(values)


def _common_length(data: Mapping[str, object]) -> int:
    lengths = {name: len(values) for name, values in data.items() if _has_rows(values)}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
        raise DataError(f"Every column needs the same number of rows on its first axis, but {found}.")
    return next(iter(lengths.values()), 0)


def _warn_of_other_orders(data: Mapping[str, object]) -> None:
    indexes = [(name, values.index) for name, values in data.items() if isinstance(values, pd.Series | pd.DataFrame)]
    for name, index in indexes[1:]:
        if not index.equals(indexes[0][1]) and index.isin(indexes[0][1]).all():
            warn(
                f"{name!r} and {indexes[0][0]!r} have the same index labels in other orders, but their rows are paired "
                "by position. Align them, or pass arrays."
            )


def _has_rows(values: object) -> TypeGuard[Sized]:
    return hasattr(values, "__len__") and not isinstance(values, str | Mapping) and getattr(values, "ndim", 1) > 0
