"""Text arrives as codes, and JAX finds a code unequal to any text, in every row and without a word."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import NoReturn

import numpy as np
from jaxtyping import PyTree

from gee_jax.engine.clusters import Clusters, Rows
from gee_jax.engine.equation import System
from gee_jax.engine.traced_system import traced, with_functions
from gee_jax.errors import DataError
from gee_jax.types import ArrayFunction


class _ComparedWithTextError(Exception):
    pass


class TextProbe(np.ndarray):
    """Stands in for a coded column, and notices what it is compared with."""

    def __eq__(self, other: object) -> np.ndarray:  # type: ignore[override]
        return np.asarray(self) == _not_text(other)

    def __ne__(self, other: object) -> np.ndarray:  # type: ignore[override]
        return np.asarray(self) != _not_text(other)

    def __getitem__(self, index: object) -> "TextProbe":  # type: ignore[override]
        with suppress(TypeError):  # a traced index
            return np.asarray(super().__getitem__(index)).view(TextProbe)  # type: ignore[call-overload]
        return self


def _not_text(value: object) -> object:
    if isinstance(value, str):
        raise _ComparedWithTextError(value)
    return value


def refuse_comparison_with_text(system: System, clusters: Clusters, codings: Mapping[str, str], exact: bool) -> None:
    def watched(column: str, function: ArrayFunction, *arguments: PyTree) -> PyTree:
        def swapped(rows: Rows) -> Rows:
            return Rows({**rows, column: np.zeros(rows[column].shape, rows[column].dtype).view(TextProbe)})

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
