"""Plain values as JSON and arrays, and those as a zip file. Reading one runs no code. See docs/saving.md."""

import datetime
import json
import os
import sys
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd

from gee_jax.errors import DataError
from gee_jax.writing import atomically

VERSION = 1  # of the format
RELEASE: str = sys.modules["gee_jax"].__version__
_FORMAT, _INDEX = "gee-jax fit", "fit.json"

# Nested dicts and lists of numbers, text, labels, arrays, Series and indexes. Each key has a type of its own.
Content: TypeAlias = dict[str, Any]

# Values that are written as text, and what reads each back. A subclass comes before its parent.
_AS_TEXT: dict[str, tuple[type, Callable[[str], object]]] = {
    "float": (float, float),
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (Decimal, Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


def encoded(content: Content) -> tuple[str, list[np.ndarray]]:
    """The JSON, and the arrays that it refers to by number."""
    arrays: dict[int, tuple[int, Any]] = {}  # by identity, so that a shared array is written once

    def column(values: pd.Series | pd.Index) -> object:
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return {"$categorical": encode([pd.Categorical(values).codes, dtype.categories, bool(dtype.ordered)])}
        if isinstance(dtype, pd.DatetimeTZDtype):
            return {"$zoned": encode([pd.DatetimeIndex(values).tz_convert(None).to_numpy(), _zone(dtype.tz)])}
        if isinstance(dtype, np.dtype) and dtype.kind != "O":
            return encode(values.to_numpy())
        if str(dtype) in ("object", "str") and pd.api.types.infer_dtype(values) == "string":
            codes, texts = pd.factorize(values.to_numpy(object))
            return {"$texts": encode([codes.astype(np.int32), texts.tolist()])}
        return {"$items": encode([values.tolist(), str(dtype)])}

    def encode(value: object) -> object:
        match value:
            case np.ndarray() if value.dtype.kind == "O":
                return encode(value.tolist())
            case np.datetime64() | np.timedelta64():
                return {"$scalar": encode([np.asarray(value)])}
            case np.generic():
                return encode(value.item())
            case np.ndarray() | jax.Array():
                return {"$array": [arrays.setdefault(id(value), (len(arrays), value))[0]]}
            case None | bool() | int() | str():
                return value
            case float() if np.isfinite(value):
                return value
            case list() | range():
                return list(map(encode, value))
            case tuple() | set() | frozenset():
                return {"$tuple" if isinstance(value, tuple) else "$set": encode(list(value))}
            case Mapping() if all(isinstance(key, str) and not key.startswith("$") for key in value):
                return {key: encode(each) for key, each in value.items()}
            case Mapping():
                return {"$dict": encode([list(pair) for pair in value.items()])}
            case pd.RangeIndex():
                return {"$range": encode([value.start, value.stop, value.step, value.name])}
            case pd.MultiIndex():
                return {"$levels": encode([list(value.levels), list(value.codes), list(value.names)])}
            case pd.Index():
                return {"$index": [column(value), encode(value.name)]}
            case pd.Series():
                return {"$series": [column(value), encode(value.index), encode(value.name)]}
            case pd.Timestamp():
                return {"$timestamp": encode([value.to_datetime64(), value.tz and _zone(value.tz)])}
            case datetime.timedelta():
                return {"$duration": encode([pd.Timedelta(value).to_timedelta64()])}
            case pd.Period():
                return {"$period": [value.ordinal, value.freqstr]}
            case pd.Interval():
                return {"$interval": encode([value.left, value.right, value.closed])}
            case bytes():
                return {"$bytes": [value.hex()]}
            case _ if value is pd.NA or value is pd.NaT:
                return None
        tags = (tag for tag, (kind, _) in _AS_TEXT.items() if isinstance(value, kind))
        return {f"${tag}": [str(value)]} if (tag := next(tags, None)) else str(value)  # a label of another class

    head = {"format": _FORMAT, "version": VERSION, "written_by": RELEASE}
    text = json.dumps({**head, "fit": encode(content)}, allow_nan=False)
    return text, [np.asarray(array) for _, array in arrays.values()]


def _zone(zone: datetime.tzinfo) -> str:
    """One that has no name becomes UTC, which keeps the instants."""
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError):
        return "UTC"
    return str(zone)


def _items(values: list[object], dtype: str) -> object:
    objects = pd.Series(values, dtype=object)
    try:
        return objects.astype(dtype).array
    except (TypeError, ValueError, NotImplementedError):  # a type that this pandas cannot name
        return objects.infer_objects().array


_READERS: dict[str, Callable[..., object]] = {
    **{tag: read for tag, (_, read) in _AS_TEXT.items()},
    "tuple": lambda *items: items,
    "set": lambda *items: frozenset(items),
    "dict": lambda *pairs: dict(pairs),
    "bytes": bytes.fromhex,
    "scalar": lambda array: array[()],
    "timestamp": lambda utc, zone: pd.Timestamp(utc, tz="UTC").tz_convert(zone),
    "duration": pd.Timedelta,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "categorical": pd.Categorical.from_codes,
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone),
    "texts": lambda codes, texts: np.array([*texts, np.nan], object)[codes],
    "items": _items,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "series": lambda values, index, name: pd.Series(pd.Series(values).array, index, name=name),
}


def decoded(text: str | bytes, arrays: Sequence[np.ndarray], source: str) -> Content:
    """`source` names the file in messages."""
    head = json.loads(text)
    if not isinstance(head, dict) or head.get("format") != _FORMAT:
        raise DataError(f"{source} was not written by fit.save.")
    if head["version"] > VERSION:
        raise DataError(
            f"{source} has format version {head['version']}, from gee-jax {head['written_by']}, and gee-jax "
            f"{RELEASE} reads up to version {VERSION}. Upgrade gee-jax."
        )
    readers: dict[str, Callable[..., object]] = {**_READERS, "array": arrays.__getitem__}

    def decode(node: dict[str, Any]) -> object:
        tag = next(iter(node), "")
        return readers[tag[1:]](*node[tag]) if tag.startswith("$") else node

    return json.loads(text, object_hook=decode)["fit"]


def write(content: Content, path: str | os.PathLike[str]) -> None:
    text, arrays = encoded(content)
    with (
        atomically(Path(path).expanduser()) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_INDEX, text)
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: str | os.PathLike[str], source: str) -> Content:
    with Path(path).expanduser().open("rb") as file, blaming(source):
        if not (start := file.read(2)):
            raise DataError(f"{source} is empty. Copy or save it again.")
        if start != b"PK":
            hint = " It looks like a pickle: if you trust it, open it with pickle.load." * start.startswith(b"\x80")
            raise DataError(f"{source} was not written by fit.save.{hint}")
        with zipfile.ZipFile(file) as archive:
            if _INDEX not in (names := archive.namelist()):
                raise DataError(f"{source} is a zip file that was not written by fit.save, or is damaged.")
            arrays: list[np.ndarray] = []
            while (name := f"arrays/{len(arrays)}.npy") in names:
                with archive.open(name) as member:
                    arrays.append(np.lib.format.read_array(member, allow_pickle=False))
                    member.read()  # its checksum is compared at its end
            return decoded(archive.read(_INDEX), arrays, source)


@contextmanager
def blaming(source: str) -> Iterator[None]:
    """Damage can surface as nearly any error."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"{source} is damaged or incomplete ({type(error).__name__}: {error}). Copy or save it again."
        ) from error
