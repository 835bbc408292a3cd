"""The pictures of a simulation study."""

import itertools
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from gee_jax.errors import DataError
from gee_jax.report.measures import REACH
from gee_jax.report.plots import literal, resize, style_of
from gee_jax.report.table import formatted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_MOST_PANELS, _PANELS_IN_A_ROW, _INTERVALS_DRAWN = 60, 4, 250


class Facets(NamedTuple):
    """The columns of a summary that go on the x axis, into colours and into panels."""

    x: str
    color: str | None
    panels: Sequence[str]
    plain: Collection[str]  # those whose values speak for themselves

    def label(self, names: Sequence[str], values: Sequence[Hashable]) -> str:
        prefixes = ["" if name in self.plain else f"{name.removeprefix('grid.')} = " for name in names]
        return literal(", ".join(prefix + str(value) for prefix, value in zip(prefixes, values, strict=True)))


def panels(frame: pd.DataFrame, measure: str, title: str, layout: Facets, lines: Sequence[float]) -> "Figure":
    """With several factors for panels, the last goes across and the others down."""
    down, across = list(layout.panels[:-1]), list(layout.panels[-1:])
    keys = list(itertools.product(_combinations(frame, down), _combinations(frame, across)))
    width = len(_combinations(frame, across))
    figure, axes = _grid(len(keys), width if down else math.ceil(width / math.ceil(width / _PANELS_IN_A_ROW)))
    colored = [layout.color] if layout.color else []
    series = _combinations(frame, colored)
    is_numeric, places = frame[layout.x].dtype.kind in "iuf", list(frame[layout.x].drop_duplicates())
    handles = {}
    for ax, (row, column) in zip(axes, keys, strict=True):
        own = _matching(frame, layout.panels, (*row, *column))
        for line in lines:
            ax.axhline(line, color="0.45", linewidth=1, linestyle="--")
        for number, value in enumerate(series):
            points = _matching(own, colored, value)
            if is_numeric:
                points = points.sort_values(layout.x)
                handles[value] = _band(ax, points[layout.x], points[measure], points[f"{measure}_mcse"], number)
            else:
                at = points[layout.x].map(places.index).astype(float) + 0.6 * ((number + 0.5) / len(series) - 0.5)
                error, style = REACH * points[f"{measure}_mcse"], style_of(number)
                handles[value] = ax.errorbar(at, points[measure], error, linestyle="", **style)[0]
        titles = [layout.label(down, row), layout.label(across, column)]
        ax.set_title("\n".join(filter(None, titles)), fontsize="medium")
        if not is_numeric:
            ax.set_xticks(range(len(places)), list(map(literal, places)), rotation=30, ha="right")
        elif len(places) <= 8:
            ax.set_xticks(sorted(places), [f"{place:g}" for place in sorted(places)])
    figure.supxlabel(literal(layout.x.removeprefix("grid.")), fontsize="medium")
    figure.supylabel(literal(title), fontsize="medium")
    if layout.color:
        labels = [layout.label(colored, value) for value in handles]
        figure.legend(handles.values(), labels, loc="outside upper center", ncols=min(4, len(labels)), frameon=False)
    return figure


def _combinations(frame: pd.DataFrame, names: Sequence[str]) -> list[tuple[Hashable, ...]]:
    return list(frame[list(names)].drop_duplicates().itertuples(index=False, name=None)) if names else [()]


def _matching(frame: pd.DataFrame, names: Sequence[str], values: Sequence[Hashable]) -> pd.DataFrame:
    for name, value in zip(names, values, strict=True):
        frame = frame[frame[name] == value]
    return frame


def _grid(count: int, columns: int, height: float = 2.4) -> tuple["Figure", list["Axes"]]:
    import matplotlib.pyplot as plt

    if count > _MOST_PANELS:
        raise DataError(f"That would be {count} panels. Choose some with only=, as in only={{'method': 'kc/fg'}}.")
    rows = math.ceil(count / columns)
    size = (max(6.4, 0.6 + 2.8 * columns), max(4.2, 1 + height * rows))
    figure, grid = plt.subplots(
        rows, columns, sharex=True, sharey=True, squeeze=False, figsize=size, layout="constrained"
    )
    axes = list(grid.ravel())
    for place, ax in enumerate(axes):
        ax.spines[["top", "right"]].set_visible(False)
        if place >= count:
            ax.remove()
            axes[place - columns].tick_params(labelbottom=True)
    return figure, axes[:count]


def _band(ax: "Axes", x: pd.Series, y: pd.Series, error: pd.Series, number: int) -> "Line2D":
    ax.fill_between(x, y - REACH * error, y + REACH * error, color=style_of(number)["color"], alpha=0.18, linewidth=0)
    return ax.plot(x, y, **style_of(number))[0]


