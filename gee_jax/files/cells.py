"""Decides what a column of text cells holds: numbers, dates, truth values or labels."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from gee_jax.errors import DataError, listing
from gee_jax.files.request import Request
from gee_jax.formulas.columns import rows_of

_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "NaT")
_MISSING_AMONG_NUMBERS = ("na", "none", "nan", "null", "n/a")
# As #REF! and #NAME? are spelt in any language, then #N/A in several, LibreOffice's codes, and a column too narrow.
_ERROR = re.compile(
    r"#[¡¿]?[^\W\da-z][^\Wa-z]*(?:[/. -][^\Wa-z]+)*[!?]"
    r"|#(?:N/[ABD]|NV|I/T|Н/Д|GETTING_DATA)|Err:\d{3}|#{5,}"
)
# With no leading zero, since the label 007 is not 7.
_PLAIN_NUMBER = re.compile(r"[+-]?(?:0|[1-9]\d*)(?:[.,]\d*)?(?:e[+-]?\d+)?", re.A)
_MAYBE_NEGATIVE = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")
# Other spaces, the minus sign, and full-width forms. NFKC would also make 102 of 10².
_IN_NUMBERS = str.maketrans("\u00a0\u202f\u2009−＋－．，０１２３４５６７８９", "   -+-.,0123456789")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    return re.compile(
        rf"[+-]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|inf|infinity)", re.I | re.A
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_CLOCK = r"(?:[ T]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?)?"
_ISO_DATE = re.compile(r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}" + _CLOCK + r"(?:Z|[+-]\d\d:?\d\d)?")
_NUMERIC_DATE = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d\d)" + _CLOCK)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NAMED_DATE = re.compile(rf"(?:\d{{1,2}}[ -]?{_MONTH}[ -]?|{_MONTH} \d{{1,2}},? )(?:\d{{4}}|\d\d)" + _CLOCK, re.I)


def _plain_form(text: str) -> str:
    """One Unicode form and width, single ordinary spaces, and no invisible characters."""
    if not text.isascii():
        text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).replace("\u2010", "-")
    return " ".join(text.split())


def merged_spellings(labels: Iterable[str], column: object, notes: list[str]) -> dict[str, str]:
    """One spelling for each label that has several."""
    spellings: dict[str, list[str]] = {}
    for label in dict.fromkeys(labels):
        spellings.setdefault(_plain_form(label), []).append(label)
    several = {plain: own for plain, own in spellings.items() if len(own) > 1}
    if several:
        notes.append(
            f"In column {column!r}, the spellings of {listing(several)} differ only in spaces or in Unicode form, and "
            "were read as one."
        )
    return {label: plain for plain, own in several.items() for label in own}


class MissingCodes:
    """The user's own codes for a missing value. They match by value, however a file spells or stores them."""

    def __init__(self, codes: Sequence[str]) -> None:
        self._texts = {_folded(code) for code in codes}
        exact = {value for text in self._texts if (value := _number(text)) is not None}
        with np.errstate(over="ignore"):  # a file of single precision holds the nearest number that it can
            self._numbers = exact | {float(np.float32(value)) for value in exact if value % 1 or abs(value) > 1e18}
        dates = (pd.to_datetime(code, format="ISO8601", errors="coerce") for code in codes if re.match(r"\d{4}-", code))
        self._dates = {date for date in dates if not pd.isna(date)}

    def __bool__(self) -> bool:
        return bool(self._texts)

    def __contains__(self, value: object) -> bool:
        if not self:
            return False
        if isinstance(value, str):
            text = _folded(value)
            return text in self._texts or (not _MAYBE_THOUSANDS.fullmatch(text) and _number(text) in self._numbers)
        if isinstance(value, datetime.date):
            return str(value) in self._texts or pd.Timestamp(value).tz_localize(None) in self._dates
        is_number = isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool)
        return is_number and float(value) in self._numbers  # type: ignore[arg-type]

    def removed_from(self, column: pd.Series) -> pd.Series:
        if not self:
            return column
        if column.dtype.kind in "iuf":
            return column.mask(column.astype(float).isin(self._numbers))
        codes, distinct = pd.factorize(column)
        return column.mask(np.array([*(value in self for value in distinct), False])[codes])


