"""Marks a sampler's result, in which NaN means that a value could not be drawn and not that it is missing by design."""

from collections.abc import Sequence

import jax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

# An identity that stays in the trace, where a study can find it.
_undrawn = Primitive("undrawn")


def _differentiate(
    primals: Sequence[jax.Array], tangents: Sequence[jax.Array], reason: str
) -> tuple[jax.Array, jax.Array]:
    return _undrawn.bind(primals[0], reason=reason), tangents[0]


_undrawn.def_impl(lambda values, reason: values)
_undrawn.def_abstract_eval(lambda values, reason: values)
ad.primitive_jvps[_undrawn] = _differentiate
batching.defvectorized(_undrawn)
mlir.register_lowering(_undrawn, lambda context, values, reason: [values])


def nan_if(reason: str, draws: jax.Array) -> jax.Array:
    """The draws themselves. `reason` says why any of them is NaN."""
    return _undrawn.bind(draws, reason=reason)


def is_mark(operation: JaxprEqn) -> bool:
    return operation.primitive is _undrawn
