"""The pictures that a table draws on one pair of axes."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gee_jax.report.measures import REACH
from gee_jax.report.table import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INK, _MARGIN = "#1f5fa8", "#b8432f"
_MOST_NAMED = 5
MARKERS = "osD^vP*X"


def literal(label: object) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return printable(label).replace("$", r"\$")


def _list_down_the_side(ax: "Axes", labels: Sequence[object], inches_each: float) -> np.ndarray:
    places = np.arange(len(labels))
    ax.set_yticks(places, [literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)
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
    level: float,
    ratios: bool = False,
    margins: Iterable[np.ndarray] = (),
) -> None:
    """Each of the `margins` has a value for every row."""
    places = _list_down_the_side(ax, list(frame.index), 0.3 if len(frame) < 30 else 0.19)
    ends = frame[["conf_low", "conf_high"]].to_numpy()
    is_open = np.isinf(ends) | (ratios & (ends == 0))
    ax.hlines(places, *np.where(is_open, frame[["estimate"]], ends).T, color=_INK)
    ax.plot(frame["estimate"], places, "o", color=_INK, markersize=5)
    for margin in margins:
        ax.vlines(margin, places - 0.4, places + 0.4, color=_MARGIN)
    if is_open.any():
        ax.set_xmargin(0.25)
    _estimates_along(ax, level, ratios)
    ax.set_xlim(limits := ax.get_xlim())
    for place, end in np.argwhere(is_open):
        ax.plot([frame["estimate"].iloc[place], limits[end]], [place, place], color=_INK)
        ax.plot(limits[end], place, "<>"[end], color=_INK, clip_on=False)
    ax.set_title(literal(title), loc="left", fontsize="medium")


def forests(ax: "Axes", frame: pd.DataFrame, level: float, ratios: bool) -> None:
    """A series for each value of the column "model"."""
    terms, models = list(frame["term"].unique()), list(frame["model"].unique())
    _list_down_the_side(ax, terms, 0.2 + 0.12 * len(models))
    handles = []
    for number, (_, rows) in enumerate(frame.groupby("model", sort=False)):
        places = rows["term"].map(terms.index) + 0.7 * ((number + 0.5) / len(models) - 0.5)
        handles += ax.plot(rows["estimate"], places, MARKERS[number % len(MARKERS)], markersize=5)
        ax.hlines(places, rows["conf_low"], rows["conf_high"], color=handles[-1].get_color())
    _estimates_along(ax, level, ratios)
    ax.legend(handles, map(literal, models), loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def _estimates_along(ax: "Axes", level: float, ratios: bool) -> None:
    ax.axvline(1 if ratios else 0, color="0.5", linewidth=1, linestyle="--", zorder=1)
    if ratios:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("{x:g}" if np.ptp(np.log10(ax.get_xlim())) < 1 else "")
    ax.set_xlabel(f"{'Ratio' if ratios else 'Estimate'} with {100 * level:g}% interval")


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
    _list_down_the_side(ax, methods, min(1.2, 0.1 + 0.1 * len(series)))
    band = REACH * np.sqrt(nominal * (1 - nominal) / frame["replicates"].max())
    ax.axvspan(nominal - band, nominal + band, color="0.88")
    ax.axvline(nominal, color="0.4", linewidth=1, linestyle="--")
    handles = []
    for number, (_, rows) in enumerate(frame.groupby("series", sort=False)):
        places = rows["method"].map(methods.index) + 0.7 * ((number + 0.5) / len(series) - 0.5)
        marker = MARKERS[(number + number // 10) % len(MARKERS)]
        errors = REACH * rows[f"{measure}_mcse"]
        handles.append(ax.errorbar(rows[measure], places, xerr=errors, fmt=marker, markersize=4))
    ax.set_xlabel(f"{measure.capitalize()} with 95% Monte Carlo interval (dashed: {nominal:g})")
    if len(series) > 1:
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
    _estimates_along(ax, level, ratios)
    ax.set_xlabel(literal(f"{'Ratio' if ratios else 'Estimate'} for {title}"))
    ax.set_ylabel("−log₁₀ of the p-value")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
