"""Reads a jaxpr into a graph."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from gee_jax.tracing.jaxprs import CALLS, called_by, dtype_of
from gee_jax.tracing.stages.builder import Builder, with_length
from gee_jax.tracing.stages.graph import Body, Node, Shape
from gee_jax.tracing.stages.numpy_random import CIPHERS, as_numpy
from gee_jax.tracing.stages.numpy_rules import ELEMENTWISE

Nodes = Sequence[Node]
_Reading = Callable[[Builder, JaxprEqn, Nodes], Nodes]

# Only derivatives and watchers tell these from the identity, and those have been traced by now.
_IDENTITIES = ("working", "undrawn", "stop_gradient", "copy", "name", "nonbatchable")
_FEW_COLUMNS, _MANY_ROWS = 16, 64
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}


def translate(builder: Builder, code: ClosedJaxpr | Jaxpr, inputs: Nodes) -> list[Node]:
    jaxpr = getattr(code, "jaxpr", code)
    constants = zip(jaxpr.constvars, getattr(code, "consts", ()), strict=True)
    values = {variable: _constant(builder, value, variable) for variable, value in constants}
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Var | Literal) -> Node:
        return _constant(builder, atom.val, atom) if isinstance(atom, Literal) else values[atom]

    for operation in jaxpr.eqns:
        reading = _as_it_is if operation.effects else _READINGS.get(operation.primitive.name, _as_it_is)
        values.update(
            zip(operation.outvars, reading(builder, operation, list(map(read, operation.invars))), strict=True)
        )
    return list(map(read, jaxpr.outvars))


def _constant(builder: Builder, value: object, atom: Var | Literal) -> Node:
    return builder.constant(as_numpy(value, dtype_of(atom)), dtype_of(atom))


def _shape(atom: Var | Literal) -> Shape:
    return getattr(atom.aval, "shape", ())


def _whole(builder: Builder, nodes: Nodes, atoms: Sequence[Var | Literal]) -> list[Node]:
    return [builder.expand(node, _shape(atom)) for node, atom in zip(nodes, atoms, strict=True)]


def _parts(builder: Builder, several: Node, operation: JaxprEqn) -> Nodes:
    return [builder.part(several, place, _shape(out), dtype_of(out)) for place, out in enumerate(operation.outvars)]


def _as_it_is(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    make = partial(builder.node, operation.primitive.name, _whole(builder, inputs, operation.invars), operation.params)
    if operation.primitive.multiple_results:
        return _parts(builder, make((), np.dtype(object), operation), operation)
    return [make(_shape(operation.outvars[0]), dtype_of(operation.outvars[0]), operation)]


def _elementwise(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    name, dtype = operation.primitive.name, dtype_of(operation.outvars[0])
    if name == "add_any":
        return [builder.elementwise("add", inputs, dtype)]
    return [builder.elementwise(name, inputs, dtype, operation)]


def _cipher(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    words = builder.elementwise(operation.primitive.name, inputs, np.dtype(object), operation)
    return [builder.part(words, place, words.shape, dtype_of(out)) for place, out in enumerate(operation.outvars)]


def _call(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    inner = called_by(operation)
    assert inner is not None
    return translate(builder, inner, inputs)


def _broadcast(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    whole, places = _shape(operation.outvars[0]), operation.params["broadcast_dimensions"]
    if 0 in whole or list(places) != sorted(places):
        return _as_it_is(builder, operation, inputs)
    lengths = dict(zip(places, inputs[0].shape, strict=True))
    return [builder.reshape(inputs[0], tuple(lengths.get(axis, 1) for axis in range(len(whole))))]


def _reshape(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    old = _shape(operation.invars[0])
    order = (operation.primitive.name == "reshape" and operation.params["dimensions"]) or range(len(old))
    old = tuple(old[axis] for axis in order)
    return [builder.regroup(builder.transpose(inputs[0], order), old, _shape(operation.outvars[0]))]


def _slice(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    starts, stops, steps = (operation.params[name] for name in ("start_indices", "limit_indices", "strides"))
    return [builder.slice(inputs[0], list(map(range, starts, stops, steps or [1] * len(starts))))]


def _dynamic_slice(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    if any(start.value is None for start in inputs[1:]):
        return _as_it_is(builder, operation, inputs)
    axes = zip(inputs[1:], operation.params["slice_sizes"], _shape(operation.invars[0]), strict=True)
    firsts = [(int(np.clip(np.asarray(start.value), 0, whole - size)), size) for start, size, whole in axes]
    return [builder.slice(inputs[0], [range(first, first + size) for first, size in firsts])]


def _split(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    axis, whole, pieces, start = operation.params["axis"], _shape(operation.invars[0]), [], 0
    for length, out in zip(operation.params.get("sizes", [1] * whole[axis]), operation.outvars, strict=True):
        ranges = [range(start, start + length) if each == axis else range(own) for each, own in enumerate(whole)]
        pieces.append(builder.regroup(builder.slice(inputs[0], ranges), with_length(whole, axis, length), _shape(out)))
        start += length
    return pieces


def _concatenate(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    axis = operation.params["dimension"]
    return [builder.concatenate(inputs, [_shape(atom)[axis] for atom in operation.invars], axis)]


def _stack(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    axis = operation.params["axis"]
    pieces = [builder.reshape(node, (*node.shape[:axis], 1, *node.shape[axis:])) for node in inputs]
    return [builder.concatenate(pieces, [1] * len(pieces), axis)]


def _iota(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    whole, axis = _shape(operation.outvars[0]), operation.params["dimension"]
    shape = with_length(tuple(min(1, length) for length in whole), axis, whole[axis])
    counts = np.arange(whole[axis], dtype=dtype_of(operation.outvars[0]))
    return [builder.constant(np.resize(counts, shape))]


def _reduce(name: str, builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    if 0 in (whole := _shape(operation.invars[0])):
        inputs = _whole(builder, inputs, operation.invars)
    return [builder.reduce(name, inputs[0], operation.params.get("axes", range(len(whole))), whole)]


def _product(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    """Only the axes that the factors share are stored whole."""
    (summed, batch), dtype = operation.params["dimension_numbers"], dtype_of(operation.outvars[0])
    if any(node.dtype != dtype for node in inputs):
        return _as_it_is(builder, operation, inputs)
    factors, free, summed, batch = [], list[int](), list(summed), list(batch)
    for side, (node, atom) in enumerate(zip(inputs, operation.invars, strict=True)):
        shared, whole = {*summed[side], *batch[side]}, _shape(atom)
        node = builder.expand(node, tuple((whole if a in shared else node.shape)[a] for a in range(len(whole))))
        own = [axis for axis in range(len(whole)) if axis not in shared]
        free += [node.shape[axis] for axis in own]
        if _is_design(builder, node) and not (len(own) > 1 and own[-1] == len(whole) - 1):
            order = list(range(len(whole)))
            order.insert(len(batch[side]), order.pop())
            node = builder.transpose(node, order)
            summed[side], batch[side] = (tuple(map(order.index, axes[side])) for axes in (summed, batch))
        factors.append(node)
    shape = (*(factors[0].shape[axis] for axis in batch[0]), *free)
    params = {"dimension_numbers": (tuple(summed), tuple(batch))}
    return [builder.node("dot_general", factors, params, shape, dtype)]


def _is_design(builder: Builder, factor: Node) -> bool:
    """Many rows of a few columns, used again and again. Its products are twice as quick with the rows last."""
    is_reused = not factor.varies or factor.scope is not builder.scope
    return is_reused and len(factor.shape) > 1 and factor.shape[-1] <= _FEW_COLUMNS and factor.shape[-2] >= _MANY_ROWS


def _arguments(builder: Builder, atoms: Sequence[Var | Literal]) -> list[Node]:
    return [builder.argument(_shape(atom), dtype_of(atom)) for atom in atoms]


def _while(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    params = operation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    with builder.entering(is_loop=True) as scope:
        state = _arguments(builder, operation.outvars)
        (going,) = translate(builder, params["cond_jaxpr"], [*inputs[:first], *state])
        after = translate(builder, params["body_jaxpr"], [*inputs[first:second], *state])
        if members := params["cond_jaxpr"].out_avals[0].shape:  # under vmap, each member stops at its own step
            after = [_where(builder, going, new, old) for new, old in zip(after, state, strict=True)]
            going = builder.reduce("or", builder.expand(going, members), range(len(members)), members)
        test = Body.of(scope, state, [going])
        body = Body.of(scope, state, _whole(builder, after, operation.outvars))
    start = _whole(builder, inputs[second:], operation.outvars)
    return _parts(builder, builder.control("while", start, [test, body]), operation)


def _where(builder: Builder, chosen: Node, new: Node, old: Node) -> Node:
    """`chosen` has the first axes of the others."""
    chosen = builder.reshape(chosen, chosen.shape + (1,) * (len(old.shape) - len(chosen.shape)))
    return builder.elementwise("select_n", [chosen, old, new], old.dtype)


def _scan(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    params, code = operation.params, operation.params["jaxpr"]
    inner = getattr(code, "jaxpr", code)
    # What is scanned over, and what is stacked, has one more axis outside the loop than inside.
    carried = sum(_shape(a) == _shape(b) for a, b in zip(operation.outvars, inner.outvars, strict=True))
    fixed = sum(_shape(a) == _shape(b) for a, b in zip(operation.invars, inner.invars, strict=True)) - carried
    if not params["length"]:
        return _as_it_is(builder, operation, inputs)
    with builder.entering(is_loop=True) as scope:
        arguments = _arguments(builder, inner.invars[fixed:])
        after = translate(builder, code, [*inputs[:fixed], *arguments])
        body = Body.of(scope, arguments, _whole(builder, after, inner.outvars))
    start = _whole(builder, inputs[fixed:], operation.invars[fixed:])
    loop = builder.control("repeat", start, [body], carried=carried, length=params["length"], reverse=params["reverse"])
    return _parts(builder, loop, operation)


def _cond(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    branches, (which, *operands), blocks = operation.params["branches"], inputs, []
    if which.value is not None:
        return translate(builder, branches[np.clip(int(which.value), 0, len(branches) - 1)], operands)
    for branch in branches:
        with builder.entering(is_loop=False) as scope:
            results = _whole(builder, translate(builder, branch, operands), operation.outvars)
            blocks.append(Body.of(scope, (), results))
    return _parts(builder, builder.control("cond", [which], blocks), operation)


def _platform(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    if jax.default_backend() != "cpu":
        return _as_it_is(builder, operation, inputs)
    place = next(place for place, own in enumerate(operation.params["platforms"]) if own is None or "cpu" in own)
    return [builder.constant(np.asarray(place, dtype_of(operation.outvars[0])))]


def _random(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    """By the generator's own definition in JAX, so that only its cipher is ours."""
    name, params, key = operation.primitive.name, operation.params, operation.invars[0]
    generator = getattr(dtype_of(key), "_impl", None)
    is_familiar = params.keys() <= {"shape", "bit_width", "out_sharding", "num_streams"} and len(operation.outvars) == 1
    if (
        generator is None
        or not is_familiar
        or (name == "random_fold_in" and _shape(key) != _shape(operation.invars[1]))
    ):
        return _as_it_is(builder, operation, inputs)

    def on_words(words: Array, *data: Array) -> Array:
        if words.ndim > 1:
            return jax.vmap(on_words)(words, *data)
        if name == "random_bits":
            return generator.random_bits(words, params["bit_width"], params["shape"])
        return generator.split(words, params["shape"]) if name == "random_split" else generator.fold_in(words, *data)

    def on_keys(keys: Array, *data: Array) -> Array:
        # Without the barrier XLA compiles the cipher again, and runs it again, for each reader of its words.
        words = jax.lax.optimization_barrier(on_words(jax.random.key_data(keys), *data))
        return words if name == "random_bits" else jax.random.wrap_key_data(words, impl=jax.random.key_impl(keys))

    with operation.ctx.manager:
        return translate(builder, jax.make_jaxpr(on_keys)(*(atom.aval for atom in operation.invars)), inputs)


