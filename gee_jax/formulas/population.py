"""The rows that a model was fitted to, kept so that it can be asked about them under other settings."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from gee_jax.errors import DataError, unknown
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.covariates import Covariate
from gee_jax.formulas.formulaic_adapter import Factor
from gee_jax.formulas.matrices import Design
from gee_jax.formulas.source import Column, Data, Source

# Its coding, its column or its values.
Offset: TypeAlias = Design | str | np.ndarray | None
_Weights: TypeAlias = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Population:
    """
    Attributes:
        design: The coding of the mean.
        offset: That of the mean.
        data: Copies of the columns that those two read.
        kept: The rows' positions in the table.
        index: The table's labels of all its rows.
        weights: What the rows count for in an average, by name. They multiply.
        response: Its code, where it is no plain column.
        table: For other columns. A pickle leaves it out, since it may hold far more than the user means to share.
        has_estimated_weights: Whether the rows also have weights that are a function of the parameters.
        outcome, clock: The names of the response and of any column of visits or periods, for a plot.
    """

    design: Design
    offset: Offset
    data: Mapping[str, pd.Series]
    kept: np.ndarray
    index: pd.Index
    weights: _Weights
    response: str | None
    table: Source | None
    has_estimated_weights: bool = False
    outcome: str = ""
    clock: str | None = None

    @classmethod
    def of(
        cls, source: Source, kept: np.ndarray, design: Design, offset: Offset, weights: _Weights, response: str | None
    ) -> Self:
        data = {name: _copied(source.column(name), kept) for name in [*design.columns, *offset_columns(offset)]}
        weights = {name: values.copy() for name, values in weights.items()}
        return cls(design, offset, data, kept, source.index, weights, response, source.as_it_is_now())

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "table": None}

    def read(self, data: Data) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """The design, the offset and the index of a new table. Rows with missing values are NaN."""
        source = Source(data)
        shift = offset_on(source, self.offset)
        return self.design.on_new_rows(source), shift, source.index

    @cached_property
    def factors(self) -> dict[str, list[Hashable]]:
        """The levels of each column that holds labels, is read as labels, or has just two values."""
        design, found = self.design, {}
        for name in design.columns:
            column, readers = self.data[name], self._readers(name)
            count = column.nunique()
            own = [f for f, each in readers.items() if each.columns == [name] and _count(design.levels[f]) == count]
            are_labels = not (kinds.is_numeric(column) or kinds.is_dates(column))
            if are_labels or own or count == 2 or any(name in each.declared for each in readers.values()):
                values = kinds.codes_of(column)[1].tolist()
                written = design.ordered_levels(own[0]) if own else []
                places = {level: place for place, level in enumerate(written)}
                found[name] = sorted(values, key=places.__getitem__) if places.keys() == set(values) else values
        return found

    @cached_property
    def grid_levels(self) -> dict[str, list[Hashable]]:
        """Those of the factors, and for a number that is only ever cut into groups, one value from each group."""
        design, found = self.design, dict(self.factors)
        for name in (name for name in design.columns if name not in found):
            readers = self._readers(name)
            if all(each.columns == [name] and design.levels[f] is not None for f, each in readers.items()):
                column = self.data[name]
                groups = [each.repeat(self.data, column.index).labels for each in readers.values()]
                found[name] = column[~pd.concat(groups, axis=1).duplicated().to_numpy()].tolist()
        return found

    def _readers(self, name: str) -> dict[Factor, Covariate]:
        return {factor: each for factor, each in self.design.covariates.items() if name in each.columns}

    @property
    def labelled(self) -> dict[str, str]:
        """Each column that the formula reads, by its name and by the label of a term such as `C(name)`."""
        by_term = {each.label: each.columns[0] for each in self.design.covariates.values() if len(each.columns) == 1}
        return by_term | {name: name for name in self.data}

    def covariate(self, name: object) -> str:
        if not isinstance(name, str) or name not in self.labelled:
            raise DataError(f"{unknown('covariate', name, self.data)} It must be a column that the formula reads.")
        return self.labelled[name]

    def grouping(self, column: Column, *, may_be_missing: bool = False) -> pd.Series:
        """Any column of the table, or values for its rows, on the rows that were used."""
        if isinstance(column, str) and column in self.data:
            return self.data[column]
        if isinstance(column, str):
            values = self._other_column(column)
        else:
            table = Source(pd.DataFrame(index=self.index))
            values = table.given("by", column).iloc[self.kept].rename(getattr(column, "name", None) or "by")
        kinds.require_labels(values.dropna() if may_be_missing else values, "by")
        return values

    def _other_column(self, name: str) -> pd.Series:
        fix = f"Give the values themselves, as in by=data[{name!r}]."
        if self.table is None:
            raise DataError(f"A fit that was pickled holds only its formula's columns, and not {name!r}. {fix}")
        if name not in self.table.names:
            raise DataError(f"{unknown('column', name, self.table.names)} If it was added after the fit: {fix}")
        if not all(_copied(self.table.column(each), self.kept).equals(own) for each, own in self.data.items()):
            raise DataError(f"The table has changed since the fit, so {name!r} may have too. {fix}")
        return self.table.column(name).iloc[self.kept]

    @property
    def shares(self) -> np.ndarray:
        return math.prod(self.weights.values(), start=np.ones(len(self.kept)))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values for its rows, spread over the table with NaN in the others."""
        placed = np.full((len(self.index), *values.shape[1:]), np.nan)
        placed[self.kept] = values
        return placed

    def typical(self, name: str) -> Hashable:
        """The plain mean, as emmeans takes it, but not over rows of no weight: those lie outside a subpopulation."""
        column = self.data[name][self.shares > 0]
        if kinds.is_dates(column):
            return kinds.as_dates(column).mean()
        return kinds.numbers(column, "The covariate").mean()


def offset_columns(offset: Offset) -> list[str]:
    return offset.columns if isinstance(offset, Design) else [offset] if isinstance(offset, str) else []


def offset_on(source: Source, offset: Offset, *, lenient: bool = False) -> np.ndarray:
    if isinstance(offset, Design):
        return offset.on_new_rows(source, lenient=lenient)[:, 0]
    if isinstance(offset, np.ndarray):
        raise DataError("The offset was given as values, so new rows have none. Refit with offset='column'.")
    return np.zeros(len(source.index)) if offset is None else kinds.numbers(source.column(offset), "offset")


def _copied(column: pd.Series, rows: np.ndarray) -> pd.Series:
    """The caller may overwrite the table later."""
    return column.copy() if len(rows) == len(column) else column.iloc[rows]


def _count(levels: pd.Index | None) -> int:
    return 0 if levels is None else len(levels)
