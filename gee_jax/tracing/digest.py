"""Says whether two traces compute the same thing."""

import hashlib
import weakref
from collections.abc import Hashable, Mapping
from enum import Enum
from types import MethodType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.tree_util import PyTreeDef

from gee_jax.tracing.jaxprs import DERIVATIVE_RULES, Code

# New objects in every trace. What a custom derivative does is judged by tracing it instead.
_UNREADABLE_RULES = (*DERIVATIVE_RULES, "bwd", "out_trees")


class Digest(NamedTuple):
    text: str  # the same in every process
    opaque: tuple[Hashable, ...]  # what no text can stand for, such as a callback, and is compared as it is


class _Same:
    """Equal only for the very same object."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def digest(*values: object) -> Digest:
    """JAX's printed form would not do: it rounds, leaves nested constants out, and holds addresses."""
    writer = _Writer()
    writer.add(values)
    return Digest(writer.hash.hexdigest(), tuple(writer.opaque))


_nested: weakref.WeakKeyDictionary[Jaxpr, Digest] = weakref.WeakKeyDictionary()


class _Writer:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.opaque: list[Hashable] = []

    def add(self, value: object) -> None:
        if isinstance(value, Code):
            self._code(value)
        elif isinstance(value, Digest):
            self._write(value.text)
            self.opaque += value.opaque
        elif isinstance(value, ClosedJaxpr):
            self.add((_nested_digest(value.jaxpr), list(value.consts)))
        elif isinstance(value, Jaxpr):
            self.add(_nested_digest(value))
        elif isinstance(value, tuple | list):
            self._write(f"{len(value)} items")
            for item in value:
                self.add(item)
        elif isinstance(value, jax.core.Tracer):
            self.opaque.append(_Same(value))
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            self._array(value)
        else:  # a repr can tell two values apart, but only that of a plain one shows that they are the same
            has_address = " at 0x" in (text := repr(value))
            self._write(type(value).__name__ if has_address else text)
            if has_address or not _is_plain(value):
                self.opaque.append(_as_key(value))

    def _write(self, text: str) -> None:
        self.hash.update(f"{text}\n".encode())

    def _array(self, array: np.ndarray | np.generic | jax.Array) -> None:
        self._write(f"{array.dtype}{array.shape}")
        is_key = isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            self.hash.update(np.asarray(jax.random.key_data(jnp.asarray(array)) if is_key else array).tobytes())

    def _code(self, code: Code) -> None:
        numbers = {variable: number for number, variable in enumerate(code.inputs)}

        def name(atom: Var | Literal) -> str:
            value = np.asarray(atom.val).tobytes().hex() if isinstance(atom, Literal) else f"v{numbers[atom]}"
            return f"{value}:{atom.aval.str_short()}"

        self._write(" ".join(map(name, code.inputs)))
        for operation in code.operations:
            for variable in operation.outvars:
                numbers.setdefault(variable, len(numbers))
            self._write(" ".join([operation.primitive.name, *map(name, [*operation.invars, *operation.outvars])]))
            if operation.primitive.name.startswith(("random_", "threefry")):
                self.add(_is_partitionable(operation))
            for key, parameter in sorted(operation.params.items()):
                if key not in _UNREADABLE_RULES:
                    self.add((key, parameter))
        self._write(" ".join(map(name, code.outputs)))


def _is_partitionable(operation: JaxprEqn) -> bool:
    """The one setting that changes draws without changing the operations. Each remembers it from its trace."""
    with operation.ctx.manager:
        return bool(jax.threefry_partitionable.value)


def _nested_digest(jaxpr: Jaxpr) -> Digest:
    """JAX reuses the jaxprs of its own functions, and some are long."""
    if jaxpr not in _nested:
        _nested[jaxpr] = digest(Code.of(jaxpr))
    return _nested[jaxpr]


def _is_plain(value: object) -> bool:
    """A number, a word, or one of JAX's own settings that can hold nothing of a user's."""
    if type(value) in (type(None), bool, int, float, complex, str, bytes):
        return True
    if isinstance(value, Enum | np.dtype | jax.sharding.Mesh | jax.sharding.AbstractMesh):
        return True
    is_from_jax = type(value).__module__.partition(".")[0] in ("jax", "jaxlib")
    return is_from_jax and not callable(value) and not isinstance(value, Mapping | PyTreeDef)


def _as_key(value: object) -> Hashable:
    """A callback must be the very same object, since models that compare equal may have learnt different things."""
    if (function := getattr(value, "callback_func", None)) is not None:
        owner = (_Same(function.__self__), function.__func__) if isinstance(function, MethodType) else _Same(function)
        return owner, getattr(value, "in_tree", None)
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value
