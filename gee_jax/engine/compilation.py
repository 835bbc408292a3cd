"""How host code compiles its programs."""

import functools
import os
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax

from gee_jax.engine.outside_values import outside_values

T = TypeVar("T")

# XLA's CPU defaults suit large tensors. Estimating equations are many small steps, for which these settings compile
# about twice as fast and run faster too. None of them loosens the arithmetic.
_SMALL_STEPS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "once": _SMALL_STEPS | {"xla_backend_optimization_level": 0},  # a small fit is nearly all compilation
    "large": {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512},
    # The caller has a thread on every core.
    "repeated": _SMALL_STEPS | {"xla_cpu_multi_thread_eigen": False, "xla_cpu_prefer_vector_width": 512},
}
_SMALL = 2**18  # numbers in the data, up to which optimising a program costs more than it saves


@functools.cache
def compiler_options(use: str) -> dict[str, Any]:
    """For `"once"`, `"large"` or `"repeated"`. Empty off the CPU, or if this XLA no longer knows the names."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: ()).lower().compile(_OPTIONS[use])
    except jax.errors.JaxRuntimeError:
        return {}
    return _OPTIONS[use]


def jit(fn: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`eqx.filter_jit`, except that it compiles again when a value that a user's function reads has changed."""

    def keyed(_: Any, *args: Any) -> T:
        return fn(*args)

    keyed.__name__ = fn.__name__
    jitted = eqx.filter_jit(keyed, **options)
    return lambda *args: jitted(_Key(outside_values(args)), *args)


class _Key(eqx.Module):
    value: Hashable = eqx.field(static=True)


class Compiled(Generic[T]):
    """A jitted function for calls from the host, compiled to suit the size of its arguments."""

    def __init__(self, fn: Callable[..., T]) -> None:
        self._for = functools.cache(lambda use: jit(fn, compiler_options=compiler_options(use)))

    def __call__(self, *args: Any, repeats: int = 1) -> T:
        """`repeats` is how many solves the caller will run on arguments of this size."""
        size = sum(leaf.size for leaf in jax.tree.leaves(args) if eqx.is_array(leaf))
        if size * max(1, repeats // 4) <= _SMALL:
            return self._for("once")(*args)
        return self._for("large" if repeats == 1 else "repeated")(*args)


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keeps compiled programs on disk, so that a later process starts sooner. Call it before the first fit.

    This turns on JAX's persistent cache for the whole process. The folder can be deleted at any time.

    Args:
        directory: Where to keep them. The default is `JAX_COMPILATION_CACHE_DIR`, or else the user's cache folder.

    Returns:
        The folder.
    """
    from jax.experimental.compilation_cache import compilation_cache
    from platformdirs import user_cache_dir

    folder = Path(directory or os.environ.get("JAX_COMPILATION_CACHE_DIR") or user_cache_dir("gee-jax"))
    folder.mkdir(parents=True, exist_ok=True)
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    return folder
