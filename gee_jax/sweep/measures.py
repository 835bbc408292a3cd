"""Performance measures and their Monte Carlo standard errors (Morris, White and Crowther, 2019), by running sums."""

import math
from collections.abc import Iterable

import numpy as np

from gee_jax.sweep.outcomes import CAUSES, Outcomes

_MEASURES = (
    "mean_estimate",
    "bias",
    "empirical_sd",
    "empirical_variance",
    "mean_se",
    "mean_variance",
    "rejection",
    "coverage",
    "width",
)


def measure(blocks: Iterable[Outcomes], truth: np.ndarray) -> dict[str, np.ndarray]:
    """Columns with an entry per cell. Failed replicates are counted by cause, and left out of every measure."""
    causes, sums = {cause: np.zeros(len(truth), int) for cause in CAUSES}, np.zeros((4, 6, len(truth)))
    shift = np.full((6, len(truth)), np.nan)
    for block in blocks:
        good = block.failure == 0
        for code in (0, *np.unique(block.failure[~good])):
            causes[block.causes[code]] = causes.get(block.causes[code], 0) + (block.failure == code).sum(0)
        values = np.stack(
            [block.estimate, np.sqrt(block.variance), block.variance, block.width, block.rejected, block.covered], 1
        )
        # Sums of powers keep their digits when taken about a typical value: the first good one.
        first = np.take_along_axis(values, good.argmax(0)[None, None, :], axis=0)[0]
        shift = np.where(np.isnan(shift) & good.any(0), first, shift)
        with np.errstate(invalid="ignore"):  # a bootstrap interval may be unbounded
            power = centred = np.where(good[:, None, :], values - shift, 0)
            for order in range(4):
                sums[order] += power.sum(0)
                power = power * centred

    n = causes.pop("")
    with np.errstate(divide="ignore", invalid="ignore"):
        m1, m2, m3, m4 = sums / n
        mean, spread = shift + m1, np.maximum(m2 - m1**2, 0)
        variance = spread * n / (n - 1)
        error, rate_error = np.sqrt(variance / n), np.sqrt(spread / n)
        fourth = (m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4)[0]
        variance_error = np.sqrt((fourth - variance[0] ** 2 * (n - 3) / (n - 1)) / n)
        pairs = [
            (mean[0], error[0]),
            (mean[0] - truth, error[0]),
            (np.sqrt(variance[0]), variance_error / (2 * np.sqrt(variance[0]))),
            (variance[0], variance_error),
            (mean[1], error[1]),
            (mean[2], error[2]),
            (np.rint(mean[4] * n) / n, rate_error[4]),
            (np.rint(mean[5] * n) / n, rate_error[5]),
            (mean[3], error[3]),
        ]
    failed = np.sum(list(causes.values()), axis=0)
    columns = {"replicates": n + failed, "failed": failed}
    for name, (value, mcse) in zip(_MEASURES, pairs, strict=True):
        columns |= {name: value, f"{name}_mcse": mcse}
    return columns | {f"failed_{cause}": count for cause, count in causes.items()}


# Measures that compare two quantities from the same replicates (Morris, White and Crowther, 2019), by running sums.
# Their Monte Carlo errors come from the delta method on the pairs. For normal estimates those are the paper's formulas.
_POWERS = [(i, j) for i in range(5) for j in range(5 - i)]


class _PairedMoments:
    """Of u and v in each cell, up to the fourth order."""

    def __init__(self, cells: int) -> None:
        self._sums = {powers: np.zeros(cells) for powers in _POWERS}
        self._shift = np.full((2, cells), np.nan)  # sums of powers keep their digits when taken about a typical value

    def add(self, u: np.ndarray, v: np.ndarray) -> None:
        """`[replicates, cells]`. A pair counts only if both are there."""
        pair, good = np.stack([u, v]), np.isfinite(u) & np.isfinite(v)
        first = np.take_along_axis(pair, good.argmax(0)[None, None, :], axis=1)[:, 0]
        self._shift = np.where(np.isnan(self._shift) & good.any(0), first, self._shift)
        centred, powers = np.where(good, pair - self._shift[:, None], 0), [np.stack([1.0 * good] * 2)]
        for _ in range(4):
            powers.append(powers[-1] * centred)
        for i, j in _POWERS:
            self._sums[i, j] += np.einsum("rc,rc->c", powers[i][0], powers[j][1])

    @property
    def count(self) -> np.ndarray:
        return self._sums[0, 0]

    @property
    def means(self) -> np.ndarray:
        return self._shift + np.stack([self._sums[1, 0], self._sums[0, 1]]) / self.count

    def central(self, i: int, j: int) -> np.ndarray:
        """The mean of (u − ū)^i (v − v̄)^j."""
        u, v = -self._sums[1, 0] / self.count, -self._sums[0, 1] / self.count
        terms = (
            math.comb(i, a) * math.comb(j, b) * self._sums[a, b] * u ** (i - a) * v ** (j - b)
            for a in range(i + 1)
            for b in range(j + 1)
        )
        return sum(terms) / self.count


class Comparisons:
    """`references` gives, for each cell, the cell whose precision is the yardstick, or −1 if there is none."""

    def __init__(self, truth: np.ndarray, references: np.ndarray) -> None:
        self._truth, self._references = truth, references
        self._own, self._rival = _PairedMoments(len(truth)), _PairedMoments(len(truth))

    def added(self, block: Outcomes) -> Outcomes:
        """Hands the block on, so that a run's files are read once for all measures."""
        self._own.add(block.estimate, block.variance)
        if (has_rival := self._references >= 0).any():
            self._rival.add(block.estimate, np.where(has_rival, block.estimate[:, self._references], np.nan))
        return block

    @np.errstate(divide="ignore", invalid="ignore")
    def columns(self) -> dict[str, np.ndarray]:
        pairs = {"mse": _mse(self._own, self._truth), "relative_se_error": _se_error(self._own)}
        pairs["relative_precision"] = _precision(self._rival)
        return {k: each for name, pair in pairs.items() for k, each in zip((name, f"{name}_mcse"), pair, strict=True)}


def _mse(own: _PairedMoments, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bias, (second, third, fourth) = own.means[0] - truth, (own.central(order, 0) for order in (2, 3, 4))
    spread = fourth - second**2 + 4 * bias * third + 4 * bias**2 * second
    return second + bias**2, np.sqrt(np.maximum(spread, 0) / (own.count - 1))


def _se_error(own: _PairedMoments) -> tuple[np.ndarray, np.ndarray]:
    """In percent: the root of the mean variance estimate, against the estimates' own standard deviation."""
    model, actual, n = own.means[1], own.central(2, 0), own.count
    ratio = np.sqrt(model / (actual * n / (n - 1)))
    spread = own.central(0, 2) / model**2 + own.central(4, 0) / actual**2 - 1 - 2 * own.central(2, 1) / (model * actual)
    return 100 * (ratio - 1), 50 * ratio * np.sqrt(np.maximum(spread, 0) / (n - 1))


def _precision(rival: _PairedMoments) -> tuple[np.ndarray, np.ndarray]:
    """In percent: the reference's variance against this one's, on the replicates where both succeed."""
    own, other = rival.central(2, 0), rival.central(0, 2)
    spread = rival.central(4, 0) / own**2 + rival.central(0, 4) / other**2 - 2 * rival.central(2, 2) / (own * other)
    return 100 * (other / own - 1), 100 * other / own * np.sqrt(np.where(spread < 1e-12, 0, spread) / (rival.count - 1))
