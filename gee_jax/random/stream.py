"""Uniform numbers and the rejection loop that the samplers share."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from gee_jax.engine.linalg import epsilon

Shape = Sequence[int] | int | None


def fast(key: Array) -> Array:
    """The same entropy as a Philox key: on a CPU it is three times as fast as the default, and compiles sooner."""
    words = jax.random.key_data(key)
    if len(words) != 2:  # an "rbg" key repeats its two words, which would cancel
        first, last = jnp.resize(words, (2,)), jnp.resize(words[-2:], (2,))
        words = jnp.where((first == last).all(), first, first ^ last)
    return jax.random.wrap_key_data(words, impl="philox4x32")


def split(key: Array, count: int = 2) -> Array:
    """Like `jax.random.split`, but into Philox keys, which draw faster and compile sooner on a CPU.

    Every `jax.random` sampler takes them, except `jax.random.poisson`.

    Args:
        key: A JAX random key.
        count: The number of new keys.

    Returns:
        An array of `count` keys.

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> gj.random.split(jax.random.key(0), 3).shape
        (3,)
    """
    return jax.random.split(fast(key), count)


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Strictly between 0 and 1."""
    return jax.random.uniform(key, shape) + epsilon() / 2


def broadcast(shape: Shape, *parameters: ArrayLike) -> tuple[tuple[int, ...], list[Array]]:
    """The result's shape, and the parameters at its rank. They keep their own lengths, to share work."""
    arrays = [jnp.asarray(parameter, dtype=float) for parameter in parameters]
    wanted = () if shape is None else (shape,) if isinstance(shape, int) else tuple(shape)
    full = jnp.broadcast_shapes(wanted, *(array.shape for array in arrays))
    return full, [jax.lax.broadcast_to_rank(array, len(full)) for array in arrays]


def rejection(
    key: Array, propose: Callable[[Array, Array], tuple[Array, Array]], pending: Array, result: Array
) -> Array:
    """Repeats `propose(u, v) -> (value, accepted)` until no entry is pending."""

    def attempt(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        number, pending, result = state
        value, accepted = propose(*uniform(jax.random.fold_in(key, number), (2, *result.shape)))
        return number + 1, pending & ~accepted, jnp.where(pending, value, result)

    return jax.lax.while_loop(lambda s: s[1].any(), attempt, (0, jnp.broadcast_to(pending, result.shape), result))[2]
