"""Runs the Python code of a term, such as `log(dose + 1)`, on a table's columns."""

import ast
import copy
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from pandas.api import types

from gee_jax.errors import DataError, unknown
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.formulaic_adapter import is_stateful
from gee_jax.formulas.functions import DECLARING, function_named, value_named
from gee_jax.formulas.terms import as_written, dotted_name, quoted_name
from gee_jax.threads import in_turn

DECLARED, BITWISE = "in C()", "& | ~"
_BY_VALUE = ("map", "apply", "replace")  # on a categorical these would give a categorical, and so a factor
_LOOPS = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


@dataclass(frozen=True)
class TermInput:
    """Learnt from the fitted rows, so that new rows arrive in the same type.

    Attributes:
        context: `DECLARED`, `BITWISE`, the name of a method that is called on the column, or empty.
        kind: `"boolean"`, `"integer"`, `"float"`, `"dates"` or `"labels"`.
        levels: Of labels, those in use.
        declared: The type of a categorical.
    """

    context: str
    kind: str
    levels: pd.Index | None = None
    declared: pd.CategoricalDtype | None = None

    @classmethod
    def of(cls, column: pd.Series, context: str) -> Self:
        if context == DECLARED:
            return cls(context, "labels")
        if kinds.is_numeric(column):
            kind = "boolean" if context == BITWISE and column.isin([0, 1]).all() else types.infer_dtype(column)
            return cls(context, kind if kind in ("boolean", "integer") else "float")
        if kinds.is_dates(column):
            return cls(context, "dates")
        if context not in ("map", "str", "astype"):
            kinds.refuse_stray_text(column)
        declared = column.dtype if isinstance(column.dtype, pd.CategoricalDtype) else None
        return cls(context, "labels", kinds.codes_of(column)[1], declared)

    @in_turn
    def seen(self, column: pd.Series, literally: bool) -> pd.Series:
        """`literally` keeps integers and booleans as they are, and gives an unordered categorical as its values."""
        if self.kind == "labels":
            values = column.array if self.levels is None else self._labels(column, self.levels, literally)
        elif self.kind == "dates":
            values = kinds.as_dates(column).array
        else:
            values = self._numbers(column, literally)
        return pd.Series(values, name=column.name, copy=False)

    def _numbers(self, column: pd.Series, literally: bool) -> np.ndarray:
        values = kinds.numbers(column, "The covariate")
        if self.kind == "boolean" and (literally or self.context) and np.isin(values, (0, 1)).all():
            return values.astype(bool)
        if self.kind == "integer" and (literally or self.context in (BITWISE, "astype")) and not (values % 1).any():
            return column.to_numpy(np.int64)
        return values

    def _labels(self, column: pd.Series, levels: pd.Index, literally: bool) -> np.ndarray | pd.Categorical:
        codes = kinds.codes_among(column, levels)
        if self.declared is None and self.context == "cat":
            return pd.Categorical.from_codes(codes, levels)
        known = levels.to_numpy(float if levels.dtype.kind in "iuf" else object)
        values = np.append(known, np.nan)[codes]  # −1 is missing
        if self.declared is None or self.context in _BY_VALUE or (literally and not self.declared.ordered):
            return values
        declared_codes = np.append(self.declared.categories.get_indexer(levels), -1)
        return pd.Categorical.from_codes(declared_codes[codes], dtype=self.declared)


class _Use(NamedTuple):
    column: str
    context: str  # as `TermInput` takes it


class _Binder(ast.NodeTransformer):
    """Gives each name a slot of its own, so that a column `center` and the function `center` can meet in one term."""

    def __init__(self, tree: ast.expr, available: Collection[Hashable]) -> None:
        self.uses, self.values, self._available = dict[str, _Use](), dict[str, object](), available
        self.calls: list[str] = []  # as written
        nodes = list(ast.walk(tree))
        self._parents = {child: node for node in nodes for child in ast.iter_child_nodes(node)}
        self._looped = {inner for node in nodes if isinstance(node, _LOOPS) for inner in ast.walk(node)}
        self._local = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        self._local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        self._contexts = {node: self._context(node) for node in nodes}

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if (name := quoted_name(node)) is not None:
            return self._column(name, node)
        written = as_written(ast.unparse(node))
        self.generic_visit(node)
        self.calls.append(written)
        site = [ast.Constant(len(self.calls)), ast.Constant(node not in self._looped)]
        return ast.Call(ast.Name("_call", ast.Load()), [*site, node.func, *node.args], node.keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left, node.right = (ast.Call(self._slot(_counted), [each], []) for each in (node.left, node.right))
        if isinstance(node.op, ast.BitXor):
            return ast.Call(self._slot(_either_alone), [node.left, node.right], [])
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = ast.Call(self._slot(_counted), [node.operand], [])
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = dotted_name(node)
        if name is not None and name in self._available and self._contexts[node] != "called":
            return self._column(name, node)
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._local:
            return node
        name = str(dotted_name(node))
        folded = unicodedata.normalize("NFKC", name)  # as Python spells the caller's own names
        if self._contexts[node] == "called":
            return self._slot(function_named(folded))
        if name in self._available or folded in self._available:
            return self._column(name if name in self._available else folded, node)
        try:
            return self._slot(value_named(folded))
        except KeyError:
            raise unknown("column", name, self._available) from None

    def _slot(self, value: object) -> ast.Name:
        self.values[slot := f"_value_{len(self.values)}"] = value
        return ast.Name(slot, ast.Load())

    def _column(self, name: str, node: ast.AST) -> ast.Name:
        if name not in self._available:
            raise unknown("column", name, self._available)
        self.uses[slot := f"_column_{len(self.uses)}"] = _Use(name, self._contexts[node])
        return ast.Name(slot, ast.Load())

    def _context(self, node: ast.AST) -> str:
        match self._parents.get(node):
            case ast.Call(func=function) if function is node:
                return "called"
            case ast.Call(func=function) if dotted_name(function) in DECLARING:
                return DECLARED
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor()) | ast.UnaryOp(op=ast.Invert()):
                return BITWISE
            case ast.Attribute(attr=attribute):
                return attribute
        return ""


