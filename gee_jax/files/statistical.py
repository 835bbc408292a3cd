"""Stata, SAS and SPSS files, with their value labels and dates."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from gee_jax.errors import DataError
from gee_jax.files import stored_dates
from gee_jax.files.cells import MissingCodes
from gee_jax.files.decoding import require_known
from gee_jax.files.request import Request
from gee_jax.files.stored_dates import Calendar, calendar_of

if TYPE_CHECKING:
    from pyreadstat import metadata_container as Metadata

_Contents = tuple[pd.DataFrame, "Metadata"]

_RECORD = 80  # bytes, in a SAS transport file
_UNICODE_STATA = tuple(b"<stata_dta><header><release>%d" % release for release in range(118, 130))


def read_stata(raw: bytes, name: str, request: Request) -> pd.DataFrame:
    import pyreadstat

    if not raw.startswith(_UNICODE_STATA):
        return _read_old_stata(raw, name, request)
    frame, metadata = _contents(pyreadstat.read_dta, raw, name, request, "utf-8")
    for column, kind in metadata.readstat_variable_types.items():
        if kind != "string":  # whole numbers with gaps come as objects
            frame[column] = frame[column].astype("float32") if kind == "float" else pd.to_numeric(frame[column])
    return _interpreted(frame, metadata, stored_dates.STATA, request)


def _read_old_stata(raw: bytes, name: str, request: Request) -> pd.DataFrame:
    """pyreadstat cannot decode its long strings. pandas reads all text as Latin-1, which keeps the bytes."""
    import pyreadstat

    encoding = request.encoding or "cp1252"
    metadata = _contents(partial(pyreadstat.read_dta, metadataonly=True), raw, name, request, encoding)[1]
    frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False, convert_dates=False)
    frame.columns = metadata.column_names
    errors = "strict" if request.encoding else "backslashreplace"
    with _decoding(name, encoding):
        for column in frame.select_dtypes(exclude="number"):
            frame[column] = frame[column].map(lambda text: text.encode("latin-1").decode(encoding, errors))
    frame = _interpreted(frame, metadata, stored_dates.STATA, request)
    if not (request.encoding or _is_ascii(frame, request)):
        request.notes.append(
            f"{name} is from before Stata 14, so it does not state its encoding, and was read as {encoding}. If labels "
            "look wrong, set --encoding."
        )
    return frame


def read_spss(raw: bytes, name: str, request: Request) -> pd.DataFrame:
    import pyreadstat

    return _interpreted(*_contents(pyreadstat.read_sav, raw, name, request), stored_dates.SPSS, request)


def read_sas(raw: bytes, name: str, request: Request) -> pd.DataFrame:
    import pyreadstat

    return _interpreted(*_contents(pyreadstat.read_sas7bdat, raw, name, request), stored_dates.SAS, request)


def read_sas_library(raw: bytes, name: str, request: Request) -> dict[str, pd.DataFrame]:
    """The members of a transport file, by name."""
    import pyreadstat

    if len(raw) % _RECORD:
        raise ValueError("it ends inside a record")
    starts = [at for at in range(0, len(raw), _RECORD) if raw.startswith(b"HEADER RECORD*******MEMB", at)]
    if not starts:
        raise ValueError("it has no member. PROC CPORT files need SAS itself")
    members = {}
    for number, (start, end) in enumerate(zip(starts, [*starts[1:], len(raw)], strict=True), 1):
        frame, metadata = _contents(pyreadstat.read_xport, raw[: starts[0]] + raw[start:end], name, request)
        member = metadata.table_name if metadata.table_name and metadata.table_name not in members else str(number)
        members[member] = _interpreted(frame, metadata, stored_dates.SAS, request)
    return members


def _contents(
    read: Callable[..., _Contents], raw: bytes, name: str, request: Request, usual: str | None = None
) -> _Contents:
    """pyreadstat's own dates miss many formats, and wrap a duration at 24 hours."""

    def read_as(encoding: str | None) -> _Contents:
        with _decoding(name, encoding):
            return read(io.BytesIO(raw), encoding=encoding and _for_iconv(encoding), disable_datetime_conversion=True)

    try:
        return read_as(request.encoding or usual)
    except DataError:
        if request.encoding:
            raise
    request.notes.append(f"The encoding of {name} is unknown, so it was read as Latin-1. Check with --encoding.")
    return read_as("latin-1")  # in which every byte is a letter


@contextmanager
def _decoding(name: str, encoding: str | None) -> Iterator[None]:
    from pyreadstat import ReadstatError

    try:
        yield
    except (UnicodeDecodeError, ReadstatError) as error:
        if isinstance(error, ReadstatError) and not re.search("encoding|character set", str(error)):
            raise
        raise DataError(
            f"The text in {name} cannot be read {f'as {encoding}' if encoding else 'without its encoding'}. Set "
            "--encoding to the code page that it was saved in, such as cp1252 (Western) or cp1251 (Cyrillic)."
        ) from None


def _for_iconv(encoding: str) -> str:
    """So that `--encoding` takes the same names as for a text file."""
    require_known(encoding)
    return codecs.lookup(encoding).name.replace("_", "-").replace("mac-roman", "macintosh")


def _is_ascii(frame: pd.DataFrame, request: Request) -> bool:
    texts = frame.select_dtypes(exclude=["number", "datetime"])
    labels = (label for name, column in texts.items() if request.wants(name) for label in column.unique())
    return all(str(text).isascii() for text in (*frame.columns, *labels))


def _interpreted(
    frame: pd.DataFrame, metadata: "Metadata", calendars: tuple[Calendar, ...], request: Request
) -> pd.DataFrame:
    frame = _labelled(frame, metadata, request)
    for name, display in metadata.original_variable_types.items():
        if frame[name].dtype.kind in "if" and (calendar := calendar_of(display, calendars)):
            if (dates := calendar.dates(frame[name])) is not None:
                frame[name] = dates
            elif request.wants(name):
                request.notes.append(f"Column {name!r} was read as numbers, since they are no dates in {display}.")
    return frame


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
