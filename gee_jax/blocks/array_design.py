"""A design matrix computed from JAX's arrays, with the coding and the labels that a table would get."""

import ast
import itertools
import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from jax import Array

from gee_jax.blocks.array_expressions import column_of, evaluator
from gee_jax.design.covariates import Covariate, covariates_of
from gee_jax.design.factor_values import Values
from gee_jax.design.functions import DECLARING
from gee_jax.design.matrices import Design
from gee_jax.design.terms import Terms, dotted_name, label_of, syntax_of, variables_of
from gee_jax.engine.clusters import Rows
from gee_jax.errors import DataError, is_number, listing


class _Category(NamedTuple):
    column: str
    levels: list[Hashable]

    @property
    def codes(self) -> np.ndarray:
        """What the column holds for each level. Arrays cannot hold text, so for that it is the place in the list."""
        are_numbers = all(is_number(level) or isinstance(level, bool) for level in self.levels)
        return np.array(self.levels if are_numbers else range(len(self.levels)), float)

    def indicators(self, rows: Rows) -> Array:
        matches = column_of(rows, self.column)[:, None] == self.codes[None, :]
        return jnp.where(matches.any(1, keepdims=True), matches, jnp.nan)


class ArrayDesign:
    """Each term is a product of its numbers, times a row of a table that formulaic codes from its levels."""

    def __init__(self, terms: Terms, scope: Mapping[str, object]) -> None:
        self._factors = [variables_of(term) for term in terms.terms]
        self._categories = {factor: each for factor in terms.factors if (each := _category(factor, scope))}
        self._numbers = {f: evaluator(syntax_of(f), scope) for f in terms.factors if f not in self._categories}
        cells = [self._cells(factors) for factors in self._factors]
        design, matrix = self._coded(terms, [cell for own in cells for cell in own])
        by_term = np.split(matrix, np.cumsum([len(own) for own in cells])[:-1])
        self.names = design.names
        self._tables = [
            rows[:, [owner == term for owner in design.owners]] for rows, term in zip(by_term, terms.terms, strict=True)
        ]

    def _cells(self, factors: list[Factor]) -> list[dict[Factor, Hashable]]:
        crossed = [factor for factor in factors if factor in self._categories]
        combinations = itertools.product(*(self._categories[factor].levels for factor in crossed))
        return [dict(zip(crossed, levels, strict=True)) for levels in combinations]

    def _coded(self, terms: Terms, cells: list[dict[Factor, Hashable]]) -> tuple[Design, np.ndarray]:
        if not cells:
            raise DataError("The formula has no terms to estimate. Add one.")
        places = pd.RangeIndex(len(cells))
        covariates = {factor: Covariate(factor, []) for factor in self._numbers}
        values = {factor: Values(np.ones(len(cells))) for factor in self._numbers}
        for factor, (column, levels) in self._categories.items():
            covariates |= covariates_of([factor], [column])
            labels = pd.Series([cell.get(factor, levels[0]) for cell in cells], name=column)
            values[factor] = covariates[factor].learn({column: labels}, places)
        return Design.build(terms, covariates, values, places)

    def __call__(self, rows: Rows, count: int) -> Array:
        columns = []
        for factors, table in zip(self._factors, self._tables, strict=True):
            product = math.prod(self._numbers[factor](rows) for factor in factors if factor in self._numbers)
            cells = jnp.broadcast_to(jnp.asarray(product, float), (count,))[:, None]
            for category in (self._categories[factor] for factor in factors if factor in self._categories):
                cells = (cells[:, :, None] * category.indicators(rows)[:, None, :]).reshape(count, -1)
            columns.append(cells * table if len(table) == 1 else cells @ table)
        return jnp.concatenate(columns, axis=1)

    def number_for(self, column: str, value: object) -> float:
        """What a column holds when it is set to a value."""
        for category in self._categories.values():
            if category.column == column and value in category.levels:
                return float(category.codes[category.levels.index(value)])
            if category.column == column:
                raise DataError(f"at= sets {column!r} to {value!r}, but its levels are {listing(category.levels)}.")
        if not isinstance(value, bool | np.bool_) and not is_number(value):
            raise DataError(f"at= sets {column!r} to {value!r}. For a factor, write C({column}, levels=[...]).")
        return float(value)


def _category(factor: Factor, scope: Mapping[str, object]) -> _Category | None:
    call = syntax_of(factor)
    if not isinstance(call, ast.Call) or dotted_name(call.func) not in DECLARING:
        return None
    column = dotted_name(call.args[0]) if call.args else None
    given = next((keyword.value for keyword in call.keywords if keyword.arg == "levels"), None)
    if column is None or given is None:
        raise DataError(
            f"On arrays, as in a Study, {label_of(factor)} must name one column and list its levels, as in "
            f"C({column or 'site'}, levels=[0, 1, 2]). They cannot be learnt from a data set that may lack some."
        )
    names = {"np": np, "c": lambda *items: items, **scope}
    try:
        levels = pd.Index(eval(compile(ast.Expression(given), "<formula>", "eval"), names)).tolist()
    except Exception as error:  # the caller's code may raise anything
        raise DataError(f"Cannot evaluate the levels of {label_of(factor)}: {error}.") from None
    return _Category(column, levels)
