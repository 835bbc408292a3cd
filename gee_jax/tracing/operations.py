"""Plain names for the kinds of operation that other folders look for, and for the rewrites that they apply.

Give a kind to `uses` or `count`, and a rewrite to `rewritten`, all in `traced.py`.
"""

from dataclasses import dataclass
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal
from jax.lax import GatherScatterMode

from gee_jax.errors import DataError
from gee_jax.tracing.jaxprs import Kind, Rewrite, as_recorded, dtype_of, is_float

_CALLBACKS = ("pure_callback", "io_callback")


def _kind(*primitives: str, giving: type | None = None) -> Kind:
    return lambda operation: operation.primitive.name in primitives and (giving is None or _gives(operation, giving))


def _gives(operation: JaxprEqn, dtype: type) -> bool:
    return jnp.issubdtype(dtype_of(operation.outvars[0]), dtype)


WHILE_LOOP = _kind("while")  # has no reverse mode
CUSTOM_VJP = _kind("custom_vjp_call")  # has no forward mode
CUSTOM_DERIVATIVE = _kind("custom_jvp_call", "custom_vjp_call")
HELD_CONSTANT = _kind("working", "stop_gradient")
SAMPLER = _kind("undrawn")  # the mark that `nan_if` leaves on its draws
SELECTION = _kind("select_n", giving=jnp.floating)  # between numbers, as by `jnp.where`
ROUGH = _kind("lt", "le", "gt", "ge", "max", "min", "abs", "sign", "floor", "ceil", "round", "rem", "sort")  # kinks too
BOOLEAN_PRODUCT = _kind("dot_general", giving=jnp.bool_)
OR = _kind("or")  # also the sum of two booleans
CALLBACK = _kind(*_CALLBACKS)  # has no derivative
INTEGER_XOR = _kind("xor", giving=jnp.signedinteger)  # random generators use it on unsigned integers


def _may_wrap(operation: JaxprEqn) -> bool:
    """JAX writes a power of integers out as a loop that shifts the exponent's last six bits. Nothing else does so."""
    if operation.primitive.name not in ("shift_right_logical", "integer_pow", "square", "mul"):
        return False
    scales = operation.primitive.name == "mul" and any(isinstance(atom, Literal) for atom in operation.invars)
    return not scales and _gives(operation, jnp.signedinteger)


