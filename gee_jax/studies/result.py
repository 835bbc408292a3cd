"""The results of a simulation study."""

import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gee_jax.errors import DataError, choose
from gee_jax.fits.fit import Fit
from gee_jax.report import plots
from gee_jax.report.rates import failure_notes, without_absent_causes
from gee_jax.report.table import Table
from gee_jax.simulation.measures import measure
from gee_jax.simulation.outcomes import Outcomes
from gee_jax.studies.folder import Folder, as_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = ("scenario", "target", "method", "failed", "bias", "empirical_sd", "mean_se", "rejection", "coverage")


def cells_of(description: Mapping[str, Any], scenario: str) -> list[tuple[str, str]]:
    targets = description["scenarios"][scenario]["targets"]
    return [(target, method) for target in targets for method in description["methods"]]


class StudyResult:
    """What `Study.run` and `read_run` return."""

    def __init__(
        self,
        description: Mapping[str, Any],
        blocks: Mapping[str, Callable[[], Iterable[Outcomes]]],
        replay: Callable[[str | None, int], Fit] | None = None,
    ) -> None:
        self._description, self._blocks, self._replay = description, blocks, replay

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def summary(self) -> Table:
        """A row per scenario, target and method. `.frame` has every measure, each with its `*_mcse`.

        `replicates` counts those run, and `failed` those left out of the measures, with a column for each cause.
        `rejection` tests zero, and `coverage` is of the truth.
        """
        frame, level = self._frame.copy(), self._description["level"]
        counts = " to ".join(f"{n:,}" for n in sorted({frame["replicates"].min(), frame["replicates"].max()}))
        heading = f"Simulation: {counts} replicates; seed {self._description['seed']}; {100 * level:g}% intervals"
        error = np.nanmax(np.append(frame[["rejection_mcse", "coverage_mcse"]].to_numpy(), 0))
        notes = [f"The Monte Carlo standard error of any rate is at most {error:.4f}.", *failure_notes(frame)]
        return Table(frame, [heading], notes, draw=partial(self._draw, None, None), shown=_SHOWN)

    def replicates(self) -> pd.DataFrame:
        """Every replicate's results, with a row per scenario, replicate, target and method."""
        import pyarrow as pa

        named = ((name, block) for name, blocks in self._blocks.items() for block in blocks())
        return pa.concat_tables(
            as_table(name, cells_of(self._description, name), block) for name, block in named
        ).to_pandas()

    def replay(self, scenario: str | None = None, replicate: int = 0) -> Fit:
        """One replicate as a `Fit`. For a failed one this raises the error that explains it."""
        if self._replay is None:
            raise DataError("A run folder does not hold the generator. Use study.replay(scenario, replicate, seed).")
        return self._replay(scenario, replicate)

    def plot(self, measure: str | None = None, target: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draws a rate by method and scenario, with Monte Carlo intervals and the nominal line, and returns the axes.

        Args:
            measure: `"rejection"` or `"coverage"`. The default is rejection if every truth is zero.
            target: One target. The default is all.
            ax: Matplotlib axes to draw on.
        """
        with plots.drawing(ax) as ax:
            self._draw(measure, target, ax)
        return ax

    def _draw(self, measure: str | None, target: str | None, ax: "Axes") -> None:
        frame, level = self._frame, self._description["level"]
        if target is not None:
            frame = choose("target", target, dict(tuple(frame.groupby("target"))))
        if measure is None:
            targets = [t for name in self._blocks for t in self._description["scenarios"][name]["targets"].values()]
            measure = "coverage" if any(any(t["truth"]) for t in targets) else "rejection"
        measure, nominal = choose(
            "measure", measure, {"rejection": ("rejection", 1 - level), "coverage": ("coverage", level)}
        )
        series = frame["scenario"] + ": " + frame["target"] if frame["target"].nunique() > 1 else frame["scenario"]
        plots.rates(ax, frame.assign(series=series), measure, nominal)

    @cached_property
    def _frame(self) -> pd.DataFrame:
        frames = []
        for name, blocks in self._blocks.items():
            cells, targets = cells_of(self._description, name), self._description["scenarios"][name]["targets"]
            labels = pd.DataFrame([(name, *cell) for cell in cells], columns=["scenario", "target", "method"])
            frames.append(labels.assign(**measure(blocks(), np.array([targets[t]["truth"][0] for t, _ in cells]))))
        return without_absent_causes(pd.concat(frames, ignore_index=True))


def stored_result(folder: Folder, description: Mapping[str, Any]) -> StudyResult:
    names = [name for name in description["scenarios"] if folder.spans(name)]
    if not names:
        raise DataError(f"{folder.path} holds no replicates yet. Run the study again to resume it.")
    return StudyResult(
        description, {name: partial(folder.read, name, len(cells_of(description, name))) for name in names}
    )


def read_run(path: str | os.PathLike[str]) -> StudyResult:
    """Opens a run folder, finished or not, without running anything."""
    folder = Folder(path)
    if (manifest := folder.manifest()) is None:
        raise DataError(f"There is no run in {folder.path}. Name the folder that was given as out.")
    return stored_result(folder, manifest["study"])
