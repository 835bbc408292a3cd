"""What takes the place of a trace for a function in plain NumPy: its values, row by row, at points near each other."""

import itertools
from collections import deque
from collections.abc import Iterator

import numpy as np

from gee_jax.engine.differences import Values

_LENGTHS = (1e-3, 3e-2, 3e-5, 0.3)  # in standard errors
_MOST_HALVINGS, _LAST_HALVINGS = 36, 10
_PLACES = np.sqrt([2, 5, 11, 19, 29, 43, 59, 79])  # uneven, so that no ripple keeps time with them


@np.errstate(all="ignore")
def slope_error(values: Values, flat: np.ndarray, slope: np.ndarray, lines: np.ndarray, weights: np.ndarray) -> float:
    """How far other differences are from the slope of the total, in standard errors for each that θ moves.

    One length that agrees is enough, since a row may cross a kink within another. `weights` turn totals into
    standard errors.
    """

    def errors(line: np.ndarray) -> Iterator[float]:
        for length in _LENGTHS:
            step = flat + length * line - flat
            change = (values(flat + step) - values(flat - step)).sum(1) / 2
            error = np.abs(weights @ (change - slope @ step)).max() / length
            yield np.inf if np.isnan(error) else error
            if error < 1e-5:
                return

    return max((min(errors(line)) for line in lines), default=0.0)


@np.errstate(all="ignore")
def roughness(values: Values, flat: np.ndarray, powers: range) -> float:
    """The relative noise in the values, as from rounding or an inner solver. Zero where none shows.

    Noise gives most rows fourth differences of mixed sign, and of one size whatever their spacing (Moré and Wild,
    2011). Those of a smooth function grow quickly, and a step or a kink reaches few rows. The spacings are those
    powers of ten.
    """
    line = np.maximum(np.abs(flat), 1) * np.random.default_rng(0).uniform(0.5, 1, len(flat))
    weights = np.zeros((len(_PLACES) - 4, len(_PLACES)))
    for first, row in enumerate(weights):
        places = _PLACES[first : first + 5]
        row[first : first + 5] = 1 / (places[:, None] - places[None, :] + np.eye(5)).prod(1)
        row /= np.linalg.norm(row)

    def noise(spacing: float) -> np.ndarray:
        fourth = np.tensordot(weights, [values(flat + place * spacing * line) for place in _PLACES], 1)
        is_mixed = (fourth.min(0) < 0) & (fourth.max(0) > 0)
        return np.quantile(is_mixed * np.abs(fourth).mean(0), 0.6, axis=1)

    size = np.fmax(*(np.abs(values(flat + spacing * line)).max(1) for spacing in (0, 0.01)))
    found = np.zeros(len(size))
    for short, long in itertools.pairwise(noise(10.0**power) / size for power in powers):
        found = np.where((short < 3 * long) & (long < 3 * short), np.maximum(found, long), found)
    return float(found.max())


@np.errstate(all="ignore")
def jumping(values: Values, flat: np.ndarray, lines: np.ndarray, least: float) -> np.ndarray:
    """Flags the equations that jump, within `flat` ± some line, by over a share `least` of their largest value.

    It keeps the half of an interval where some row bends most. A kink's bend halves with it, and a jump's stays.
    """
    base = values(flat)
    found, uneven = np.zeros(len(base), bool), np.cos(1 + np.arange(len(flat)))

    def at(place: float, line: np.ndarray) -> np.ndarray:
        return values(flat + place * line)

    for line in lines:
        ends = [at(-1, line), base, at(1, line)]
        # An equation in the parameters alone is zero all along a line of standard errors, but not beside it.
        beside = np.abs(np.hstack([*ends, at(1, line * uneven)]))
        size = beside.max(1, initial=0, where=np.isfinite(beside))
        while not found.all():
            centre, three, bends = 0.0, ends, _bends(*ends) / size
            earlier = deque([bends], _LAST_HALVINGS)
            for reach in 0.5 ** np.arange(1, _MOST_HALVINGS):
                if not (bends[~found] > least).any():
                    break
                five = [three[0], at(centre - reach, line), three[1], at(centre + reach, line), three[2]]
                each = np.nan_to_num([_bends(*five[start : start + 3]) / size for start in range(3)])
                start = int(each[:, ~found].max(1).argmax())
                centre, three, bends = centre + (start - 1) * reach, five[start : start + 3], each[start]
                earlier.append(bends)
            # At a cusp the bend shrinks slowly, and at a pole it grows.
            if not (new := ~found & (bends > least) & (bends > earlier[0] / 2) & (bends < 10)).any():
                break
            found |= new
    return found


def reading(values: Values, flat: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """For each equation, the parameters that move it."""
    base, moves = values(flat), np.diag(np.where(widths > 0, widths, 0.01 * (1 + np.abs(flat))))
    return np.array([((values(flat + move) != base) | (values(flat - move) != base)).any(1) for move in moves]).T


def _bends(left: np.ndarray, middle: np.ndarray, right: np.ndarray) -> np.ndarray:
    bends = np.abs(left + right - 2 * middle)
    return bends.max(1, initial=0, where=np.isfinite(bends))
