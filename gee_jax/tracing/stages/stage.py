"""One function of a replicate, traced once and then run on batches in whichever way costs less."""

import functools
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jaxtyping import PyTree

from gee_jax.tracing.keeping import kept
from gee_jax.tracing.stages.builder import Builder
from gee_jax.tracing.stages.compiled import CompiledLoop
from gee_jax.tracing.stages.graph import Body, Node, Shape, narrowed, nested
from gee_jax.tracing.stages.interpreter import Interpreter
from gee_jax.tracing.stages.numpy_random import CIPHERS, as_numpy
from gee_jax.tracing.stages.numpy_rules import is_known
from gee_jax.tracing.stages.translation import translate
from gee_jax.tracing.trace import Outline, arrays_in, in_full_precision

# Rough costs of a graph, from which follows how to run it. No clock is read, so a call always runs the same way.
# In seconds of one core.
_NUMPY_CALL, _NUMPY_ENTRY, _NUMPY_PRODUCT = 2e-6, 1e-9, 0.1e-9
_COMPILED_REPLICATE, _COMPILED_STEP, _COMPILED_ENTRY, _COMPILED_PRODUCT = 7e-6, 6e-9, 0.1e-9, 0.5e-9
_COMPILING, _COMPILING_NODE = 0.1, 3e-3
_LONG_PROGRAM = 1000  # nodes, beyond which compiling grows with their square
_CIPHER_STEPS = 50
_PASSES, _SLOWEST_PASSES = 4, 10  # of a loop: by a usual replicate, and by the last of a batch
_VIEWS = frozenset(["constant", "part", "reshape", "slice", "transpose", "optimization_barrier"])

_MOST_LANES, _FEWEST_LANES, _BYTES_AT_ONCE = 2048, 16, 2**26


