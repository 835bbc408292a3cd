"""A table's columns as the arrays that a user's equations read."""

import numpy as np
import pandas as pd

from gee_jax.errors import DataError, counted, listing
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.source import Source
from gee_jax.threads import in_turn

_LEVELS_SHOWN = 12


def numeric_columns(source: Source) -> dict[str, np.ndarray]:
    columns = {}
    for name in source.names:
        if not isinstance(name, str) or source.names.count(name) > 1:
            continue
        try:
            array = _as_array(source.raw(name))
        except (TypeError, ValueError):  # unused columns may hold anything
            continue
        if array.dtype.kind in "biuf" and array.shape[:1] == (len(source.index),):
            # Narrow types would overflow or round in the user's arithmetic.
            columns[name] = array.astype({"b": bool, "f": float}.get(array.dtype.kind, np.int64), copy=False)
    return columns


@in_turn
def _as_array(values: object) -> np.ndarray:
    if isinstance(values, pd.Series) and not isinstance(values.dtype, np.dtype | pd.CategoricalDtype):
        values = values.astype(object)
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        values = np.ma.filled(values.astype(object), np.nan)
    array = np.asarray(values)
    if array.dtype != object or not array.size:
        return array
    if array.ndim == 1:
        column = pd.Series(array)
        return np.array((column.where(column.notna(), np.nan) if kinds.is_numeric(column) else column).tolist())
    # A frame of floats and booleans, as pd.get_dummies gives.
    parts = [pd.Series(part) for part in array.reshape(len(array), -1).T]
    if not all(map(kinds.is_numeric, parts)):
        return array
    return np.where(pd.isna(array), np.nan, array).astype(float)


def coded(source: Source, name: str) -> tuple[np.ndarray, str]:
    """Text in sorted order, or a categorical in its declared order, as 0, 1, … (or NaN), and that coding in words."""
    values = source.raw(name)
    if isinstance(values, pd.DataFrame):
        others = [label for label, part in values.items() if not kinds.is_numeric(part)]
        raise DataError(f"{name!r} holds {listing(others)}, which is not numeric. Use pd.get_dummies on it.")
    try:
        one_per_row = np.shape(values) == (len(source.index),)
    except ValueError:
        one_per_row = False
    if not one_per_row:
        raise DataError(f"{name!r} must hold numbers of one shape for each row, or one label for each row.")
    column = source.column(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, levels = column.cat.codes.to_numpy(np.int64), column.cat.categories
    else:
        _require_labels(column)
        codes, levels = kinds.codes_of(column)
    coding = ", ".join(f"{level} = {code}" for code, level in enumerate(levels[:_LEVELS_SHOWN]))
    coding += f", … {levels[-1]} = {len(levels) - 1}" * (len(levels) > _LEVELS_SHOWN)
    if missing := int((codes < 0).sum()):
        coding += f", and is NaN where missing, in {counted(missing, 'row')}"
    return np.where(codes < 0, np.nan, codes) if missing else codes.astype(np.int64), coding


@in_turn
def _require_labels(column: pd.Series) -> None:
    """Codes would pass for the numbers or the dates that such a column stands for."""
    name = column.name
    if kinds.is_dates(column):
        raise DataError(f"Column {name!r} holds dates or durations. Convert it to a number, such as days since entry.")
    present = column.dropna()
    if pd.api.types.infer_dtype(present) != "string":
        raise DataError(f"Column {name!r} holds neither plain numbers nor text, but {listing(present[:3].map(repr))}.")
    advice = f"If {name!r} is a factor, make it a categorical."
    kinds.refuse_stray_text(column, advice)
    if pd.to_numeric(present.drop_duplicates(), errors="coerce").notna().all():
        raise DataError(f"Column {name!r} holds numbers as text, such as {present.iloc[0]!r}. Convert it. {advice}")
    if pd.to_datetime(present.drop_duplicates(), format="ISO8601", errors="coerce", utc=True).notna().all():
        raise DataError(f"Column {name!r} holds dates as text. Convert it to a number of days. {advice}")
