"""The smallest value of a parameter, such as the number of clusters, at which a test has enough power."""

import bisect
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial

import numpy as np
import pandas as pd

from gee_jax.errors import DataError, warn
from gee_jax.report import study_plots
from gee_jax.report.measures import REACH
from gee_jax.report.table import Table, unrounded

_LABELS = ["estimator", "target", "method"]
_Cell = tuple[str, ...]

# From a value of the parameter, and whether to use the null scenario, to that run's summary.
Simulate = Callable[[float, bool], pd.DataFrame]


def smallest(simulate: Simulate, parameter: str, values: Sequence[float], power: float, heading: str) -> Table:
    tried: dict[float, pd.DataFrame] = {}

    def power_at(value: float) -> pd.DataFrame:
        if value not in tried:
            tried[value] = _rates(simulate(value, False))
        return tried[value]

    size_at = cache(lambda value: _rates(simulate(value, True)))

    def first(ordered: Sequence[float], cell: _Cell, errors: float, low: int, high: int) -> int:
        def suffices(value: float) -> bool:
            row = power_at(value).loc[cell]
            return bool(row["rate"] + errors * row["mcse"] >= power)

        return bisect.bisect_left(ordered, True, low, high, key=suffices)

    def falls(cell: _Cell) -> bool:
        """As it does with a negative effect. The far end is tried only if the search runs into the near one."""
        if (best := first(values, cell, 0, 0, len(values))) not in (0, len(values)):
            return False
        with suppress(DataError):  # a design so small may be impossible
            power_at(values[-1 if best == 0 else 0])
        low, high = (power_at(pick(tried)).loc[cell] for pick in (min, max))
        return bool(low["rate"] - high["rate"] - high["failed_share"] > 4 * np.hypot(low["mcse"], high["mcse"]))

    rows, notes = [], []
    for cell in power_at(values[len(values) // 2]).index:
        ordered = values[::-1] if (is_falling := falls(cell)) else values
        if is_falling:
            notes.append(f"Power falls as {parameter} grows, so the search ran downwards, and value is the largest.")
        best = first(ordered, cell, 0, 0, len(values))
        near, far = first(ordered, cell, REACH, 0, best), first(ordered, cell, -REACH, best, len(values))
        low, high = (far, near) if is_falling else (near, far)
        row = dict(zip(_LABELS, cell, strict=True))
        for column, place in {"value": best, "value_low": low, "value_high": high}.items():
            row[column] = ordered[place] if place < len(values) else np.nan
        if best == 0:
            notes.append(f"Where value is {ordered[0]:g}, the end of those that were given, one beyond it may do.")
        if best == len(values):
            notes.append(f"Where value is NaN, even {ordered[-1]:g} falls short. The other columns are for that value.")
            warn(notes[-1])
        reached = power_at(at := ordered[min(best, len(values) - 1)]).loc[cell]
        for column, rates in {"power": reached, "size": size_at(at).loc[cell]}.items():
            row |= {column: rates["rate"], f"{column}_mcse": rates["mcse"]}
        rows.append(row | {"failed": int(reached["failed"])})
    frame = pd.DataFrame(rows)
    key = (
        f"value is the smallest {parameter} that was found to suffice. Monte Carlo error allows any from value_low to "
        "value_high (95%). power and size are at value. A failed replicate counts as no rejection."
    )
    points = pd.concat(tried, names=["value"]).reset_index().sort_values("value")
    draw = partial(study_plots.search, points=points, labels=_LABELS, parameter=parameter, power=power)
    shown = [name for name in frame.columns if name != "estimator" or frame[name].nunique() > 1]
    texts = unrounded(frame, ["value", "value_low", "value_high"])
    return Table(frame, [heading], [key, *notes], draw=draw, shown=shown, texts=texts)


def _rates(summary: pd.DataFrame) -> pd.DataFrame:
    """A trial whose analysis fails rejects nothing."""
    summary = summary.set_index(_LABELS)
    share = summary["failed"] / summary["replicates"]
    rate = (summary["rejection"] * (1 - share)).fillna(0)
    mcse = np.sqrt(rate * (1 - rate) / summary["replicates"])
    return pd.DataFrame({"rate": rate, "mcse": mcse, "failed": summary["failed"], "failed_share": share})