def _wrap_otherwise(operation: JaxprEqn, operands: list[Array]) -> list[Array]:
    (value,), first = as_recorded(operation, operands), jnp.asarray(operands[0], float)
    if operation.primitive.name == "shift_right_logical":
        return [jnp.where((first < 0) | (first >= 64), 0, value)]
    exact = first * operands[1] if len(operands) == 2 else first ** operation.params.get("y", 2)
    return [jnp.where(jnp.abs(exact) > float(jnp.iinfo(value.dtype).max), value // 2 + 1, value)]


def _may_hide_nan(operation: JaxprEqn) -> bool:
    """Casts and comparisons give an ordinary value for NaN, and so does the derivative of a kink in a loss."""
    name, operands = operation.primitive.name, operation.invars
    if name == "convert_element_type":
        return is_float(operands[0]) and not is_float(operation.outvars[0])
    if name in ("eq", "ne"):  # jnp.isnan and jnp.isinf are written with these
        is_infinite = any(isinstance(atom, Literal) and np.isinf(atom.val).all() for atom in operands)
        return is_float(operands[0]) and operands[0] is not operands[1] and not is_infinite
    return name in ("lt", "le", "gt", "ge", "abs", "max", "min") and is_float(operands[0])


def _nan_otherwise(operation: JaxprEqn, operands: list[Array]) -> list[Array]:
    (value,), is_nan = as_recorded(operation, operands), jnp.isnan(operands[0]) | jnp.isnan(operands[-1])
    return [jnp.where(is_nan, ~value if value.dtype == bool else 2 * value + 1, value)]


def _is_unguarded_read(operation: JaxprEqn) -> bool:
    if operation.primitive.name != "gather":
        return operation.primitive.name == "dynamic_slice"
    mode, fill, dtype = operation.params["mode"], operation.params["fill_value"], dtype_of(operation.outvars[0])
    if mode == GatherScatterMode.CLIP:  # on purpose, unless it is what vmap makes of a plain index
        axes, sizes = operation.params["dimension_numbers"], operation.params["slice_sizes"]
        return not axes.collapsed_slice_dims and all(sizes[axis] == 1 for axis in axes.start_index_map)
    if mode != GatherScatterMode.FILL_OR_DROP:
        return True
    return fill is None or np.isnan(fill) or (jnp.issubdtype(dtype, jnp.signedinteger) and fill == jnp.iinfo(dtype).min)


def _read_otherwise(operation: JaxprEqn, operands: list[Array]) -> list[Array]:
    (value,), (table, *indices) = as_recorded(operation, operands), operands
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
        return [value]
    if operation.primitive.name == "gather":
        filling = _with(operation, mode=GatherScatterMode.FILL_OR_DROP, fill_value=0)
        in_range = as_recorded(filling, [jnp.ones(table.shape, jnp.int32), *indices])[0] == 1
    else:  # a wider window is clamped by design
        axes = zip(indices, table.shape, operation.params["slice_sizes"], strict=True)
        in_range = jnp.array([(index >= 0) & (index < size) for index, size, width in axes if width == 1]).all()
    other = ~value if value.dtype == bool else (2 * jnp.nan_to_num(value) + 1).astype(value.dtype)
    return [jnp.where(in_range, value, other)]


def _is_dropping_write(operation: JaxprEqn) -> bool:
    return operation.primitive.name.startswith("scatter") and operation.params["mode"] == GatherScatterMode.FILL_OR_DROP


def _write_otherwise(operation: JaxprEqn, operands: list[Array]) -> list[Array]:
    return as_recorded(_with(operation, mode=GatherScatterMode.CLIP), operands)


def _with(operation: JaxprEqn, **params: object) -> JaxprEqn:
    return operation.replace(params=operation.params | params)


# Probes. Each gives another answer wherever an operation has no right one, and the usual answer elsewhere.
INTEGERS = Rewrite(_may_wrap, _wrap_otherwise)  # that overflow, or are raised to a negative power
HIDDEN_NANS = Rewrite(_may_hide_nan, _nan_otherwise)  # that are cast or compared
READS = Rewrite(_is_unguarded_read, _read_otherwise)  # at an index out of range
WRITES = Rewrite(_is_dropping_write, _write_otherwise)  # likewise


def _cannot_be_mapped(operation: JaxprEqn) -> bool:
    return operation.primitive.name == "pure_callback" and operation.params["vmap_method"] is None


def _in_turn(operation: JaxprEqn, operands: list[Array]) -> list[Array]:
    return as_recorded(_with(operation, vmap_method="sequential"), operands)


# A user who writes for one row cannot know that it is mapped over all of them. One call for each is always right.
CALLBACKS_IN_TURN = Rewrite(_cannot_be_mapped, _in_turn)


def _passing_gradients(operation: JaxprEqn, operands: list[Array]) -> list[Array]:
    return as_recorded(operation, jax.lax.stop_gradient(operands)) if CALLBACK(operation) else operands


WITHOUT_STOP_GRADIENT = Rewrite(_kind("stop_gradient", *_CALLBACKS), _passing_gradients)


# Gives x**y its derivatives at x = 0 when y varies, as for a placebo dose raised to a fitted slope. There JAX
# multiplies an infinite slope by a base that does not move, and gets NaN.
def _has_varying_exponent(operation: JaxprEqn) -> bool:
    if operation.primitive.name != "pow":
        return False
    return not isinstance(operation.invars[1], Literal) and all(map(is_float, operation.invars))


def _power(operation: JaxprEqn, operands: list[Array]) -> list[Array]:
    base, exponent = operands
    (elsewhere,) = as_recorded(operation, [jnp.where(base == 0, 1, base), exponent])
    (constant,) = as_recorded(operation, jax.lax.stop_gradient(operands))
    # Only these two powers have a first or second derivative at zero that is finite and not zero.
    at_zero = jnp.where(exponent == 1, base, jnp.where(exponent == 2, base * base, constant))
    return [jnp.where(base == 0, at_zero, elsewhere)]


def _needs_repair(operation: JaxprEqn) -> bool:
    return _has_varying_exponent(operation) or CALLBACK(operation)


@dataclass(frozen=True)
class _Repair:
    subject: str

    def __call__(self, operation: JaxprEqn, operands: list[Array]) -> list[Array]:
        if not CALLBACK(operation):
            return _power(operation, operands)

        def refuse(*_: object) -> NoReturn:
            raise DataError(
                f"jax.{operation.primitive.name} has no derivative, but {self.subject} passes it a value that depends "
                "on the parameters. Write that step with jax.numpy, or give it its derivative with jax.custom_jvp "
                "(and in a loss, its second too). A callback on the data alone needs none."
            )

        call = jax.custom_jvp(lambda *values: as_recorded(operation, values))
        call.defjvp(refuse)
        return call(*operands)


def repairs(subject: str) -> Rewrite:
    """For a user's function that is differentiated: mends powers of zero, and explains a callback that cannot be."""
    return Rewrite(_needs_repair, _Repair(subject))
