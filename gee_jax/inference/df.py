"""Degrees of freedom. Each method maps a record, a covariance and q contrasts to q numbers.

Four of them are d = tr(S)²/tr(S²) for the K × K matrix

    S_ij = δ_ij m_i'Ψ_i m_i − u_i'v_j − v_i'u_j + u_i'(ΣΨ)u_j,    u_i = L_i'm_i,  v_i = Ψ_i m_i.

With y_i = (ΣΨ)u_i/2 − v_i this is diag(a) + u_i'y_j + y_i'u_j, so both traces follow from p × p sums.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import chunk_length, fold_stored, only
from gee_jax.engine.linalg import cholesky, dots, invert, matmul, transpose
from gee_jax.errors import DataError, choose, is_number
from gee_jax.inference.contract import CovarianceMethod, DfMethod, Need, adjusted
from gee_jax.inference.cr2 import AdjustedRows
from gee_jax.inference.custom import DegreesOfFreedom, UserDf
from gee_jax.inference.matrices import between, gram, of_some, rows_times, squared_lengths, transposed
from gee_jax.inference.record import Chunk, Record

T = TypeVar("T")
_Sums = tuple[Array, Array, list[Array]]
_MOST_BIAS = 1e-3  # of a user's covariance under the model, for Hotelling's test


class _DfTerms(NamedTuple):
    """For each cluster and contrast, `[clusters, q, p]`. Of m and v only the products are read."""

    m: Array
    u: Array
    v: Array
    y: Array


def _terms(
    chunk: Chunk, cov: CovarianceMethod, contrasts: Array, times_psi: Callable[[Array, Array], Array], total: Array
) -> _DfTerms:
    """`times_psi` gives v from m and u."""

    def shared() -> tuple[Array, Array, Array]:
        adjustment = cov.adjustment(chunk)
        m = contrasts[None] if adjustment is None else rows_times(contrasts, adjustment)
        return contrasts, m, only(chunk.counted, rows_times(m, chunk.leverage))

    _, m, u = chunk.once((cov, id(contrasts)), shared)  # the memo keeps the contrasts, and so their id
    v = only(chunk.counted, times_psi(m, u))
    return _DfTerms(only(chunk.counted, m), u, v, matmul(u, total.T / 2) - v)


def _sums(terms: _DfTerms) -> _Sums:
    """tr(S), the part of tr(S²) on the diagonal, and the Gram matrices of (u, y)."""
    diagonal, cross = dots(terms.m, terms.v), dots(terms.u, terms.y)
    pairs = ((terms.u, terms.u), (terms.u, terms.y), (terms.y, terms.y))
    grams = [_summed_outer(*pair) for pair in pairs]
    return (diagonal + 2 * cross).sum(0), (diagonal * (diagonal + 4 * cross)).sum(0), grams


def _summed_outer(first: Array, second: Array) -> Array:
    """`[q, a, b]` from `[clusters, q, a]` and `[clusters, q, b]`."""
    if namespace(first, second) is np:
        return first.transpose(1, 2, 0) @ second.transpose(1, 0, 2)
    return jax.lax.dot_general(first, second, (((0,), (0,)), ((1,), (1,))))


def _ratio(sums: _Sums) -> Array:
    trace, on_diagonal, (uu, uy, yy) = sums
    return namespace(trace).maximum(1, trace**2 / (on_diagonal + 2 * (uu * yy + uy * transpose(uy)).sum((1, 2))))


def _meat(record: Record, cov: CovarianceMethod) -> Array:
    """ΣT_iU_iU_i'T_i'."""
    return record.once(("meat", cov), lambda: gram(adjusted(record, cov)))


def fg_empirical(record: Record, cov: CovarianceMethod, contrasts: Array) -> Array:
    """Fay and Graubard's d̂: Ψ_i = T_i U_i U_i' T_i'."""
    total = _meat(record, cov)

    def sums(chunk: Chunk, own: Array) -> _Sums:
        own = own[:, None, :]
        return _sums(_terms(chunk, cov, contrasts, lambda m, _: dots(m, own)[:, :, None] * own, total))

    return _ratio(record.total(sums, adjusted(record, cov)))


