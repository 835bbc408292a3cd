"""Clustered data as rectangular arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int
from numpy.typing import ArrayLike

from gee_jax.engine.chunks import only, spans_of
from gee_jax.errors import DataError, unknown
from gee_jax.types import Numbers

T = TypeVar("T")
# In the name of a column that a ready block made for itself.
PRIVATE = "::"
# Tells the clusters apart among all rows.
SLOT = f"{PRIVATE}slot"
# An offset that takes a hypothesised effect out of the responses.
SHIFT = f"{PRIVATE}shift"


class UnknownColumnError(DataError):
    """A front end may be able to supply the column after all."""

    def __init__(self, name: str, available: Sequence[str], where: str = "") -> None:
        super().__init__(name, available, where)
        self.name, self.available, self.where = name, available, where

    def __str__(self) -> str:
        return f"{self.where}{unknown('column', self.name, self.available)}"


@jax.tree_util.register_pytree_node_class
class Rows(dict[str, Any]):
    """The columns that an equation reads. A misspelt one gets the nearest valid name.

    They are NumPy's arrays on the host, and JAX's once traced.
    """

    def __missing__(self, name: str) -> Array:
        raise UnknownColumnError(name, [each for each in self if PRIVATE not in str(each)])

    def tree_flatten(self) -> tuple[list[Array], tuple[str, ...]]:
        names = tuple(sorted(self))
        return [self[name] for name in names], names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Sequence[Array]) -> "Rows":
        return cls(zip(names, values, strict=True))


class Group(eqx.Module):
    """Clusters padded to one size. A slot whose mask is all false holds no cluster."""

    columns: Rows
    mask: Bool[Array, "K n"]
    position: Int[Array, "K n"] | None = None  # each row's place in the caller's table, where its order matters

    def with_columns(self, columns: Mapping[str, Array]) -> "Group":
        return Group(Rows({**self.columns, **columns}), self.mask, self.position)

    def filled(self) -> "Group":
        """Overwrites the padding with copies of real rows, since a masked NaN still poisons a derivative."""
        count, size = self.mask.shape
        donor_cluster = jnp.where(self.mask.any(1), jnp.arange(count), jnp.argmax(self.mask.any(1)))
        donor_row = jnp.argmax(self.mask, axis=1)[donor_cluster]

        def fill(column: Array) -> Array:
            real = self.mask.reshape(count, size, *[1] * (column.ndim - 2))
            return jnp.where(real, column, jnp.asarray(column)[donor_cluster, donor_row][:, None])

        return Group(jax.tree.map(fill, self.columns), self.mask, self.position)


class Clusters(eqx.Module):
    """Data as arrays, for `gj.solve` and `gj.Study`: K clusters of up to n rows each.

    Args:
        columns: Arrays shaped `[K, n, ...]`, by name.
        mask: `[K, n]`, true for real rows. Padding may hold anything. A cluster with no real row does not count.

    Examples:
        >>> import gee_jax as gj
        >>> data = gj.Clusters({"y": [[1.0, 2.0], [6.0, 0.0]]}, mask=[[True, True], [True, False]])
        >>> print(gj.solve(gj.Equation(lambda theta, row: row["y"] - theta, 0.0), data).coef.round(2))
        [3.]
    """

    groups: tuple[Group, ...]
    is_filled: bool = eqx.field(static=True)

    def __init__(self, columns: Mapping[str, ArrayLike], mask: ArrayLike | None = None) -> None:
        if not isinstance(columns, Mapping) or not columns:
            raise DataError("Clusters needs a dict of arrays shaped [clusters, rows, ...].")
        arrays = Rows({name: _as_array(column) for name, column in columns.items()})
        shape = next(iter(arrays.values())).shape[:2] if mask is None else np.shape(mask)
        for name, column in arrays.items():
            if column.ndim < 2:
                raise DataError(
                    f"Column {name!r} has shape {column.shape}, but needs the two axes [clusters, rows]. For one row "
                    "per cluster, add an axis: column[:, None]."
                )
            if len(shape) != 2:
                raise DataError(f"The mask has shape {shape}, but needs just the two axes [clusters, rows].")
            if column.shape[:2] != shape:
                raise DataError(
                    f"Column {name!r} has shape {column.shape}, where the mask or first column has {shape}. All must "
                    "start with the same [clusters, rows]. Repeat a cluster's value in its rows with jnp.broadcast_to."
                )
        real: Any = np.ones(shape, dtype=bool) if mask is None else _as_array(mask).astype(bool)
        self.groups = (Group(arrays, real),)
        self.is_filled = mask is None

    @property
    def columns(self) -> dict[str, Array]:
        """The arrays by name.

        Examples:
            >>> import gee_jax as gj
            >>> gj.Clusters({"y": [[1.0, 2.0], [6.0, 0.0]]}).columns["y"].shape
            (2, 2)
        """
        (group,) = self.groups
        return dict(group.columns)

    @property
    def mask(self) -> Array:
        """`[K, n]`, true for real rows.

        Examples:
            >>> import gee_jax as gj
            >>> gj.Clusters({"y": [[1.0, 2.0], [6.0, 0.0]]}).mask.tolist()
            [[True, True], [True, True]]
        """
        (group,) = self.groups
        return group.mask


class Packed(Clusters):
    """Clusters in groups of similar size, whose padding already holds copies of real rows."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups = tuple(groups)
        self.is_filled = True


