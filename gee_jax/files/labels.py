"""Labels that look alike on a screen, and so must not split a cluster or a level."""

import re
import unicodedata
from collections.abc import Iterable

from gee_jax.errors import listing

_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")


def plain_form(text: str) -> str:
    """One Unicode form and width, single ordinary spaces, and no invisible characters."""
    if not text.isascii():
        text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).replace("\u2010", "-")
    return " ".join(text.split())


def merged(labels: Iterable[str], column: object, notes: list[str]) -> dict[str, str]:
    """One spelling for each label that has several."""
    spellings: dict[str, list[str]] = {}
    for label in dict.fromkeys(labels):
        spellings.setdefault(plain_form(label), []).append(label)
    several = {plain: own for plain, own in spellings.items() if len(own) > 1}
    if several:
        notes.append(
            f"In column {column!r}, the spellings of {listing(several)} differ only in spaces or in Unicode form, and "
            "were read as one."
        )
    return {label: plain for plain, own in several.items() for label in own}