def fg(record: Record, cov: CovarianceMethod, contrasts: Array) -> Array:
    """Fay and Graubard's d̃: each cluster's share of ΣΨ is its share of w_i = c'{(A − Ω_i)⁻¹ − B}c."""

    def each_share() -> tuple[Array, Array]:
        pulled = contrasts @ record.model.T
        weights = only(record.live, record.each(lambda chunk: between(contrasts, chunk.excess, pulled)))
        return contrasts, weights / weights.sum(0, keepdims=True)

    total, shares = _meat(record, cov), record.once(("shares", id(contrasts)), each_share)[1]
    if cov.is_plain:
        return _ratio(_unadjusted_sums(record, contrasts, shares, total))

    def sums(chunk: Chunk, shares: Array) -> _Sums:
        return _sums(_terms(chunk, cov, contrasts, lambda m, _: shares[:, :, None] * matmul(m, total), total))

    return _ratio(record.total(sums, shares))


def _unadjusted_sums(record: Record, contrasts: Array, shares: Array, total: Array) -> _Sums:
    """With m_i = c, v_i is a share s_i of one vector t, so the Gram matrix of the u_i gives the other two."""

    def sums(chunk: Chunk, shares: Array) -> tuple[Array, ...]:
        leverage, shares = of_some(chunk.counted, chunk.leverage), only(chunk.counted, shares)
        u, moments = rows_times(contrasts, leverage), record.xp.stack([shares, shares**2], axis=2)
        lengths = squared_lengths(contrasts, leverage, total)
        return _summed_outer(u, u), _summed_outer(moments, u), (shares**2).sum(0), (shares * lengths).sum(0)

    uu, weighted_u, squared_shares, weighted_lengths = record.total(sums, shares)
    t = matmul(contrasts, total)
    su, variance = weighted_u[:, 0], dots(contrasts, t)
    uy = matmul(uu, total) / 2 - su[:, :, None] * t[:, None, :]
    sy = matmul(su, total) / 2 - squared_shares[:, None] * t
    yy = matmul(total, uy) / 2 - t[:, :, None] * sy[:, None, :]
    on_diagonal = variance * (variance * squared_shares + 2 * weighted_lengths - 4 * dots(weighted_u[:, 1], t))
    return variance + 2 * uy.trace(axis1=1, axis2=2), on_diagonal, [uu, uy, yy]


def welch(record: Record, cov: CovarianceMethod, contrasts: Array) -> Array:
    """Ψ_i = (L_i M + M L_i')/2 with M = ΣT_iU_iU_i'T_i': each cluster has its leverage's share of the observed meat."""
    total = _meat(record, cov)

    def sums(chunk: Chunk) -> _Sums:
        def times_psi(m: Array, u: Array) -> Array:
            return (matmul(u, total) + rows_times(matmul(m, total), transposed(chunk.leverage))) / 2

        return _sums(_terms(chunk, cov, contrasts, times_psi, total))

    return _ratio(record.total(sums))


def _under_model(record: Record, cov: CovarianceMethod, contrasts: Array, sums: Callable[[_DfTerms], T]) -> T:
    """Adds up `sums` of the terms with Ψ_i = Ω_i."""
    model = record.model

    def of_chunk(chunk: Chunk) -> T:
        def times_psi(m: Array, _: Array) -> Array:
            return rows_times(matmul(m, model), transposed(chunk.leverage))

        return sums(_terms(chunk, cov.parent, contrasts, times_psi, model.T))

    def of_rows(rows: AdjustedRows, _: None, fresh: Array) -> tuple[None, T]:
        g = only(fresh, transpose(matmul(rows.weights, (contrasts / record.unit[None, :]).T)))
        h = matmul(g, rows.design) * record.unit[None, None, :]
        return None, sums(_DfTerms(g, h, g, -matmul(h, model) / 2))

    if (groups := cov.adjusted_rows(record)) is None:
        return record.total(of_chunk)
    lengths = (chunk_length(len(contrasts) * sum(rows.design.shape[1:])) for rows in groups)
    totals = [fold_stored(rows, of_rows, None, length)[1] for rows, length in zip(groups, lengths, strict=True)]
    return jax.tree.map(lambda *parts: sum(parts), *totals)


def satterthwaite(record: Record, cov: CovarianceMethod, contrasts: Array) -> Array:
    """Ψ_i = Ω_i. With `kc` or `cr2` this is Bell and McCaffrey's (2002)."""
    return _ratio(_under_model(record, cov, contrasts, _sums))


