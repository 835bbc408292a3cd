"""Makes a graph's nodes. It reuses equal ones, works out constants, and moves out of a loop what the loop leaves be."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import PyTree

from gee_jax.tracing.stages.graph import Body, Node, Scope, Shape, narrowed
from gee_jax.tracing.stages.numpy_random import CIPHERS
from gee_jax.tracing.stages.numpy_rules import is_known, rule_for

_LARGEST_CONSTANT = 2**14
_LARGEST_JOINED = 512  # a smaller array costs less than the further operations that would avoid it
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "and": True, "or": False}
_COMMUTING = frozenset(["add", "mul", "and", "or", "max", "min", "eq", "ne"])


class Builder:
    def __init__(self) -> None:
        self.root = self.scope = self._outermost = Scope(0)
        self._made: dict[Hashable, Node] = {}

    @contextmanager
    def entering(self, *, is_loop: bool) -> Iterator[Scope]:
        """Work stays inside a branch, which may be a rare one."""
        before = self.scope, self._outermost
        self.scope = scope = Scope(self.scope.depth + 1)
        self._outermost = self._outermost if is_loop else scope
        yield scope
        scope.is_open, (self.scope, self._outermost) = False, before

    def argument(self, shape: Shape, dtype: np.dtype, varies: bool = True) -> Node:
        return Node("argument", (), {}, shape, dtype, varies, self.scope)

    def constant(self, value: np.ndarray, dtype: np.dtype | None = None) -> Node:
        """Keys are held as raw bytes, so their `dtype` is not that of `value`."""
        value, dtype = narrowed(value), value.dtype if dtype is None else dtype
        if (key := (dtype, value.shape, value.tobytes())) not in self._made:
            self._made[key] = Node("constant", (), {"value": value}, value.shape, dtype, False, self.root)
        return self._made[key]

    def node(
        self,
        name: str,
        inputs: Sequence[Node],
        params: Mapping[str, PyTree],
        shape: Shape,
        dtype: np.dtype,
        operation: JaxprEqn | None = None,
    ) -> Node:
        key = (name, *inputs, shape, dtype, *map(_hashable, params.values()))
        if (node := self._made.get(key)) is not None and node.scope.is_open:
            return node
        scope, varies = self._outermost, False
        for each in inputs:
            scope, varies = each.scope if each.scope.depth > scope.depth else scope, varies or each.varies
        node = Node(name, tuple(inputs), params, shape, dtype, varies, scope, operation)
        self._made[key] = node = self._folded(node)
        return node

    def _folded(self, node: Node) -> Node:
        values = [each.value for each in node.inputs]
        is_constant = all(value is not None for value in values) and node.size <= _LARGEST_CONSTANT
        if not is_constant or node.name == "expand" or node.dtype == object or not is_known(node):
            return node
        with np.errstate(all="ignore"):
            return self.constant(
                rule_for(node)(*(np.asarray(value)[..., None] for value in values))[..., 0], node.dtype
            )

    def control(self, name: str, inputs: Sequence[Node], blocks: Sequence[Body], **params: PyTree) -> Node:
        inputs = (*inputs, *(node for block in blocks for node in block.outside))
        varies = any(node.varies for node in inputs)
        return Node(name, inputs, params, (), np.dtype(object), varies, self.scope, None, tuple(blocks))

    def part(self, several: Node, place: int, shape: Shape, dtype: np.dtype) -> Node:
        """One result of a node that has several."""
        key = ("part", several, place)
        return self._made.setdefault(
            key, Node("part", (several,), {"place": place}, shape, dtype, several.varies, several.scope)
        )

    def expand(self, node: Node, shape: Shape) -> Node:
        """Stores the axes at these lengths."""
        return node if node.shape == shape else self.node("expand", [node], {}, shape, node.dtype)

    def reshape(self, node: Node, shape: Shape) -> Node:
        """Of what is stored."""
        node = node.inputs[0] if node.name == "reshape" else node
        return node if node.shape == shape else self.node("reshape", [node], {}, shape, node.dtype)

    def regroup(self, node: Node, old: Shape, new: Shape) -> Node:
        """A reshape of the whole value. Axes that merge or split stay narrow only if all of them are."""
        before, after = list(node.shape), list(new)
        for sources, targets in _groups(old, new):
            if all(node.shape[axis] == 1 for axis in sources) and 0 not in old:
                after[targets.start : targets.stop] = [1] * len(targets)
            else:
                before[sources.start : sources.stop] = old[sources.start : sources.stop]
        return self.reshape(self.expand(node, tuple(before)), tuple(after))

    def transpose(self, node: Node, order: Sequence[int]) -> Node:
        shape, long = tuple(node.shape[axis] for axis in order), [axis for axis in order if node.shape[axis] != 1]
        if long == sorted(long):
            return self.reshape(node, shape)
        return self.node("transpose", [node], {"order": tuple(order)}, shape, node.dtype)

    def slice(self, node: Node, ranges: Sequence[range]) -> Node:
        ranges = [
            range(min(1, len(own))) if stored == 1 else own for own, stored in zip(ranges, node.shape, strict=True)
        ]
        if (shape := tuple(map(len, ranges))) == node.shape:
            return node
        if (copies := _copies_in(node)) and copies.shape[-1] == node.shape[-1] and shape[:-1] == node.shape[:-1]:
            part = self.slice(copies.inputs[0], [*map(range, copies.shape[:-1]), ranges[-1]])
            return self.reshape(self.expand(part, (*copies.shape[:-1], shape[-1])), shape)
        if node.name == "concatenate":
            axis, start = node.params["axis"], 0
            for piece in node.inputs:
                if (own := ranges[axis]) and start <= own[0] and own[-1] < start + piece.shape[axis]:
                    ranges[axis] = range(own.start - start, own[-1] + 1 - start, own.step)
                    return self.slice(_narrow(piece), ranges)
                start += piece.shape[axis]
        return self.node("slice", [node], {"ranges": tuple(ranges)}, shape, node.dtype)

    def concatenate(self, nodes: Sequence[Node], lengths: Sequence[int], axis: int) -> Node:
        pieces = [(node, length) for node, length in zip(nodes, lengths, strict=True) if length]
        if len({node for node, _ in pieces}) <= 1 and (len(pieces) <= 1 or pieces[0][0].shape[axis] == 1):
            return pieces[0][0] if pieces else nodes[0]
        common = np.broadcast_shapes(*(with_length(node.shape, axis, 1) for node, _ in pieces))
        whole = [self.expand(node, with_length(common, axis, length)) for node, length in pieces]
        shape = with_length(common, axis, sum(lengths))
        values = [node.value for node, _ in pieces]
        if all(value is not None for value in values) and math.prod(shape) <= _LARGEST_CONSTANT:
            arrays = [np.broadcast_to(np.asarray(value), each.shape) for value, each in zip(values, whole, strict=True)]
            return self.constant(np.concatenate(arrays, axis), nodes[0].dtype)
        return self.node("concatenate", whole, {"axis": axis}, shape, nodes[0].dtype)

    def elementwise(
        self, name: str, inputs: Sequence[Node], dtype: np.dtype, operation: JaxprEqn | None = None
    ) -> Node:
        if name == "convert_element_type" and inputs[0].name == name and inputs[0].inputs[0].dtype == bool:
            inputs = inputs[0].inputs
        if name in _COMMUTING:
            inputs = sorted(inputs, key=lambda node: (node.name == "constant", node.number))
        shape = inputs[0].shape if len(inputs) == 1 else _common([node.shape for node in inputs])
        if (same := _unchanged(name, inputs, dtype)) is not None and 0 not in shape:
            return self.reshape(same, (1,) * (len(shape) - len(same.shape)) + same.shape)
        if name not in CIPHERS and (merged := self._before_merging(name, inputs, dtype, operation, shape)):
            return merged
        return self.node(name, inputs, {} if operation is None else operation.params, shape, dtype, operation)

    def _before_merging(
        self, name: str, inputs: Sequence[Node], dtype: np.dtype, operation: JaxprEqn | None, shape: Shape
    ) -> Node | None:
        """Once clusters are merged into rows, what a cluster's rows share would be computed for each of them."""
        long = {node: _copies_in(node) if node.shape == shape else None for node in inputs if node.size != 1}
        found = {node: copies for node, copies in long.items() if copies}
        if len(found) < len(long) or len(wholes := {copies.shape for copies in found.values()}) != 1:
            return None
        narrow = [found[node].inputs[0] if node in found else self.reshape(node, ()) for node in inputs]
        return self.reshape(self.expand(self.elementwise(name, narrow, dtype, operation), *wholes), shape)

    def reduce(self, name: str, node: Node, axes: Sequence[int], whole: Shape) -> Node:
        """`name` is that of the operation on two numbers."""
        if name == "mul":
            node = self.expand(node, whole)
        shape = _without(node.shape, axes)
        if name == "add" and (simpler := self._by_piece(node, axes, whole) or self._factored(node, axes, whole)):
            return simpler
        if long := tuple(axis for axis in axes if node.shape[axis] != 1):
            result = self.node("reduce", [node], {"by": name, "axes": long}, shape, node.dtype)
        else:
            result = self.reshape(node, shape)
        if name == "add" and (copies := math.prod(whole[axis] for axis in axes if axis not in long)) != 1:
            return self.elementwise("mul", [result, self.constant(np.asarray(copies, node.dtype))], node.dtype)
        return result

    def _by_piece(self, terms: Node, axes: Sequence[int], whole: Shape) -> Node | None:
        """Adds up before joining or transposing, so that the large array is never made."""
        kept = [axis for axis in range(len(whole)) if axis not in axes]
        if terms.name == "transpose":
            order = terms.params["order"]
            before = tuple(whole[order.index(axis)] for axis in range(len(whole)))
            total = self.reduce("add", terms.inputs[0], sorted(order[axis] for axis in axes), before)
            return self.transpose(total, np.argsort(np.argsort([order[axis] for axis in kept])).tolist())
        if terms.name == "concatenate" and (axis := terms.params["axis"]) in kept and terms.size > _LARGEST_JOINED:
            lengths = [piece.shape[axis] for piece in terms.inputs]
            totals = [
                self.reduce("add", _narrow(piece), axes, with_length(whole, axis, length))
                for piece, length in zip(terms.inputs, lengths, strict=True)
            ]
            return self.concatenate(totals, lengths, kept.index(axis))
        return None

    def _factored(self, terms: Node, axes: Sequence[int], whole: Shape) -> Node | None:
        """Σ ab = a Σ b, where a is the same in every term along some of the axes."""
        if terms.name not in ("mul", "div", "select_n") or terms.dtype.kind != "f":
            return None
        if terms.name == "select_n":
            mask, blank, *shown = terms.inputs
            is_masking = mask.dtype.kind == "b" and blank.is_zero
            pairs = [(mask, shown[0])] if is_masking and shown[0].value is None else []
        else:
            first, second = terms.inputs
            pairs = [(first, second), (second, first)] if terms.name == "mul" else [(first, second)]
        for rest, common in pairs:
            along = [axis for axis in axes if not common.shape or common.shape[axis] == 1]
            if any(terms.shape[axis] != 1 for axis in along):
                common = self.reshape(common, _without(common.shape, along))
                others = [axis - sum(each < axis for each in along) for axis in axes if axis not in along]
                total = self._scaled_sum(terms, rest, common, along, whole)
                return self.reduce("add", total, others, _without(whole, along))
        return None

    def _scaled_sum(self, terms: Node, rest: Node, common: Node, axes: Sequence[int], whole: Shape) -> Node:
        dtype = terms.dtype
        if terms.name != "select_n":
            return self.elementwise(terms.name, [self.reduce("add", rest, axes, whole), common], dtype, terms.operation)
        zero, one = (self.constant(np.asarray(value, dtype)) for value in (0, 1))
        count = self.reduce("add", self.elementwise("select_n", [rest, zero, one], dtype, terms.operation), axes, whole)
        shown = self.elementwise(
            "select_n", [self.reduce("or", rest, axes, whole), zero, common], dtype, terms.operation
        )
        return self.elementwise("mul", [count, shown], dtype)


