"""A study's measures as one long frame, and that frame laid out wide."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gee_jax.errors import DataError, choose, listing, unknown
from gee_jax.report.measures import MEASURES, without_absent_causes
from gee_jax.studies.manifest import Cell, Description, Json, cells_of, every_cell, grid_of
from gee_jax.sweep.measures import Comparisons, measure
from gee_jax.sweep.outcomes import Outcomes

Blocks = Mapping[str, Callable[[], Iterable[Outcomes]]]
LABELS = ("scenario", "target", "estimator", "method")


def has_limits(description: Description) -> bool:
    return any("limit" in cell.described for cell in every_cell(description))


def grid_columns(description: Description) -> dict[str, str]:
    """Each grid parameter's column."""

    def is_taken(name: str) -> bool:
        is_measure = name.removesuffix("_mcse") in (*MEASURES, *["truth"] * has_limits(description))
        return name in (*LABELS, "replicates") or is_measure or name.startswith("failed")

    return {name: f"grid.{name}" if is_taken(name) else name for name in grid_of(description)}


class Measured(NamedTuple):
    frame: pd.DataFrame
    raised: dict[str, str]  # the first message of each type


def measured(description: Description, blocks: Blocks, reference: str | None) -> Measured:
    """The columns of the first release keep their places, and later ones follow them."""
    earlier, later, raised = [], [], dict[str, str]()
    grid, columns, shows_truth = grid_of(description), grid_columns(description), has_limits(description)

    def noted(block: Outcomes) -> Outcomes:
        raised.update(each for each in block.raised if each.name not in raised)
        return block

    for name, read in blocks.items():
        cells = cells_of(description, name)
        truth, doubt = np.array([(cell.truth[0], cell.truth_mcse) for cell in cells]).T
        labels = {"scenario": name, "target": [c.target for c in cells], "method": [c.method for c in cells]}
        comparisons = Comparisons(truth, np.array([_reference_of(cell, cells, reference) for cell in cells]))
        earlier.append(own := pd.DataFrame(labels | measure(map(comparisons.added, map(noted, read())), truth)))
        own.loc[[not cell.has_coverage for cell in cells], ["coverage", "coverage_mcse"]] = np.nan
        own["bias_mcse"] = np.hypot(own["bias_mcse"], doubt).where(own["bias"].notna())
        values = {columns[parameter]: as_label(own[name]) for parameter, own in grid.items()}
        values |= {"truth": truth, "truth_mcse": doubt} if shows_truth else {}
        later.append(pd.DataFrame({"estimator": [cell.estimator for cell in cells], **comparisons.columns(), **values}))
    first, second = (pd.concat(frames, ignore_index=True) for frames in (earlier, later))
    counts = {name: first[name].fillna(0).astype(int) for name in first.columns if name.startswith("failed_")}
    return Measured(pd.concat([without_absent_causes(first.assign(**counts)), second], axis=1), raised)


def target_notes(description: Description, frame: pd.DataFrame) -> list[str]:
    notes = []
    for scenario, estimator, name, coverage in frame[["scenario", "estimator", "target", "coverage"]].to_numpy():
        target = description["scenarios"][scenario]["estimators"][estimator]["targets"][name]
        if target.get("is_unstated") and coverage <= 1 - description["level"]:
            notes.append(
                f"The target {name!r} was given no truth, so bias and coverage take it to be 0, which in some rows "
                "every interval misses, or nearly. Give it truth=, or truth=None to leave those out."
            )
        if "limit" in target:
            notes.append(
                f"The truth of {name!r} is the limit of {target['limit']['estimator']!r}. Its own Monte Carlo error is "
                "in truth_mcse, and counts in bias_mcse."
            )
        if isinstance(contrast := target["contrast"], dict) and contrast.get("kind") in ("ratio", "odds_ratio"):
            notes.append(f"The estimates of {name!r} are logarithms of ratios. So must its truth and its null be.")
    return list(dict.fromkeys(notes))


def raised_notes(frame: pd.DataFrame, raised: Mapping[str, str]) -> list[str]:
    names = [name for name in raised if f"failed_{name}" in frame.columns and frame[f"failed_{name}"].any()]
    notes = [f"The first {name} came from {raised[name]}" for name in names]
    if any(name.endswith("Warning") for name in names):
        notes.append(
            "Leaving out the replicates that warn can bias every measure. To keep them, silence the warning inside the "
            "function."
        )
    return notes


def _reference_of(cell: Cell, cells: list[Cell], reference: str | None) -> int:
    rivals = [place for place, each in enumerate(cells) if (each.estimator, each.target) == (reference, cell.target)]
    return next((place for place in rivals if cells[place].method == cell.method), rivals[0] if rivals else -1)


def as_label(value: Json) -> object:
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
