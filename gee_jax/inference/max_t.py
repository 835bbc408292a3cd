"""The distribution of the largest of several correlated |t| statistics, on the host.

Write the statistics as Λ·r·u/s, with ΛΛ' their correlation, u uniform on a sphere and r²/(k s²) an F(k, df)
variable. Given u, P(max|t| > c) is an F tail, so only the direction needs quasi-Monte Carlo. The same directions
serve every c, and a singular correlation only lowers k. Far in the tail few directions matter, so there the draws are
made given that one statistic is extreme (Owen, Maximov and Chertkov, 2019), which keeps the relative accuracy.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

_BINS = 512
_QUANTILE_ERROR = 1.5e-4  # standard error; the quantile is promised to 0.001
_ROUNDS = 8
_RARE = 1e-3


def two_sided(statistic: np.ndarray | float, df: np.ndarray | float) -> np.ndarray:
    return 2 * special.stdtr(df, -np.abs(statistic))


def critical_value(level: float, df: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(df), special.ndtri((1 + level) / 2), special.stdtrit(df, (1 + level) / 2))


def f_tail(statistic: np.ndarray | float, numerator: int, df: np.ndarray | float) -> np.ndarray:
    return np.where(
        np.isinf(df), special.chdtrc(numerator, statistic * numerator), special.fdtrc(numerator, df, statistic)
    )


def _uniforms(dimensions: int, log_count: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, rng=seed).random_base2(log_count) + 2.0**-31


def _draw_directions(rank: int, log_count: int, seed: int) -> np.ndarray:
    normal = special.ndtri(_uniforms(rank, log_count, seed))
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


@dataclass(frozen=True)
class MaxT:
    loadings: np.ndarray
    df: float
    reach: np.ndarray  # [rounds, bins]: max|Λu|, averaged within equally likely bins

    @classmethod
    def of(cls, correlation: np.ndarray, df: float, level: float) -> "MaxT":
        """Adds directions until the quantile at `level` has settled."""
        values, vectors = np.linalg.eigh(correlation)
        kept = values > 1e-10
        loadings = (vectors[:, kept] * np.sqrt(values[kept]))[:, ::-1]
        for log_count in (13, 15, 17, 19):
            reach = [_reach(loadings, log_count, seed) for seed in range(_ROUNDS)]
            quantiles = [cls(loadings, df, one[None]).quantile(level) for one in reach]
            if np.std(quantiles, ddof=1) / _ROUNDS**0.5 < _QUANTILE_ERROR or loadings.size << log_count > 2**31:
                break
        return cls(loadings, df, np.array(reach))

    def tail(self, statistic: float) -> float:
        single, count = float(two_sided(statistic, self.df)), len(self.loadings)
        if count * single < _RARE:
            return count * single * self._share_of_bound(statistic) if single else 0.0
        return float(np.clip(self._by_directions(statistic), single, count * single))

    def _by_directions(self, statistic: float) -> float:
        rank = self.loadings.shape[1]
        return float(f_tail((statistic / self.reach) ** 2 / rank, rank, self.df).mean())

    def _share_of_bound(self, statistic: float) -> float:
        """Of Bonferroni's: the mean of 1/(the number that exceed it), given that each in turn does."""
        count, rank = self.loadings.shape
        uniform = _uniforms(rank + 2, max(13, (16 * count).bit_length()), 0)
        draws, chosen = np.arange(len(uniform)), np.arange(len(uniform)) * count // len(uniform)
        beyond = uniform[:, 0] * special.stdtr(self.df, -statistic)
        extreme = -(special.ndtri(beyond) if np.isinf(self.df) else special.stdtrit(self.df, beyond))
        scale = 1 if np.isinf(self.df) else (special.chdtri(self.df + 1, uniform[:, 1]) / (self.df + extreme**2)) ** 0.5
        free = special.ndtri(uniform[:, 2:]) @ self.loadings.T / np.reshape(scale, (-1, 1))
        statistics = free + (self.loadings @ self.loadings.T)[chosen] * (extreme - free[draws, chosen])[:, None]
        return float(np.mean(1 / np.maximum((np.abs(statistics) >= statistic).sum(1), 1)))

    def quantile(self, level: float) -> float:
        from scipy.optimize import brentq

        tail, upper = self.tail if 1 - level < _RARE else self._by_directions, 1.0
        while tail(upper) > 1 - level:
            upper *= 2
        return brentq(lambda c: tail(c) - (1 - level), 0, upper, xtol=1e-7)


def _reach(loadings: np.ndarray, log_count: int, seed: int) -> np.ndarray:
    directions = _draw_directions(loadings.shape[1], log_count, seed)
    parts = np.array_split(directions, max(1, len(directions) * len(loadings) >> 22))
    reach = np.concatenate([np.abs(loadings @ part.T).max(0) for part in parts])
    return np.sort(reach).reshape(_BINS, -1).mean(1)


_shared_directions = functools.cache(lambda rank: _draw_directions(rank, 12, 0).T)


def many_tails(statistics: np.ndarray, correlations: np.ndarray, df: np.ndarray) -> np.ndarray:
    """P(max|t| > statistic) for many replicates, each to about 0.001, which averages out over a simulation."""
    count, rank = correlations.shape[:2]
    values, vectors = np.linalg.eigh(correlations)
    loadings = (vectors * np.sqrt(values.clip(0))[:, None, :])[:, :, ::-1]
    reach = np.empty((count, 64))
    for replicate, loading in enumerate(loadings):
        reach[replicate] = np.sort(np.abs(loading @ _shared_directions(rank)).max(0)).reshape(64, -1).mean(1)
    tails = f_tail((statistics[:, None] / reach) ** 2 / rank, rank, df[:, None]).mean(1)
    return np.maximum(tails, two_sided(statistics, df))
