"""A formula's factors. Each is learnt on the fitted rows, and means the same on new ones or refuses."""

import hashlib
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from gee_jax.errors import DataError, unknown
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.expressions import Expression
from gee_jax.formulas.formulaic_adapter import Factor, Metadata, is_categorical, is_column, unwrapped, wrapped
from gee_jax.formulas.terms import label_of, revealed, syntax_of
from gee_jax.threads import in_turn

_Numbers: TypeAlias = np.ndarray | dict[Hashable, "_Numbers"]
Columns = Mapping[str, pd.Series]

_SPREAD_ROWS, _LONE_ROWS = 24, 10


@dataclass(frozen=True)
class Values:
    """
    Attributes:
        content: A Series for labels, and otherwise floats.
        metadata: What a transform such as `C` or `bs` told formulaic about them.
        is_logical: Whether the numbers stand for true and false.
    """

    content: pd.Series | _Numbers
    metadata: Metadata | None = None
    is_logical: bool = False

    @classmethod
    @in_turn
    def of(cls, result: object, label: str, places: pd.Index) -> Self:
        """From whatever a term's code returned."""
        plain, metadata = unwrapped(result)
        if isinstance(plain, Mapping):
            return cls(_floats(plain, label, places), metadata)
        column, is_declared = _aligned(plain, label, places), is_categorical(metadata)
        if not is_declared and kinds.is_numeric(column):
            return cls(column.to_numpy(float, na_value=np.nan), metadata, kinds.is_logical(column))
        if not is_declared and kinds.is_dates(column):
            raise DataError(f"The term {label!r} gives dates or durations. Make it a number, as with .dt.days.")
        return cls(column.mask(column == "nan") if column.dtype == object else column, metadata)  # NaN made into text

    @property
    def labels(self) -> pd.Series | None:
        return self.content if isinstance(self.content, pd.Series) else None

    @property
    def arrays(self) -> list[np.ndarray]:
        return [] if isinstance(self.content, pd.Series) else _leaves(self.content)

    def taking(self, rows: np.ndarray) -> Self:
        return replace(self, content=_taken(self.content, rows))

    def having(self, arrays: Sequence[np.ndarray]) -> Self:
        """With other numbers, laid out as these are."""
        assert not isinstance(self.content, pd.Series)
        return replace(self, content=_refilled(self.content, iter(arrays)))

    def equals(self, other: "Values") -> bool:
        if self.labels is not None and other.labels is not None:
            pairs = zip(self.labels, other.labels, strict=True)
            return all(pd.isna(a) == pd.isna(b) and (pd.isna(a) or a == b) for a, b in pairs)
        if len(self.arrays) != len(other.arrays):
            return False
        largest = np.abs(self.arrays).max(initial=0, where=np.isfinite(self.arrays))
        return np.allclose(self.arrays, other.arrays, rtol=1e-9, atol=1e-12 * largest, equal_nan=True)

    @in_turn
    def for_formulaic(self, levels: pd.Index | None) -> object:
        content = self.content
        if isinstance(content, pd.Series) and levels is not None:
            content = pd.Series(pd.Categorical.from_codes(kinds.codes_among(content, levels), levels))
        return wrapped(content, self.metadata)


def _aligned(result: object, label: str, places: pd.Index) -> pd.Series:
    if not pd.api.types.is_list_like(result) or len(column := pd.Series(result)) != len(places):
        raise DataError(f"The term {label!r} must give one value for each of the {len(places):,} rows.")
    in_order = pd.RangeIndex(len(places))
    if not column.index.equals(in_order) and column.index.is_unique and column.index.isin(in_order).all():
        column = column.sort_index()
    return column.set_axis(places).rename(label)


def _floats(result: object, label: str, places: pd.Index) -> _Numbers:
    if isinstance(result, Mapping):
        return {key: _floats(part, label, places) for key, part in result.items() if not str(key).startswith("__")}
    if not kinds.is_numeric(column := _aligned(result, label, places)):
        raise DataError(f"The term {label!r} gives several columns, so they must hold numbers.")
    return column.to_numpy(float, na_value=np.nan)


def _leaves(numbers: _Numbers) -> list[np.ndarray]:
    return [leaf for part in numbers.values() for leaf in _leaves(part)] if isinstance(numbers, dict) else [numbers]


def _refilled(numbers: _Numbers, arrays: Iterator[np.ndarray]) -> _Numbers:
    if isinstance(numbers, dict):
        return {key: _refilled(part, arrays) for key, part in numbers.items()}
    return next(arrays)


def _taken(content: pd.Series | _Numbers, rows: np.ndarray) -> pd.Series | _Numbers:
    if isinstance(content, dict):
        return {key: _taken(part, rows) for key, part in content.items()}
    return content.iloc[rows] if isinstance(content, pd.Series) else content[rows]


