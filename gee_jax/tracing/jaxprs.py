"""Reads, runs and rewrites jaxprs, JAX's record of what a function computes."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import PyTree

from gee_jax.types import Numbers

# Says whether an operation is of some kind. `operations.py` names those that other folders look for.
Kind = Callable[[JaxprEqn], bool]
# Computes an operation's results from its operands, in its own way or by `as_recorded`.
Rule = Callable[[JaxprEqn, list[Array]], list[Array]]

# These only call one jaxpr on their operands, once.
CALLS = ("jit", "remat2", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call")
# The parameters that hold a custom derivative, as a function that gives its jaxpr when JAX first needs it.
DERIVATIVE_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk")


def as_recorded(operation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    primitive = operation.primitive
    with operation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(operation.params))
    return list(results) if primitive.multiple_results else [results]


class Rewrite(NamedTuple):
    """A rule for the operations that `applies` picks, however they are nested."""

    applies: Kind
    rule: Rule

    def run(self, operation: JaxprEqn, operands: list[Array]) -> list[Array]:
        if self.applies(operation):
            return self.rule(operation, operands)
        if any(map(self.applies, operations_in([operation]))):
            inside = {
                name: self._in_rule(each) if name in DERIVATIVE_RULES else self._inside(each)
                for name, each in operation.params.items()
            }
            operation = operation.replace(params=inside)
        return as_recorded(operation, operands)

    def applied(self, closed: ClosedJaxpr) -> ClosedJaxpr:
        code = Code.of(closed.jaxpr)
        return jax.make_jaxpr(lambda *inputs: code.run([*closed.consts, *inputs], self.run))(*closed.in_avals)

    def _in_rule(self, rule: linear_util.WrappedFun) -> linear_util.WrappedFun:
        """Under a derivative the rule gives the value too, and the function itself is not called."""
        return linear_util.wrap_init(lambda *flags: self._inside(rule.call_wrapped(*flags)), debug_info=rule.debug_info)

    def _calling(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        closed, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        values = Code.of(closed.jaxpr).run([*closed.consts, *jax.tree.leaves(arguments)], self.run)
        return jax.tree.unflatten(jax.tree.structure(results), values)

    def _inside(self, parameter: object) -> object:
        if isinstance(parameter, tuple):
            return getattr(parameter, "_make", tuple)(map(self._inside, parameter))
        if isinstance(settings := getattr(parameter, "params", None), dict):  # see `_parameters`
            inside = {
                name: partial(self._calling, each) if callable(each) else self._inside(each)
                for name, each in settings.items()
            }
            vars(parameter := copy.copy(parameter)).update(inside, params=inside)
            return parameter
        if not isinstance(parameter, Jaxpr | ClosedJaxpr):
            return parameter
        whole = _closed(parameter)
        if not any(map(self.applies, operations_in(whole.jaxpr.eqns))):
            return parameter
        if (closed := self.applied(whole)).consts:  # not every operation can hold those, but a jit inside it can
            closed = jax.make_jaxpr(jax.jit(jaxpr_as_fun(closed)))(*whole.in_avals)
        if isinstance(parameter, ClosedJaxpr):
            return closed
        inputs, first = closed.jaxpr.invars, len(parameter.constvars)
        return closed.jaxpr.replace(constvars=inputs[:first], invars=inputs[first:], debug_info=parameter.debug_info)


class Code(NamedTuple):
    """A jaxpr without the values of its constants, which come first among the inputs."""

    inputs: list[Var]
    operations: list[JaxprEqn]
    outputs: list[Var | Literal]

    @classmethod
    def of(cls, jaxpr: Jaxpr) -> Self:
        return cls([*jaxpr.constvars, *jaxpr.invars], list(jaxpr.eqns), list(jaxpr.outvars))

    @classmethod
    def of_operation(cls, operation: JaxprEqn) -> Self:
        inputs = [Var(atom.aval) for atom in operation.invars]
        return cls(inputs, [operation.replace(invars=[*inputs])], list(operation.outvars))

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
        for inner in jaxprs_in_params(_parameters(operation)):
            yield from operations_in(inner.eqns)


def _parameters(operation: JaxprEqn) -> dict[str, object]:
    """Newer versions of JAX keep some operations, such as `custom_root`, in an object with parameters of its own."""
    return operation.params["_prim"].params if "_prim" in operation.params else operation.params


def called_by(operation: JaxprEqn) -> ClosedJaxpr | None:
    """For one of `CALLS`. Loops, branches and the like pass their operands on in ways of their own."""
    if operation.primitive.name not in CALLS:
        return None
    return _closed(next(each for each in operation.params.values() if isinstance(each, Jaxpr | ClosedJaxpr)))


def _closed(jaxpr: Jaxpr | ClosedJaxpr) -> ClosedJaxpr:
    """Constants without values become its first inputs. In newer versions of JAX the two classes are one."""
    if isinstance(jaxpr, ClosedJaxpr):
        return jaxpr
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return ClosedJaxpr(jaxpr.replace(constvars=[], invars=inputs, debug_info=jaxpr.debug_info.with_unknown_names()), [])


def dtype_of(atom: Var | Literal) -> np.dtype:
    """A token, which orders side effects, has none of its own."""
    return getattr(atom.aval, "dtype", np.dtype(bool))


def is_float(atom: Var | Literal) -> bool:
    return jnp.issubdtype(dtype_of(atom), jnp.floating)
