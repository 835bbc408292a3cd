"""The covariances that need no refit: V = B (Σ Ψ_i) B'."""

from dataclasses import dataclass, replace

import numpy as np
from jax import Array

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import only
from gee_jax.engine.linalg import epsilon, identity_like, invert, matmul, solve, transpose
from gee_jax.errors import DataError, is_number, whole_number
from gee_jax.inference.matrices import Matrices, between, whole
from gee_jax.inference.method import Covariance, adjusted
from gee_jax.inference.record import Chunk, Record

MINQUE_ROWS = 5000
BEYOND_MINQUE = f"cov='minque' solves an N × N system, and is limited to {MINQUE_ROWS:,} rows. Use 'kc_smooth'."


def gram(vectors: Array) -> Array:
    return vectors.T @ vectors


def sandwich(record: Record) -> Array:
    return gram(record.influence)


def model(record: Record) -> Array:
    return record.model


def cr1(record: Record) -> Array:
    return sandwich(record) * cr1_factor(record)


def cr1_factor(record: Record) -> Array:
    return record.clusters / _positive(record.clusters - 1)


def hc1_factor(record: Record) -> Array:
    return record.clusters / _positive(record.clusters - record.p)


def mbn(record: Record) -> Array:
    """Morel, Bokossa and Neerchal (2003)."""
    clusters, rows, p = record.clusters, record.rows, record.p
    scaled = cr1(record) * ((rows - 1) / _positive(rows - p))
    design_effect = record.xp.maximum(1, (invert(record.model)[0] @ scaled).trace() / p)
    return scaled + record.xp.minimum(0.5, p / _positive(clusters - p)) * design_effect * record.model


def jackknife_factor(record: Record) -> Array:
    return _positive(record.clusters - record.p) / record.clusters


def minque(record: Record) -> Array:
    """Variances P⁻¹r² with P = (I − H)∘(I − H), from h_ij² = tr(L_i L_j) and r_i² = U_i'BU_i / h_ii."""
    xp, leverage = record.xp, record.each(lambda chunk: whole(chunk.leverage))
    count = len(leverage)
    own = xp.trace(leverage, axis1=1, axis2=2)
    squares = leverage.reshape(count, -1) @ transpose(leverage).reshape(count, -1).T
    slack = epsilon() ** 0.5
    is_regression = (record.solution.sizes <= 1).all() & (xp.abs(xp.diag(squares) - own**2) <= slack).all()
    residuals = ((record.influence @ invert(record.model)[0]) * record.influence).sum(1) / xp.where(own > 0, own, 1)
    system = squares + xp.diag(1 - 2 * own + (own > 1 - slack))
    # A singular system can still be consistent, so an irregular second right-hand side tests its rank.
    variances, probe = solve(system, xp.stack([residuals, xp.cos(xp.arange(count) ** 2.0)], axis=1)).T
    exists = is_regression & (xp.abs(probe).max() < epsilon() ** -0.7)
    return xp.where(exists, xp.tensordot(variances, leverage, axes=1) @ record.model.T, np.nan)


def _positive(count: Array) -> Array:
    return namespace(count).where(count > 0, count, np.nan)


@dataclass(frozen=True)
class FayGraubard(Covariance):
    """Fay and Graubard's (2001) covariance, with T_i = diag{(1 − min(b, [L_i]_jj))^(−1/2)}.

    It depends on how covariates are centred.

    Args:
        bound: b, between 0 and 1.
    """

    bound: float = 0.75

    def __post_init__(self) -> None:
        if not (is_number(self.bound) and 0 <= self.bound < 1):
            raise DataError(f"bound must be at least 0 and below 1, not {self.bound!r}.")

    @property
    def name(self) -> str:
        return "fg" if self == FayGraubard() else repr(self)

    @property
    def parent(self) -> Covariance:
        return self

    def adjustment(self, chunk: Chunk) -> Array:
        to_scores, to_influence, diagonal = chunk.once("diagonal", lambda: _diagonal_of_user_leverage(chunk))
        gain = (1 - chunk.record.xp.minimum(self.bound, diagonal)) ** -0.5 - 1
        change = matmul(to_influence[None] * gain[:, None, :], to_scores)
        return identity_like(change) + change


def reaches_bound(cov: FayGraubard, chunk: Chunk) -> Array:
    """`[clusters, p]`: where the leverage is capped."""
    return chunk.once("diagonal", lambda: _diagonal_of_user_leverage(chunk))[2] >= cov.bound


def _diagonal_of_user_leverage(chunk: Chunk) -> tuple[Array, Array, Array]:
    """The diagonal of L_i changes with the coordinates, so it is taken in the user's own."""
    record = chunk.record
    to_scores, to_influence = record.solution.bread * record.unit[None, :], record.to_influence
    if record.basis is not None:
        to_scores, to_influence = invert(record.basis.T)[0] @ to_scores, to_influence @ record.basis.T
    return to_scores, to_influence, between(to_scores, chunk.leverage, to_influence.T)


@dataclass(frozen=True)
class Leverage(Covariance):
    """Andraca Carrera's (2008) class of covariances, with T_i = (I − L_i)^(−δ/2).

    Without smoothing Ψ_i = T_i U_i U_i' T_i'. With it, start from Kauermann and Carroll's Ψ_i and replace them k times
    by their expectation E_i(Ψ) = (I − L_i)Ψ_i(I − L_i)' + L_i(ΣΨ − Ψ_i)L_i', rescaled by δ = 1 in between and by T_i
    at the end.

    Args:
        power: δ. 1 is `kc` and 2 is `md`.
        smoothing: k. 1 gives `kc_smooth` and `md_smooth`.
    """

    power: float = 2
    smoothing: int = 1

    def __post_init__(self) -> None:
        if not (is_number(self.power) and 0 <= self.power <= 8):
            raise DataError(f"power must lie between 0 and 8, not {self.power!r}.")
        object.__setattr__(self, "smoothing", whole_number("smoothing", self.smoothing, 0))

    @property
    def name(self) -> str:
        parent = {1.0: "kc", 2.0: "md"}.get(self.power)
        return parent + "_smooth" * self.smoothing if parent and self.smoothing <= 1 else repr(self)

    @property
    def deletes_clusters(self) -> bool:
        return True

    @property
    def parent(self) -> Covariance:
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
