"""What is wanted from a data file."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field


def folded(name: object) -> str:
    """A column name without the differences that saving and typing introduce."""
    return re.sub(r"[\s_\u200b]+", " ", unicodedata.normalize("NFKC", str(name))).strip().casefold()


@dataclass
class Request:
    """The columns to read, and how.

    Attributes:
        columns: Those that the model may use. They also identify the header and the sheet. Empty means all.
        labels: Those among them that are labels, where `007` is not `7`.
        encoding: This and the rest are the options that settle an ambiguous file.
        keeps_all: Whether the other columns are wanted too.
        notes: Collects what was assumed while reading.
    """

    columns: Sequence[str] = ()
    labels: Sequence[str] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None
    header_line: int | None = None
    missing: Sequence[str] = ()
    keeps_all: bool = False
    notes: list[str] = field(default_factory=list)

    def wants(self, column: object) -> bool:
        return self.keeps_all or not self.columns or column in self.columns

    def matches(self, cells: Sequence[object]) -> int:
        return len(set(map(folded, self.columns)) & set(map(folded, cells)))