def _narrow(node: Node) -> Node:
    return node.inputs[0] if node.name == "expand" else node


def _copies_in(node: Node) -> Node | None:
    """The expansion of which this is a reshape."""
    return node.inputs[0] if node.name == "reshape" and node.inputs[0].name == "expand" and node.shape else None


def _without(shape: Shape, axes: Sequence[int]) -> Shape:
    return tuple(length for axis, length in enumerate(shape) if axis not in axes)


def with_length(shape: Shape, axis: int, length: int) -> Shape:
    return (*shape[:axis], length, *shape[axis + 1 :])


def _common(shapes: Sequence[Shape]) -> Shape:
    distinct = set(filter(None, shapes))
    return np.broadcast_shapes(*distinct) if len(distinct) > 1 else next(iter(distinct), ())


def _unchanged(name: str, inputs: Sequence[Node], dtype: np.dtype) -> Node | None:
    """The operand that an operation gives back as it is."""
    if name == "select_n":
        if (which := inputs[0].value) is not None and which.size == 1:
            return inputs[1 + int(np.clip(int(which.item()), 0, len(inputs) - 2))]
        return inputs[1] if len(set(inputs[1:])) == 1 else None
    if inputs[0].dtype != dtype:
        return None
    if name in _NEUTRAL and (value := inputs[1].value) is not None and value.size == 1:
        is_logical = isinstance(_NEUTRAL[name], bool)
        return inputs[0] if value.item() == _NEUTRAL[name] and is_logical == (dtype.kind == "b") else None
    return inputs[0] if name == "convert_element_type" else None


def _groups(old: Shape, new: Shape) -> Iterator[tuple[range, range]]:
    """The shortest runs of old and of new axes that hold the same entries."""
    if 0 in old:
        yield range(len(old)), range(len(new))
        return
    first = second = 0
    while first < len(old) and second < len(new):
        if old[first] == 1 or new[second] == 1:
            first, second = first + (old[first] == 1), second + (new[second] == 1)
            continue
        end, other = first + 1, second + 1
        while (left := math.prod(old[first:end])) != (right := math.prod(new[second:other])):
            end, other = end + (left < right), other + (right < left)
        yield range(first, end), range(second, other)
        first, second = end, other


def _hashable(value: object) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return object()
    return value
