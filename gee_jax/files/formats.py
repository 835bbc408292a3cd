"""Opens a data file of any supported kind: text, Excel, Parquet, Stata, SAS or SPSS."""

import datetime
import gzip
import io
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from gee_jax.errors import DataError, listing, unknown
from gee_jax.files.cells import MISSING, MissingCodes, StoredNumber, merged_spellings
from gee_jax.files.decoding import decode
from gee_jax.files.grid import Row, read_text, requested_names, table_from
from gee_jax.files.request import Request

if TYPE_CHECKING:
    from pyreadstat import metadata_container as Metadata

_Contents = tuple[pd.DataFrame, "Metadata"]
_Read = Callable[..., _Contents]

_RECORD = 80  # bytes, in a SAS transport file
_SAS_MAGIC = bytes(12) + bytes.fromhex("c2ea8160b31411cf")


def read_bytes(path: str) -> bytes:
    try:
        return sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from None


def read_table(path: str, request: Request) -> pd.DataFrame:
    """`-` is standard input."""
    return parse_table(read_bytes(path), "standard input" if path == "-" else Path(path).name, request)


def parse_table(raw: bytes, name: str, request: Request) -> pd.DataFrame:
    """The kind is told by the content, since files are often misnamed."""
    if request.decimal not in (None, ".", ",") or request.dates not in (None, "dmy", "mdy"):
        raise DataError("--decimal must be . or , and --dates must be dmy or mdy.")
    kind = _kind(raw)
    _refuse_idle_options(kind, request)
    if kind == "text":
        text, notes = decode(raw, name, request.encoding, request.columns)
        request.notes += notes
        return read_text(text, name, request)
    if kind == "gzip":
        with _opening(name, kind):
            raw = gzip.decompress(raw)
        return parse_table(raw, name, request)
    if kind == "Excel":
        with _opening(name, kind):
            sheets = _sheets(raw)
        headers = {
            sheet: max((row for _, row in rows[:200]), key=request.matches, default=[])
            for sheet, rows in sheets.items()
        }
        return table_from(sheets[_chosen(headers, name, request)], name, request, "\t")
    with _opening(name, kind):
        tables = _sas_library(raw, request) if kind == "SAS transport" else {"": _READERS[kind](raw, request)}
    return _tidied(tables[_chosen({member: list(table) for member, table in tables.items()}, name, request)], request)