def shaded(
    ax: "Axes",
    frame: pd.DataFrame,
    measure: str,
    down: Sequence[str],
    across: Sequence[str],
    title: str,
    nominal: float | None,
) -> None:
    """A table of the values. With a nominal value, the shade is the distance from it beyond Monte Carlo error."""
    rows, columns = _combinations(frame, down), _combinations(frame, across)
    values, errors = np.full((2, len(rows), len(columns)), np.nan)
    places = tuple(
        frame.groupby(list(by), sort=False).ngroup() if by else np.zeros(len(frame), int) for by in (down, across)
    )
    values[places], errors[places] = frame[measure], frame.get(f"{measure}_mcse", 0)
    if nominal is None:
        ax.imshow(values, cmap="Blues", alpha=0.55, aspect="auto")
    else:
        gap = np.where(np.abs(values - nominal) > REACH * errors, values - nominal, 0 * values)
        reach = np.abs(gap).max(initial=0, where=np.isfinite(gap)) or 1
        ax.imshow(np.sign(gap) * np.sqrt(np.abs(gap) / reach), cmap="RdBu_r", vmin=-1.7, vmax=1.7, aspect="auto")
        title += f"\nRed is above {nominal:g} and blue below it, beyond Monte Carlo error"
    is_rate = measure in ("rejection", "coverage", "p_value")
    texts = [f"{value:.3f}" for value in values.ravel()] if is_rate else formatted(measure, pd.Series(values.ravel()))
    for (row, column), text in zip(np.ndindex(values.shape), texts, strict=True):
        ax.text(column, row, text * bool(np.isfinite(values[row, column])), ha="center", va="center", fontsize="small")
    sides = [literal(": ".join(map(str, row))) for row in rows]
    ax.set_yticks(range(len(rows)), sides)
    ax.set_xticks(range(len(columns)), [literal(each[-1]) if each else "" for each in columns], rotation=35, ha="right")
    if len(across) > 1:
        _group_titles(ax, [each[0] for each in columns])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_title(title.replace("$", r"\$"), loc="left", fontsize="medium")
    resize(ax, max(6.4, 1 + 0.085 * max(map(len, sides)) + 0.62 * len(columns)), 2.2 + 0.3 * len(rows))


def _group_titles(ax: "Axes", groups: Sequence[Hashable]) -> None:
    starts = {name: groups.index(name) for name in groups}
    middles = [start + (groups.count(name) - 1) / 2 for name, start in starts.items()]
    top = ax.secondary_xaxis("top")
    top.set_xticks(middles, list(map(literal, starts)))
    top.tick_params(length=0)
    top.spines[:].set_visible(False)
    for start in list(starts.values())[1:]:
        ax.axvline(start - 0.5, color="white", linewidth=5)


class Zip(NamedTuple):
    estimates: np.ndarray
    widths: np.ndarray
    truth: float
    coverage: float
    coverage_mcse: float


def zips(cells: Mapping[tuple[str, str], Zip], title: str, level: float) -> "Figure":
    methods = len({method for _, method in cells})
    figure, axes = _grid(len(cells), min(len(cells), methods if methods > 1 else _PANELS_IN_A_ROW, 6), 2.6)
    ends = []
    for ax, (labels, (estimates, widths, truth, coverage, error)) in zip(axes, cells.items(), strict=True):
        distance = np.abs(estimates - truth) / (widths / 2)
        ranks = np.unique(np.linspace(0, len(distance) - 1, _INTERVALS_DRAWN).round().astype(int))[: len(distance)]
        drawn = np.argsort(distance)[ranks]
        low, high = estimates[drawn] - widths[drawn] / 2, estimates[drawn] + widths[drawn] / 2
        colors = np.where(distance[drawn] > 1, style_of(1)["color"], style_of(5)["color"]).tolist()
        ax.hlines(100 * (ranks + 0.5) / max(1, len(distance)), low, high, colors=colors or None, linewidth=0.7)
        ax.axvline(truth, color="0.2", linewidth=1)
        ax.axhline(100 * level, color="0.2", linewidth=1, linestyle="--")
        name = literal(", ".join(filter(None, labels)))
        ax.set_title(f"{name}\ncovers {100 * coverage:.1f}% ± {100 * REACH * error:.1f}", fontsize="medium")
        ends += [*low, *high]
    if ends:  # a few wild intervals must not squeeze the rest
        low, high = np.quantile(ends, [0.002, 0.998])
        axes[0].set_xlim(low - 0.03 * (high - low), high + 0.03 * (high - low))
    figure.supxlabel(f"{100 * level:g}% intervals for {literal(title)}. Orange ones miss the truth.", fontsize="medium")
    figure.supylabel("Centile of the distance from the truth", fontsize="medium")
    return figure


def search(ax: "Axes", points: pd.DataFrame, labels: Sequence[str], parameter: str, power: float) -> None:
    """The powers that a search for the smallest value met."""
    varying = [name for name in labels if points[name].nunique() > 1]
    series = _combinations(points, varying)
    ax.axhline(power, color="0.45", linewidth=1, linestyle="--")
    rows = [_matching(points, varying, values) for values in series]
    handles = [_band(ax, own["value"], own["rate"], own["mcse"], number) for number, own in enumerate(rows)]
    ax.set_xlabel(literal(parameter))
    ax.set_ylabel("Power, with 95% Monte Carlo band")
    if varying:
        ax.legend(handles, [literal(", ".join(map(str, values))) for values in series], frameon=False)