def hotelling(record: Record, cov: CovarianceMethod, contrasts: Array) -> Array:
    """The η of Pustejovsky and Tipton (2018), once for each of the q contrasts tested together."""
    xp, q = record.xp, len(contrasts)
    root = cholesky(contrasts @ record.model @ contrasts.T)
    standard = invert(root)[0] @ contrasts

    def sums(terms: _DfTerms) -> tuple[Array, Array, Array]:
        m, u, v, y = terms
        diagonal, cross = matmul(m, transpose(v)), matmul(u, transpose(y)) + matmul(y, transpose(u))
        traces, cross_traces = (xp.trace(a, axis1=1, axis2=2) for a in (diagonal, cross))
        local = (transpose(diagonal) * (diagonal + 2 * cross)).sum() + (traces * (traces + 2 * cross_traces)).sum()
        both = xp.concatenate([u, y], axis=-1)
        return local, gram(both.reshape(len(both), -1)).reshape(2 * both.shape[1:]), (diagonal + cross).sum(0)

    local, grams, mean = _under_model(record, cov, standard, sums)
    swapped = xp.roll(grams, record.p, axis=(1, 3))  # the Gram matrices of (y, u)
    rest = xp.einsum("satb,tasb->", grams, swapped) + xp.einsum("satb,satb->", grams, swapped)
    eta = xp.full(q, q * (q + 1) / (local + rest))
    return eta if cov.is_unbiased else xp.where(abs(mean - xp.eye(q)).max() < _MOST_BIAS, eta, np.nan)


def pan_wall(record: Record, cov: CovarianceMethod, contrasts: Array) -> Array:
    """Pan and Wall (2002): 2(Σq)²/(K var(q)) with q_i = (m_i'U_i)²."""
    squares = (adjusted(record, cov) @ contrasts.T) ** 2
    deviations = only(record.live, squares - squares.sum(0, keepdims=True) / record.clusters)
    return 2 * squares.sum(0) ** 2 * (record.clusters - 1) / (record.clusters * (deviations**2).sum(0))


# A method's name, a number, or the user's class or function.
DfLike: TypeAlias = str | float | DfMethod | DegreesOfFreedom | Callable[..., ArrayLike]

# A new one goes at the end, since `all_methods` keeps released rows in place.
DEGREES_OF_FREEDOM = {
    method.name: method
    for method in (
        DfMethod("normal", count=float("inf")),
        DfMethod("clusters", count=lambda counts: counts.clusters - 1),
        DfMethod("residual", count=lambda counts: counts.solution.residual_df, needs_spare_clusters=True),
        DfMethod("rows", count=lambda counts: counts.rows - counts.p, needs_spare_clusters=True),
        DfMethod("fg", fg, fails_in_stacks=True),
        DfMethod("fg_empirical", fg_empirical),
        DfMethod("satterthwaite", satterthwaite, needs=(Need.INFORMATION,)),
        DfMethod("pan_wall", pan_wall),
        DfMethod("hotelling", hotelling, needs=(Need.INFORMATION,), is_joint=True),
        DfMethod("welch", welch),
    )
}
_BY_NAME = DEGREES_OF_FREEDOM | {"design": DfMethod("design")}


class _Default(str):
    """Reads as "fg" in signatures, yet can be told from an explicit "fg"."""


DEFAULT_DF = _Default("fg")


def resolve_df(df: DfLike, cov: CovarianceMethod) -> DfMethod:
    df = cov.default_df if isinstance(df, _Default) else df
    if isinstance(df, DfMethod):
        return df
    if isinstance(df, type):
        raise DataError(f"df needs an instance, not a class: call {df.__name__}(...).")
    if isinstance(df, DegreesOfFreedom) or callable(df):
        return UserDf.of(df)
    if isinstance(df, str) and df.strip().casefold() == "auto":
        raise DataError("'auto' chooses the covariance and its df together. Write cov='auto', and leave df out.")
    if isinstance(df, str):
        try:
            df = float(df)
        except ValueError:
            return choose("df method", df, _BY_NAME)
    if not (is_number(df) and df > 0):
        raise DataError(f"df must be a method's name or a positive number, not {df!r}.")
    return DfMethod(f"{df:g}", count=float(df))
