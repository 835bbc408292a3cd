"""Runs a graph in NumPy, on many replicates side by side. A loop or a branch runs only for those that need it."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import PyTree

from gee_jax.tracing.stages.compiled import CompiledLoop
from gee_jax.tracing.stages.graph import Body, Node
from gee_jax.tracing.stages.numpy_rules import is_known, rule_for

Arrays = Sequence[np.ndarray]


class Interpreter:
    """Called with a block's arguments, and then with what it reads from outside. The last axis is that of the lanes."""

    def __init__(self, block: Body) -> None:
        slots = {node: slot for slot, node in enumerate((*block.arguments, *block.outside, *block.nodes))}
        last_use = {source: node for node in block.nodes for source in node.inputs}
        self._blank = [None if node.value is None else node.value[..., None] for node in block.nodes]
        self._outputs, self._steps = [slots[node] for node in block.outputs], []
        for node in block.nodes:
            if node.name != "constant":
                spent = {slots[source] for source in node.inputs if last_use[source] is node} - set(self._outputs)
                self._steps.append((_rule(node), [slots[source] for source in node.inputs], slots[node], tuple(spent)))

    def __call__(self, *given: np.ndarray) -> list[np.ndarray]:
        values: list[PyTree] = [*given, *self._blank]
        read = values.__getitem__
        for rule, sources, slot, spent in self._steps:
            values[slot] = rule(*map(read, sources))
            for each in spent:
                values[each] = None
        return list(map(read, self._outputs))


def _rule(node: Node) -> Callable[..., PyTree]:
    if node.name == "part":
        return lambda several, place=node.params["place"]: several[place]
    if node.blocks:
        return functools.partial(_CONTROL[node.name], node, [Interpreter(block) for block in node.blocks])
    return rule_for(node) if is_known(node) else _by_jax(node)


def _by_jax(node: Node) -> Callable[..., PyTree]:
    """Compiled on its own, once some replicate needs it."""
    loop = CompiledLoop.of_operation(node)

    def run(*operands: np.ndarray) -> PyTree:
        lanes = max((operand.shape[-1] for operand in operands), default=1)
        given = [np.moveaxis(operand, -1, 0) for operand in operands]
        results = [np.moveaxis(result, 0, -1) for result in loop(given, lanes)]
        return results if node.dtype == object else results[0]

    return run


def _while(node: Node, blocks: Sequence[Interpreter], *inputs: np.ndarray) -> Arrays:
    (test, body), (state, for_test, for_body) = blocks, _cut(node, inputs)
    results: list[np.ndarray] = []
    lanes = np.arange(max(each.shape[-1] for each in inputs))
    while True:
        going = test(*state, *for_test)[0]
        if going.all():
            state = body(*state, *for_body)
            continue
        if not results and not going.any():
            return state
        results = results or [np.empty((*each.shape[:-1], len(lanes)), each.dtype) for each in state]
        ended = np.flatnonzero(np.broadcast_to(~going, lanes.shape))
        for result, own in zip(results, _taken(state, ended), strict=True):
            result[..., lanes[ended]] = own
        if len(ended) == len(lanes):
            return results
        kept = _places(going)
        lanes, state, for_test, for_body = lanes[kept], *(_taken(each, kept) for each in (state, for_test, for_body))
        state = body(*state, *for_body)


def _repeat(node: Node, blocks: Sequence[Interpreter], *inputs: np.ndarray) -> Arrays:
    (own, outside), carried = _cut(node, inputs), node.params["carried"]
    state, made, direction = own[:carried], [], -1 if node.params["reverse"] else 1
    for number in range(node.params["length"])[::direction]:
        results = blocks[0](*state, *(each[number] for each in own[carried:]), *outside)
        state = results[:carried]
        made.append(results[carried:])
    return [*state, *(np.stack(np.broadcast_arrays(*each)) for each in zip(*made[::direction], strict=True))]


def _cond(node: Node, blocks: Sequence[Interpreter], *inputs: np.ndarray) -> Arrays:
    (which,), *outside = _cut(node, inputs)
    which = np.clip(which, 0, len(blocks) - 1)
    if (which == which[0]).all():
        return blocks[which[0]](*outside[which[0]])
    results: list[np.ndarray] = []
    for number in np.unique(which):
        lanes = _places(which == number)
        made = blocks[number](*_taken(outside[number], lanes))
        results = results or [np.empty((*each.shape[:-1], len(which)), each.dtype) for each in made]
        for result, own in zip(results, made, strict=True):
            result[..., lanes] = own
    return results


def _cut(node: Node, inputs: Arrays) -> list[Arrays]:
    """The node's own inputs, and then those of each block."""
    pieces, end = list[Arrays](), len(inputs)
    for block in reversed(node.blocks):
        pieces.insert(0, inputs[(end := end - len(block.outside)) : end + len(block.outside)])
    return [inputs[:end], *pieces]


def _places(chosen: np.ndarray) -> np.ndarray:
    """At least two. NumPy would add up a lone lane in another order, and its last digits would show its company."""
    places = np.flatnonzero(chosen)
    return places.repeat(2) if len(places) == 1 else places


def _taken(arrays: Arrays, lanes: np.ndarray) -> Arrays:
    return [each if each.shape[-1] == 1 else each.take(lanes, axis=-1) for each in arrays]


_CONTROL = {"while": _while, "repeat": _repeat, "cond": _cond}
