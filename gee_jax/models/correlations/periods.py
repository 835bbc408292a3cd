"""Working correlations for clusters that have many rows in each of a few periods. Their work follows the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.linalg import invert, matmul, matvec
from gee_jax.models.correlations.base import Correlation, definite_solve
from gee_jax.tracing.marks import working

SUBCLUSTER, SUBJECT = "subcluster", "subject"
FEW_PERIODS = 32
LEAST_DECAY = 1e-8  # stands for zero, where a power below one has no derivative
_LONGEST_STEP = 0.05


def _numbered(labels: Array, mask: Array) -> tuple[Array, Array]:
    """Each row's place among the distinct labels in order, and how many rows each place has. NaN if one is missing."""
    ordered = jnp.sort(keys := jnp.where(mask, labels, jnp.inf))
    member = only(mask, jnp.pad(jnp.cumsum(ordered[1:] != ordered[:-1]), (1, 0))[jnp.searchsorted(ordered, keys)])
    sizes = jax.ops.segment_sum(1.0 * mask, member, len(mask))
    return member, jnp.where((mask & jnp.isnan(labels)).any(), jnp.nan, sizes)


def _over_pairs(sums: Array, squares: Array) -> Array:
    """Σe_je_k over the pairs of rows within groups, from the groups' sums and Σe²."""
    return ((sums**2).sum() - squares) / 2


@dataclass(frozen=True)
class ByPeriod(Correlation):
    """
    Attributes:
        column: That of the subclusters. The default is `"subcluster"`, or else `"period"`.
        most: A bound on the subclusters of a cluster, which saves work. A cluster with more has no equations.
    """

    column: str | None = None
    most: int | None = None
    estimated = True
    roles: ClassVar[tuple[str, ...]] = (SUBCLUSTER,)

    def periods(self, rows: Rows) -> Array:
        return rows[self.column or ("period" if "period" in rows and SUBCLUSTER not in rows else SUBCLUSTER)]

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        member, sizes = _numbered(self.periods(rows), mask)
        return {"member": member, "subcluster_sizes": jnp.where(member.max() < self._room(mask), sizes, jnp.nan)}

    def _room(self, mask: Array) -> int:
        return min(len(mask), self.most or len(mask))

    def _by_subcluster(self, rows: Rows, e: Array) -> tuple[Array, Array]:
        """Their sums of e, and their sizes."""
        sizes = rows["subcluster_sizes"][: self._room(e)]
        return jax.ops.segment_sum(e, rows["member"], len(sizes)), sizes


@dataclass(frozen=True)
class Nested(ByPeriod):
    """α₀ within a subcluster, and α₁ between two. R is α₁11' plus exchangeable blocks, so R⁻¹ needs only sums."""

    name = "nested"

    def start(self, rows: Rows, scale: Array) -> Array:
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
        def by_kind(sums: Array, squares: Array) -> Array:
            return jnp.stack([_over_pairs(sums, squares), _over_pairs(sums.sum(), (sums**2).sum())])

        sums, sizes = self._by_subcluster(rows, e)
        pairs = by_kind(sizes, sizes.sum())
        return only(pairs != 0, by_kind(sums, (e**2).sum())), pairs  # rounding must not pass for a product


@dataclass(frozen=True)
class PeriodMatrix(ByPeriod):
    """R = B + ZGZ', where Z marks each row's period, G is any matrix over the periods, and B is easy to invert."""

    @property
    def pairwise(self) -> bool:  # type: ignore[override]
        return self.most is not None and self.most > FEW_PERIODS

    def _room(self, mask: Array) -> int:
        return min(len(mask), self.most or FEW_PERIODS)

    def _woodbury(self, rows: Rows, e: Array, plain: Callable[[Array], Array], inner: Array, shared: Array) -> Array:
        """`plain` applies B⁻¹, `inner` is Q = Z'B⁻¹Z, and `shared` is G. R is positive definite if Q + QGQ is."""
        sums, sizes = self._by_subcluster(rows, plain(e))
        product = matmul(inner, shared)
        effects = definite_solve(inner + matmul(product, inner) + jnp.diag(1.0 * (sizes == 0)), matvec(product, sums))
        return plain(e - effects[rows["member"]]) + 0 * sizes[0]


