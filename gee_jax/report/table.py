"""A result that prints as aligned text, renders as HTML, and keeps its numbers in a data frame."""

import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from gee_jax.errors import DataError
from gee_jax.threads import in_turn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 200


class Table:
    """A table of results, which prints with its heading and notes.

    Attributes:
        frame: The numbers, as a pandas DataFrame.
        notes: What a reader should know about them.

    Examples:
        >>> import gee_jax as gj
        >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
        >>> fit.summary().frame["p_value"].round(3).to_dict()
        {'Intercept': 0.0, 'progabide': 0.833}
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        heading: Sequence[str],
        notes: Sequence[str] = (),
        *,
        draw: Callable[["Axes"], None] | None = None,
        groups: Sequence[str] | None = None,
        shown: Sequence[str] | None = None,
        texts: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.frame = frame
        self.notes = list(dict.fromkeys(notes))
        self._heading, self._draw, self._groups, self._shown = list(heading), draw, groups, shown
        self._texts = texts or {}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draws the table with matplotlib. A table that has no plot raises a `DataError`.

        Args:
            ax: The axes to draw on. The default is those of a new figure.

        Returns:
            The axes.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
            >>> [label.get_text() for label in fit.summary().plot().get_yticklabels()]
            ['Intercept', 'progabide']
        """
        if self._draw is None:
            raise DataError("This table has no plot. Its numbers are in .frame.")
        with drawing(ax) as ax:
            self._draw(ax)
        return ax

    def to_csv(self) -> str:
        """Exports the frame as CSV. Labels that a spreadsheet would run as formulas get a leading apostrophe.

        Returns:
            The text, with unrounded numbers.

        Examples:
            >>> import gee_jax as gj
            >>> gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}).summary().to_csv().splitlines()[0]
            'term,estimate,std_error,statistic,df,p_value,conf_low,conf_high'
        """
        frame = self._printout_().flat()
        for name in frame.columns[[not pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]]:
            frame[name] = frame[name].map(_inert)
        return frame.rename(columns=_inert).to_csv(index=False, lineterminator="\n")

    def to_markdown(self) -> str:
        """Exports the heading, every row and the notes as Markdown.

        Returns:
            The Markdown, with numbers rounded as in print and all text escaped.

        Examples:
            >>> import gee_jax as gj
            >>> text = gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}).summary("kc").to_markdown()
            >>> [line for line in text.splitlines() if line.startswith("| Intercept")]
            ['| Intercept | 3.500 | 1.323 | 2.65 | 3.0 | 0.0773 | -0.7100 | 7.710 |']
        """
        return self._printout_().marked_up(_markdown)

    def to_latex(self) -> str:
        """Exports the heading, every row and the notes as a LaTeX table, which needs the package booktabs.

        Returns:
            The LaTeX, with numbers rounded as in print and all text escaped.

        Examples:
            >>> import gee_jax as gj
            >>> text = gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}).summary("kc").to_latex()
            >>> [line.split(" & ")[:3] for line in text.splitlines() if line.startswith("Intercept")]
            [['Intercept', '3.500', '1.323']]
        """
        return self._printout_().marked_up(_latex)

    def __repr__(self) -> str:
        return self._printout_().text()

    def _repr_html_(self) -> str:
        return self._printout_().html()

    def _printout_(self) -> "Printout":
        """The hook behind `printout`. Like `_repr_html_`, it is for a front end to call and not for users."""
        return Printout(self.frame, self._heading, self.notes, self._groups, self._shown, self._texts)


def printout(table: Table) -> "Printout":
    """For the command line, which prints a table's parts in its own way."""
    return table._printout_()


class Grid(NamedTuple):
    header: list[str]
    numeric: list[bool]
    rows: list[list[str] | str]  # a plain string is a line between rows


