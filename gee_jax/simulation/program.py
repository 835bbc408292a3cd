"""Compiles a recipe into a program that runs a block of replicates on one device."""

import functools
import threading
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.compilation import compiler_options
from gee_jax.engine.trace import Outline
from gee_jax.simulation.replicate import Raw, Recipe

BLOCK = 2048
_WIDEST = 65_536
_WORKING_COPIES = 200  # of a replicate's data, that differentiating it may hold at once


class Program:
    """Shared by all recipes that differ only in their arrays."""

    def __init__(self, static: Recipe, example: Recipe, x64: bool, width: int | None) -> None:
        self._x64, self._lock, self._compiled = x64, threading.Lock(), dict[jax.Device, jax.stages.Compiled]()
        with jax.enable_x64(x64):
            one = jax.jit(lambda arrays, index: eqx.combine(arrays, static)(index))
            self._shapes, estimates = jax.eval_shape(one, example, np.uint32(0))
            self.rows = [len(each) for each in estimates]
            self.width = width or _batch_width(static, example)
            self.capacity = self.width * -(-BLOCK // self.width)
            self._block = jax.jit(functools.partial(self._run_block, one))

    def _run_block(
        self, one: Callable[..., tuple[Raw[Array], list[Array]]], arrays: Recipe, start: Array, count: Array
    ) -> Array:
        """The count is a run-time value, so that a short block compiles nothing and wastes nothing."""

        def packed(index: Array) -> Array:
            return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in one(arrays, index)[0]])

        def step(number: Array, out: Array) -> Array:
            first = (number * self.width).astype(jnp.uint32)
            indices = start + first + jnp.arange(self.width, dtype=jnp.uint32)
            rows = packed(indices[0])[None] if self.width == 1 else jax.vmap(packed)(indices)
            return jax.lax.dynamic_update_slice_in_dim(out, rows, first, 0)

        out = jnp.zeros((self.capacity, sum(leaf.size for leaf in self._shapes)))
        return jax.lax.fori_loop(0, -(-count // self.width), step, out)

    def run(self, recipe: Recipe, start: int, stop: int, device: jax.Device) -> Raw[np.ndarray]:
        with jax.enable_x64(self._x64):
            arguments = jax.device_put(
                (eqx.filter(recipe, eqx.is_array), np.uint32(start), np.int32(stop - start)), device
            )
            with self._lock:  # or every thread would compile the same program
                if device not in self._compiled:
                    self._compiled[device] = self._block.lower(*arguments).compile(compiler_options("repeated"))
            out = np.asarray(self._compiled[device](*arguments), dtype=float)[: stop - start]
        parts = np.split(out, np.cumsum([leaf.size for leaf in self._shapes])[:-1], axis=1)
        return Raw(*(part.reshape(len(out), *leaf.shape) for part, leaf in zip(parts, self._shapes, strict=True)))


def _batch_width(static: Recipe, example: Recipe) -> int:
    """A CPU is fastest one replicate at a time, since each then stops at its own last step. A GPU wants many."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return 1
    data = jax.eval_shape(lambda arrays: eqx.combine(arrays, static).data(np.uint32(0)), example)
    return widest_that_fits(
        sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(data)), device.memory_stats()
    )


def widest_that_fits(data_bytes: int, memory: dict[str, int] | None) -> int:
    free = (memory or {}).get("bytes_limit", 2**32) - (memory or {}).get("bytes_in_use", 0)
    return 1 << (int(np.clip(free // (_WORKING_COPIES * data_bytes), 1, _WIDEST)).bit_length() - 1)


_building = threading.Lock()


def program_for(recipe: Recipe, x64: bool, width: int | None) -> Program:
    """For a `Snapshot` of a recipe. This raises if it is faulty, and compilation waits for the first run."""
    with _building, jax.enable_x64(x64):
        return _program(Outline.of(recipe), x64, width)


@functools.lru_cache(maxsize=32)
def _program(recipe: Outline, x64: bool, width: int | None) -> Program:
    example, static = eqx.partition(recipe.filled(recipe.shapes), lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))
    return Program(static, example, x64, width)