@contextmanager
def _opening(name: str, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:  # each library has errors of its own for a damaged file
        raise DataError(
            f"{name} looks like {kind} data, but cannot be read: {error}. Save it again, or as CSV."
        ) from None


def _kind(raw: bytes) -> str:
    starts = {
        "gzip": (b"\x1f\x8b",),
        "Parquet": (b"PAR1\x15",),
        "Excel": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
        "Stata": (b"<stata_dta>", *(bytes([version, order, 1]) for version in range(105, 116) for order in (1, 2))),
        "SAS": (_SAS_MAGIC,),
        "SAS transport": (b"HEADER RECORD*******",),
        "SPSS": (b"$FL2", b"$FL3"),
    }
    return next((kind for kind, magic in starts.items() if raw.startswith(magic)), "text")


def _refuse_idle_options(kind: str, request: Request) -> None:
    kinds = {
        "encoding": ("text", "SAS", "SAS transport", "SPSS"),
        "delimiter": ("text",),
        "sheet": ("Excel", "SAS transport"),
    }
    kinds |= dict.fromkeys(("decimal", "dates", "header_line"), ("text", "Excel"))
    for option, applies in kinds.items():
        if getattr(request, option) is not None and kind not in (*applies, "gzip"):
            raise DataError(f"--{option.replace('_', '-')} does not apply to a {kind} file. Leave it out.")


def _sheets(raw: bytes) -> dict[str, list[Row]]:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    grids = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    texts = {name: [[_as_text(value) for value in row] for row in grid] for name, grid in grids.items()}
    return {name: [(n, row) for n, row in enumerate(rows, 1) if "".join(row).strip()] for name, rows in texts.items()}


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else StoredNumber(value)
    return str(value)


def _chosen(headers: Mapping[str, Sequence[object]], name: str, request: Request) -> str:
    """The sheet of a workbook, or the member of a library, that has the most of the wanted columns."""
    if request.sheet is not None:
        if request.sheet not in headers:
            raise unknown("sheet", request.sheet, headers)
        return request.sheet
    scores = {sheet: request.matches(header) for sheet, header in headers.items() if header}
    best = [sheet for sheet, score in scores.items() if score == max(scores.values())]
    if not best:
        raise DataError(f"{name} is empty.")
    if len(best) > 1:
        raise DataError(f"The sheets {listing(best)} of {name} could each hold the data. Choose one with --sheet.")
    return best[0]


def _tidied(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """A typed file needs only its names matched, its text trimmed and its missing values marked."""
    frame, missing = frame.reset_index(drop=not any(frame.index.names)), MissingCodes(request.missing)
    frame.columns = requested_names(frame.columns, request)
    for place, (name, column) in enumerate(frame.items()):
        if request.wants(name) and not column.dropna()[:1].map(pd.api.types.is_list_like).astype(bool).any():
            frame.isetitem(place, missing.removed_from(_with_clean_labels(column, request)))
    return frame


def _with_clean_labels(column: pd.Series, request: Request) -> pd.Series:
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    if pd.api.types.infer_dtype(column.cat.categories if is_declared else column) != "string":
        return column
    labels = column.cat.categories if is_declared else column.dropna().unique()
    # A level that was declared is meant, even if it is spelt NA.
    trimmed = {label: label.strip() for label in labels if label.strip() not in (("",) if is_declared else MISSING)}
    spelling = merged_spellings(trimmed.values(), column.name, request.notes)
    clean = {label: spelling.get(text, text) for label, text in trimmed.items()}
    values = column.astype(object).map(clean)
    levels = list(dict.fromkeys(clean.values()))
    return values.astype(pd.CategoricalDtype(levels, column.cat.ordered)) if is_declared else values


def _stata(raw: bytes, request: Request) -> pd.DataFrame:
    """pandas knows all of Stata's kinds of date, but refuses a label that two values share."""
    import pyreadstat

    metadata = _decoded(partial(pyreadstat.read_dta, metadataonly=True), raw, request)[1]
    return _labelled(pd.read_stata(io.BytesIO(raw), convert_categoricals=False), metadata, request)


def _spss(raw: bytes, request: Request) -> pd.DataFrame:
    import pyreadstat

    return _labelled(*_with_times_in_seconds(pyreadstat.read_sav, raw, request), request)


def _sas(raw: bytes, request: Request) -> pd.DataFrame:
    import pyreadstat

    return _with_times_in_seconds(pyreadstat.read_sas7bdat, raw, request)[0]


def _sas_library(raw: bytes, request: Request) -> dict[str, pd.DataFrame]:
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


def _decoded(read: _Read, raw: bytes, request: Request) -> _Contents:
    from pyreadstat import ReadstatError

    try:
        return read(io.BytesIO(raw), encoding=request.encoding and request.encoding.replace("latin-1", "latin1"))
    except (UnicodeDecodeError, ReadstatError):
        if request.encoding:
            raise
        return read(io.BytesIO(raw), encoding="latin1")


def _with_times_in_seconds(read: _Read, raw: bytes, request: Request) -> _Contents:
    frame, metadata = _decoded(read, raw, request)
    firsts = {name: frame[name].dropna()[:1] for name in frame}
    if clocks := [name for name, first in firsts.items() if any(isinstance(value, datetime.time) for value in first)]:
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


_READERS = {"Parquet": lambda raw, _: pd.read_parquet(io.BytesIO(raw)), "Stata": _stata, "SAS": _sas, "SPSS": _spss}
