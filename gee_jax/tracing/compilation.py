"""How host code compiles its programs and hands them arrays, and JAX's cache of them on disk."""

import functools
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import PyTree

from gee_jax.threads import briefly
from gee_jax.tracing.keeping import kept
from gee_jax.tracing.trace import Outline, arrays_in, in_full_precision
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
_OPTIONS["shard"] = _OPTIONS["repeated"] | {
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner"
}
_OPTIONS["stage"] = _OPTIONS["shard"] | {"xla_backend_optimization_level": 1}  # more compiles longer, and is no faster
# A GPU otherwise adds up scattered terms in the order that they arrive.
_REPEATABLE: Options = {"xla_gpu_deterministic_ops": True, "xla_gpu_exclude_nondeterministic_ops": True}
_SMALL = 2**18  # numbers in the data, up to which optimising a program costs more than it saves
ALIGNMENT = 64  # bytes
_RECEIPT = "checked-by-gee-jax"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


@functools.cache
def compiler_options(use: str) -> Options:
    """For one of `_OPTIONS`: those that this XLA knows."""
    wanted = _OPTIONS[use] if jax.default_backend() == "cpu" else _REPEATABLE
    return wanted if _accepted(wanted) else {name: value for name, value in wanted.items() if _accepted({name: value})}


