"""Reads columns from any kind of table."""

import copy
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sized
from typing import Any, NamedTuple, Self, TypeAlias, TypeGuard, TypeVar

import narwhals as nw
import numpy as np
import pandas as pd
from narwhals.typing import IntoFrame
from numpy.typing import ArrayLike

from gee_jax.errors import DataError, unknown
from gee_jax.formulas import columns as kinds
from gee_jax.threads import in_turn

# A pandas, polars or Arrow table, or a dict of arrays.
Data: TypeAlias = pd.DataFrame | IntoFrame | Mapping[str, ArrayLike]
# A column's name, or one value per row.
Column: TypeAlias = str | ArrayLike

LINE = "line"
T = TypeVar("T")


class Source:
    """A pandas, polars or Arrow table, or a dict of arrays. Columns are converted only when asked for."""

    def __init__(self, data: Data) -> None:
        self._labels: pd.Index | None = None  # pandas' labels of the rows
        self._added: Mapping[object, ArrayLike] = {}
        self._pins: dict[Hashable, Any] | None = None
        if isinstance(data, Mapping):
            self.names, self.index = list(data), pd.RangeIndex(_common_length(data))
            aligned, self._labels = _aligned(data)
            self._data: Any = aligned  # each kind of table has its own kind of key
        elif isinstance(data, pd.DataFrame):
            self._data, self.names, self.index, self._labels = data, list(data.columns), data.index, data.index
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

    @staticmethod
    def of(data: "Data | Source") -> "Source":
        return data if isinstance(data, Source) else Source(data)

    def having(self, columns: Mapping[str, ArrayLike]) -> Self:
        """The same table with further or other columns, given by position."""
        names = [*self.names, *(name for name in columns if name not in self.names)]
        return self._changed(names=names, _added=dict([*self._added.items(), *columns.items()]))

    def as_it_is_now(self) -> Self:
        """Shares the columns' memory, but not later changes to the table's order or layout."""
        if isinstance(data := self._data, pd.DataFrame):
            return self._changed(_data=data.copy(deep=False))
        return self._changed(_data=dict(data) if isinstance(data, Mapping) else data.clone())

    def pinning(self) -> Self:
        """Models of this table, and of any that is made from it, are all solved in the first one's coordinates."""
        return self._changed(_pins={})

    def pinned(self, key: Hashable, value: T) -> T:
        return value if self._pins is None else self._pins.setdefault(key, value)

    def _changed(self, **fields: object) -> Self:
        vars(changed := copy.copy(self)).update(fields)
        return changed

    @in_turn
    def raw(self, name: object) -> ArrayLike:
        if name not in self.names:
            raise unknown("column", name, self.names)
        if self.names.count(name) > 1:
            raise DataError(f"The table has several columns named {name!r}. Rename them.")
        return _in_numpy_types(self._added[name] if name in self._added else self._data[name], name)

    @property
    def has_index(self) -> bool:
        return isinstance(self._data, pd.DataFrame) and self.index.is_unique

    @property
    def has_labels(self) -> bool:
        return self._labels is not None

    @in_turn
    def frame(self, names: pd.Index) -> pd.DataFrame:
        """Many of the table's own columns, far more quickly than one by one."""
        if isinstance(self._data, pd.DataFrame):
            return self._data[names]
        if isinstance(self._data, Mapping):
            return pd.DataFrame({name: _as_array(_in_numpy_types(self._data[name], name)) for name in names})
        return self._data.select(list(names)).to_pandas()

    @in_turn
    def column(self, name: object) -> pd.Series:
        values = self.raw(name)
        if np.ndim(values) != 1:
            raise DataError(f"Column {name!r} has shape {np.shape(values)}. It must hold one value per row.")
        return pd.Series(_as_array(values), index=self.places, name=name, copy=False)

    def given(self, role: str, column: Column) -> pd.Series:
        """An argument that names a column, or that holds a value for each row."""
        if isinstance(column, list | tuple) and len({np.ndim(each) for each in column[:100]}) > 1:
            raise DataError(f"{role} mixes names and values. Add the values to the table, and give only names.")
        if isinstance(column, str) or np.ndim(column) == 0:
            return self.column(column)
        if np.shape(column) != (len(self.index),):
            raise DataError(f"{role} must be a column's name, or one value for each of the {len(self.index):,} rows.")
        if isinstance(column, pd.Series) and self._labels is not None and not column.index.equals(self._labels):
            raise DataError(f"{role} is a Series whose index differs from the table's. Make it a column of the table.")
        return Source({role: column}).column(role).set_axis(self.places)


