"""A start from a share of many rows."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax import Array

from gee_jax.engine.arrays import branch
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.linalg import invert

_ENOUGH_ROWS = 4096


def stride_for(rows: int, coefficients: int) -> int:
    """Odd, to keep out of step with a design that repeats."""
    stride = rows // (_ENOUGH_ROWS + 50 * coefficients) | 1
    return stride if stride > 4 else 1


def from_a_share(
    start: Callable[[int, Rows, Array], tuple[Array, Array]],
    rows: Rows,
    mask: Array,
    designs: Callable[[Array], Mapping[str, Array]],
) -> Array:
    """All rows are taken after all, if the share holds too little of a rare category or of the events.

    Args:
        start: Gives the coefficients, and whether they are sound, from a stride and the rows at that stride.
        rows, mask: All that there are.
        designs: Cuts `"x"` by linear predictor.
    """
    if (stride := stride_for(len(mask), rows["x"].shape[1])) == 1:
        return start(1, rows, mask)[0]
    some = Rows({name: column[::stride] for name, column in rows.items()})
    found, is_sound = start(stride, some, mask[::stride])
    counts = mask[::stride] & (some.get("sampling_weights", 1) > 0)
    is_regular = jnp.array([invert(x.T @ x)[1].all() for x in designs(only(counts, some["x"])).values()]).all()
    return branch(is_sound & is_regular & jnp.isfinite(found).all(), lambda: found, lambda: start(1, rows, mask)[0])
