"""A study's measures as one long frame, and that frame laid out wide."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from gee_jax.errors import DataError, choose, listing, unknown
from gee_jax.report.measures import MEASURES, without_absent_causes
from gee_jax.studies.manifest import Cell, Description, Json, cells_of, grid_of
from gee_jax.sweep.measures import Comparisons, measure
from gee_jax.sweep.outcomes import Outcomes

Blocks = Mapping[str, Callable[[], Iterable[Outcomes]]]
LABELS = ("scenario", "target", "estimator", "method")


def grid_columns(description: Description) -> dict[str, str]:
    """Each grid parameter's column."""

    def is_taken(name: str) -> bool:
        return name in (*LABELS, "replicates") or name.removesuffix("_mcse") in MEASURES or name.startswith("failed")

    return {name: f"grid.{name}" if is_taken(name) else name for name in grid_of(description)}


def long_frame(description: Description, blocks: Blocks, reference: str | None) -> pd.DataFrame:
    """The columns of the first release keep their places, and later ones follow them."""
    earlier, later, grid, columns = [], [], grid_of(description), grid_columns(description)
    for name, read in blocks.items():
        cells = cells_of(description, name)
        truth = np.array([cell.truth[0] for cell in cells])
        labels = {"scenario": name, "target": [c.target for c in cells], "method": [c.method for c in cells]}
        comparisons = Comparisons(truth, np.array([_reference_of(cell, cells, reference) for cell in cells]))
        earlier.append(pd.DataFrame(labels | measure(map(comparisons.added, read()), truth)))
        earlier[-1].loc[[not cell.has_coverage for cell in cells], ["coverage", "coverage_mcse"]] = np.nan
        values = {columns[parameter]: _as_label(own[name]) for parameter, own in grid.items()}
        later.append(pd.DataFrame({"estimator": [cell.estimator for cell in cells], **comparisons.columns(), **values}))
    first, second = (pd.concat(frames, ignore_index=True) for frames in (earlier, later))
    return pd.concat([without_absent_causes(first), second], axis=1)


def _reference_of(cell: Cell, cells: list[Cell], reference: str | None) -> int:
    rivals = [place for place, each in enumerate(cells) if (each.estimator, each.target) == (reference, cell.target)]
    return next((place for place in rivals if cells[place].method == cell.method), rivals[0] if rivals else -1)


def _as_label(value: Json) -> object:
    return str(value) if isinstance(value, list | dict) else np.nan if value is None else value


def factors_of(frame: pd.DataFrame, grid: Sequence[str]) -> list[str]:
    """The columns that tell its rows apart. The grid's stand for the scenario, unless two scenarios agree in them."""
    by_grid = bool(grid) and len(frame.drop_duplicates(list(grid))) == frame["scenario"].nunique()
    by_grid = by_grid and not frame[list(grid)].isna().any(axis=None)
    return [name for name in (*(grid if by_grid else LABELS[:1]), *LABELS[1:]) if frame[name].nunique() > 1]


def selected(frame: pd.DataFrame, only: Mapping[str, object] | None, columns: Mapping[str, str]) -> pd.DataFrame:
    """`columns` gives the column for each name that `only` may use."""
    for name, wanted in (only or {}).items():
        column = choose("label or grid parameter", name, columns)
        values = list(wanted) if isinstance(wanted, list | tuple | set | range) else [wanted]
        if absent := [value for value in values if value not in set(frame[column])]:
            raise unknown(name, absent[0], frame[column].drop_duplicates())
        frame = frame[frame[column].isin(values)]
    return frame


def without_repeats(frame: pd.DataFrame, measures: Sequence[str]) -> pd.DataFrame:
    """Keeps one method's rows where the measures do not depend on the method: that which fails least."""
    if any(MEASURES[name].by_method for name in measures):
        return frame
    least_failed = frame.groupby(list(LABELS[:3]), sort=False)["failed"].idxmin()
    return frame.loc[least_failed].assign(method="")


def wide_frame(frame: pd.DataFrame, values: pd.Series, down: Sequence[str], across: Sequence[str]) -> pd.DataFrame:
    """Lays out a value for each of the frame's rows."""
    keys = frame[list(down)].drop_duplicates(ignore_index=True) if down else pd.DataFrame(index=[0])
    rows = frame.groupby(list(down), sort=False).ngroup() if down else pd.Series(0, frame.index)
    columns = {}
    for levels, own in frame.groupby(list(across), sort=False) if across else [((), frame)]:
        titles = [
            str(level) if name in LABELS else f"{name}={level}" for name, level in zip(across, levels, strict=True)
        ]
        if rows[own.index].duplicated().any():
            raise DataError(
                f"Several scenarios share a cell of this table. Put 'scenario' across, not {listing(across)}."
            )
        columns[", ".join(titles) or "value"] = values[own.index].set_axis(rows[own.index])
    return pd.concat([keys, pd.DataFrame(columns)], axis=1)


def as_printed(frame: pd.DataFrame, measure: str, with_errors: bool) -> pd.Series:
    """To the digits that a typical Monte Carlo error leaves some meaning."""
    errors = frame[f"{measure}_mcse"]
    typical = errors[errors > 0].median() if (errors > 0).any() else 0.005
    decimals = max(0, 1 - math.floor(math.log10(2 * typical)))
    pairs = zip(frame[measure], errors, strict=True)
    texts = [f"{value:z.{decimals}f}" + f" ({error:.{decimals}f})" * with_errors for value, error in pairs]
    return pd.Series(texts, frame.index).where(frame[measure].notna())