def _in_numpy_types(values: ArrayLike, name: object) -> ArrayLike:
    """Keeps the order of levels. In Arrow's floats and pandas' nullable ones, NaN would not count as missing."""
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = pd.Series(values)
    if isinstance(values, pd.Series):
        if isinstance(values.dtype, pd.ArrowDtype):
            arrow = values.array.__arrow_array__()
            return _in_declared_order(arrow, name, pd.Series(arrow.to_pandas(integer_object_nulls=True).array))
        if not isinstance(values.dtype, np.dtype) and values.dtype.kind == "f":
            return pd.Series(values.to_numpy(float, na_value=np.nan))
        return values
    if not hasattr(values, "to_pandas"):
        return values
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series) and series.dtype == nw.Categorical and series.implementation.is_polars():
        return series.cast(nw.String).to_pandas()  # polars keeps such levels in no meaningful order
    native = series.to_native() if isinstance(series, nw.Series) else values
    if _is_ordered_dictionary(native):  # narwhals would give only its values
        return _in_declared_order(native, name, native.to_pandas())  # type: ignore[union-attr]
    return values.to_pandas()  # type: ignore[union-attr]


def _is_ordered_dictionary(values: object) -> bool:
    return getattr(getattr(values, "type", None), "ordered", False)


def _in_declared_order(arrow: object, name: object, column: pd.Series) -> pd.Series:
    """Each chunk of an Arrow column has a dictionary of its own, and Arrow merges them as it meets their levels."""
    if not _is_ordered_dictionary(arrow) or len(chunks := getattr(arrow, "chunks", ())) < 2:
        return column
    orders = [pd.Index(chunk.dictionary.to_pandas()) for chunk in chunks]
    fullest = max(orders, key=len)
    if not all(fullest[fullest.isin(order)].equals(order) for order in orders if len(order)):
        raise DataError(
            f"The chunks of column {name!r} list its levels in different orders, or none lists them all. Give every "
            "chunk the same dictionary."
        )
    return column.cat.reorder_categories(fullest)


def _as_array(values: ArrayLike) -> ArrayLike:
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        values = pd.Series(values.data).mask(np.ma.getmaskarray(values))
    if isinstance(values, pd.Series):
        return values.array
    return values if isinstance(values, list | tuple) else np.asarray(values)


def _common_length(data: Mapping[str, object]) -> int:
    lengths = {name: len(values) for name, values in data.items() if _has_rows(values)}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
        raise DataError(f"Every column needs the same number of rows on its first axis, but {found}.")
    return next(iter(lengths.values()), 0)


def _aligned(data: Mapping[str, ArrayLike]) -> tuple[Mapping[str, ArrayLike], pd.Index | None]:
    """Series are paired by their index, as in a data frame, and take the order of the first."""
    labelled = {name: values for name, values in data.items() if isinstance(values, pd.Series | pd.DataFrame)}
    if not labelled:
        return data, None
    first, labels = next((name, values.index) for name, values in labelled.items())
    others = {name: values for name, values in labelled.items() if not values.index.equals(labels)}
    all_labelled = len(labelled) == sum(map(_has_rows, data.values()))
    for name, values in others.items():
        if not (all_labelled and labels.is_unique and labels.isin(values.index).all()):
            raise DataError(
                f"{name!r} and {first!r} have different indexes, so it is unclear which rows belong together. Put the "
                "columns in one data frame, or pass .to_numpy() of each to pair them by position."
            )
    return {**data, **{name: values.reindex(labels) for name, values in others.items()}}, labels


def _has_rows(values: object) -> TypeGuard[Sized]:
    return hasattr(values, "__len__") and not isinstance(values, str | Mapping) and getattr(values, "ndim", 1) > 0


class RowNumbers(NamedTuple):
    """
    Attributes:
        length: The rows of the whole table.
        are_labels: Whether the numbers are an index, which filtering keeps unless it is reset.
        prints: For each covariate, a short hash of each row's value.
    """

    length: int
    are_labels: bool
    prints: dict[str, np.ndarray]

    @classmethod
    def of(cls, source: Source, covariates: Iterable[str]) -> Self | None:
        """None where the rows have labels of their own."""
        if source.has_index and not source.index.equals(pd.RangeIndex(len(source.index))):
            return None
        prints = {name: kinds.hashes_of(source.column(name)).astype(np.uint16) for name in covariates}
        return cls(len(source.index), source.has_index, prints)

    def conflicts_with(self, other: "RowNumbers") -> bool:
        """Whether one table may be a filtered or sorted copy of the other."""
        if self.length != other.length and not (self.are_labels and other.are_labels):
            return True
        if not (shared := [name for name in self.prints if name in other.prints]):
            return False
        short, long = sorted(
            (np.column_stack([each.prints[name] for name in shared]) for each in (self, other)), key=len
        )
        if np.array_equal(short, long[: len(short)]):
            return False
        return Counter(map(bytes, short)) <= Counter(map(bytes, long))
