"""Compiles a graph into a loop over replicates, for one core of a CPU."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import PyTree

from gee_jax.limits import free_memory, require_memory
from gee_jax.threads import cores
from gee_jax.tracing.compilation import aligned_empty, compiler_options
from gee_jax.tracing.jaxprs import as_recorded, dtype_of
from gee_jax.tracing.stages.graph import Body, Node, Scope, nested
from gee_jax.tracing.stages.numpy_random import CIPHERS, as_items, as_words, is_key, philox_rounds
from gee_jax.tracing.stages.numpy_rules import ELEMENTWISE, is_known

Values = dict[Node, PyTree]

_MOST_AT_ONCE, _BYTES_AT_ONCE = 1024, 2**24
_compiling = threading.Semaphore(cores())  # with more at once, the longest would end last, on one core alone
_NEEDS_JOINING = jax.__version_info__ < (0, 11)  # later, XLA joins a loop of small steps by itself
# In multiplications. For a small product a call to a library costs most, and inside one kernel there is only a loop.
_LARGEST_SUMMED_PRODUCT, _LARGEST_JOINED_PRODUCT = 2**15, 2**18
_BY_LAPACK = frozenset(
    ["cholesky", "triangular_solve", "lu", "svd", "eigh", "eig", "qr", "geqrf", "geqp3", "householder_product", "schur"]
)
_ON_EQUAL_SHAPES = {*ELEMENTWISE, *CIPHERS} - {"add", "sub", "mul", "div"}
_REDUCTIONS = {"add": lax.reduce_sum, "mul": lax.reduce_prod, "max": lax.reduce_max, "min": lax.reduce_min}
_REDUCTIONS |= {"and": lax.reduce_and, "or": lax.reduce_or}


class CompiledLoop:
    """Its arrays have a first axis over replicates, which has length 1 where they agree."""

    def __init__(self, block: Body) -> None:
        self._block, self._lock, self._x64 = block, threading.Lock(), jax.enable_x64.value
        self._compiled: jax.stages.Compiled | None = None
        self._room = threading.Semaphore()
        self._results = [node for node in dict.fromkeys(block.outputs) if node not in block.arguments]
        each = sum(node.size * node.dtype.itemsize for node in (*block.arguments, *self._results) if node.varies)
        self.capacity = int(np.clip(_BYTES_AT_ONCE // max(1, each), 1, _MOST_AT_ONCE))

    @classmethod
    def of_operation(cls, node: Node) -> Self:
        assert node.operation is not None
        scope = Scope(0)
        arguments = tuple(Node("argument", (), {}, each.shape, each.dtype, each.varies, scope) for each in node.inputs)
        outputs = [alone := replace(node, inputs=arguments, scope=scope, varies=True)]
        if node.dtype == object:
            outputs = [
                Node("part", (alone,), {"place": place}, getattr(out.aval, "shape", ()), dtype_of(out), True, scope)
                for place, out in enumerate(node.operation.outvars)
            ]
        return cls(Body.of(scope, arguments, outputs))

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    def compile(self) -> jax.stages.Compiled:
        with self._lock, jax.enable_x64(self._x64):  # without it, every thread would compile the same program
            if self._compiled is None:
                shapes = [
                    jax.ShapeDtypeStruct((self.capacity,) * node.varies + _stored(node), _raw(node))
                    for node in self._block.arguments
                ]
                with _compiling:
                    compiled = jax.jit(self._program).lower(np.int32(0), shapes).compile(compiler_options("stage"))
                self._room, self._compiled = _room_for(compiled), compiled
            return self._compiled

    def __call__(self, given: Sequence[np.ndarray], count: int) -> list[np.ndarray]:
        compiled, arguments = self.compile(), self._block.arguments
        raw = [as_words(each) if is_key(node.dtype) else each for node, each in zip(arguments, given, strict=True)]
        calls = []
        for start in range(0, count, self.capacity):
            length = min(self.capacity, count - start)
            operands = [
                self._filled_up(each[start : start + length] if len(each) > 1 else each) if node.varies else each[0]
                for node, each in zip(arguments, raw, strict=True)
            ]
            with self._room:
                calls.append(list(map(np.asarray, compiled(np.int32(length), operands))))
        made = [
            (own[0] if len(own) == 1 else np.concatenate(own))[:count] if node.varies else own[0][None]
            for node, own in zip(self._results, zip(*calls, strict=True), strict=False)
        ]
        found = dict(zip(arguments, given, strict=True))
        found |= {
            node: as_items(each) if is_key(node.dtype) else each for node, each in zip(self._results, made, strict=True)
        }
        return [found[node] for node in self._block.outputs]

    def _filled_up(self, batch: np.ndarray) -> np.ndarray:
        """A full batch goes as it is, since copies and fresh pages of memory cost as much as a small stage."""
        if len(batch) == self.capacity:
            return batch
        buffer = aligned_empty((self.capacity, *batch.shape[1:]), batch.dtype)
        buffer[: self.capacity if len(batch) == 1 else len(batch)] = batch
        return buffer

    def _program(self, count: Array, arrays: list[Array]) -> list[Array]:
        """One kernel if it can be. Otherwise XLA schedules hundreds of tiny ones, which takes longer than they do."""
        joins = _NEEDS_JOINING and jax.default_backend() == "cpu" and all(each.size for each in arrays)
        if not (joins and all(map(_can_join, nested(self._block.nodes)))):
            return self._loop(count, arrays)

        @jax.jit
        def joined(count: Array, arrays: list[Array]) -> list[Array]:
            # XLA aborts the process if such a kernel leaves an operand unread. So its operands are the program's own,
            # which nothing can fold away, and the program returns one entry of each.
            firsts = [each.ravel()[:1].astype(np.float32) for each in (count, *arrays)]
            return [*self._loop(count, arrays), jnp.concatenate(firsts)]

        return set_xla_metadata(joined(count, arrays), xla_cpu_small_call="true", inlineable="false")

    def _loop(self, count: Array, arrays: list[Array]) -> list[Array]:
        """The count is a run-time value, so that a short batch compiles nothing and wastes nothing."""
        block, given = self._block, dict(zip(self._block.arguments, arrays, strict=True))
        fixed = {node: _typed(node, each) for node, each in given.items() if not node.varies}
        shared = _computed([node for node in block.nodes if not node.varies], fixed)
        varying = [node for node in self._results if node.varies]

        def replicate(number: Array, results: list[Array]) -> list[Array]:
            own = {
                node: _typed(node, lax.dynamic_index_in_dim(each, number, keepdims=False, allow_negative_indices=False))
                for node, each in given.items()
                if node.varies
            }
            values = _computed([node for node in block.nodes if node.varies], shared | own)
            return [
                lax.dynamic_update_index_in_dim(whole, _untyped(values[node]), number, 0, allow_negative_indices=False)
                for whole, node in zip(results, varying, strict=True)
            ]

        empty = [lax.full((self.capacity, *_stored(node)), 0, _raw(node)) for node in varying]
        made = dict(zip(varying, lax.fori_loop(np.int32(0), count, replicate, empty), strict=True))
        return [made[node] if node.varies else _untyped(shared[node]) for node in self._results]


def _room_for(compiled: jax.stages.Compiled) -> threading.Semaphore:
    """Lets only as many threads run the program as there is memory for."""
    account = compiled.memory_analysis()
    needed = 1 if account is None else 1 + account.temp_size_in_bytes + 2 * account.output_size_in_bytes
    require_memory(needed, "One replicate", "Use smaller clusters, or a model and methods that do not pair their rows.")
    return threading.Semaphore(2**10 if needed < 2**24 else max(1, free_memory() // needed))


def _can_join(node: Node) -> bool:
    """Not what calls a library."""
    return is_known(node) and not node.name.startswith(("sort", "scatter")) and node.products <= _LARGEST_JOINED_PRODUCT


def _computed(nodes: Sequence[Node], known: Values) -> Values:
    values = dict(known)
    for node in nodes:
        values[node] = _value(node, [values[each] for each in node.inputs])
    return values


def _value(node: Node, operands: list[Array]) -> PyTree:
    if node.blocks:
        return _control(node, operands)
    if node.name in _ON_EQUAL_SHAPES:
        operands = [_expanded(each, node) for each in operands]
    if node.name == "philox4x32" and jax.enable_x64.value:
        return _philox(*operands)
    if node.operation is None:
        return _own_operation(node, operands)
    compute = partial(as_recorded, node.operation)
    if node.name in _BY_LAPACK:
        # Given several matrices, JAX shares them among XLA's threads and waits. With all in that state, none returns.
        for _ in operands[0].shape[:-2]:
            compute = partial(lax.map, compute)
    results = compute(operands)
    return results if node.dtype == object else results[0]


def _philox(*words: Array) -> list[Array]:
    """In 64 bits one multiplication gives both halves of a product, where JAX's own takes three."""
    wide = [lax.convert_element_type(word, np.uint64) for word in words]
    return [lax.convert_element_type(word, np.uint32) for word in philox_rounds(wide[:2], wide[2:])]


