"""A design matrix computed from JAX's arrays, with the coding and the labels that a table would get."""

import ast
import inspect
import math
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from gee_jax.blocks.array_expressions import Reader, cannot_hold, constant
from gee_jax.errors import DataError, is_number, listing
from gee_jax.formulas.covariates import Covariate, Values, covariates_of
from gee_jax.formulas.formulaic_adapter import Factor, is_stateful, variables_of
from gee_jax.formulas.functions import DECLARING, callers_function, function_named
from gee_jax.formulas.matrices import Design, cells_of
from gee_jax.formulas.terms import Terms, dotted_name, label_of, syntax_of

_BOUNDED = "knots=[1, 2], lower_bound=0, upper_bound=3"
_FIXED = {
    "ns": "knots=[1, 2], boundary_knots=[0, 3]",
    **dict.fromkeys(("bs", "cr", "cs", "cc"), _BOUNDED),
    "poly": "2, raw=True",
}
_ROUNDING = 1e-13  # a basis is of order one, and a column of mere rounding must not pass for a covariate


class Basis(NamedTuple):
    """
    Attributes:
        argument: The code of what it is a function of.
        label: The term's.
        form: Its columns as formulaic is told of them.
        function: Gives `[n, columns]`.
    """

    argument: ast.expr
    label: str
    form: Values
    function: Callable[[Array], Array]

    @property
    def width(self) -> int:
        return len(self.form.arrays)

    def columns(self, reader: Reader) -> Array:
        return self.function(reader.code(self.argument, self.label))


def _basis_of(factor: Factor) -> Basis | None:
    """For a raw polynomial, or a spline with fixed knots, which is a polynomial between those.

    Each piece is interpolated from the function that a table would call, so the bases are defined only there.
    """
    call, label = syntax_of(factor), label_of(factor)
    if not isinstance(call, ast.Call) or (name := dotted_name(call.func)) not in _FIXED or not call.args:
        return None
    if (function := function_named(name)) is callers_function(name) and not is_stateful(function):
        return None
    assert callable(function)
    learnt = cannot_hold(label, f"Leave nothing to be learnt from the data, as in {name}(x, {_FIXED[name]}).")
    try:
        args = [constant(each, label) for each in call.args[1:]]
        named = {str(each.arg): constant(each.value, label) for each in call.keywords}
    except DataError as error:
        raise DataError(f"{error} {learnt}") from None

    def on_table(state: dict[str, object], x: np.ndarray) -> Values:
        return Values.of(function(x, *args, _state=state, **named), label, pd.RangeIndex(len(x)))

    try:
        given = inspect.signature(function).bind(None, *args, **named, _state={}).arguments
        if name == "poly" and given.get("raw"):
            form = on_table({}, np.ones(1))
            return Basis(call.args[0], label, form, partial(_powers, len(form.arrays)))
        ends = given.get("boundary_knots", [given.get("lower_bound"), given.get("upper_bound")])
        if ends is None or None in list(ends):
            raise learnt
        state: dict[str, object] = {}
        even, skewed = (ends[0] + (ends[1] - ends[0]) * np.linspace(0, 0.999, 50) ** power for power in (1, 2))
        form = on_table(state, even)
        if not on_table({}, skewed).equals(on_table(state, skewed)):
            raise learnt
        pieces = _Pieces.of(partial(on_table, state), np.unique(state["knots"]), given.get("degree", 3))  # type: ignore[call-overload]
    except DataError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise DataError(f"Cannot evaluate the term {label!r}. {str(error).rstrip('.')}.") from None
    is_periodic = name == "cc" and given.get("extrapolation", "extend") == "extend"
    return Basis(call.args[0], label, form, pieces.periodic if is_periodic else pieces.at)


def _powers(degree: int, x: Array) -> Array:
    return jnp.stack([x**power for power in range(1, degree + 1)], axis=1)


class _Pieces(NamedTuple):
    """One piece lies below the knots, one between each two, and one above.

    Attributes:
        knots: Distinct, with the boundary's.
        edges: Each piece is a polynomial in the fraction of the way from its own edge to the next.
        coefficients: `[powers, pieces, columns]`, the highest power first. NaN where the spline is not defined.
    """

    knots: np.ndarray
    edges: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, spline: Callable[[np.ndarray], Values], knots: np.ndarray, degree: int) -> "_Pieces":
        edges = np.concatenate([[knots[0] - np.ptp(knots)], knots, [knots[-1] + np.ptp(knots)]])
        nodes, width = (np.polynomial.chebyshev.chebpts1(degree + 1) + 1) / 2, len(spline(knots).arrays)

        def piece(start: float, length: float) -> np.ndarray:
            points = start + length * nodes
            try:
                values = np.transpose(spline(points).arrays)
            except ValueError:  # it refuses to extrapolate
                return np.full((degree + 1, width), np.nan)
            return np.linalg.solve(np.vander((points - start) / length), values)

        return cls(knots, edges, np.stack(list(map(piece, edges, np.diff(edges))), axis=1))

    def at(self, x: Array) -> Array:
        piece = (x[:, None] >= self.knots[None, :-1]).sum(1) + (x > self.knots[-1])
        fraction = (x - jnp.asarray(self.edges)[piece]) / jnp.asarray(np.diff(self.edges))[piece]
        values = jnp.zeros(())
        for coefficient in jnp.asarray(self.coefficients)[:, piece]:
            values = values * fraction[:, None] + coefficient
        return jnp.where(jnp.abs(values) < _ROUNDING, 0, values)

    def periodic(self, x: Array) -> Array:
        return self.at(self.knots[0] + (x - self.knots[0]) % np.ptp(self.knots))


