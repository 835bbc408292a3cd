"""What the solver and the refits need of a system bound to its data."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from gee_jax.engine.layout import Layout

# fn(omegas, items, fresh) -> (an output per cluster, a total over the fresh clusters)
OmegaFunction = Callable[[Array, Any, Array], tuple[Any, Any]]


class Linearization(NamedTuple):
    """The equations and their derivatives at one θ, nuisance blocks included."""

    scores: Float[Array, "K P"]
    bread: Float[Array, "P P"]
    omegas: Float[Array, "K P P"] | None  # only where they come at no extra cost


class Differentiable(eqx.Module):
    """All that the solver needs."""

    @abc.abstractmethod
    def scores(self, flat: Array) -> Float[Array, "K P"]: ...

    @abc.abstractmethod
    def linearize(self, flat: Array) -> Linearization: ...

    def total(self, flat: Array) -> Float[Array, " P"]:
        return self.scores(flat).sum(0)


class Problem(Differentiable):
    layout: Layout = eqx.field(static=True)

    @abc.abstractmethod
    def sizes(self) -> Int[Array, " K"]:
        """The rows in each slot; 0 where it holds no cluster."""

    @abc.abstractmethod
    def expose(self, flat: Any) -> Any:
        """The flat parameters in the user's structure."""

    @abc.abstractmethod
    def fold_omegas(self, flat: Array, fn: OmegaFunction, items: Any) -> tuple[Any, Any]:
        """Applies `fn` to chunks of Ω_i without holding them all."""

    @abc.abstractmethod
    def diagonal_block(self, flat: Array, block: int) -> tuple[Array, Array]:
        """One block's ΣU_i, and its own square of the bread."""

    @abc.abstractmethod
    def objective(self, flat: Array, block: int) -> Array:
        """A number whose minimum in one block's parameters solves that block."""

    @abc.abstractmethod
    def keeping(self, kept: Bool[Array, " K"]) -> "Problem":
        """The same problem on some of the clusters."""

    @abc.abstractmethod
    def repeating(self, counts: Int[Array, " K"], most: int) -> "Problem":
        """The same problem with each cluster present `counts` times, as separate clusters, `most` in all."""
