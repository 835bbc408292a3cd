"""Bytes to text, whatever program saved them."""

import codecs
import re
import unicodedata
from collections.abc import Iterable

from gee_jax.errors import DataError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030", "cp949", "big5"]
_CODE_PAGES += ["cp1255", "cp1256", "mac_roman", "cp850"]


def decode(raw: bytes, name: str, encoding: str | None = None, expected: Iterable[str] = ()) -> tuple[str, list[str]]:
    """The text with plain line ends, and a note if its encoding was guessed. It should contain the `expected` words."""
    notes = []
    encoding = encoding or _evident(raw, name)
    if encoding is None:
        encoding = _guessed(raw, [word.casefold() for word in expected if not word.isascii()])
        notes.append(f"{name} is not UTF-8, and was read as {encoding}. If labels look wrong, set its encoding.")
    require_known(encoding)
    try:
        text = raw.decode(encoding)
    except UnicodeError:
        raise DataError(f"{name} is not valid {encoding} text. Save it as UTF-8, or set --encoding.") from None
    text = re.sub("\r\r\n|\r\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a\x00"))
    if "\x00" in text:
        raise DataError(f"{name} is not a text file. Save it as UTF-8 text.")
    return unicodedata.normalize("NFC", text), notes


def require_known(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise DataError(f"Unknown encoding {encoding!r}. Common ones are utf-8, utf-16 and cp1252.") from None


def _evident(raw: bytes, name: str) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:4000:2].count(0), raw[1:4000:2].count(0)
    if max(even, odd) > len(raw[:4000]) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        raw.decode()
    except UnicodeDecodeError as error:
        text = raw.decode(errors="replace")
        if len(text) - len(text.encode("ascii", errors="ignore")) < 4 * text.count("\ufffd"):
            return None
        # Read in a code page, the good part would turn into other labels than the bad part.
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(f"{name} is UTF-8, except on line {line}. Correct that line, or set --encoding.") from None
    return "utf-8"


def _guessed(raw: bytes, words: list[str]) -> str:
    """Words that the text must contain settle it. Otherwise Western Windows wins unless it reads as nonsense."""
    from charset_normalizer import from_bytes

    if words:
        for encoding in _CODE_PAGES:
            text = raw[:100_000].decode(encoding, errors="replace").casefold()
            if all(word in text for word in words):
                return encoding
    telling = b"\n".join([line for line in raw.splitlines() if not line.isascii()][:2000])
    matches = from_bytes(telling, cp_isolation=_CODE_PAGES)
    best = matches.best()
    western = any("cp1252" in m.could_be_from_charset and best and m.chaos <= best.chaos + 0.05 for m in matches)
    if best and not western:
        return best.encoding
    return "latin-1" if "\ufffd" in raw.decode("cp1252", errors="replace") else "cp1252"