def _folded(text: str) -> str:
    return _plain_form(text).replace("−", "-").casefold()


def _number(text: str) -> float | None:
    return float(text.replace(",", ".")) if _PLAIN_NUMBER.fullmatch(text) else None


class StoredNumber(str):
    """A spreadsheet's number, whose point is a decimal mark whatever the text around it uses."""

    __slots__ = ()


def is_spreadsheet_error(cell: str) -> bool:
    return cell.startswith(("#", "Err:")) and bool(_ERROR.fullmatch(cell))


def _tidy(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_IN_NUMBERS)


def _marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks under which the most cells are numbers."""
    counts = dict.fromkeys(_NUMBER, 0)
    for cell in cells:
        for mark, pattern in _NUMBER.items():
            counts[mark] += bool(pattern.fullmatch(_tidy(cell)))
    return {mark for mark, count in counts.items() if count == max(counts.values())}


def decimal_evidence(columns: Iterable[Sequence[str]]) -> set[str]:
    """The decimal marks that some column of the file can only be read with."""
    found = (
        _marks({cell.strip() for cell in column[:1000] if not isinstance(cell, StoredNumber)}) for column in columns
    )
    return {mark for marks in found if len(marks) == 1 for mark in marks}


def convert(cells: pd.Series, request: Request, evidence: set[str], delimiter: str) -> pd.Series:
    """`evidence` is the whole file's `decimal_evidence`."""
    codes, distinct = pd.factorize(cells)
    missing, stored = MissingCodes(request.missing), {cell for cell in distinct if isinstance(cell, StoredNumber)}
    values = [None if (cell := text.strip()) in MISSING or cell in missing else cell for text in distinct]
    present = [cell for cell in values if cell is not None]

    def where(cell: str) -> str:
        return f"{cell!r} on line {cells.index[np.argmax(codes == values.index(cell))]} of column {cells.name!r}"

    if errors := [cell for cell in present if is_spreadsheet_error(cell)]:
        raise DataError(
            f"{where(errors[0])} is a spreadsheet's error. Correct it, or to read such cells as missing, give "
            f"{' '.join(f'--na {error!r}' for error in dict.fromkeys(errors))}."
        )
    if "#N/A" in distinct and "#N/A" not in missing:  # it may be meant, or come from a lookup that failed
        request.notes.append(f"Column {cells.name!r} has #N/A in {rows_of(cells, cells == '#N/A')}, read as missing.")
    if cells.name in request.labels:
        lookup = _labels(present)
    elif present and all(cell.casefold() in ("true", "false") for cell in present):
        lookup = {cell: cell.casefold() == "true" for cell in present}
    else:
        lookup = _dates(present, request, where) or _numbers(present, stored, request, evidence, delimiter, where)
    if not lookup and (spelling := merged_spellings(present, cells.name, request.notes)):
        return convert(cells.map(lambda cell: spelling.get(cell.strip(), cell)), request, evidence, delimiter)
    lookup |= {cell: None for cell, value in lookup.items() if value in missing}
    converted = pd.Series([lookup.get(cell, cell) if cell else None for cell in values], dtype=object)
    if converted.notna().all() or pd.api.types.infer_dtype(converted) != "integer":  # large labels must not be rounded
        converted = converted.infer_objects()
    texts = pd.Series([value for value in converted.unique() if isinstance(value, str)], dtype=object)
    if (alike := texts[texts.str.casefold().duplicated(keep=False)]).size:
        raise DataError(
            f"Column {cells.name!r} has labels that differ only in letter case: {listing(alike)}. Correct them."
        )
    if (alike := texts[texts.str.rstrip(".,;:").duplicated(keep=False)]).size:
        request.notes.append(
            f"In column {cells.name!r}, {listing(alike)} differ only in a closing mark, and were kept apart."
        )
    return converted.iloc[codes].set_axis(cells.index).rename(cells.name)


