"""Solves again, by a fit's further strategies, the replicates in which Newton steps found no sound root.

That search takes up to seconds, where a replicate takes a millisecond. A shortcut is to take Newton steps once more,
from an early replicate's root. Replicates are of one kind if both their runs of Newton steps end alike. The first of
each kind are searched, and only if the shortcut agreed with every one of them does it stand in for the rest. So a
result still depends only on the replicate's number, and not on the order of the work.
"""

import functools
import threading
from collections import defaultdict
from collections.abc import Callable

import jax
import numpy as np

from gee_jax.engine.linalg import epsilon
from gee_jax.engine.solution import Status
from gee_jax.sweep.program import joined
from gee_jax.sweep.replicate import Raw

Rows = Raw[np.ndarray]
Kind = tuple[int, int]

_WITNESSES = 16
_PILOT, _PILOT_STEP = 2**14, 256  # replicates among which they are sought
_ANCHORS = 3  # replicates that are tried for the shortcut's start
_UNSOUND = max(Status) + 1


class SecondLook:
    """
    Args:
        first_look: The results of a span of replicates by Newton steps alone.
        from_starts: The results of some replicates by Newton steps from given starts.
        search: The root that a fit finds for a replicate, if any.
        knows_earlier: Whether those can be asked about any earlier replicate, as the shortcut needs.
    """

    def __init__(
        self,
        first_look: Callable[[int, int], Rows],
        from_starts: Callable[[np.ndarray, np.ndarray], Rows],
        search: Callable[[int], np.ndarray | None],
        knows_earlier: bool = True,
    ) -> None:
        self._first_look, self._from_starts, self._knows_earlier = first_look, from_starts, knows_earlier
        self._search, self._lock = functools.lru_cache(maxsize=1024)(search), threading.Lock()
        self._witnesses = defaultdict[Kind, list[tuple[int, Rows, Rows]]](list)
        self._agreed, self._scanned = dict[Kind, bool](), 0

    def mend(self, raw: Rows, start: int) -> None:
        """In place, for consecutive replicates."""
        if not len(rows := _unsettled(raw)):
            return
        indices, first = start + rows, _taken(raw, rows)
        with self._lock:  # a search is Python's work, which threads would only slow
            if not self._knows_earlier:
                _put(raw, rows, self._by_search(indices, first))
                return
            quick, kinds = self._by_shortcut(indices, first)
            doubted = np.flatnonzero([not self._is_trusted(*each) for each in zip(kinds, indices, strict=True)])
            _put(quick, doubted, self._by_search(indices[doubted], _taken(first, doubted)))
        _put(raw, rows, quick)

    def _by_shortcut(self, indices: np.ndarray, first: Rows) -> tuple[Rows, list[Kind]]:
        anchor = next((root for root in map(self._search, range(_ANCHORS)) if root is not None), None)
        second = first if anchor is None else self._from_starts(indices, np.tile(anchor, (len(indices), 1)))
        quick, sound = joined([first]), np.flatnonzero(_verdicts(second) == 0)
        _put(quick, sound, _taken(second, sound))
        return quick, list(zip(_verdicts(first).tolist(), _verdicts(second).tolist(), strict=True))

    def _by_search(self, indices: np.ndarray, first: Rows) -> Rows:
        roots = {row: root for row, index in enumerate(indices.tolist()) if (root := self._search(index)) is not None}
        results, rows = joined([first]), np.array(list(roots), int)
        if roots:
            _put(results, rows, self._from_starts(indices[rows], np.stack(list(roots.values()))))
        return results

    def _is_trusted(self, kind: Kind, index: int) -> bool:
        witnesses = self._witnesses[kind]
        while len(witnesses) < _WITNESSES <= index and self._scanned < min(index, _PILOT):
            self._scan()
        if len(witnesses) < _WITNESSES or index <= witnesses[-1][0]:
            return False
        if kind not in self._agreed:
            indices, first, quick = zip(*witnesses, strict=True)
            self._agreed[kind] = _agree(joined(list(quick)), self._by_search(np.array(indices), joined(list(first))))
        return self._agreed[kind]

    def _scan(self) -> None:
        start, stop = self._scanned, max(_PILOT_STEP, 2 * self._scanned)
        raw = self._first_look(start, stop)
        if len(rows := _unsettled(raw)):
            first = _taken(raw, rows)
            quick, kinds = self._by_shortcut(start + rows, first)
            for row, kind in enumerate(kinds):
                if len(self._witnesses[kind]) < _WITNESSES:
                    alone = np.array([row])
                    self._witnesses[kind].append((start + rows[row], _taken(first, alone), _taken(quick, alone)))
        self._scanned = stop


def _verdicts(raw: Rows) -> np.ndarray:
    return np.where(raw.status > 0, raw.status, _UNSOUND * (raw.off_minimum | raw.doubtful))


def _unsettled(raw: Rows) -> np.ndarray:
    return np.flatnonzero((_verdicts(raw) > 0) & ~raw.invalid)


def _agree(quick: Rows, searched: Rows) -> bool:
    error = np.nan_to_num(np.sqrt(np.abs(np.diagonal(searched.matrices[:, 0], axis1=1, axis2=2))))
    close = np.isclose(quick.estimate, searched.estimate, epsilon() ** 0.5, epsilon() ** 0.3 * error, equal_nan=True)
    return bool(close.all() and (_verdicts(quick) == _verdicts(searched)).all())


def _taken(raw: Rows, rows: np.ndarray) -> Rows:
    return jax.tree.map(lambda array: array[rows], raw)


def _put(raw: Rows, rows: np.ndarray, new: Rows) -> None:
    for old, values in zip(jax.tree.leaves(raw), jax.tree.leaves(new), strict=True):
        old[rows] = values
