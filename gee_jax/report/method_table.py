"""A table with a row for each of many methods, shown as a short list over a grid of covariance by df."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from gee_jax.report import plots
from gee_jax.report.study_plots import shaded
from gee_jax.report.table import Printout, Table
from gee_jax.threads import in_turn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GAP = 4.5  # rows of the grid, for its title and the axis of the list


class View(NamedTuple):
    """
    Attributes:
        listed: The methods above the grid, each with a remark. None lists all, and leaves the grid out.
        columns: Those of the list.
        measure: The column that fills the grid.
        title: Its name in words.
        draw: Draws some rows of the frame as a list.
        nominal: The value that the measure should have, if it is a simulated rate.
    """

    listed: Mapping[str, str] | None
    columns: Sequence[str]
    measure: str
    title: str
    draw: Callable[["Axes", pd.DataFrame], None]
    nominal: float | None = None


class MethodTable(Table):
    def __init__(self, frame: pd.DataFrame, heading: Sequence[str], notes: Sequence[str], view: View) -> None:
        super().__init__(frame, heading, notes, draw=partial(_draw, frame=frame, view=view), shown=view.columns)
        self._view = view

    @in_turn
    def _printout_(self) -> Printout:
        view = self._view
        if view.listed is None:
            return super()._printout_()
        cells = _by_parts(self.frame)
        grid = cells.pivot(index="cov", columns="method's df", values=view.measure)
        grid = grid.loc[cells["cov"].unique(), cells["method's df"].unique()]
        texts = {str(name): list(map(_cell, column)) for name, column in grid.items()}
        title = f"{view.title} by covariance (down) and df (across). The rest is in .frame."
        below = Printout(grid, [title], self.notes, None, None, texts)
        listed = self.frame.loc[list(view.listed)].assign(remark=list(view.listed.values()))
        return Printout(listed, self._heading, [], None, [*view.columns, "remark"], {}, below, self.frame)


def _cell(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if 0 < value < 0.001 else f"{value:.3f}"


def _by_parts(frame: pd.DataFrame) -> pd.DataFrame:
    covs, _, dfs = zip(*(name.rpartition("/") for name in frame.index), strict=True)
    return frame.reset_index(drop=True).assign(**{"cov": covs, "method's df": dfs})


def _draw(ax: "Axes", frame: pd.DataFrame, view: View) -> None:
    if view.listed is None:
        view.draw(ax, frame)
        return
    from matplotlib.patches import Rectangle

    cells = _by_parts(frame)
    covs, dfs = list(cells["cov"].unique()), list(cells["method's df"].unique())
    title = f"{view.title} by covariance and df, with those above in boxes"
    shaded(ax, cells, view.measure, ["cov"], ["method's df"], title, view.nominal)
    for cov, _, df in (name.rpartition("/") for name in view.listed):
        ax.add_patch(Rectangle((dfs.index(df) - 0.5, covs.index(cov) - 0.5), 1, 1, fill=False, clip_on=False))
    # The list sits inside the same axes, above the grid, so that the figure's layout allows for it.
    ax.text(-0.5, -0.8, ax.get_title("left"), va="bottom")
    ax.set_title("", loc="left")
    height = len(covs) + _GAP + len(view.listed) + 1
    ax.set_ylim(len(covs) - 0.5, len(covs) - 0.5 - height)
    above = ax.inset_axes((0, (len(covs) + _GAP) / height, 1, len(view.listed) / height))
    view.draw(above, frame.loc[list(view.listed)])
    above.spines[["top", "right"]].set_visible(False)
    plots.resize(ax, 8.5, 1.2 + 0.26 * height)
