"""Reads the files of Stata, SAS and SPSS."""

import datetime
import io
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from gee_jax.files.missing import MissingCodes
from gee_jax.files.request import Request

_RECORD = 80  # bytes, in a SAS transport file


if TYPE_CHECKING:
    from pyreadstat import metadata_container as Metadata

_Read = Callable[..., tuple[pd.DataFrame, "Metadata"]]


def stata(raw: bytes, request: Request) -> pd.DataFrame:
    """pandas knows all of Stata's kinds of date, but refuses a label that two values share."""
    import pyreadstat

    metadata = _decoded(partial(pyreadstat.read_dta, metadataonly=True), raw, request)[1]
    return _labelled(pd.read_stata(io.BytesIO(raw), convert_categoricals=False), metadata, request)


def spss(raw: bytes, request: Request) -> pd.DataFrame:
    import pyreadstat

    return _labelled(*_with_times_in_seconds(pyreadstat.read_sav, raw, request), request)


def sas(raw: bytes, request: Request) -> pd.DataFrame:
    import pyreadstat

    return _with_times_in_seconds(pyreadstat.read_sas7bdat, raw, request)[0]


def sas_library(raw: bytes, request: Request) -> dict[str, pd.DataFrame]:
    """The members of a transport file, by name. Dates stay the numbers that it holds."""
    import pyreadstat

    if len(raw) % _RECORD:
        raise ValueError("it ends inside a record")
    starts = [at for at in range(0, len(raw), _RECORD) if raw.startswith(b"HEADER RECORD*******MEMB", at)]
    if not starts:
        raise ValueError("it has no member. PROC CPORT files need SAS itself")
    read, members = partial(pyreadstat.read_xport, disable_datetime_conversion=True), {}
    for number, (start, end) in enumerate(zip(starts, [*starts[1:], len(raw)], strict=True), 1):
        frame, metadata = _decoded(read, raw[: starts[0]] + raw[start:end], request)
        name = metadata.table_name
        members[name if name and name not in members else str(number)] = frame
    return members


def _decoded(read: _Read, raw: bytes, request: Request) -> tuple[pd.DataFrame, "Metadata"]:
    from pyreadstat import ReadstatError

    try:
        return read(io.BytesIO(raw), encoding=request.encoding and request.encoding.replace("latin-1", "latin1"))
    except (UnicodeDecodeError, ReadstatError):
        if request.encoding:
            raise
        return read(io.BytesIO(raw), encoding="latin1")


def _with_times_in_seconds(read: _Read, raw: bytes, request: Request) -> tuple[pd.DataFrame, "Metadata"]:
    frame, metadata = _decoded(read, raw, request)
    if clocks := [
        name for name in frame if any(isinstance(value, datetime.time) for value in frame[name].dropna()[:1])
    ]:
        frame[clocks] = _decoded(partial(read, disable_datetime_conversion=True), raw, request)[0][clocks]
    return frame, metadata


def _labelled(frame: pd.DataFrame, metadata: "Metadata", request: Request) -> pd.DataFrame:
    """A column takes its value labels only if every value has one: an age with a label for 99 stays a number."""
    missing = MissingCodes(request.missing)
    for name, labels in metadata.variable_value_labels.items():
        absent = [value for value, label in labels.items() if value in missing or label in missing]
        frame[name] = frame[name].mask(frame[name].isin(absent))
        codes, values = pd.factorize(missing.removed_from(frame[name]), sort=True)
        if len(values) and all(value in labels for value in values):
            names = [labels[value] for value in values]
            distinct = [
                f"{label} ({str(value).removesuffix('.0')})" if names.count(label) > 1 else label
                for value, label in zip(values, names, strict=True)
            ]
            frame[name] = pd.Categorical.from_codes(codes, distinct, ordered=True)
    return frame
