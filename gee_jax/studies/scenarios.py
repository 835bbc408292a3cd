"""A study's scenarios, and the functions that take their parameters."""

import hashlib
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

import cloudpickle
import jax
import numpy as np

from gee_jax.errors import DataError, listing, unknown
from gee_jax.sweep.replicate import Fixed
from gee_jax.tracing.dependence import usable_as_arrays

Parameters = dict[str, object]


def expand(
    scenarios: Mapping[str, Mapping[str, object]] | None,
    grid: Mapping[str, Iterable[object]] | None,
    name: str | None = None,
) -> dict[str, Parameters]:
    """Scenarios by name. Those of a grid are named like `tau=0.5, size=10`, or by the template `name`."""
    if scenarios is not None and grid is not None:
        raise DataError("Give either scenarios or a grid, not both.")
    if grid is None:
        scenarios = {"default": {}} if scenarios is None else scenarios
        if not (
            isinstance(scenarios, Mapping) and scenarios and all(isinstance(s, Mapping) for s in scenarios.values())
        ):
            raise DataError('scenarios must map names to parameters, as in {"null": {"effect": 0.0}}.')
        return {str(label): dict(parameters) for label, parameters in scenarios.items()}
    lists = isinstance(grid, Mapping) and all(isinstance(v, Iterable) and not isinstance(v, str) for v in grid.values())
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())] if lists else []
    if not points or not grid:
        raise DataError('A grid must map parameters to lists of values, as in {"tau": [0, 0.5]}.')
    try:
        names = [name.format(**p) if name else ", ".join(f"{k}={_shown(v)}" for k, v in p.items()) for p in points]
    except KeyError as error:
        raise unknown("grid parameter", error.args[0], grid) from None
    except (IndexError, ValueError) as error:
        raise DataError(f"Cannot fill in the scenario name {name!r}: {error}.") from None
    if len(set(names)) < len(names):
        raise DataError("Two points of the grid have the same name. Remove repeated values, or name every parameter.")
    return dict(zip(names, points, strict=True))


def _shown(value: object) -> str:
    """0 and 0.0 are the same scenario, and so must get the same name and the same draws."""
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else getattr(value, "__name__", str(value))


def takes(function: Callable[..., object], parameters: Parameters, skip: int = 0, hint: str = "") -> Parameters:
    """The parameters that a function accepts, after its first `skip` arguments."""
    slots = list(inspect.signature(function).parameters.values())[skip:]
    named = [slot for slot in slots if slot.kind in (slot.POSITIONAL_OR_KEYWORD, slot.KEYWORD_ONLY)]
    if absent := [slot.name for slot in named if slot.default is slot.empty and slot.name not in parameters]:
        given = f" It sets {listing(parameters)}." if parameters else ""
        raise DataError(
            f"{getattr(function, '__name__', 'A function')} needs {listing(absent)} from the scenario.{given}{hint}"
        )
    if any(slot.kind is slot.VAR_KEYWORD for slot in slots):
        return dict(parameters)
    return {slot.name: parameters[slot.name] for slot in named if slot.name in parameters}


def require_used(
    parameters: Parameters, users: Iterable[tuple[Callable[..., object], int]], named: Iterable[str] = ()
) -> None:
    """Refuses a parameter that none of the functions accepts, unless it is otherwise `named`."""
    valid = list(named)
    for function, skip in users:
        slots = list(inspect.signature(function).parameters.values())[skip:]
        valid += list(parameters) if any(s.kind is s.VAR_KEYWORD for s in slots) else [s.name for s in slots]
    for name in parameters:
        if name not in valid:
            raise unknown("scenario parameter", name, valid)


@contextmanager
def in_scenario(name: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"Scenario {name!r}: {str(error).removeprefix(f'Scenario {name!r}: ')}") from None
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise DataError(
            f"Scenario {name!r}: the generator or a target uses a random value in Python or NumPy code. Write it with "
            "jax.numpy, and for random cluster sizes use a fixed shape with a mask. Or wrap it in gj.External."
        ) from error
    except AttributeError as error:
        if not hasattr(np.random.Generator, error.name or str(error).split()[-1]):
            raise
        raise DataError(
            f"Scenario {name!r}: {error}. A generator gets a JAX key. To get a NumPy generator and return a DataFrame, "
            "wrap it in gj.External(generate, cluster=)."
        ) from error


def as_arguments(generate: Callable[..., object], scenarios: Mapping[str, Parameters]) -> dict[str, Parameters]:
    """Makes each parameter an array if the generator then does the same as with the value itself.

    Scenarios that differ only in those share a program. The others, such as sizes and text, are fixed in it.
    """
    arrays = {label: {name: _numeric(value) for name, value in own.items()} for label, own in scenarios.items()}
    floats = {n for own in arrays.values() for n, a in own.items() if isinstance(a, np.ndarray) and a.dtype.kind == "f"}
    # For each kind of scenario, the fixed values and the others' forms.
    traced: list[tuple[dict[str, Fixed], dict[str, object]]] = []
    result: dict[str, Parameters] = {}
    for label, parameters in scenarios.items():
        numeric = {n: a.astype(float) if n in floats else a for n, a in arrays[label].items() if a is not None}
        fixed = {name: _fixed(value) for name, value in parameters.items()}
        forms = {name: (isinstance(parameters[name], list), array.shape) for name, array in numeric.items()}
        known = (
            list(others)
            for values, others in traced
            if fixed.keys() == {*values, *others}
            and values.items() <= fixed.items()
            and others.items() <= forms.items()
        )
        if (names := next(known, None)) is None:
            names = usable_as_arrays(generate, parameters, numeric)
            traced.append(({n: value for n, value in fixed.items() if n not in names}, {n: forms[n] for n in names}))
        result[label] = fixed | {name: numeric[name] for name in names}
    return result


def _numeric(value: object) -> np.ndarray | None:
    """Booleans are switches, and `flag is True` would quietly be false of an array."""
    if isinstance(value, bool) or not isinstance(value, int | float | list | np.ndarray | np.number | jax.Array):
        return None
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind in "biuf" else None


def _fixed(value: object) -> Fixed:
    return Fixed(value, hashlib.sha256(cloudpickle.dumps(value)).digest())