def _accepted(options: Options) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _use(arguments: PyTree, repeats: int) -> str:
    if sum(array.size for array in arrays_in(arguments)) * max(1, repeats // 4) <= _SMALL:
        return "once"
    return "large" if repeats == 1 else "repeated"


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    outline: Outline


@kept
def _jitted(fn: Callable[..., PyTree], use: str | None, outline: Outline) -> jax.stages.Wrapped:
    """JAX keeps a program for as long as its function lives. So each gets a function of its own."""

    @in_full_precision
    def outlined(arrays: list[Numbers], *rest: PyTree) -> PyTree:
        return fn(*outline.filled(arrays), *rest)

    outlined.__name__ = fn.__name__
    return jax.jit(outlined, compiler_options=compiler_options(use) if use else None)


def _splitting(fn: Callable[..., PyTree]) -> Callable[..., tuple[_Static, list[Numbers]]]:
    """So that its result may hold more than arrays."""

    @functools.wraps(fn)
    def split(*args: PyTree) -> tuple[_Static, list[Numbers]]:
        return _Static(Outline.of(result := fn(*args))), arrays_in(result)

    return split


def _result(split: Callable[..., PyTree], use: str | None, args: tuple[PyTree, ...]) -> PyTree:
    static, arrays = _jitted(split, use, Outline.of(args))(arrays_in(args))
    return static.outline.filled(arrays)


def jitted(fn: Callable[..., T]) -> Callable[..., T]:
    """Like `Compiled`, for a function that a user's own `jax.jit` may enclose, and which so can set no options."""
    split = _splitting(fn)
    return functools.wraps(fn)(lambda *args: _result(split, None, args))


class Compiled(Generic[T]):
    """A jitted function for calls from the host, compiled to suit the size of its arguments."""

    def __init__(self, fn: Callable[..., T]) -> None:
        self._fn, self._split = fn, _splitting(fn)

    def __call__(self, *args: PyTree, repeats: int = 1) -> T:
        """`repeats` is how many solves the caller will run on arguments of this size."""
        return _result(self._split, _use(args, repeats), args)

    def given(self, *first: PyTree) -> Callable[..., T]:
        """For many quick calls with the same first arguments. The others, and the result, may hold only arrays."""
        return functools.partial(_jitted(self._fn, _use(first, 1), Outline.of(first)), jax.device_put(arrays_in(first)))

    def on_each(self, alike: Sequence[PyTree], repeats: int = 1) -> "Calls[T]":
        """Like `given`, for each of several first arguments that differ only in their arrays."""
        arrays, use = list(map(arrays_in, alike)), "shard"
        if len(alike) == 1:  # shards are on the CPU, and placed already
            arrays, use = jax.device_put(arrays), _use(arrays, repeats)
        return Calls(_jitted(self._fn, use, Outline.of((alike[0],))), arrays)

    def jaxpr(self, first: PyTree, *rest: PyTree) -> Jaxpr:
        """What the function computes, without compiling it. Its last inputs are the arrays in `rest`."""
        return _jitted(self._fn, "once", Outline.of((first,))).trace(arrays_in(first), *rest).jaxpr.jaxpr


class Calls(Generic[T]):
    """One program with several sets of first arguments, on which it runs side by side."""

    def __init__(self, jitted: jax.stages.Wrapped, arrays: list[list[Numbers]]) -> None:
        self._jitted, self._arrays = jitted, arrays
        self._program: Callable[..., T] | None = jitted if len(arrays) == 1 else None

    def __call__(self, *rest: PyTree) -> Iterator[T]:
        if self._program is None:  # or every thread would compile it
            self._program = self._jitted.lower(self._arrays[0], *rest).compile()
        program, x64 = self._program, jax.enable_x64.value  # each thread has its own

        def run(arrays: list[Numbers]) -> T:
            with jax.enable_x64(x64):
                return jax.block_until_ready(program(arrays, *rest))

        return briefly(run, self._arrays)

    def compile_in(self, background: Executor, *rest: PyTree) -> T:
        """Traces now, and returns zeros like the result. A call finds the compilation once that has ended."""
        traced = self._jitted.trace(self._arrays[0], *rest)
        background.submit(traced.lower().compile)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), traced.out_info)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Aligned so that JAX's CPU backend adopts it without a copy."""
    size = int(np.prod(shape)) * dtype.itemsize
    buffer = np.empty(size + ALIGNMENT, dtype=np.uint8)
    offset = -buffer.ctypes.data % ALIGNMENT
    return buffer[offset : offset + size].view(dtype).reshape(shape)


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keeps compiled programs on disk, so that a later process starts sooner. Call it before the first fit.

    This turns on JAX's persistent cache for the whole process. The folder can be deleted at any time, and
    damaged entries in it are removed.

    Args:
        directory: Where to keep them. The default is `JAX_COMPILATION_CACHE_DIR`, or else the user's cache folder.

    Returns:
        The folder.

    Examples:
        >>> import gee_jax as gj
        >>> gj.enable_compilation_cache("compiled")  # doctest: +SKIP
        PosixPath('compiled')
    """
    from jax.experimental.compilation_cache import compilation_cache
    from platformdirs import user_cache_dir

    folder = Path(directory or os.environ.get("JAX_COMPILATION_CACHE_DIR") or user_cache_dir("gee-jax"))
    folder.mkdir(parents=True, exist_ok=True)
    with suppress(OSError):  # the folder may be read-only, or in use by another process
        _remove_damaged(folder)
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    return folder


def _remove_damaged(folder: Path) -> None:
    """JAX never overwrites an entry, so one that was cut short would warn and compile again in every later run.

    A receipt notes the time and the total size of the entries last checked, so that each is read only once.
    """
    entries, receipt = {path: path.stat() for path in folder.glob("*-cache")}, folder / _RECEIPT
    try:
        checked_until, checked_size = map(int, receipt.read_text().split())
    except (FileNotFoundError, ValueError):
        checked_until = checked_size = 0
    old = {path for path, stat in entries.items() if stat.st_ctime_ns <= checked_until}
    if sum(entries[path].st_size for path in old) != checked_size:
        old = set()
    for path in entries.keys() - old:
        if not _is_whole(path.read_bytes()):
            path.unlink()
            del entries[path]
    if entries.keys() != old:
        stats = entries.values()
        receipt.write_text(f"{max(stat.st_ctime_ns for stat in stats)} {sum(stat.st_size for stat in stats)}")


def _is_whole(entry: bytes) -> bool:
    try:
        _decompressor(entry)(entry)
    except Exception:  # each compression library has its own error
        return False
    return True


def _decompressor(entry: bytes) -> Callable[[bytes], bytes]:
    """JAX compresses with Zstandard where Python has it, and otherwise with zlib."""
    if entry.startswith(_ZSTANDARD):
        for library in ("compression.zstd", "zstandard"):
            with suppress(ImportError):
                return import_module(library).decompress
    return zlib.decompress
