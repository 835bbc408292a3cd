"""A regression's rows under many settings at once, in a form whose size does not grow with a factor's levels.

A row lies in one cell of each term, or in a few where the term has a spline. Its design is the sum of those cells'
rows of `Design.by_cell`, each times the term's numbers.
"""

import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from gee_jax.errors import DataError, listing
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.covariates import Columns
from gee_jax.formulas.formulaic_adapter import Factor, Term, variables_of
from gee_jax.formulas.matrices import Design, require_finite
from gee_jax.formulas.population import Offset, Population, offset_columns
from gee_jax.formulas.terms import term_label
from gee_jax.threads import in_turn

# For some columns, one value for all rows.
Setting: TypeAlias = Mapping[str, Hashable]
# For some columns, `[settings, rows]` numbers, or `[settings, 1]` on a grid. They win over the settings.
# They are for slopes, so the terms that read none of them are left out.
Moved: TypeAlias = Mapping[str, np.ndarray]
# Cells within a term, and their numbers. Both broadcast to `[settings, rows, entries]`.
_Entries: TypeAlias = tuple[np.ndarray, np.ndarray]


class SparseRows(NamedTuple):
    """The rows of each setting in turn.

    Attributes:
        cells: `[rows, entries]`, numbered as in `Design.by_cell`.
        numbers: What each of those counts for, with the offset as a last column.
    """

    cells: np.ndarray
    numbers: np.ndarray

    def matrix(self, width: int, shift: np.ndarray | int = 0) -> csr_array:
        """Without the offset. `shift` moves each row's entries to the right."""
        starts = np.arange(len(self.cells) + 1) * self.cells.shape[1]
        columns = self.cells + np.reshape(shift, (-1, 1))
        return csr_array((self.numbers[:, :-1].ravel(), columns.ravel(), starts), (len(self.cells), width))


def over_rows(population: Population, settings: Sequence[Setting], moved: Moved) -> SparseRows:
    """Every row under each setting."""
    own = {name: _Column(column, (1, len(column))) for name, column in population.data.items()}
    design, places = population.design, next(iter(population.data.values())).index
    table = _Table(design, own | _set(population, settings, moved), len(settings), places)
    return table.joined({term: table.entries(term) for term in _terms(design, moved)}, table.offset(population.offset))


def over_grid(population: Population, settings: Sequence[Setting], moved: Moved) -> SparseRows:
    """One row for each setting, with the other numbers at their means, averaged over the other factors' levels.

    Each term is averaged over its own factors only, since the grid of all of them may be vast.
    """
    design, offset, fixed = population.design, population.offset, _set(population, settings, moved)
    free = {name: levels for name, levels in population.grid_levels.items() if name not in fixed}
    for name in population.data.keys() - fixed.keys() - free.keys():
        fixed[name] = _Column.of(population, name, [population.typical(name)], (1, 1))
    tables: dict[tuple[str, ...], _Table] = {}

    def crossing(columns: Collection[str]) -> _Table:
        if (names := tuple(name for name in free if name in columns)) not in tables:
            cells = list(itertools.product(*(free[name] for name in names)))
            levels = zip(names, zip(*cells, strict=True), strict=True)
            own = {name: _Column.of(population, name, values, (1, len(cells))) for name, values in levels}
            tables[names] = _Table(design, fixed | own, len(settings), pd.RangeIndex(len(cells)))
        return tables[names]

    def averaged(term: Term) -> _Entries:
        table = crossing(_read_by(term, design))
        cells, numbers = (table.whole(each).reshape(len(settings), 1, -1) for each in table.entries(term))
        return cells, numbers / len(table.places)

    if isinstance(offset, np.ndarray):
        offset = offset[population.shares > 0].mean(keepdims=True)
    shift = crossing(offset_columns(offset)).offset(offset).mean(1, keepdims=True)
    return crossing([]).joined({term: averaged(term) for term in _terms(design, moved)}, shift)


def entries_per_row(population: Population, *, on_grid: bool) -> int:
    """At most."""
    design, widths = population.design, population.design.widths

    def count(term: Term) -> int:
        levels = math.prod(len(population.grid_levels.get(name, [0])) for name in _read_by(term, design) if on_grid)
        return levels * math.prod(widths[factor] for factor in variables_of(term) if design.levels[factor] is None)

    return sum(map(count, design.terms.terms))


def _read_by(term: Term, design: Design) -> set[str]:
    return {name for factor in variables_of(term) for name in design.covariates[factor].columns}


def _terms(design: Design, moved: Moved) -> list[Term]:
    return [term for term in design.terms.terms if not moved or moved.keys() & _read_by(term, design)]


