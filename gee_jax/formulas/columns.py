"""What a column holds: numbers, levels, labels, dates or visit times."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from gee_jax.errors import DataError, counted, listing
from gee_jax.threads import in_turn

_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_MOST_NUMERIC_LEVELS = 20
ROUNDING = np.finfo(float).eps ** 0.5
_UNITS = {"D": "day", "s": "second", "ms": "millisecond", "us": "microsecond", "ns": "nanosecond"}


def is_numeric(column: pd.Series) -> bool:
    if types.is_object_dtype(column):
        return types.infer_dtype(column, skipna=True) in _NUMERIC_OBJECTS
    return (types.is_numeric_dtype(column) or types.is_bool_dtype(column)) and not types.is_complex_dtype(column)


def is_logical(column: pd.Series) -> bool:
    return types.infer_dtype(column) == "boolean"


def is_dates(column: pd.Series) -> bool:
    kinds = ("date", "datetime", "timedelta", "datetime64", "timedelta64")
    return column.dtype.kind in "mM" or (types.is_object_dtype(column) and types.infer_dtype(column) in kinds)


def as_dates(column: pd.Series) -> pd.Series:
    """Dates or durations in NumPy's types. Moments with differing offsets from UTC become UTC."""
    if column.dtype.kind in "mM":
        return column
    if not is_dates(column):
        raise DataError(f"Column {column.name!r} must hold dates, but holds {listing(column.unique(), 3)}. Convert it.")
    if types.infer_dtype(column).startswith("timedelta"):
        return pd.to_timedelta(column)
    return pd.to_datetime(column, utc=len({getattr(moment, "tzinfo", None) for moment in column.dropna()}) > 1)


def rows_of(rows: pd.Series | pd.Index, flagged: ArrayLike) -> str:
    """Columns are indexed by position in the caller's table, and those of a file by line."""
    places = rows.index if isinstance(rows, pd.Series) else rows
    return f"{places.name or 'row'} {listing(places[np.asarray(flagged)], 4)}"


@in_turn
def as_floats(column: pd.Series) -> np.ndarray:
    """Of a numeric column, unchecked."""
    plain = isinstance(column.dtype, np.dtype) and column.dtype != object
    return column.to_numpy(float) if plain else column.astype(object).to_numpy(na_value=np.nan).astype(float)


def numbers(column: pd.Series, role: str) -> np.ndarray:
    """The column as floats, with NaN where it is missing."""
    if not is_numeric(column):
        refuse_stray_text(column)
        raise DataError(
            f"{role} {column.name!r} must hold numbers, but holds {listing(column.unique(), 3)}. Convert it."
        )
    if (infinite := np.isinf(values := as_floats(column))).any():
        raise DataError(
            f"Column {column.name!r} is infinite in {rows_of(column, infinite)}. Correct or drop those rows."
        )
    return values


@in_turn
def refuse_stray_text(column: pd.Series, advice: str | None = None) -> None:
    """Numbers that were read as text must not become a factor."""
    if isinstance(column.dtype, pd.CategoricalDtype) or is_dates(column):
        return
    levels = pd.Series(column.dropna().unique(), dtype=object)
    parsed = pd.to_numeric(levels.astype(str).str.replace(r"[%$€£,\s]", "", regex=True), errors="coerce").notna()
    stray, name = column.isin(levels[~parsed]), column.name
    advice = advice or f"If {name!r} is a factor, write C({name}) in the formula."
    negatives = levels[levels.astype(str).str.fullmatch(r"\s*(\([\d.,]+\)|[\d.,]+-)\s*")]
    if len(levels) > _MOST_NUMERIC_LEVELS and len(negatives) > (~parsed).sum() / 2:
        raise DataError(
            f"Column {name!r} writes negative numbers as {negatives.iloc[0]!r}. Put the minus sign in front. {advice}"
        )
    if stray.any() and parsed.sum() > (~parsed).sum() and stray.mean() < (0.5 if parsed.sum() > 5 else 0.1):
        raise DataError(
            f"Column {name!r} holds numbers, except for {listing(levels[~parsed], 3)} in {rows_of(column, stray)}. "
            f"Correct those cells, or mark them as missing. {advice}"
        )
    if not stray.any() and len(levels) > _MOST_NUMERIC_LEVELS:
        raise DataError(
            f"Column {name!r} holds numbers as text, such as {levels[0]!r}. Make them plain numbers. {advice}"
        )


@in_turn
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
    if levels.dtype == object and (alike := levels.astype(str).duplicated(keep=False)).any():
        raise DataError(
            f"Column {column.name!r} has the labels {listing(levels[alike])}, which print alike but differ in type. "
            "Convert the column to one type, as with .astype(str)."
        )
    return codes, levels if isinstance(levels.dtype, np.dtype) else pd.Index(levels.tolist())


