"""Design matrices from formula terms. Each factor is evaluated first, and formulaic then codes and crosses them."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gee_jax.errors import DataError, listing
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.covariates import Columns, Covariate, Values, columns_read
from gee_jax.formulas.formulaic_adapter import (
    Factor,
    ModelSpec,
    Term,
    columns_by_term,
    listed_levels,
    model_matrix,
    ordered_levels,
    variables_of,
)
from gee_jax.formulas.source import Source
from gee_jax.formulas.terms import Terms, label_of, term_label
from gee_jax.limits import COEFFICIENTS, require_memory


@dataclass(frozen=True)
class Design:
    """How terms become a matrix, kept so that new rows are coded in the same way.

    Attributes:
        terms: The terms.
        covariates: Their factors, as learnt on the fitted rows.
        levels: For each factor, its levels, or None where it gives numbers.
        names: The matrix's column labels.
        first_row: Each factor's values there, which show their form.
        spec: Formulaic's state, or None where every term is one column of numbers.
    """

    terms: Terms
    covariates: dict[Factor, Covariate]
    levels: dict[Factor, pd.Index | None]
    names: list[str]
    first_row: dict[Factor, Values]
    spec: ModelSpec | None = None

    @classmethod
    def build(
        cls, terms: Terms, covariates: Mapping[Factor, Covariate], values: Mapping[Factor, Values], places: pd.Index
    ) -> tuple["Design", np.ndarray]:
        """Learns the coding from rows without missing values, and returns their matrix too."""
        own = {factor: covariates[factor] for factor in terms.factors}
        if len({each.label for each in own.values()}) < len(own):
            raise DataError(f"Two terms have the same label among {listing(map(label_of, own))}. Rename the columns.")
        levels = {factor: _levels(values[factor]) for factor in own}
        _check_size(terms, {f: len(values[f].arrays if each is None else each) for f, each in levels.items()}, places)
        names = [term_label(term) if variables_of(term) else "Intercept" for term in terms.terms]
        design = cls(terms, own, levels, names, {factor: values[factor].taking(np.arange(1)) for factor in own})
        one_each = all(isinstance(values[factor].content, np.ndarray) for factor in own)
        if one_each and all(len(term.factors) == 1 for term in terms.terms):
            return design, design.coded(values, places)
        matrix, spec = design.recoded(values, places)
        names = [name for own in columns_by_term(spec) for name in own]
        return replace(design, names=names, spec=spec), require_finite(matrix, names, places)

    @property
    def columns(self) -> list[str]:
        """Those of the table that it reads."""
        return columns_read(self.covariates)

    @property
    def owners(self) -> list[Term]:
        """The term behind each column of the matrix."""
        widths = [1] * len(self.names) if self.spec is None else map(len, columns_by_term(self.spec))
        return [term for term, width in zip(self.terms.terms, widths, strict=True) for _ in range(width)]

    @property
    def widths(self) -> dict[Factor, int]:
        """Each factor's number of levels, or of columns."""
        return {f: len(self.first_row[f].arrays if each is None else each) for f, each in self.levels.items()}

    @property
    def cell_counts(self) -> list[int]:
        """For each term."""
        widths = self.widths
        return [math.prod(widths[factor] for factor in variables_of(term)) for term in self.terms.terms]

    def every_cell(self) -> tuple[dict[Factor, Values], pd.Index]:
        """A row for each cell of each term, with the other factors at zero or at their first level.

        These rows fix the coefficients exactly, whatever the data.
        """
        widths = self.widths
        cells, values = [cell for term in self.terms.terms for cell in cells_of(term, widths)], {}
        for factor, levels in self.levels.items():
            chosen, form = np.array([cell.get(factor, -1) for cell in cells]), self.first_row[factor]
            if levels is None:
                values[factor] = form.having([1.0 * (chosen == column) for column in range(len(form.arrays))])
            else:
                values[factor] = replace(form, content=pd.Series(levels[chosen.clip(0)]))
        return values, pd.RangeIndex(len(cells))

    def by_cell(self) -> np.ndarray:
        """`[cells, columns]`: what each cell of each term adds to a row of the matrix, for each unit of its numbers."""
        places = {term: place for place, term in enumerate(self.terms.terms)}
        is_own = np.equal.outer(np.repeat(range(len(places)), self.cell_counts), [places[t] for t in self.owners])
        return self.coded(*self.every_cell()) * is_own

    def matrix(self, data: Columns, places: pd.Index, *, lenient: bool = False) -> np.ndarray:
        """For other rows, with NaN where a computed category is missing.

        `lenient` gives NaN too, and no error, where a term is not finite or a level was not fitted.
        """
        values = {factor: covariate.repeat(data, places) for factor, covariate in self.covariates.items()}
        known = np.ones(len(places), bool)
        for factor, each in values.items():
            if each.labels is not None:
                known &= (each.labels.isin(self.levels[factor]) if lenient else each.labels.notna()).to_numpy()
            elif lenient:
                known &= np.isfinite(each.arrays).all(0)
        if known.all():
            return self.coded(values, places)
        matrix = np.full((len(known), len(self.names)), np.nan)
        if known.any():
            matrix[known] = self.coded({factor: each.taking(known) for factor, each in values.items()}, places[known])
        return matrix

    def on_new_rows(self, source: Source, *, lenient: bool = False) -> np.ndarray:
        """The matrix for another table, with NaN in the rows that have missing values."""
        data = {name: source.column(name) for name in self.columns}
        known = complete_rows(data.values(), len(source.index))
        matrix = np.full((len(known), len(self.names)), np.nan)
        if known.any():
            matrix[known] = self.matrix({n: c[known] for n, c in data.items()}, source.places[known], lenient=lenient)
        return matrix

    def ordered_levels(self, factor: Factor) -> list[Hashable]:
        assert self.spec is not None
        return ordered_levels(self.spec, label_of(factor))

    def coded(self, values: Mapping[Factor, Values], places: pd.Index) -> np.ndarray:
        if self.spec is not None:
            return require_finite(self.recoded(values, places, self.spec)[0], self.names, places)
        matrix = np.ones((len(places), len(self.names)), order="F")
        for place, term in enumerate(self.terms.terms):
            for factor in variables_of(term):
                matrix[:, place] = values[factor].arrays[0]
        return require_finite(matrix, self.names, places)

    def recoded(
        self, values: Mapping[Factor, Values], places: pd.Index, spec: ModelSpec | None = None
    ) -> tuple[np.ndarray, ModelSpec]:
        """Without a `spec`, under the contrasts that these values carry, in place of the fitted ones."""
        labels = {factor: label_of(factor) for factor in self.levels}
        by_label = {labels[factor]: values[factor].for_formulaic(levels) for factor, levels in self.levels.items()}
        return model_matrix(self.terms.terms, labels, by_label, len(places), spec)


