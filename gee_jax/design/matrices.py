"""Design matrices from formula terms."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor

from gee_jax.design import columns as kinds
from gee_jax.design.source import Source
from gee_jax.design.terms import Terms, declared_column
from gee_jax.errors import DataError, listing
from gee_jax.limits import COEFFICIENTS, require_memory


@dataclass(frozen=True)
class Design:
    """How terms become a matrix, kept so that new rows are coded in the same way.

    Attributes:
        terms: The terms.
        names: The matrix's column labels.
        levels: For each column read, its levels, or None where it holds numbers.
        context: The caller's functions and constants that the terms use.
        spec: Formulaic's state, or None where every term is a plain numeric column.
    """

    terms: Terms
    names: list[str]
    levels: dict[str, pd.Index | None]
    context: dict[str, object]
    spec: ModelSpec | None = None

    @classmethod
    def build(cls, terms: Terms, data: Mapping[str, pd.Series], index: pd.Index) -> tuple["Design", np.ndarray]:
        """Learns the coding from rows without missing values, and returns their matrix too."""
        used, context = terms.resolve(data.keys())
        declared = terms.declared_factors
        levels = {name: _levels(data[name], name in declared, name in terms.plain_columns) for name in used}
        _check_size(terms, levels, len(index))
        names = ["Intercept" if str(term) == "1" else term.factors[0].expr for term in terms.formula]
        design = cls(terms, names, levels, context)
        plain = all(len(term.factors) == 1 for term in terms.formula) and len(terms.plain_columns) == len(terms.factors)
        if plain and all(each is None for each in levels.values()):
            return design, design.matrix(data, index)
        matrix = design.through_formulaic(terms.formula, data, index)
        design = replace(design, names=list(matrix.model_spec.column_names), spec=matrix.model_spec)
        return design, _finite(matrix, design.names, index)

    def matrix(self, data: Mapping[str, pd.Series], index: pd.Index) -> np.ndarray:
        if self.spec is not None:
            return _finite(self.through_formulaic(self.spec, data, index), self.names, index)
        matrix = np.ones((len(index), len(self.names)), order="F")
        for place, term in enumerate(self.terms.formula):
            if str(term) != "1":
                matrix[:, place] = kinds.numbers(data[term.factors[0].expr], "The covariate")
        return matrix

    def on_new_rows(self, source: Source) -> np.ndarray:
        """The matrix for another table, with NaN in the rows that have missing values."""
        data = {name: source.column(name) for name in self.levels}
        known = np.ones(len(source.index), bool)
        for column in data.values():
            known &= column.notna().to_numpy()
        matrix = np.full((len(known), len(self.names)), np.nan)
        if known.any():
            matrix[known] = self.matrix({n: c[known] for n, c in data.items()}, source.places[known])
        return matrix

    def through_formulaic(
        self, spec: SimpleFormula | ModelSpec, data: Mapping[str, pd.Series], index: pd.Index
    ) -> ModelMatrix:
        frame = pd.DataFrame(
            {name: self._coded(data[name]) for name in self.levels}, index=range(len(index)), copy=False
        )
        options = {} if spec is self.spec else {"output": "numpy", "na_action": "ignore"}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(frame, context=self.context, **options)
        except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
            raise DataError(f"Cannot evaluate the formula's terms {str(self.terms.formula)!r}: {error}") from None

    def _coded(self, column: pd.Series) -> np.ndarray | pd.Categorical:
        levels = self.levels[column.name]
        if levels is None:
            return kinds.numbers(column, "The covariate")
        codes = levels.get_indexer(column)
        if (codes < 0).any():
            raise DataError(
                f"Column {column.name!r} has the level {listing(column[codes < 0].unique())}, which the fit never saw. "
                f"Its levels are {listing(levels)}."
            )
        # Numbers in C() stay numbers, since another term may calculate with them.
        return (
            levels.to_numpy()[codes] if _is_plain_numbers(levels, column) else pd.Categorical.from_codes(codes, levels)
        )


def _finite(matrix: ModelMatrix, names: list[str], index: pd.Index) -> np.ndarray:
    values = np.asarray(matrix, dtype=float).reshape(len(index), -1)
    if (bad := ~np.isfinite(values)).any():
        raise DataError(
            f"The term {listing(np.array(names, dtype=object)[bad.any(0)])} is not finite in "
            f"{kinds.rows_of(index.to_series(), bad.any(1))}. Change the term, or drop those rows."
        )
    return values


def _is_plain_numbers(levels: pd.Index, column: pd.Series) -> bool:
    return levels.dtype.kind in "iuf" and not isinstance(column.dtype, pd.CategoricalDtype)


def _levels(column: pd.Series, declared: bool, stands_alone: bool) -> pd.Index | None:
    if kinds.is_numeric(column) and not declared:
        return None
    if kinds.is_dates(column) and not declared:
        raise DataError(
            f"The covariate {column.name!r} holds dates. Convert it to a number, or write C({column.name})."
        )
    if not declared:
        kinds.refuse_stray_text(column)
    levels = kinds.codes_of(column)[1]
    if len(levels) < 2 and (declared or stands_alone):
        raise DataError(f"The factor {column.name!r} has the single level {listing(levels)}. Drop it from the formula.")
    return levels


def _check_size(terms: Terms, levels: Mapping[str, pd.Index | None], rows: int) -> None:
    def width(factor: Factor) -> int:
        found = levels.get(factor.expr if factor.eval_method.value == "lookup" else declared_column(factor) or "")
        return 1 if found is None else len(found)

    widths = {str(term): math.prod(map(width, term.factors)) for term in terms.formula}
    if (total := sum(widths.values())) > COEFFICIENTS:
        widest = max(widths, key=lambda term: widths[term])
        raise DataError(
            f"The formula makes up to {total:,} columns, over the limit of {COEFFICIENTS:,}; the term {widest!r} has "
            f"{widths[widest]:,} levels. Merge levels, or give an identifier as cluster= instead."
        )
    require_memory(24 * rows * total, "The design matrix", "Use fewer terms, levels or rows.")
