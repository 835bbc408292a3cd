"""The equations at one θ as the solver sees them, and the loops that run its step."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Protocol, TypeVar, cast

import jax
import numpy as np
from jax import Array

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import chunk_length, cross_products
from gee_jax.engine.layout import Layout
from gee_jax.engine.linalg import cholesky, epsilon, invert, matmul, matvec
from gee_jax.engine.problem import HostLinearization, Linearization, Sums

State = TypeVar("State")


class Equations(Protocol):
    """All that Newton steps need."""

    def linearize(self, flat: Array) -> Linearization: ...

    def total(self, flat: Array) -> Array: ...


def loop(going: Callable[[State], Array], step: Callable[[State], State], state: State) -> State:
    if isinstance(jax.tree.leaves(state)[0], Array):
        return jax.lax.while_loop(going, step, state)
    with np.errstate(all="ignore"):  # the step reads NaN and infinity as signs of trouble
        while going(state):
            state = step(state)
    return state


# The equations at one θ, as the solver sees them. Every test compares the Newton correction B ΣU_i with the spread of
# its own terms B U_i, which at the root is the sandwich standard error. No rescaling of parameters or equations changes
# the outcome.
_MANY_SCORES = 2**15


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


def point_at(flat: Array, linear: Linearization | Sums) -> Point:
    xp, bread = namespace(flat), cast(Array, linear.bread)
    inverse, determined = invert(bread)
    total, correction, squares = _column_sums(linear, inverse)
    spread = xp.sqrt(squares)
    rounding = rounding_of(flat, bread, inverse, spread, xp)
    leading = _leading(bread != 0, abs(correction) > 0.1 * spread + rounding)
    return Point(flat, total, bread, inverse, correction, spread, rounding, determined.all(), leading)


def _column_sums(linear: Linearization | HostLinearization | Sums, inverse: Array) -> tuple[Array, Array, Array]:
    """Of the U_i, the B U_i and their squares."""
    if isinstance(linear, Sums):  # which serve only where the squares are clear of rounding
        return linear.total, inverse @ linear.total, _squares(linear, inverse)[0]  # type: ignore[arg-type, return-value]
    if isinstance(linear, HostLinearization) and linear.scores.size > _MANY_SCORES:
        return _from_the_meat(linear, inverse)  # type: ignore[arg-type, return-value]
    terms = matmul(linear.scores, inverse.T)  # type: ignore[arg-type]
    return linear.scores.sum(0), terms.sum(0), (terms * terms).sum(0)  # type: ignore[return-value]


def _from_the_meat(linear: HostLinearization, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """B U_i is formed only where the squares are in doubt."""
    scores = linear.scores
    (total,) = cross_products(np.ones((len(scores), 1), scores.dtype), scores)
    squares, doubtful = _squares(linear, inverse)
    if doubtful.any():
        length, rows = chunk_length(scores.shape[1], 2**15), inverse[doubtful]
        pieces = (rows @ scores[start : start + length].T for start in range(0, len(scores), length))
        squares[doubtful] = sum(np.square(terms).sum(1) for terms in pieces)
    return total, inverse @ total, squares


def _squares(linear: HostLinearization | Sums, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal of the sandwich, and where that has lost half its digits."""
    squares = ((inverse @ linear.meat) * inverse).sum(1)
    size = abs(inverse) @ linear.lengths  # what the spread would be without cancellation
    return squares, ~(squares > epsilon() ** 0.5 * size**2)


def are_clear_of_rounding(sums: Sums) -> bool:
    return not _squares(sums, np.asarray(invert(sums.bread)[0]))[1].any()  # type: ignore[arg-type]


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


def off_a_minimum(layout: Layout, bread: Array) -> dict[str, Array]:
    """For each block with a loss, whether its own square of the bread fails to be positive definite."""
    xp, blocks = namespace(bread), zip(layout.blocks, layout.spans, strict=True)
    return {block.path: ~xp.isfinite(cholesky(bread[span, span])).all() for block, span in blocks if block.is_loss}
