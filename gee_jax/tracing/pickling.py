"""A trace does not pickle. Its function does, and is traced again when the operations are first needed."""

import io
import pickle
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from functools import cached_property

import cloudpickle
import jax
import numpy as np
from jaxtyping import PyTree

from gee_jax.errors import DataError, warn
from gee_jax.tracing.digest import Digest
from gee_jax.tracing.jaxprs import Code
from gee_jax.tracing.keeping import forget
from gee_jax.tracing.trace import Outline, Trace
from gee_jax.types import ArrayFunction

_FIX = "Its stored results stand, but this question needs the function itself. Fit again."
_in_progress = ContextVar[tuple[int, ...]]("in_progress", default=())


class _Sharing(cloudpickle.Pickler):
    """Hands out the buffers of JAX's arrays too, which their own form would copy into the pickle."""

    def reducer_override(self, value: object) -> object:
        if isinstance(value, jax.Array) and value.ndim and jax.numpy.issubdtype(value.dtype, np.floating):
            return _on_device, (np.asarray(value),)
        return super().reducer_override(value)


def _on_device(array: np.ndarray) -> jax.Array:
    return jax.device_put(array)


def dumps(value: object, on_buffer: Callable[[pickle.PickleBuffer], None] | None = None) -> bytes:
    """Lambdas and closures go by value. Each call has a memo of its own, so it must look out for cycles itself."""
    if id(value) in _in_progress.get():
        raise pickle.PicklingError("it refers to the fit itself")
    token = _in_progress.set((*_in_progress.get(), id(value)))
    try:
        (_Sharing if on_buffer else cloudpickle.Pickler)(file := io.BytesIO(), buffer_callback=on_buffer).dump(value)
        return file.getvalue()
    finally:
        _in_progress.reset(token)


class SavedFunction:
    """Unpickled only when called, so that a fit opens even where the function's module is missing."""

    def __init__(self, payload: bytes | None) -> None:
        self._payload = payload

    @classmethod
    def of(cls, function: ArrayFunction) -> "SavedFunction":
        if isinstance(function, cls):
            return function
        try:
            return cls(dumps(function))
        except (pickle.PicklingError, TypeError) as error:
            warn(
                f"One of the fit's functions does not pickle ({error}), so the copy keeps its scores but cannot refit."
            )
            return cls(None)

    def __reduce__(self) -> tuple[type, tuple[bytes | None]]:
        return SavedFunction, (self._payload,)

    @cached_property
    def _function(self) -> ArrayFunction:
        if self._payload is None:
            raise DataError(f"This fit was pickled without one of its functions. {_FIX}")
        try:
            with jax.ensure_compile_time_eval():  # or its arrays would be rebuilt as part of the trace that calls it
                return pickle.loads(self._payload)
        except (ImportError, AttributeError) as error:
            raise DataError(f"A function of this pickled fit cannot be loaded here ({error}). {_FIX}") from None

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._function(*arguments)


class _TracedAgain:
    """The values that the function read are stored with the trace, so only its operations must be the same."""

    def __init__(self, function: SavedFunction, arguments: Outline, digest: str) -> None:
        self._function, self._arguments, self._digest = function, arguments, digest

    def __reduce__(self) -> tuple[type, tuple[SavedFunction, Outline, str]]:
        return _TracedAgain, (self._function, self._arguments, self._digest)

    @cached_property
    def _code(self) -> Code:
        try:
            program = Trace.of(self._function, self._arguments).program
        except DataError:
            raise
        except Exception as error:  # the caller's code may raise anything
            raise DataError(f"A function of this pickled fit now fails ({error}). {_FIX}") from error
        if program.digest.text != self._digest:
            raise DataError(f"A function of this pickled fit, or JAX, has changed since it was fitted. {_FIX}")
        return program.code

    def __call__(self) -> Code:
        try:
            return self._code
        except DataError:
            forget()  # a kept function now holds this one, and would stand in for an equal one that does load
            raise


def for_pickling(trace: Trace, function: SavedFunction) -> Trace:
    program = trace.program
    code = _TracedAgain(function, program.arguments, program.digest.text)
    return replace(trace, program=replace(program, recorded=code, digest=saved_digest(program.digest)))


def saved_digest(digest: Digest) -> Digest:
    """What was compared as an object, such as a callback, equals nothing else once it is loaded."""
    return digest._replace(opaque=tuple(object() for _ in digest.opaque))
