"""Compiles a recipe into a program that runs a block of replicates on one device."""

import functools
import threading
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.compilation import compiler_options
from gee_jax.engine.trace import Outline
from gee_jax.simulation.batch_width import RUNS_AT_ONCE, has_own_memory, memory_of, narrowed, widest_that_fits
from gee_jax.simulation.replicate import Raw, Recipe

_BLOCK = 2048


def capacity(width: int) -> int:
    """The most replicates in one block."""
    return width * -(-_BLOCK // width)


class _Executable(NamedTuple):
    run: jax.stages.Compiled
    width: int


class Program:
    """Shared by all recipes that differ only in their arrays. Without a `width`, each device gets its own."""

    def __init__(self, static: Recipe, example: Recipe, x64: bool, width: int | None) -> None:
        self._static, self._example, self._x64, self._width = static, example, x64, width
        self._lock, self._compiled = threading.Lock(), dict[jax.Device, _Executable]()
        self._one = jax.jit(lambda arrays, index: eqx.combine(arrays, static)(index))
        self._block = jax.jit(self._run_block, static_argnames="width")
        with jax.enable_x64(x64):
            results, estimates = jax.eval_shape(self._one, example, np.uint32(0))
        self._shapes, self._structure = jax.tree.flatten(results)
        self.rows = [[len(each) for each in own] for own in estimates]  # by estimator and target

    def _run_block(self, arrays: Recipe, start: Array, count: Array, width: int | None = None) -> Array:
        """The count is a run-time value, so that a short block compiles nothing and wastes nothing."""
        width = width or self._width or 1

        def step(number: Array, out: Array) -> Array:
            first = (number * width).astype(jnp.uint32)
            if width == 1:
                raw = self._one(arrays, start + first)[0]
            else:
                raw = eqx.combine(arrays, self._static).side_by_side(
                    start + first + jnp.arange(width, dtype=jnp.uint32)
                )
            rows = jnp.concatenate([leaf.reshape(width, -1).astype(float) for leaf in jax.tree.leaves(raw)], axis=1)
            return jax.lax.dynamic_update_slice_in_dim(out, rows, first, 0)

        out = jnp.zeros((capacity(width), sum(leaf.size for leaf in self._shapes)))
        return jax.lax.fori_loop(0, -(-count // width), step, out)

    def width_on(self, device: jax.Device) -> int:
        return self._width or (self._executable(device).width if has_own_memory(device) else 1)

    def run(self, recipe: Recipe, start: int, stop: int, device: jax.Device) -> list[Raw[np.ndarray]]:
        executable, blocks = self._executable(device), []
        with jax.enable_x64(self._x64), _turn_on(device):
            arrays = jax.device_put(eqx.filter(recipe, eqx.is_array), device)
            for first in range(start, stop, most := capacity(executable.width)):
                count = min(most, stop - first)
                blocks.append(np.asarray(executable.run(arrays, np.uint32(first), np.int32(count)), float)[:count])
        parts = np.split(np.concatenate(blocks), np.cumsum([leaf.size for leaf in self._shapes])[:-1], axis=1)
        shaped = [part.reshape(len(part), *leaf.shape) for part, leaf in zip(parts, self._shapes, strict=True)]
        return jax.tree.unflatten(self._structure, shaped)

    def _executable(self, device: jax.Device) -> _Executable:
        with self._lock, jax.enable_x64(self._x64):  # without the lock, every thread would compile the same program
            if device not in self._compiled:
                is_free = self._width is None and has_own_memory(device)
                self._compiled[device] = self._widest(device) if is_free else self._compile(self._width or 1, device)
            return self._compiled[device]

    def _widest(self, device: jax.Device) -> _Executable:
        data = jax.eval_shape(lambda arrays: eqx.combine(arrays, self._static).data(np.uint32(0)), self._example)
        data_bytes, memory = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(data)), memory_of(device)
        executable = self._compile(widest_that_fits(data_bytes, memory), device)
        while (width := narrowed(executable.width, executable.run, memory)) < executable.width:
            executable = self._compile(width, device)
        return executable

    def _compile(self, width: int, device: jax.Device) -> _Executable:
        place = jax.sharding.make_single_device_sharding(device)
        arguments = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place),
            (self._example, np.uint32(0), np.int32(0)),
        )
        return _Executable(self._block.lower(*arguments, width=width).compile(compiler_options("repeated")), width)


@functools.cache
def _turn_on(device: jax.Device) -> AbstractContextManager[object]:
    """A Dask worker may have more threads than its device has memory for."""
    return threading.BoundedSemaphore(RUNS_AT_ONCE) if has_own_memory(device) else nullcontext()


_building = threading.Lock()


def program_for(recipe: Recipe, x64: bool, width: int | None) -> Program:
    """For a `Snapshot` of a recipe. This raises if it is faulty, and compilation waits for the first run."""
    with _building, jax.enable_x64(x64):
        return _program(Outline.of(recipe), x64, width)


@functools.lru_cache(maxsize=32)
def _program(recipe: Outline, x64: bool, width: int | None) -> Program:
    example, static = eqx.partition(recipe.filled(recipe.shapes), lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))
    return Program(static, example, x64, width)
