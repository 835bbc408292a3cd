"""Estimates over time, with a line for each group."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gee_jax.report.plots import literal, resize, style_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_MOST_BARS = 15  # times, beyond which intervals become a band


def profiles(ax: "Axes", points: pd.DataFrame, labels: tuple[str, str]) -> None:
    """`points` has an estimate and its interval for each `time` and `series`, and any `tick` for that time."""
    lines = {}
    for number, (name, own) in enumerate(points.groupby("series", sort=False)):
        own = own.sort_values("time")
        lines[str(name)] = ax.plot(own["time"], own["estimate"], **style_of(number))[0]
        _intervals(ax, own, number, steps=False)
    if len(ticks := points.drop_duplicates("time")) <= _MOST_BARS:
        texts = [literal(tick or f"{time:g}") for time, tick in zip(ticks["time"], ticks["tick"], strict=True)]
        is_long = sum(map(len, texts)) > 60
        ax.set_xticks(ticks["time"], texts, rotation=30 * is_long, ha="right" if is_long else "center")
    _finish(ax, lines, labels)


def survival_curves(
    ax: "Axes",
    points: pd.DataFrame,
    labels: tuple[str, str],
    whole: Callable[[], tuple[np.ndarray, np.ndarray]] | None,
) -> None:
    """`whole` gives more times, and each series' survival at them. Few points are never joined without it."""
    lines, (times, curves) = {}, whole() if whole else (None, None)
    for number, (name, own) in enumerate(points.groupby("series", sort=False)):
        own, style = own.sort_values("time"), style_of(number)
        if is_few := len(own) <= _MOST_BARS:
            lines[str(name)] = ax.plot(own["time"], own["estimate"], linestyle="", **style)[0]
        if not is_few or whole:
            steps = (own["time"], own["estimate"]) if times is None or curves is None else (times, curves[number])
            lines[str(name)] = ax.step(*steps, where="post", color=style["color"])[0]
        _intervals(ax, own, number, steps=True)
    ax.set_ylim(0, 1.02)
    ax.set_xlim(left=min(0, points["time"].min()))
    _finish(ax, lines, labels)


def _intervals(ax: "Axes", own: pd.DataFrame, number: int, *, steps: bool) -> None:
    time, low, high, color = own["time"], own["conf_low"], own["conf_high"], style_of(number)["color"]
    if len(own) > _MOST_BARS:
        ax.fill_between(time, low, high, step="post" if steps else None, color=color, alpha=0.16, linewidth=0)
        return
    # Each stands at its own time. Caps tell overlapping ones apart.
    middle, half = (low + high) / 2, (high - low) / 2
    ax.errorbar(time, middle, half, fmt="none", color=color, linewidth=1, capsize=3 + 2 * (number % 3), alpha=0.75)


def _finish(ax: "Axes", lines: dict[str, "Line2D"], labels: tuple[str, str]) -> None:
    ax.set_xlabel(literal(labels[0]))
    ax.set_ylabel(literal(labels[1]))
    resize(ax, 6.8, 4.4)
    if any(lines):
        names = list(map(literal, lines))
        ax.legend(lines.values(), names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
