"""Parses formulas into terms."""

import ast
import functools
import keyword
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from gee_jax.errors import DataError
from gee_jax.formulas.formulaic_adapter import (
    Factor,
    FormulaicError,
    Operation,
    Term,
    is_column,
    operations_of,
    sides_of,
    variables_of,
)

# Rewrites a formula's text so that neither formulaic's parser nor Python's changes a name in it. Python folds µ into μ
# and refuses `class`, and formulaic confuses quoted names that differ only in punctuation. So every awkward name
# becomes a plain one that spells out its bytes.
_PIECE = re.compile(
    r"""(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |`(?P<quoted>[^`]+)`
    |(?<![\w.])(?P<name>[^\W\d][\w.]*)(?P<called>\s*\()?
    |(?P<dot>(?<![\w.)\]'"`])\.(?![\w.]))
    |(?P<power>\^(?=\s*[-+(.\d]))""",
    re.VERBOSE,
)
_DISGUISED = re.compile(r"_q([0-9a-f]+)_q(\()?")
SPECIALS = ("offset", "strata", "cluster")  # terms that stand for the arguments of those names
_IN_EXPRESSIONS = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda", "True", "False", "None"}


def has_dot(formula: str) -> bool:
    return any(piece["dot"] for piece in _PIECE.finditer(formula))


def _respelt(formula: str, dot: Sequence[str] = ()) -> str:
    """`dot` are the columns that a lone . stands for. R's x^2 becomes x**2, which means the same inside a call."""

    def respell(piece: re.Match[str]) -> str:
        if piece["quoted"]:
            return f" {disguised(piece['quoted'])} "
        if piece["dot"]:
            return f"({' + '.join(map(disguised, dot)) or 1})"
        if piece["name"]:
            return _bare_name(piece["name"], bool(piece["called"])) + (piece["called"] or "")
        return "**" if piece["power"] else piece[0]

    return re.sub(r"(?<=\w) +(?=\.[^\W\d])", "", _PIECE.sub(respell, formula))


def _bare_name(name: str, is_called: bool) -> str:
    parts = name.split(".")
    if name in _IN_EXPRESSIONS or all(map(_is_plain, parts)):
        return name
    if is_called and len(parts) > 1 and parts[0] not in ("as", "is"):  # a column's method
        return f"{disguised('.'.join(parts[:-1]))}.{parts[-1]}"
    return disguised(name)


def _is_plain(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name) and unicodedata.normalize("NFKC", name) == name


def disguised(name: str) -> str:
    return name if _is_plain(name) else f"_q{name.encode().hex()}_q"


def revealed(name: str) -> str:
    return _DISGUISED.sub(lambda found: bytes.fromhex(found[1]).decode(), name)


def as_written(code: str) -> str:
    """Code with its names back, in backticks where they need them."""

    def written(found: re.Match[str]) -> str:
        name = bytes.fromhex(found[1]).decode()
        return name + (found[2] or "") if found[2] or name.isidentifier() else f"`{name}`"

    return _DISGUISED.sub(written, code)


@dataclass(frozen=True)
class Terms:
    """One side of a formula. Its factors hold code that is respelt, with awkward names `disguised`."""

    terms: tuple[Term, ...]
    concerns: tuple[str, ...] = ()

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in variables_of(term)))

    def with_intercept(self) -> "Terms":
        intercept = one_sided("~ 1", "").terms
        return replace(self, terms=(*intercept, *(term for term in self.terms if term not in intercept)))


def label_of(factor: Factor) -> str:
    if not is_column(factor):
        return as_written(factor.expr)
    name = revealed(factor.expr)
    return "`1`" if name == "1" else name  # or it would pass for the intercept


def term_label(term: Term) -> str:
    return ":".join(map(label_of, variables_of(term)))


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
    if not isinstance(formula, str):
        raise DataError(f"{role} takes a formula, as in '~ x' or '~ 1', not {formula!r}.")
    left, right = _parse(formula, ())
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
    code = _respelt(text, dot)
    try:
        operations = list(operations_of(code))
        if any(operation.symbol == "|" for operation in operations):
            raise _no_random_effects(text)
        for operation in operations:
            _refuse_lost_subtraction(operation, text)
        concerns = tuple(filter(None, map(_vanishing_square, operations)))
        if not (sides := sides_of(code)):
            raise DataError(f"The formula {text!r} has several parts. Write it as in 'y ~ x + z'.")
    except (FormulaicError, SyntaxError) as error:
        if "Operator `|`" in str(error):
            raise _no_random_effects(text) from None
        reason = as_written(str(error).splitlines()[0].rstrip("."))
        raise DataError(
            f"Cannot read the formula {text!r}: {reason}. Put names with spaces in `backticks`, and inside a call "
            "write Python, such as ~a for !a and x.isin([1, 2]) for %in%."
        ) from None
    return Terms(sides[0]) if len(sides) == 2 else None, Terms(sides[-1], concerns)


def _no_random_effects(text: str) -> DataError:
    return DataError(
        f"The formula {text!r} has parts split by |. These models have no random effects: give clusters as cluster=, "
        "outside the formula."
    )


def _refuse_lost_subtraction(operation: Operation, text: str) -> None:
    """Among terms, a minus sign only removes one, so what it stands before would be ignored."""
    if operation.is_on_left and operation.symbol == "-":
        raise DataError(
            f"In {text!r}, a minus sign on the left of ~ would remove a term, and not subtract it. For arithmetic "
            "on the response, write I(y - z) ~ x."
        )
    for node in (node for code in operation.subtracted for node in ast.walk(ast.parse(code.strip()))):
        if isinstance(node, ast.Call) and (name := dotted_name(node.func)) in SPECIALS:
            written, fix = as_written(ast.unparse(node)), "Put a plus sign before it, or leave it out."
            if name == "offset" and node.args:
                negated = as_written(ast.unparse(ast.UnaryOp(ast.USub(), node.args[0])))
                fix = f"To subtract its values, write + offset({negated}). For no offset, leave it out."
            raise DataError(f"In a formula a minus sign removes a term, so - {written} would be ignored. {fix}")


def _vanishing_square(operation: Operation) -> str | None:
    """Among terms, a product of x with itself is x."""
    symbol, variable, other = operation.symbol, operation.variable, operation.other
    if symbol not in ("**", "^", "*", ":") or variable is None:
        return None
    name = as_written(variable)
    if symbol in ("**", "^") and other != "1":
        power = as_written(other or "2")
        raise DataError(
            f"In a formula, {name}**{power} and {name}^{power} cross {name} with itself, which leaves just {name}. "
            f"For the power, write I({name}**{power})."
        )
    if other == variable:
        return f"The formula crosses {name} with itself, which leaves just {name}. For its square, write I({name}**2)."
    return None