def _linear_solve(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    lengths = operation.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    given = [*inputs[first : first + lengths.solve], *inputs[sum(lengths) :]]
    return translate(builder, operation.params["jaxprs"].solve, given)


def _expansion(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    """Of a primitive that JAX defines by simpler ones."""
    with operation.ctx.manager:
        expand = partial(operation.primitive.to_lojax, **operation.params)
        return translate(builder, jax.make_jaxpr(expand)(*(atom.aval for atom in operation.invars)), inputs)


def _words(builder: Builder, operation: JaxprEqn, inputs: Nodes) -> Nodes:
    return inputs[0].inputs if inputs[0].name == "random_wrap" else _as_it_is(builder, operation, inputs)


_READINGS: dict[str, _Reading] = {
    **dict.fromkeys([*ELEMENTWISE, "add_any"], _elementwise),
    **dict.fromkeys(CIPHERS, _cipher),
    **dict.fromkeys(_IDENTITIES, lambda _, __, inputs: inputs),
    **{f"unvmap_{name}": partial(_reduce, by) for name, by in {"any": "or", "all": "and", "max": "max"}.items()},
    **dict.fromkeys(CALLS, _call),
    **{f"reduce_{name}": partial(_reduce, by) for name, by in _REDUCTIONS.items()},
    **dict.fromkeys(["reshape", "squeeze"], _reshape),
    **dict.fromkeys(["split", "unstack"], _split),
    **dict.fromkeys(["random_bits", "random_split", "random_fold_in"], _random),
    "random_unwrap": _words,
    "custom_linear_solve": _linear_solve,
    "call_hi_primitive": _expansion,
    "broadcast_in_dim": _broadcast,
    "transpose": lambda builder, operation, inputs: [builder.transpose(inputs[0], operation.params["permutation"])],
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "concatenate": _concatenate,
    "stack": _stack,
    "iota": _iota,
    "dot_general": _product,
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "platform_index": _platform,
}
