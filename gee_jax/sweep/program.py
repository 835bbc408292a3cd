"""A recipe's stages on the cores of a CPU, with NumPy's arrays between them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from gee_jax.engine.joint_problem import ModelData
from gee_jax.sweep.padding import Arrangement, arrangement_for, laid_out
from gee_jax.sweep.pieces import in_pieces
from gee_jax.sweep.replicate import Raw, Recipe, analyse, analyse_from, apply_methods, draw
from gee_jax.threads import threaded
from gee_jax.tracing.stages.stage import Function, Stage, stage_for

T = TypeVar("T")
_INDICES = np.arange(2, dtype=np.uint32)


class Results(NamedTuple):
    """Of some replicates."""

    undrawn: np.ndarray  # a sampler may have failed
    raws: list[Raw[np.ndarray]]  # by estimator


class _EstimatorStages(NamedTuple):
    arrangement: Arrangement
    analyse: Stage
    test: Stage


@dataclass(frozen=True)
class Pipeline:
    """Equal for recipes that differ only in their numbers. Programs that differ in more may still share a stage."""

    draw: Stage
    estimators: tuple[_EstimatorStages, ...]

    @classmethod
    def of(cls, recipe: Recipe, replicates: int, on_traced: Callable[[Stage], None], room: int | None) -> Self:
        """For a `Snapshot` of a recipe. This raises if it is faulty, or if one replicate would not fit in memory."""
        drawing, solvers = draw_and_solvers(recipe, replicates, on_traced, room)
        estimators = []
        for estimator, (arrangement, data, solving) in zip(recipe.estimators, solvers, strict=True):
            testing = _stage(apply_methods, (estimator, recipe.solver), (data, solving.example), on_traced)
            estimators.append(_EstimatorStages(arrangement, solving, testing))
        return cls(drawing, tuple(estimators))

    @property
    def stages(self) -> list[Stage]:
        return [self.draw, *(stage for each in self.estimators for stage in (each.analyse, each.test))]

    @property
    def rows(self) -> list[list[int]]:
        """By estimator and target."""
        return [[estimates.shape[1] for estimates in each.test.example[1]] for each in self.estimators]

    def width(self, compiled: Collection[Stage]) -> int:
        """The replicates that go through the stages together."""
        if all(stage in compiled for stage in self.stages):
            return min(stage.loop.capacity for stage in self.stages)
        return min(16 * stage.loop.capacity if stage in compiled else stage.costs.lanes for stage in self.stages)

    def run(self, recipe: Recipe, start: int, stop: int, compiled: Collection[Stage]) -> Results:
        longest_first = sorted(compiled, key=lambda stage: -stage.costs.compiling)
        if waiting := [stage.loop for stage in longest_first if not stage.loop.is_compiled]:
            list(threaded(lambda loop: loop.compile(), waiting))
        indices = np.arange(start, stop, dtype=np.uint32)
        return joined([self._run(recipe, batch, compiled) for batch in _batches(indices, self.width(compiled))])

    def _run(self, recipe: Recipe, indices: np.ndarray, compiled: Collection[Stage]) -> Results:
        (drawn, undrawn), raws = self.draw(recipe.draws, indices, compiled=self.draw in compiled), []
        arranged = cache(partial(laid_out, drawn))
        for estimator, (arrangement, solving, testing) in zip(recipe.estimators, self.estimators, strict=True):
            data = arranged(arrangement)
            roots = solving((estimator.model, recipe.solver), data, compiled=solving in compiled)
            raws.append(testing((estimator, recipe.solver), (data, roots), compiled=testing in compiled)[0])
        return Results(undrawn, raws)

    def run_from(self, recipe: Recipe, place: int, indices: np.ndarray, starts: np.ndarray) -> Raw[np.ndarray]:
        """One estimator's results for some replicates, each from a start of its own."""
        estimator, arrangement, raws = recipe.estimators[place], self.estimators[place].arrangement, []
        fitting, testing = (estimator.model, recipe.solver), (estimator, recipe.solver)
        example = laid_out(self.draw.example[0], arrangement)
        solve = stage_for(analyse_from, fitting, (example, np.zeros((2, starts.shape[1]), starts.dtype)))
        test = stage_for(apply_methods, testing, (example, solve.example))
        for batch in _batches(np.arange(len(indices)), self.width(())):
            data = laid_out(self.draw.once(recipe.draws, indices[batch].astype(np.uint32))[0], arrangement)
            raws.append(test.once(testing, (data, solve.once(fitting, (data, starts[batch]))))[0])
        return joined(raws)


def drawing_stage(recipe: Recipe, on_traced: Callable[[Stage], None]) -> Stage:
    return _stage(draw, recipe.draws, _INDICES, on_traced)


def draw_and_solvers(
    recipe: Recipe, replicates: int, on_traced: Callable[[Stage], None], room: int | None
) -> tuple[Stage, list[tuple[Arrangement, ModelData, Stage]]]:
    """The first stage, and for each estimator how its data are laid out, an example of them, and its second stage."""
    drawing, solvers = drawing_stage(recipe, on_traced), []

    def first(arrangement: Arrangement = None) -> ModelData:
        return laid_out(drawing.once(recipe.draws, _INDICES)[0], arrangement)

    for estimator in recipe.estimators:
        arrangement = arrangement_for(estimator, drawing.example[0], first, replicates, room)
        data, fitting = laid_out(drawing.example[0], arrangement), (estimator.model, recipe.solver)
        pieces = in_pieces(*fitting, data, partial(first, arrangement), replicates)
        solvers.append((arrangement, data, _stage(pieces or analyse, fitting, data, on_traced)))
    return drawing, solvers


def _stage(function: Function, shared: PyTree, example: PyTree, on_traced: Callable[[Stage], None]) -> Stage:
    if (traced := stage_for(function, shared, example)).costs.is_large:
        traced.loop.compile()
    on_traced(traced)
    return traced


def joined(batches: list[T]) -> T:
    """In arrays of their own, and in double precision."""
    return jax.tree.map(
        lambda *each: np.concatenate(each, dtype=float if each[0].dtype.kind == "f" else None), *batches
    )


def _batches(indices: np.ndarray, most: int) -> list[np.ndarray]:
    return np.array_split(indices, -(-len(indices) // most))
