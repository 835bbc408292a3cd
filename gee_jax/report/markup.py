"""A table as Markdown or LaTeX. All text is escaped, since labels come from users and from their data."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple


class Cells(NamedTuple):
    header: list[str]
    numeric: list[bool]
    rows: list[list[str] | str]  # a plain string is a line between rows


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


def markdown(cells: Cells, heading: Sequence[str], notes: Sequence[str]) -> str:
    def line(texts: Sequence[str]) -> str:
        return f"| {' | '.join(texts)} |"

    def row(texts: list[str] | str) -> str:
        if isinstance(texts, str):
            return line([f"**{_for_markdown(texts)}**", *[""] * (len(cells.header) - 1)])
        return line([_for_markdown(text) for text in texts])

    rule = line(["---:" if is_numeric else ":---" for is_numeric in cells.numeric])
    table = "\n".join([row(cells.header), rule, *map(row, cells.rows)])
    return "\n\n".join([*map(_paragraph, heading), table, *map(_paragraph, notes)]) + "\n"


def _for_markdown(text: str) -> str:
    entities = {
        "&": "&amp;",
        "<": "&lt;",
        ">": "&gt;",
        "~": "&#126;",
        "$": "&#36;",
    }  # not every dialect takes \ for these
    return re.sub(r"[\\`*_\[\]|#!&<>~$]", lambda found: entities.get(found[0], "\\" + found[0]), text)


def _paragraph(text: str) -> str:
    """It must not open a list."""
    return re.sub(r"^(\d*)([-+.)])(?=\s|-)", r"\1\\\2", _for_markdown(text.strip()))


def latex(cells: Cells, heading: Sequence[str], notes: Sequence[str]) -> str:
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
        lines.append(rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {' '.join(map(_for_latex, notes))}}}")
    return "\n".join([*lines, r"\end{table}", ""])


def _for_latex(text: str) -> str:
    def escaped(symbol: str) -> str:
        if symbol in _GREEK_CAPITALS or ("α" <= symbol <= "ω" and symbol not in "ος"):
            name = unicodedata.name(symbol).split()[-1].replace("LAMDA", "LAMBDA")
            return f"$\\{name.title() if symbol in _GREEK_CAPITALS else name.lower()}$"
        return _LATEX.get(symbol, symbol)

    return "".join(map(escaped, text)).replace("$$", "${}$")
