"""The equations at one θ, as the solver sees them.

Every test compares the Newton correction B ΣU_i with the spread of its own terms B U_i, which at the root is the
sandwich standard error. No rescaling of parameters or equations changes the outcome.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import chunk_length
from gee_jax.engine.linalg import epsilon, invert, matmul, matvec
from gee_jax.engine.problem import Linearization


class Point(NamedTuple):
    flat: Array
    total: Array
    bread: Array
    inverse: Array
    correction: Array
    spread: Array
    rounding: Array  # the part of the correction that rounding θ explains
    regular: Array
    leading: Array  # the parameters that wait for no unsettled one


def point_at(flat: Array, linear: Linearization) -> Point:
    xp, bread = namespace(flat), linear.bread
    inverse, determined = invert(bread)
    total, correction, squares = _column_sums(linear.scores, inverse)
    spread = xp.sqrt(squares)
    rounding = rounding_of(flat, bread, inverse, spread, xp)
    leading = _leading(bread != 0, abs(correction) > 0.1 * spread + rounding)
    return Point(flat, total, bread, inverse, correction, spread, rounding, determined.all(), leading)


def _column_sums(scores: Array, inverse: Array) -> tuple[Array, Array, Array]:
    """Of the U_i, the B U_i and their squares. NumPy takes many clusters in pieces that stay in cache."""
    length = chunk_length(scores.shape[1], 2**15)
    if namespace(scores) is np and len(scores) > length:
        pieces = [_column_sums(scores[start : start + length], inverse) for start in range(0, len(scores), length)]
        return tuple(np.sum(pieces, axis=0))
    terms = matmul(scores, inverse.T)
    return scores.sum(0), terms.sum(0), (terms * terms).sum(0)


def rounding_of(flat: Array, bread: Array, inverse: Array, spread: Array, xp: ModuleType) -> Array:
    bound = 8 * epsilon() * matvec(abs(inverse), matvec(abs(bread), abs(flat)))
    # Near a singular bread that bound grows until it would pass a runaway estimate.
    well_conditioned = abs(inverse * bread.T).sum() < epsilon() ** -0.4
    return xp.where(well_conditioned, bound, xp.minimum(bound, epsilon() ** 0.25 * spread))


def nowhere(start: Array) -> Point:
    """Stands for the point before the first."""
    xp = namespace(start)
    zeros, square = xp.zeros_like(start), xp.zeros((len(start), len(start)), start.dtype)
    return Point(start, zeros, square, square, zeros, zeros, zeros, xp.asarray(False), zeros == 0)


def _leading(uses: Array, unsettled: Array) -> Array:
    """A variance linearised about a poor mean can be negative. Letting the mean settle first avoids that."""
    waiting = (uses & ~uses.T & unsettled[None, :]).any(1)
    waiting |= (uses & waiting[None, :]).any(1)
    return ~waiting | ~(unsettled & ~waiting).any()