def never_empty(mask: Array) -> Array:
    """An empty slot shows one row, so that a division by the cluster's size stays finite."""
    return mask | (~mask.any() & (jnp.arange(len(mask)) == 0))


class AllClusters(eqx.Module):
    """What a penalty sees of the data."""

    groups: list[tuple[Rows, Array]]

    def sum(self, fn: Callable[[Rows, Array], T]) -> T:
        """Adds up `fn(rows, mask)` over the clusters."""

        def over(rows: Rows, mask: Array) -> T:
            each = jax.vmap(fn)(rows, jax.vmap(never_empty)(mask))
            return jax.tree.map(lambda values: only(mask.any(1), values).sum(0), each)

        return jax.tree.map(lambda *totals: sum(totals[1:], totals[0]), *(over(*group) for group in self.groups))


def split_by_group(groups: Sequence[Group], tree: T) -> list[T]:
    """Cuts arrays with an entry per cluster into a piece for each group."""
    spans = spans_of(len(group.mask) for group in groups)
    return [jax.tree.map(lambda array, span=span: array[span], tree) for span in spans]


def all_rows(groups: Sequence[Group]) -> tuple[Rows, Array, Array]:
    """Every row with its mask and its cluster's slot. Columns over pairs of rows differ by group, and are left out."""

    def joined(arrays: Sequence[Array]) -> Array:
        return jnp.concatenate([array.reshape(array.shape[0] * array.shape[1], *array.shape[2:]) for array in arrays])

    names = [name for name in groups[0].columns if len({group.columns[name].shape[2:] for group in groups}) == 1]
    rows = Rows({name: joined([group.columns[name] for group in groups]) for name in names})
    slots = split_by_group(groups, jnp.arange(sum(group.mask.shape[0] for group in groups)))
    slot = joined([jnp.broadcast_to(s[:, None], group.mask.shape) for s, group in zip(slots, groups, strict=True)])
    mask = joined([group.mask for group in groups])
    positions = [group.position for group in groups if group.position is not None]
    if not positions:
        return rows, mask, slot
    order = jnp.argsort(joined(positions), stable=True)
    return jax.tree.map(lambda array: array[order], (rows, mask, slot))


def _as_array(value: ArrayLike) -> Numbers:
    if isinstance(value, jax.Array):
        return value
    traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    return jnp.asarray(value) if traced else np.asarray(value)
