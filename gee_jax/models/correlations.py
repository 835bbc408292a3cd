"""Working correlations for one cluster. Residuals `e` are zero on the padding."""

from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.layout import Blocks
from gee_jax.engine.linalg import matvec
from gee_jax.errors import DataError, choose, is_number, whole_number

SUBCLUSTER = "subcluster"
TIME_TOLERANCE = 1e-6
_ELIMINATION_SIZE = 5  # up to here, plain arithmetic on all clusters at once beats a library call for each


def times(rows: Rows, mask: Array) -> Array:
    """Without a "time" column, a row's time is its position."""
    return rows["time"].astype(float) if "time" in rows else jnp.arange(len(mask), dtype=float)


def lags(rows: Rows, mask: Array) -> Array:
    time = times(rows, mask)
    return jnp.abs(time[:, None] - time[None, :])


def pair_mask(mask: Array) -> Array:
    """Each pair of real rows, once."""
    return jnp.triu(mask[:, None] & mask[None, :], 1)


def dense_solve(upper: Array, mask: Array, right: Array) -> Array:
    """R⁻¹ right, for the R with the given upper triangle. NaN unless R is positive definite."""
    upper = only(pair_mask(mask), upper)
    matrix = upper + upper.T + jnp.eye(len(mask))
    if len(mask) > _ELIMINATION_SIZE:
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), right)
    for k in range(len(mask)):  # the sweep operator, whose pivots are all positive just when R is positive definite
        own = np.arange(len(mask)) == k
        column = jnp.where(own, -1, matrix[k])
        scaled = column / jnp.where(matrix[k, k] > 0, matrix[k, k], jnp.nan)
        matrix = jnp.where(own[:, None] | own[None, :], 0, matrix) - jnp.outer(column, scaled)
    return -matvec(matrix, right)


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
class Correlation:
    """Independence, and the base of the others."""

    name = "independence"
    estimated = False
    needs_time = False
    pairwise = False  # whether the work grows with the square of the cluster size

    @property
    def is_independence(self) -> bool:
        return type(self) is Correlation

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        return {}

    def start(self, rows: Rows) -> Array:
        return jnp.zeros(())

    def parameters(self, theta: Blocks) -> Array:
        """The `alpha` of the other methods."""
        return theta.get("corr", 0.0)

    def solve(self, alpha: Array, rows: Rows, mask: Array, e: Array) -> Array:
        """R⁻¹e, NaN unless R is positive definite."""
        return e

    def matrix(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        """R off its diagonal."""
        return jnp.zeros((len(mask), len(mask)))

    def moments(self, rows: Rows, mask: Array, e: Array) -> tuple[Array, Array]:
        """For each parameter, Σ e_j e_k over the pairs that share it, and their number."""
        raise NotImplementedError


@dataclass(frozen=True)
class Exchangeable(Correlation):
    name = "exchangeable"
    estimated = True

    def solve(self, alpha: Array | float, rows: Rows, mask: Array, e: Array) -> Array:
        inflation = 1 + (mask.sum() - 1) * alpha
        shrink = jnp.where((inflation > 0) & (alpha < 1), alpha / inflation, jnp.nan)
        return only(mask, e - shrink * e.sum()) / (1 - alpha)

    def matrix(self, alpha: Array | float, rows: Rows, mask: Array) -> Array:
        return jnp.full((len(mask), len(mask)), alpha)

    def moments(self, rows: Rows, mask: Array, e: Array) -> tuple[Array, Array]:
        size = mask.sum().astype(float)
        return (e.sum() ** 2 - (e**2).sum()) / 2, size * (size - 1) / 2


@dataclass(frozen=True)
class FixedExchangeable(Exchangeable):
    value: float
    name = "fixed exchangeable"
    estimated = False

    def solve(self, alpha: Array | float, rows: Rows, mask: Array, e: Array) -> Array:
        return super().solve(self.value, rows, mask, e)

    def matrix(self, alpha: Array | float, rows: Rows, mask: Array) -> Array:
        return super().matrix(self.value, rows, mask)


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

    def parameters(self, theta: Blocks) -> Array:
        return theta["decay"]

    def start(self, rows: Rows) -> Array:
        return jnp.stack([0.3, rows["follows"].sum() / only(rows["follows"], rows["gap"]).sum()])

    def at_gap(self, alpha: Array, gap: Array) -> Array:
        rho, tau = alpha
        xp = namespace(alpha, gap)
        return xp.where((rho < 1) & (tau > 0), (rho > 0) * xp.abs(rho) ** (tau * gap), xp.nan)

    def equations(self, alpha: Array, rows: Rows, mask: Array, e: Array) -> Array:
        (rho, tau), pairs = alpha, rows["follows"] & mask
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

    def _at_lag(self, rows: Rows, mask: Array) -> Array:
        distance = jnp.abs(lags(rows, mask)[None] - jnp.arange(1, self.m + 1)[:, None, None])
        return (distance <= TIME_TOLERANCE) & pair_mask(mask)[None]

    def start(self, rows: Rows) -> Array:
        return jnp.zeros(self.m)

    def matrix(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        return (self._at_lag(rows, mask) * alpha[:, None, None]).sum(0)

    def moments(self, rows: Rows, mask: Array, e: Array) -> tuple[Array, Array]:
        at_lag = self._at_lag(rows, mask)
        return (at_lag * jnp.outer(e, e)[None]).sum((1, 2)), at_lag.sum((1, 2))


@dataclass(frozen=True)
class Unstructured(Dense):
    time_points: int | None = None
    name = "unstructured"
    estimated = True

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        return waves(rows, mask, self.time_points)

    def start(self, rows: Rows) -> Array:
        return jnp.zeros(wave_pairs(rows))

    def matrix(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        return by_wave(alpha, rows)

    def moments(self, rows: Rows, mask: Array, e: Array) -> tuple[Array, Array]:
        first, second = np.triu_indices(rows["waves"].shape[1], 1)
        value, seen = e @ rows["waves"], mask @ rows["waves"]
        return value[first] * value[second], seen[first] * seen[second]


@dataclass(frozen=True)
class FixedMatrix(Dense):
    values: tuple[tuple[float, ...], ...]
    name = "fixed"

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        return waves(rows, mask, len(self.values))

    def matrix(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        return rows["waves"] @ jnp.array(self.values) @ rows["waves"].T


@dataclass(frozen=True)
class Nested(Correlation):
    """α₀ within a subcluster, and α₁ between two. R is α₁11' plus exchangeable blocks, so its inverse needs only sums.

    Attributes:
        column: That of the subclusters. The default is `"subcluster"`, or else `"period"`.
        most: A bound on the subclusters of a cluster, which saves work. The default is its rows.
    """

    column: str | None = None
    most: int | None = None
    name = "nested"
    estimated = True

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        labels = rows[self.column or ("period" if "period" in rows and SUBCLUSTER not in rows else SUBCLUSTER)]
        ordered = jnp.sort(labels)
        member = jnp.pad(jnp.cumsum(ordered[1:] != ordered[:-1]), (1, 0))[jnp.searchsorted(ordered, labels)]
        sizes = jax.ops.segment_sum(only(mask, jnp.where(jnp.isnan(labels), jnp.nan, 1.0)), member, len(mask))
        return {"member": member, "subcluster_sizes": sizes}

    def _by_subcluster(self, rows: Rows, e: Array) -> tuple[Array, Array]:
        """Their sums of e, and their sizes."""
        sizes = rows["subcluster_sizes"][: self.most]
        return jax.ops.segment_sum(e, rows["member"], len(sizes)), sizes

    def start(self, rows: Rows) -> Array:
        return jnp.zeros(2)

    def solve(self, alpha: Array, rows: Rows, mask: Array, e: Array) -> Array:
        (within, between), (sums, sizes) = alpha, self._by_subcluster(rows, e)
        inflation = jnp.where(sizes == 0, 1, 1 - within + (within - between) * sizes)
        overall = 1 + between * (sizes / inflation).sum()
        # Adding α₁11' can make up for one block that is not positive definite.
        faults = (inflation < 0).sum()
        is_definite = jnp.where(faults == 0, overall > 0, (faults == 1) & (between > 0) & (overall < 0)) & (within < 1)
        shared = jnp.where(is_definite, between / overall, jnp.nan) * (sums / inflation).sum()
        shifts = ((within - between) / (1 - within) * sums + shared) / inflation
        return only(mask, e / (1 - within) - shifts[rows["member"]])

    def matrix(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        return jnp.where(rows["member"][:, None] == rows["member"][None, :], alpha[0], alpha[1])

    def moments(self, rows: Rows, mask: Array, e: Array) -> tuple[Array, Array]:
        def over_pairs(sums: Array, squares: Array) -> Array:
            together = (sums**2).sum()
            return jnp.stack([together - squares, sums.sum() ** 2 - together]) / 2

        sums, sizes = self._by_subcluster(rows, e)
        pairs = over_pairs(sizes, sizes.sum())
        return only(pairs != 0, over_pairs(sums, (e**2).sum())), pairs  # rounding must not pass for a product


# A structure's name, a fixed exchangeable correlation, or a fixed matrix.
CorrelationLike: TypeAlias = str | float | ArrayLike | Correlation

_NAMED = {kind.name: kind for kind in (Correlation, Exchangeable, AR1, ContinuousAR1, Unstructured, MDependent, Nested)}


def resolve_correlation(
    corr: CorrelationLike, m: int | None = None, time_points: int | None = None, subcluster: str | None = None
) -> Correlation:
    if isinstance(corr, Correlation):
        return corr
    kind = choose("working correlation", corr, _NAMED) if isinstance(corr, str) else None
    if subcluster is not None and kind is not Nested:
        raise DataError("subcluster applies only to corr='nested'. Leave it out.")
    if m is not None and kind is not MDependent:
        raise DataError("m applies only to corr='m-dependent'. Leave it out.")
    if time_points is not None and kind is not Unstructured:
        raise DataError("time_points applies only to corr='unstructured'. Leave it out.")
    if kind is Nested:
        return Nested(subcluster)
    if kind is MDependent:
        return MDependent(1 if m is None else whole_number("m", m, 1))
    if kind is Unstructured:
        return Unstructured(None if time_points is None else whole_number("time_points", time_points, 2))
    return kind() if kind is not None else _fixed(corr)


def _fixed(corr: ArrayLike) -> Correlation:
    if is_number(corr):
        if not -1 < corr < 1:
            raise DataError(f"A fixed correlation must lie between −1 and 1, not {corr}.")
        return FixedExchangeable(float(corr))
    try:
        matrix = np.asarray(corr, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] > 0
    if not (square and np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise DataError("corr must be a name, a number, or a symmetric matrix with ones on its diagonal.")
    if (least := np.linalg.eigvalsh(matrix)[0]) <= 0:
        raise DataError(f"The fixed correlation is not positive definite: it has eigenvalue {least:.3g}. Correct it.")
    return FixedMatrix(tuple(map(tuple, matrix.tolist())))
