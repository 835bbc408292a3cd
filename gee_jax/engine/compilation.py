"""How host code compiles its programs."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax

T = TypeVar("T")

# A small fit spends far longer compiling than running, so it gives up the optimisations that cost most.
_QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
_SMALL = 2**16


class Compiled(Generic[T]):
    """A jitted function for calls from the host, compiled for a quick start when its arguments are small."""

    def __init__(self, fn: Callable[..., T]) -> None:
        self._fn = fn
        self._optimised = eqx.filter_jit(fn)

    @functools.cached_property
    def _quick(self) -> Callable[..., T]:
        options = _QUICK if jax.default_backend() == "cpu" and _accepts_quick_options() else {}
        return eqx.filter_jit(self._fn, compiler_options=options)  # type: ignore[call-overload]

    def __call__(self, *args: Any, repeats: int = 1) -> T:
        """`repeats` is how many solves the caller will run on arguments of this size."""
        size = max(1, repeats // 8) * sum(leaf.size for leaf in jax.tree.leaves(args) if eqx.is_array(leaf))
        return (self._quick if size <= _SMALL else self._optimised)(*args)


@functools.cache
def _accepts_quick_options() -> bool:
    """XLA's option names change between releases."""
    try:
        jax.jit(lambda: (), compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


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
