"""Calls an estimating function in plain NumPy, in delicatessen's form, and says what is wrong with its result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from gee_jax.errors import DataError, counted
from gee_jax.tracing.pickling import SavedFunction

_FORM = "It must return a row for each equation, with a column for each row of the data"


@dataclass(frozen=True)
class Psi:
    """A user's function of the solver's flat parameters.

    Attributes:
        function: Of the user's `theta`.
        order: For each flat parameter, its place in `theta`. Equations move with their parameters.
        shape: Equations × rows.
        precision: The relative error of its values.
    """

    function: Callable[[np.ndarray], object]
    order: np.ndarray
    shape: tuple[int, int]
    precision: float

    @classmethod
    def of(cls, function: Callable[[np.ndarray], object], result: object, order: np.ndarray) -> Self:
        """`result` is the function's at the start, from `called`."""
        values = _as_table(result, len(order))
        _require_shape(values.shape, len(order))
        if values.dtype.kind == "c":
            raise DataError("psi returns complex numbers at init. Choose an init inside the domain.")
        precision = np.finfo(values.dtype if values.dtype.kind == "f" else float).eps
        return cls(function, order, values.shape, max(float(precision), np.finfo(float).eps))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Psi, (SavedFunction.of(self.function), self.order, self.shape, self.precision)

    @property
    def is_overidentified(self) -> bool:
        return self.shape[0] > len(self.order)

    def __call__(self, flat: np.ndarray) -> np.ndarray:
        """A new array. It is NaN where the function raises, as `math.log` does outside its domain."""
        theta = np.empty(len(flat))
        theta[self.order] = flat
        try:
            values = _as_table(called(self.function, theta), len(theta))
        except DataError:
            raise
        except (ArithmeticError, ValueError):
            return np.full(self.shape, np.nan)
        if values.shape != self.shape:
            raise DataError(
                f"psi returned shape {self.shape} at first, and now {values.shape}. Its rows must stay the same: "
                "multiply by an indicator in place of selecting rows, and do not change the data that it reads."
            )
        if values.dtype.kind == "c":
            values = np.where(values.imag == 0, values.real, np.nan)
        return values.astype(float) if self.is_overidentified else values.take(self.order, 0).astype(float, copy=False)

    def require_repeatable(self, flat: np.ndarray) -> np.ndarray:
        """Returns the values. Threads may add up in another order, so the last digits can differ."""
        first, second = self(flat), self(flat)
        if differ(first, second, 100 * self.precision):
            raise DataError(
                "psi gave two different results for the same theta, so it draws random numbers, or changes the data "
                "that it reads. Draw once, outside psi, and write y = y - … in place of y -= …."
            )
        return second


def differ(first: np.ndarray, second: np.ndarray, tolerance: float) -> bool:
    """By more than a share of the largest value in the same row."""
    if (first == second).all():
        return False
    slack = tolerance * np.abs(first).max(1, keepdims=True, initial=0, where=np.isfinite(first))
    return not np.isclose(first, second, rtol=0, atol=slack, equal_nan=True).all()


def called(function: Callable[[np.ndarray], object], theta: np.ndarray) -> object:
    given = theta.copy()
    with np.errstate(all="ignore"):  # the solver reads NaN and infinity as signs of a step too far
        result = function(given)
    if given.tobytes() != theta.tobytes():
        raise DataError(
            "psi changes its argument, as theta[0] = … does, or beta *= … on a slice of it. Begin it with "
            "theta = np.array(theta), which makes a copy."
        )
    return result


def _as_table(result: object, parameters: int) -> np.ndarray:
    if isinstance(result, list | tuple) and any(np.ndim(each) for each in result[:100]):
        return _stacked([_as_numbers(each) for each in result])
    values = _as_numbers(result)
    if values.ndim == 0 or (values.ndim == 1 and len(values) == parameters):
        raise DataError(f"psi returns one number for each equation. {_FORM}, so do not sum or average over those.")
    return values[None, :] if values.ndim == 1 else values


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    if len({part.shape[-1:] for part in parts}) == 1 and all(part.ndim <= 2 for part in parts):
        return np.vstack(parts)
    shapes = ", ".join(str(part.shape) for part in parts[:12]) + ", …" * (len(parts) > 12)
    raise DataError(
        f"psi returns parts of shapes {shapes}. {_FORM}. Transpose a part that has the data's rows first. For an "
        "equation in the parameters alone, repeat its value, as in np.full(n, theta[1] - theta[0] - theta[2])."
    )


def _as_numbers(result: object) -> np.ndarray:
    if result is None:
        raise DataError("psi returns None. End it with a return statement.")
    values = np.ma.filled(result.astype(float), np.nan) if isinstance(result, np.ma.MaskedArray) else np.asarray(result)
    if values.dtype.kind in "biufc":
        return values
    try:
        return values.astype(float)
    except (TypeError, ValueError):
        raise DataError(
            f"psi returns a {type(result).__name__} that does not hold only numbers. {_FORM}, and no missing value."
        ) from None


def _require_shape(shape: tuple[int, ...], parameters: int) -> None:
    if len(shape) != 2:
        raise DataError(f"psi returns shape {shape}. {_FORM}.")
    equations, rows = shape
    if equations > rows >= parameters:
        raise DataError(f"psi returns shape {shape}, which looks transposed. {_FORM}: return its transpose, with .T.")
    if equations < parameters or equations >= rows:
        raise DataError(
            f"psi returns {counted(equations, 'equation')} on {counted(rows, 'row')}, and init has "
            f"{counted(parameters, 'value')}. It needs an equation for each value, and more rows than equations. Check "
            "init, and that the result is not transposed or summed."
        )
