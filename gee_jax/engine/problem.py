"""What the solver and the refits need of a system bound to its data."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from gee_jax.engine.chunks import Fold, cross_products
from gee_jax.engine.layout import Layout
from gee_jax.types import Numbers, Theta

# fn(omegas, items, fresh) -> (an output per cluster, a total over the fresh clusters)
OmegaFunction = Callable[[Array, PyTree, Array], Fold]


class Linearization(NamedTuple):
    """The equations and their derivatives at one θ, nuisance blocks included."""

    scores: Float[Array, "K P"]
    bread: Float[Array, "P P"]
    omegas: Float[Array, "K P P"] | None  # only where they come at no extra cost
    penalty: "Linearization | None" = None  # the part of the scores and of the bread that is there only for solving


@dataclass(frozen=True)
class HostLinearization:
    """The same in NumPy's arrays."""

    scores: np.ndarray
    bread: np.ndarray
    omegas: Array | None = None  # left on the device
    penalty: Linearization | None = None

    @cached_property
    def meat(self) -> np.ndarray:
        """ΣU_i U_i'. The solver and the checks share this one pass over the clusters."""
        return cross_products(self.scores, self.scores)

    @property
    def lengths(self) -> np.ndarray:
        """Of each column of the scores. None is so short that its square may have underflowed."""
        limits = np.finfo(self.scores.dtype)
        return np.sqrt(self.meat.diagonal() + len(self.scores) * limits.tiny / limits.eps)


class Sums(NamedTuple):
    """All that a Newton step needs of a linearization, without the U_i of so many clusters."""

    total: np.ndarray
    meat: np.ndarray
    bread: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        return np.sqrt(self.meat.diagonal())


class Problem(eqx.Module):
    layout: Layout = eqx.field(static=True)

    @abc.abstractmethod
    def scores(self, flat: Array) -> Float[Array, "K P"]: ...

    @abc.abstractmethod
    def total(self, flat: Array) -> Float[Array, " P"]: ...

    @abc.abstractmethod
    def linearize(self, flat: Array) -> Linearization: ...

    @property
    @abc.abstractmethod
    def work(self) -> int:
        """A bound on the numbers that one pass for all the Ω_i keeps."""

    @property
    @abc.abstractmethod
    def has_sample_level(self) -> bool:
        """Whether some block sees all rows at once."""

    @property
    @abc.abstractmethod
    def has_penalty(self) -> bool: ...

    @property
    @abc.abstractmethod
    def has_steps(self) -> bool:
        """Whether some block is not `smooth`."""

    @abc.abstractmethod
    def smoothed(self, smoothing: PyTree) -> "Problem":
        """The same problem, in which blocks with steps take their derivative from a `Smoothing`."""

    @property
    def solved_together(self) -> np.ndarray:
        """A number for each parameter. Those that share one are never solved apart."""
        return self.layout.owners

    @abc.abstractmethod
    def sizes(self) -> Int[Array, " K"]:
        """The rows in each slot; 0 where it holds no cluster."""

    @abc.abstractmethod
    def expose(self, flat: Numbers) -> Theta:
        """The flat parameters in the user's structure."""

    @abc.abstractmethod
    def fold_omegas(self, flat: Array, fn: OmegaFunction, items: PyTree) -> Fold:
        """Applies `fn` to chunks of Ω_i without holding them all."""

    @abc.abstractmethod
    def diagonal_block(self, flat: Array, block: int) -> tuple[Array, Array]:
        """One block's ΣU_i, and its own square of the bread."""

    @abc.abstractmethod
    def objective(self, flat: Array, block: int, anchor: Array) -> Array:
        """A number whose minimum in one block's parameters solves that block. `anchor` is any usable value of those."""

    @abc.abstractmethod
    def keeping(self, kept: Bool[Array, " K"]) -> "Problem":
        """The same problem on some of the clusters."""

    @abc.abstractmethod
    def repeating(self, counts: Int[Array, " K"], most: int) -> "Problem":
        """The same problem with each cluster present `counts` times, as separate clusters, `most` in all."""
