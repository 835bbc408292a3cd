"""A scenario, ready to run anywhere: from the numbers of its replicates to their outcomes."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np

from gee_jax.engine.joint_problem import Model, ModelData
from gee_jax.solver.solve import Solver
from gee_jax.sweep.outcomes import Outcomes, blamed_on_nan, decide
from gee_jax.sweep.padding import laid_out
from gee_jax.sweep.permutation import PermutedCell, permuted_cells
from gee_jax.sweep.program import Pipeline, Results, draw_and_solvers, drawing_stage
from gee_jax.sweep.replicate import Raw, Recipe, StoredDraws, is_searched
from gee_jax.sweep.second_look import SecondLook
from gee_jax.sweep.side_by_side import Batches, has_own_memory
from gee_jax.sweep.snapshot import Snapshot
from gee_jax.sweep.undrawn import spoilt_among
from gee_jax.tracing.stages.stage import Stage

_BLOCK = 2048
_PERMUTED_AT_ONCE = 32  # replicates, whose allocations are all held


@dataclass(frozen=True)
class Plan:
    """
    Attributes:
        truths: By estimator and target.
        width: Of its batches, where the user chose one.
        replicates: That the call asks for. They decide how it runs, so that a resumed run goes on in the same way.
        search: Gives the root that a fit would, for replicates in which Newton steps find no sound one.
        runs_here: Whether this process is sure to run it.
        likely_runs: Of this size, over which compiling would pay off.
        sharers: For each stage, the scenarios of the call that use it.
        devices: That share the call, if not this machine's.
        room: The slots to pad its clusters to, so that it shares stages with plans that are yet to come.
    """

    source: Recipe
    truths: Sequence[Sequence[np.ndarray]]
    level: float
    snapshot: Snapshot
    width: int | None = None
    replicates: int = 1
    search: Callable[[Model, Solver, ModelData], np.ndarray | None] | None = None
    runs_here: bool = False
    likely_runs: int = 1
    sharers: tuple[int, ...] | None = None
    devices: int | None = None
    room: int | None = None

    @property
    def recipe(self) -> Recipe:
        return self.snapshot.of(self.source)

    @property
    def x64(self) -> bool:
        return self.snapshot.x64

    @property
    def stages(self) -> list[Stage]:
        return self.program.stages

    def sharing(self, uses: Mapping[Stage, int], devices: int | None) -> Self:
        """Scenarios that share a stage also share the cost of compiling it."""
        return replace(self, sharers=tuple(uses[stage] for stage in self.stages), devices=devices)

    def untraced(self) -> Self:
        """For another process, since a trace does not pickle."""
        return replace(self, snapshot=Snapshot(self.x64))

    def given(self, draws: StoredDraws) -> Self:
        """For other stored data of the same shape, without tracing again."""
        source = replace(self.source, draws=draws)
        return replace(self, source=source, snapshot=Snapshot(self.x64, (source, replace(self.recipe, draws=draws))))

    def most_at_once(self, seconds: float | None) -> int:
        """The replicates of one block, if each has been found to take so long."""
        return _BLOCK

    @functools.cached_property
    def program(self) -> Pipeline:
        with jax.enable_x64(self.x64):
            return Pipeline.of(self.recipe, self.replicates, self._compile_ahead, self.room)

    @functools.cached_property
    def drawing(self) -> Stage:
        """The first stage, without tracing the others."""
        with jax.enable_x64(self.x64):
            return drawing_stage(self.recipe, self._compile_ahead)

    @property
    def drawn_bytes(self) -> int:
        """Of one replicate's data."""
        return sum(each[0].nbytes for each in jax.tree.leaves(self.drawing.example[0]))

    def compile_solvers(self) -> None:
        """Starts on those that are worth it, in the background, for any plan that will share them."""
        with jax.enable_x64(self.x64):
            draw_and_solvers(self.recipe, self.replicates, self._compile_ahead, self.room)

    @functools.cached_property
    def compiled(self) -> frozenset[Stage]:
        stages = self.program.stages
        uses = zip(stages, self.sharers or [1] * len(stages), strict=True)
        return frozenset(stage for stage, sharers in uses if self._is_worth_compiling(stage, sharers))

    def _is_worth_compiling(self, stage: Stage, sharers: int = 1) -> bool:
        return stage.costs.is_worth_compiling(max(sharers, self.likely_runs) * self.replicates)

    def _compile_ahead(self, stage: Stage) -> None:
        """While the next stage is traced. Whatever goes wrong comes up again when the stage runs."""
        is_due = self.runs_here and not self._is_batched(device_for(0)) and self._is_worth_compiling(stage)
        if is_due and not stage.loop.is_compiled:
            (background := ThreadPoolExecutor(1)).submit(stage.loop.compile)
            background.shutdown(wait=False)

    @functools.cached_property
    def least_worth_running(self) -> int:
        """NumPy takes nearly as long for a few replicates as for a full batch."""
        return 1 if self._is_batched(device_for(0)) or self._permuted else self.program.width(self.compiled)

    def width_on(self, device: jax.Device) -> int:
        return self._batches(device).width if self._is_batched(device) else 1

    def run(self, start: int, stop: int, turn: int = 0) -> Outcomes:
        raws = self.raws(start, stop, turn)
        with jax.enable_x64(self.x64):
            outcomes = decide(raws, start, self.truths, [each.tests for each in self.source.estimators], self.level)
            for begin in range(start, stop, _PERMUTED_AT_ONCE) if self._permuted else ():
                self._permute(outcomes, np.arange(begin, min(stop, begin + _PERMUTED_AT_ONCE), dtype=np.uint32))
        return outcomes

    def raws(self, start: int, stop: int, turn: int = 0) -> list[Raw[np.ndarray]]:
        with jax.enable_x64(self.x64):
            raws = self._first_look(start, stop, turn)
            for place, look in self._second_looks.items():
                look.mend(raws[place], start)
        return raws

    def drawn(self, start: int, stop: int) -> Iterator[tuple[ModelData, np.ndarray]]:
        """Batches of the data that `run` analyses, each with flags for those that a sampler failed in."""
        stage, draws, width = self.drawing, self.recipe.draws, self.drawing.costs.lanes
        is_compiled = self._is_worth_compiling(stage, self.sharers[0] if self.sharers else 1)
        for first in range(start, stop, width):
            with jax.enable_x64(self.x64):
                indices = np.arange(first, min(stop, first + width), dtype=np.uint32)
                data, doubts = stage(draws, indices, compiled=is_compiled)
                spoilt = np.isin(np.arange(len(indices)), self._spoilt(doubts, first))
            yield data, spoilt

    @functools.cached_property
    def _permuted(self) -> list[PermutedCell]:
        if not any(method.is_permutation for each in self.source.estimators for method in each.methods):
            return []
        example = laid_out(self.program.draw.example[0], None)
        with jax.enable_x64(self.x64):
            return list(permuted_cells(self.recipe, self.truths, example, self.replicates))

    def _permute(self, outcomes: Outcomes, indices: np.ndarray) -> None:
        drawn = self.program.draw(self.recipe.draws, indices, compiled=self.program.draw in self.compiled)[0]
        data = laid_out(drawn, None)
        for cell in self._permuted:
            cell.decide(outcomes, indices - outcomes.start, data, self.recipe.draws.replicates_at(indices), self.level)

    def _first_look(self, start: int, stop: int, turn: int = 0) -> list[Raw[np.ndarray]]:
        if self._is_batched(device := device_for(turn)):
            results = self._batches(device).run(start, stop)
        else:
            results = self.program.run(self.recipe, start, stop, self.compiled)
        self._settle_invalid(results, start)
        return results.raws

    @functools.cached_property
    def _second_looks(self) -> dict[int, SecondLook]:
        recipe, program, search = self.recipe, self.program, self.search
        if search is None:
            return {}

        def for_estimator(place: int) -> SecondLook:
            return SecondLook(
                lambda start, stop: self._first_look(start, stop)[place],
                functools.partial(program.run_from, recipe, place),
                lambda index: search(
                    recipe.estimators[place].model, recipe.solver, self.snapshot.data(self.source.draws, index)
                ),
                not isinstance(recipe.draws, StoredDraws),
            )

        return {place: for_estimator(place) for place, each in enumerate(recipe.estimators) if is_searched(each.model)}

    def _is_batched(self, device: jax.Device) -> bool:
        return has_own_memory(device) if self.width is None else self.width > 1

    @functools.cached_property
    def _on_devices(self) -> dict[jax.Device, Batches]:
        return {}

    def _batches(self, device: jax.Device) -> Batches:
        if device not in self._on_devices:
            share = -(-self.replicates // (self.devices or jax.local_device_count()))
            with jax.enable_x64(self.x64):
                self._on_devices[device] = Batches(self.recipe, device, self.width, share)
        return self._on_devices[device]

    def _settle_invalid(self, results: Results, start: int) -> None:
        """The stages raise only suspicions, which cost them next to nothing."""
        draws, spoilt = self.recipe.draws, self._spoilt(results.undrawn, start)
        for raw, estimator in zip(results.raws, self.recipe.estimators, strict=True):
            if len(suspects := np.setdiff1d(np.flatnonzero(raw.invalid), spoilt)):
                raw.invalid[suspects] = blamed_on_nan(estimator.model, draws, start + suspects)
            raw.invalid[spoilt] = True

    def _spoilt(self, doubts: np.ndarray, start: int) -> np.ndarray:
        doubtful = np.flatnonzero(doubts)
        return doubtful[spoilt_among(self.recipe.draws, start + doubtful)] if len(doubtful) else doubtful


def device_for(turn: int) -> jax.Device:
    return jax.local_devices()[turn % jax.local_device_count()]
