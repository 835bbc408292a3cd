"""Turns a hypothesis, as text or numbers, into contrasts. Text is parsed, never evaluated."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gee_jax.errors import DataError, unknown
from gee_jax.inference.alternatives import NAMES, Sides, side_of

# Text such as "b - a = 0", a list of such, weights by term, a vector or a matrix.
HypothesisLike: TypeAlias = str | Sequence[str] | Mapping[str, float] | pd.Series | pd.DataFrame | ArrayLike

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.])", re.ASCII)
_WORD = re.compile(r"[^\s+\-*/=,()<>]+")
_DEEPEST = 50
READ_AS_RATIOS = "The values in the hypothesis are read as ratios."


class Hypothesis(NamedTuple):
    """Cθ = values, against the alternatives in `sides`."""

    contrasts: np.ndarray
    values: np.ndarray
    names: list[str]
    notes: tuple[str, ...] = ()
    sides: Sides = 0

    @property
    def title(self) -> str:
        return ", ".join(dict.fromkeys(self.names))

    @property
    def is_one_sided(self) -> bool:
        return bool(np.any(self.sides))

    @property
    def side(self) -> int:
        """For one test of all the contrasts."""
        if self.is_one_sided and len(self.names) > 1:
            raise DataError(f"A joint test of {len(self.names)} contrasts has no sides. Test each alone, or use test.")
        return int(np.sum(self.sides))

    @property
    def direction(self) -> str:
        """For a heading."""
        sides = set(np.ravel(self.sides).tolist())
        return "" if sides == {0} else f"; one-sided, {NAMES[sides.pop()]}" if len(sides) == 1 else "; sides as written"

    def against(self, alternative: str) -> "Hypothesis":
        side = side_of(alternative)
        if np.any(side * self.sides < 0):
            raise DataError(f"The hypothesis {self.title!r} contradicts alternative={alternative!r}. Leave that out.")
        return self._replace(sides=np.where(self.sides, self.sides, side))

    def of_ratios(self) -> "Hypothesis":
        """Takes the values to be ratios of which the coefficients are logarithms. No ratio is 0, so that stays."""
        for name, value in zip(self.names, self.values, strict=True):
            if value < 0:
                raise DataError(
                    f"A margin for a ratio is given as a ratio, but {name!r} has {value:g}. If that is its logarithm, "
                    f"write {np.exp(value):.4g}."
                )
        logs = np.log(np.where(self.values == 0, 1, self.values))
        return self._replace(values=logs, notes=(*self.notes, *[READ_AS_RATIOS] * bool(self.values.any())))


def parse_hypothesis(hypothesis: HypothesisLike, terms: Sequence[str]) -> Hypothesis:
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    with np.errstate(all="ignore"):
        if isinstance(texts, list | tuple | pd.Index) and len(texts) and all(isinstance(text, str) for text in texts):
            rows = (row for text in texts for row in _Parser(text, terms).equations())
            names, forms, sides = zip(*rows, strict=True)
            parsed = Hypothesis(np.array(forms)[:, :-1], -np.array(forms)[:, -1], list(names), sides=np.array(sides))
        else:
            contrasts = _matrix(hypothesis, terms)
            parsed = Hypothesis(contrasts, np.zeros(len(contrasts)), [_written(row, terms) for row in contrasts])
    for name, row, value in zip(parsed.names, parsed.contrasts, parsed.values, strict=True):
        if not (np.isfinite(row).all() and np.isfinite(value)):
            raise DataError(f"The hypothesis {name!r} holds a number that is not finite. Correct it.")
        if not row.any():
            raise DataError(f"The hypothesis {name!r} involves no coefficient. Name at least one.")
    return parsed


def _matrix(hypothesis: HypothesisLike, terms: Sequence[str]) -> np.ndarray:
    if isinstance(hypothesis, Mapping | pd.Series):
        hypothesis = pd.DataFrame([dict(hypothesis)])
    if isinstance(hypothesis, pd.DataFrame) and any(isinstance(name, str) for name in hypothesis.columns):
        for name in hypothesis.columns:
            if name not in terms:
                raise unknown("term", name, terms)
        hypothesis = hypothesis.reindex(columns=terms, fill_value=0)
    try:
        contrasts = np.atleast_2d(np.asarray(hypothesis, dtype=float))
    except (TypeError, ValueError):
        raise DataError("A hypothesis is text such as 'b - a = 0', a list of such, a vector or a matrix.") from None
    if contrasts.ndim != 2 or contrasts.shape[1] != len(terms) or not len(contrasts):
        raise DataError(
            f"A contrast needs one entry for each of the {len(terms)} coefficients, not shape {contrasts.shape}."
        )
    return contrasts


def _written(row: np.ndarray, terms: Sequence[str]) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g}*'}{term}"
        for weight, term in zip(row, terms, strict=True)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ") or "0"


class _Parser:
    """Recursive descent over linear forms: a weight for each term, and a constant last."""

    def __init__(self, text: str, terms: Sequence[str]) -> None:
        self.text, self.terms, self.at = text, list(terms), 0

    def equations(self) -> list[tuple[str, np.ndarray, int]]:
        """With their sides. `a = b = 0` gives two equations, as does `a, b`."""
        rows: list[tuple[str, np.ndarray, int]] = []
        while True:
            parts = [self._side()]
            while self._take("==") or self._take("="):
                parts.append(self._side())
            last_text, last = parts[-1]
            rows += [(f"{text} = {last_text}", form - last, 0) for text, form in parts[:-1]] or [
                self._with_sign(*parts)
            ]
            if not self._take(","):
                break
        if self.text[self.at :].strip():
            is_range = self._take("<") or self._take(">")
            raise self._error("for a range, use equivalence_test" if is_range else "expected +, -, *, /, = or a comma")
        return rows

    def _with_sign(self, left: tuple[str, np.ndarray]) -> tuple[str, np.ndarray, int]:
        """Reads any inequality that follows. It states the alternative."""
        if not ((is_greater := self._take(">")) or self._take("<")):
            return *left, 0
        if self._take("="):
            raise self._error("write what you hope to show with > or <, since >= and <= could mean the null hypothesis")
        right, side = self._side(), 1 if is_greater else -1
        turn = 1 if left[1][:-1].any() else -1  # "0.8 < a" is about a, and not about -a
        return f"{left[0]} {'>' if is_greater else '<'} {right[0]}", turn * (left[1] - right[1]), turn * side

    def _side(self) -> tuple[str, np.ndarray]:
        start = self.at
        form = self._sum(0)
        return self.text[start : self.at].strip(), form

    def _sum(self, depth: int) -> np.ndarray:
        form = self._product(depth)
        while (plus := self._take("+")) or self._take("-"):
            form = form + (1 if plus else -1) * self._product(depth)
        return form

    def _product(self, depth: int) -> np.ndarray:
        form = self._atom(depth)
        while (times := self._take("*")) or self._take("/"):
            other = self._atom(depth)
            if other[:-1].any() and (form[:-1].any() or not times):
                raise self._error("it is not linear in the coefficients; use fit.transform")
            form = other * form[-1] if other[:-1].any() else form * other[-1] if times else form / other[-1]
        return form

    def _atom(self, depth: int) -> np.ndarray:
        if depth > _DEEPEST:
            raise self._error("it is nested too deeply")
        self._take("")
        if (term := self._term()) is not None:
            return np.eye(1, len(self.terms) + 1, self.terms.index(term))[0]
        if number := _NUMBER.match(self.text, self.at):
            self.at = number.end()
            return np.append(np.zeros(len(self.terms)), float(number[0]))
        if (plus := self._take("+")) or self._take("-"):
            return (1 if plus else -1) * self._atom(depth + 1)
        if self._take("("):
            form = self._sum(depth + 1)
            if not self._take(")"):
                raise self._error("a bracket is not closed")
            return form
        if word := _WORD.match(self.text, self.at):
            raise unknown("term", word[0].strip("`"), self.terms)
        raise self._error("expected a term or a number")

    def _term(self) -> str | None:
        """Labels may hold operators and brackets, so the longest one that fits wins."""
        for term in sorted(self.terms, key=len, reverse=True):
            for spelling in (f"`{term}`", term):
                if spelling and self.text.startswith(spelling, self.at) and not _NUMBER.fullmatch(spelling):
                    following = self.text[self.at + len(spelling) :][:1]
                    if not _WORD.match(following):
                        self.at += len(spelling)
                        return term
        return None

    def _take(self, symbol: str) -> bool:
        self.at = len(self.text) - len(self.text[self.at :].lstrip())
        found = self.text.startswith(symbol, self.at)
        self.at += len(symbol) * found
        return found

    def _error(self, reason: str) -> DataError:
        return DataError(f"Cannot read the hypothesis {self.text!r} at position {self.at + 1}: {reason}.")
