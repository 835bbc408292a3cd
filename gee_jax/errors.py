"""The errors and the warning, and helpers that word their messages."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import TypeGuard, TypeVar

T = TypeVar("T")
_withheld = ContextVar[list[str] | None]("withheld", default=None)


class DataError(ValueError):
    """The data, an option or an equation cannot be used as given. The message says what to change.

    Examples:
        >>> import gee_jax as gj
        >>> try:
        ...     gj.glm("weight ~ sex", gj.datasets.load("rat_pups"), cluster="liter")
        ... except gj.DataError as error:
        ...     print(error)
        Unknown column 'liter'. Did you mean 'litter' or 'litter_size'?
    """


class ConvergenceError(RuntimeError):
    """The solver found no point at which the estimating equations vanish.

    Examples:
        >>> import gee_jax as gj
        >>> try:
        ...     gj.glm("y ~ x", {"y": [0, 0, 1, 1], "x": [1, 2, 3, 4]}, family="binomial")
        ... except gj.ConvergenceError as error:
        ...     print("separation" in str(error))
        True
    """


class UnsolvableError(DataError, ConvergenceError):
    """The solver failed because of something in the data or the equations, so either name catches it."""


class SeparationError(ConvergenceError):
    """The data allow no finite estimate."""


class ConstantResponseError(SeparationError, UnsolvableError):
    """Nor do they if every response is at the same bound."""


class InferenceWarning(UserWarning):
    """A reported number is missing or needs care.

    Examples:
        >>> import gee_jax as gj
        >>> import warnings
        >>> fit = gj.glm("y ~ x", {"y": [1.0, 2.0, 4.0, 7.0], "x": [0, 0, 0, 1]})  # x rests on one row
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     errors = fit.se("md")
        >>> caught[0].category is gj.InferenceWarning, errors.round(2).to_dict()
        (True, {'Intercept': 1.08, 'x': nan})
    """


def caller() -> tuple[FrameType, int]:
    """The nearest frame outside this package, and its depth below the function that asks."""
    frame, depth = inspect.currentframe(), 0
    assert frame is not None
    # The package reads a formula's names from inside a walk over its syntax, or the constructor of an equinox module.
    inside = ("gee_jax.", "ast.", "equinox.")
    while frame.f_back is not None and f"{frame.f_globals.get('__name__')}.".startswith(inside):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    if (withheld := _withheld.get()) is None:
        warnings.warn(message, InferenceWarning, stacklevel=caller()[1])
    else:
        withheld.append(message)


@contextmanager
def withholding_warnings() -> Iterator[list[str]]:
    """Collects what `warn` would say, in this thread alone. Python's filters belong to the whole process."""
    token = _withheld.set(messages := list[str]())
    try:
        yield messages
    finally:
        _withheld.reset(token)


def listing(items: Iterable[object], limit: int = 6) -> str:
    """Quotes the first few items and counts the rest."""
    items = list(dict.fromkeys(items))
    shown = ", ".join(repr(str(item)) if isinstance(item, str) else str(item) for item in items[:limit])
    return shown + (f" and {len(items) - limit:,} more" if len(items) > limit else "")


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def unknown(kind: str, name: object, valid: Iterable[object]) -> DataError:
    """The error for a misspelt name, with the nearest valid ones."""
    by_folded = {str(choice).casefold(): choice for choice in valid}
    near = difflib.get_close_matches(str(name).strip().casefold(), by_folded, n=3, cutoff=0.6)
    if near:
        return DataError(f"Unknown {kind} {name!r}. Did you mean {' or '.join(repr(by_folded[n]) for n in near)}?")
    return DataError(f"Unknown {kind} {name!r}. Valid names: {listing(by_folded.values(), 30) or 'none'}.")


def choose(kind: str, name: object, table: Mapping[str, T]) -> T:
    """Looks a name up regardless of letter case, hyphens and spaces."""

    def folded(text: object) -> str:
        return str(text).strip().casefold().replace("-", "_").replace(" ", "_")

    for key, value in table.items():
        if folded(key) == folded(name):
            return value
    raise unknown(kind, name, table)


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(name: str, value: object, least: int) -> int:
    if is_number(value) and value >= 2**63:
        raise DataError(f"{name} must be a whole number below 2**63, not {value!r}.")
    if not (is_number(value) and abs(value) < 2**63 and value == int(value) and value >= least):
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def chance(name: str, value: object, usual: float) -> float:
    if not (is_number(value) and 0 < value < 1):
        shown = f"a {type(value).__name__}" if hasattr(value, "columns") else repr(value)
        raise DataError(f"{name} must lie between 0 and 1, such as {usual}, not {shown}.")
    return float(value)


def confidence_level(level: object) -> float:
    return chance("level", level, 0.95)
