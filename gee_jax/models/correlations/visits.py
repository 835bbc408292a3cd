"""Working correlations between visits, each at a time of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import AllClusters, Rows
from gee_jax.engine.layout import Blocks
from gee_jax.engine.linalg import invert, matmul, matvec
from gee_jax.models.correlations.base import (
    TIME_TOLERANCE,
    Correlation,
    definite_solve,
    dense_solve,
    lags,
    pair_mask,
    times,
)
from gee_jax.tracing.marks import working


def waves(rows: Rows, mask: Array, count: int | None) -> dict[str, Array]:
    """Which of the time points 0, 1, … each row is at. A row at none of them is NaN, so that the solve fails."""
    hot = times(rows, mask)[:, None] == jnp.arange(count or len(mask))[None, :]
    return {"waves": jnp.where(hot.any(1, keepdims=True) | ~mask[:, None], hot, jnp.nan)}


def by_wave(values: Array, rows: Rows) -> Array:
    """Spreads one value per pair of time points over the pairs of rows."""
    hot = rows["waves"]
    count = hot.shape[1]
    upper = jnp.zeros((count, count)).at[np.triu_indices(count, 1)].set(values)
    return hot @ (upper + upper.T + jnp.eye(count)) @ hot.T


def wave_pairs(rows: Rows) -> int:
    return rows["waves"].shape[-1] * (rows["waves"].shape[-1] - 1) // 2


@dataclass(frozen=True)
class Markov(Correlation):
    """R_jk = α^|t_j − t_k|. R⁻¹ then links each row to its neighbours in time alone."""

    estimated = True
    needs_time = True

    def at_gap(self, alpha: Array, gap: Array) -> Array:
        raise NotImplementedError

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        time = jnp.where(mask, times(rows, mask), jnp.inf)
        order = jnp.argsort(time)
        rank = jnp.zeros_like(order).at[order].set(jnp.arange(len(mask)))
        before, after = order[jnp.maximum(rank - 1, 0)], order[jnp.minimum(rank + 1, len(mask) - 1)]
        follows = mask & (rank > 0)
        links = {"before": before, "after": after, "follows": follows, "leads": rank < mask.sum() - 1}
        return {**links, "gap": jnp.where(follows, time - time[before], 1), "time_order": order}

    def solve(self, alpha: Array, rows: Rows, mask: Array, e: Array) -> Array:
        rho = only(rows["follows"] & mask, self.at_gap(alpha, rows["gap"]))
        innovation = (e - rho * e[rows["before"]]) / (1 - rho**2)
        return innovation - only(rows["leads"], (rho * innovation)[rows["after"]])

    def matrix(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        return self.at_gap(alpha, jnp.where(pair_mask(mask), lags(rows, mask), 1))


def _whole_if_nearly(gap: Array) -> Array:
    """A negative α has only whole powers."""
    return jnp.where(jnp.abs(gap - jnp.round(gap)) <= TIME_TOLERANCE, jnp.round(gap), gap)


@dataclass(frozen=True)
class AR1(Markov):
    """α is the correlation of the pairs that are one unit apart."""

    name = "ar1"

    @property
    def fallback(self) -> Correlation:
        return ContinuousAR1()

    def at_gap(self, alpha: Array, gap: Array) -> Array:
        return jnp.where(jnp.abs(alpha) < 1, alpha, jnp.nan) ** gap

    def matrix(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        return self.at_gap(alpha, _whole_if_nearly(jnp.where(pair_mask(mask), lags(rows, mask), 1)))

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        links, time = super().prepare(rows, mask), jnp.where(mask, times(rows, mask), jnp.inf)
        order, gap = links.pop("time_order"), links["gap"]
        partner = order[jnp.minimum(jnp.searchsorted(time[order], time + 1 - TIME_TOLERANCE), len(mask) - 1)]
        has_partner = mask & (jnp.abs(time[partner] - time - 1) <= TIME_TOLERANCE)
        return {**links, "gap": _whole_if_nearly(gap), "partner": partner, "has_partner": has_partner}

    def moments(self, rows: Rows, mask: Array, e: Array) -> tuple[Array, Array]:
        return only(rows["has_partner"], e * e[rows["partner"]]).sum(), rows["has_partner"].sum()


@dataclass(frozen=True)
class ContinuousAR1(Markov):
    """α solves Σ{e_je_k − α^gap q} = 0 over neighbours, with q = (e_j² + e_k²)/2.

    α itself may be 1e-300 or 0.999999, as the unit of time has it. So block `"decay"` holds ρ = Σe_je_k/Σq and the
    τ for which α = ρ^τ. The equation in τ is convex, and Newton steps on it are the same in any unit.
    """

    name = "car1"
    block = "decay"
    labels = ("rho", "tau")

    def derived(self, solved: Array) -> dict[str, Array]:
        return {"corr": self.at_gap(solved, 1.0)}

    def start(self, rows: Rows, scale: Array) -> Array:
        return jnp.stack([0.3, rows["follows"].sum() / only(rows["follows"], rows["gap"]).sum()])

    def at_gap(self, alpha: Array, gap: Array | float) -> Array:
        rho, tau = alpha
        xp = namespace(alpha, gap)
        return xp.where((rho < 1) & (tau > 0), (rho > 0) * xp.abs(rho) ** (tau * gap), xp.nan)

    def equations(self, solved: Array, rows: Rows, mask: Array, e: Array, scale: Array) -> Array:
        (rho, tau), pairs = solved, rows["follows"] & mask
        earlier, gap = e[rows["before"]], only(pairs, rows["gap"])
        q = only(pairs, (e**2 + earlier**2) / 2)
        # Where ρ ≤ 0, α is 0 whatever τ is, and |ρ| keeps τ determined.
        excess = jnp.expm1((tau * gap - 1) * jnp.log(jnp.maximum(jnp.abs(rho), 1e-12)))
        return jnp.stack([only(pairs, e * earlier).sum() - rho * q.sum(), (q * excess).sum()])


@dataclass(frozen=True)
class Dense(Correlation):
    needs_time = True
    pairwise = True

    def solve(self, alpha: Array, rows: Rows, mask: Array, e: Array) -> Array:
        return dense_solve(self.matrix(alpha, rows, mask), mask, e)


@dataclass(frozen=True)
class MDependent(Dense):
    """A correlation for each lag up to m, and none beyond."""

    m: int = 1
    name = "m-dependent"
    estimated = True

    @property
    def fallback(self) -> Correlation | None:
        return Stationary(self.m)

    def _at_lag(self, rows: Rows, mask: Array) -> Array:
        distance = jnp.abs(lags(rows, mask)[None] - jnp.arange(1, self.m + 1)[:, None, None])
        return (distance <= TIME_TOLERANCE) & pair_mask(mask)[None]

    def start(self, rows: Rows, scale: Array) -> Array:
        return jnp.zeros(self.m)

    def matrix(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        return (self._at_lag(rows, mask) * alpha[:, None, None]).sum(0)

    def moments(self, rows: Rows, mask: Array, e: Array) -> tuple[Array, Array]:
        at_lag = self._at_lag(rows, mask)
        return (at_lag * jnp.outer(e, e)[None]).sum((1, 2)), at_lag.sum((1, 2))


@dataclass(frozen=True)
class Stationary(MDependent):
    """Each lag's mean product over the mean square, with no "− p", as in Stata's xtgee and R's gee."""

    name = "stationary"
    block = "autocovariance"

    @property
    def fallback(self) -> None:
        return None

    def start(self, rows: Rows, scale: Array) -> Array:
        return scale * jnp.eye(self.m + 1)[0]

    def equations(self, solved: Array, rows: Rows, mask: Array, e: Array, scale: Array) -> Array:
        products, pairs = self.moments(rows, mask, e)
        return jnp.append((e**2).sum(), products) - jnp.append(mask.sum(), pairs) * solved

    def derived(self, solved: Array) -> dict[str, Array]:
        return {"corr": solved[1:] / solved[0]}

    def parameters(self, theta: Blocks) -> Array:
        return self.derived(theta[self.block])["corr"]