@dataclass(frozen=True)
class Printout:
    """What a table shows, and its rendering.

    Attributes:
        frame: The numbers.
        heading: The lines above them.
        notes: The lines below them.
        groups: For each row, the subheading that it goes under.
        shown: The columns to print. None means all.
        texts: For some columns, what to print in place of the usual rounding.
        below: A further table under this one.
        whole: All the numbers, where `frame` holds only the rows to print.
    """

    frame: pd.DataFrame
    heading: Sequence[str]
    notes: Sequence[str]
    groups: Sequence[str] | None
    shown: Sequence[str] | None
    texts: Mapping[str, Sequence[str]]
    below: "Printout | None" = None
    whole: pd.DataFrame | None = None

    def flat(self) -> pd.DataFrame:
        """All the numbers, with their labels as a column."""
        return _flat(self.frame if self.whole is None else self.whole)

    @in_turn
    def _cells(self, most_rows: int | None = _MOST_ROWS) -> Grid:
        frame = _flat(self.frame) if self.shown is None else _flat(self.frame)[list(self.shown)]
        frame, hidden = frame.iloc[:most_rows], len(frame) - len(frame.iloc[:most_rows])
        numeric = [pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]
        columns = [
            self.texts.get(str(name), ())[:most_rows] or formatted(str(name), column) for name, column in frame.items()
        ]
        rows: list[list[str] | str] = []
        for number, row in enumerate(zip(*columns, strict=True)):
            if self.groups and (number == 0 or self.groups[number] != self.groups[number - 1]):
                rows.append(printable(self.groups[number]))
            rows.append(list(row))
        if hidden:
            rows.append(f"... and {hidden:,} more rows in .frame")
        return Grid([printable(name) for name in frame.columns], numeric, rows)

    def marked_up(self, write: Callable[[Grid, Sequence[str], Sequence[str]], str]) -> str:
        own = write(
            self._cells(None),
            list(map(printable, self.heading)),
            [line for note in self.notes for line in lines_of(note)],
        )
        return own if self.below is None else f"{own}\n{self.below.marked_up(write)}"

    def text(self, notes: bool = True, most_rows: int | None = _MOST_ROWS) -> str:
        header, numeric, rows = self._cells(most_rows)
        body = [row for row in rows if isinstance(row, list)]
        widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
        indent = "  " if self.groups else ""

        def line(cells: list[str]) -> str:
            padded = (c.rjust(w) if right else c.ljust(w) for c, w, right in zip(cells, widths, numeric, strict=True))
            return indent + "  ".join(padded).rstrip()

        lines = [*map(printable, self.heading), "", line(header)]
        lines += [row if isinstance(row, str) else line(row) for row in rows]
        if notes and self.notes:
            lines += ["", *map(wrapped, self.notes)]
        return "\n".join(lines if self.below is None else [*lines, "", self.below.text(notes, most_rows)])

    def html(self) -> str:
        header, numeric, rows = self._cells()

        def line(tag: str, cells: list[str]) -> str:
            sides = ("right" if right else "left" for right in numeric)
            style = "padding:2px 10px;white-space:nowrap;text-align:"
            return "".join(
                f'<{tag} style="{style}{s}">{html.escape(c)}</{tag}>' for c, s in zip(cells, sides, strict=True)
            )

        across = f'<th colspan="{len(header)}" style="text-align:left">'
        body = (f"{across}{html.escape(row)}</th>" if isinstance(row, str) else line("td", row) for row in rows)
        heading = "<br>".join(html.escape(printable(text)) for text in self.heading)
        lines = (html.escape(line) for note in self.notes for line in lines_of(note))
        notes = "<br>".join(
            f'<code style="white-space:pre">{each}</code>' if each[:1] == " " else each for each in lines
        )
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p><table><thead><tr>{line("th", header)}</tr>'
            f"</thead><tbody>{''.join(f'<tr>{row}</tr>' for row in body)}</tbody></table>"
            f'<p style="font-size:90%">{notes}</p></div>'
        ) + ("" if self.below is None else self.below.html())


@in_turn
def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.reset_index(drop=frame.index.name is None)


def printable(label: object) -> str:
    """Spells out control characters, so that a label cannot move a terminal's cursor."""
    text = str(label)
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Zl", "Zp", "Cs") else c for c in text)


def lines_of(note: str) -> list[str]:
    """A note may end in a small table, whose lines are indented. Any other line break came with a label."""
    return list(map(printable, re.split(r"\n(?=  )", note)))


def wrapped(note: str) -> str:
    first, *table = lines_of(note)
    return "\n".join([textwrap.fill(first, 100, subsequent_indent="  "), *table])


def _inert(label: object) -> object:
    if not isinstance(label, str):
        return label
    return "'" * label.lstrip().startswith(("=", "+", "-", "@")) + printable(label)


def unrounded(frame: pd.DataFrame, names: Sequence[str]) -> dict[str, list[str]]:
    """The `texts` for those of some columns that hold floats."""
    return {name: [f"{value:.10g}" for value in frame[name]] for name in names if frame[name].dtype.kind == "f"}


