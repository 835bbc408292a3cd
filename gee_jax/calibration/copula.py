"""Simulates the responses of a GEE by a Gaussian copula, matched to the fit's dispersion and correlation."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from scipy import special

from gee_jax.calibration.simulator import Simulator
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Clusters, Rows
from gee_jax.engine.layout import Blocks
from gee_jax.engine.solution import Solution
from gee_jax.errors import DataError
from gee_jax.limits import require_memory, require_pairs_fit
from gee_jax.models.correlations.base import Exchangeable, pair_mask
from gee_jax.models.families import Family, Polynomial
from gee_jax.models.gee import GEE, family_at, fitted_family
from gee_jax.models.mean import fitted
from gee_jax.random.stream import fast
from gee_jax.sweep.padding import reach_of
from gee_jax.threads import threaded
from gee_jax.tracing.compilation import Compiled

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


def poisson(mean: np.ndarray, weight: np.ndarray, phi: float, alpha: float = 0) -> Margins:
    """With variance φμ(1 + αμ), or Poisson's if that is more."""
    from scipy import stats

    _require_room(len(mean), _STEPS)
    rate, ratio = (mean * weight)[:, None], np.maximum(phi * (1 + alpha * mean[:, None]), 1 + 1e-6)
    overdispersed = ratio.max() > 1 + 1e-6
    law = stats.nbinom(rate / (ratio - 1), 1 / ratio) if overdispersed else stats.poisson(rate)
    low, high = law.ppf(_TAIL), law.isf(_TAIL)
    # Exact unless the counts range over thousands of values, which are then grouped.
    stride = np.ceil((high - low + 1) / (4 * _STEPS))
    tops = low + stride * np.arange(1, max(2, ((high - low + 1) / stride).max()) + 1) - 1
    name = "negative binomial" if overdispersed else "Poisson"
    values = (tops - (stride - 1) // 2) / weight[:, None]
    return Margins(special.ndtri(law.cdf(tops[:, :-1])), values, name, phi if alpha else max(phi, 1))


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


def can_simulate(family: Family) -> bool:
    return family.name in ("gaussian", *MARGINS) or _alpha_of(family) is not None


def _alpha_of(family: Family) -> float | None:
    """That of a negative binomial."""
    is_named = family.name.startswith("negative_binomial")
    return family.variance.quadratic if is_named and isinstance(family.variance, Polynomial) else None


_NOTICEABLE = 0.02
_PAIRS_AT_ONCE = 4096
_NARROW = 80  # rows, up to which padding costs little


def simulator(system: GEE, full: Solution, null: Solution, clusters: Clusters) -> Simulator:
    """Means come from the null fit. The rest comes from the full fit, where no true effect inflates it."""
    mask, (count, width) = np.asarray(clusters.mask), clusters.mask.shape
    require_pairs_fit(width, "calibrate", "Pass generate=.")
    require_memory(64 * count * width**2, "The correlation of every pair of rows", "Pass generate=.")
    theta, under_null = (system.expose(each.layout.unflatten(np.asarray(each.flat))) for each in (full, null))
    moments = _moments(system, theta, under_null["mean"], clusters)
    mean, precision, spread, phi, alpha, target = jax.device_get(moments)

    family, concerns, hermite = system.family.name, [], np.ones((count, width, 1))
    state: dict[str, PyTree]
    if family == "gaussian":
        state, law = {"mean": mean, "sd": np.sqrt(phi) * spread / precision}, "normal"
    else:
        trials = np.asarray(clusters.columns.get("trials", np.ones(mask.shape)))[mask]
        weight = trials * np.asarray(clusters.columns.get("precision_weights", np.ones(mask.shape)))[mask]
        overdispersion = _alpha_of(fitted_family(system, theta))
        tabulate = MARGINS[family] if overdispersion is None else partial(poisson, alpha=overdispersion)
        margins = tabulate(mean[mask], weight, float(phi))
        row = np.maximum(np.cumsum(mask) - 1, 0).reshape(mask.shape)
        state = {"thresholds": margins.thresholds[row], "values": (margins.values * trials[:, None])[row]}
        law, hermite = margins.description, margins.hermite()[row]
        if abs(margins.dispersion / phi - 1) > 0.25:
            concerns.append(f"{law} responses have dispersion {margins.dispersion:.3g}, not the estimated {phi:.3g}.")
        if np.ptp(spread[mask]) > 0:
            concerns.append(
                f"{law} responses were simulated with one dispersion, where the fit has one for each visit."
            )
        phi = margins.dispersion

    roots, missed = _latent_roots(np.nan_to_num(target), hermite, mask)
    state["roots"] = _by_width(roots, mask)
    if (far := missed > _NOTICEABLE).any():
        concerns.append(
            f"The fitted correlation could not be matched in {far.sum():,} of {count:,} clusters, by up to "
            f"{missed.max():.2f}: their means or sizes do not allow it. The nearest possible one was simulated."
        )
    dependence = f"the fitted {system.corr.name} correlation"
    if system.corr.is_independence:
        dependence = f"the residuals' exchangeable correlation of {alpha:.3f}" if width > 1 else "independent rows"
    note = (
        f"Simulated {law} responses with the means fitted under the hypothesis, dispersion {phi:.3g} and {dependence}."
    )
    return Simulator(_generate, state, [note], concerns)


@Compiled
def _moments(system: GEE, theta: Blocks, null_beta: Array, clusters: Clusters) -> tuple[Array, ...]:
    group = clusters.groups[0].filled()
    rows, mask, p = group.columns, group.mask, len(null_beta)
    e = only(mask, fitted(family_at(system.family, theta), theta["mean"], rows).pearson)
    phi, corr, alpha = (e**2).sum() / (mask.sum() - p), system.corr, system.corr.parameters(theta)
    if corr.is_independence:  # working independence is no claim that the rows are independent
        corr = Exchangeable()
        products, pairs = (values.sum() for values in jax.vmap(corr.moments)(rows, mask, e))
        alpha = jnp.where(pairs > p, products / (phi * (pairs - p)), 0)

    def prepared(rows: Rows, mask: Array) -> Rows:
        return Rows({**rows, **corr.prepare(rows, mask)})

    def matrix(rows: Rows, mask: Array) -> Array:
        return only(pair_mask(mask), corr.matrix(alpha, prepared(rows, mask), mask))

    null = fitted(system.family, null_beta, rows)
    spread = jax.vmap(lambda rows, mask: corr.spread(alpha, prepared(rows, mask)) * jnp.ones(len(mask)))(rows, mask)
    return null.mu, null.precision, spread, phi, alpha, jax.vmap(matrix)(rows, mask)


def _latent_roots(targets: np.ndarray, hermite: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cluster, a root of the normals' correlation, and the largest miss in the responses' correlation."""
    roots, missed = np.tile(np.eye(mask.shape[1]), (len(mask), 1, 1)), np.zeros(len(mask))

    def fill(size: int) -> None:
        (alike,) = np.nonzero(mask.sum(1) == size)
        rows = np.nonzero(mask[alike])[1].reshape(len(alike), size)
        cells = (alike[:, None, None], rows[:, :, None], rows[:, None, :])
        roots[cells], missed[alike] = _of_one_size(targets[cells], hermite[alike[:, None], rows])

    list(threaded(fill, np.unique(mask.sum(1))[::-1]))
    return roots, missed


def _of_one_size(targets: np.ndarray, hermite: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, size, terms = hermite.shape
    first, second = np.triu_indices(size, 1)
    wanted, by_term = targets[:, first, second].ravel(), np.ascontiguousarray(hermite.reshape(-1, terms).T)
    left, right = ((size * np.arange(count)[:, None] + row).ravel() for row in (first, second))

    def over_pairs(function: Callable[[np.ndarray, np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
        pieces = [slice(start, start + _PAIRS_AT_ONCE) for start in range(0, len(values) + 1, _PAIRS_AT_ONCE)]
        return np.concatenate([function(by_term[:, left[own]] * by_term[:, right[own]], values[own]) for own in pieces])

    latent = np.tile(np.eye(size), (count, 1, 1))
    latent[:, first, second] = latent[:, second, first] = over_pairs(_latent, wanted).reshape(count, -1)
    values, vectors = np.linalg.eigh(latent)
    # The symmetric root does not depend on which eigenvectors a library picks.
    roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.mT
    roots /= np.linalg.norm(roots, axis=2, keepdims=True)
    achieved = over_pairs(_achieved, (roots @ roots.mT)[:, first, second].ravel())
    return roots, np.abs(achieved - wanted).reshape(count, -1).max(1, initial=0)


def _achieved(coefficients: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """The correlation of two responses whose normals have correlation `rho`."""
    total = np.zeros_like(rho)
    for coefficient in coefficients[::-1]:
        total += coefficient
        total *= rho
    return total


def _latent(coefficients: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    coefficients, rho = np.ascontiguousarray(coefficients), np.zeros(len(wanted))
    for step in range(20):
        rho += np.sign(wanted - _achieved(coefficients, rho)) * 0.495 * 0.5**step
    return rho


def _by_width(roots: np.ndarray, mask: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Groups of clusters, each with its roots cut short. Reading the roots is most of the work of a draw."""
    reach, groups, width = reach_of(mask), [], mask.shape[1]
    while width:
        narrower = 2 * width // 3 if width > _NARROW else 0
        if len(members := np.flatnonzero((reach > narrower) & (reach <= width))):
            groups.append((members, roots[members, :width, :width]))
        width = narrower
    return groups


def _correlated(normals: Array, groups: Sequence[tuple[Array, Array]]) -> Array:
    """The padding stays as it was drawn."""
    pieces = []
    for members, roots in groups:
        own, width = normals[members], roots.shape[-1]
        pieces.append(jnp.concatenate([jnp.einsum("kij,kj->ki", roots, own[:, :width]), own[:, width:]], axis=1))
    return jnp.concatenate(pieces)[jnp.argsort(jnp.concatenate([members for members, _ in groups]))]


def _generate(key: Array, state: Mapping[str, PyTree], clusters: Clusters) -> dict[str, Array]:
    z = _correlated(jax.random.normal(fast(key), clusters.mask.shape), state["roots"])
    if "sd" in state:
        return {"y": state["mean"] + state["sd"] * z}
    method = "compare_all" if state["thresholds"].shape[-1] < 32 else "scan"
    steps = jax.vmap(jax.vmap(lambda at, value: jnp.searchsorted(at, value, method=method)))(state["thresholds"], z)
    return {"y": jnp.take_along_axis(state["values"], steps[:, :, None], axis=2)[:, :, 0]}
