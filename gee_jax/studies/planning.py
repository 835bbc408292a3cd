"""The smallest value of a parameter, such as the number of clusters, at which a test has enough power."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from gee_jax.errors import DataError, warn
from gee_jax.generators import BY_ARM
from gee_jax.report import study_plots
from gee_jax.report.measures import REACH
from gee_jax.report.table import Table
from gee_jax.studies.aims import written_null
from gee_jax.studies.estimators import Entry
from gee_jax.sweep.targets import Effect, Target

_LABELS = ["estimator", "target", "method"]
_VALUES = ["value", "value_low", "value_high"]
_FEW = 3  # candidates, which are simulated as soon as guessed
_LEAST_ROOM, _SOME_POWER = 8, 0.1
_MOST_OFF = 0.5  # standard deviations between the mean estimate and the null value, that bias may explain
_FLAT = 0.15  # a smaller change in the distance does not tell which way power goes
_Cell = tuple[str, ...]


class Gap(NamedTuple):
    """Between a target's limit and its null value."""

    size: float
    mcse: float
    std_error: float  # in large samples


# From a value of the parameter, and whether to use the null scenario, to that run's summary with a column "null".
Simulate = Callable[[float, bool], Table]
Gaps = Callable[[float], Mapping[_Cell, Gap]]  # from a value, by estimator and target


class _Curve(NamedTuple):
    """The gap in standard errors at each candidate, from two. It grows as an effect, and as the clusters' root."""

    distances: np.ndarray
    critical: float

    @classmethod
    def through(cls, values: np.ndarray, known: Sequence[float], found: Sequence[float], critical: float) -> "_Curve":
        (near, far), (first, second) = known, found
        if (values * near > 0).all() and first > 0 and second > 0:
            return cls(first * (values / near) ** (np.log(second / first) / np.log(far / near)), critical)
        return cls(first + (second - first) * (values - near) / (far - near), critical)

    @property
    def is_falling(self) -> bool:
        return bool(self.distances[0] > self.distances[-1])

    def guess(self, power: float, seen: tuple[int, float] | None = None) -> int:
        """The place of the nearest candidate. `seen` is a place with its simulated power, which shifts the curve."""
        shift = self.critical if seen is None else self.distances[seen[0]] - special.ndtri(np.clip(seen[1], 0.01, 0.99))
        return int(np.abs(self.distances - shift - special.ndtri(power)).argmin())