class Expression:
    """Remembers from the fitted rows the state of each transform, and each summary such as `x.mean()`."""

    def __init__(self, tree: ast.expr, label: str, available: Collection[Hashable]) -> None:
        binder = _Binder(tree := copy.deepcopy(tree), available)
        self._code = compile(ast.fix_missing_locations(ast.Expression(binder.visit(tree))), "<formula>", "eval")
        self._label, self._uses, self.values = label, binder.uses, binder.values
        self._calls = binder.calls
        self.columns = list(dict.fromkeys(use.column for use in binder.uses.values()))
        self.declared = {use.column for use in binder.uses.values() if use.context == DECLARED}
        self.bitwise = {use.column for use in binder.uses.values() if use.context == BITWISE}
        self._inputs: dict[_Use, TermInput] = {}
        self.states: dict[tuple[int, int], dict[str, object]] = {}
        self.summaries: dict[int, object] = {}
        self._literally = False

    def learn(self, data: Mapping[str, pd.Series], rows: int) -> object:
        """Numbers come as floats, which cannot overflow. Code that refuses those gets the table's own types."""
        self._inputs = {use: TermInput.of(data[use.column], use.context) for use in self._uses.values()}
        errors = []
        for self._literally in (False, True):
            self.states, self.summaries = {}, {}
            try:
                return self._run(data, rows)
            except DataError as error:
                errors.append(error)
        raise errors[0]

    def repeat(self, data: Mapping[str, pd.Series]) -> object:
        return self._run(data, None)

    def _run(self, data: Mapping[str, pd.Series], fitted_rows: int | None) -> object:
        visits = Counter[int]()

        def call(
            site: int, runs_once: bool, function: Callable[..., object], /, *args: object, **named: object
        ) -> object:
            if site in self.summaries:
                return self.summaries[site]
            if is_stateful(function):
                visits[site] += 1
                named["_state"] = self.states.setdefault((site, visits[site]), {})
            if _gives_floats(function := _of_numpy(function)):
                args = tuple(map(_counted, args))
            value = self._apply(site, function, args, named)
            if fitted_rows is not None and runs_once and _is_summary(value, fitted_rows):
                self.summaries[site] = value
            return value

        seen = {use: self._seen(use.column, each, data[use.column]) for use, each in self._inputs.items()}
        names = {"_call": call, **self.values, **{slot: seen[use] for slot, use in self._uses.items()}}
        try:
            with np.errstate(all="ignore"):
                return eval(self._code, names)
        except Exception as error:  # the caller's code may raise anything
            raise self._complaint(error) from None

    def _seen(self, name: str, learnt: TermInput, column: pd.Series) -> object:
        return learnt.seen(column, self._literally)

    def _apply(self, site: int, function: Callable[..., object], args: tuple, named: Mapping[str, object]) -> object:
        return function(*args, **named)

    def _complaint(self, error: Exception) -> DataError:
        reason = f"{type(error).__name__}: {str(error).rstrip('.')}"
        hint = " For a power, write ** and not ^." if "^" in self._label else ""
        hint += " Join conditions as (a) & (b), or (a) | (b)." * ("truth value" in reason)
        return DataError(f"Cannot evaluate the term {self._label!r}. {reason}.{hint}")


def _of_numpy(function: Callable[..., object]) -> Callable[..., object]:
    """JAX's functions refuse a table's columns, so NumPy's of the same name stands in."""
    name = str(getattr(function, "__name__", ""))
    return getattr(np, name, function) if vars(jnp).get(name) is function else function


def _gives_floats(function: Callable[..., object]) -> bool:
    """Of a condition, such a function would give half precision: exp(x > 0) would be 2.719."""
    return isinstance(function, np.ufunc) and function.types[0].endswith("->e")


def _is_condition(operand: object) -> bool:
    return pd.api.types.is_bool_dtype(getattr(operand, "dtype", bool if isinstance(operand, bool) else None))


def _counted(operand: object) -> object:
    """To NumPy and pandas, True + True is True, and -True is False."""
    return operand * 1 if _is_condition(operand) else operand  # type: ignore[operator]


def _either_alone(left: pd.Series, right: pd.Series) -> pd.Series:
    """On whole numbers Python's ^ would flip bits, where R's takes a power."""
    if not (_is_condition(left) and _is_condition(right)):
        raise TypeError("^ applies to truth values")
    return left ^ right


def _is_summary(value: object, rows: int) -> bool:
    if isinstance(value, np.ndarray | pd.Series):
        return value.ndim <= 1 and value.size != rows and value.dtype.kind == "f"
    return isinstance(value, float | np.floating | pd.Timestamp | pd.Timedelta)
