"""Reads many responses a few at a time, from names, a frame or a matrix, so that none is copied whole."""

from collections.abc import Hashable, Sequence
from typing import TypeAlias

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from gee_jax.errors import DataError, listing, unknown
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.source import Data, Source

ResponsesLike: TypeAlias = str | Sequence[str] | Data | ArrayLike


class ManyResponses:
    def __init__(self, given: ResponsesLike, table: Source) -> None:
        self._matrix: np.ndarray | sparse.csc_array | None = None
        self._source, rows = table, len(table.index)
        names = [given] if isinstance(given, str) else given
        if isinstance(names, list | tuple | range | pd.Index | np.ndarray | pd.Series) and _are_names(names, table):
            self.labels = pd.Index(list(names), name="response")
            if absent := list(self.labels.difference(pd.Index(table.names), sort=False)):
                raise unknown("response", absent[0], table.names)
            for name in self.labels.intersection(pd.Index(table.names)[pd.Index(table.names).duplicated()]):
                table.raw(name)  # refuses it
        elif sparse.issparse(given) or isinstance(given, list | tuple | np.ndarray | jax.Array):
            self._matrix = sparse.csc_array(given) if sparse.issparse(given) else np.asanyarray(given)
            if self._matrix.ndim != 2 or self._matrix.dtype.kind not in "biuf":
                raise DataError("A matrix of responses must hold numbers, with a column for each response.")
            rows, self.labels = self._matrix.shape[0], pd.RangeIndex(self._matrix.shape[1], name="response")
        else:
            self._source = Source(given.to_frame() if isinstance(given, pd.Series) else given)  # type: ignore[arg-type]
            rows, self.labels = len(self._source.index), pd.Index(self._source.names, name="response")
        if rows != len(table.index):
            turn = " Transpose it." * (len(self.labels) == len(table.index))
            raise DataError(
                f"responses has {rows:,} rows, and needs one for each of the table's {len(table.index):,}.{turn}"
            )
        if self._source.has_labels and table.has_labels and not self._source.index.equals(table.index):
            raise DataError("The index of responses differs from the table's. Align them, or pass .to_numpy().")
        if not len(self.labels) or not self.labels.is_unique:
            raise DataError(
                f"Give at least one response, and none twice: {listing(self.labels[self.labels.duplicated()])}"
            )

    def numbers(self, places: slice | np.ndarray) -> np.ndarray:
        """`[responses, rows]`. One that holds no plain numbers is all infinite, and is left to `column`."""
        if self._matrix is not None:
            part = self._matrix[:, places]
            dense = part.toarray() if sparse.issparse(part) else part  # type: ignore[union-attr]
            return np.ascontiguousarray(np.ma.filled(dense.astype(float, copy=False), np.nan).T)
        part = self._source.frame(self.labels[places])
        if all(dtype.kind in "biuf" for dtype in set(part.dtypes)):
            return np.ascontiguousarray(part.to_numpy(float, na_value=np.nan).T)
        blank = np.full(len(part), np.inf)
        return np.array([kinds.as_floats(each) if kinds.is_numeric(each) else blank for _, each in part.items()])

    def column(self, place: int) -> ArrayLike:
        return (
            self._source.raw(self.labels[place]) if self._matrix is None else self.numbers(slice(place, place + 1))[0]
        )


def _are_names(given: Sequence[Hashable] | np.ndarray | pd.Index | pd.Series, table: Source) -> bool:
    if not len(given) or isinstance(given, pd.Index | range):
        return True
    first = next(iter(given))
    return isinstance(first, str) or (isinstance(given, list | tuple) and np.isscalar(first) and first in table.names)
