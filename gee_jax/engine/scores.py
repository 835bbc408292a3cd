"""Evaluates one block of equations on a cluster or on the whole sample."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from gee_jax.engine.advice import explaining
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import AllClusters, Rows, never_empty
from gee_jax.engine.equation import (
    AssembledEquation,
    Assembly,
    Equation,
    LossEquation,
    Moments,
    ReadyEquation,
    ReadyFunction,
    System,
)
from gee_jax.engine.layout import Block, Blocks, Layout
from gee_jax.engine.linalg import FUSED_SIZE
from gee_jax.errors import DataError, counted
from gee_jax.tracing.marks import holding_working_factors
from gee_jax.tracing.operations import SELECTION, WHILE_LOOP
from gee_jax.tracing.traced import uses
from gee_jax.types import Theta

# The flat parameters cut by block, so that autodiff can tell which blocks an equation does not use.
Parts = tuple[Array, ...]


def replaced(parts: Parts, number: int, own: Array) -> Parts:
    return (*parts[:number], own, *parts[number + 1 :])


def combine(design: Array, values: Array) -> Array:
    """X'v."""
    columns = design.shape[-1]
    if values.shape == (1,):  # a product of matrices for each lone row would be slow
        return values * design[0]
    if columns > FUSED_SIZE or values.ndim > 1:
        return values @ design
    return jnp.stack([(values * design[:, column]).sum() for column in range(columns)])


def combine_each(designs: Sequence[Array], values: Sequence[Array]) -> Array:
    return jnp.concatenate(list(map(combine, designs, values)))


class Combination(NamedTuple):
    """One cluster's U_i = X'v/φ, a combination of the rows of a design. X must not depend on θ.

    Over many clusters ΣU_i is then one product, and autodiff of that gives the bread as products of matrices: X'WX for
    independent rows. Summing the U_i themselves would differentiate rows × p numbers in each of p directions.
    With several linear predictors, U_i has a part for each.
    """

    designs: tuple[Float[Array, "n p"], ...]
    values: tuple[Float[Array, " n"], ...]
    scale: Float[Array, ""]

    def score(self) -> Array:
        return self.unscaled(combine_each(self.designs, self.values))

    def unscaled(self, values: Array) -> Array:
        return values / jnp.where(self.scale > 0, self.scale, jnp.nan)


class Combining(abc.ABC):
    """A cluster-level `fn` that can also give its U_i in factors. Whatever wraps it hides that, and is still right."""

    @abc.abstractmethod
    def combination(self, theta: Theta, rows: Rows, mask: Array) -> Combination: ...


class Combined(Assembly, Combining):
    """The `fn` whose U_i has these factors."""

    factors: Callable[[Theta, Rows, Array], Combination]

    @property
    def pairs_rows(self) -> bool:
        return not isinstance(self.factors, ReadyFunction) or self.factors.pairs_rows

    def combination(self, theta: Theta, rows: Rows, mask: Array) -> Combination:
        return self.factors(theta, rows, mask)

    def __call__(self, theta: Theta, rows: Rows, mask: Array) -> Array:
        return self.factors(theta, rows, mask).score()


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
    def is_gradient(self) -> bool:
        """Whether `fn` is the loss itself."""
        return isinstance(self.equation, LossEquation)

    @property
    def is_assembled(self) -> bool:
        return isinstance(self.equation, AssembledEquation)

    @property
    def is_moments(self) -> bool:
        return isinstance(self.equation, Moments)

    @property
    def is_ready_made(self) -> bool:
        return isinstance(self.equation, ReadyEquation)

    @property
    def may_be_smoothed(self) -> bool:
        """Whether it could have steps that nobody declared. The weights of `Moments` need a true derivative."""
        return self.equation.smooth and not (self.is_ready_made or self.is_moments)

    @property
    def selects(self) -> bool:
        """Whether a user's function chooses between numbers, as `jnp.where` does, or has rows chosen for it."""
        return not self.is_ready_made and (self.is_assembled or uses(self.equation.fn, SELECTION))

    def theta(self, parts: Parts) -> Theta:
        return self.system.expose(
            Blocks({b.name: b.unflatten(part) for b, part in zip(self.layout.blocks, parts, strict=True)})
        )

    def loss(self, parts: Parts, *data: PyTree) -> Array:
        with explaining(self.block.name):
            value = jnp.asarray((self.equation.loss or self.equation.fn)(self.theta(parts), *data))
        shape = data[1].shape if self.equation.level == "sample" else ()
        if value.shape not in (shape, (*shape, 1)):
            raise DataError(f"The loss of block {self.block.name!r} has shape {value.shape}. It must be {shape}.")
        return value.reshape(shape)

    def contribution(self, parts: Parts, *data: PyTree) -> Array:
        """The equation's value for one row, one cluster or every row, according to its level."""
        whole_sample = self.equation.level == "sample"
        if self.is_gradient:
            forward = whole_sample or self.equation.forward_mode or uses(self.equation.fn, WHILE_LOOP)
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

    @property
    def is_combination(self) -> bool:
        """Whether `factors` give the whole of U_i."""
        equation = self.equation
        is_plain = equation.level == "cluster" and equation.adjustment is None
        return is_plain and not (self.is_gradient or self.is_moments) and isinstance(equation.fn, Combining)

    def factors(self, parts: Parts, rows: Rows, mask: Array) -> tuple[list[Array], list[Array]]:
        """X_i and v_i for each linear predictor, whose part of U_i is X_i'v_i."""
        assert isinstance(self.equation.fn, Combining)
        with explaining(self.block.name):
            found = self.equation.fn.combination(self.theta(parts), rows, never_empty(mask))
        values = [jnp.where(mask.any(), found.unscaled(each), 0) for each in found.values]
        return [design.astype(values[0].dtype) for design in found.designs], values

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
