"""The covariances that need no refit: V = B (Σ Ψ_i) B'."""

from dataclasses import dataclass, replace

import numpy as np
from jax import Array

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import only
from gee_jax.engine.linalg import epsilon, identity_like, invert, matmul, solve, transpose
from gee_jax.engine.solution import Solution
from gee_jax.errors import DataError, is_number, whole_number
from gee_jax.inference.contract import PADDING, CovarianceMethod, DfMethod, FitFacts, Need, adjusted
from gee_jax.inference.matrices import Matrices, between, gram, whole
from gee_jax.inference.record import Chunk, Record

_MINQUE_ROWS, _QUICK_MINQUE_ROWS = 5000, 500
_BEYOND_MINQUE = f"cov='minque' solves an N × N system, and is limited to {_MINQUE_ROWS:,} rows. Use 'kc_smooth'."


def positive(count: Array) -> Array:
    return namespace(count).where(count > 0, count, np.nan)


@dataclass(frozen=True)
class ModelBased(CovarianceMethod):
    name, needs, default_df = "model", (Need.INFORMATION,), "normal"
    reads_scores, trusts_the_mean = False, True

    def matrix(self, record: Record) -> Array:
        return record.model

    def df_refusal(self, df: DfMethod) -> str | None:
        if df.kernel is None or df.is_users:
            return super().df_refusal(df)
        return (
            f"df={df.name!r} describes the spread of a sandwich variance, so it does not apply to "
            "cov='model'. Use df='normal', 'clusters', 'residual', 'rows' or a number."
        )


@dataclass(frozen=True)
class CR1(CovarianceMethod):
    name = "cr1"

    def factor(self, record: Record) -> Array:
        return record.clusters / positive(record.clusters - 1)


@dataclass(frozen=True)
class HC1(CovarianceMethod):
    name, needs_spare_clusters, factor_makes_errors = "hc1", True, "larger"

    def factor(self, record: Record) -> Array:
        return record.clusters / positive(record.clusters - record.p)


@dataclass(frozen=True)
class MorelBokossaNeerchal(CovarianceMethod):
    name, needs = "mbn", (Need.INFORMATION,)
    needs_spare_clusters = borrows_rank = True

    def matrix(self, record: Record) -> Array:
        clusters, rows, p = record.clusters, record.rows, record.p
        scaled = CR1().matrix(record) * ((rows - 1) / positive(rows - p))
        design_effect = record.xp.maximum(1, (invert(record.model)[0] @ scaled).trace() / p)
        return scaled + record.xp.minimum(0.5, p / positive(clusters - p)) * design_effect * record.model


@dataclass(frozen=True)
class FayGraubard(CovarianceMethod):
    """Fay and Graubard's (2001) covariance, with T_i = diag{(1 − min(b, [L_i]_jj))^(−1/2)}.

    It depends on how covariates are centred.

    Args:
        bound: b, the cap on a cluster's leverage: at least 0 and below 1.

    Examples:
        >>> import gee_jax as gj
        >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
        >>> fit.se(gj.FayGraubard(bound=0.5)).round(3).to_dict()
        {'Intercept': 0.193, 'progabide': 0.364}
    """

    bound: float = 0.75
    corrects_leverage = True

    def __post_init__(self) -> None:
        if not (is_number(self.bound) and 0 <= self.bound < 1):
            raise DataError(f"bound must be at least 0 and below 1, not {self.bound!r}.")

    @property
    def name(self) -> str:
        return "fg" if self == FayGraubard() else repr(self)

    @property
    def parent(self) -> CovarianceMethod:
        return self

    def adjustment(self, chunk: Chunk) -> Array:
        to_scores, to_influence, diagonal = _users_diagonal(chunk)
        gain = (1 - chunk.record.xp.minimum(self.bound, diagonal)) ** -0.5 - 1
        change = matmul(to_influence[None] * gain[:, None, :], to_scores)
        return identity_like(change) + change

    def trouble(self, record: Record) -> Array:
        """`[clusters, p]`: where the leverage is capped."""
        return record.each(lambda chunk: _users_diagonal(chunk)[2] >= self.bound)

    def warnings(self, fit: FitFacts, trouble: np.ndarray) -> list[str]:
        return [
            f"The Fay-Graubard bound of {self.bound:g} was reached for {fit.naming_terms(trouble.any(0))} in cluster "
            f"{fit.naming(trouble.any(1))}, which can inflate every standard error. Centre the covariates, or use "
            "cov='kc'."
        ]


