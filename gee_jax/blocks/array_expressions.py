"""A formula's Python code on JAX's arrays. It is read and run as on a table, but it must work row by row."""

import ast
import functools
import operator
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from gee_jax.engine.clusters import PRIVATE, Rows
from gee_jax.errors import DataError
from gee_jax.formulas.expressions import BITWISE, Expression, TermInput
from gee_jax.formulas.formulaic_adapter import Factor, is_column
from gee_jax.formulas.terms import label_of, revealed, syntax_of

Function = Callable[..., object]
Flags = Array | bool


class NotRowByRowError(Exception):
    """The code wants a whole column, or something other than numbers."""


def _clip(values: Array, lower: Array | None = None, upper: Array | None = None) -> Array:
    return jnp.clip(values, lower, upper)


def _isin(values: Array, listed: Iterable[float]) -> Array:
    numbers = np.array([each + 0 for each in listed], float)  # adding refuses text
    return (values[:, None] == numbers[None, :]).any(1)


def _between(values: Array, left: Array, right: Array, inclusive: str = "both") -> Array:
    above = values >= left if inclusive in ("both", "left") else values > left
    return above & (values <= right if inclusive in ("both", "right") else values < right)


_FUNCTIONS: dict[Function, Function] = {np.where: jnp.where, np.clip: _clip, np.round: jnp.round, np.isin: _isin}
_METHODS: dict[str, Function] = {
    **dict.fromkeys(("isna", "isnull"), jnp.isnan),
    **dict.fromkeys(("notna", "notnull"), lambda values: ~jnp.isnan(values)),
    **{name: getattr(jnp, name) for name in ("abs", "round", "pow")},
    **{"eq": jnp.equal, "ne": jnp.not_equal, "lt": jnp.less, "le": jnp.less_equal},
    **{"gt": jnp.greater, "ge": jnp.greater_equal, "clip": _clip, "between": _between},
    "isin": lambda values, listed: _isin(values, listed) | (jnp.isnan(values) & pd.isna(list(listed)).any()),
    "fillna": lambda values, value: jnp.where(jnp.isnan(values), value, values),
    "astype": lambda values, _: values,  # every result is given the example's type
}
_BITWISE = (np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert)
_TYPES = {"b": bool, "i": int, "u": int, "f": float}


class ArrayColumn(np.lib.mixins.NDArrayOperatorsMixin):
    """Each operation is also done to one row of a table. So pandas decides what is allowed, and the result's type.

    Attributes:
        array: The values.
        example: That row.
    """

    def __init__(self, array: object, example: pd.Series | np.ndarray) -> None:
        if not isinstance(example.dtype, np.dtype) or example.dtype.kind not in _TYPES:
            raise NotRowByRowError
        self.array, self.example, self.dtype = jnp.asarray(array, _TYPES[example.dtype.kind]), example, example.dtype

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: object, **named: object) -> "ArrayColumn":
        own = getattr(jnp, ufunc.__name__, None) or getattr(jax.scipy.special, ufunc.__name__, None)
        if own is None or method != "__call__" or named or ufunc.signature or ufunc.nout > 1:
            raise NotRowByRowError
        return _applied(ufunc, partial(_bitwise if ufunc in _BITWISE else _arithmetic, own), *args)

    def __array_function__(self, function: Function, _: object, args: tuple, named: Mapping[str, object]) -> object:
        if function not in _FUNCTIONS or (function is np.where and len(args) == 1):
            raise NotRowByRowError
        return _applied(function, _FUNCTIONS[function], *args, **named)

    def __getattr__(self, name: str) -> Function:
        if name.startswith("_") or not hasattr(self.example, name):
            raise AttributeError(f"{type(self.example).__name__!r} object has no attribute {name!r}")
        if not callable(method := getattr(type(self.example), name, None)):
            raise NotRowByRowError
        return partial(_applied, method, _METHODS[name], self) if name in _METHODS else self._whole

    def __round__(self, decimals: int = 0) -> object:
        return self.round(decimals)

    def __bool__(self) -> NoReturn:
        raise ValueError("The truth value of a column is ambiguous")

    def _whole(self, *_: object, **__: object) -> NoReturn:
        raise NotRowByRowError

    __array__ = __len__ = __iter__ = __getitem__ = __float__ = _whole


def _applied(on_table: Function, on_arrays: Function, /, *args: object, **named: object) -> ArrayColumn:
    def using(part: str, function: Function) -> object:
        def taken(value: object) -> object:
            return getattr(value, part) if isinstance(value, ArrayColumn) else value

        return function(*map(taken, args), **{name: taken(value) for name, value in named.items()})

    example = using("example", on_table)
    if not isinstance(example, pd.Series | np.ndarray) or example.shape != (1,):
        raise NotRowByRowError
    try:
        return ArrayColumn(using("array", on_arrays), example)
    except (TypeError, ValueError):
        raise NotRowByRowError from None


def _arithmetic(function: Function, *operands: object) -> object:
    return function(*(jnp.asarray(each, int) if _kind(each) == "b" else each for each in operands))


