"""Response distributions with a given mean and dispersion, as step functions of a standard normal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from gee_jax.errors import DataError
from gee_jax.limits import require_memory

_STEPS = 512
_TAIL = 1e-9
HERMITE_TERMS = 40


class Margins(NamedTuple):
    """Row r's response is `values[r, m]`, where m of its `thresholds[r]` lie below the normal draw."""

    thresholds: np.ndarray
    values: np.ndarray
    description: str
    dispersion: float  # the φ that it achieves

    def hermite(self) -> np.ndarray:
        """a_k, for which two responses whose normals have correlation ρ have correlation Σ_k a_k a'_k ρ^k."""
        at, jumps = self.thresholds.clip(-30, 30), np.diff(self.values, axis=1)
        chances = np.diff(special.ndtr(at), axis=1, prepend=0, append=1)
        centred = self.values - (chances * self.values).sum(1, keepdims=True)
        sd = np.sqrt(np.maximum((chances * centred**2).sum(1), 1e-300))
        before, now, terms = np.zeros_like(at), np.exp(-(at**2) / 2) / np.sqrt(2 * np.pi), []
        for k in range(1, HERMITE_TERMS + 1):
            terms.append((jumps * now).sum(1) / np.sqrt(k) / sd)
            before, now = now, (at * now - np.sqrt(k - 1) * before) / np.sqrt(k)
        return np.stack(terms, axis=1)


def binomial(mean: np.ndarray, weight: np.ndarray, phi: float) -> Margins:
    if (weight % 1).any():
        raise DataError("calibrate cannot simulate binomial rows whose weights are not whole numbers. Pass generate=.")
    if (weight == 1).all():
        return Margins(special.ndtri(1 - mean)[:, None], np.tile([0.0, 1.0], (len(mean), 1)), "Bernoulli", 1.0)
    from scipy import stats

    _require_room(len(mean), weight.max())
    counts, trials, chance = np.arange(weight.max() + 1), weight[:, None], mean[:, None]
    rho = float(np.clip((phi - 1) / (weight.mean() - 1), 0, 0.99))
    if rho > 1e-6:
        mass = stats.betabinom.pmf(counts, trials, chance * (1 / rho - 1), (1 - chance) * (1 / rho - 1))
    else:
        mass = stats.binom.pmf(counts, trials, chance)
    thresholds = np.where(counts[:-1] < trials, special.ndtri(mass.cumsum(1)[:, :-1].clip(0, 1)), np.inf)
    name = f"beta-binomial (correlation {rho:.3f} between trials)" if rho > 1e-6 else "binomial"
    return Margins(thresholds, np.minimum(counts, trials) / trials, name, 1 + rho * (weight.mean() - 1))


def poisson(mean: np.ndarray, weight: np.ndarray, phi: float) -> Margins:
    from scipy import stats

    _require_room(len(mean), _STEPS)
    rate, overdispersed = (mean * weight)[:, None], phi > 1 + 1e-6
    law = stats.nbinom(rate / (phi - 1), 1 / phi) if overdispersed else stats.poisson(rate)
    low, high = law.ppf(_TAIL), law.isf(_TAIL)
    # Exact unless the counts range over thousands of values, which are then grouped.
    stride = np.ceil((high - low + 1) / (4 * _STEPS))
    tops = low + stride * np.arange(1, max(2, ((high - low + 1) / stride).max()) + 1) - 1
    name = "negative binomial" if overdispersed else "Poisson"
    return Margins(
        special.ndtri(law.cdf(tops[:, :-1])), (tops - (stride - 1) // 2) / weight[:, None], name, max(phi, 1)
    )


def gamma(mean: np.ndarray, weight: np.ndarray, phi: float) -> Margins:
    _require_room(len(mean), _STEPS)
    middles = np.linspace(-6, 6, 2 * _STEPS)
    shapes, which = np.unique(weight / phi, return_inverse=True)
    unit = special.gammaincinv(shapes[:, None], special.ndtr(middles)) / shapes[:, None]
    thresholds = np.tile((middles[1:] + middles[:-1]) / 2, (len(mean), 1))
    return Margins(thresholds, mean[:, None] * np.maximum(unit, 1e-300)[which], "gamma", phi)


def _require_room(rows: int, steps: float) -> None:
    require_memory(
        200 * rows * steps, "Tabulating each row's distribution", "Calibrate on fewer rows, or pass generate=."
    )


MARGINS: dict[str, Callable[[np.ndarray, np.ndarray, float], Margins]] = {
    "binomial": binomial,
    "poisson": poisson,
    "gamma": gamma,
}