def _users_diagonal(chunk: Chunk) -> tuple[Array, Array, Array]:
    """The diagonal of L_i changes with the coordinates, so it is taken in the user's own."""
    to_scores, to_influence = chunk.once("coordinates", chunk.record.users_coordinates)
    return to_scores, to_influence, chunk.once("diagonal", lambda: between(to_scores, chunk.leverage, to_influence.T))


@dataclass(frozen=True)
class Leverage(CovarianceMethod):
    """Andraca Carrera's (2008) class of covariances, with T_i = (I − L_i)^(−δ/2).

    Without smoothing Ψ_i = T_i U_i U_i' T_i'. With it, start from Kauermann and Carroll's Ψ_i and replace them k times
    by their expectation E_i(Ψ) = (I − L_i)Ψ_i(I − L_i)' + L_i(ΣΨ − Ψ_i)L_i', rescaled by δ = 1 in between and by T_i
    at the end.

    Args:
        power: δ, from 0 to 8. Without smoothing, 1 is `kc` and 2 is `md`.
        smoothing: k, the number of rounds of smoothing. 1 gives `kc_smooth` and `md_smooth`.

    Examples:
        >>> import gee_jax as gj
        >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
        >>> fit.se(gj.Leverage(power=1.5, smoothing=0)).round(3).to_dict()
        {'Intercept': 0.195, 'progabide': 0.363}
    """

    power: float = 2
    smoothing: int = 1
    deletes_clusters = True

    def __post_init__(self) -> None:
        if not (is_number(self.power) and 0 <= self.power <= 8):
            raise DataError(f"power must lie between 0 and 8, not {self.power!r}.")
        object.__setattr__(self, "smoothing", whole_number("smoothing", self.smoothing, 0))

    @property
    def name(self) -> str:
        parent = {1.0: "kc", 2.0: "md"}.get(self.power)
        return parent + "_smooth" * self.smoothing if parent and self.smoothing <= 1 else repr(self)

    @property
    def is_unbiased(self) -> bool:  # type: ignore[override]
        return self == KAUERMANN_CARROLL

    @property
    def stack_form(self) -> CovarianceMethod | None:
        return OnWholeStack(self) if self in (KAUERMANN_CARROLL, MANCL_DEROUEN) else None

    @property
    def parent(self) -> CovarianceMethod:
        return replace(self, smoothing=0)

    def adjustment(self, chunk: Chunk) -> Matrices:
        return chunk.power(float(self.power) / 2)

    def matrix(self, record: Record) -> Array:
        if not self.smoothing:
            return super().matrix(record)
        start = adjusted(record, KAUERMANN_CARROLL)
        totals = [gram(start)]

        # Each round needs the total of the round before. Ψ_i are rebuilt each time, as they may not fit in memory.
        def next_total(chunk: Chunk, vectors: Array) -> Array:
            psi, leverage = vectors[:, :, None] * vectors[:, None, :], whole(chunk.leverage)
            for number, total in enumerate(totals, start=1):
                expected = _sandwiched(identity_like(psi) - leverage, psi) + _sandwiched(leverage, total[None] - psi)
                rescaling = self.adjustment(chunk) if number == self.smoothing else chunk.power(0.5)
                psi = _sandwiched(whole(rescaling), expected)
            return only(chunk.counted, psi).sum(0)

        for _ in range(self.smoothing):
            totals.append(record.total(next_total, start))
        return totals[-1]


