"""JAX's operations that read or write at computed places, on arrays whose last axis is over replicates."""

from collections.abc import Callable, Sequence

import numpy as np
from jax.lax import GatherScatterMode

from gee_jax.tracing.stages.graph import Node, Shape

Rule = Callable[..., np.ndarray]


def dynamic_slice(node: Node) -> Rule:
    def read(operand: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        return operand[_window(operand, starts, node.shape)]

    return read


def dynamic_update_slice(node: Node) -> Rule:
    def write(operand: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        result = _copy_for(operand, update, *starts)
        result[_window(result, starts, update.shape[:-1])] = update
        return result

    return write


def _window(operand: np.ndarray, starts: Sequence[np.ndarray], sizes: Shape) -> tuple[slice | np.ndarray, ...]:
    axes = list(zip(starts, sizes, operand.shape, strict=False))
    if all(len(start) == 1 for start in starts):
        firsts = [min(max(int(start[0]), 0), length - size) for start, size, length in axes]
        return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))
    places = [
        _clipped(start, length - size) + _along(axis, size, len(sizes))
        for axis, (start, size, length) in enumerate(axes)
    ]
    return (*places, np.arange(operand.shape[-1]))


def gather(node: Node) -> Rule:
    numbers, sizes = node.params["dimension_numbers"], node.params["slice_sizes"]
    locate = _locator(node.inputs[0].shape, node.shape, sizes, numbers)
    fills = node.params["mode"] == GatherScatterMode.FILL_OR_DROP

    def read(operand: np.ndarray, indices: np.ndarray) -> np.ndarray:
        places, inside = locate(indices)
        rows = operand.reshape(-1, lanes := operand.shape[-1])
        if places.shape[-1] == 1:
            result = rows.take(places[..., 0], axis=0)
        else:
            result = rows.take(places if lanes == 1 else places * lanes + np.arange(lanes))
        if fills and not inside.all():
            return np.where(inside, result, np.asarray(node.params["fill_value"], operand.dtype))
        return result

    return read


def scatter(combine: np.ufunc | None, node: Node) -> Rule:
    """Without `combine`, the updates replace what is there."""
    numbers, updated = node.params["dimension_numbers"], node.inputs[2].shape
    window, absent = iter(numbers[0]), {*numbers[1], *numbers[3]}
    sizes = tuple(1 if axis in absent else updated[next(window)] for axis in range(len(node.shape)))
    locate, drops = _locator(node.shape, updated, sizes, numbers), node.params["mode"] != GatherScatterMode.CLIP

    def write(operand: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        result = _copy_for(operand, indices, updates)
        places, inside = locate(indices)
        places, updates = np.broadcast_arrays(places * result.shape[-1] + np.arange(result.shape[-1]), updates)
        if drops and not inside.all():
            kept = np.broadcast_to(inside, places.shape)
            places, updates = places[kept], updates[kept]
        if combine is None:
            result.put(places, updates)
        else:
            combine.at(result.reshape(-1), places.ravel(), updates.ravel())
        return result

    return write


def _locator(
    operand: Shape, result: Shape, sizes: Shape, numbers: Sequence[Sequence[int]]
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """From the indices: each entry's place in the flat operand, and whether its window lay inside."""
    window_axes, collapsed, indexed, operand_batch, index_batch = numbers
    strides = [int(np.prod(operand[axis + 1 :])) for axis in range(len(operand))]
    batch_axes = [axis for axis in range(len(result)) if axis not in window_axes]
    spanned = [axis for axis in range(len(operand)) if axis not in (*collapsed, *operand_batch)]
    counted = [*zip(spanned, window_axes, strict=True)]
    counted += [(axis, batch_axes[place]) for axis, place in zip(operand_batch, index_batch, strict=True)]
    offsets = np.zeros((*result, 1), np.intp)
    for axis, place in counted:
        offsets += strides[axis] * _along(place, result[place], len(result))
    spread = tuple(length if axis in batch_axes else 1 for axis, length in enumerate(result))

    def locate(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, inside = np.zeros(1, np.intp), np.ones(1, bool)
        for number, axis in enumerate(indexed):
            wanted = indices[..., number, :].reshape(*spread, indices.shape[-1])
            start = _clipped(wanted, operand[axis] - sizes[axis])
            first, inside = first + strides[axis] * start, inside & (start == wanted)
        return offsets + first, inside

    return locate


def _clipped(start: np.ndarray, most: int) -> np.ndarray:
    return np.minimum(np.maximum(start.astype(np.intp), 0), most)


def _along(axis: int, length: int, rank: int) -> np.ndarray:
    return np.arange(length).reshape(length, *[1] * (rank - axis))


def _copy_for(operand: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """With a lane for every replicate that any of the arrays has."""
    result = np.empty((*operand.shape[:-1], max(each.shape[-1] for each in (operand, *others))), operand.dtype)
    result[...] = operand
    return result
