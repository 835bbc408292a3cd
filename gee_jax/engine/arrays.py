"""Lets one formula run on JAX's arrays inside a compiled program, and on NumPy's outside it.

Such code takes its functions from `namespace`, and its branches and loops from here. It annotates both as `Array`.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array
from jaxtyping import PyTree

T = TypeVar("T")


def namespace(*arrays: PyTree) -> ModuleType:
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(arrays)) else np


def constant(array: Array) -> Array:
    """With no derivative."""
    return jax.lax.stop_gradient(array) if isinstance(array, Array) else array


def sums_by(numbers: Array, values: Array) -> Array:
    """The rows of `values` added up by their number. The result has as many rows, some of them zero."""
    if namespace(numbers, values) is jnp:
        return jax.ops.segment_sum(values, numbers, len(numbers))
    return np.column_stack([np.bincount(numbers, column, len(numbers)) for column in values.T])  # type: ignore[return-value]


def either(condition: Array, if_true: T, if_false: T) -> T:
    if not isinstance(condition, Array):
        return if_true if condition else if_false
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), if_true, if_false)


def branch(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if not isinstance(condition, Array):
        return if_true() if condition else if_false()
    return jax.lax.cond(condition, if_true, if_false)


def if_needed(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """For rare work. Under `vmap` a `branch` would always do it; this does only when some member needs it."""
    anywhere = unvmap_any(needed) if isinstance(needed, Array) else needed
    return branch(anywhere, lambda: either(needed, compute(), otherwise), lambda: otherwise)


def repeat(count: int, step: Callable[[Array, T], T], state: T) -> T:
    """`state = step(number, state)`, so many times."""
    if namespace(state) is jnp:
        return jax.lax.fori_loop(0, count, step, state)
    for number in np.arange(count):
        state = step(number, state)  # type: ignore[arg-type]
    return state
