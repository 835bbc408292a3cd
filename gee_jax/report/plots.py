"""The pictures that a table draws on one pair of axes."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from gee_jax.report.measures import REACH
from gee_jax.report.table import formatted, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INK, _MARGIN = "#1f5fa8", "#b8432f"
_MOST_NAMED, _MOST_LINES = 5, 40
_POINTS_A_LETTER = 5.2
MARKERS = "osD^vP*X"
# Okabe and Ito's, which stay apart under colour blindness.
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")


class Axis(NamedTuple):
    """What estimates are drawn along. `has_null` asks for a line at no effect."""

    quantity: str
    level: float
    ratios: bool
    has_null: bool = True

    @classmethod
    def plain(cls, level: float, ratios: bool = False) -> "Axis":
        return cls("Ratio" if ratios else "Estimate", level, ratios)


def style_of(number: int) -> dict[str, Any]:
    marker = MARKERS[(number + number // len(_COLORS)) % len(MARKERS)]
    return {"color": _COLORS[number % len(_COLORS)], "marker": marker, "markersize": 4}


def literal(label: object) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return printable(label).replace("$", r"\$")


def _list_down_the_side(
    ax: "Axes", labels: Sequence[object], inches_each: float, places: np.ndarray | None = None
) -> np.ndarray:
    places = np.arange(len(labels)) if places is None else places
    ax.set_yticks(places, [literal(label) for label in labels])
    ax.set_ylim(places.max() + 0.6, -0.6)
    ax.grid(axis="y", color="0.93")
    ax.set_axisbelow(True)
    resize(ax, 7.5, 1.5 + inches_each * len(labels))
    return places


def resize(ax: "Axes", width: float, height: float) -> None:
    from matplotlib.figure import Figure

    if isinstance(ax.figure, Figure) and ax.figure.get_label() == "gee-jax":
        ax.figure.set_size_inches(min(40, width), min(40, height))


def forest(
    ax: "Axes",
    frame: pd.DataFrame,
    title: str,
    axis: Axis,
    margins: Iterable[np.ndarray] = (),
    words: Mapping[str, str] | None = None,
) -> None:
    """Each of the `margins` has a value for every row. `words` take the place of some labels."""
    labels = [(words or {}).get(label, label) for label in frame.index]
    places = _list_down_the_side(ax, labels, 0.3 if len(frame) < 30 else 0.19)
    ends = frame[["conf_low", "conf_high"]].to_numpy()
    is_open = np.isinf(ends) | (axis.ratios & (ends == 0))
    ax.hlines(places, *np.where(is_open, frame[["estimate"]], ends).T, color=_INK)
    ax.plot(frame["estimate"], places, "o", color=_INK, markersize=5)
    for margin in margins:
        ax.vlines(margin, places - 0.4, places + 0.4, color=_MARGIN)
    if is_open.any():
        ax.set_xmargin(0.25)
    _estimates_along(ax, axis)
    ax.set_xlim(limits := ax.get_xlim())
    for place, end in np.argwhere(is_open):
        ax.plot([frame["estimate"].iloc[place], limits[end]], [place, place], color=_INK)
        ax.plot(limits[end], place, "<>"[end], color=_INK, clip_on=False)
    ax.set_title(literal(title), loc="left", fontsize="medium")


def with_intervals(frame: pd.DataFrame) -> list[str]:
    """Each row's estimate and interval as text, all rounded alike."""
    numbers = frame[["estimate", "conf_low", "conf_high"]].to_numpy()
    texts = np.reshape(formatted("estimate", pd.Series(numbers.ravel()), 3), (-1, 3)).tolist()
    known = np.isfinite(numbers[:, 0])
    return ["{} ({} to {})".format(*own).replace("-", "−") if ok else "" for own, ok in zip(texts, known, strict=True)]


def numbers_beside(ax: "Axes", columns: Mapping[str, Sequence[str]], groups: Sequence[str]) -> None:
    """Columns of text to the right of a forest plot, with a band behind every other group of rows."""
    offset, where = 0.0, ax.get_yaxis_transform()
    for heading, texts in columns.items():
        offset += 10 + _POINTS_A_LETTER * max(map(len, [*heading.split("\n"), *texts]))
        write = partial(ax.annotate, xytext=(offset, 0), textcoords="offset points", ha="right", fontsize=8.5)
        write(
            "\n".join(map(literal, heading.split("\n"))), (1, 1), xycoords="axes fraction", va="bottom", weight="bold"
        )
        for place, text in enumerate(texts):
            write(text, (1, place), xycoords=where, va="center")
    for place in np.flatnonzero(pd.factorize(pd.Series(groups))[0] % 2).tolist():
        ax.axhspan(place - 0.5, place + 0.5, color="0.95", linewidth=0, zorder=0)
    resize(ax, 5.2 + offset / 72, 1.5 + 0.3 * len(groups))


def _rows_for(ax: "Axes", labels: pd.Series, series: pd.Series, words: Mapping[str, str]) -> pd.Series:
    """Gives every point a labelled line of its own, and returns those. Several series stand under one heading."""
    names, count = list(labels.unique()), series.nunique()
    order = np.lexsort((pd.factorize(series)[0], owner := pd.factorize(labels)[0]))
    places = pd.Series(np.argsort(order) + 0.6 * owner * (count > 1), labels.index)
    texts = [words.get(label, label) for label in labels]
    if count > 1:
        texts = [f"{text}, {own}" for text, own in zip(texts, series, strict=True)]
    _list_down_the_side(ax, texts, 0.19 + 0.11 * (len(labels) < 30), places.to_numpy())
    resize(ax, 7.5, 1.5 + 0.22 * (len(labels) + 0.6 * len(names)))
    return places


