"""A recipe's stages on an accelerator, which computes a batch of replicates at once. Data stay there between stages."""

import functools
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.joint_problem import Model, ModelData, bind
from gee_jax.engine.problem import Problem
from gee_jax.engine.solution import Root
from gee_jax.errors import DataError
from gee_jax.solver.rounds import Batch, find_roots
from gee_jax.solver.separation import unless_separated
from gee_jax.solver.solve import Solver
from gee_jax.solver.steps import any_root
from gee_jax.sweep.program import Results, joined
from gee_jax.sweep.replicate import Draws, Estimator, Raw, Recipe, apply_methods, draw
from gee_jax.threads import threaded
from gee_jax.tracing.compilation import compiler_options
from gee_jax.tracing.keeping import kept
from gee_jax.tracing.trace import Outline, arrays_in, in_full_precision

RUNS_AT_ONCE = 2  # on an accelerator: one computes while the other's results are read

_WIDEST = 65_536
_WORKING_COPIES = 200  # of a replicate's data, that differentiating it usually holds at most

Memory = Mapping[str, int] | None


def has_own_memory(device: jax.Device) -> bool:
    """On a CPU each replicate can stop at its own last step. A GPU wants many that keep in step."""
    return device.platform != "cpu"


def memory_of(device: jax.Device) -> Memory:
    return device.memory_stats()


def widest_that_fits(data_bytes: int, memory: Memory, replicates: int) -> int:
    """A first guess, from the size of one replicate's data and from the `replicates` that fall to the device."""
    return _power_of_two(min(2 * replicates - 1, _free(memory) // (_WORKING_COPIES * data_bytes)))


def narrowed(width: int, stages: Sequence[jax.stages.Compiled], memory: Memory) -> int:
    """`width` if the compiler's own account of the stages fits in memory, and otherwise a narrower one to try."""
    accounts = [account for stage in stages if (account := stage.memory_analysis()) is not None]
    working = max((account.temp_size_in_bytes + account.argument_size_in_bytes for account in accounts), default=1)
    needed = working + sum(account.output_size_in_bytes for account in accounts)
    if width == 1 and memory and needed > _free(memory):
        raise DataError(
            f"One replicate needs about {needed / 1e9:,.1f} GB, and the device has {_free(memory) / 1e9:,.1f} GB free. "
            "Use smaller clusters, or run on the CPU with JAX_PLATFORMS=cpu."
        )
    return min(width, _power_of_two(width * _free(memory) // (RUNS_AT_ONCE * needed)))


def _free(memory: Memory) -> int:
    return (memory or {}).get("bytes_limit", 2**32) - (memory or {}).get("bytes_in_use", 0)


def _power_of_two(most: int) -> int:
    return 1 << (int(np.clip(most, 1, _WIDEST)).bit_length() - 1)


def _draw(draws: Draws, indices: Array) -> tuple[ModelData, Array]:
    return jax.vmap(partial(draw, draws))(indices)


def _analyse(fitting: tuple[Model, Solver], data: ModelData) -> Root:
    model, solver = fitting

    def bound(own: ModelData) -> tuple[Problem, Array]:
        problem, start = bind(model, own, solver.exact)
        return problem, solver.improved(problem, start)

    batch, starts = Batch.of(bound, data)
    if batch.shared.has_steps:  # every replicate takes much the same number of steps
        return batch.map(
            lambda problem, start: unless_separated(problem, any_root(problem, start, solver.settings)), starts
        )
    return batch.map(unless_separated, find_roots(batch, starts, solver.settings))


def _test(testing: tuple[Estimator, Solver], solved: tuple[ModelData, Root]) -> Raw[Array]:
    return jax.vmap(lambda own: apply_methods(testing, own)[0])(solved)


class _BatchedStage:
    """One stage for batches of one width, on one device."""

    def __init__(self, function: Callable[..., PyTree], arguments: Outline, device: jax.Device, x64: bool) -> None:
        @jax.jit
        @in_full_precision
        def on_arrays(*arrays: Array) -> PyTree:
            return function(*arguments.filled(arrays))

        place = jax.sharding.make_single_device_sharding(device)
        self.traced = on_arrays.trace(*(each.update(sharding=place) for each in arguments.shapes))
        self.example = jax.tree.map(
            lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), self.traced.out_info
        )
        self._device, self._x64 = device, x64

    @functools.cached_property
    def compiled(self) -> jax.stages.Compiled:
        with jax.enable_x64(self._x64):
            return self.traced.lower().compile(compiler_options("repeated"))

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.compiled(*jax.device_put(arrays_in(arguments), self._device))


_stage = kept(_BatchedStage)


def stages_on(device: jax.Device, recipe: Recipe, width: int) -> list[_BatchedStage]:
    """Traced, but not yet compiled."""

    def stage(function: Callable[..., PyTree], *arguments: PyTree) -> _BatchedStage:
        return _stage(function, Outline.of(arguments), device, jax.enable_x64.value)

    stages = [drawing := stage(_draw, recipe.draws, np.zeros(width, np.uint32))]
    for estimator in recipe.estimators:
        solving = stage(_analyse, (estimator.model, recipe.solver), data := drawing.example[0])
        stages += [solving, stage(_test, (estimator, recipe.solver), (data, solving.example))]
    return stages


_compiling = threading.Lock()  # without it, every thread would compile the same program


class Batches:
    """Without a `width`, it takes the widest that fits the device and that its share of `replicates` fills."""

    def __init__(self, recipe: Recipe, device: jax.Device, width: int | None, replicates: int) -> None:
        self._recipe, self._device = recipe, device
        if width is not None:
            self._compile(width)
            return
        data, memory = stages_on(device, recipe, 1)[0].example, memory_of(device)
        width = widest_that_fits(sum(leaf.nbytes for leaf in jax.tree.leaves(data)), memory, replicates)
        while (width := narrowed(width, self._compile(width), memory)) < self.width:
            pass

    def _compile(self, width: int) -> list[jax.stages.Compiled]:
        with _compiling:
            self.width, self._stages = width, stages_on(self._device, self._recipe, width)
            return list(threaded(lambda stage: stage.compiled, self._stages))

    def run(self, start: int, stop: int) -> Results:
        with _turn_on(self._device):
            results = joined([self._run(first) for first in range(start, stop, self.width)])
        return jax.tree.map(lambda array: array[: stop - start], results)

    def _run(self, first: int) -> Results:
        recipe, (drawing, *rest), raws = self._recipe, self._stages, []
        data, undrawn = drawing(recipe.draws, np.arange(first, first + self.width, dtype=np.uint32))
        for estimator, solving, testing in zip(recipe.estimators, rest[::2], rest[1::2], strict=True):
            raws.append(testing((estimator, recipe.solver), (data, solving((estimator.model, recipe.solver), data))))
        return jax.device_get(Results(undrawn, raws))


@functools.cache
def _turn_on(device: jax.Device) -> AbstractContextManager[object]:
    """A Dask worker may have more threads than its device has memory for."""
    return threading.BoundedSemaphore(RUNS_AT_ONCE) if has_own_memory(device) else nullcontext()
