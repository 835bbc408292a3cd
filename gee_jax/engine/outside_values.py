"""Notices when a user's function reads a variable that has changed since it was compiled.

JAX freezes such values into the compiled program. In a notebook, `for delta in ...: gj.fit(system, data)` would
silently return the first fit every time.
"""

import functools
import hashlib
import sys
import types
from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import Any

import jax
import numpy as np


def outside_values(tree: Any) -> Hashable:
    """A key that changes when any number or array that the tree's functions read from outside does."""
    seen: set[int] = set()
    return tuple(key for leaf in jax.tree.leaves(tree) if callable(leaf) for key in _keys(leaf, seen))


def _keys(value: Any, seen: set[int]) -> Iterator[Hashable]:
    if isinstance(value, bool | int | float | str | np.generic):
        yield repr(value)
    elif isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        with suppress(TypeError):  # a random key has no bytes to read
            yield value.shape, hashlib.blake2b(np.asarray(value).tobytes(), digest_size=16).digest()
    elif id(value) not in seen:
        seen.add(id(value))
        if isinstance(value, types.FunctionType):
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
        return [] if "site-packages" in value.__code__.co_filename else _read_by(value)
    is_plain_object = not isinstance(value, types.ModuleType | type) and not hasattr(value, "shape")
    return list(getattr(value, "__dict__", {}).values())[:50] if is_plain_object and _is_users(type(value)) else []


def _is_users(kind: type) -> bool:
    return kind is types.SimpleNamespace or "site-packages" not in str(
        getattr(sys.modules.get(kind.__module__), "__file__", "")
    )


def _read_by(function: types.FunctionType) -> list[Any]:
    if function.__module__ and function.__module__.startswith("gee_jax."):
        return []
    values = [function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            values.append(cell.cell_contents)
    return values


def _names(code: types.CodeType) -> list[str]:
    inner = [name for constant in code.co_consts if isinstance(constant, types.CodeType) for name in _names(constant)]
    return [*code.co_names, *inner]