def _labels(cells: Sequence[str]) -> dict[str, object]:
    """Whole numbers where nothing is lost by that, so that they sort as numbers."""
    whole = [re.fullmatch(r"(0|-?[1-9]\d{0,17})(?:[.,]0{1,2})?", cell, re.A) for cell in cells]
    return {cell: int(match[1]) for cell, match in zip(cells, whole, strict=True) if match} if all(whole) else {}


def _numbers(
    cells: Sequence[str],
    stored: set[StoredNumber],
    request: Request,
    evidence: set[str],
    delimiter: str,
    where: Callable[[str], str],
) -> dict[str, object]:
    def value(cell: str, mark: str) -> float | None:
        if cell in stored:
            return float(cell)
        if not _NUMBER[mark].fullmatch(cell := _tidy(cell)):
            return None
        return float(re.sub(r"[ '’.]" if mark == "," else r"[ '’,]", "", cell).replace(",", "."))

    plain = pd.Series(cells, dtype=object).str.fullmatch(r"-?[0-9]+(?:\.[0-9]+)?").all()
    if plain and (request.decimal == "." or (not request.decimal and delimiter == ",")):  # by far the commonest case
        return dict(zip(cells, np.array(cells, dtype=float).tolist(), strict=True))
    marks = {request.decimal} if request.decimal else _marks(cell for cell in cells if cell not in stored)
    if len(marks) > 1 and (unclear := next((cell for cell in cells if value(cell, ".") != value(cell, ",")), None)):
        marks = evidence if evidence or "," in unclear or delimiter == ";" else {"."}
        if len(marks) != 1:
            raise DataError(
                f"{where(unclear)} could have a decimal mark or a thousands separator. "
                "Say which is the decimal mark, with --decimal . or --decimal ,"
            )
    numbers = {cell: number for cell in cells if (number := value(cell, max(marks))) is not None}
    strays = [cell for cell in cells if cell not in numbers]
    if numbers and all(cell.casefold() in _MISSING_AMONG_NUMBERS for cell in strays) and len(numbers) > 2 * len(strays):
        return numbers | dict.fromkeys(strays)
    if numbers and strays and all(_MAYBE_NEGATIVE.fullmatch(cell) for cell in strays):
        raise DataError(
            f"{where(strays[0])} may be a negative number. Put the minus sign in front, or if the column is a "
            "factor, name it inside C() in the formula."
        )
    other = next((cell for cell in strays if any(p.fullmatch(_tidy(cell)) for p in _NUMBER.values())), None)
    if other and (len(numbers) >= len(strays) or request.decimal):
        raise DataError(f"{where(other)} does not use the decimal mark {max(marks)!r}. Correct it, or set --decimal.")
    return {} if strays else dict(numbers)


def _dates(cells: Sequence[str], request: Request, where: Callable[[str], str]) -> dict[str, object]:
    if not cells or not all(any(p.fullmatch(cell) for p in (_ISO_DATE, _NUMERIC_DATE, _NAMED_DATE)) for cell in cells):
        return {}
    parts = [match for cell in cells if (match := _NUMERIC_DATE.fullmatch(cell))]
    orders = {"dmy" for m in parts if int(m[1]) > 12 or m[2] == "."} | {"mdy" for m in parts if int(m[3]) > 12}
    if parts and len(orders := orders | ({request.dates} if request.dates else set())) != 1:
        cause = (
            "mixes day-first and month-first dates with its column, or with --dates"
            if orders
            else "could be day-first or month-first"
        )
        raise DataError(f"{where(parts[0][0])} {cause}. Use --dates dmy or --dates mdy, or write dates as 2024-01-31.")
    dates: dict[str, object] = {}
    for cell in cells:
        try:
            dayfirst = orders == {"dmy"} and bool(_NUMERIC_DATE.fullmatch(cell))
            dates[cell] = pd.to_datetime(cell, dayfirst=dayfirst, format="mixed")
        except (ValueError, OverflowError):
            raise DataError(f"{where(cell)} is not a real date. Correct it.") from None
    naive = [cell for cell, date in dates.items() if getattr(date, "tzinfo", None) is None]
    if 0 < len(naive) < len(dates):
        raise DataError(f"{where(naive[0])} has no time zone, though others in its column do. Give all or none one.")
    return dates
