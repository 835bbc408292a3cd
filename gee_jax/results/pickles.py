"""A fit as a pickle: its objects, for the release that wrote it, and its stored content, for every other."""

import functools
import hashlib
import pickle
import pkgutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np

from gee_jax.engine.solution import MOST_STORED
from gee_jax.errors import DataError
from gee_jax.results import archive
from gee_jax.results.contents import content_of
from gee_jax.results.estimates import Estimates
from gee_jax.tracing.pickling import dumps

# Plain Python alone, so that it opens under any NumPy: an array's type, shape and bytes.
RawArray: TypeAlias = tuple[str, tuple[int, ...], bytes]


@functools.cache
def release() -> str:
    """The objects hold private classes, others' internals and bytecode, so a change to any makes another release."""
    import importlib.metadata
    import importlib.util

    code = hashlib.sha256(importlib.util.MAGIC_NUMBER)
    for path in sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix):
        code.update(path.read_bytes().replace(b"\r\n", b"\n"))
    for package in ("jax", "equinox", "formulaic", "cloudpickle", "pandas"):
        code.update(importlib.metadata.version(package).encode())
    return f"{archive.RELEASE} (code {code.hexdigest()[:10]})"


class _Unpickled:
    """Stands for `gee_jax.fits.unpickled`, the one name in a pickle, which lies above this folder."""

    def __reduce__(self) -> tuple[Callable[[str], object], tuple[str]]:
        return pkgutil.resolve_name, ("gee_jax.fits:unpickled",)

    def __call__(self, *state: object) -> object:
        resolve, (name,) = self.__reduce__()
        return resolve(name)(*state)  # type: ignore[operator]


def reduced(estimates: Estimates) -> tuple[Callable[..., object], tuple[object, ...]]:
    shared: dict[bytes, bytes] = {}  # a pickle holds each object once, so the two forms share their arrays

    def once(data: bytes) -> bytes:
        return shared.setdefault(data, data)

    for part in estimates.parts:
        with suppress(DataError):  # found now, and kept, since the equations may be lost later
            _ = part.switched and part.for_leverages
    buffers: list[pickle.PickleBuffer] = []
    objects = dumps(estimates, buffers.append)
    text, arrays = archive.encoded(content_of(estimates, MOST_STORED))
    raw = [(array.dtype.str, array.shape, once(array.tobytes())) for array in arrays]
    return _Unpickled(), (text, raw, release(), objects, [once(bytes(each.raw())) for each in buffers])


def arrays_of(raw: list[RawArray]) -> list[np.ndarray]:
    return [np.frombuffer(bytearray(data), dtype).reshape(shape) for dtype, shape, data in raw]