@dataclass(frozen=True)
class Unstructured(Dense):
    time_points: int | None = None
    name = "unstructured"
    estimated = True

    @property
    def fallback(self) -> Correlation | None:
        return MMRM(self.time_points)

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        return waves(rows, mask, self.time_points)

    def start(self, rows: Rows, scale: Array) -> Array:
        return jnp.zeros(wave_pairs(rows))

    def matrix(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        return by_wave(alpha, rows)

    def moments(self, rows: Rows, mask: Array, e: Array) -> tuple[Array, Array]:
        first, second = np.triu_indices(rows["waves"].shape[1], 1)
        value, seen = e @ rows["waves"], mask @ rows["waves"]
        return value[first] * value[second], seen[first] * seen[second]


@dataclass(frozen=True)
class MMRM(Unstructured):
    """Any covariance Σ of the visits' Pearson residuals, by normal REML. The block holds its upper triangle.

    With W = Σ_i⁻¹ on a cluster's own visits, it solves Σ_i W(ee' + ZMZ' − Σ)W = 0. Z is the standardised design, and
    M = (ΣZ'WZ)⁻¹. W is a working factor, so Newton's steps are Fisher's scoring.
    """

    name = "mmrm"
    block = "covariance"

    @property
    def fallback(self) -> None:
        return None

    def start(self, rows: Rows, scale: Array) -> Array:
        return scale * _triangle(jnp.eye(rows["waves"].shape[-1]))

    def derived(self, solved: Array) -> dict[str, Array]:
        variances = (covariance := from_triangle(solved)).diagonal()
        first, second = np.triu_indices(len(variances), 1)
        correlations = covariance[first, second] / (variances[first] * variances[second]) ** 0.5
        return {"variances": variances, "corr": correlations}

    def parameters(self, theta: Blocks) -> Array:
        return theta[self.block] / theta["scale" if "scale" in theta else "dispersion"]

    def spread(self, alpha: Array, rows: Rows) -> Array:
        return jnp.sqrt(rows["waves"] @ self.derived(alpha)["variances"])

    def matrix(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        return by_wave(self.derived(alpha)["corr"], rows)

    def solve(self, alpha: Array, rows: Rows, mask: Array, e: Array) -> Array:
        hot = only(mask, rows["waves"])
        return matvec(hot, matvec(_weights(alpha, hot), e @ hot))

    def equations(self, solved: Array, rows: Rows, mask: Array, e: Array, scale: Array) -> Array:
        hot = only(mask, rows["waves"])
        weights, value = _weights(working(solved), hot), e @ hot
        return _triangle(matmul(matmul(weights, jnp.outer(value, value) - from_triangle(solved)), weights))

    def restriction(self, solved: Array, scale: Array, design: Callable[[Rows], Array], clusters: AllClusters) -> Array:
        """What REML adds to the `equations`. It also holds the entries that no cluster informs at their start."""

        def weighted(rows: Rows, mask: Array) -> tuple[Array, Array]:
            hot = only(mask, rows["waves"])
            by_visit = matmul(hot.T, only(mask, design(rows)))
            return by_visit, matmul(_weights(working(solved), hot), by_visit)

        def share(rows: Rows, mask: Array) -> tuple[Array, Array]:
            product, seen = weighted(rows, mask)[1], only(mask, rows["waves"]).sum(0)
            return matmul(matmul(product, inverse), product.T), jnp.outer(seen, seen)

        inverse = invert(clusters.sum(lambda rows, mask: jnp.einsum("na,nb->ab", *weighted(rows, mask))))[0]
        added, pairs = working(clusters.sum(share))
        from_start = (scale * jnp.eye(len(pairs)) - from_triangle(solved)) / working(scale) ** 2
        return _triangle(jnp.where(pairs > 0, added, from_start))

    @property
    def safe_step(self) -> Callable[[Array, Array, Array, Array], Array]:
        return self._em_step

    @staticmethod
    def _em_step(solved: Array, total: Array, slope: Array, clusters: Array) -> Array:
        """That of EM, which takes the missed visits for missing data, and keeps Σ positive definite."""
        return _triangle((covariance := from_triangle(solved)) @ from_triangle(total) @ covariance) / clusters


def _triangle(matrix: Array) -> Array:
    return matrix[np.triu_indices(len(matrix))]


def from_triangle(values: Array) -> Array:
    """The symmetric matrix with this upper triangle, diagonal included."""
    places = np.zeros((count := math.isqrt(2 * len(values)), count), int)
    places[np.triu_indices(count)] = range(len(values))
    return values[np.maximum(places, places.T)]


def _weights(triangle: Array, hot: Array) -> Array:
    """The inverse covariance of the visits that a cluster has, with zeros for the others. NaN if it has one twice."""
    seen = jnp.where(hot.sum(0) <= 1, hot.sum(0), jnp.nan)
    both, eye = jnp.outer(seen, seen), jnp.eye(len(seen))
    return both * definite_solve(jnp.where(both > 0, from_triangle(triangle), eye), eye)


@dataclass(frozen=True)
class FixedMatrix(Dense):
    values: tuple[tuple[float, ...], ...]
    name = "fixed"

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        return waves(rows, mask, len(self.values))

    def matrix(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        return rows["waves"] @ jnp.array(self.values) @ rows["waves"].T
