"""How host code compiles its programs."""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr
from jaxtyping import PyTree

from gee_jax.engine.precision import in_full_precision
from gee_jax.engine.threads import threaded
from gee_jax.engine.trace import Outline, arrays_in
from gee_jax.types import Numbers

T = TypeVar("T")
Options = dict[str, Any]  # flags, numbers and names, though JAX's annotations admit no numbers

# XLA's CPU defaults suit large tensors. Estimating equations are many small steps, for which these settings compile
# about twice as fast and run faster too. None of them loosens the arithmetic.
_SMALL_STEPS: Options = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
_OPTIONS: dict[str, Options] = {
    "once": _SMALL_STEPS | {"xla_backend_optimization_level": 0},  # a small fit is nearly all compilation
    "large": {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512},
    # The caller has a thread on every core.
    "repeated": _SMALL_STEPS | {"xla_cpu_multi_thread_eigen": False, "xla_cpu_prefer_vector_width": 512},
}
_SMALL = 2**18  # numbers in the data, up to which optimising a program costs more than it saves


@functools.cache
def compiler_options(use: str) -> Options:
    """For `"once"`, `"large"` or `"repeated"`: those that this XLA knows. Empty off the CPU."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = _OPTIONS[use]
    return wanted if _accepted(wanted) else {name: value for name, value in wanted.items() if _accepted({name: value})}


def _accepted(options: Options) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _keywords(use: str) -> Options:
    return {"compiler_options": compiler_options(use)}


def _use(arguments: PyTree, repeats: int) -> str:
    if sum(array.size for array in arrays_in(arguments)) * max(1, repeats // 4) <= _SMALL:
        return "once"
    return "large" if repeats == 1 else "repeated"


class Compiled(Generic[T]):
    """A jitted function for calls from the host, compiled to suit the size of its arguments."""

    def __init__(self, fn: Callable[..., T]) -> None:
        fn = in_full_precision(fn)

        def outlined(outline: Outline, arrays: list[Numbers], *rest: PyTree) -> T:
            return fn(*outline.filled(arrays), *rest)

        outlined.__name__ = fn.__name__
        self._for = functools.cache(lambda use: eqx.filter_jit(fn, **_keywords(use)))
        self._outlined = functools.cache(lambda use: jax.jit(outlined, static_argnums=0, **_keywords(use)))

    def __call__(self, *args: PyTree, repeats: int = 1) -> T:
        """`repeats` is how many solves the caller will run on arguments of this size."""
        return self._for(_use(args, repeats))(*args)

    def given(self, *first: PyTree) -> Callable[..., T]:
        """For many quick calls with the same first arguments. The others, and the result, may hold only arrays."""
        return functools.partial(self._outlined(_use(first, 1)), Outline.of(first), jax.device_put(arrays_in(first)))

    def on_each(self, alike: Sequence[PyTree]) -> "Calls[T]":
        """Like `given`, for each of several first arguments that differ only in their arrays."""
        arrays = [jax.device_put(arrays_in(each)) for each in alike]
        use = _use(arrays, 1) if len(alike) == 1 else "repeated"
        return Calls(self._outlined(use), Outline.of((alike[0],)), arrays)

    def jaxpr(self, first: PyTree, *rest: PyTree) -> Jaxpr:
        """What the function computes, without compiling it. Its last inputs are the arrays in `rest`."""
        return self._outlined("once").trace(Outline.of((first,)), arrays_in(first), *rest).jaxpr.jaxpr


class Calls(Generic[T]):
    """One program with several sets of first arguments, on which it runs side by side."""

    def __init__(self, jitted: jax.stages.Wrapped, outline: Outline, arrays: list[list[Array]]) -> None:
        self._jitted, self._outline, self._arrays, self._is_compiled = jitted, outline, arrays, len(arrays) == 1

    def __call__(self, *rest: PyTree) -> Iterator[T]:
        if not self._is_compiled:  # or every thread would compile it
            self._jitted.lower(self._outline, self._arrays[0], *rest).compile()
            self._is_compiled = True
        x64 = jax.enable_x64.value  # each thread has its own

        def run(arrays: list[Array]) -> T:
            with jax.enable_x64(x64):
                return jax.block_until_ready(self._jitted(self._outline, arrays, *rest))

        return threaded(run, self._arrays)

    def compile_in(self, background: Executor, *rest: PyTree) -> T:
        """Traces now, and returns zeros like the result. A call finds the compilation once that has ended."""
        traced = self._jitted.trace(self._outline, self._arrays[0], *rest)
        background.submit(traced.lower().compile)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), traced.out_info)