class Category(NamedTuple):
    column: str
    levels: list[Hashable]

    @property
    def width(self) -> int:
        return len(self.levels)

    @property
    def is_text(self) -> bool:
        return not all(is_number(level) or isinstance(level, bool) for level in self.levels)

    @property
    def codes(self) -> np.ndarray:
        """What the column holds for each level. Arrays cannot hold text, so for that it is the place in the list."""
        return np.array(range(self.width) if self.is_text else self.levels, float)

    def columns(self, reader: Reader) -> Array:
        matches = reader.factor(self.column)[:, None] == self.codes[None, :]
        return jnp.where(matches.any(1, keepdims=True), matches, jnp.nan)


class ArrayDesign:
    """Each term is a product of its numbers, levels and bases, times a table that formulaic codes from those."""

    def __init__(self, terms: Terms) -> None:
        self._factors = [variables_of(term) for term in terms.terms]
        self._categories = categories_of(terms)
        self._bases = {factor: basis for factor in terms.factors if (basis := _basis_of(factor))}
        self._wide: dict[Factor, Category | Basis] = {**self._categories, **self._bases}
        self._numbers = [factor for factor in terms.factors if factor not in self._wide]
        cells = [cells_of(term, {factor: each.width for factor, each in self._wide.items()}) for term in terms.terms]
        design, matrix = self._coded(terms, [cell for own in cells for cell in own])
        by_term = np.split(matrix, np.cumsum([len(own) for own in cells])[:-1])
        self.names, self.owners = design.names, design.owners
        self._tables = [
            rows[:, [owner == term for owner in design.owners]] for rows, term in zip(by_term, terms.terms, strict=True)
        ]

    def _coded(self, terms: Terms, cells: list[dict[Factor, int]]) -> tuple[Design, np.ndarray]:
        if not cells:
            raise DataError("The formula has no terms to estimate. Add one.")
        places = pd.RangeIndex(len(cells))
        chosen = {factor: np.array([cell.get(factor, 0) for cell in cells]) for factor in self._wide}
        covariates = {factor: Covariate(factor, []) for factor in terms.factors}
        values = {factor: Values(np.ones(len(cells))) for factor in self._numbers}
        for factor, basis in self._bases.items():
            values[factor] = basis.form.having([1.0 * (chosen[factor] == column) for column in range(basis.width)])
        for factor, (column, levels) in self._categories.items():
            covariates |= covariates_of([factor], [column])
            labels = pd.Series([levels[place] for place in chosen[factor]], name=column)
            values[factor] = covariates[factor].learn({column: labels}, places)
        return Design.build(terms, covariates, values, places)

    def __call__(self, reader: Reader, count: int) -> Array:
        numbers = {factor: reader.factor(factor) for factor in self._numbers}
        wide, columns = {factor: each.columns(reader) for factor, each in self._wide.items()}, []
        for factors, table in zip(self._factors, self._tables, strict=True):
            product = math.prod(numbers[factor] for factor in factors if factor in numbers)
            cells = jnp.broadcast_to(jnp.asarray(product, float), (count,))[:, None]
            for each in (wide[factor] for factor in factors if factor in wide):
                cells = (cells[:, :, None] * each[:, None, :]).reshape(count, -1)
            columns.append(cells * table if len(table) == 1 else cells @ table)
        return jnp.concatenate(columns, axis=1)


def number_for(column: str, value: object, sides: Iterable[Terms]) -> float:
    """What a column holds when it is set to a value."""
    for category in (each for side in sides for each in categories_of(side).values() if each.column == column):
        if value in category.levels:
            return float(category.codes[category.levels.index(value)])
        raise DataError(f"at= sets {column!r} to {value!r}, but its levels are {listing(category.levels)}.")
    if not isinstance(value, bool | np.bool_) and not is_number(value):
        raise DataError(f"at= sets {column!r} to {value!r}. For a factor, write C({column}, levels=[...]).")
    return float(value)


def categories_of(terms: Terms) -> dict[Factor, Category]:
    return {factor: category for factor in terms.factors if (category := category_of(factor))}


def category_of(factor: Factor) -> Category | None:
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
    try:
        levels = pd.Index(constant(given, label_of(factor))).tolist()  # type: ignore[call-overload]
    except (TypeError, ValueError) as error:
        raise DataError(f"Cannot evaluate the levels of {label_of(factor)}: {error}.") from None
    return Category(column, levels)