class _Column(NamedTuple):
    values: pd.Series
    shape: tuple[int, ...]  # broadcasts to `[settings, rows]`

    @classmethod
    @in_turn
    def of(cls, population: Population, name: str, values: Iterable[Hashable], shape: tuple[int, int]) -> "_Column":
        dtype = population.data[name].dtype
        column = pd.Series(list(values), dtype=dtype if isinstance(dtype, pd.CategoricalDtype) else None, name=name)
        return cls(column.infer_objects(), shape)

    def spread(self, shape: tuple[int, ...], places: pd.Index) -> pd.Series:
        if shape == self.shape:
            return self.values.set_axis(places)
        rows = np.broadcast_to(np.arange(len(self.values)).reshape(self.shape), shape)
        return self.values.iloc[rows.ravel()].set_axis(places)


def _set(population: Population, settings: Sequence[Setting], moved: Moved) -> dict[str, _Column]:
    shape = (len(settings), 1)
    columns = {name: _Column.of(population, name, (each[name] for each in settings), shape) for name in settings[0]}
    return columns | {name: _Column(pd.Series(each.ravel(), name=name), each.shape) for name, each in moved.items()}


class _Table:
    """Columns that vary by setting, by row or by both. A factor is evaluated only along the axes that it varies on."""

    def __init__(self, design: Design, columns: Mapping[str, _Column], settings: int, places: pd.Index) -> None:
        self._design, self._columns, self._shape, self.places = design, columns, (settings, len(places)), places
        self._widths, self._factors = design.widths, dict[Factor, _Entries]()

    def whole(self, array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, (*self._shape, array.shape[-1]))

    def entries(self, term: Term) -> _Entries:
        cells, numbers = np.zeros((1, 1, 1), np.int32), np.ones((1, 1, 1))
        for factor in variables_of(term):
            if factor not in self._factors:
                self._factors[factor] = self._evaluated(factor)
            own_cells, own_numbers = self._factors[factor]
            cells = _outer(np.add, cells * self._widths[factor], own_cells)
            numbers = _outer(np.multiply, numbers, own_numbers)
        if not np.isfinite(numbers).all():
            rows = self.whole(numbers).transpose(1, 0, 2).reshape(len(self.places), -1)
            require_finite(rows, [term_label(term)] * rows.shape[1], self.places)
        return cells, numbers

    def offset(self, offset: Offset) -> np.ndarray:
        """Broadcasts to `[settings, rows]`."""
        if isinstance(offset, Design):
            data, places, shape = self._read(offset.columns)
            return offset.matrix(data, places).reshape(shape)
        if isinstance(offset, str):
            return kinds.numbers(self._columns[offset].values, "offset").reshape(self._columns[offset].shape)
        return np.reshape(0.0 if offset is None else offset, (1, -1))

    def joined(self, by_term: Mapping[Term, _Entries], offset: np.ndarray) -> SparseRows:
        terms, counts = self._design.terms.terms, self._design.cell_counts
        starts = dict(zip(terms, itertools.accumulate(counts[:-1], initial=0), strict=True))
        cells = [starts[term] + own for term, (own, _) in by_term.items()]
        numbers = [*(own for _, own in by_term.values()), offset[..., None]]
        both = (np.concatenate(list(map(self.whole, parts)), axis=2) for parts in (cells, numbers))
        return SparseRows(*(each.reshape(-1, each.shape[2]) for each in both))

    def _read(self, names: Sequence[str]) -> tuple[Columns, pd.Index, tuple[int, ...]]:
        shape = np.broadcast_shapes(*(self._columns[name].shape for name in names)) or (1, len(self.places))
        places = self.places[np.tile(np.arange(shape[1]), shape[0])]
        return {name: self._columns[name].spread(shape, places) for name in names}, places, shape

    def _evaluated(self, factor: Factor) -> _Entries:
        covariate, levels = self._design.covariates[factor], self._design.levels[factor]
        data, places, shape = self._read(covariate.columns)
        values = covariate.repeat(data, places)
        if levels is None:
            numbers = np.stack(values.arrays, axis=1).reshape(*shape, -1)
            return np.arange(numbers.shape[2], dtype=np.int32).reshape(1, 1, -1), numbers
        codes = kinds.codes_among(pd.Series(values.content, name=covariate.label), levels)
        if (codes < 0).any():
            raise DataError(f"Under these settings some term of {listing(data)} has no level. Choose other values.")
        return codes.astype(np.int32).reshape(*shape, 1), np.ones((1, 1, 1))


def _outer(operation: np.ufunc, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Along the last axis, with the second changing fastest."""
    with np.errstate(all="ignore"):
        result = operation(first[..., :, None], second[..., None, :])
    return result.reshape(*result.shape[:2], -1)
