"""The one cache of compiled programs, which is bounded so that no loop over models exhausts the process."""

import functools
import gc
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import jax

T = TypeVar("T")

_MOST_KEPT = 256
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_other_maps = 0  # those that were left when every program had gone


def kept(make: Callable[..., T]) -> Callable[..., T]:
    """Caches what holds a program, by the arguments that made it. The least recently used goes first."""
    return functools.partial(_made, make)


@functools.lru_cache(maxsize=_MOST_KEPT)
def _made(make: Callable[..., T], *key: Hashable) -> T:
    with suppress(OSError):  # only Linux counts maps
        _make_room()
    return make(*key)


def forget() -> None:
    _made.cache_clear()


def _make_room() -> None:
    """A program takes from a few memory maps to thousands, and XLA crashes once a process may have no more."""
    global _other_maps
    if 2 * _maps() > int(_MOST_MAPS.read_text()) + _other_maps:
        forget()
        jax.clear_caches()
        gc.collect()
        _other_maps = _maps()


def _maps() -> int:
    return _MAPS.read_bytes().count(b"\n")