@dataclass(frozen=True)
class CribariNeto(Leverage):
    """HC4: a power for each cluster, δ_i = min(4, K tr(L_i)/p)."""

    @property
    def name(self) -> str:
        return "hc4" + "_smooth" * self.smoothing

    def adjustment(self, chunk: Chunk) -> Matrices:
        record = chunk.record
        return chunk.once(
            "hc4", lambda: chunk.power(record.xp.minimum(4, record.clusters * chunk.trace / record.p) / 2)
        )


def _sandwiched(outer: Array, inner: Array) -> Array:
    return matmul(matmul(outer, inner), transpose(outer))


KAUERMANN_CARROLL = Leverage(power=1, smoothing=0)
MANCL_DEROUEN = Leverage(power=2, smoothing=0)


@dataclass(frozen=True)
class OnWholeStack(CovarianceMethod):
    """A leverage correction that takes no block to be a nuisance."""

    like: Leverage
    needs, default_df = (Need.NUISANCE_SCORES,), "welch"
    on_whole_stack = deletes_clusters = True

    @property
    def name(self) -> str:
        return f"{self.like.name}_stack"

    @property
    def is_unbiased(self) -> bool:  # type: ignore[override]
        return self.like.is_unbiased

    @property
    def parent(self) -> CovarianceMethod:
        return self.like


KC_STACK, MD_STACK = OnWholeStack(KAUERMANN_CARROLL), OnWholeStack(MANCL_DEROUEN)


@dataclass(frozen=True)
class ApproximateJackknife(CovarianceMethod):
    """(K − p)/K · Σ d_i d_i'. Here d_i is (A − Ω_i)⁻¹U_i, which equals Mancl and DeRouen's influence."""

    name, parent, factor_makes_errors = "jackknife_approx", MANCL_DEROUEN, "smaller"
    deletes_clusters = needs_spare_clusters = True

    def factor(self, record: Record) -> Array:
        return positive(record.clusters - record.p) / record.clusters


@dataclass(frozen=True)
class Minque(CovarianceMethod):
    """Variances P⁻¹r² with P = (I − H)∘(I − H), from h_ij² = tr(L_i L_j) and r_i² = U_i'BU_i / h_ii."""

    name, parent = "minque", KAUERMANN_CARROLL
    deletes_clusters, has_restricted_form, allows_partialling = True, False, False
    if_missing = "Its linear system is singular, or the model is no regression. Use 'md'."

    def matrix(self, record: Record) -> Array:
        xp, leverage = record.xp, record.each(lambda chunk: whole(chunk.leverage))
        count, slack = len(leverage), epsilon() ** 0.5
        own = xp.trace(leverage, axis1=1, axis2=2)
        squares = leverage.reshape(count, -1) @ transpose(leverage).reshape(count, -1).T
        is_regression = (record.solution.sizes <= 1).all() & (xp.abs(xp.diag(squares) - own**2) <= slack).all()
        residuals = ((record.influence @ invert(record.model)[0]) * record.influence).sum(1) / xp.where(own > 0, own, 1)
        system = squares + xp.diag(1 - 2 * own + (own > 1 - slack))
        # A singular system can still be consistent, so an irregular second right-hand side tests its rank.
        variances, probe = solve(system, xp.stack([residuals, xp.cos(xp.arange(count) ** 2.0)], axis=1)).T
        exists = is_regression & (xp.abs(probe).max() < epsilon() ** -0.7)
        return xp.where(exists, xp.tensordot(variances, leverage, axes=1) @ record.model.T, np.nan)

    def refusal(self, solution: Solution) -> str | None:
        return _BEYOND_MINQUE if len(solution.sizes) > _MINQUE_ROWS * PADDING else None

    def refusal_for(self, fit: FitFacts) -> str | None:
        if fit.sizes.max() > 1:
            return "cov='minque' needs one row per cluster. With clusters, use 'kc_smooth'."
        return _BEYOND_MINQUE if fit.rows > _MINQUE_ROWS else None

    def is_offered(self, fit: FitFacts, most_work: float) -> bool:
        return fit.clusters <= _QUICK_MINQUE_ROWS and Need.INFORMATION.is_met(fit.solution)
