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

_MOST_ROUNDS = 16


def namespace(*arrays: PyTree) -> ModuleType:
    for each in arrays:
        if type(each) is not np.ndarray:  # a small fit on the host asks hundreds of times
            return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(arrays)) else np
    return np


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


def iterate(limit: int, unfinished: Callable[..., Array], step: Callable[..., T], state: T, *fixed: PyTree) -> T:
    """`state = step(state, *fixed)` while `unfinished(state)`, which must end within `limit` steps.

    Neither function may close over an array. A while loop has no reverse mode, so derivatives go through a loop of
    fixed length that skips its work once done.
    """
    if namespace(state, fixed) is np:
        while unfinished(state):
            state = step(state, *fixed)
        return state

    def at_full_length(state: T, fixed: PyTree) -> T:
        return repeat(limit, lambda _, now: if_needed(unfinished(now), lambda: step(now, *fixed), now), state)

    loop = jax.custom_jvp(lambda state, fixed: jax.lax.while_loop(unfinished, lambda now: step(now, *fixed), state))
    loop.defjvp(lambda primals, tangents: jax.jvp(at_full_length, primals, tangents))
    return loop(state, fixed)


def for_some(chosen: Array, compute: Callable[..., T], otherwise: T, *items: Array) -> T:
    """`compute(*items)` at the few chosen places along the first axis. It may also be tried on some others."""
    if namespace(chosen, items) is np:
        if not chosen.any():
            return otherwise
        found, result = compute(*(each[chosen] for each in items)), jax.tree.map(np.array, otherwise)
        for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(found), strict=True):
            whole[chosen] = part
        return result
    width = -(-len(chosen) // _MOST_ROUNDS)

    def in_rounds() -> T:
        rank = jnp.cumsum(chosen) - 1

        def one_round(number: Array, result: T) -> T:
            place = rank - number * width
            is_due = chosen & (place >= 0) & (place < width)

            def put(old: Array, new: Array) -> Array:
                return jnp.where(jnp.expand_dims(is_due, range(1, old.ndim)), new.take(place, 0, mode="clip"), old)

            def updated() -> T:
                due = jnp.searchsorted(place, jnp.arange(width))
                return jax.tree.map(put, result, compute(*(jnp.take(each, due, 0, mode="clip") for each in items)))

            return branch(unvmap_any(is_due.any()), updated, lambda: result)

        return repeat(_MOST_ROUNDS, one_round, otherwise)

    return branch(unvmap_any(chosen.any()), in_rounds, lambda: otherwise)
