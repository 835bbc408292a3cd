"""Induced smoothing (Brown and Wang, 2005): a derivative for equations that have steps in θ.

Their rows of Ω_i are −∂/∂θ' E U_i(θ + hZ), with Z ~ N(0, V) and V the sandwich. That is a regression of U_i on fixed
draws of Z (Zeng and Lin, 2008), which needs only the equations' values. A window is a factor L with LL' = h²V.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import Fold, chunk_length, fold_chunks, only
from gee_jax.engine.layout import Layout
from gee_jax.engine.linalg import cholesky, epsilon, invert

BANDWIDTH = 1.25  # h, in standard errors; settled by the coverage in configs/quantiles.toml

# For each block, which blocks its equations read.
Reads = tuple[tuple[bool, ...], ...]


class Smoothing(NamedTuple):
    """The regression: the slope of any f is the sum of (f(θ + offset) − f(θ − offset)) weight'."""

    offsets: Float[Array, "m P"]
    weights: Float[Array, "m P"]

    @classmethod
    def over(cls, window: Array, moved: np.ndarray, pairs: int, usable: Bool[Array, " m"] | None = None) -> Self:
        """The window is for the parameters flagged as `moved`. Pairs of draws that are not `usable` are left out."""
        xp = namespace(window)
        draws = xp.asarray(normal_draws(len(window), pairs), window.dtype)
        weights = draws / pairs
        if usable is not None:
            draws = only(usable, draws)
            weights = draws @ invert(draws.T @ draws)[0]
        return cls(*(spread_over(moved, each, 0.0) for each in (draws @ window.T, weights @ invert(window)[0] / 2)))

    def window(self, chosen: np.ndarray) -> Array:
        offsets = self.offsets[:, np.flatnonzero(chosen)]
        return upper_factor(offsets.T @ offsets / len(offsets))

    def slope(self, function: Callable[[Array], Array], flat: Array, size: int) -> Array:
        """`function` takes rows of points, and gives a last axis over them. It keeps up to `size` numbers for each."""

        def share(pairs: Smoothing, fresh: Array) -> Fold:
            changes = function(flat[None, :] + pairs.offsets) - function(flat[None, :] - pairs.offsets)
            return None, jnp.tensordot(changes, only(fresh, pairs.weights), 1)

        return fold_chunks(share, self, chunk_length(size))[1]


@functools.cache
def normal_draws(size: int, pairs: int) -> np.ndarray:
    """Evenly spread, and with a second moment of exactly I. Each row stands for itself and its negative."""
    from scipy.special import ndtri

    # A Kronecker sequence is the same in every version of every library (Richtmyer, 1951).
    numbers = np.arange(2, 20 * size)
    primes = numbers[(numbers[:, None] % numbers[None, :] == 0).sum(1) == 1][: size - 1]
    places = np.arange(pairs)[:, None] + 0.5
    ranks = (places * np.sqrt(primes) % 1).argsort(0).argsort(0)
    draws = ndtri(np.column_stack([0.5 + places / (2 * pairs), (ranks + 0.5) / pairs]))
    return draws @ np.linalg.inv(np.linalg.cholesky(draws.T @ draws / pairs)).T


def upper_factor(matrix: Array) -> Array:
    """An upper triangular L with LL' = matrix, to rounding if that is singular.

    Centring a covariate changes the intercept before it, and so is upper triangular too. The draws then follow suit.
    """
    xp = namespace(matrix)
    return cholesky((matrix + epsilon() ** 0.8 * xp.diag(xp.diag(matrix)))[::-1, ::-1])[::-1, ::-1]


def spread_over(chosen: np.ndarray, values: Array, others: Array | float) -> Array:
    """`values` along the last axis where `chosen`, and elsewhere `others`."""
    if chosen.all():
        return values
    xp, placed = namespace(values, others), values[..., np.maximum(np.cumsum(chosen) - 1, 0)]
    return xp.where(np.broadcast_to(chosen, placed.shape), placed, xp.broadcast_to(others, placed.shape))


class Order(NamedTuple):
    """In what order a system with steps is solved. Each field flags parameters."""

    stepped: np.ndarray
    before: np.ndarray  # smooth, and independent of any step
    after: np.ndarray  # smooth, and read by no block with steps
    reads: np.ndarray  # [P, P]: those that each equation with steps may read
    exact: np.ndarray  # their block has an `exact_form`

    @classmethod
    def of(cls, layout: Layout, stepped: list[bool], reads: Reads, exact: list[bool] | None = None) -> Self:
        flags, direct, owners = np.array(stepped), np.array(reads) | np.eye(len(stepped), dtype=bool), layout.owners
        reaches = np.linalg.matrix_power(direct, len(direct))
        before = np.asarray(~reaches[:, flags].any(1))
        after = ~before & ~reaches[flags].any(0)
        read, is_exact = (direct & flags[:, None])[np.ix_(owners, owners)], np.array(exact or [False] * len(flags))
        return cls(flags[owners], before[owners], after[owners], read, is_exact[owners])

    @property
    def is_exact(self) -> bool:
        return bool(self.exact[self.searched].all())

    @property
    def searched(self) -> np.ndarray:
        """Solved from the equations' values alone."""
        return ~self.before & ~self.after

    @property
    def moved(self) -> np.ndarray:
        return np.asarray(self.reads.any(0))