def formatted(name: str, column: pd.Series, digits: int = 4) -> list[str]:
    if not pd.api.types.is_float_dtype(column):
        return [printable(value) for value in column]
    values = column.to_numpy()
    if name.endswith("p_value"):
        return ["<0.0001" if value < 1e-4 else f"{value:.4f}" for value in values]
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    decimals = {"df": 1, "statistic": 2}.get(name)
    if decimals is None:
        decimals = min(6, max(1, digits - 1 - math.floor(math.log10(np.median(sizes))))) if len(sizes) else 1
        smallest = 10.0 ** (digits - 2 - decimals)
        return [f"{v:.{decimals}f}" if v == 0 or smallest <= abs(v) < 1e9 else f"{v:#.3g}" for v in values]
    return [f"{value:.{decimals}f}" if abs(value) < 1e9 else f"{value:.3g}" for value in values]


@contextmanager
def drawing(ax: "Axes | None") -> Iterator["Axes"]:
    import matplotlib.pyplot as plt

    if ax is None:
        ax = plt.subplots(layout="constrained")[1]
        ax.figure.set_label("gee-jax")  # only a figure made here may be resized
    yield ax
    ax.spines[["top", "right"]].set_visible(False)


# Markdown and LaTeX. All text is escaped, since labels come from users and from their data.
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "~": "&#126;", "$": "&#36;"}  # not every dialect takes \ for these
_LATEX = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    **{symbol: f"{{{symbol}}}" for symbol in "[]*-`"},  # or they would be options of \\, or join into ligatures
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    '"': r"\texttt{\char34}",
    "…": r"\ldots{}",
    **{symbol: f"${symbol}$" for symbol in "<>|"},
    **{"−": "$-$", "≤": r"$\le$", "≥": r"$\ge$", "→": r"$\to$", "√": r"$\surd$", "⁻": "$^{-}$", "¹": "$^{1}$"},
}
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"


def _markdown(cells: Grid, heading: Sequence[str], notes: Sequence[str]) -> str:
    def line(texts: Sequence[str]) -> str:
        return f"| {' | '.join(texts)} |"

    def row(texts: list[str] | str) -> str:
        if isinstance(texts, str):
            return line([f"**{_for_markdown(texts)}**", *[""] * (len(cells.header) - 1)])
        return line([_for_markdown(text) for text in texts])

    rule = line(["---:" if is_numeric else ":---" for is_numeric in cells.numeric])
    table = "\n".join([row(cells.header), rule, *map(row, cells.rows)])
    below = "".join(f"\n    {each}" if each[:1] == " " else f"\n\n{_paragraph(each)}\n" for each in notes)
    return re.sub(r"\n{3,}", "\n\n", "\n\n".join([*map(_paragraph, heading), table]) + below).rstrip("\n") + "\n"


def _for_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]|#!&<>~$]", lambda found: _ENTITIES.get(found[0], "\\" + found[0]), text)


def _paragraph(text: str) -> str:
    """It must not open a list."""
    return re.sub(r"^(\d*)([-+.)])(?=\s|-)", r"\1\\\2", _for_markdown(text.strip()))


def _latex(cells: Grid, heading: Sequence[str], notes: Sequence[str]) -> str:
    def row(texts: list[str] | str, numeric: Sequence[bool] = cells.numeric) -> str:
        if isinstance(texts, str):
            return rf"\multicolumn{{{len(numeric)}}}{{l}}{{\textit{{{_for_latex(texts)}}}}} \\"
        pairs = zip(texts, numeric, strict=True)
        return " & ".join(_for_latex(text.replace("-", "−") if number else text) for text, number in pairs) + r" \\"

    columns = "".join("r" if is_numeric else "l" for is_numeric in cells.numeric)
    lines = [r"\begin{table}", r"\centering", rf"\caption{{{'. '.join(map(_for_latex, heading))}.}}"]
    lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", row(cells.header, [False] * len(columns)), r"\midrule"]
    lines += [*map(row, cells.rows), r"\bottomrule", r"\end{tabular}"]
    if notes:
        text = " ".join(map(_latex_note, notes))
        lines.append(rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {text}}}")
    return "\n".join([*lines, r"\end{table}", ""])


def _latex_note(line: str) -> str:
    return rf"\par\texttt{{{_for_latex(line).replace(' ', '~')}}}\par" if line[:1] == " " else _for_latex(line)


def _for_latex(text: str) -> str:
    def escaped(symbol: str) -> str:
        if symbol in _GREEK_CAPITALS or ("α" <= symbol <= "ω" and symbol not in "ος"):
            name = unicodedata.name(symbol).split()[-1].replace("LAMDA", "LAMBDA")
            return f"$\\{name.title() if symbol in _GREEK_CAPITALS else name.lower()}$"
        return _LATEX.get(symbol, symbol)

    return "".join(map(escaped, text)).replace("$$", "${}$")
