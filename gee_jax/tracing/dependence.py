"""Follows one argument through a function: whether it reaches the result, how smoothly, and what it decides."""

from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from itertools import compress

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import PyTree

from gee_jax.errors import DataError
from gee_jax.tracing.compilation import Compiled
from gee_jax.tracing.jaxprs import CALLS, Code, is_float, operations_in
from gee_jax.tracing.operations import CUSTOM_DERIVATIVE, HELD_CONSTANT, INTEGERS
from gee_jax.tracing.trace import Trace
from gee_jax.types import Numbers

_ROUNDING = ("sign", "floor", "ceil", "round", "rem")
# These may come and go with the type of a number, and change no value.
_INCIDENTAL = ("convert_element_type", "broadcast_in_dim")


def has_slope_in(function: Callable[[PyTree], Array], shapes: Sequence[jax.ShapeDtypeStruct]) -> np.ndarray:
    """For each array in the function's one argument, whether the code of the derivative reads it."""
    slope = jax.make_jaxpr(lambda point, direction: jax.jvp(function, (point,), (direction,))[1])
    code = Code.of(slope(shapes, shapes).jaxpr)
    return np.array([code.reached_from([direction])[1] for direction in code.inputs[-len(shapes) :]])


def reads_first_argument(trace: Trace) -> bool:
    """Whether the result depends on it. It must be one array, such as a key."""
    code = trace.program.code
    return _reaches_result(code, {code.inputs[-len(trace.program.arguments.shapes)]})


def _reaches_result(code: Code, reached: set[Var]) -> bool:
    for operation in code.operations:
        flags = [isinstance(atom, Var) and atom in reached for atom in operation.invars]
        if any(flags) and operation.primitive.name in CALLS:
            (inner,) = jaxprs_in_params(operation.params)
            flags = [_reaches_result(Code.of(inner), set(compress(inner.invars, flags)))]
        reached.update(operation.outvars if any(flags) else ())
    return any(isinstance(atom, Var) and atom in reached for atom in code.outputs)


def may_jump(function: Compiled, fixed: PyTree, theta: Numbers) -> bool:
    """Whether `function(fixed, theta)` depends on anything that compares or rounds `theta`. Nothing is compiled."""
    jaxpr = function.jaxpr(fixed, theta)
    return _roughest(jaxpr, [Dependence.NONE] * (len(jaxpr.invars) - 1) + [Dependence.SMOOTH]) == Dependence.MAY_JUMP


class Dependence(IntEnum):
    NONE = 0
    SMOOTH = 1
    MAY_JUMP = 2


def _roughest(jaxpr: Jaxpr, inputs: Sequence[Dependence]) -> Dependence:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def of(atom: Var | Literal) -> Dependence:
        return Dependence.NONE if isinstance(atom, Literal) else known.get(atom, Dependence.NONE)

    for operation in jaxpr.eqns:
        known |= dict.fromkeys(operation.outvars, _through(operation, list(map(of, operation.invars))))
    return max(map(of, jaxpr.outvars), default=Dependence.NONE)


def _through(operation: JaxprEqn, operands: list[Dependence]) -> Dependence:
    name, roughest = operation.primitive.name, max(operands, default=Dependence.NONE)
    if roughest == Dependence.NONE or HELD_CONSTANT(operation):
        return Dependence.NONE
    if CUSTOM_DERIVATIVE(operation):
        return roughest
    nested = list(jaxprs_in_params(operation.params))
    if name in CALLS:
        return _roughest(nested[0], operands)
    if nested:  # a loop passes what it has on from one turn to the next
        return max(roughest, *(_roughest(inner, [roughest] * len(inner.invars)) for inner in nested))
    if name == "is_finite" or (name in ("eq", "ne") and _tests_one_value(operation)):
        return Dependence.NONE if roughest == Dependence.SMOOTH else roughest
    discrete = name in _ROUNDING or not all(map(is_float, operation.outvars))
    return Dependence.MAY_JUMP if discrete else roughest


def _tests_one_value(operation: JaxprEqn) -> bool:
    left, right = operation.invars
    return left is right or isinstance(left, Literal) or isinstance(right, Literal)


def usable_as_arrays(
    generate: Callable[..., object], parameters: Mapping[str, object], arrays: Mapping[str, np.ndarray]
) -> list[str]:
    """Those parameters with which `generate(key, **parameters)` does the same when it gets them as traced `arrays`."""

    def code_with(names: list[str]) -> Code | None:
        def call(key: Array, traced: dict[str, Array]) -> object:
            return generate(key, **{**parameters, **traced})

        try:
            return Code.of(jax.make_jaxpr(call)(jax.random.key(0), {name: arrays[name] for name in names}).jaxpr)
        except DataError:
            if not names:
                raise
            return None
        except Exception:  # any real fault comes up again when the program is traced
            return None

    def is_faithful(names: list[str]) -> bool:
        if (code := code_with(names)) is None:
            return False
        key, *arguments = code.inputs[-1 - len(names) :]
        drawing = {id(operation) for operation in code.reached_from([key])[0]}
        unrandom = [operation for operation in code.reached_from(arguments)[0] if id(operation) not in drawing]
        if any(map(INTEGERS.applies, operations_in(unrandom))):  # Python's neither overflow nor fail on 2**-k
            return False
        if by_hand is None:  # the generator needs an array
            return True
        if _nested_integers(code) > _nested_integers(by_hand):  # likewise, in a call or a loop that also draws
            return False
        return _draws(code, key) == _draws(by_hand, by_hand.inputs[-1])  # a list or a test of type may lead elsewhere

    try:
        by_hand = code_with([]) if arrays else None
    except DataError:  # it refuses these very values, and must see them to say so
        return []
    if not arrays or is_faithful(list(arrays)):
        return list(arrays)
    return [name for name in arrays if is_faithful([name])]


def _nested_integers(code: Code) -> int:
    return sum(map(INTEGERS.applies, operations_in(code.operations))) - sum(map(INTEGERS.applies, code.operations))


def _draws(code: Code, key: Var) -> list[tuple[object, ...]]:
    """What is done with the key, step by step, and the shapes of the data."""
    operations = [each for each in code.reached_from([key])[0] if each.primitive.name not in _INCIDENTAL]
    return [*((each.primitive.name, *_shapes(each.outvars)) for each in operations), _shapes(code.outputs)]


def _shapes(atoms: Sequence[Var | Literal]) -> tuple[object, ...]:
    return tuple(getattr(atom.aval, "shape", None) for atom in atoms)


def depends_on(function: Callable[[PyTree], Array], shapes: Sequence[jax.ShapeDtypeStruct]) -> np.ndarray:
    """For each array in the function's one argument, whether its code reads it."""
    code = Code.of(jax.make_jaxpr(function)(shapes).jaxpr)
    return np.array([code.reached_from([each])[1] for each in code.inputs[-len(shapes) :]])