def _bitwise(function: Function, *operands: Array) -> object:
    """After a condition, pandas takes a float as true unless it is zero or missing."""
    return function(*(abs(each) > 0 if _kind(each) == "f" else each for each in operands))


def _kind(operand: object) -> str:
    return np.dtype(getattr(operand, "dtype", type(operand))).kind


def either(*flags: Flags) -> Flags:
    """Those that are known to be false add nothing to a trace."""
    possible = [each for each in flags if each is not False]
    return functools.reduce(operator.or_, possible) if possible else False


class WholeColumnError(DataError):
    """A term cannot be computed from each row alone."""


def cannot_hold(code: str, fix: str = "Have the generator compute that column.") -> DataError:
    return WholeColumnError(
        f"On arrays, as in a Study, a formula cannot hold {code}. It may have whatever works on numbers row by row, "
        f"splines with fixed knots, and C(x, levels=[...]). {fix}"
    )


def constant(node: ast.expr, label: str) -> object:
    """The value of code that reads no column, such as a list of levels."""
    return Expression(node, label, ()).learn({}, 0)


class Reader:
    """Evaluates code on the rows of one cluster, and keeps account of what a table would be refused for.

    Args:
        rows: The cluster's.
        not_flags: As in `Pilot`.

    Attributes:
        as_flags: The columns that `&`, `|` or `~` took to be 0 or 1.
        as_bits: Those that they took to be other whole numbers.
    """

    def __init__(self, rows: Rows, not_flags: Collection[str]) -> None:
        self.rows, self.not_flags = rows, not_flags
        self.as_flags, self.as_bits, self._floats = dict[str, Array](), dict[str, Array](), dict[str, Array]()

    def column(self, name: str) -> Array:
        """In its own type."""
        if (column := self.rows[name]).ndim != 1:
            raise DataError(f"A formula needs one number in each row of {name!r}, not {column.shape[1:]}. Split it up.")
        if jnp.issubdtype(column.dtype, jnp.floating):
            self._floats[name] = column
        return column

    def factor(self, factor: Factor | str, *, sees_missing: bool = False) -> Array:
        """Text is a column's name. Unless the code `sees_missing`, it gives NaN where a column is missing."""
        if isinstance(factor, str) or is_column(factor):
            return jnp.asarray(self.column(factor if isinstance(factor, str) else revealed(factor.expr)), float)
        return self.code(syntax_of(factor), label_of(factor), sees_missing=sees_missing)

    def code(self, tree: ast.expr, label: str, *, sees_missing: bool = False) -> Array:
        expression = _OnArrays(tree, label, self)
        columns = {name: self.column(name) for name in expression.columns}
        examples = {name: self._example(name, column) for name, column in columns.items()}
        if not isinstance(result := expression.learn(examples, 1), ArrayColumn):
            raise DataError(f"The term {label!r} must give one value for each row.")
        values = jnp.asarray(result.array, float)
        missing = sees_missing or either(*(jnp.isnan(columns[name]) for name in columns if name in self._floats))
        return values if isinstance(missing, bool) else jnp.where(missing, jnp.nan, values)

    def _example(self, name: str, column: Array) -> pd.Series:
        kind = float if name in self._floats else bool if column.dtype == bool else np.int64
        return pd.Series(np.array([1 + (name in self.not_flags)], kind), name=name)

    def missing(self) -> Flags:
        """The rows with NaN in any column that was read."""
        return either(*map(jnp.isnan, self._floats.values()))

    def unreadable(self, *, sees_missing: bool = False) -> Flags:
        """The rows where such a column is infinite, or is not the flag that it was taken for."""
        flags = self.as_flags.values()
        odd = [(each != 0) & (each != 1) & (sees_missing or ~jnp.isnan(each)) for each in flags]
        return either(*map(jnp.isinf, self._floats.values()), *odd)


class _OnArrays(Expression):
    def __init__(self, tree: ast.expr, label: str, reader: Reader) -> None:
        super().__init__(tree, label, [name for name in reader.rows if PRIVATE not in str(name)])
        self._reader = reader

    def _seen(self, name: str, learnt: TermInput, column: pd.Series) -> ArrayColumn:
        array, example = self._reader.column(name), learnt.seen(column, self._literally)
        if learnt.context == BITWISE and array.dtype != bool and learnt.kind != "float":
            (self._reader.as_flags if learnt.kind == "boolean" else self._reader.as_bits)[name] = array
        return ArrayColumn(array, example)

    def _apply(self, site: int, function: Callable[..., object], args: tuple, named: Mapping[str, object]) -> object:
        try:
            if "_state" in named:  # it would learn from each cluster alone
                raise NotRowByRowError
            return function(*args, **named)
        except NotRowByRowError:
            raise NotRowByRowError(self._calls[site - 1]) from None

    def _complaint(self, error: Exception) -> DataError:
        is_whole = isinstance(error, NotRowByRowError)
        return cannot_hold(str(error) or self._label) if is_whole else super()._complaint(error)
