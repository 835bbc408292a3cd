"""Working factors: values that follow θ while solving but are constant in Ω_i."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

# A user context is part of jit's cache key, so a jitted helper is never reused in the wrong mode.
_held = jax.make_user_context(default_value=False)

# Unlike stop_gradient, this identity stays in the graph after one derivative. Ω_i can hold it
# constant while an outer jax.grad of Ω_i still sees through it.
_working = Primitive("working")


def _differentiate(
    primals: Sequence[jax.Array], tangents: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array | ad.Zero]:
    value = _working.bind(primals[0])
    return value, ad.Zero(jax.typeof(value).to_tangent_aval()) if _held.value else tangents[0]


_working.def_impl(lambda x: x)
_working.def_abstract_eval(lambda x: x)
ad.primitive_jvps[_working] = _differentiate
batching.defvectorized(_working)
mlir.register_lowering(_working, lambda context, x: [x])


def working(x: T) -> T:
    """Marks a working factor: it follows θ while solving, and is constant in Ω_i = −∂U_i/∂θ'.

    With U_i = working(D'V⁻¹)(y − μ), autodiff gives the expected information Ω_i = D'V⁻¹D.

    Args:
        x: An array or a pytree of arrays.
    """
    return jax.tree.map(lambda leaf: _working.bind(jnp.asarray(leaf)), x)


def holding_working_factors(held: bool = True) -> AbstractContextManager[None]:
    """Derivatives taken inside this context treat working factors as constants."""
    return _held(held)
