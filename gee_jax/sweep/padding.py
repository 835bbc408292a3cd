"""Lays a batch of data sets out for the solver, as a fit lays out a table: padding holds copies of real rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from gee_jax.engine.clusters import Clusters, Group, Packed
from gee_jax.engine.equation import System
from gee_jax.engine.joint_problem import Model, ModelData
from gee_jax.engine.packing import group_limits
from gee_jax.models.gee import is_plain_gee
from gee_jax.sweep.replicate import Estimator
from gee_jax.tracing.compilation import aligned_empty
from gee_jax.tracing.stages.stage import stored
from gee_jax.tracing.traced import Traced, traces_in

# Rows in a whole run that cost as much as tracing the stages for one more shape, and as compiling one more group.
_SPARE_ROWS, _GROUP_ROWS = 600_000, 10_000_000
_STEPS = (64, 32, 16, 8)
_LEAST_GAIN = 0.1  # of the padded rows, from one more group


class Rectangle(NamedTuple):
    """Some of the clusters, cut to `width` rows and followed by empty slots."""

    members: tuple[int, ...]
    slots: int
    width: int


Arrangement = tuple[Rectangle, ...] | None  # None leaves the clusters as they were drawn


def arrangement_for(
    estimator: Estimator, example: ModelData, first: Callable[[], ModelData], replicates: int, room: int | None
) -> Arrangement:
    """Groups by size where sizes are fixed, or else a rounded number of clusters so that scenarios share stages.

    `room` is that number, where the caller knows which scenarios are to come.
    """
    if not isinstance(example, Clusters) or len(example.groups) > 1 or not _allows_empty_slots(estimator):
        return None
    (_, count, width), is_fixed = example.mask.shape, len(stored(np.asarray(example.mask))) == 1
    pools = any(not method.cov.allows_any_width for method in estimator.methods)
    if is_fixed and count * width * replicates > _GROUP_ROWS and allows_any_width(estimator.model) and not pools:
        data = first()
        assert isinstance(data, Clusters)
        if len(groups := by_size(np.asarray(data.mask[0]), replicates)) > 1:
            return groups
    if room is not None and room >= count:  # a stored data set may have outgrown it
        return (Rectangle(tuple(range(count)), room, width),)
    rounded = [-(-count // step) * step for step in _STEPS if count <= _STEPS[0]]
    slots = next((slots for slots in rounded if (slots - count) * width * replicates <= _SPARE_ROWS), None)
    return None if slots is None else (Rectangle(tuple(range(count)), slots, width),)


def reach_of(mask: np.ndarray) -> np.ndarray:
    """For each cluster, the rows up to its last real one, and at least one."""
    return (mask * np.arange(1, mask.shape[1] + 1)).max(1).clip(1)


def by_size(mask: np.ndarray, replicates: int) -> tuple[Rectangle, ...]:
    reach = reach_of(mask)
    limits = group_limits(reach, max(_GROUP_ROWS / replicates, _LEAST_GAIN * mask.size))
    groups = (np.flatnonzero(np.searchsorted(limits, reach) == place).tolist() for place in range(len(limits)))
    return tuple(Rectangle(tuple(own), len(own), width) for own, width in zip(groups, limits, strict=True))


def allows_any_width(model: Model) -> bool:
    return is_plain_gee(model) and not model.corr.pairwise


def _allows_empty_slots(estimator: Estimator) -> bool:
    """Not where clusters are known by their place, or a function of the user's sees them all."""
    by_place = any(not method.cov.allows_empty_slots for method in estimator.methods)
    return not (by_place or estimator.level is not None or _shows_all_rows(estimator.model))


def _shows_all_rows(model: Model) -> bool:
    return not isinstance(model, System) or any(
        isinstance(function, Traced) or bool(traces_in(function))
        for each in model.blocks().values()
        for function in (each.init, each.penalty, *[each.fn, each.prepare] * (each.level == "sample"))
    )


def laid_out(data: ModelData, arrangement: Arrangement) -> ModelData:
    """An axis along which a column cannot change stays so, where the mask allows."""
    if not isinstance(data, Clusters):
        return {name: laid_out(part, arrangement) for name, part in data.items()}  # type: ignore[misc]
    groups = data.groups if data.is_filled else list(map(_filled, data.groups))
    return Packed(groups if arrangement is None else [_cut(groups[0], each) for each in arrangement])


def _filled(group: Group) -> Group:
    mask = stored(np.asarray(group.mask))
    donors = None if mask[:, :, 0].all() else _donors(mask, group.mask.shape[1])

    def fill(whole: np.ndarray) -> np.ndarray:
        column = stored(whole)
        if column.shape[1:3] == (1, 1):
            return whole
        lanes, narrow = np.arange(max(len(mask), len(column)))[:, None], whole[:, :, :, *map(slice, column.shape[3:])]
        copies = narrow[: len(lanes), :, 0] if donors is None else narrow[lanes, *donors]
        real = mask.reshape(*mask.shape, *[1] * (column.ndim - 3))
        if column.shape[2] == 1:
            return np.broadcast_to(copies[:, :, None], whole.shape)
        filled = aligned_empty(np.broadcast_shapes(real.shape, column.shape), column.dtype)
        filled[...] = copies[:, :, None]
        np.copyto(filled, column, where=real)
        return np.broadcast_to(filled, whole.shape)

    return Group(jax.tree.map(fill, group.columns), group.mask, group.position)


def _donors(mask: np.ndarray, slots: int) -> tuple[np.ndarray, np.ndarray]:
    """For each slot, the cluster and the row to copy, where that is not always its own first row."""
    live, firsts = (np.broadcast_to(each, (len(mask), slots)) for each in (mask.any(2), mask.argmax(2)))
    clusters = np.where(live, np.arange(slots), live.argmax(1)[:, None])
    return clusters, np.take_along_axis(firsts, clusters, 1)


def _cut(group: Group, rectangle: Rectangle) -> Group:
    members, slots, width = rectangle
    shown, real = np.resize(members, slots), np.arange(slots) < len(members)

    def part(whole: np.ndarray, is_mask: bool = False) -> np.ndarray:
        values = stored(whole)[:, :, :width]
        values = values if values.shape[1] == 1 else values[:, shown]
        shape = (len(whole), slots, width, *whole.shape[3:])
        return np.broadcast_to(values & real[:, None] if is_mask else values, shape)

    return Group(jax.tree.map(part, group.columns), part(np.asarray(group.mask), is_mask=True))  # type: ignore[arg-type]
