"""Rewrites a formula's text so that neither formulaic's parser nor Python's changes a name in it.

Python folds µ into μ and refuses `class`, and formulaic confuses quoted names that differ only in punctuation. So every
awkward name becomes a plain one that spells out its bytes.
"""

import keyword
import re
import unicodedata
from collections.abc import Sequence

_PIECE = re.compile(
    r"""(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |`(?P<quoted>[^`]+)`
    |(?<![\w.])(?P<name>[^\W\d][\w.]*)(?P<called>\s*\()?
    |(?P<dot>(?<![\w.)\]'"`])\.(?![\w.]))
    |(?P<power>\^(?=\s*[-+(.\d]))""",
    re.VERBOSE,
)
_DISGUISED = re.compile(r"_q([0-9a-f]+)_q(\()?")
_IN_EXPRESSIONS = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda", "True", "False", "None"}


def has_dot(formula: str) -> bool:
    return any(piece["dot"] for piece in _PIECE.finditer(formula))


def respelt(formula: str, dot: Sequence[str] = ()) -> str:
    """`dot` are the columns that a lone . stands for. R's x^2 becomes x**2, which means the same inside a call."""

    def respell(piece: re.Match[str]) -> str:
        if piece["quoted"]:
            return f" {disguised(piece['quoted'])} "
        if piece["dot"]:
            return f"({' + '.join(map(disguised, dot)) or 1})"
        if piece["name"]:
            return _bare_name(piece["name"], bool(piece["called"])) + (piece["called"] or "")
        return "**" if piece["power"] else piece[0]

    return re.sub(r"(?<=\w) +(?=\.[^\W\d])", "", _PIECE.sub(respell, formula))


def _bare_name(name: str, is_called: bool) -> str:
    parts = name.split(".")
    if name in _IN_EXPRESSIONS or all(map(_is_plain, parts)):
        return name
    if is_called and len(parts) > 1 and parts[0] not in ("as", "is"):  # a column's method
        return f"{disguised('.'.join(parts[:-1]))}.{parts[-1]}"
    return disguised(name)


def _is_plain(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name) and unicodedata.normalize("NFKC", name) == name


def disguised(name: str) -> str:
    return name if _is_plain(name) else f"_q{name.encode().hex()}_q"


def revealed(name: str) -> str:
    return _DISGUISED.sub(lambda found: bytes.fromhex(found[1]).decode(), name)


def as_written(code: str) -> str:
    """Code with its names back, in backticks where they need them."""

    def written(found: re.Match[str]) -> str:
        name = bytes.fromhex(found[1]).decode()
        return name + (found[2] or "") if found[2] or name.isidentifier() else f"`{name}`"

    return _DISGUISED.sub(written, code)