def cells_of(term: Term, widths: Mapping[Factor, int]) -> list[dict[Factor, int]]:
    """Every combination of the levels and columns of a term's factors, as far as they have a width."""
    crossed = [factor for factor in variables_of(term) if factor in widths]
    combinations = itertools.product(*(range(widths[factor]) for factor in crossed))
    return [dict(zip(crossed, cell, strict=True)) for cell in combinations]


def complete_rows(columns: Iterable[pd.Series], count: int) -> np.ndarray:
    known = np.ones(count, bool)
    for column in columns:
        known &= column.notna().to_numpy()
    return known


def require_finite(matrix: np.ndarray, names: list[str], places: pd.Index) -> np.ndarray:
    if not np.isfinite(matrix).all():
        bad = ~np.isfinite(matrix)
        raise DataError(
            f"The term {listing(np.array(names, dtype=object)[bad.any(0)])} is not finite in "
            f"{kinds.rows_of(places, bad.any(1))}. Change the term, or drop those rows."
        )
    return matrix


def _levels(values: Values) -> pd.Index | None:
    if (labels := values.labels) is None:
        return None
    if (missing := labels.isna()).any():
        raise DataError(f"The term {labels.name!r} is missing in {kinds.rows_of(labels, missing)}. Give those a level.")
    levels = kinds.codes_of(labels)[1]
    if (listed := listed_levels(values.metadata)) is not None and (unlisted := set(levels).difference(listed)):
        lacking = listing(level for level in levels if level in unlisted)
        raise DataError(f"In {labels.name!r}, the list of levels lacks some that occur: {lacking}. List them all.")
    if len(levels) < 2:
        raise DataError(f"The factor {labels.name!r} has the single level {listing(levels)}. Drop it from the formula.")
    return levels


def _check_size(terms: Terms, widths: Mapping[Factor, int], places: pd.Index) -> None:
    sizes = {term_label(term): math.prod(widths[factor] for factor in variables_of(term)) for term in terms.terms}
    if (total := sum(sizes.values())) > COEFFICIENTS:
        widest = max(sizes, key=lambda term: sizes[term])
        raise DataError(
            f"The formula makes up to {total:,} columns, over the limit of {COEFFICIENTS:,}; the term {widest!r} has "
            f"{sizes[widest]:,} levels. Merge levels, or give an identifier as cluster= instead."
        )
    require_memory(24 * len(places) * total, "The design matrix", "Use fewer terms, levels or rows.")
