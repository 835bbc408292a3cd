"""Runs a study's plans, into memory or into a run folder."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import jax

from gee_jax.errors import DataError
from gee_jax.report.progress import progress
from gee_jax.studies.folder import Folder
from gee_jax.studies.manifest import Description, cells_of, updated
from gee_jax.studies.replay import concerns_of
from gee_jax.studies.result import Replay, StudyResult, stored_result
from gee_jax.studies.resuming import fingerprint_of, libraries, require_same_code, require_same_study
from gee_jax.sweep.outcomes import Outcomes
from gee_jax.sweep.plan import Plan
from gee_jax.sweep.runner import Executor, run_spans

Spans = Sequence[tuple[int, int]]


@dataclass(frozen=True)
class Run:
    """One call of `Study.run`.

    Attributes:
        plans: For every scenario of the study.
        chosen: The scenarios to run.
        shows_progress: As `progress` in `Study.run`.
    """

    description: Description
    plans: Mapping[str, Plan]
    chosen: Sequence[str]
    replicates: int
    executor: Executor | None
    shows_progress: bool | None
    replay: Replay

    def in_memory(self) -> StudyResult:
        concerns, kept = self._concerns(), {name: list[Outcomes]() for name in self.chosen}
        self._simulate([[(0, self.replicates)]] * len(self.chosen), lambda name, block: kept[name].append(block))
        return StudyResult(self.description, {name: kept[name].copy for name in kept}, concerns, self.replay)

    def into(self, folder: Folder, config: str | None) -> StudyResult:
        cells = {name: cells_of(self.description, name) for name in self.plans}
        if stored := folder.manifest():
            require_same_study(folder, stored["study"], self.description)
        concerns, begun = self._concerns(), [name for name in self.plans if stored and folder.spans(name)]
        fingerprints = {name: self._fingerprint(name) for name in self.plans if name in (*begun, *self.chosen)}
        for name in begun:
            assert stored is not None
            require_same_code(folder, stored, name, self.plans[name], fingerprints[name])
        manifest = updated(stored, self.description, config, fingerprints, libraries(), concerns)
        with folder.writing():
            if folder.manifest() != stored:
                raise DataError(f"Another run has just started in {folder.path}. Choose another folder.")
            if manifest != stored:
                folder.write_manifest(manifest)
            missing = [_gaps(folder.spans(name), self.replicates) for name in self.chosen]
            self._simulate(missing, lambda name, block: folder.write(name, cells[name], block))
            blocks = {name: partial(folder.read, name, len(cells[name]), self.replicates) for name in self.chosen}
            result = StudyResult(self.description, blocks, concerns, self.replay)
            ends = {name: spans[-1][1] for name in self.plans if (spans := folder.spans(name))}
            whole = result if ends == dict.fromkeys(self.chosen, self.replicates) else stored_result(folder, manifest)
            folder.write_text("summary.csv", whole.summary().to_csv())
        return result

    def _concerns(self) -> dict[str, list[str]]:
        return concerns_of({name: self.plans[name] for name in self.chosen})

    def _fingerprint(self, name: str) -> str:
        with jax.enable_x64(self.plans[name].x64):
            return fingerprint_of(self.plans[name].recipe)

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
