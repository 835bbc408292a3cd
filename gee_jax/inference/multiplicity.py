"""Adjusts the p-values of many responses."""

import numpy as np
from scipy import special

_SPARE = 0.25  # of the mean eigenvalue, below which the estimating equations have used a direction up
_AT_ONCE = 2**22  # products


def benjamini_hochberg(p_values: np.ndarray) -> np.ndarray:
    order, count = np.argsort(-p_values), len(p_values)
    return _placed(np.minimum.accumulate(p_values[order] * count / np.arange(count, 0, -1)), order)


def holm(p_values: np.ndarray) -> np.ndarray:
    order = np.argsort(p_values)
    return _placed(np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)), order)


def _placed(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    return np.minimum(values, 1)[np.argsort(order)]


def max_t(
    p_values: np.ndarray, signs: np.ndarray, influences: np.ndarray, side: int, p: int, resamples: int, seed: int
) -> np.ndarray:
    """Single-step, by a studentised bootstrap with normal multipliers. `influences` is `[responses, clusters]`.

    Unstudentised maxima are far too small when responses outnumber clusters. Here each response is a unit vector: its
    clusters' influences, and one more entry for its estimate, which is the cosine that has its p-value. Multipliers
    turn all of them alike, as in a rotation test (Langsrud, 2005), so each keeps its own corrected distribution.
    """
    residuals = _free_directions(influences, p)
    df, two_sided = residuals.shape[1], 2 * np.minimum(p_values, 1 - p_values) if side else p_values
    cosines = signs * np.sqrt(special.betainccinv(0.5, df / 2, two_sided))
    units = np.column_stack([cosines, residuals * np.sqrt(1 - cosines**2)[:, None]]).astype(np.float32)
    rng, maxima, step = np.random.default_rng(seed), [], max(1, _AT_ONCE // max(units.shape))
    for start in range(0, resamples, step):
        multipliers = _unit(rng.standard_normal((min(step, resamples - start), df + 1))).astype(np.float32)
        turned = multipliers @ units.T
        maxima.append((side * turned if side else np.abs(turned, out=turned)).max(1))
    observed = side * cosines if side else np.abs(cosines)
    exceeding = resamples - np.searchsorted(np.sort(np.concatenate(maxima)), observed)
    return np.clip((1 + exceeding) / (1 + resamples), p_values, np.minimum(1, len(p_values) * p_values))


def _free_directions(influences: np.ndarray, p: int) -> np.ndarray:
    """As unit vectors, without the likeness that responses owe to the design: large clusters, and up to p zero sums."""
    residuals = _unit(influences)
    spread = np.sqrt(np.square(residuals).mean(0))
    residuals = residuals[:, spread > 0]
    if len(residuals) > residuals.shape[1]:  # or there are too few to tell the design's from their own
        residuals = _unit(residuals / spread[None, spread > 0])
        values, vectors = np.linalg.eigh(residuals.T @ residuals)
        residuals = residuals @ vectors[:, min(p, np.count_nonzero(values < _SPARE * values.mean())) :]
    return _unit(residuals)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(rows.dtype).tiny)
