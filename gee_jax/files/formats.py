"""Opens a data file of any supported kind: text, Excel, Parquet, Stata, SAS or SPSS."""

import gzip
import io
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from gee_jax.errors import DataError, listing, unknown
from gee_jax.files.cells import MISSING, MissingCodes, merged_spellings
from gee_jax.files.decoding import decode
from gee_jax.files.grid import read_text, requested_names, table_from
from gee_jax.files.request import Request
from gee_jax.files.statistical import read_sas, read_sas_library, read_spss, read_stata
from gee_jax.files.workbooks import sheets_of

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
            sheets = sheets_of(raw)
        headers = {
            sheet: max((row for _, row in rows[:200]), key=request.matches, default=[])
            for sheet, rows in sheets.items()
        }
        return table_from(sheets[_chosen(headers, name, request)], name, request, "\t")
    with _opening(name, kind):
        is_library = kind == "SAS transport"
        tables = read_sas_library(raw, name, request) if is_library else {"": _READERS[kind](raw, name, request)}
    return _tidied(tables[_chosen({member: list(table) for member, table in tables.items()}, name, request)], request)


@contextmanager
def _opening(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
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
        "encoding": ("text", "SAS", "SAS transport", "SPSS", "Stata"),
        "delimiter": ("text",),
        "sheet": ("Excel", "SAS transport"),
    }
    kinds |= dict.fromkeys(("decimal", "dates", "header_line"), ("text", "Excel"))
    for option, applies in kinds.items():
        if getattr(request, option) is not None and kind not in (*applies, "gzip"):
            raise DataError(f"--{option.replace('_', '-')} does not apply to a {kind} file. Leave it out.")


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


def _parquet(raw: bytes, name: str, request: Request) -> pd.DataFrame:
    return pd.read_parquet(io.BytesIO(raw), page_checksum_verification=True)


_READERS = {"Parquet": _parquet, "Stata": read_stata, "SAS": read_sas, "SPSS": read_spss}
