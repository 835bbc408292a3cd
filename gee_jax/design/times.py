"""Visit times as numbers, from numbers, dates, durations or ordered levels."""

import numpy as np
import pandas as pd

from gee_jax.design import columns as kinds
from gee_jax.errors import DataError, counted, listing

_ROUNDING = np.finfo(float).eps ** 0.5
_UNITS = {"D": "day", "s": "second", "ms": "millisecond", "us": "microsecond", "ns": "nanosecond"}


def tied(times: np.ndarray) -> np.ndarray:
    """Times that differ only by rounding become the earliest of them.

    The tolerance is that of R's survival, but relative to the median time since the first. So neither the unit, nor
    the origin, nor one huge time matters.
    """
    distinct, which = np.unique(times, return_inverse=True)
    tolerance = np.maximum(_ROUNDING * np.median(distinct - distinct[0]), 1e-13 * np.abs(distinct))
    is_new = np.diff(distinct, prepend=-np.inf) > tolerance
    return distinct[is_new][np.cumsum(is_new) - 1][which].reshape(times.shape)


def visit_times(column: pd.Series, cluster: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Times as numbers, and a note on how they were counted."""
    if kinds.is_numeric(column):
        return tied(kinds.numbers(column, "The time")), None
    if kinds.is_dates(column):
        return _in_steps(column, cluster)
    kinds.refuse_stray_text(column)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        parsed = pd.to_datetime(column, format=r"%Y-%m-%d", errors="coerce")
        if parsed.notna().all():
            return _in_steps(parsed, cluster)
        raise DataError(
            f"The time {column.name!r} is text, such as {column.iloc[0]!r}, whose order is unknown. Convert it "
            "to numbers, dates or a categorical with its levels in order."
        )
    if kinds.is_numeric(levels := pd.Series(column.cat.categories)) or kinds.is_dates(levels):
        return visit_times(column.astype(levels.dtype), cluster)
    order = listing(column.cat.categories)
    return column.cat.codes.to_numpy(float), f"The levels of {column.name} are one time unit apart: {order}."


def _in_steps(column: pd.Series, cluster: np.ndarray) -> tuple[np.ndarray, str]:
    """Counts in the longest step that divides every gap within a cluster, so that weekly visits are one apart."""
    moments = kinds.as_dates(column)
    are_durations = moments.dtype.kind == "m"
    unit, ticks = _ticks(moments.to_numpy()) if are_durations else _calendar_ticks(column, moments, cluster)
    elapsed = ticks - pd.Series(ticks).groupby(cluster).transform("min").to_numpy()
    step = max(1, int(np.gcd.reduce(elapsed)))
    note, since_start = f"One time unit of {column.name} is {counted(step, unit)}", ticks - ticks.min()
    # Visits on shared dates keep their identity, even if nobody came to all. Staggered entry takes far longer.
    are_shared = not (since_start % step).any() and since_start.max() < 2 * elapsed.max()
    if are_durations or (are_shared and since_start.max() == elapsed.max()):
        return since_start / step, f"{note}."
    if are_shared:
        return (
            since_start / step,
            f"{note}, and equal dates are the same visit. If entry was staggered, number the visits.",
        )
    return elapsed / step, f"{note}, counted from each cluster's first row."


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
