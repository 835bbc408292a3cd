"""Gives a user's equations their columns, in a form that they can use."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NoReturn

import numpy as np
from jaxtyping import PyTree

from gee_jax.design.arrays import coded, numeric_columns
from gee_jax.design.source import Source
from gee_jax.engine.advice import BooleanArithmeticError
from gee_jax.engine.clusters import Packed, Rows, UnknownColumnError
from gee_jax.engine.equation import System
from gee_jax.engine.packing import Packing
from gee_jax.engine.traced_system import traced, with_functions
from gee_jax.engine.tracing import traces_in
from gee_jax.errors import DataError, listing, unknown
from gee_jax.types import ArrayFunction


@dataclass
class Prepared:
    """A traced system, and the data that it was traced for."""

    system: System
    clusters: Packed
    notes: list[str] = field(default_factory=list)
    concerns: list[str] = field(default_factory=list)


def prepare(system: System, source: Source, packing: Packing, exact: bool) -> Prepared:
    """Text is coded, and booleans become floats, only if the equations turn out to need that."""
    keep_order = any(equation.level == "sample" for equation in system.blocks().values())

    def attempt(columns: Mapping[str, np.ndarray]) -> Prepared:
        clusters = packing.pack(columns, keep_order=keep_order)
        return Prepared(traced(system, clusters, exact), clusters)

    columns, codings, arithmetic = numeric_columns(source), {}, None
    while True:
        try:
            prepared = attempt(columns)
            break
        except UnknownColumnError as error:
            if error.name not in source.names or error.name in columns or not isinstance(error.name, str):
                raise DataError(f"{error.where}{_misspelt(error, source)}") from None
            columns[error.name], codings[error.name] = coded(source, error.name)
        except DataError as error:
            if arithmetic is not None or not isinstance(error, BooleanArithmeticError):
                raise (arithmetic or error) from error.__cause__
            columns, arithmetic = _without_booleans(columns), error
    if not columns:
        raise DataError("The equations read no column of the table. Take the data from their second argument.")
    if codings:
        _refuse_comparison_with_text(system, prepared.clusters, codings, exact)
    prepared.notes += [f"Column {name!r} is coded {coding}." for name, coding in codings.items()]
    if any(column.dtype == bool for column in columns.values()) and any(_logical_ors(prepared.system).values()):
        with suppress(DataError):  # `|` refuses floats, so then the logic was meant
            prepared.concerns += _sums_taken_as_or(prepared.system, attempt(_without_booleans(columns)).system)
    return prepared


def _misspelt(error: UnknownColumnError, source: Source) -> DataError:
    if error.name in source.names:
        return DataError(f"Column {error.name!r} is not available here. Columns need names that are text.")
    return unknown("column", error.name, [*source.names, *error.available])


def _without_booleans(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: column.astype(float) if column.dtype == bool else column for name, column in columns.items()}


def _logical_ors(system: System) -> dict[str, int]:
    return {
        name: sum(each.primitive.name == "or" for trace in traces_in(equation) for each in trace.operations)
        for name, equation in system.blocks().items()
    }


def _sums_taken_as_or(on_booleans: System, on_floats: System) -> list[str]:
    fewer = _logical_ors(on_floats)
    blocks = [name for name, count in _logical_ors(on_booleans).items() if count > fewer[name]]
    message = (
        f"Block {listing(blocks)} adds boolean columns, and True + True is True, not 2. For a count write "
        "1.0 * a + b, and for 'either' write a | b."
    )
    return [message] if blocks else []


class _ComparedWithTextError(Exception):
    pass


class _Codes(np.ndarray):
    """Stands in for a coded column. A JAX array compared with text would just be unequal in every row."""

    def __eq__(self, other: object) -> np.ndarray:  # type: ignore[override]
        return np.asarray(self) == _not_text(other)

    def __ne__(self, other: object) -> np.ndarray:  # type: ignore[override]
        return np.asarray(self) != _not_text(other)

    def __getitem__(self, index: object) -> "_Codes":  # type: ignore[override]
        with suppress(TypeError):  # a traced index
            return np.asarray(super().__getitem__(index)).view(_Codes)  # type: ignore[call-overload]
        return self


def _not_text(value: object) -> object:
    if isinstance(value, str):
        raise _ComparedWithTextError(value)
    return value


def _refuse_comparison_with_text(system: System, clusters: Packed, codings: Mapping[str, str], exact: bool) -> None:
    def watched(column: str, function: ArrayFunction, *arguments: PyTree) -> PyTree:
        def swapped(rows: Rows) -> Rows:
            return Rows({**rows, column: np.zeros(rows[column].shape, rows[column].dtype).view(_Codes)})

        try:
            with np.errstate(all="ignore"):
                function(*(swapped(each) if isinstance(each, Rows) and column in each else each for each in arguments))
        except _ComparedWithTextError as error:
            _refuse(column, error.args[0], codings[column])
        except Exception:  # the stand-in does not serve every use of an array
            pass
        return function(*arguments)

    for column in codings:
        traced(with_functions(system, partial(partial, watched, column)), clusters, exact)


def _refuse(column: str, text: str, coding: str) -> NoReturn:
    raise DataError(f"Column {column!r} is compared with {text!r}, but arrives as codes: {coding}. Compare with those.")
