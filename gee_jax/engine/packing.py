"""Lays ragged clusters out as a few padded rectangles, on the host."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from gee_jax.engine.clusters import Group, Packed, Rows
from gee_jax.threads import briefly
from gee_jax.tracing.compilation import aligned_empty
from gee_jax.types import Numbers

# Each further group is compiled separately, which costs about as much as this many padded rows.
_GROUP_COST = 100_000
_FREE_PADDING = 4096
_CELLS_IN_A_TASK = 2**16


@dataclass(frozen=True)
class Packing:
    """Where each row and cluster sits.

    Attributes:
        rows: For each group, the row shown in each cell. Padding repeats a real row.
        masks: For each group, the cells that are real.
        slots: Each cluster's slot, counted through all the groups.
    """

    rows: tuple[np.ndarray, ...]
    masks: tuple[np.ndarray, ...]
    slots: np.ndarray

    def pack(self, columns: Mapping[str, np.ndarray], *, keep_order: bool = False) -> Packed:
        groups = []
        for rows, mask in zip(self.rows, self.masks, strict=True):
            arrays = _gathered(columns, rows)
            position = np.where(mask, rows, np.iinfo(np.int32).max) if keep_order else None
            groups.append(Group(*jax.device_put((arrays, mask, position))))
        return Packed(groups)

    def unpack(self, cells: Sequence[Numbers]) -> np.ndarray:
        """Puts a packed column back into the order of the rows."""
        values = np.empty((sum(int(mask.sum()) for mask in self.masks), *cells[0].shape[2:]))
        for rows, mask, group in zip(self.rows, self.masks, cells, strict=True):
            values[rows[mask]] = np.asarray(group)[mask]
        return values


def plan_packing(
    cluster: np.ndarray,
    within: np.ndarray | None = None,
    *,
    round_sizes: bool = True,
    pairwise: bool = False,
    group_cost: float | None = None,
) -> Packing:
    """Groups clusters by size and rounds the shapes up, so that similar data sets share a compilation.

    Args:
        cluster: Each row's cluster, numbered from 0 with none skipped.
        within: A key that orders the rows of a cluster. Without it they keep their order.
        round_sizes: False leaves each group exactly as wide as its largest cluster.
        pairwise: True when the work grows with the square of the cluster size.
        group_cost: Of one more group, in padded rows, for a layout that is used so often that nothing is rounded.
    """
    order = np.argsort(cluster, kind="stable") if within is None else np.lexsort((within, cluster))
    sizes = np.bincount(cluster)
    starts = np.cumsum(sizes) - sizes
    rows, masks, slots, used, smaller = [], [], np.empty(len(sizes), dtype=int), 0, 0
    for largest in group_limits(sizes, group_cost or _GROUP_COST, 2 if pairwise else 1):
        members = np.flatnonzero((sizes > smaller) & (sizes <= largest))
        balanced = sizes[members].min() == largest
        width = _round_width(largest) if round_sizes and not (balanced or group_cost) else largest
        count = len(members) if group_cost else round_count(len(members), width**2 // 8 + width if pairwise else width)
        shown = np.concatenate([members, np.full(count - len(members), members[0])])
        place = np.arange(width)[None, :]
        mask = place < sizes[shown, None]
        rows.append(order[starts[shown, None] + place * mask])
        mask[len(members) :] = False
        masks.append(mask)
        slots[members] = used + np.arange(len(members))
        used, smaller = used + count, largest
    return Packing(tuple(rows), tuple(masks), slots)


def round_count(count: int, width: int = 1) -> int:
    """Rounds up by at most an eighth, or by as much as costs next to nothing."""
    return _round_up(count, max(count // 8, min(128, _FREE_PADDING // width)))


def _round_width(width: int) -> int:
    return width if width <= 4 else _round_up(width, max(4, width // 8))


def _round_up(value: int, about: int) -> int:
    step = 1 << (max(about, 1).bit_length() - 1)
    return -(-value // step) * step


def group_limits(sizes: np.ndarray, group_cost: float, power: int = 1) -> list[int]:
    """The largest size in each group, chosen by dynamic programming for the least padded work."""
    values, counts = np.unique(sizes, return_counts=True)
    below = np.concatenate([[0], np.cumsum(counts)])
    best, previous = np.zeros(len(values) + 1), np.zeros(len(values) + 1, dtype=int)
    for end in range(1, len(values) + 1):
        costs = best[:end] + (below[end] - below[:end]) * float(values[end - 1]) ** power + group_cost * power**3
        previous[end] = costs.argmin()
        best[end] = costs.min()
    limits, end = [], len(values)
    while end:
        limits.append(int(values[end - 1]))
        end = previous[end]
    return limits[::-1]


def _gathered(columns: Mapping[str, np.ndarray], rows: np.ndarray) -> Rows:
    cells = rows.ravel()
    jumps = np.concatenate([[0], np.cumsum(np.diff(cells) != 1)])
    out = {name: aligned_empty((len(cells), *column.shape[1:]), column.dtype) for name, column in columns.items()}

    def gather(first: int) -> None:
        last = min(first + _CELLS_IN_A_TASK, len(cells))
        for name, column in columns.items():
            # In slices and by indexing, because np.take would first copy a whole column-major matrix.
            step = max(1, 2**17 // max(8, out[name][0].size))
            for start in range(first, last, step):
                own = cells[start : min(start + step, last)]
                in_sequence = jumps[start] == jumps[start + len(own) - 1]  # as in a sorted, balanced table
                out[name][start : start + len(own)] = column[own[0] : own[-1] + 1] if in_sequence else column[own]

    list(briefly(gather, range(0, len(cells), _CELLS_IN_A_TASK)))
    return Rows({name: array.reshape(*rows.shape, *array.shape[1:]) for name, array in out.items()})
