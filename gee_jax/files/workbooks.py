"""The sheets of an xlsx, xls, xlsb or ods workbook as text. An error cell reads as it would in a CSV file."""

import io
import re
import zipfile

from gee_jax.files.cells import StoredNumber, is_spreadsheet_error
from gee_jax.files.grid import Row

_ODS_CELL = re.compile(rb"(<table:table-cell [^<>]*)(>\s*<text:p>((?:#|Err:)[^<]*)<)")
_ODS_VALUE = re.compile(rb' office:(?:value-type|value|string-value)="[^"]*"')


def sheets_of(raw: bytes) -> dict[str, list[Row]]:
    from python_calamine import CalamineWorkbook, CellError

    def as_text(value: object) -> str:
        if isinstance(value, float):
            return str(int(value)) if value.is_integer() else StoredNumber(value)
        return value.value if isinstance(value, CellError) else str(value)

    members = _members(raw) if raw.startswith(b"PK") else {}  # read for every archive, to check it
    if "content.xml" in members:
        raw = _ods_with_errors_as_text(members)
    book, sheets = CalamineWorkbook.from_filelike(io.BytesIO(raw)), {}
    for name in book.sheet_names:
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        rows = (list(map(as_text, row)) for row in sheet.to_python(skip_empty_area=False, preserve_errors=True))
        sheets[name] = [(line, row) for line, row in enumerate(rows, 1) if "".join(row).strip()]
    return sheets


def _members(raw: bytes) -> dict[str, bytes]:
    """Reading each to its end compares its checksum."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def _ods_with_errors_as_text(members: dict[str, bytes]) -> bytes:
    """An ods file may store an error as an empty text or as zero, and show it only in the cell's paragraph."""

    def cell(found: re.Match[bytes]) -> bytes:
        if not is_spreadsheet_error(found[3].decode()):
            return found[0]
        return _ODS_VALUE.sub(b"", found[1]) + b' office:value-type="string"' + found[2]

    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, _ODS_CELL.sub(cell, content) if name == "content.xml" else content)
    return file.getvalue()