class Costs:
    """
    Attributes:
        lanes: How many replicates NumPy takes side by side.
        is_large: NumPy stores every value, and here they are too many. A compiler need not, and says what it needs.
        compiling: In seconds.
    """

    def __init__(self, graph: Body) -> None:
        lanes = _BYTES_AT_ONCE // max(1, _most_bytes(graph))
        self.lanes, self.is_large = min(max(2, lanes), _MOST_LANES), lanes < 2
        size = sum(map(_steps, nested(graph.nodes)))
        self.compiling = _COMPILING + size * max(1, size / _LONG_PROGRAM) * _COMPILING_NODE
        entries, products = _total(graph, _entries), _total(graph, lambda node: node.products)
        self._starting = sum(not is_known(node) for node in graph.nodes) * _COMPILING
        self._batch = _total(graph, _steps, _SLOWEST_PASSES) * _NUMPY_CALL
        self._in_numpy = entries * _NUMPY_ENTRY * max(1, _FEWEST_LANES / self.lanes) + products * _NUMPY_PRODUCT
        steps = _COMPILED_REPLICATE + _total(graph, _steps) * _COMPILED_STEP
        self._compiled = steps + entries * _COMPILED_ENTRY + products * _COMPILED_PRODUCT

    def is_worth_compiling(self, replicates: int) -> bool:
        in_numpy = self._starting + -(-replicates // self.lanes) * self._batch + replicates * self._in_numpy
        return self.is_large or in_numpy > self.compiling + replicates * self._compiled


def _total(block: Body, cost: Callable[[Node], int], passes: int = _PASSES) -> float:
    """Each branch of a choice counts as equally likely."""
    total = 0.0
    for node in block.nodes:
        if node.blocks:
            times = passes if node.name == "while" else node.params.get("length", 1 / len(node.blocks))
            total += times * sum(_total(inner, cost, passes) for inner in node.blocks)
        else:
            total += cost(node)
    return total


def _steps(node: Node) -> int:
    return _CIPHER_STEPS if node.name in CIPHERS else node.name != "constant"


def _entries(node: Node) -> int:
    if not node.varies or node.name in _VIEWS:
        return 0
    return _steps(node) * max(each.size for each in (node, *node.inputs) if each.varies)


def _most_bytes(block: Body) -> int:
    """That one replicate's values take at a time."""
    last_use = {source: node for node in block.nodes for source in node.inputs}
    held = most = sum(map(_bytes, block.arguments))
    for node in block.nodes:
        held += _bytes(node)
        most = max(most, held + max(map(_most_bytes, node.blocks), default=0))
        held -= sum(
            _bytes(source) for source in set(node.inputs) if last_use[source] is node and source.scope is node.scope
        )
    return most


def _bytes(node: Node) -> int:
    return node.size * node.dtype.itemsize * (node.varies or node.name != "argument")


# One function of a replicate, traced once and then run on batches. A batch is a pytree of NumPy arrays with a first
# axis over replicates. A stride of zero marks an axis, the first included, along which an array cannot change.
# From what all replicates share, and from one replicate's own.
Function = Callable[[PyTree, PyTree], PyTree]

_SMALLEST_DESIGN = 32  # a smaller array may be constant by chance, in one scenario and not in the next


class _Form(NamedTuple):
    """How an argument is stored."""

    shape: Shape
    varies: bool


class Stage:
    """Made by `stage_for`. It serves all arguments that differ only in their numbers."""

    def __init__(self, code: ClosedJaxpr, arguments: Outline, results: Outline, forms: tuple[_Form, ...]) -> None:
        builder, self._results = Builder(), results
        given = zip(forms, arguments.shapes, strict=True)
        inputs = [builder.argument(form.shape, each.dtype, form.varies) for form, each in given]
        whole = Body.of(builder.root, inputs, translate(builder, code, inputs))
        read = {*whole.outputs, *(source for node in whole.nodes for source in node.inputs)}
        self._forms = {place: forms[place] for place, node in enumerate(inputs) if node in read}
        self.graph = replace(whole, arguments=tuple(inputs[place] for place in self._forms))
        self.loop, self.costs = CompiledLoop(self.graph), Costs(self.graph)

    @property
    def example(self) -> PyTree:
        """A batch of zeros, stored as the results are, from which to make the next stage."""
        shapes = [(1 + node.varies, *node.shape) for node in self.graph.outputs]
        return self._batch([np.zeros(shape, n.dtype) for shape, n in zip(shapes, self.graph.outputs, strict=True)], 2)

    def __call__(self, shared: PyTree, own: PyTree, *, compiled: bool) -> PyTree:
        arrays, count = [*(_on_host(each)[None] for each in arrays_in(shared)), *arrays_in(own)], size_of(own)
        read = [arrays[place] for place in self._forms]
        given = [
            np.asarray(each[:, *map(slice, form.shape)][: count if form.varies else 1], _stored_type(each, node.dtype))
            for each, form, node in zip(read, self._forms.values(), self.graph.arguments, strict=True)
        ]
        return self._batch(self.loop(given, count) if compiled else self._interpreted(given, count), count)

    def once(self, shared: PyTree, own: PyTree) -> PyTree:
        """For a few replicates."""
        return self(shared, own, compiled=self.costs.is_large)

    @functools.cached_property
    def _interpreter(self) -> Interpreter:
        return Interpreter(self.graph)

    def _interpreted(self, given: list[np.ndarray], count: int) -> list[np.ndarray]:
        made = [np.empty((*node.shape, count if node.varies else 1), node.dtype) for node in self.graph.outputs]
        for places in np.array_split(np.arange(count), -(-count // self.costs.lanes)):
            own = slice(places[0], places[-1] + 1)
            arrays = [
                _lanes_last(each[own]) if form.varies else np.moveaxis(each, 0, -1)
                for each, form in zip(given, self._forms.values(), strict=True)
            ]
            with np.errstate(all="ignore"):
                for whole, result in zip(made, self._interpreter(*arrays), strict=True):
                    whole[..., own] = result[..., : len(places)]
        return [np.moveaxis(each, -1, 0) for each in made]

    def _batch(self, arrays: list[np.ndarray], count: int) -> PyTree:
        pairs = zip(arrays, self._results.shapes, strict=True)
        return self._results.filled([np.broadcast_to(array, (count, *each.shape)) for array, each in pairs])


def _lanes_last(array: np.ndarray) -> np.ndarray:
    """A lone replicate gets two lanes, in which NumPy adds up in the same order as in many."""
    return np.ascontiguousarray(np.moveaxis(array.repeat(2, 0) if len(array) == 1 else array, 0, -1))


def _on_host(array: Array | np.ndarray) -> np.ndarray:
    return as_numpy(array, array.dtype)


def _stored_type(array: Array | np.ndarray, dtype: np.dtype) -> np.dtype:
    return dtype if isinstance(dtype, np.dtype) else array.dtype


def size_of(batch: PyTree) -> int:
    return len(arrays_in(batch)[0])


def stored(array: np.ndarray) -> np.ndarray:
    """An array of a batch, with length 1 where its stride is zero."""
    return array[tuple(slice(None if stride else 1) for stride in array.strides)]


_making = threading.RLock()


def stage_for(function: Function, shared: PyTree, example: PyTree) -> Stage:
    """`example` is a batch of two replicates or more. Tracing raises if the function is faulty."""
    forms = [_Form(_design_shape(each), False) for each in arrays_in(shared)]
    narrow = [stored(np.asarray(each)) for each in arrays_in(example)]
    forms += [_Form(each.shape[1:], len(each) > 1) for each in narrow]
    one = jax.tree.map(lambda each: each[0, ...] if eqx.is_array(each) else each, example)
    with _making:
        return _stage(function, Outline.of((shared, one)), jax.enable_x64.value, tuple(forms))


def _design_shape(array: Array | np.ndarray) -> Shape:
    return narrowed(_on_host(array)).shape if array.ndim > 1 and array.size >= _SMALLEST_DESIGN else array.shape


@kept
def _stage(function: Function, arguments: Outline, x64: bool, forms: tuple[_Form, ...]) -> Stage:
    code, results = _traced(function, arguments, x64)
    return Stage(code, arguments, results, forms)


@functools.lru_cache(maxsize=32)
@in_full_precision
def _traced(function: Function, arguments: Outline, x64: bool) -> tuple[ClosedJaxpr, Outline]:
    results = []

    @jax.jit  # a function with side effects then stays whole
    def on_arrays(*arrays: Array) -> list[Array]:
        value = function(*arguments.filled(arrays))
        results.append(Outline.of(value))
        return arrays_in(value)  # type: ignore[return-value]

    return jax.make_jaxpr(on_arrays)(*arguments.shapes), results[0]
