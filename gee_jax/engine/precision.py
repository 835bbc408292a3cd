"""Keeps float32 products in float32. By default a recent GPU rounds their factors to 10 bits (TF32)."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def in_full_precision(fn: Callable[P, T]) -> Callable[P, T]:
    """A product's precision is fixed when it is traced, so this belongs on whatever begins a trace."""

    @functools.wraps(fn)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    return precise
