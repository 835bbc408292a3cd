"""Follows θ through a jaxpr, to see whether anything that is compared or rounded reaches the result."""

from collections.abc import Sequence
from enum import IntEnum

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from gee_jax.engine.jaxprs import is_float

_ROUNDING = ("sign", "floor", "ceil", "round", "rem")
DECLARED_CONSTANT = ("working", "stop_gradient")
OWN_DERIVATIVE = ("custom_jvp_call", "custom_vjp_call")


class Dependence(IntEnum):
    NONE = 0
    SMOOTH = 1
    MAY_JUMP = 2


def dependence(jaxpr: Jaxpr, inputs: Sequence[Dependence]) -> Dependence:
    """The roughest among the outputs."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def of(atom: Var | Literal) -> Dependence:
        return Dependence.NONE if isinstance(atom, Literal) else known.get(atom, Dependence.NONE)

    for operation in jaxpr.eqns:
        known |= dict.fromkeys(operation.outvars, _through(operation, list(map(of, operation.invars))))
    return max(map(of, jaxpr.outvars), default=Dependence.NONE)


def _through(operation: JaxprEqn, operands: list[Dependence]) -> Dependence:
    name, roughest = operation.primitive.name, max(operands, default=Dependence.NONE)
    if roughest == Dependence.NONE or name in DECLARED_CONSTANT:
        return Dependence.NONE
    if name in OWN_DERIVATIVE:
        return roughest
    nested = list(jaxprs_in_params(operation.params))
    if name == "jit":
        return dependence(nested[0], operands)
    if nested:  # a loop passes what it has on from one turn to the next
        return max(roughest, *(dependence(inner, [roughest] * len(inner.invars)) for inner in nested))
    if name == "is_finite" or (name in ("eq", "ne") and _tests_one_value(operation)):
        return Dependence.NONE if roughest == Dependence.SMOOTH else roughest
    discrete = name in _ROUNDING or not all(map(is_float, operation.outvars))
    return Dependence.MAY_JUMP if discrete else roughest


def _tests_one_value(operation: JaxprEqn) -> bool:
    left, right = operation.invars
    return left is right or isinstance(left, Literal) or isinstance(right, Literal)