@in_turn
def codes_among(column: pd.Series, levels: pd.Index) -> np.ndarray:
    """Each value's place among the levels of a fit."""
    codes, distinct = pd.factorize(column)
    place_of = {level: place for place, level in enumerate(levels)}
    if unseen := [value for value in distinct if value not in place_of]:
        raise DataError(
            f"{column.name!r} has the level {listing(unseen)}, which the fit never saw. "
            f"Its levels are {listing(levels)}."
        )
    return np.array([*(place_of[value] for value in distinct), -1])[codes]


@in_turn
def hashes_of(column: pd.Series) -> np.ndarray:
    """A number for each row that depends on its value, and not on the type that holds it."""
    if is_numeric(column):
        return pd.util.hash_array(column.to_numpy(float, na_value=np.nan) + 0.0)
    codes, distinct = pd.factorize(column)
    return pd.util.hash_array(np.array([*map(str, distinct), ""], dtype=object))[codes]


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


def tied(times: np.ndarray) -> np.ndarray:
    """Times that differ only by rounding become the earliest of them.

    The tolerance is that of R's survival, but relative to the median time since the first. So neither the unit, nor
    the origin, nor one huge time matters.
    """
    distinct, which = np.unique(times, return_inverse=True)
    tolerance = np.maximum(ROUNDING * np.median(distinct - distinct[0]), 1e-13 * np.abs(distinct))
    is_new = np.diff(distinct, prepend=-np.inf) > tolerance
    return distinct[is_new][np.cumsum(is_new) - 1][which].reshape(times.shape)


class Times(NamedTuple):
    values: np.ndarray
    notes: Sequence[str] = ()  # on how they were counted


@in_turn
def visit_times(column: pd.Series, cluster: np.ndarray) -> Times:
    if is_numeric(column):
        return Times(tied(numbers(column, "The time")))
    if is_dates(column):
        return _in_steps(column, cluster)
    refuse_stray_text(column)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        parsed = pd.to_datetime(column, format=r"%Y-%m-%d", errors="coerce")
        if parsed.notna().all():
            return _in_steps(parsed, cluster)
        raise DataError(
            f"The time {column.name!r} is text, such as {column.iloc[0]!r}, whose order is unknown. Convert it "
            "to numbers, dates or a categorical with its levels in order."
        )
    if is_numeric(levels := pd.Series(column.cat.categories)) or is_dates(levels):
        return visit_times(column.astype(levels.dtype), cluster)
    order = listing(column.cat.categories)
    return Times(column.cat.codes.to_numpy(float), [f"The levels of {column.name} are one time unit apart: {order}."])


def _in_steps(column: pd.Series, cluster: np.ndarray) -> Times:
    """Counts in the longest step that divides every gap within a cluster, so that weekly visits are one apart."""
    moments = as_dates(column)
    are_durations = moments.dtype.kind == "m"
    unit, ticks = _ticks(moments.to_numpy()) if are_durations else _calendar_ticks(column, moments, cluster)
    elapsed = ticks - pd.Series(ticks).groupby(cluster).transform("min").to_numpy()
    step = max(1, int(np.gcd.reduce(elapsed)))
    note, since_start = f"One time unit of {column.name} is {counted(step, unit)}", ticks - ticks.min()
    # Visits on shared dates keep their identity, even if nobody came to all. Staggered entry takes far longer.
    are_shared = not (since_start % step).any() and since_start.max() < 2 * elapsed.max()
    if are_durations or (are_shared and since_start.max() == elapsed.max()):
        return Times(since_start / step, [f"{note}."])
    if are_shared:
        note += ", and equal dates are the same visit. If entry was staggered, number the visits."
        return Times(since_start / step, [note])
    return Times(elapsed / step, [f"{note}, counted from each cluster's first row."])


def _calendar_ticks(column: pd.Series, instants: pd.Series, cluster: np.ndarray) -> tuple[str, np.ndarray]:
    """Visits at a fixed time of day follow the wall clock. Any others follow the time that really passed."""
    wall = instants.dt.tz_localize(None)
    if column.dtype == object and instants.dt.tz is not None:  # each moment may have an offset of its own
        wall = pd.to_datetime(column.map(lambda moment: moment.replace(tzinfo=None)))
    time_of_day = wall - wall.dt.normalize()
    if not (time_of_day.groupby(cluster).nunique() == 1).all():
        return _ticks((instants if instants.dt.tz is None else instants.dt.tz_convert(None)).to_numpy())
    same_day = (wall.dt.day.groupby(cluster).nunique() == 1).all() or wall.dt.is_month_end.all()
    if same_day:
        return "month", (12 * wall.dt.year + wall.dt.month).to_numpy(np.int64)
    return _ticks(wall.dt.normalize().to_numpy())


def _ticks(values: np.ndarray) -> tuple[str, np.ndarray]:
    """In the coarsest unit that loses nothing."""
    rounded = ((name, values.astype(f"{values.dtype.kind}8[{code}]")) for code, name in _UNITS.items())
    return next((name, each.astype(np.int64)) for name, each in rounded if (each == values).all())
