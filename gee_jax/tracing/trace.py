"""One trace of a user's function: what it computed, at one moment, for arguments of given shapes."""

import functools
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple, ParamSpec, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, Var
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from gee_jax.tracing.digest import Digest, digest
from gee_jax.tracing.jaxprs import Code, Kind, Rewrite, Rule, as_recorded, dtype_of, is_float, operations_in
from gee_jax.tracing.operations import CALLBACKS_IN_TURN, CUSTOM_DERIVATIVE, CUSTOM_VJP
from gee_jax.types import ArrayFunction, Numbers

P = ParamSpec("P")
T = TypeVar("T")

# Numbers in these operations become arguments, so that another value compiles nothing. An exponent is better fixed.
_ARITHMETIC = frozenset(["add", "sub", "mul", "div", "max", "min", "lt", "le", "gt", "ge"])


def in_full_precision(fn: Callable[P, T]) -> Callable[P, T]:
    """Keeps float32 products in float32, where a recent GPU would round their factors to 10 bits (TF32).

    A product's precision is fixed when it is traced, so this belongs on whatever begins a trace.
    """

    @functools.wraps(fn)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    return precise


class Outline(NamedTuple):
    """A pytree with only the shape and type of each array."""

    structure: PyTreeDef
    leaves: tuple[Hashable, ...]

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(_shape_of(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves))

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [leaf for leaf in self.leaves if isinstance(leaf, jax.ShapeDtypeStruct)]

    def filled(self, arrays: Sequence[Numbers | jax.ShapeDtypeStruct]) -> PyTree:
        remaining = iter(arrays)
        leaves = [next(remaining) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


def arrays_in(tree: PyTree) -> list[Numbers]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def is_concrete(tree: PyTree) -> bool:
    """Whether its values are known now, and not only once a compiled program runs."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@dataclass(frozen=True)
class Program:
    """The part of a trace that is compiled in. Equal programs share a compilation."""

    recorded: Code | Callable[[], Code] = field(compare=False, repr=False)  # after unpickling, made on demand
    digest: Digest
    arguments: Outline
    results: Outline
    rewrite: Rewrite | None

    @property
    def code(self) -> Code:
        return self.recorded if isinstance(self.recorded, Code) else self.recorded()


class Trace(eqx.Module):
    """The values that the function read from outside are leaves, and so are arguments of a compiled program."""

    constants: tuple[Numbers, ...]
    numbers: Numbers
    program: Program = eqx.field(static=True)

    @classmethod
    @in_full_precision
    def of(cls, function: ArrayFunction, arguments: Outline, rewrite: Rewrite | None = None) -> Self:
        results = []

        def on_arrays(*arrays: Array) -> list[Numbers]:  # a new function each time, or JAX would reuse an old trace
            value = function(*arguments.filled(arrays))
            results.append(Outline.of(value))
            return arrays_in(value)

        closed = jax.make_jaxpr(on_arrays)(*arguments.shapes)
        if any(map(CALLBACKS_IN_TURN.applies, operations_in(closed.jaxpr.eqns))):
            closed = CALLBACKS_IN_TURN.applied(closed)
        code, numbers = _numbers_as_inputs(Code.of(closed.jaxpr))
        constants = tuple(_copied(value, var) for value, var in zip(closed.consts, closed.jaxpr.constvars, strict=True))
        program = Program(code, _digest_of(code), arguments, results[0], rewrite)
        return cls(constants, np.array(numbers, jax.dtypes.canonicalize_dtype(float)), program)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.run(self.program.rewrite.run if self.program.rewrite else as_recorded, *arguments)

    def run(self, rule: Rule, *arguments: PyTree) -> PyTree:
        program = self.program
        inputs = [*(self.numbers[place] for place in range(len(self.numbers))), *self.constants, *arrays_in(arguments)]
        return program.results.filled(program.code.run(inputs, rule))

    @property
    def fingerprint(self) -> Digest:
        """Of the program and of every value that it read. Its text is the same in every process."""
        return digest(self.program.digest, self.numbers, self.constants)

    def holds(self, rewrite: Rewrite) -> bool:
        return self.count(rewrite.applies) > 0

    def count(self, kind: Kind) -> int:
        return sum(map(kind, operations_in(self.program.code.operations)))

    def rewritten(self, rewrite: Rewrite) -> Self:
        return replace(self, program=replace(self.program, rewrite=rewrite))


def _shape_of(array: Numbers) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True))


def _copied(constant: Numbers, variable: Var) -> Numbers:
    """The user may overwrite an array later."""
    if not is_concrete(constant) or jax.dtypes.issubdtype(dtype_of(variable), jax.dtypes.extended):
        return constant
    return np.array(constant, dtype_of(variable))


def _numbers_as_inputs(code: Code) -> tuple[Code, list[float]]:
    numbers: dict[Var, float] = {}

    def as_input(atom: Var | Literal) -> Var | Literal:
        if not isinstance(atom, Literal) or np.ndim(atom.val) or dtype_of(atom) != jax.dtypes.canonicalize_dtype(float):
            return atom
        variable = Var(atom.aval)
        numbers[variable] = float(atom.val)
        return variable

    operations = [
        each.replace(invars=list(map(as_input, each.invars))) if each.primitive.name in _ARITHMETIC else each
        for each in code.operations
    ]
    return Code([*numbers, *code.inputs], operations, code.outputs), list(numbers.values())


def _digest_of(code: Code) -> Digest:
    with suppress(Exception):  # not every input has a derivative, as where data go to a callback
        return digest(code, _custom_derivatives(code))
    # The derivative in θ alone may still exist, and use these rules. One that cannot be read equals no other.
    whole, rules = digest(code, []), object()
    with suppress(Exception):
        custom = filter(CUSTOM_DERIVATIVE, operations_in(code.operations))
        rules = digest([_custom_derivatives(Code.of_operation(each), each.params["num_consts"]) for each in custom])
    return whole._replace(opaque=(*whole.opaque, rules))


def _custom_derivatives(code: Code, held: int = 0) -> list[object]:
    """JAX calls a custom derivative only when it needs one, so a change in it shows only in a traced derivative."""
    custom = list(filter(CUSTOM_DERIVATIVE, operations_in(code.operations)))
    moving = [number for number, variable in enumerate(code.inputs) if is_float(variable) and number >= held]

    def derivative(*inputs: Array) -> PyTree:
        def of_floats(*floats: Array) -> list[Array]:
            changed = dict(zip(moving, floats, strict=True))
            results = code.run([changed.get(number, value) for number, value in enumerate(inputs)])
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.floating)]

        floats = [inputs[number] for number in moving]
        if not any(map(CUSTOM_VJP, custom)):
            return jax.jvp(of_floats, floats, floats)
        results, pull_back = jax.vjp(of_floats, *floats)
        return pull_back(results)

    if not custom:
        return []
    closed = jax.make_jaxpr(derivative)(*(variable.aval for variable in code.inputs))
    return [Code.of(closed.jaxpr), list(closed.consts)]