@dataclass(frozen=True)
class Decay(PeriodMatrix):
    """αρ^|s − t| between rows in the periods s and t (Kasza et al., 2019), by least squares on e_je_k/φ.

    The block holds α, the decay r = ρ^g and the mean gap g between neighbouring periods, so that Newton steps are the
    same in any unit of time. The least squares keep r within [0, 1]: beyond that, the block's r only measures their
    slope at the bound. R takes a negative α as zero.
    """

    name = "decay"
    block = "decay"
    labels = ("within", "decay", "gap")

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        columns = super().prepare(rows, mask)
        at = jax.ops.segment_max(jnp.where(mask, self.periods(rows), -jnp.inf), columns["member"], len(mask))
        at = only(columns["subcluster_sizes"] > 0, at)
        return {**columns, "period_at": at, "gap": only(columns["subcluster_sizes"] > 0, jnp.diff(at, prepend=at[0]))}

    def start(self, rows: Rows, scale: Array) -> Array:
        return jnp.stack([0.05, 0.7, rows["gap"].sum() / (rows["gap"] > 0).sum()])

    def derived(self, solved: Array) -> dict[str, Array]:
        xp = namespace(solved)
        decay = xp.where(solved[1] > LEAST_DECAY, xp.clip(solved[1], LEAST_DECAY, 1) ** (1 / solved[2]), 0)
        return {"corr": xp.stack([xp.maximum(solved[0], 0), decay])}

    def _distances(self, solved: Array, rows: Rows, mask: Array) -> Array:
        """Between the periods, in mean gaps."""
        at = rows["period_at"][: self._room(mask)]
        return jnp.abs(at[:, None] - at[None, :]) / working(solved[2])

    def _shared(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        return jnp.maximum(alpha[0], 0) * jnp.clip(alpha[1], LEAST_DECAY, 1) ** self._distances(alpha, rows, mask)

    def solve(self, alpha: Array, rows: Rows, mask: Array, e: Array) -> Array:
        rest = jnp.where(alpha[0] < 1, 1 - jnp.maximum(alpha[0], 0), jnp.nan)
        inner = jnp.diag(rows["subcluster_sizes"][: self._room(mask)] / rest)
        return self._woodbury(rows, e, lambda each: only(mask, each) / rest, inner, self._shared(alpha, rows, mask))

    def matrix(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        return self._shared(alpha, rows, mask)[rows["member"][:, None], rows["member"][None, :]]

    def equations(self, solved: Array, rows: Rows, mask: Array, e: Array, scale: Array) -> Array:
        (within, free, gap), (sums, sizes) = solved, self._by_subcluster(rows, e)
        products = (jnp.outer(sums, sums) - jnp.diag(self._by_subcluster(rows, e**2)[0])) / 2
        pairs, distance = (jnp.outer(sizes, sizes) - jnp.diag(sizes)) / 2, self._distances(solved, rows, mask)
        decay = jnp.clip(free, LEAST_DECAY, 1)
        share = decay**distance
        # The derivatives of αr^d are working factors, which gives Gauss-Newton steps.
        in_within, in_decay = working((share, within * distance * share / decay))
        residuals = products - scale * pairs * within * share
        beyond = working(scale * (pairs * in_decay**2).sum()) * (free - decay)
        gaps = rows["gap"].sum() - (rows["gap"] > 0).sum() * gap
        return jnp.stack([(in_within * residuals).sum(), (in_decay * residuals).sum() - beyond, gaps])

    @property
    def safe_step(self) -> Callable[[Array, Array, Array, Array], Array]:
        return self._short_step

    @staticmethod
    def _short_step(solved: Array, total: Array, slope: Array, clusters: Array) -> Array:
        """α at the present decay, and a Gauss-Newton step that moves the decay only so far."""
        step, decay = matvec(invert(slope)[0], total), jnp.clip(solved[1], 0, 1)
        wanted = jnp.clip(solved[1] + step[1], 0, 1) - decay
        allowed = decay + _LONGEST_STEP * jnp.sign(wanted) - solved[1]
        return jnp.stack([total[0] / slope[0, 0], jnp.where(abs(wanted) > _LONGEST_STEP, allowed, step[1]), step[2]])


@dataclass(frozen=True)
class Cohort(PeriodMatrix):
    """A correlation for rows of the same period, for those of the same subject, and for all others.

    This is the block exchangeable structure of Li, Turner and Preisser (2018). A subject may miss periods.
    """

    name = "cohort"
    roles = (SUBCLUSTER, SUBJECT)

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        columns, (person, visits) = super().prepare(rows, mask), _numbered(rows[SUBJECT], mask)
        in_period = only(mask, jax.nn.one_hot(columns["member"], self._room(mask)))
        attended = jax.ops.segment_sum(in_period, person, len(mask))
        visits = jnp.where((attended > 1).any(), jnp.nan, visits)
        return {**columns, "person": person, "person_sizes": visits, "attended": attended}

    def start(self, rows: Rows, scale: Array) -> Array:
        return jnp.zeros(3)

    def solve(self, alpha: Array, rows: Rows, mask: Array, e: Array) -> Array:
        (period, subject, neither), person, attended = alpha, rows["person"], rows["attended"]
        rest, own = 1 - period - subject + neither, subject - neither
        inflation = rest + own * rows["person_sizes"]
        shrink = jnp.where((rest > 0) & (inflation > 0), own / inflation, jnp.nan)

        def plain(values: Array) -> Array:
            sums = jax.ops.segment_sum(only(mask, values), person, len(mask))
            return only(mask, values - (shrink * sums)[person]) / rest

        inner = (jnp.diag(attended.sum(0)) - attended.T @ (shrink[:, None] * attended)) / rest
        return self._woodbury(rows, e, plain, inner, neither + (period - neither) * jnp.eye(len(inner)))

    def matrix(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        period, person = (rows[name][:, None] == rows[name][None, :] for name in ("member", "person"))
        return jnp.where(period, alpha[0], jnp.where(person, alpha[1], alpha[2]))

    def moments(self, rows: Rows, mask: Array, e: Array) -> tuple[Array, Array]:
        def by_kind(periods: Array, persons: Array, squares: Array) -> Array:
            period, person, every = (_over_pairs(sums, squares) for sums in (periods, persons, periods.sum()))
            return jnp.stack([period, person, every - period - person])

        sums, sizes = self._by_subcluster(rows, e)
        pairs = by_kind(sizes, rows["person_sizes"], sizes.sum())
        return only(pairs != 0, by_kind(sums, jax.ops.segment_sum(e, rows["person"], len(e)), (e**2).sum())), pairs
