"""Stata, SAS and SPSS store a date as a number. Only its display format says so, and in what unit.

A time of day or a duration has no origin, and in SAS and SPSS stays a number of seconds.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

_DAY = 86_400
_YEARS = np.array(["0001-01-01", "9999-12-31T23:59:59"], "M8[s]").astype(float)


class Calendar(NamedTuple):
    """What the numbers count, from the start of `origin`.

    Attributes:
        formats: A pattern for the display formats that mean this.
        seconds: In one unit. Zero for parts of a year.
        per_year: How many of those make a year.
        is_day: Whether the time of day is left out.
    """

    formats: str
    origin: str
    seconds: float = 0
    per_year: int = 0
    is_day: bool = False

    def dates(self, numbers: pd.Series) -> pd.Series | None:
        """None if some lie outside the years 1 to 9999, and so cannot be what their format says."""
        counts = numbers.to_numpy(float)
        start = np.datetime64(self.origin, "s").astype(float)
        seconds = start + counts * (self.seconds or 365.2425 * _DAY / self.per_year)
        if ((seconds < _YEARS[0]) | (seconds > _YEARS[1])).any():
            return None
        present = ~np.isnan(counts)
        moments = np.full(len(counts), np.datetime64("NaT", "us"))
        if self.seconds:
            moments[present] = np.round(1e6 * seconds[present]).astype(np.int64).astype("M8[us]")
        else:
            years, part = np.divmod(counts[present].astype(np.int64), self.per_year)
            first = np.datetime64(self.origin, "Y") + years.astype("m8[Y]")
            if self.per_year == 52:  # Stata's weeks start again with each year
                moments[present] = first.astype("M8[D]") + part.astype("m8[W]")
            else:
                moments[present] = first + (part * 12 // self.per_year).astype("m8[M]")
        column = pd.Series(moments, numbers.index, name=numbers.name)
        return column.dt.date.where(present, np.nan) if self.is_day else column


_WIDTH = r"\d*\.?\d*"
_ISO = "(B|E|IS|ND)8601"
_SAS_DAYS = (
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON"
    f"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|YYWEEK[UVW]|{_ISO}DA|NLDATE[A-Z]*"
    "|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|HDATE|HEBDATE|MINGUO|J?NENGO"
)
_SAS_SECONDS = (
    f"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WEEKV|WKDATX|YEAR|YYQC)|{_ISO}(D[NTXZ]|LX)|NLDATM[A-Z]*|[A-Z]{{3}}DFDT"
)
SAS = (
    Calendar(f"(?i)({_SAS_DAYS}){_WIDTH}", "1960", _DAY, is_day=True),
    Calendar(f"(?i)({_SAS_SECONDS}){_WIDTH}", "1960", 1),
)
SPSS = (
    Calendar(f"([AEJS]?DATE|MOYR|QYR|WKYR){_WIDTH}", "1582-10-14", 1, is_day=True),
    Calendar(f"(DATETIME|YMDHMS){_WIDTH}", "1582-10-14", 1),
)
STATA = (
    Calendar("%-?t?d.*", "1960", _DAY),
    Calendar("%-?t[cC].*", "1960", 0.001),  # the leap seconds of %tC count as any others
    *(Calendar(f"%-?t{unit}.*", "1960", per_year=n) for unit, n in {"w": 52, "m": 12, "q": 4, "h": 2}.items()),
    Calendar("%-?ty.*", "0000", per_year=1),
)


def calendar_of(display: str | None, calendars: tuple[Calendar, ...]) -> Calendar | None:
    return next((each for each in calendars if re.fullmatch(each.formats, display or "")), None)
