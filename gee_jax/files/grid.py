"""Finds the table in a grid of cells, from a text file or a spreadsheet."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

import pandas as pd

from gee_jax.errors import DataError, listing
from gee_jax.files.cells import convert, decimal_evidence
from gee_jax.files.request import Request, folded
from gee_jax.formulas.source import LINE

Row = tuple[int, list[str]]  # its line number and its cells

_LOOKAHEAD = 200
_DELIMITERS = (",", ";", "\t", "|", " ")
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


def read_text(text: str, name: str, request: Request) -> pd.DataFrame:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(request.delimiter or "", request.delimiter)
    if declared := re.match(r'"?sep=(.)"?\n', text, re.I):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\n\r'):
        raise DataError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    delimiter = delimiter or max(_DELIMITERS, key=lambda candidate: _plausibility(text[:200_000], candidate, request))
    rows: list[Row] = []
    try:
        rows.extend(_rows(text, delimiter))
    except csv.Error as error:
        line = rows[-1][0] + 1 if rows else 1
        raise DataError(f"Cannot read {name} from line {line}: {error}. Check its quotation marks.") from None
    return table_from(rows, name, request, delimiter)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        text = re.sub(r"^ +| +$", "", text, flags=re.M)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    line, lines = 0, list[str]()
    for cells in reader:
        first, line = line + 1, reader.line_num
        if line > first:
            # A cell may span lines, but a stray quotation mark would silently swallow the rows after it.
            lines = lines or text.split("\n")
            record = "\n".join(lines[first - 1 : line]) + "\n"
            next(csv.reader(io.StringIO(record), delimiter=delimiter, skipinitialspace=True, strict=True))
            if any(cell.count(delimiter) >= max(len(cells) - 1, 1) * cell.count("\n") > 0 for cell in cells):
                raise csv.Error("a quoted cell holds what look like whole rows")
        if "".join(cells).strip():
            yield first, cells


def _plausibility(text: str, delimiter: str, request: Request) -> tuple[int, float]:
    """How many wanted names one row holds, and then how regular the rows are."""
    try:
        rows = [cells for _, cells in islice(_rows(text, delimiter), _LOOKAHEAD)]
    except csv.Error:
        rows = [line.split(delimiter) for line in text.splitlines()[:_LOOKAHEAD]]
    width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
    regular = [cells for cells in rows if delimiter != " " or abs(len(cells) - width) <= 1]
    if width <= 1:
        return 0, 0
    return max(map(request.matches, regular), default=0), count / 2 if delimiter == " " else count


def _header_of(rows: list[Row], request: Request) -> int:
    if request.header_line is not None:
        for place, (line, _) in enumerate(rows):
            if line == request.header_line:
                return place
        raise DataError(f"Line {request.header_line} is blank or beyond the end. Check --header-line.")
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows[:_LOOKAHEAD]]
    usual = Counter(filled).most_common(1)[0][0]
    is_full = [count >= usual - 1 and count > (usual > 1) for count in filled]
    return max(range(len(filled)), key=lambda place: (request.matches(rows[place][1]), is_full[place], -place))


def table_from(rows: list[Row], name: str, request: Request, delimiter: str) -> pd.DataFrame:
    if not rows:
        raise DataError(f"{name} is empty.")
    place = _header_of(rows, request)
    (line, header), body = rows[place], rows[place + 1 :]
    if place:
        request.notes.append(f"The header of {name} is on line {line}; the lines above were skipped.")
    body = _without_clutter(header, body, name, request)
    if not body:
        raise DataError(f"{name} has no rows below its header on line {line}.")
    if delimiter != "," and all(len(cells) == len(header) + 1 and cells[-1].strip() for _, cells in body):
        header = ["", *header] if len({cells[0] for _, cells in body}) == len(body) else header  # R's row names
    width = len(header)
    while width > 1 and not header[width - 1].strip():
        width -= 1
    for number, cells in body:
        if len(cells) != width and (len(cells) < width or "".join(cells[len(header) :]).strip()):
            raise DataError(
                f"Line {number} of {name} has {len(cells)} cells, but the header has {width}. Correct the line, put "
                f"cells that contain {delimiter!r} in quotes, or set --delimiter."
            )

    names, index = requested_names(header[:width], request), pd.Index([number for number, _ in body], name=LINE)
    evidence = decimal_evidence(
        [cells[k] for _, cells in body[:1000]] for k in range(width) if names[k] not in request.labels
    )
    columns = []
    for k, column in enumerate(names):
        cells_of_column = pd.Series([cells[k] for _, cells in body], index=index, name=column, dtype=object)
        wanted = request.wants(column)
        columns.append(convert(cells_of_column, request, evidence, delimiter) if wanted else cells_of_column)
    return pd.concat(columns, axis=1)


def _without_clutter(header: list[str], body: list[Row], name: str, request: Request) -> list[Row]:
    """Drops repeated headers and comment lines, and from the end a total or a remark."""

    def alone(cells: list[str]) -> bool:
        return len(header) > 1 and not "".join(cells[1:]).strip()

    kept = [row for row in body if row[1] != header and not (row[1][0].startswith("#") and alone(row[1]))]
    while kept:
        cells = kept[-1][1]
        first = next(cell for cell in cells if cell.strip())
        is_total = folded(first).rstrip(":") in _TOTALS and sum(first in row[1] for row in kept) == 1
        if not (is_total or (alone(cells) and len(first.split()) > 1)):
            break
        kept.pop()
    if len(kept) < len(body):
        skipped = sorted({line for line, _ in body} - {line for line, _ in kept})
        request.notes.append(f"Skipped line {listing(skipped)} of {name}: a repeated header, a remark or a total.")
    return kept


def requested_names(header: Iterable[object], request: Request) -> list[str]:
    """The file's column names, spelt as requested where they differ only in case and spacing."""
    names = [str(cell).strip() for cell in header]
    for wanted in request.columns:
        alike = [k for k, name in enumerate(names) if folded(name) == folded(wanted) and name not in request.columns]
        if wanted not in names and len(alike) > 1:
            raise DataError(f"{wanted!r} could be any of the columns {[names[k] for k in alike]}. Rename them.")
        if wanted not in names and alike:
            names[alike[0]] = wanted
    return names
