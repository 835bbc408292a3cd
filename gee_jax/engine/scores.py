"""Evaluates one block of equations on a cluster or on the whole sample."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.advice import explaining
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import AllClusters, Rows, never_empty
from gee_jax.engine.equation import Equation, Moments, ReadyEquation, System
from gee_jax.engine.jaxprs import is_float
from gee_jax.engine.layout import Block, Blocks, Layout
from gee_jax.engine.tracing import operations_of, uses
from gee_jax.engine.working import holding_working_factors
from gee_jax.errors import DataError, counted
from gee_jax.types import Theta

# The flat parameters cut by block, so that autodiff can tell which blocks an equation does not use.
Parts = tuple[Array, ...]


def replaced(parts: Parts, number: int, own: Array) -> Parts:
    return (*parts[:number], own, *parts[number + 1 :])


@dataclass(frozen=True)
class BoundBlock:
    """An equation together with its place in the flat parameter vector."""

    system: System
    layout: Layout
    equation: Equation
    number: int

    @property
    def block(self) -> Block:
        return self.layout.blocks[self.number]

    @property
    def span(self) -> slice:
        return self.layout.spans[self.number]

    @property
    def is_loss(self) -> bool:
        return self.block.is_loss

    @property
    def is_moments(self) -> bool:
        return isinstance(self.equation, Moments)

    @property
    def is_ready_made(self) -> bool:
        return isinstance(self.equation, ReadyEquation)

    @property
    def selects(self) -> bool:
        """Whether a user's function chooses between numbers, as `jnp.where` does."""
        operations = [] if self.is_ready_made else operations_of(self.equation.fn)
        return any(each.primitive.name == "select_n" and is_float(each.outvars[0]) for each in operations)

    def theta(self, parts: Parts) -> Theta:
        return self.system.expose(
            Blocks({b.name: b.unflatten(part) for b, part in zip(self.layout.blocks, parts, strict=True)})
        )

    def loss(self, parts: Parts, *data: PyTree) -> Array:
        with explaining(self.block.name):
            value = jnp.asarray(self.equation.fn(self.theta(parts), *data))
        shape = data[1].shape if self.equation.level == "sample" else ()
        if value.shape not in (shape, (*shape, 1)):
            raise DataError(f"The loss of block {self.block.name!r} has shape {value.shape}. It must be {shape}.")
        return value.reshape(shape)

    def contribution(self, parts: Parts, *data: PyTree) -> Array:
        """The equation's value for one row, one cluster or every row, according to its level."""
        whole_sample = self.equation.level == "sample"
        if self.is_loss:
            forward = whole_sample or self.equation.forward_mode or uses(self.equation.fn, "while")
            gradient = jax.jacfwd if forward else jax.grad
            with holding_working_factors():
                return -gradient(lambda own: self.loss(replaced(parts, self.number, own), *data))(parts[self.number])
        with explaining(self.block.name):
            value = self.equation.fn(self.theta(parts), *data)
        if self.is_moments:
            return self._as_moments(value)
        return self.block.flatten(value, data[1].shape if whole_sample else ())

    def _as_moments(self, value: PyTree) -> Array:
        leaves = [jnp.ravel(jnp.asarray(leaf, dtype=float)) for leaf in jax.tree.leaves(value)]
        if (count := sum(map(len, leaves))) < self.block.size:
            raise DataError(
                f"Block {self.block.name!r} has {counted(count, 'moment')} for {self.block.size} parameters. It "
                "needs at least one for each."
            )
        return jnp.concatenate(leaves)

    def on_cluster(self, parts: Parts, rows: Rows, mask: Array, *, loss: bool = False) -> Array:
        """U_i, or the loss, or the moments g_i, of a row-level or cluster-level block."""
        evaluate = self.loss if loss else self.contribution
        if self.equation.level == "row":
            return only(mask, jax.vmap(evaluate, (None, 0), axis_size=len(mask))(parts, rows)).sum(0)
        return jnp.where(mask.any(), evaluate(parts, rows, never_empty(mask)), 0)

    def adjustment(self, parts: Parts) -> Array:
        if self.equation.adjustment is None:
            return jnp.zeros(self.block.size)
        with explaining(self.block.name):
            return self.block.flatten(self.equation.adjustment(self.theta(parts)))

    def penalty(self, parts: Parts, clusters: AllClusters) -> Array:
        if self.equation.penalty is None:
            return jnp.zeros(self.block.size)
        with explaining(self.block.name):
            return self.block.flatten(self.equation.penalty(self.theta(parts), clusters))

    def adjustment_as_loss(self, parts: Parts, anchor: Array) -> Array:
        """The term of a loss that has the adjustment as minus its gradient: a line integral from `anchor`."""
        step = parts[self.number] - anchor
        nodes, weights = np.polynomial.legendre.leggauss(8)

        def slope(share: Array) -> Array:
            return -self.adjustment(replaced(parts, self.number, anchor + share * step)) @ step

        return jax.vmap(slope)(jnp.asarray((nodes + 1) / 2)) @ (weights / 2)