def _product(node: Node, left: Array, right: Array) -> Array:
    numbers = node.params["dimension_numbers"]
    if numbers[1][0] or not 0 < node.products <= _LARGEST_SUMMED_PRODUCT:
        return lax.dot_general(left, right, numbers, lax.Precision.HIGHEST)

    def with_terms_last(factor: Array, summed: Sequence[int]) -> Array:
        order = [*(axis for axis in range(factor.ndim) if axis not in summed), *summed]
        return lax.transpose(factor, order).reshape(-1, node.products // node.size)

    rows, columns = map(with_terms_last, (left, right), numbers[0])
    return (rows[:, None] * columns[None]).sum(2, node.dtype).reshape(node.shape)


def _own_operation(node: Node, operands: list[Array]) -> Array:
    params = node.params
    match node.name:
        case "constant":
            return _typed(node, as_words(params["value"])) if is_key(node.dtype) else params["value"]
        case "part":
            return operands[0][params["place"]]
        case "expand":
            return _expanded(operands[0], node)
        case "reshape":
            return lax.reshape(operands[0], node.shape)
        case "transpose":
            return lax.transpose(operands[0], params["order"])
        case "slice":
            bounds = [(own.start, own[-1] + 1 if own else own.start, own.step) for own in params["ranges"]]
            return lax.slice(operands[0], *zip(*bounds, strict=True))
        case "concatenate":
            return lax.concatenate(operands, params["axis"])
        case "dot_general":
            return _product(node, *operands)
        case "reduce":
            return lax.reshape(_REDUCTIONS[params["by"]](operands[0], params["axes"]), node.shape)
    return getattr(lax, node.name)(*operands)


def _expanded(array: Array, node: Node) -> Array:
    return array if array.shape == node.shape else lax.broadcast_in_dim(array, node.shape, range(array.ndim))


def _control(node: Node, operands: list[Array]) -> PyTree:
    own = operands[: len(operands) - sum(len(block.outside) for block in node.blocks)]
    outside = dict(zip(node.inputs, operands, strict=True))

    def run(block: Body, *arguments: Array) -> list[Array]:
        values = _computed(block.nodes, outside | dict(zip(block.arguments, arguments, strict=True)))
        return [values[output] for output in block.outputs]

    blocks = [partial(run, block) for block in node.blocks]
    if node.name == "cond":
        return lax.switch(own[0], blocks)
    if node.name == "while":
        return lax.while_loop(lambda state: blocks[0](*state)[0], lambda state: blocks[1](*state), own)
    carried = node.params["carried"]

    def step(state: list[Array], items: list[Array]) -> tuple[list[Array], list[Array]]:
        results = blocks[0](*state, *items)
        return results[:carried], results[carried:]

    state, made = lax.scan(step, own[:carried], own[carried:], node.params["length"], node.params["reverse"])
    return [*state, *made]


def _stored(node: Node) -> tuple[int, ...]:
    """Keys go in and out as their words."""
    return (*node.shape, node.dtype.itemsize // 4) if is_key(node.dtype) else node.shape


def _raw(node: Node) -> np.dtype:
    return np.dtype(np.uint32) if is_key(node.dtype) else node.dtype


def _typed(node: Node, raw: Array | np.ndarray) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(raw), dtype=node.dtype) if is_key(node.dtype) else raw  # type: ignore[arg-type, return-value]


def _untyped(array: Array) -> Array:
    return jax.random.key_data(array) if is_key(array.dtype) else array
