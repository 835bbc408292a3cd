"""Which of a scenario's parameters a compiled program can take as arguments, so that scenarios share it."""

import hashlib
from collections.abc import Callable, Mapping, Sequence

import cloudpickle
import jax
import numpy as np
from jax.extend.core import Literal, Var

from gee_jax.checks.arithmetic import INTEGERS
from gee_jax.engine.jaxprs import Code, operations_in
from gee_jax.simulation.replicate import Fixed
from gee_jax.studies.scenarios import Parameters

# These may come and go with the type of a number, and change no value.
_INCIDENTAL = ("convert_element_type", "broadcast_in_dim")


def as_arguments(generate: Callable[..., object], scenarios: Mapping[str, Parameters]) -> dict[str, Parameters]:
    """Makes each parameter an array if the generator then does the same as with the value itself.

    The others, such as sizes and text, are fixed in the program.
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
            names = _traceable(generate, parameters, numeric)
            traced.append(({n: value for n, value in fixed.items() if n not in names}, {n: forms[n] for n in names}))
        result[label] = fixed | {name: numeric[name] for name in names}
    return result


def _traceable(generate: Callable[..., object], parameters: Parameters, numeric: Mapping[str, np.ndarray]) -> list[str]:
    def code_with(names: list[str]) -> Code | None:
        def call(key: jax.Array, arrays: Parameters) -> object:
            return generate(key, **(parameters | arrays))

        try:
            return Code.of(jax.make_jaxpr(call)(jax.random.key(0), {name: numeric[name] for name in names}).jaxpr)
        except Exception:  # any real fault comes up again when the program is traced
            return None

    def is_faithful(names: list[str]) -> bool:
        if (code := code_with(names)) is None:
            return False
        key, *arguments = code.inputs[-1 - len(names) :]
        drawing = {id(operation) for operation in code.reached_from([key])[0]}
        unrandom = [operation for operation in code.reached_from(arguments)[0] if id(operation) not in drawing]
        if any(map(INTEGERS.applies, operations_in(unrandom))):  # Python's neither overflow nor fail on 2**-k
            return False
        # A list or a test of type may lead elsewhere. Without `by_hand` the generator needs an array.
        return by_hand is None or _draws(code, names) == _draws(by_hand, [])

    by_hand = code_with([]) if numeric else None
    if not numeric or is_faithful(list(numeric)):
        return list(numeric)
    return [name for name in numeric if is_faithful([name])]


def _draws(code: Code, names: list[str]) -> list[tuple[object, ...]]:
    """What is done with the key, step by step, and the shapes of the data."""
    operations = code.reached_from([code.inputs[-1 - len(names)]])[0]
    steps = [
        (each.primitive.name, *_shapes(each.outvars)) for each in operations if each.primitive.name not in _INCIDENTAL
    ]
    return [*steps, _shapes(code.outputs)]


def _shapes(atoms: Sequence[Var | Literal]) -> tuple[object, ...]:
    return tuple(getattr(atom.aval, "shape", None) for atom in atoms)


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
