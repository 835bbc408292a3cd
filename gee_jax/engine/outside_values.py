"""Notices when a user's function reads a variable that has changed since it was compiled.

JAX freezes such values into the compiled program. In a notebook, `for delta in ...: gj.fit(system, data)` would
silently return the first fit every time.
"""

import dataclasses
import dis
import functools
import hashlib
import sys
import types
from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import Any

import jax
import numpy as np

_SCALARS = (bool, int, float, str, np.generic)
_ARRAYS = (np.ndarray, jax.Array)


def outside_values(tree: Any) -> tuple[Hashable, ...]:
    """A key that changes with any number or array that the user's functions read from outside. Empty without any."""
    seen: set[int] = set()
    return tuple(key for function in _functions(tree) for key in _keys(function, seen))


def _functions(value: Any) -> Iterator[Any]:
    """Static fields count too: a family's variance function is one."""
    if value is None or isinstance(value, _SCALARS + _ARRAYS):
        return
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = vars(value)
    if isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _functions(part)
    elif callable(value):
        yield value


def _keys(value: Any, seen: set[int]) -> Iterator[Hashable]:
    if isinstance(value, _SCALARS):
        yield repr(value)
    elif isinstance(value, _ARRAYS) and not isinstance(value, jax.core.Tracer):
        with suppress(TypeError):  # a random key has no bytes to read
            yield value.shape, hashlib.blake2b(np.asarray(value).tobytes(), digest_size=16).digest()
    elif id(value) not in seen:
        seen.add(id(value))
        if isinstance(value, types.FunctionType) and _is_users(value):
            yield value.__code__
        for part in _parts(value):
            yield from _keys(part, seen)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, dict | list | tuple):
        return list(value.values() if isinstance(value, dict) else value)[:1000]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        return [*(_read_by(value) if _is_users(value) else ()), getattr(value, "__wrapped__", None)]
    is_plain_object = not isinstance(value, types.ModuleType | type) and not hasattr(value, "shape")
    if is_plain_object and (isinstance(value, types.SimpleNamespace) or _is_users(type(value))):
        return list(getattr(value, "__dict__", {}).values())[:50]
    return []


def _is_users(definition: Any) -> bool:
    module = definition.__module__ or ""
    file = definition.__code__.co_filename if isinstance(definition, types.FunctionType) else None
    file = file or str(getattr(sys.modules.get(module), "__file__", ""))
    return not module.startswith("gee_jax.") and "site-packages" not in file


def _read_by(function: types.FunctionType) -> list[Any]:
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            variables[name] = cell.cell_contents
    return [variables.get(name, function.__globals__.get(name)) for name in _read_only_names(function.__code__)]


@functools.lru_cache(maxsize=1024)
def _read_only_names(code: types.CodeType) -> list[str]:
    """A variable that the function writes itself, such as a log of its calls, is no input to it."""
    steps, read, written = _instructions(code), dict[str, None](), set()
    for place, step in enumerate(steps):
        if step.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            written.add(step.argval)
        elif step.opname == "LOAD_GLOBAL" or (step.opname == "LOAD_DEREF" and step.argval in code.co_freevars):
            read[step.argval] = None
            if _mutates(steps[place + 1 : place + 4]):
                written.add(step.argval)
    return [name for name in read if name not in written]


def _mutates(following: list[dis.Instruction]) -> bool:
    """Whether a loaded `name` goes on as `name.append(...)`, `name[0] += 1` or `name.count += 1`."""
    kinds = [step.opname for step in following]
    if kinds[0] in ("LOAD_METHOD", "LOAD_ATTR"):
        return following[0].argval in ("append", "add", "extend")
    return kinds[:2] == ["COPY", "LOAD_ATTR"] or kinds[1:] == ["COPY", "COPY"]


def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    inner = [step for part in code.co_consts if isinstance(part, types.CodeType) for step in _instructions(part)]
    return [*dis.get_instructions(code), *inner]
