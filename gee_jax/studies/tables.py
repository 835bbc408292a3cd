"""Turns a replicate's arrays into a table for the user's Python, and its tables into arrays for the stages."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np

from gee_jax.engine.clusters import Clusters, Group, Packed, Rows as GroupColumns
from gee_jax.engine.joint_problem import ModelData
from gee_jax.errors import DataError
from gee_jax.limits import require_memory
from gee_jax.studies.external import CLUSTER, Columns, Rows

_HEADROOM = 1.2  # over the largest of the first data sets, where sizes vary


def columns_of(data: ModelData, place: int, *, relabels: bool = False) -> Columns:
    """The real rows of one data set of a batch. A column of vectors `x` becomes `x0`, `x1` and so on."""
    if not isinstance(data, Clusters):
        raise DataError("An External estimator gets one table, so the generator must return one gj.Clusters.")
    mask, table = np.asarray(data.mask)[place], dict[str, np.ndarray]()
    for name, column in data.columns.items():
        if (values := np.asarray(column)[place][mask]).ndim == 1:
            table[name] = values
            continue
        parts = {f"{name}{number}": each for number, each in enumerate(values.reshape(len(values), -1).T)}
        if clash := parts.keys() & data.columns.keys():
            raise DataError(f"In a table, the column {name!r} gives {min(clash)!r}, which exists already. Rename one.")
        table |= parts
    slots = mask.nonzero()[0]
    if relabels or CLUSTER not in table:
        return {**table, CLUSTER: slots}
    firsts = np.unique(slots, return_index=True, return_inverse=True)[1:]
    if (table[CLUSTER][firsts[0]][firsts[1]] != table[CLUSTER]).any() or len(set(table[CLUSTER])) < len(firsts[0]):
        raise DataError(
            f"The generator's column {CLUSTER!r} does not label its clusters, as a table's does. Rename it."
        )
    return table


class Shape(NamedTuple):
    """Of the arrays that hold a table."""

    clusters: int
    width: int
    types: tuple[tuple[str, str], ...]  # of the columns, by name

    @classmethod
    def of(cls, rows: Rows) -> Self:
        sizes = np.bincount(rows.cluster)
        return cls(len(sizes), int(sizes.max()), tuple((name, each.dtype.str) for name, each in rows.columns.items()))

    @classmethod
    def usual(cls, pilots: Sequence[Rows]) -> Self:
        """What never varies stays exact, since a cluster's own function or a covariance may count on it."""
        counts, widths, types = zip(*map(cls.of, pilots), strict=True)
        sides = (max(each) if len(set(each)) == 1 else math.ceil(_HEADROOM * max(each)) for each in (counts, widths))
        return cls(next(sides), next(sides), max(types, key=types.count))

    def holding(self, rows: Rows) -> Self:
        """Doubled as often as it must be, so that there are few shapes, and none depends on other replicates."""
        own = self.of(rows)
        pairs = (self.clusters, own.clusters), (self.width, own.width)
        sides = (side << max(0, math.ceil(math.log2(needed / side))) for side, needed in pairs)
        return type(self)(next(sides), next(sides), own.types)

    @property
    def bytes(self) -> int:
        return 8 * self.clusters * self.width * (1 + len(self.types))

    def batch(self, tables: Sequence[Rows]) -> Clusters:
        require_memory(2 * len(tables) * self.bytes, "Padding these clusters", "Use fewer, or smaller ones.")
        mask = np.zeros((len(tables), self.clusters, self.width), bool)
        columns = GroupColumns({name: np.empty(mask.shape, kind) for name, kind in self.types})
        for place, (cluster, own) in enumerate(tables):
            order, sizes = np.argsort(cluster, kind="stable"), np.bincount(cluster, minlength=self.clusters)
            mask[place] = np.arange(self.width)[None, :] < sizes[:, None]
            starts = np.where(sizes > 0, sizes.cumsum() - sizes, 0)
            shown = order[starts[:, None] + np.arange(self.width)[None, :] * mask[place]]
            for name, column in columns.items():
                column[place] = own[name][shown]
        return Packed([Group(columns, mask)])  # type: ignore[arg-type]


def pooled(batches: Sequence[ModelData]) -> ModelData:
    """A batch of one data set, which has the clusters of them all."""
    return jax.tree.map(lambda *each: np.concatenate(each).reshape(1, -1, *each[0].shape[2:]), *batches)


def slots_in(batch: ModelData) -> int:
    return slots_in(next(iter(batch.values()))) if isinstance(batch, Mapping) else batch.mask.shape[1]