class Covariate:
    """A column that stands alone."""

    def __init__(self, factor: Factor, columns: list[str]) -> None:
        self.label, self.columns, self._holds_numbers = label_of(factor), columns, True
        self.declared: set[str] = set()  # those of its columns that it reads as labels, whatever they hold

    def learn(self, data: Columns, places: pd.Index) -> Values:
        column = data[self.columns[0]]
        self._holds_numbers = kinds.is_numeric(column)
        if kinds.is_dates(column):
            raise DataError(
                f"The covariate {column.name!r} holds dates. Convert it to a number, or write C({self.label})."
            )
        if not self._holds_numbers:
            kinds.refuse_stray_text(column)
        return replace(self.repeat(data, places), is_logical=self._holds_numbers and kinds.is_logical(column))

    def repeat(self, data: Columns, places: pd.Index) -> Values:
        column = data[self.columns[0]]
        return Values(kinds.numbers(column, "The covariate") if self._holds_numbers else column)

    def is_like(self, other: "Covariate") -> bool:
        """Whether the same term of another fit gives the same values for the same data."""
        return True


class _Witnesses(NamedTuple):
    """A few fitted rows, the extreme ones first, with what the term gave there."""

    data: Columns
    values: Values
    rows: np.ndarray
    digest: bytes  # of all the fitted rows


class ComputedCovariate(Covariate):
    """A call, such as `log(x)`."""

    def __init__(self, factor: Factor, available: Collection[Hashable]) -> None:
        self.expression = Expression(syntax_of(factor), label_of(factor), available)
        super().__init__(factor, self.expression.columns)
        self.declared = self.expression.declared

    def learn(self, data: Columns, places: pd.Index) -> Values:
        values = Values.of(self.expression.learn(data, len(places)), self.label, places)
        numbers = [kinds.as_floats(data[name]) for name in self.columns if kinds.is_numeric(data[name])]
        extremes = [pick(each) for each in [*values.arrays[:1], *numbers] for pick in (np.argmin, np.argmax)]
        rows = pd.unique(np.concatenate([extremes, np.linspace(0, len(places) - 1, _SPREAD_ROWS)]).astype(int))
        own = {name: data[name].iloc[rows] for name in self.columns}
        self._witnesses = _Witnesses(own, values.taking(rows), rows, self._digest(data))
        return values

    def repeat(self, data: Columns, places: pd.Index) -> Values:
        is_row_by_row, witnesses = self._is_row_by_row(), self._witnesses
        if is_row_by_row or self._digest(data) == witnesses.digest:
            values = Values.of(self.expression.repeat(data), self.label, places)
            if is_row_by_row or witnesses.values.equals(values.taking(witnesses.rows)):
                return values
        raise DataError(
            f"The term {self.label!r} depends on the whole column, or on something that has changed since the fit, "
            "so on other rows it would mean something else. Use center(), scale(), poly() or a spline, which "
            "remember the fitted rows, or write fixed numbers into the term, or make it a column of the table."
        )

    @property
    def learns_nothing(self) -> bool:
        """Whether any of the rows alone would get the same values. A factor's levels may still be fewer."""
        states = [key for state in self.expression.states.values() for key in state]
        return not (states or self.expression.summaries) and self._is_row_by_row()

    def is_like(self, other: Covariate) -> bool:
        data, values, rows, _ = self._witnesses
        try:
            return not self._is_row_by_row() or values.equals(other.repeat(data, pd.RangeIndex(len(rows))))
        except DataError:
            return False

    def _is_row_by_row(self) -> bool:
        """Whether fitted rows keep their values in other company: a few together, the lower half, and each alone."""
        data, values, places, _ = self._witnesses
        everyone = np.arange(len(places))
        ordered = np.argsort(kinds.codes_of(data[self.columns[0]])[0]) if self.columns else everyone
        for rows in [everyone, *np.array_split(ordered, 2), *everyone[:_LONE_ROWS, None]]:
            try:
                result = self.expression.repeat({name: column.iloc[rows] for name, column in data.items()})
                if not values.taking(rows).equals(Values.of(result, self.label, pd.RangeIndex(len(rows)))):
                    return False
            except DataError:
                if len(rows) > 1:  # a sound function may still stumble on a single row
                    return False
        return True

    def _digest(self, data: Columns) -> bytes:
        return hashlib.sha256(b"".join(kinds.hashes_of(data[name]).tobytes() for name in self.columns)).digest()


def covariates_of(factors: Iterable[Factor], available: Collection[Hashable]) -> dict[Factor, Covariate]:
    def covariate(factor: Factor) -> Covariate:
        if not is_column(factor):
            return ComputedCovariate(factor, available)
        if (name := revealed(factor.expr)) not in available:
            raise unknown("column", name, available)
        return Covariate(factor, [name])

    return {factor: covariate(factor) for factor in dict.fromkeys(factors)}


def columns_read(covariates: Mapping[Factor, Covariate]) -> list[str]:
    return list(dict.fromkeys(name for covariate in covariates.values() for name in covariate.columns))
