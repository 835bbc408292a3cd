"""Arithmetic on integers and booleans that gives another number than it does on paper."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from gee_jax.checks.probes import changed_by
from gee_jax.checks.subject import Subject
from gee_jax.engine.advice import CARET_ADVICE, FLOAT_ADVICE
from gee_jax.engine.jaxprs import Rewrite, as_recorded, dtype_of, is_float
from gee_jax.engine.tracing import operations_of
from gee_jax.errors import DataError, listing

INTEGER_FAULT = (
    f"raises an integer to a negative power, or overflows one, which gives a meaningless number. {FLOAT_ADVICE}"
)


def require_sound_integers(subject: Subject) -> None:
    if (changed := changed_by(INTEGERS, subject)).any():
        raise DataError(f"In {subject.places(changed.any(1))}, block {subject.blocks(changed.any(0))} {INTEGER_FAULT}")


def missing_taken_as_a_value(subject: Subject) -> list[str]:
    if not any(map(_CASTS.applies, operations_of(subject.problem.system))):
        return []
    columns = (column for group in subject.problem.groups for column in group.columns.values())
    if not any(np.isnan(column).any() for column in columns) or not (changed := changed_by(_CASTS, subject)).any():
        return []
    return [
        f"Block {subject.blocks(changed.any(0))} takes a missing value as the integer 0 or as true, in "
        f"{subject.places(changed.any(1))}. Drop those rows, or treat them by jnp.isnan."
    ]


def _blocks_that(subject: Subject, does: Callable[[JaxprEqn], bool]) -> list[str]:
    return [each.block.name for each in subject.problem.blocks if any(map(does, operations_of(each.equation)))]


def carets_on_integers(subject: Subject) -> list[str]:
    blocks = _blocks_that(subject, _is_exclusive_or_of_integers)
    return [f"Block {listing(blocks)} applies ^ to integers. {CARET_ADVICE}"] if blocks else []


def _is_exclusive_or_of_integers(operation: JaxprEqn) -> bool:
    """On booleans it is meant, and random generators use it on unsigned integers."""
    return operation.primitive.name == "xor" and jnp.issubdtype(dtype_of(operation.outvars[0]), jnp.signedinteger)


def boolean_products(subject: Subject) -> list[str]:
    blocks = _blocks_that(subject, is_boolean_product)
    message = (
        f"Block {listing(blocks)} takes a matrix product of booleans, which says whether any pair is true and not how "
        "many are. Make one side a number, as in (1.0 * a) @ b."
    )
    return [message] if blocks else []


def is_boolean_product(operation: JaxprEqn) -> bool:
    return operation.primitive.name == "dot_general" and dtype_of(operation.outvars[0]) == np.dtype(bool)


def _may_wrap(operation: JaxprEqn) -> bool:
    """JAX writes a power of integers out as a loop that shifts the exponent's last six bits. Nothing else does so."""
    if operation.primitive.name not in ("shift_right_logical", "integer_pow", "square", "mul"):
        return False
    scales = operation.primitive.name == "mul" and any(isinstance(atom, Literal) for atom in operation.invars)
    return not scales and jnp.issubdtype(dtype_of(operation.outvars[0]), jnp.signedinteger)


def _wrap_otherwise(operation: JaxprEqn, operands: list[Array]) -> list[Array]:
    (value,), first = as_recorded(operation, operands), jnp.asarray(operands[0], float)
    if operation.primitive.name == "shift_right_logical":
        return [jnp.where((first < 0) | (first >= 64), 0, value)]
    exact = first * operands[1] if len(operands) == 2 else first ** operation.params.get("y", 2)
    return [jnp.where(jnp.abs(exact) > float(jnp.iinfo(value.dtype).max), value // 2 + 1, value)]


def _casts_a_float(operation: JaxprEqn) -> bool:
    """As a condition, a float is compared with zero."""
    if operation.primitive.name == "ne":
        return is_float(operation.invars[0]) and isinstance(other := operation.invars[1], Literal) and other.val == 0
    is_cast = operation.primitive.name == "convert_element_type"
    return is_cast and is_float(operation.invars[0]) and not is_float(operation.outvars[0])


def _cast_otherwise(operation: JaxprEqn, operands: list[Array]) -> list[Array]:
    (value,) = as_recorded(operation, operands)
    return [jnp.where(jnp.isnan(operands[0]), ~value if value.dtype == bool else value + 1, value)]


INTEGERS = Rewrite(_may_wrap, _wrap_otherwise)
_CASTS = Rewrite(_casts_a_float, _cast_otherwise)