def forests(ax: "Axes", frame: pd.DataFrame, axis: Axis, words: Mapping[str, str]) -> None:
    """A series for each value of the column "model"."""
    places = _rows_for(ax, frame["term"], frame["model"], words)
    for number, (_, rows) in enumerate(frame.groupby("model", sort=False)):
        ax.plot(rows["estimate"], places[rows.index], linestyle="", **style_of(number))
        ax.hlines(places[rows.index], rows["conf_low"], rows["conf_high"], color=style_of(number)["color"])
    _estimates_along(ax, axis)


def _estimates_along(ax: "Axes", axis: Axis) -> None:
    if axis.has_null:
        ax.axvline(1 if axis.ratios else 0, color="0.5", linewidth=1, linestyle="--", zorder=1)
    if axis.ratios:
        from matplotlib.ticker import LogLocator

        ax.set_xscale("log")
        decades = np.ptp(np.log10(ax.get_xlim()))
        ax.xaxis.set_major_locator(LogLocator(subs=(1,) if decades > 2.5 else (1, 2, 5) if decades > 0.7 else "all"))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    ax.set_xlabel(f"{axis.quantity} with {100 * axis.level:g}% interval")


def leverage_against_effect(ax: "Axes", frame: pd.DataFrame) -> None:
    leverage, effect = frame["leverage"].to_numpy(), frame["cooks_distance"].to_numpy()
    ax.scatter(leverage, effect, s=15 + 60 * frame["size"] / frame["size"].max(), color=_INK, alpha=0.6)
    for place in {*np.argsort(-np.nan_to_num(effect))[:3], np.argmax(leverage)}:
        label, point = literal(frame.index[place]), (leverage[place], effect[place])
        ax.annotate(label, point, xytext=(6, 4), textcoords="offset points")
    ax.axvline(leverage.mean(), color="0.5", linewidth=1, linestyle="--")
    ax.margins(0.08)
    ax.set_xlabel("Leverage (dashed: the mean)")
    ax.set_ylabel("Cook's distance on deletion")


def rates(ax: "Axes", frame: pd.DataFrame, measure: str, nominal: float) -> None:
    """A rate by method, with a series for each value of the column "series"."""
    methods, series = list(frame["method"].unique()), list(frame["series"].unique())
    frame, is_listed = frame.reset_index(drop=True), len(series) == 1 or len(frame) <= _MOST_LINES
    if is_listed:
        places = _rows_for(ax, frame["method"], frame["series"], {})
    else:  # each method then has a band, which its series share
        _list_down_the_side(ax, methods, min(1.2, 0.1 + 0.1 * len(series)))
        ax.grid(False)
        for place in range(1, len(methods)):
            ax.axhline(place - 0.5, color="0.8", linewidth=0.8)
        within = (frame["series"].map(series.index).astype(float) + 0.5) / len(series) - 0.5
        places = frame["method"].map(methods.index).astype(float) + 0.7 * within
    band = REACH * np.sqrt(nominal * (1 - nominal) / frame["replicates"].max())
    ax.axvspan(nominal - band, nominal + band, color="0.88")
    ax.axvline(nominal, color="0.4", linewidth=1, linestyle="--")
    handles = []
    for number, (_, rows) in enumerate(frame.groupby("series", sort=False)):
        marker = MARKERS[(number + number // 10) % len(MARKERS)]
        errors = REACH * rows[f"{measure}_mcse"]
        handles.append(ax.errorbar(rows[measure], places[rows.index], xerr=errors, fmt=marker, markersize=4))
    ax.set_xlabel(f"{measure.capitalize()} with 95% Monte Carlo interval (dashed: {nominal:g})")
    if not is_listed:
        labels = [literal(name) for name in series]
        ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def volcano(ax: "Axes", frame: pd.DataFrame, title: str, level: float, ratios: bool) -> None:
    """Each response's estimate against its p-value, with the few strongest named."""
    tested = frame[frame["p_value"].notna()]
    height, is_found = -np.log10(tested["p_value"].clip(1e-300)), tested["adjusted_p_value"] <= 1 - level
    for chosen, color, label in ((~is_found, "0.6", "Others"), (is_found, _INK, f"Adjusted p ≤ {1 - level:g}")):
        ax.scatter(tested["estimate"][chosen], height[chosen], s=12, color=color, linewidths=0, label=label)
    last = np.inf
    for name, own in height[is_found].nlargest(_MOST_NAMED).items():
        if last - own > 0.035 * height.max():  # or two names would overlap
            place, last = (tested.loc[name, "estimate"], own), own
            ax.annotate(literal(name), place, xytext=(4, 0), textcoords="offset points", va="center", fontsize="small")
    _estimates_along(ax, Axis.plain(level, ratios))
    ax.set_xlabel(literal(f"{'Ratio' if ratios else 'Estimate'} for {title}"))
    ax.set_ylabel("−log₁₀ of the p-value")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
