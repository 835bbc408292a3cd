"""Opens a data file of any supported kind."""

import gzip
import io
import sys
import warnings
from pathlib import Path

import pandas as pd

from gee_jax.errors import DataError, listing, unknown
from gee_jax.files.cells import MISSING
from gee_jax.files.decoding import decode
from gee_jax.files.grid import Row, read_text, requested_names, table_from
from gee_jax.files.request import Request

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
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = _READERS[kind](io.BytesIO(raw), request)
    except Exception as error:  # each library has errors of its own for a damaged file
        raise DataError(
            f"{name} looks like {kind} data, but cannot be read: {error}. Save it again, or as CSV."
        ) from None
    if kind == "gzip":
        return parse_table(content, name, request)
    return _from_sheets(content, name, request) if kind == "Excel" else _tidied(content, request)


def _kind(raw: bytes) -> str:
    starts = {
        "gzip": (b"\x1f\x8b",),
        "Parquet": (b"PAR1\x15",),
        "Excel": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
        "Stata": (b"<stata_dta>", *(bytes([version, order, 1]) for version in range(105, 116) for order in (1, 2))),
        "SAS": (_SAS_MAGIC, b"HEADER RECORD*******"),
    }
    return next((kind for kind, magic in starts.items() if raw.startswith(magic)), "text")


def _refuse_idle_options(kind: str, request: Request) -> None:
    kinds = {"encoding": ("text", "SAS"), "delimiter": ("text",), "sheet": ("Excel",)}
    kinds |= dict.fromkeys(("decimal", "dates", "header_line"), ("text", "Excel"))
    for option, applies in kinds.items():
        if getattr(request, option) is not None and kind not in (*applies, "gzip"):
            raise DataError(f"--{option.replace('_', '-')} does not apply to a {kind} file. Leave it out.")


def _stata(file: io.BytesIO, request: Request) -> pd.DataFrame:
    """A column takes its value labels only if every value has one: an age with a label for 99 stays a number."""
    codes = pd.read_stata(io.BytesIO(file.getvalue()), convert_categoricals=False)
    for name, column in pd.read_stata(file).items():
        if isinstance(column.dtype, pd.CategoricalDtype) and all(isinstance(v, str) for v in column.cat.categories):
            codes[name] = column
    return codes


def _sas(file: io.BytesIO, request: Request) -> pd.DataFrame:
    if file.getvalue().startswith(_SAS_MAGIC):
        return pd.read_sas(file, format="sas7bdat", encoding=request.encoding or "infer")
    frame = pd.read_sas(file, format="xport", encoding=request.encoding or "latin-1")
    # pandas reads the transport format's zero as its smallest positive number.
    return frame.apply(lambda column: column.mask(column.abs() < 6e-79, 0.0) if column.dtype.kind == "f" else column)


def _sheets(file: io.BytesIO, request: Request) -> dict[str, list[Row]]:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(file)
    grids = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    texts = {name: [[_as_text(value) for value in row] for row in grid] for name, grid in grids.items()}
    return {name: [(n, row) for n, row in enumerate(rows, 1) if "".join(row).strip()] for name, rows in texts.items()}


def _as_text(value: object) -> str:
    """A stored number gets an exponent, so that its point cannot be taken for a thousands separator."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value) + "e0" * ("e" not in repr(value))
    return str(value)


_READERS = {
    "gzip": lambda file, _: gzip.decompress(file.getvalue()),
    "Parquet": lambda file, _: pd.read_parquet(file),
    "Excel": _sheets,
    "Stata": _stata,
    "SAS": _sas,
}


def _from_sheets(sheets: dict[str, list[Row]], name: str, request: Request) -> pd.DataFrame:
    if request.sheet is not None and request.sheet not in sheets:
        raise unknown("sheet", request.sheet, sheets)
    filled = {sheet: rows for sheet, rows in sheets.items() if rows and request.sheet in (None, sheet)}
    scores = {
        sheet: request.matches(max((row for _, row in rows[:200]), key=request.matches))
        for sheet, rows in filled.items()
    }
    best = [sheet for sheet, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise DataError(f"The sheets {listing(best)} of {name} could each hold the data. Choose one with --sheet.")
    return table_from(filled[best[0]] if best else [], name, request, "\t")


def _tidied(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """A typed file needs only its names matched, and its text trimmed."""
    frame = frame.reset_index(drop=not any(frame.index.names))
    frame.columns = requested_names(frame.columns, request)
    for place, (_, column) in enumerate(frame.items()):
        if pd.api.types.infer_dtype(column) == "string":
            trimmed = column.str.strip()
            frame.isetitem(place, trimmed.mask(trimmed.isin([*MISSING, *request.missing])))
        elif request.missing and column.dtype.kind in "iuf":
            frame.isetitem(place, column.mask(column.isin(pd.to_numeric(list(request.missing), errors="coerce"))))
    return frame
