"""The results of a simulation study."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from gee_jax.errors import DataError, chance, choose, unknown
from gee_jax.report import plots, study_plots
from gee_jax.report.measures import MEASURES, failure_notes
from gee_jax.report.table import Table, drawing, unrounded
from gee_jax.results.fit import Fit
from gee_jax.studies.folder import Folder, as_table
from gee_jax.studies.manifest import UNNAMED, Cell, Description, Manifest, cells_of
from gee_jax.studies.summary import (
    LABELS,
    Blocks,
    Measured,
    as_printed,
    factors_of,
    grid_columns,
    measured,
    raised_notes,
    selected,
    target_notes,
    wide_frame,
    without_repeats,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Only = Mapping[str, object] | None
Replay = Callable[[str | None, int, str | None], Fit | pd.DataFrame]
_MOST_SERIES = 6
_MOST_ZIPPED = 20_000


class StudyResult:
    """What `Study.run` and `read_run` return. It prints as its `summary`.

    Examples:
        >>> import gee_jax as gj
        >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])})
        >>> study.run().summary().frame["coverage"].round(1).tolist()
        [0.9]
    """

    def __init__(
        self,
        description: Description,
        blocks: Blocks,
        concerns: Mapping[str, Sequence[str]],
        replay: Replay | None = None,
    ) -> None:
        self._description, self._blocks, self._replay = description, blocks, replay
        self._concerns = [concern for name in blocks for concern in concerns.get(name, ())]
        self._grid, self._frames = grid_columns(description), dict[str | None, Measured]()
        self._columns = {**self._grid, **{name: name for name in (*self._grid.values(), *LABELS)}}
        self._cells = [cell for name in blocks for cell in cells_of(description, name)]
        self._estimators = list(dict.fromkeys(cell.estimator for cell in self._cells))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def summary(self, reference: str | None = None) -> Table:
        """The performance of each method: its bias, rejection rate, coverage and more.

        `replicates` counts those run, and `failed` those left out of the measures, with a column for each cause.
        `rejection` tests the target's null value, and `coverage` is of the truth.

        Args:
            reference: The estimator that `relative_precision` compares with. The default is the first.

        Returns:
            A `Table` with a row per scenario, estimator, target and method. `.frame` has every measure, each with its
                Monte Carlo standard error as `*_mcse`.

        Examples:
            >>> import gee_jax as gj
            >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])})
            >>> study.run(1000).summary().frame[["method", "replicates", "failed"]].to_dict("records")
            [{'method': 'sandwich/fg', 'replicates': 1000, 'failed': 0}]
        """
        frame = self._frame(reference).copy()
        error = np.nanmax(np.append(frame[["rejection_mcse", "coverage_mcse"]].to_numpy(), 0))
        notes = [f"The Monte Carlo standard error of any rate is at most {error:.4f}."]
        notes = [*(notes if frame["rejection"].notna().any() else ()), *self._notes(frame)]
        labels = ["scenario", *["estimator"] * (self._estimators != [UNNAMED]), "target", "method"]
        return Table(frame, [self._heading(frame)], notes, draw=self._draw, shown=[*labels, *self._shown(frame)])

    def _shown(self, frame: pd.DataFrame) -> list[str]:
        has_truth = [not np.isnan(cell.truth[0]) for cell in self._cells]
        means = ["truth"] * ("truth_mcse" in frame.columns) + ["mean_estimate"] * (not all(has_truth))
        bias, coverage = (["bias"], ["coverage"]) if any(has_truth) else ([], [])
        return ["failed", *means, *bias, "empirical_sd", "mean_se", "rejection", *coverage]

    def wide(
        self,
        measure: str | Sequence[str] | None = None,
        across: str | Sequence[str] | None = None,
        *,
        mcse: bool = False,
        only: Only = None,
        reference: str | None = None,
    ) -> Table:
        """A table for a paper, with some labels across the top and the others down the side.

        Args:
            measure: One or several columns of `summary().frame`. The default is as in `plot`.
            across: Labels or grid parameters. The default is the estimators and the methods.
            mcse: Print each value's Monte Carlo standard error beside it.
            only: Picks rows by a label or a grid parameter, as in `{"method": "kc/fg", "k": [10, 20]}`.
            reference: As in `summary`.

        Returns:
            A `Table`.

        Examples:
            >>> import gee_jax as gj
            >>> targets, grid = {"mean": gj.Target([1], truth="mean")}, {"mean": [0.0, 0.5]}
            >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), targets, ["kc/clusters"], grid=grid)
            >>> study.run(1000).wide("mean_estimate", across="mean").frame.abs().round(1).to_dict("records")
            [{'mean=0.0': 0.0, 'mean=0.5': 0.5}]
        """
        measures = [self._measure(each) for each in (measure if isinstance(measure, list | tuple) else [measure])]
        frame = without_repeats(self._selected(only, reference), measures)
        factors = factors_of(frame, list(self._grid.values()))
        named = [across] if isinstance(across, str) else across
        top = [name for name in factors if name in LABELS[2:]] if named is None else list(map(self._column, named))
        down = [name for name in factors if name not in top]

        def laid_out(values: Callable[[str], pd.Series]) -> pd.DataFrame:
            parts = {name: wide_frame(frame, values(name), down, top) for name in measures}
            return pd.concat(parts, names=["measure"]).reset_index(0, drop=len(measures) == 1).reset_index(drop=True)

        table, printed = laid_out(frame.get), laid_out(lambda name: as_printed(frame, name, mcse)).fillna("")
        shown = [name for name in table.columns if len(measures) == 1 or name != "measure"]
        texts = {name: list(printed[name]) for name in shown if name not in down} | unrounded(table, down)
        titles = [self._title(name, reference) for name in measures]
        errors = ", ".join(f"{frame[f'{name}_mcse'].max():.2g} for {name}" for name in measures)
        note = f"Monte Carlo standard errors are {'in brackets' if mcse else f'at most {errors}'}."
        groups = list(np.repeat(titles, len(table) // len(titles))) if len(titles) > 1 else None
        heading = [self._heading(frame), ("Performance" if groups else titles[0]) + _fixed_labels(only)]
        return Table(table, heading, [note, *self._notes(frame)], groups=groups, shown=shown, texts=texts)

    def replicates(self) -> pd.DataFrame:
        """Every replicate's results.

        Returns:
            A DataFrame with a row per scenario, replicate, estimator, target and method.

        Examples:
            >>> import gee_jax as gj
            >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])})
            >>> round(float(study.run().replicates()["estimate"].std()), 1)  # near 1/√20
            0.2
        """
        named = ((name, block) for name, blocks in self._blocks.items() for block in blocks())
        cells = {name: cells_of(self._description, name) for name in self._blocks}
        tables = (_with_unknown_coverage(as_table(name, cells[name], block), cells[name]) for name, block in named)
        return pa.concat_tables(tables).to_pandas()

    def replay(
        self, scenario: str | None = None, replicate: int = 0, estimator: str | None = None
    ) -> Fit | pd.DataFrame:
        """Fits one replicate of this run again. For a failed one this raises the error that explains it.

        Args:
            scenario, replicate, estimator: As in `Study.replay`.

        Returns:
            As `Study.replay` does. A result from `read_run` has no generator, and raises a `DataError`.

        Examples:
            >>> import gee_jax as gj
            >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])})
            >>> study.run(1000).replay(replicate=7).scores.shape
            (20, 1)
        """
        if self._replay is None:
            raise DataError("A run folder does not hold the generator. Use study.replay(scenario, replicate, seed).")
        return self._replay(scenario, replicate, estimator)

    def plot(
        self, measure: str | None = None, target: str | None = None, ax: "Axes | None" = None, *, only: Only = None
    ) -> "Axes":
        """Draws every row of one measure on one pair of axes.

        A few scenarios and estimators become points with Monte Carlo intervals, and more become a shaded table.

        Args:
            measure: A column of `summary().frame`. The default is coverage if a truth is not zero, or else rejection.
            target: One target. The default is all.
            ax: Matplotlib axes to draw on.
            only: As in `wide`.

        Returns:
            The matplotlib axes.

        Examples:
            >>> import gee_jax as gj
            >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])})
            >>> study.run(1000).plot("coverage").get_xlabel()
            'Coverage with 95% Monte Carlo interval (dashed: 0.95)'
        """
        if target is not None:
            target = choose("target", target, {each: each for each in self._frame()["target"]})
            only = {**(only or {}), "target": target}
        with drawing(ax) as ax:
            self._draw(ax, measure, only)
        return ax

    def panels(
        self,
        measure: str | None = None,
        x: str | None = None,
        *,
        color: str | None = None,
        only: Only = None,
        reference: str | None = None,
    ) -> "Figure":
        """Draws a measure against a grid parameter, with 95% Monte Carlo bands and a panel for each of the others.

        Args:
            measure: As in `plot`.
            x: The grid parameter on the horizontal axis. The default is the numeric one with the most values.
            color: What tells the lines of a panel apart. The default is the method, or else the estimator.
            only, reference: As in `wide`.

        Returns:
            A matplotlib figure.

        Examples:
            >>> import gee_jax as gj
            >>> targets, grid = {"mean": gj.Target([1], truth="mean")}, {"mean": [0.0, 0.5]}
            >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), targets, ["kc/clusters"], grid=grid)
            >>> len(study.run(1000).panels("coverage", x="mean").axes)  # one panel, since only the mean varies
            1
        """
        name = self._measure(measure)
        title, lines = self._title(name, reference), [self._nominal(name)]
        return self._panels(name, title, lines, x, color, ("method", "estimator"), only, reference)

    def power_curve(
        self, x: str | None = None, power: float = 0.8, *, color: str | None = None, only: Only = None
    ) -> "Figure":
        """Draws `panels` for the rejection rate, with a line for each estimator.

        Args:
            power: The power to mark with a line. The test's level is marked too.
            x, color, only: As in `panels`.

        Returns:
            A matplotlib figure.

        Examples:
            >>> import gee_jax as gj
            >>> targets, grid = {"mean": gj.Target([1], truth="mean")}, {"mean": [0.0, 0.5]}
            >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), targets, ["kc/clusters"], grid=grid)
            >>> len(study.run(1000).power_curve("mean", power=0.9).axes)  # one panel, since only the mean varies
            1
        """
        power = chance("power", power, 0.8)
        lines = [self._nominal("rejection"), power]
        figure = self._panels("rejection", "Power", lines, x, color, ("estimator", "method"), only, None)
        figure.axes[0].set_ylim(0, 1.02)
        return figure

    def zip_plot(self, scenario: str | None = None, target: str | None = None, *, only: Only = None) -> "Figure":
        """Draws each replicate's interval, ranked by its distance from the truth (Morris, White and Crowther, 2019).

        Args:
            scenario, target: The names of those to draw. The default is the first of each.
            only: As in `wide`.

        Returns:
            A matplotlib figure, with a panel for each estimator and method.

        Examples:
            >>> import gee_jax as gj
            >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])})
            >>> len(study.run(1000).zip_plot().axes)
            1
        """
        given = {name: value for name, value in (("scenario", scenario), ("target", target)) if value is not None}
        frame = self._selected({**(only or {}), **given}, None)
        scenario, target = frame["scenario"].iloc[0], frame["target"].iloc[0]
        frame = frame[(frame["scenario"] == scenario) & (frame["target"] == target)]
        cells, kept = cells_of(self._description, scenario), []
        for block in self._blocks[scenario]():
            kept.append(np.stack([block.estimate, block.width]))
            if sum(each.shape[1] for each in kept) >= _MOST_ZIPPED:
                break
        numbers, zips = np.concatenate(kept, axis=1), {}
        for row in frame.itertuples():
            place = [cell[:3] for cell in cells].index((row.estimator, target, row.method))
            if len(cells[place].truth) > 1:
                raise DataError(f"The target {target!r} has several rows, and so no single interval. Choose another.")
            if np.isnan(cells[place].truth[0]):
                raise DataError(f"The target {target!r} has no truth for its intervals to cover. Choose another.")
            estimates, widths = numbers[:, np.isfinite(numbers[0, :, place]), place]
            if len(widths) and np.isnan(widths).all():  # a one-sided test, or permutation
                continue
            zips[row.estimator * (self._estimators != [UNNAMED]), row.method] = study_plots.Zip(
                estimates, widths, cells[place].truth[0], row.coverage, row.coverage_mcse
            )
        if not zips:
            raise DataError(f"No method keeps a two-sided interval for {target!r}. Choose another target, or use plot.")
        return study_plots.zips(zips, f"{target} in scenario {scenario}", self._description["level"])

    def _draw(self, ax: "Axes", measure: str | None = None, only: Only = None) -> None:
        name = self._measure(measure)
        frame = without_repeats(self._selected(only, None), [name])
        varying = [label for label in LABELS[:3] if frame[label].nunique() > 1] or ["scenario"]
        series = frame[varying].astype(str).agg(": ".join, axis=1)
        if series.nunique() <= _MOST_SERIES and name in ("rejection", "coverage"):
            plots.rates(ax, frame.assign(series=series), name, self._nominal(name) or 0)
            return
        top = [label for label in LABELS[2:] if frame[label].nunique() > 1]
        down = [label for label in LABELS[:2] if label in varying] or ["scenario"]
        study_plots.shaded(ax, frame, name, down, top, self._title(name, None), self._nominal(name))

    def _panels(
        self,
        measure: str,
        title: str,
        lines: list[float | None],
        x: str | None,
        color: str | None,
        usual_colors: Sequence[str],
        only: Only,
        reference: str | None,
    ) -> "Figure":
        frame = without_repeats(self._selected(only, reference), [measure])
        factors = factors_of(frame, list(self._grid.values()))
        numeric = [name for name in factors if name not in LABELS and frame[name].dtype.kind in "iuf"]
        fallback = next((name for name in factors if name not in LABELS[1:]), "scenario")
        x = max(numeric, key=lambda name: frame[name].nunique(), default=fallback) if x is None else self._column(x)
        rest = [name for name in factors if name != x and (x != "scenario" or name in LABELS)]
        if "scenario" in rest and x not in LABELS and not frame.duplicated([x, *LABELS[1:]]).any():
            rest.remove("scenario")
        if {"estimator", "method"} <= set(rest) and "method" not in (color, x) and _has_one_method_each(frame):
            rest.remove("method")
        usual = next((name for name in (*usual_colors, *rest[::-1]) if name in rest), None)
        color = usual if color is None else self._column(color)
        layout = study_plots.Facets(x, color, [name for name in rest if name != color], LABELS)
        marked = [line for line in lines if line is not None]
        return study_plots.panels(frame, measure, title + _fixed_labels(only), layout, marked)

    def _frame(self, reference: str | None = None) -> pd.DataFrame:
        return self._measured(reference).frame

    def _measured(self, reference: str | None = None) -> Measured:
        reference = self._reference(reference)
        if reference not in self._frames:
            self._frames[reference] = measured(self._description, self._blocks, reference)
        return self._frames[reference]

    def _reference(self, given: str | None) -> str | None:
        if given is not None and given not in self._estimators:
            raise unknown("estimator", given, self._estimators)
        return given or (self._estimators[0] if len(self._estimators) > 1 else None)

    def _column(self, name: str) -> str:
        return choose("label or grid parameter", name, self._columns)

    def _selected(self, only: Only, reference: str | None) -> pd.DataFrame:
        return selected(self._frame(reference), only, self._columns)

    def _measure(self, name: object) -> str:
        if name is not None:
            chosen = choose("measure", name, {each: each for each in MEASURES})
            if chosen in ("bias", "mse", "coverage") and all(np.isnan(cell.truth[0]) for cell in self._cells):
                raise DataError(
                    f"There is no {chosen}, since no target has a truth. Give one, or choose another measure."
                )
            return chosen
        return "coverage" if any(np.nan_to_num(cell.truth).any() for cell in self._cells) else "rejection"

    def _title(self, measure: str, reference: str | None) -> str:
        if measure == "relative_precision" and self._reference(reference) is None:
            raise DataError("relative_precision compares estimators, and this study has only one.")
        return MEASURES[measure].title.format(reference=self._reference(reference))

    def _nominal(self, measure: str) -> float | None:
        level = self._description["level"]
        return {"rejection": 1 - level, "coverage": level}.get(measure, MEASURES[measure].ideal)

    def _heading(self, frame: pd.DataFrame) -> str:
        counts = " to ".join(f"{n:,}" for n in sorted({frame["replicates"].min(), frame["replicates"].max()}))
        seed, level = self._description["seed"], self._description["level"]
        return f"Simulation: {counts} replicates; seed {seed}; {100 * level:g}% intervals"

    def _notes(self, frame: pd.DataFrame) -> list[str]:
        raised = raised_notes(frame, next(iter(self._frames.values())).raised)
        return [*failure_notes(frame), *raised, *target_notes(self._description, frame), *self._concerns]


def _has_one_method_each(frame: pd.DataFrame) -> bool:
    return frame.groupby("estimator")["method"].nunique().max() == 1


def _with_unknown_coverage(table: pa.Table, cells: Sequence[Cell]) -> pa.Table:
    unknown = np.resize([not cell.has_coverage for cell in cells], len(table))
    covered = pa.array(table["covered"].to_numpy(), mask=unknown)
    return table.set_column(table.column_names.index("covered"), "covered", covered)


def _fixed_labels(only: Only) -> str:
    """What `only` holds at one value, which no row or panel then shows."""
    single = [
        f"{name} {value}" for name, value in (only or {}).items() if not isinstance(value, list | tuple | set | range)
    ]
    return f" ({', '.join(single)})" if single else ""


def stored_result(folder: Folder, manifest: Manifest) -> StudyResult:
    description = manifest["study"]
    names = [name for name in description["scenarios"] if folder.spans(name)]
    if not names:
        raise DataError(f"{folder.path} holds no replicates yet. Run the study again to resume it.")
    blocks = {name: partial(folder.read, name, len(cells_of(description, name))) for name in names}
    return StudyResult(description, blocks, manifest["concerns"])


def read_run(path: str | os.PathLike[str]) -> StudyResult:
    """Opens a run folder, finished or not, without running anything.

    Args:
        path: The folder that `Study.run` was given as `out`.

    Returns:
        A `StudyResult` of the replicates that are there.

    Examples:
        >>> import gee_jax as gj
        >>> import tempfile
        >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = study.run(1000, out=folder)
        ...     len(gj.read_run(folder).replicates())
        1000
    """
    folder = Folder(path)
    if (manifest := folder.manifest()) is None:
        raise DataError(f"There is no run in {folder.path}. Name the folder that was given as out.")
    return stored_result(folder, manifest)
