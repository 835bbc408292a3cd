"""What a column holds: numbers, levels, labels or times."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from gee_jax.errors import DataError, counted, listing

_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_MOST_NUMERIC_LEVELS = 20


def is_numeric(column: pd.Series) -> bool:
    if types.is_object_dtype(column):
        return types.infer_dtype(column, skipna=True) in _NUMERIC_OBJECTS
    return (types.is_numeric_dtype(column) or types.is_bool_dtype(column)) and not types.is_complex_dtype(column)


def is_dates(column: pd.Series) -> bool:
    kinds = ("date", "datetime", "timedelta", "datetime64", "timedelta64")
    return column.dtype.kind in "mM" or (types.is_object_dtype(column) and types.infer_dtype(column) in kinds)


def rows_of(column: pd.Series, flagged: ArrayLike) -> str:
    """Columns are indexed by position in the caller's table, and those of a file by line."""
    return f"{column.index.name or 'row'} {listing(column.index[np.asarray(flagged)], 4)}"


def numbers(column: pd.Series, role: str) -> np.ndarray:
    """The column as floats, with NaN where it is missing."""
    if not is_numeric(column):
        refuse_stray_text(column)
        raise DataError(
            f"{role} {column.name!r} must hold numbers, but holds {listing(column.unique(), 3)}. Convert it."
        )
    plain = isinstance(column.dtype, np.dtype) and column.dtype != object
    values = column.to_numpy(float) if plain else column.astype(object).to_numpy(na_value=np.nan).astype(float)
    if (infinite := np.isinf(values)).any():
        raise DataError(
            f"Column {column.name!r} is infinite in {rows_of(column, infinite)}. Correct or drop those rows."
        )
    return values


def refuse_stray_text(column: pd.Series, advice: str | None = None) -> None:
    """Numbers that were read as text must not become a factor."""
    if isinstance(column.dtype, pd.CategoricalDtype) or is_dates(column):
        return
    levels = pd.Series(column.dropna().unique(), dtype=object)
    parsed = pd.to_numeric(levels.astype(str).str.replace(r"[%$€£,\s]", "", regex=True), errors="coerce").notna()
    stray, name = column.isin(levels[~parsed]), column.name
    advice = advice or f"If {name!r} is a factor, write C({name}) in the formula."
    if stray.any() and parsed.sum() > (~parsed).sum() and stray.mean() < (0.5 if parsed.sum() > 5 else 0.1):
        raise DataError(
            f"Column {name!r} holds numbers, except for {listing(levels[~parsed], 3)} in {rows_of(column, stray)}. "
            f"Correct those cells, or mark them as missing. {advice}"
        )
    if not stray.any() and len(levels) > _MOST_NUMERIC_LEVELS:
        raise DataError(
            f"Column {name!r} holds numbers as text, such as {levels[0]!r}. Make them plain numbers. {advice}"
        )


def codes_of(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Numbers the values in use from 0. They are sorted, unless the column declares their order."""
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:
        try:
            codes, levels = pd.factorize(column)
        except TypeError:
            raise DataError(f"Column {column.name!r} must hold one label per row, not lists or arrays.") from None
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.astype(levels.categories.dtype)
    return codes, levels if isinstance(levels.dtype, np.dtype) else pd.Index(levels.tolist())


def require_labels(column: pd.Series, role: str) -> None:
    missing = column.isna()
    if types.is_float_dtype(column):
        missing |= column.abs() == np.inf
    if missing.any():
        raise DataError(
            f"The {role} label {column.name!r} is missing in {counted(missing.sum(), 'row')} "
            f"({rows_of(column, missing)}). Fill it in, or drop those rows."
        )


def binary(column: pd.Series, role: str) -> tuple[np.ndarray, Hashable]:
    """Zeros and ones from two levels, and the level that counts as one."""
    codes, levels = codes_of(column)
    if len(levels) != 2:
        refuse_stray_text(column)
        raise DataError(f"{role} {column.name!r} must have two levels, but has {len(levels)}: {listing(levels)}.")
    return codes.astype(float), levels[1]


def times(column: pd.Series, cluster: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Times as numbers, and a note on how they were counted."""
    if is_numeric(column):
        return numbers(column, "The time"), None
    if not is_dates(column):
        refuse_stray_text(column)
        if not isinstance(column.dtype, pd.CategoricalDtype):
            parsed = pd.to_datetime(column, format=r"%Y-%m-%d", errors="coerce")
            if parsed.notna().all():
                return times(parsed, cluster)
            raise DataError(
                f"The time {column.name!r} is text, such as {column.iloc[0]!r}, whose order is unknown. Convert it "
                "to numbers, dates or a categorical with its levels in order."
            )
        if is_numeric(levels := pd.Series(column.cat.categories)):
            return numbers(levels, "The time")[column.cat.codes], None
        order = listing(column.cat.categories)
        return column.cat.codes.to_numpy(float), f"The levels of {column.name} are one time unit apart: {order}."
    return _dates_as_steps(column, cluster)


def _dates_as_steps(column: pd.Series, cluster: np.ndarray) -> tuple[np.ndarray, str]:
    """Counts in the longest step that divides every gap within a cluster, so that weekly visits are one apart."""
    if column.dtype.kind == "m" or types.infer_dtype(column).startswith("timedelta"):
        column = pd.Timestamp(0) + pd.to_timedelta(column)
    dates = pd.to_datetime(column).dt.tz_localize(None)
    whole_days = (dates == dates.dt.normalize()).all()
    same_day = (dates.dt.day.groupby(cluster).nunique() == 1).all() or dates.dt.is_month_end.all()
    if whole_days and same_day:
        unit, ticks = "month", (12 * dates.dt.year + dates.dt.month).to_numpy(np.int64)
    else:
        unit = "day" if whole_days else "second"
        ticks = dates.to_numpy().astype("datetime64[D]" if whole_days else "datetime64[s]").astype(np.int64)
    elapsed = ticks - pd.Series(ticks).groupby(cluster).transform("min").to_numpy()
    step = max(1, int(np.gcd.reduce(elapsed)))
    note = f"One time unit of {column.name} is {counted(step, unit)}"
    # Shared visit dates keep their identity. Staggered ones count from each cluster's first visit.
    since_start = ticks - ticks.min()
    if not (since_start % step).any() and since_start.max() == elapsed.max():
        return since_start / step, f"{note}."
    return elapsed / step, f"{note}, counted from each cluster's first row."
