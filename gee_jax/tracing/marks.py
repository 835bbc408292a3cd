"""Identities that stay in a trace, to mark working factors and the values that a sampler could not draw."""

from collections import OrderedDict
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from gee_jax.tracing.jaxprs import Code, Rewrite, as_recorded, called_by, operations_in
from gee_jax.tracing.operations import SAMPLER
from gee_jax.tracing.traced import HELD, Traced

T = TypeVar("T")


def _mark(name: str, is_constant: Callable[[], bool] = lambda: False) -> Primitive:
    mark = Primitive(name)

    def differentiate(primals: list[Array], tangents: list[Array], **params: str) -> tuple[Array, Array | ad.Zero]:
        value = mark.bind(primals[0], **params)
        return value, ad.Zero(jax.typeof(value).to_tangent_aval()) if is_constant() else tangents[0]

    mark.def_impl(lambda value, **_: value)
    mark.def_abstract_eval(lambda value, **_: value)
    ad.primitive_jvps[mark] = differentiate
    batching.defvectorized(mark)
    mlir.register_lowering(mark, lambda context, value, **_: [value])
    return mark


# Unlike stop_gradient, this identity stays in the graph after one derivative. Ω_i can hold it
# constant while an outer jax.grad of Ω_i still sees through it.
_working = _mark("working", lambda: HELD.value)
_undrawn = _mark("undrawn")


def working(x: T) -> T:
    """Marks a working factor: it follows θ while solving, and is constant in Ω_i = −∂U_i/∂θ'.

    With U_i = working(D'V⁻¹)(y − μ), autodiff gives the expected information Ω_i = D'V⁻¹D.

    Args:
        x: An array or a pytree of arrays.

    Returns:
        `x`, with the same values.

    Examples:
        >>> import gee_jax as gj
        >>> weighted = gj.Equation(lambda mu, row: gj.working(1 / mu) * (row["y"] - mu), init=1.0)
        >>> gj.fit(weighted, {"y": [1.0, 2.0, 4.0, 9.0]}).omegas.round(2).ravel().tolist()  # 1/μ, whatever y is
        [0.25, 0.25, 0.25, 0.25]
    """
    return jax.tree.map(lambda leaf: _working.bind(jnp.asarray(leaf)), x)


def holding_working_factors(held: bool = True) -> AbstractContextManager[None]:
    """Derivatives taken inside this context treat working factors as constants."""
    return HELD(held)


def nan_if(reason: str, draws: Array) -> Array:
    """The draws themselves, marked as a sampler's. `reason` says why any of them is NaN."""
    return _undrawn.bind(draws, reason=reason)


def undrawn_as(value: float) -> Rewrite:
    """Puts a number in place of every NaN that a sampler gives."""
    return Rewrite(SAMPLER, lambda _, draws: [jnp.where(jnp.isnan(draws[0]), value, draws[0])])


def watched(generate: Traced, *arguments: PyTree) -> tuple[PyTree, dict[str, Array]]:
    """The data, and for each reason of `nan_if` whether it may have left a value undrawn."""
    doubts = OrderedDict[str, Array]()  # JAX would sort a plain dict, and put causes after their effects

    def rule(operation: JaxprEqn, operands: list[Array]) -> list[Array]:
        marks = list(filter(SAMPLER, operations_in([operation])))
        if marks and (inner := called_by(operation)) is not None:
            return Code.of(inner.jaxpr).run([*inner.consts, *operands], rule)
        for mark in marks:  # nothing can be seen inside a loop or a branch
            flag = jnp.isnan(operands[0]).any() if mark is operation else jnp.asarray(True)
            doubts[mark.params["reason"]] = doubts.get(mark.params["reason"], False) | flag
        return as_recorded(operation, operands)

    return generate.trace_for(*arguments).run(rule, *arguments), doubts
