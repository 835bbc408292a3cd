"""Reads an ordinal or a nominal response."""

import numpy as np
import pandas as pd

from gee_jax.design import columns as kinds
from gee_jax.design.sample import Sample
from gee_jax.design.terms import Terms, is_column
from gee_jax.errors import DataError, UnsolvableError, listing
from gee_jax.limits import RESPONSE_LEVELS


def read_levels(sample: Sample, side: Terms, *, ordered: bool) -> tuple[np.ndarray, pd.Index]:
    """Each row's level, counted from 0, and the levels."""
    column, (factor,) = sample.response(side), side.factors
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    if kinds.is_numeric(column):
        values = kinds.numbers(column, "The response")
        if pd.api.types.infer_dtype(column) != "boolean":
            is_whole = (values % 1 == 0).all() and np.abs(values).max() < 2**53
            column = pd.Series(values.astype(np.int64) if is_whole else values, column.index, name=column.name)
    else:
        kinds.refuse_stray_text(column, "If they are levels, declare them with C(y, levels=[...]).")
    codes, levels = kinds.codes_of(column)
    if len(levels) > RESPONSE_LEVELS:
        raise DataError(
            f"The response {column.name!r} has {len(levels):,} levels, over the limit of {RESPONSE_LEVELS}. Merge "
            "some, or for a measurement use gee."
        )
    if is_declared and (absent := [level for level in column.cat.categories if level not in levels]):
        raise UnsolvableError(
            f"The level {listing(absent)} of {column.name!r} never occurs in the rows used, so its estimates run to "
            "infinity. Remove it, as with .cat.remove_unused_categories()."
        )
    if len(levels) < 2:
        raise UnsolvableError(
            f"{column.name!r} is {levels[0]!r} in every row, and a response needs two levels or more."
        )
    if not is_column(factor):
        order = _as_coded(sample, side, codes, column.name)
        codes, levels = np.argsort(order)[codes], levels[order]
    is_listed = not is_column(factor) and "levels" in factor.expr
    if ordered and not (is_listed or kinds.is_numeric(pd.Series(levels)) or (is_declared and _has_an_order(column))):
        raise DataError(
            f"The levels of {column.name!r} have no known order: {listing(levels)}. Make it an ordered categorical, or "
            "list them from low to high, as in C(y, levels=['low', 'high']) ~ x. "
            "If they have none, use multinomial_gee."
        )
    return codes.astype(float), levels


def _as_coded(sample: Sample, side: Terms, codes: np.ndarray, name: object) -> np.ndarray:
    """The levels' numbers in the order that `C(levels=)` gives, with any reference level of `relevel` first."""
    examples = np.unique(codes, return_index=True)[1]
    marks = sample.build(side)[1][examples]
    if marks.shape[1] == 1:  # plain numbers
        return np.arange(len(examples))
    if marks.shape[1] > len(examples):
        raise UnsolvableError(f"A level that {name} lists never occurs in the rows used. Leave it out of the list.")
    is_other = sample.build(side.with_intercept())[1][examples, 1:].any(1)
    return np.lexsort((marks.argmax(1), is_other))


def _has_an_order(column: pd.Series) -> bool:
    """Text that was merely converted has its categories in the order of the alphabet."""
    return bool(column.cat.ordered) or not column.cat.categories.is_monotonic_increasing
