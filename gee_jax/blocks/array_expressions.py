"""A formula's Python code on JAX's arrays. Only what works row by row is allowed, so that a table gives the same."""

import ast
import operator
from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax import Array

from gee_jax.design.spelling import as_written
from gee_jax.design.terms import dotted_name, quoted_name
from gee_jax.engine.clusters import Rows
from gee_jax.errors import DataError, is_number

Evaluator = Callable[[Rows], Array | float]

_OPERATORS: dict[type[ast.AST], Callable[..., Array]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.BitAnd: jnp.logical_and,
    ast.BitOr: jnp.logical_or,
    ast.Invert: jnp.logical_not,
    ast.Eq: jnp.equal,
    ast.NotEq: jnp.not_equal,
    ast.Lt: jnp.less,
    ast.LtE: jnp.less_equal,
    ast.Gt: jnp.greater,
    ast.GtE: jnp.greater_equal,
}
_BARE = ("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "sin", "cos", "floor", "sign", "abs")
_OF_NUMPY = (*_BARE, "tan", "tanh", "arctan", "ceil", "square", "power", "minimum", "maximum", "clip", "where", "isnan")
_FUNCTIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(jnp, name) for name in _BARE},
    **{f"{module}.{name}": getattr(jnp, name) for module in ("np", "jnp") for name in _OF_NUMPY},
    "I": operator.pos,
    "ifelse": jnp.where,
    "pmin": jnp.minimum,
    "pmax": jnp.maximum,
}
_METHODS: dict[str, Callable[..., Array]] = {
    "isna": jnp.isnan,
    "isnull": jnp.isnan,
    "notna": lambda values: ~jnp.isnan(values),
    "notnull": lambda values: ~jnp.isnan(values),
    "abs": jnp.abs,
    "clip": jnp.clip,
}
_CONSTANTS = {"np.pi": jnp.pi, "np.e": jnp.e, "TRUE": 1, "FALSE": 0}


def evaluator(node: ast.expr, scope: Mapping[str, object]) -> Evaluator:
    """`scope` holds the caller's own variables. A column wins over one of the same name."""

    def applying(function: Callable[..., Array], *operands: ast.expr) -> Evaluator:
        parts = [evaluator(operand, scope) for operand in operands]
        return lambda rows: 1.0 * function(*(part(rows) for part in parts))

    if (name := quoted_name(node) or dotted_name(node)) is not None:
        constant = {**_CONSTANTS, **scope}.get(name)
        return lambda rows: constant if name not in rows and is_number(constant) else column_of(rows, name)
    match node:
        case ast.Constant(value=int() | float() as number):
            return lambda rows: number
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
            return applying(_OPERATORS[type(op)], left, right)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return applying(_OPERATORS[type(op)], operand)
        case ast.Call(function, arguments, []) if _is_elementary(called := str(dotted_name(function)), scope):
            return applying(_FUNCTIONS[called], *arguments)
        case ast.Call(ast.Attribute(owner, method), arguments, []) if method in _METHODS:
            return applying(_METHODS[method], owner, *arguments)
    raise DataError(
        f"On arrays, as in a Study, a formula cannot hold {as_written(ast.unparse(node))}. It may have numbers, "
        "interactions, I(), elementary functions and C(x, levels=[...]). Have the generator compute other columns."
    )


def _is_elementary(name: str, scope: Mapping[str, object]) -> bool:
    own = scope.get(name)
    is_replaced = callable(own) and not str(getattr(own, "__module__", "numpy")).startswith(("math", "numpy", "jax"))
    return name in _FUNCTIONS and not is_replaced


def column_of(rows: Rows, name: str) -> Array:
    """For the rows of one cluster."""
    if (column := jnp.asarray(rows[name], float)).ndim != 1:
        raise DataError(f"A formula needs one number in each row of {name!r}, not {column.shape[1:]}. Split it up.")
    return column
