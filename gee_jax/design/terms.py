"""Parses formulas, and finds the columns that they use."""

import ast
import builtins
import functools
import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass

import formulaic
import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from gee_jax.errors import DataError, caller, unknown


@dataclass(frozen=True)
class Terms:
    """One side of a formula."""

    formula: formulaic.SimpleFormula

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.formula for factor in term.factors if factor.eval_method.value != "literal"]

    @property
    def has_intercept(self) -> bool:
        return any(str(term) == "1" for term in self.formula)

    def with_intercept(self) -> "Terms":
        intercept = [] if self.has_intercept else list(one_sided("~ 1", "").formula)
        return Terms(formulaic.SimpleFormula([*intercept, *self.formula]))

    @property
    def plain_columns(self) -> list[str]:
        """The columns that stand alone, outside any function."""
        return [factor.expr for factor in self.factors if factor.eval_method.value == "lookup"]

    @property
    def declared_factors(self) -> list[str]:
        return [name for name in map(declared_column, self.factors) if name]

    def resolve(self, available: Collection[Hashable]) -> tuple[list[str], dict[str, object]]:
        """The columns that it reads, and the other names that it takes from the caller's code."""
        columns, context, frame = dict.fromkeys(self.plain_columns), {}, caller()[0]
        for name, is_called in (name for factor in self.factors for name in names_in(factor)):
            if name in available and not is_called:
                columns[name] = None
            elif name in TRANSFORMS or name in columns:
                continue
            elif name in frame.f_locals or name in frame.f_globals:
                context[name] = frame.f_locals[name] if name in frame.f_locals else frame.f_globals[name]
                if hasattr(context[name], "iloc") or (hasattr(context[name], "ndim") and np.size(context[name]) > 50):
                    raise DataError(f"The formula uses {name!r}, which is not in the table. Add it as a column.")
            elif is_called and not hasattr(builtins, name):
                hint = " Give an offset as offset=, outside the formula." if name == "offset" else ""
                raise DataError(f"{unknown('function', name, TRANSFORMS)}{hint}")
            elif not hasattr(builtins, name):
                columns[name] = None
        for name in columns:
            if name not in available:
                raise unknown("column", name, available)
        return list(columns), context


def declared_column(factor: Factor) -> str | None:
    """The column that a factor such as `C(dose, ...)` wraps."""
    wrapped = re.match(r"C\(\s*(?:`([^`]*)`|(\w+))\s*[,)]", factor.expr)
    return (wrapped[1] or wrapped[2]) if wrapped else None


def names_in(factor: Factor) -> list[tuple[str, bool]]:
    """The names in a factor, each with whether it is called."""
    if factor.eval_method.value == "lookup":
        return [(factor.expr, False)]
    quoted = re.findall(r"`([^`]*)`", factor.expr)
    nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "None", factor.expr).strip(), mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    for call in calls:
        if (
            isinstance(call.func, ast.Name)
            and call.func.id == "Q"
            and call.args
            and isinstance(call.args[0], ast.Constant)
        ):
            quoted.append(str(call.args[0].value))
    bound = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    called = [call.func for call in calls]
    named = [(node.id, node in called) for node in nodes if isinstance(node, ast.Name) and node.id not in bound]
    return [(name, False) for name in quoted] + named


def two_sided(formula: str) -> tuple[Terms, Terms]:
    left, right = _parse(_text(formula))
    if left is None or len(left.formula) != 1 or len(left.formula[0].factors) != 1 or not left.factors:
        raise DataError(f"The formula {formula!r} needs one response on the left of ~, as in 'y ~ x'.")
    return left, right


def one_sided(formula: str, role: str) -> Terms:
    left, right = _parse(_text(formula))
    if left is not None:
        raise DataError(f"{role} takes a formula with nothing on the left, as in '~ x', not {formula!r}.")
    return right


def _text(formula: object) -> str:
    if not isinstance(formula, str):
        raise DataError(f"A formula is text, such as 'y ~ x', not {type(formula).__name__}. It comes before the data.")
    return formula


@functools.lru_cache(maxsize=128)
def _parse(text: str) -> tuple[Terms | None, Terms]:
    try:
        parsed = formulaic.Formula(text)
        left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
        if not all(isinstance(side, formulaic.SimpleFormula) for side in (left, right) if side is not None):
            raise DataError(f"The formula {text!r} has parts split by |. Give clusters as cluster=, outside it.")
        sides = None if left is None else Terms(left), Terms(right)
        for side in sides:
            for factor in side.factors if side else ():
                names_in(factor)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise DataError(f"Cannot read the formula {text!r}: {reason}. Put names with spaces in `backticks`.") from None
    return sides
