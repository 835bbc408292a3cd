"""Parses formulas into terms."""

import ast
import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token

from gee_jax.design.spelling import as_written, disguised, has_dot, respelt, revealed
from gee_jax.errors import DataError


@dataclass(frozen=True)
class Terms:
    """One side of a formula. Its factors hold code that is `respelt`."""

    terms: tuple[Term, ...]
    concerns: tuple[str, ...] = ()

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in variables_of(term)))

    def with_intercept(self) -> "Terms":
        intercept = one_sided("~ 1", "").terms
        return replace(self, terms=(*intercept, *(term for term in self.terms if term not in intercept)))


def variables_of(term: Term) -> list[Factor]:
    return [factor for factor in term.factors if factor.eval_method.value != "literal"]


def is_column(factor: Factor) -> bool:
    """Whether it is a name that stands alone, outside any function."""
    return factor.eval_method.value == "lookup"


def label_of(factor: Factor) -> str:
    if not is_column(factor):
        return as_written(factor.expr)
    name = revealed(factor.expr)
    return "`1`" if name == "1" else name  # or it would pass for the intercept


def syntax_of(factor: Factor) -> ast.expr:
    return ast.Name(factor.expr, ast.Load()) if is_column(factor) else ast.parse(factor.expr.strip(), mode="eval").body


def dotted_name(node: ast.AST) -> str | None:
    """`a.b` for that attribute, since R's users have columns of such names."""
    if isinstance(node, ast.Attribute):
        return (owner := dotted_name(node.value)) and f"{owner}.{node.attr}"
    return revealed(node.id) if isinstance(node, ast.Name) else None


def quoted_name(node: ast.AST) -> str | None:
    """The name in patsy's `Q("name")`."""
    if isinstance(node, ast.Call) and dotted_name(node.func) == "Q" and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return None


def possible_columns(factors: Iterable[Factor], inside: Sequence[str] | None = None) -> list[str]:
    """Every name that may be a column, before the table is known. `inside` keeps the arguments of those functions."""
    nodes: list[ast.AST] = [node for factor in factors for node in ast.walk(syntax_of(factor))]
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    if inside is not None:
        nodes = [argument for call in calls if dotted_name(call.func) in inside for argument in call.args]
    called = [call.func for call in calls]
    names = (dotted_name(node) or quoted_name(node) for node in nodes if node not in called)
    return list(dict.fromkeys(filter(None, names)))


def two_sided(formula: str, dot: Sequence[str] = ()) -> tuple[Terms, Terms]:
    """`dot` are the columns that a lone . stands for."""
    left, right = _parse(_text(formula), tuple(dot))
    if left is None or len(left.terms) != 1 or len(left.terms[0].factors) != 1 or not left.factors:
        raise DataError(f"The formula {formula!r} needs one response on the left of ~, as in 'y ~ x'.")
    return left, right


def one_sided(formula: str, role: str) -> Terms:
    left, right = _parse(_text(formula), ())
    if left is not None:
        raise DataError(f"{role} takes a formula with nothing on the left, as in '~ x', not {formula!r}.")
    if has_dot(formula):
        raise DataError(f"In {role}, a dot has no plain meaning. Name the terms, as in '~ age + sex'.")
    return right


def computed(code: str, role: str) -> Terms:
    """One term, from Python code."""
    return one_sided(f"~ 0 + I({code})", role)


def column_alone(name: str) -> Terms:
    return one_sided(f"~ 0 + {disguised(name)}", "")


def _text(formula: object) -> str:
    if not isinstance(formula, str):
        raise DataError(f"A formula is text, such as 'y ~ x', not {type(formula).__name__}. It comes before the data.")
    return formula


@functools.lru_cache(maxsize=128)
def _parse(text: str, dot: tuple[str, ...]) -> tuple[Terms | None, Terms]:
    code = respelt(text, dot)
    try:
        operations = list(_operations(DefaultFormulaParser().get_ast(code)))
        if any(operation.operator.symbol == "|" for operation in operations):
            raise _no_random_effects(text)
        concerns = tuple(filter(None, map(_vanishing_square, operations)))
        parsed = formulaic.Formula(code)
        left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
        if not all(isinstance(side, formulaic.SimpleFormula) for side in (left, right) if side is not None):
            raise DataError(f"The formula {text!r} has several parts. Write it as in 'y ~ x + z'.")
    except (FormulaicError, SyntaxError) as error:
        if "Operator `|`" in str(error):
            raise _no_random_effects(text) from None
        reason = as_written(str(error).splitlines()[0].rstrip("."))
        raise DataError(
            f"Cannot read the formula {text!r}: {reason}. Put names with spaces in `backticks`, and inside a call "
            "write Python, such as ~a for !a and x.isin([1, 2]) for %in%."
        ) from None
    return None if left is None else Terms(tuple(left)), Terms(tuple(right), concerns)


def _no_random_effects(text: str) -> DataError:
    return DataError(
        f"The formula {text!r} has parts split by |. These models have no random effects: give clusters as cluster=, "
        "outside the formula."
    )


def _operations(node: ASTNode | Token | None) -> Iterator[ASTNode]:
    waiting = [node]  # a long sum is too deep for recursion
    while waiting:
        if isinstance(node := waiting.pop(), ASTNode):
            yield node
            waiting.extend(node.args)


def _vanishing_square(operation: ASTNode) -> str | None:
    """Among terms, a product of x with itself is x."""
    if operation.operator.symbol not in ("**", "^", "*", ":") or len(operands := list(operation.args)) != 2:
        return None
    base, other = operands
    if not isinstance(base, Token) or base.kind is Token.Kind.VALUE:
        return None
    name = as_written(base.token)
    if operation.operator.symbol in ("**", "^") and str(other) != "1":
        power = as_written(str(other)) if isinstance(other, Token) else "2"
        raise DataError(
            f"In a formula, {name}**{power} and {name}^{power} cross {name} with itself, which leaves just {name}. "
            f"For the power, write I({name}**{power})."
        )
    if isinstance(other, Token) and other.token == base.token:
        return f"The formula crosses {name} with itself, which leaves just {name}. For its square, write I({name}**2)."
    return None
