"""The codes for a missing value. Those that the user adds match by value, however a file spells or stores them."""

import datetime
import decimal
import numbers
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gee_jax.files.labels import plain_form

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "NaT")
# With no leading zero, since the label 007 is not 7.
_PLAIN_NUMBER = re.compile(r"[+-]?(?:0|[1-9]\d*)(?:[.,]\d*)?(?:e[+-]?\d+)?", re.A)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class MissingCodes:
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
    return plain_form(text).replace("−", "-").casefold()


def _number(text: str) -> float | None:
    return float(text.replace(",", ".")) if _PLAIN_NUMBER.fullmatch(text) else None
