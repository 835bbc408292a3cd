"""A user's functions of one row, applied to many."""

from collections.abc import Callable
from contextlib import suppress

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from gee_jax.checks.text import TextProbe
from gee_jax.engine.clusters import Rows
from gee_jax.errors import DataError
from gee_jax.tracing.operations import HIDDEN_NANS
from gee_jax.tracing.trace import Outline, Trace

Rule = Callable[[Rows], Array]  # a value in `at`


def by_row(function: Callable[..., PyTree], rows: Rows, *more: PyTree) -> PyTree:
    """`function(row, *more)` for each row."""
    probes = {key: column[0] for key, column in rows.items() if isinstance(column, TextProbe)}  # vmap would hide them
    arrays = Rows({key: column for key, column in rows.items() if key not in probes})
    return jax.vmap(lambda row, *own: function(Rows({**row, **probes}), *own))(arrays, *more)


def one_number(value: PyTree, what: str) -> Array:
    if isinstance(value, str | dict | None):
        raise DataError(f"{what} must be one number for each row, not {value!r}.")
    if (value := jnp.asarray(value, float)).size != 1:
        raise DataError(f"{what} must be one number for each row, but the shape is {value.shape}.")
    return value.reshape(())


def value_of(rule: Rule, row: Rows) -> Array:
    """NaN where it rests on a comparison with a missing value, which JAX would take to be false."""

    def number(row: Rows) -> Array:
        return one_number(rule(row), "The value of a setting")

    value, trace = number(row), Trace.of(number, Outline.of((row,)))
    if not trace.holds(HIDDEN_NANS):
        return value
    return jnp.where(value == trace.rewritten(HIDDEN_NANS)(row), value, jnp.nan)


def names_read_by(rule: Rule) -> list[str]:
    """Before the data are known."""
    names: list[str] = []

    def run(number: Array) -> None:
        class AnyRow(dict[str, Array]):
            def __missing__(self, name: str) -> Array:
                names.append(name)
                return number

        rule(AnyRow())  # type: ignore[arg-type]

    for kind in (float, int):  # an index needs the second
        with suppress(Exception):  # the data will show any true fault
            jax.eval_shape(lambda number: run(number), jax.ShapeDtypeStruct((), jnp.result_type(kind)))
            break
    return list(dict.fromkeys(names))
