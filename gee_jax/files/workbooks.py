"""The sheets of an xlsx, xls, xlsb or ods workbook as text. An error cell reads as it would in a CSV file."""

import io
import re
import zipfile
from collections.abc import Iterator

from gee_jax.files.cells import StoredNumber, is_spreadsheet_error
from gee_jax.files.grid import Row

_XLSX_ERROR = re.compile(rb"""( t=["'])e(["'][^<>]*>)""")
_ODS_CELL = re.compile(rb"(<table:table-cell [^<>]*)(>\s*<text:p>((?:#|Err:)[^<]*)<)")
_ODS_VALUE = re.compile(rb' office:(?:value-type|value|string-value)="[^"]*"')
# By calamine's names. The binary formats can hold no others.
_BINARY_ERRORS = {
    "Div0": "#DIV/0!",
    "GettingData": "#GETTING_DATA",
    "NA": "#N/A",
    "Name": "#NAME?",
    "Null": "#NULL!",
    "Num": "#NUM!",
    "Ref": "#REF!",
    "Value": "#VALUE!",
}


def sheets_of(raw: bytes) -> dict[str, list[Row]]:
    """python-calamine has every cell's own type and digits, but gives an error as an empty cell."""
    from python_calamine import CalamineWorkbook

    members = _members(raw) if raw.startswith(b"PK") else {}
    is_binary = not members or "xl/workbook.bin" in members
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw if is_binary else _with_errors_as_text(members)))
    sheets = {}
    for name in book.sheet_names:
        sheet = book.get_sheet_by_name(name)
        rows = [[_as_text(value) for value in row] for row in sheet.to_python(skip_empty_area=False)]
        if is_binary and sheet.start:
            for row, column, error in _binary_errors(raw, name):
                rows[row][sheet.start[1] + column] = error
        sheets[name] = [(line, row) for line, row in enumerate(rows, 1) if "".join(row).strip()]
    return sheets


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else StoredNumber(value)
    return str(value)


def _members(raw: bytes) -> dict[str, bytes]:
    """Reading each to its end compares its checksum."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def _with_errors_as_text(members: dict[str, bytes]) -> bytes:
    """Both XML formats store an error's text, so only the cell's type has to change."""

    def ods_cell(found: re.Match[bytes]) -> bytes:
        if not is_spreadsheet_error(found[3].decode()):
            return found[0]
        return _ODS_VALUE.sub(b"", found[1]) + b' office:value-type="string"' + found[2]

    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            is_ods = name == "content.xml"
            archive.writestr(
                name, _ODS_CELL.sub(ods_cell, content) if is_ods else _XLSX_ERROR.sub(rb"\1str\2", content)
            )
    return file.getvalue()


def _binary_errors(raw: bytes, sheet: str) -> Iterator[tuple[int, int, str]]:
    """Each one's row, its column counted from the first that is used, and its text."""
    import fastexcel

    cells = fastexcel.read_excel(raw).load_sheet(sheet, header_row=None, skip_rows=0, dtypes="string")
    failures = cells.to_arrow_with_errors()[1]
    for failure in failures.errors if failures else ():
        if found := re.search(r"Error\((\w+)\)", failure.detail):
            yield *failure.position, _BINARY_ERRORS[found[1]]
