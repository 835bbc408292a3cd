"""What a term's code sees of a column: what the table holds, in a type that cannot overflow."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from pandas.api import types

from gee_jax.design import columns as kinds

DECLARED, BITWISE = "in C()", "& | ~"
_BY_VALUE = ("map", "apply", "replace")  # on a categorical these would give a categorical, and so a factor


@dataclass(frozen=True)
class TermInput:
    """Learnt from the fitted rows, so that new rows arrive in the same type.

    Attributes:
        context: `DECLARED`, `BITWISE`, the name of a method that is called on the column, or empty.
        kind: `"boolean"`, `"integer"`, `"float"`, `"dates"` or `"labels"`.
        levels: Of labels, those in use.
        declared: The type of a categorical.
    """

    context: str
    kind: str
    levels: pd.Index | None = None
    declared: pd.CategoricalDtype | None = None

    @classmethod
    def of(cls, column: pd.Series, context: str) -> Self:
        if context == DECLARED:
            return cls(context, "labels")
        if kinds.is_numeric(column):
            kind = "boolean" if context == BITWISE and column.isin([0, 1]).all() else types.infer_dtype(column)
            return cls(context, kind if kind in ("boolean", "integer") else "float")
        if kinds.is_dates(column):
            return cls(context, "dates")
        if context not in ("map", "str", "astype"):
            kinds.refuse_stray_text(column)
        declared = column.dtype if isinstance(column.dtype, pd.CategoricalDtype) else None
        return cls(context, "labels", kinds.codes_of(column)[1], declared)

    def seen(self, column: pd.Series, literally: bool) -> pd.Series:
        """`literally` keeps integers and booleans as they are, and gives an unordered categorical as its values."""
        if self.kind == "labels":
            values = column.array if self.levels is None else self._labels(column, self.levels, literally)
        elif self.kind == "dates":
            values = kinds.as_dates(column).array
        else:
            values = self._numbers(column, literally)
        return pd.Series(values, name=column.name, copy=False)

    def _numbers(self, column: pd.Series, literally: bool) -> np.ndarray:
        values = kinds.numbers(column, "The covariate")
        if self.kind == "boolean" and (literally or self.context) and np.isin(values, (0, 1)).all():
            return values.astype(bool)
        if self.kind == "integer" and (literally or self.context in (BITWISE, "astype")) and not (values % 1).any():
            return column.to_numpy(np.int64)
        return values

    def _labels(self, column: pd.Series, levels: pd.Index, literally: bool) -> np.ndarray | pd.Categorical:
        codes = kinds.codes_among(column, levels)
        if self.declared is None and self.context == "cat":
            return pd.Categorical.from_codes(codes, levels)
        known = levels.to_numpy(float if levels.dtype.kind in "iuf" else object)
        values = np.append(known, np.nan)[codes]  # −1 is missing
        if self.declared is None or self.context in _BY_VALUE or (literally and not self.declared.ordered):
            return values
        declared_codes = np.append(self.declared.categories.get_indexer(levels), -1)
        return pd.Categorical.from_codes(declared_codes[codes], dtype=self.declared)