def _curves(values: Sequence[float], gaps: Gaps | None, critical: float) -> dict[_Cell, _Curve]:
    known = values[len(values) // 4], values[-1 - len(values) // 4]
    with suppress(Exception):  # it is only a guess, and a simulation will raise whatever is really at fault
        near, far = map(gaps, known) if gaps and len(values) > _FEW else ({}, {})
        found = {cell: _distances(near[cell], far[cell]) for cell in near.keys() & far.keys()}
        telling = {cell: each for cell, each in found.items() if np.ptp(each) > _FLAT * each.max() > 0}
        return {cell: _Curve.through(np.array(values), known, list(each), critical) for cell, each in telling.items()}
    return {}


def _distances(near: Gap, far: Gap) -> np.ndarray:
    """Limits that chance alone may have set apart are taken as one, or they could point the search the wrong way."""
    sizes, errors, std_errors = np.array([near, far]).T
    return (sizes.mean() if np.ptp(sizes) < 4 * np.hypot(*errors) else sizes) / std_errors


def _first(suffices: Callable[[int], bool], low: int, high: int, start: int | None) -> int:
    """The first place below `high` that suffices, or else `high`. From a start, it steps out ever further."""
    step = 1
    while low < high:
        place = (low + high) // 2 if start is None else min(max(start, low), high - 1)
        low, high = (low, place) if (is_enough := suffices(place)) else (place + 1, high)
        start = None if start is None else place - step if is_enough else place + step
        start, step = start if start is not None and low <= start < high else None, 2 * step
    return low


def smallest(
    simulate: Simulate,
    parameter: str,
    values: Sequence[float],
    power: float,
    heading: str,
    gaps: Gaps | None = None,
    critical: float = REACH,
) -> Table:
    tried, curves, count = dict[float, pd.DataFrame](), _curves(values, gaps, critical), len(values)

    simulated = cache(simulate)

    def power_at(value: float) -> pd.DataFrame:
        if value not in tried:
            tried[value] = _rates(simulated(value, False).frame)
        return tried[value]

    def first(ordered: Sequence[float], cell: _Cell, errors: float, low: int, high: int, start: int | None) -> int:
        def suffices(place: int) -> bool:
            row = power_at(ordered[place]).loc[cell]
            return bool(row["rate"] + errors * row["mcse"] >= power)

        return _first(suffices, low, high, start)

    def falls(cell: _Cell) -> bool:
        """As it does with a negative effect. The far end is tried only if the search runs into the near one."""
        if cell[:2] in curves:
            return curves[cell[:2]].is_falling
        if (best := first(values, cell, 0, 0, count, None)) not in (0, count):
            return False
        with suppress(DataError):  # a design so small may be impossible
            power_at(values[-1 if best == 0 else 0])
        low, high = (power_at(pick(tried)).loc[cell] for pick in (min, max))
        drop = low["rate"] - high["rate"] - high["failed_share"]
        return bool(low["rate"] > _SOME_POWER and drop > 4 * np.hypot(low["mcse"], high["mcse"]))

    def start_of(cell: _Cell) -> int | None:
        """What the nearest simulation adds to the large-sample power is a small sample's cost."""
        if (curve := curves.get(cell[:2])) is None:
            return None
        power_at(seen := values[curve.guess(power)])
        place = curve.guess(power, (values.index(seen), tried[seen].loc[cell, "rate"]))
        return count - 1 - place if curve.is_falling else place

    rows, texts, notes, extremes = [], [], list[str](), set()
    for cell in power_at(values[curves[min(curves)].guess(power) if curves else count // 2]).index:
        ordered = values[::-1] if (is_falling := falls(cell)) else values
        if is_falling:
            notes.append(f"Power falls as {parameter} grows, so the search ran downwards.")
        best = first(ordered, cell, 0, 0, count, start_of(cell))
        near, far = first(ordered, cell, REACH, 0, best, best - 1), first(ordered, cell, -REACH, best, count, best)
        places = dict(zip(_VALUES, (best, far, near) if is_falling else (best, near, far), strict=True))
        row = dict(zip(_LABELS, cell, strict=True))
        row |= {column: ordered[place] if place < count else np.nan for column, place in places.items()}
        beyond = f"{'below' if is_falling else 'above'} {ordered[-1]:.10g}"
        texts.append([f"{ordered[place]:.10g}" if place < count else beyond for place in places.values()])
        notes += _open_ends(ordered, beyond, near, best, far)
        reached = power_at(at := ordered[min(best, count - 1)]).loc[cell]
        for column, rates in {"power": reached, "size": _rates(simulated(at, True).frame).loc[cell]}.items():
            row |= {column: rates["rate"], f"{column}_mcse": rates["mcse"]}
        rows.append(row | {"failed": int(reached["failed"])})
        notes += [*simulated(at, False).notes, *_off_the_null(simulated(at, True).frame, cell[1])]
        extremes.add("largest" if is_falling else "smallest")
    frame = pd.DataFrame(rows)
    key = (
        f"value is the {' or '.join(sorted(extremes))} {parameter} that was found to suffice. Monte Carlo error allows "
        "any from value_low to value_high (95%). power and size are at value. A failed replicate counts as no "
        "rejection."
    )
    points = pd.concat(tried, names=["value"]).reset_index().sort_values("value")
    draw = partial(study_plots.search, points=points, labels=_LABELS, parameter=parameter, power=power)
    shown = [name for name in frame.columns if name != "estimator" or frame[name].nunique() > 1]
    by_column = dict(zip(_VALUES, zip(*texts, strict=True), strict=True))
    return Table(frame, [heading], [key, *notes], draw=draw, shown=shown, texts=by_column)


def _off_the_null(summary: pd.DataFrame, target: str) -> list[str]:
    own = summary[summary["target"] == target]
    off = (own["mean_estimate"] - own["null"]).abs() - 4 * own["mean_estimate_mcse"]
    if not (off > _MOST_OFF * own["empirical_sd"]).all():
        return []
    concern = (
        f"Where size was simulated, {target!r} is estimated near {own['mean_estimate'].iloc[0]:.3g}, and not "
        f"at its null value of {own['null'].iloc[0]:g}. Unless that is bias, the hypothesis does not hold there, and "
        "size is a power. Give null= the parameters under which it holds."
    )
    warn(concern)
    return [concern]


def _open_ends(ordered: Sequence[float], beyond: str, near: int, best: int, far: int) -> list[str]:
    notes = [f"{ordered[0]:g} is the end of the values that were given, and one beyond it may do."] * (near == 0)
    if best == len(ordered):
        notes.append(
            f"Where value is {beyond}, even {ordered[-1]:g} falls short. The other columns are for that value."
        )
        warn(notes[-1])
    elif far == len(ordered):
        notes.append(
            f"Where a bound is {beyond}, Monte Carlo error leaves it open whether even {ordered[-1]:g} suffices. Give "
            "further values, or more replicates."
        )
    return notes


class Room:
    """Pads the numbers of clusters that a search tries to few lengths, since each is traced and compiled anew."""

    def __init__(self) -> None:
        self._lengths: list[int] = []

    def __call__(self, clusters: int) -> int:
        if not any(clusters <= each <= 2 * clusters + _LEAST_ROOM for each in self._lengths):
            self._lengths.append(clusters + max(_LEAST_ROOM, clusters // 3))
        return min(each for each in self._lengths if each >= clusters)


def null_of(entries: Mapping[str, Entry], parameters: Mapping[str, object]) -> dict[str, object]:
    """The parameters under which the targets' hypotheses hold, as far as the study tells."""
    targets = [target for entry in entries.values() for target in entry.targets.values()]
    named = {(target.truth, written_null(target)) for target in targets if isinstance(target.truth, str)}
    if named and len(dict(named)) == len(named) and None not in dict(named).values():
        return dict(named)
    kind = next((kind for kind in BY_ARM if {f"control_{kind}", f"treated_{kind}"} <= parameters.keys()), None)
    if kind and not named:
        control = parameters[f"control_{kind}"]
        if len(treated := {_treated_under(target, control) for target in targets}) == 1 and None not in treated:  # type: ignore[arg-type]
            return {f"treated_{kind}": treated.pop()}
    example = f"treated_{kind}" if kind else "effect"
    raise DataError(
        f"The test's size needs a scenario in which the hypothesis holds. Give its parameters as null=, such as "
        f"{example!r}."
    )


def _treated_under(target: Target, control: float) -> float | None:
    """The treated arm's mean under the hypothesis. A coefficient's margin is on a scale that only the model knows."""
    if (null := written_null(target)) == 0:
        return control
    if null is None or not isinstance(effect := target.contrast, Effect):
        return None
    if effect.kind == "odds_ratio":
        return float(special.expit(special.logit(control) + null))
    return control + null if effect.kind == "difference" else control * math.exp(null)


def _rates(summary: pd.DataFrame) -> pd.DataFrame:
    """A trial whose analysis fails rejects nothing."""
    summary = summary.set_index(_LABELS)
    share = summary["failed"] / summary["replicates"]
    rate = (summary["rejection"] * (1 - share)).fillna(0)
    mcse = np.sqrt(rate * (1 - rate) / summary["replicates"])
    return pd.DataFrame({"rate": rate, "mcse": mcse, "failed": summary["failed"], "failed_share": share})
