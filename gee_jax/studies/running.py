"""Runs a study's plans, into memory or into a run folder."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from gee_jax.errors import DataError, warn
from gee_jax.report.progress import progress
from gee_jax.studies.folder import Folder
from gee_jax.studies.manifest import Description, cells_of, updated
from gee_jax.studies.replay import concerns_of
from gee_jax.studies.result import Replay, StudyResult, stored_result
from gee_jax.studies.resuming import fingerprint_of, libraries, require_same_code, require_same_study
from gee_jax.studies.scenario_plan import ScenarioPlan
from gee_jax.studies.summary import Blocks
from gee_jax.sweep.measures import measure
from gee_jax.sweep.outcomes import Outcomes
from gee_jax.sweep.runner import MOST_REPLICATES, Executor, run_spans

Spans = Sequence[tuple[int, int]]
Counts = Mapping[str, int]  # of replicates, by scenario
_STEP, _MOST_GROWTH = 100, 4
_MOST_FAILING = 10  # times the replicates that the least precise rate needs where none fails


@dataclass(frozen=True)
class Run:
    """One call of `Study.run`.

    Attributes:
        plans: For the chosen scenarios, and for all others if there is a folder.
        chosen: The scenarios to run.
        mcse, shows_progress: As `mcse` and `progress` in `Study.run`.
    """

    description: Description
    plans: Mapping[str, ScenarioPlan]
    chosen: Sequence[str]
    replicates: int
    mcse: float | None
    executor: Executor | None
    shows_progress: bool | None
    replay: Replay | None

    def in_memory(self) -> StudyResult:
        concerns, kept = self._concerns(), {name: list[Outcomes]() for name in self.chosen}
        blocks, _ = self._in_rounds(
            lambda name: [(0, kept[name][-1].stop)] if kept[name] else [],
            lambda name, block: kept[name].append(block),
            lambda name, count: kept[name],
        )
        return StudyResult(self.description, blocks, concerns, self.replay)

    def into(self, folder: Folder, config: str | None) -> StudyResult:
        cells = {name: cells_of(self.description, name) for name in self.plans}
        if stored := folder.manifest():
            require_same_study(folder, stored["study"], self.description)
        concerns, begun = self._concerns(), [name for name in self.plans if stored and folder.spans(name)]
        fingerprints = {name: fingerprint_of(self.plans[name]) for name in self.plans if name in (*begun, *self.chosen)}
        for name in begun:
            assert stored is not None
            require_same_code(folder, stored, name, self.plans[name], fingerprints[name])
        manifest = updated(stored, self.description, config, fingerprints, libraries(), concerns)
        with folder.writing():
            if folder.manifest() != stored:
                raise DataError(f"Another run has just started in {folder.path}. Choose another folder.")
            if manifest != stored:
                folder.write_manifest(manifest)
            blocks, counts = self._in_rounds(
                folder.spans,
                lambda name, block: folder.write(name, cells[name], block),
                lambda name, count: folder.read(name, len(cells[name]), count),
            )
            result = StudyResult(self.description, blocks, concerns, self.replay)
            ends = {name: spans[-1][1] for name in self.plans if (spans := folder.spans(name))}
            whole = result if ends == counts else stored_result(folder, manifest)
            folder.write_text("summary.csv", whole.summary().to_csv())
        return result

    def _concerns(self) -> dict[str, list[str]]:
        plans = {name: self.plans[name] for name in self.chosen}
        found = concerns_of({name: plan.compiled for name, plan in plans.items() if plan.compiled})
        return {name: [*plan.notes, *found.get(name, ())] for name, plan in plans.items()}

    def _in_rounds(
        self,
        held: Callable[[str], Spans],
        keep: Callable[[str, Outcomes], None],
        read: Callable[[str, int], Iterable[Outcomes]],
    ) -> tuple[Blocks, Counts]:
        """A round reads no replicate beyond its own, so a folder that holds more ends at the same number."""
        counts, wanted = dict[str, int](), dict.fromkeys(self.chosen, self.replicates)
        while wanted != counts:
            counts = wanted
            self._simulate([_gaps(held(name), count) for name, count in counts.items()], keep)
            wanted = {name: self._needed(name, count, read(name, count)) for name, count in counts.items()}
        return {name: partial(read, name, count) for name, count in counts.items()}, counts

    def _needed(self, scenario: str, count: int, blocks: Iterable[Outcomes]) -> int:
        if self.mcse is None:
            return count
        cells = cells_of(self.description, scenario)
        found = measure(blocks, np.zeros(len(cells)))
        good = count - found["failed"]
        rates = np.stack(
            [found["rejection"], np.where([cell.has_coverage for cell in cells], found["coverage"], np.nan)]
        )
        shrunk = (rates * good + 1) / (good + 2)  # or a rate of 0 would pass for exact
        needed = count * np.nanmax(shrunk * (1 - shrunk) / np.maximum(good, 1), initial=0) / self.mcse**2
        most = min(MOST_REPLICATES, math.ceil(_MOST_FAILING * 0.25 / self.mcse**2))
        if needed > count >= most:
            warn(f"Scenario {scenario!r}: so many replicates fail that {count:,} did not reach mcse={self.mcse:g}.")
        # A few replicates say little of how many are needed.
        steps = math.ceil(min(needed, _MOST_GROWTH * count) / _STEP)
        return count if needed <= count else max(count, min(most, _STEP * steps))

    def _simulate(self, spans: Sequence[Spans], keep: Callable[[str, Outcomes], None]) -> None:
        total = sum(stop - start for own in spans for start, stop in own)
        blocks = run_spans([self.plans[name] for name in self.chosen], spans, self.executor)
        with progress("Simulating", total, self.shows_progress) as advance, closing(blocks):
            for number, block in blocks:
                keep(self.chosen[number], block)
                advance(block.stop - block.start)


def _gaps(spans: Spans, total: int) -> Spans:
    starts, stops = [0, *(stop for _, stop in spans)], [*(start for start, _ in spans), total]
    return [(start, min(stop, total)) for start, stop in zip(starts, stops, strict=True) if start < min(stop, total)]
