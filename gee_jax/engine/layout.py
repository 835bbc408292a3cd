"""The map between named blocks of parameters and the solver's flat vector."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from gee_jax.engine.chunks import spans_of
from gee_jax.engine.equation import Equation, LossEquation, Start
from gee_jax.errors import DataError, unknown
from gee_jax.types import Flags, Numbers, Theta


@jax.tree_util.register_pytree_node_class
class Blocks(dict[str, Theta]):
    """Parameter values by block, in the order declared."""

    def __missing__(self, name: str) -> Theta:
        raise unknown("block", name, self)

    def tree_flatten(self) -> tuple[list[Theta], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable[Theta]) -> "Blocks":
        return cls(zip(names, values, strict=True))


@dataclass(frozen=True)
class Block:
    """The static description of one block."""

    name: str
    structure: PyTreeDef
    shapes: tuple[tuple[int, ...] | None, ...]  # None marks a leaf that is no parameter
    constants: tuple[object, ...]
    names: tuple[str, ...] | None
    nuisance: bool
    information: bool
    written_order: tuple[int, ...] | None  # as in `Start`
    part: tuple[str, ...] = ()  # the model that it belongs to, in a joint system
    is_loss: bool = False

    @classmethod
    def describe(cls, name: str, equation: Equation, start: Start) -> "Block":
        leaves, structure = jax.tree.flatten(start.value)
        shapes = tuple(leaf.shape if eqx.is_inexact_array(leaf) else None for leaf in leaves)
        constants = tuple(leaf for leaf in leaves if not eqx.is_inexact_array(leaf))
        if any(map(eqx.is_array, constants)):
            raise DataError(f"Block {name!r}: init holds an integer array. Make it a float array or a static field.")
        options = (equation.names, equation.nuisance, equation.information, start.written_order)
        is_loss = isinstance(equation, LossEquation) or equation.loss is not None
        block = cls(name, structure, shapes, constants, *options, is_loss=is_loss)
        if block.size == 0:
            raise DataError(f"Block {name!r} has no parameters. Give init at least one number or float array.")
        if block.names is not None and not len(block.names) == len(set(block.names)) == block.size:
            raise DataError(f"Block {name!r} has {block.size} parameters, so it needs {block.size} distinct names.")
        return block

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes if shape is not None)

    @property
    def path(self) -> str:
        return ".".join((*self.part, self.name))

    def unflatten(self, flat: Numbers) -> Theta:
        leaves: list[object] = []
        start, constants = 0, iter(self.constants)
        for shape in self.shapes:
            if shape is None:
                leaves.append(next(constants))
            else:
                leaves.append(flat[start : start + math.prod(shape)].reshape(shape))
                start += math.prod(shape)
        return jax.tree.unflatten(self.structure, leaves)

    def flatten(self, value: Theta, rows: tuple[int, ...] = ()) -> Array:
        """Checks that an equation's output matches the parameters, and returns it shaped `[*rows, size]`."""
        expected = [(*rows, *shape) for shape in self.shapes if shape is not None]
        if jax.tree_util.treedef_is_leaf(self.structure) and isinstance(value, list | tuple):
            value = jnp.stack(value, axis=len(rows))
        plain = isinstance(value, dict) and isinstance(jax.tree.unflatten(self.structure, self.shapes), dict)
        same_keys = not plain or jax.tree.structure(value) == self.structure
        keep = eqx.is_array if self.constants else eqx.is_array_like
        leaves = [jnp.asarray(leaf, dtype=float) for leaf in jax.tree.leaves(value) if keep(leaf)]
        found = [leaf.shape for leaf in leaves]
        if not same_keys or list(map(_squeezed, found)) != list(map(_squeezed, expected)):
            wanted = "one value per row and parameter" if rows else "one value per parameter, structured like init"
            is_surplus = same_keys and not rows and sum(leaf.size for leaf in leaves) > self.size
            raise DataError(
                f"Block {self.name!r} returned {_shapes(found) if same_keys else 'other keys than init has'}, but "
                f"must return {wanted}: {_shapes(expected)}. Change the function's result, or the shape of init."
                + (" For more equations than parameters, use gj.Moments." if is_surplus else "")
            )
        return jnp.concatenate([leaf.reshape(*rows, -1) for leaf in leaves], axis=-1)


@dataclass(frozen=True)
class Layout:
    """The blocks, in the order that they lie in the flat vector."""

    blocks: tuple[Block, ...]

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def spans(self) -> list[slice]:
        return spans_of(block.size for block in self.blocks)

    @property
    def owners(self) -> np.ndarray:
        """For each parameter, the number of its block."""
        return np.repeat(np.arange(len(self.blocks)), [block.size for block in self.blocks])

    @property
    def is_reported(self) -> np.ndarray:
        return np.array([not block.nuisance for block in self.blocks])[self.owners]

    @property
    def reported(self) -> np.ndarray:
        return np.flatnonzero(self.is_reported)

    def span_of(self, block: str) -> slice:
        return self.spans[[each.name for each in self.blocks].index(block)]

    def picking(self, span: slice) -> np.ndarray:
        """The contrasts on the reported parameters that pick those of a span."""
        return np.eye(self.size)[span][:, self.reported]

    @property
    def has_information(self) -> bool:
        """Whether the reported Ω_i are the model's variance of U_i."""
        return all(block.information for block in self.blocks if not block.nuisance)

    def reporting(self, wanted: Flags) -> "Layout":
        """The same layout with every block that holds a wanted parameter reported."""
        blocks = zip(self.blocks, self.spans, strict=True)
        return Layout(
            tuple(replace(b, nuisance=b.nuisance and not np.asarray(wanted)[span].any()) for b, span in blocks)
        )

    def within(self, wider: "Layout") -> np.ndarray:
        """The matrix that takes contrasts on the reported parameters to those of a layout that reports more."""
        return 1.0 * (self.reported[:, None] == wider.reported[None, :])

    def split(self, flat: Array) -> tuple[Array, ...]:
        return tuple(flat[span] for span in self.spans)

    def unflatten(self, flat: Numbers) -> Blocks:
        return Blocks({b.path: b.unflatten(flat[span]) for b, span in zip(self.blocks, self.spans, strict=True)})

    def flatten(self, theta: Mapping[str, Theta]) -> Array:
        return jnp.concatenate([block.flatten(theta[block.path]) for block in self.blocks])


def as_vector(value: PyTree) -> Array:
    """The numbers that a user's function returns, with a dict in the order written."""
    parts = list(value.values()) if isinstance(value, Mapping) else [value]
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, dtype=float)) for leaf in jax.tree.leaves(parts)])


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _shapes(shapes: list[tuple[int, ...]]) -> str:
    return "shape " + ", ".join(map(str, shapes)) if shapes else "nothing"
