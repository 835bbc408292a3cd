"""Reads, runs and rewrites jaxprs, JAX's record of what a function computes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import PyTree

from gee_jax.types import Numbers

# Says whether an operation is of some kind. `operations.py` names those that other folders look for.
Kind = Callable[[JaxprEqn], bool]
# Computes an operation's results from its operands, in its own way or by `as_recorded`.
Rule = Callable[[JaxprEqn, list[Array]], list[Array]]

_CONTROL_FLOW = ("jit", "scan", "while", "cond")


def as_recorded(operation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    primitive = operation.primitive
    with operation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(operation.params))
    return list(results) if primitive.multiple_results else [results]


class Rewrite(NamedTuple):
    """A rule for the operations that `applies` picks, inside loops and branches too."""

    applies: Kind
    rule: Rule

    def run(self, operation: JaxprEqn, operands: list[Array]) -> list[Array]:
        if self.applies(operation):
            return self.rule(operation, operands)
        if operation.primitive.name in _CONTROL_FLOW and any(map(self.applies, operations_in([operation]))):
            operation = operation.replace(params={name: self._inside(each) for name, each in operation.params.items()})
        return as_recorded(operation, operands)

    def _inside(self, parameter: object) -> object:
        if type(parameter) is tuple:
            return tuple(map(self._inside, parameter))
        if not isinstance(parameter, ClosedJaxpr):
            return parameter
        code, constants = Code.of(parameter.jaxpr), parameter.consts
        return jax.make_jaxpr(lambda *inputs: code.run([*constants, *inputs], self.run))(*parameter.in_avals)


class Code(NamedTuple):
    """A jaxpr without the values of its constants, which come first among the inputs."""

    inputs: list[Var]
    operations: list[JaxprEqn]
    outputs: list[Var | Literal]

    @classmethod
    def of(cls, jaxpr: Jaxpr) -> Self:
        return cls([*jaxpr.constvars, *jaxpr.invars], list(jaxpr.eqns), list(jaxpr.outvars))

    def run(self, inputs: Sequence[Numbers], rule: Rule = as_recorded) -> list[Array]:
        values: dict[Var, PyTree] = dict(zip(self.inputs, inputs, strict=True))

        def read(atom: Var | Literal) -> Array:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for operation in self.operations:
            values.update(zip(operation.outvars, rule(operation, list(map(read, operation.invars))), strict=True))
        return [jnp.asarray(read(atom)) for atom in self.outputs]

    def reached_from(self, sources: Iterable[Var]) -> tuple[list[JaxprEqn], bool]:
        """The operations that depend on some of the inputs, and whether any output does."""
        reached, operations = set(sources), []
        for operation in self.operations:
            if any(isinstance(atom, Var) and atom in reached for atom in operation.invars):
                reached.update(operation.outvars)
                operations.append(operation)
        return operations, any(isinstance(atom, Var) and atom in reached for atom in self.outputs)


def operations_in(operations: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    """These operations and all that are nested in them."""
    for operation in operations:
        yield operation
        for inner in jaxprs_in_params(operation.params):
            yield from operations_in(inner.eqns)


def dtype_of(atom: Var | Literal) -> np.dtype:
    """A token, which orders side effects, has none of its own."""
    return getattr(atom.aval, "dtype", np.dtype(bool))


def is_float(atom: Var | Literal) -> bool:
    return jnp.issubdtype(dtype_of(atom), jnp.floating)
