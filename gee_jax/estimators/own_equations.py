"""Packs a table for any system, traces the system on it, and solves it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from jax import Array

from gee_jax.checks.text import refuse_comparison_with_text
from gee_jax.engine.advice import BooleanArithmeticError
from gee_jax.engine.aliases import Aliased
from gee_jax.engine.clusters import Clusters, Rows, UnknownColumnError
from gee_jax.engine.equation import Equation, System, stack
from gee_jax.engine.packing import Packing, plan_packing
from gee_jax.engine.traced_system import traced, users_traces
from gee_jax.errors import DataError, listing, unknown
from gee_jax.formulas.arrays import coded, numeric_columns
from gee_jax.formulas.source import Source
from gee_jax.solver.host import HostProblem, bind_on_host
from gee_jax.tracing.operations import BOOLEAN_PRODUCT, OR, Kind
from gee_jax.tracing.traced import count

Values = TypeVar("Values", Array, np.ndarray)


@dataclass
class Prepared:
    """A traced system, and the data that it was traced for."""

    system: System
    clusters: Clusters
    notes: list[str] = field(default_factory=list)
    concerns: list[str] = field(default_factory=list)


def prepare(
    system: System, source: Source, packing: Packing, exact: bool, private: Mapping[str, np.ndarray]
) -> Prepared:
    """Text is coded, and booleans become floats, only if the equations turn out to need that.

    `private` are the columns of ready blocks, which stay as they are.
    """
    keep_order = any(equation.level == "sample" for equation in system.blocks().values())
    columns, codings = numeric_columns(source), dict[str, str]()
    if isinstance(system, Aliased) and not system.reads_table:
        system, columns = system.numbering(columns)

    def attempt(booleans_as_floats: bool) -> Prepared:
        while True:
            own = without_booleans(columns) if booleans_as_floats else columns
            clusters = packing.pack({**own, **private}, keep_order=keep_order)
            try:
                return Prepared(traced(system, clusters, exact), clusters)
            except UnknownColumnError as error:
                if error.name not in source.names or error.name in columns or not isinstance(error.name, str):
                    raise DataError(f"{error.where}{_misspelt(error, source)}") from None
                columns[error.name], codings[error.name] = coded(source, error.name)

    prepared = with_usable_booleans(attempt)
    if not columns and not private:
        raise DataError("The equations read no column of the table. Take the data from their second argument.")
    refuse_comparison_with_text(system, prepared.clusters, codings, exact)
    prepared.notes += [f"Column {name!r} is coded {coding}." for name, coding in codings.items()]
    return prepared


def on_each_row(function: Callable[[Rows], Array], source: Source) -> np.ndarray:
    """The one number that a user's function gives for each row, which it sees as an equation would."""
    packing = plan_packing(np.arange(len(source.index)))
    prepared = prepare(stack(where=Equation(lambda _, row: function(row), 0.0)), source, packing, False, {})
    problem, start = bind_on_host(prepared.system, prepared.clusters, False)
    return HostProblem(problem).linearize(start).scores[packing.slots, 0]


def with_usable_booleans(attempt: Callable[[bool], Prepared]) -> Prepared:
    """`&`, `|` and `~` refuse floats. So if the equations also work on floats, they do no logic with these columns."""
    try:
        on_booleans = attempt(False)
    except BooleanArithmeticError as error:
        with suppress(DataError):
            return attempt(True)
        raise error
    products, ors = _by_block(on_booleans.system, BOOLEAN_PRODUCT), _by_block(on_booleans.system, OR)
    if not any(products.values()) and not any(ors.values()):
        return on_booleans
    try:
        on_floats = attempt(True)
    except DataError:
        return on_booleans
    if _by_block(on_floats.system, BOOLEAN_PRODUCT) != products:
        return on_floats
    if blocks := [name for name, left in _by_block(on_floats.system, OR).items() if left < ors[name]]:
        on_booleans.concerns.append(
            f"Block {listing(blocks)} adds boolean columns, and True + True is True, not 2. For a count write "
            "1.0 * a + b, and for 'either' write a | b."
        )
    return on_booleans


def _by_block(system: System, kind: Kind) -> dict[str, int]:
    return {name: count(users_traces(equation), kind) for name, equation in system.blocks().items()}


def _misspelt(error: UnknownColumnError, source: Source) -> DataError:
    if error.name in source.names:
        return DataError(f"Column {error.name!r} is not available here. Columns need names that are text.")
    return unknown("column", error.name, [*source.names, *error.available])


def without_booleans(columns: Mapping[str, Values]) -> dict[str, Values]:
    return {name: column.astype(float) if column.dtype == bool else column for name, column in columns.items()}
