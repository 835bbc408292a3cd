"""Every line that knows formulaic, which parses formulas, supplies transforms, and codes and crosses factors.

Other modules read only a `Factor`'s code, `expr`, and a `Term`'s `factors`. They pass the other types on unread.
"""

import inspect
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula, ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers.types.factor_values import FactorValuesMetadata as Metadata
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token
from formulaic.transforms import TRANSFORMS, C, ContrastsRegistry, stateful_transform
from formulaic.utils.cast import as_columns

from gee_jax.errors import DataError
from gee_jax.threads import in_turn

__all__ = ["TRANSFORMS", "C", "Factor", "FormulaicError", "Metadata", "ModelSpec", "Term", "stateful_transform"]


def variables_of(term: Term) -> list[Factor]:
    return [factor for factor in term.factors if factor.eval_method.value != "literal"]


def is_column(factor: Factor) -> bool:
    """Whether it is a name that stands alone, outside any function."""
    return factor.eval_method.value == "lookup"


def sides_of(code: str) -> list[tuple[Term, ...]]:
    """Any left side, and the right. Empty for a formula with further parts."""
    parsed = Formula(code)
    sides = [side for side in (getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)) if side is not None]
    return list(map(tuple, sides)) if all(isinstance(side, SimpleFormula) for side in sides) else []


class Operation(NamedTuple):
    """
    Attributes:
        symbol: The operator's.
        variable: The first of its two operands, if that is a variable.
        other: The second, if that is one word.
        subtracted: The code of those operands that are computed, and lie anywhere behind a minus sign.
        is_on_left: Whether it stands before the ~.
    """

    symbol: str
    variable: str | None
    other: str | None
    subtracted: list[str]
    is_on_left: bool


def operations_of(code: str) -> Iterator[Operation]:
    waiting = [(DefaultFormulaParser().get_ast(code), False, False)]  # a long sum is too deep for recursion
    while waiting:
        node, is_subtracted, is_on_left = waiting.pop()
        if not isinstance(node, ASTNode):
            continue
        symbol, operands, calls = node.operator.symbol, list(node.args), []
        for place, operand in enumerate(operands, start=1):
            is_last = place == len(operands)
            is_behind_minus = is_subtracted or (symbol == "-" and is_last)
            waiting.append((operand, is_behind_minus, is_on_left or (symbol == "~" and not is_last)))
            if is_behind_minus and isinstance(operand, Token) and operand.kind is Token.Kind.PYTHON:
                calls.append(operand.token)
        first, second = operands if len(operands) == 2 else (None, None)
        variable = first.token if isinstance(first, Token) and first.kind is not Token.Kind.VALUE else None
        yield Operation(symbol, variable, second.token if isinstance(second, Token) else None, calls, is_on_left)


def is_stateful(function: object) -> bool:
    """Such a transform keeps what it learns in the dict that it is given as `_state`."""
    return getattr(function, "__is_stateful_transform__", False)


def unwrapped(result: object) -> tuple[object, Metadata | None]:
    """What a term's code returned, with several columns as a dict, and what a transform said about it."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    plain = result.__wrapped__ if isinstance(result, FactorValues) else result
    if isinstance(plain, Mapping) or getattr(plain, "ndim", 1) == 2:
        plain = as_columns(result)
        metadata = getattr(plain, "__formulaic_metadata__", metadata)
    return plain, metadata


def wrapped(content: object, metadata: Metadata | None) -> object:
    return content if metadata is None else FactorValues(content, metadata=metadata)


def is_categorical(metadata: Metadata | None) -> bool:
    return metadata is not None and metadata.kind is Factor.Kind.CATEGORICAL


def listed_levels(metadata: Metadata | None) -> list[Hashable] | None:
    """Those given as `C(x, levels=)`. Formulaic keeps them in a closure, and only warns of a level that they lack."""
    if metadata is None or not inspect.isfunction(metadata.encoder):
        return None
    levels = inspect.getclosurevars(metadata.encoder).nonlocals.get("levels")
    return list(levels) if isinstance(levels, Collection) else None


def with_reference(labels: object, level: Hashable) -> object:
    return C(labels, ContrastsRegistry.treatment(level))


def sum_to_zero() -> Metadata | None:
    """That of a factor with such contrasts."""
    return unwrapped(C(pd.Series([]), ContrastsRegistry.sum()))[1]


@in_turn
def model_matrix(
    terms: Iterable[Term], labels: Mapping[Factor, str], values: Mapping[str, object], rows: int, spec: ModelSpec | None
) -> tuple[np.ndarray, ModelSpec]:
    """Codes factors that are already evaluated, and whose `values` go by their `labels`. A `spec` fixes the coding."""

    def by_label(factor: Factor) -> Factor:
        return Factor(labels[factor], eval_method="lookup") if factor in labels else factor

    formula = SimpleFormula([Term(map(by_label, term.factors)) for term in terms])
    spec = spec or ModelSpec(formula=formula, output="numpy", na_action="ignore")
    try:
        with np.errstate(all="ignore"):
            matrix = spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=values)
    except (FormulaicError, TypeError, ValueError) as error:
        raise DataError(f"Cannot code the formula's terms {str(formula)!r}: {error}") from None
    return np.asarray(matrix, float), matrix.model_spec


def columns_by_term(spec: ModelSpec) -> list[list[str]]:
    return [list(each.columns) for each in spec.structure or ()]


def coding_of(spec: ModelSpec, label: str) -> tuple[str, dict[str, object], list[object]] | None:
    """For a factor: the name of its class of contrasts, their settings, and its levels."""
    coding = spec.factor_contrasts.get(Factor(label))
    return coding and (type(coding.contrasts).__name__, vars(coding.contrasts), coding.levels)


def ordered_levels(spec: ModelSpec, label: str) -> list[Hashable]:
    """As the formula orders them, with a declared reference level first."""
    coding = spec.factor_contrasts[Factor(label)]
    return sorted(coding.levels, key=lambda level: level != getattr(coding.contrasts, "base", None))
