"""A solution in the form that the kernels share, for the length of one trace or one call.

The kernels work with influences ψ_i = B U_i and leverages H_i = B Ω_i, both in units of about one standard error.
H_i is similar to L_i = Ω_i B and B f(L_i) U_i = f(H_i) ψ_i, so the formulas keep their shape and lose their units.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.arrays import constant, if_needed, namespace
from gee_jax.engine.chunks import fold_stored, matrices_at_once
from gee_jax.engine.linalg import dots, epsilon, invert, matmul
from gee_jax.engine.solution import Solution, fold_omegas
from gee_jax.inference.matrices import Explicit, LowRank, Matrices, Thin, fold_factors, lifted, rows_times, whole
from gee_jax.inference.powers import Powers

T = TypeVar("T")
Total = TypeVar("Total")

# Clusters for each coefficient. With fewer, or beside the closed forms for 2 × 2, a series only adds compile time.
_SERIES_CLUSTERS = 12


class Memo:
    """Work that several methods share is traced once."""

    def __init__(self) -> None:
        self._results: dict[Hashable, Any] = {}  # each key has a type of its own

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._results:
            self._results[key] = compute()
        return self._results[key]


class Record(Memo):
    """
    Args:
        solution: The solved system.
        low_rank: Says that the leverages have thin factors.
        basis: T, where the user's coefficients are T times the solution's.
        restriction: Contrasts that a score test holds fixed, which changes the leverages.
        given: What a fit has prepared, such as the inputs of some covariances.
    """

    def __init__(
        self,
        solution: Solution,
        low_rank: LowRank | None = None,
        basis: Array | None = None,
        restriction: Array | None = None,
        given: Mapping[Hashable, PyTree] | None = None,
    ) -> None:
        super().__init__()
        self.solution, self.basis, self.given = solution, basis, given or {}
        self.xp, self._low_rank = namespace(solution.scores), low_rank
        self.live = solution.sizes > 0
        self.clusters, self.rows, self.p = self.live.sum(), solution.sizes.sum(), len(solution.bread)
        inverse = invert(solution.bread)[0]
        influence = matmul(solution.scores, inverse.T)
        self.unit = constant(_units(solution, influence, inverse))
        self.to_influence = inverse / self.unit[:, None]
        self.influence = influence / self.unit[None, :]
        self.model = self.to_influence / self.unit[None, :]  # B
        self.free = None
        if restriction is not None:
            held = self.scaled(restriction)
            pulled = self.model @ held.T
            self.free = self.xp.eye(self.p) - pulled @ invert(held @ pulled)[0] @ held
        self._whole = None
        if low_rank is None and solution.stored_omegas is not None and len(self.live) <= matrices_at_once(self.p):
            self._whole = Chunk(self, self._leverage(solution.stored_omegas), self.live, slice(None))

    def _leverage(self, omegas: Array) -> Array:
        return matmul(self.to_influence, omegas) * self.unit[None, None, :]

    def scaled(self, contrasts: Array) -> Array:
        """Rows of contrasts on the solution's coefficients, in the kernels' units."""
        return contrasts * self.unit[None, :]

    def users_coordinates(self) -> tuple[Array, Array]:
        """The map from influences to scores of the user's coefficients, and its inverse."""
        to_scores, to_influence = self.solution.bread * self.unit[None, :], self.to_influence
        if self.basis is None:
            return to_scores, to_influence
        return invert(self.basis.T)[0] @ to_scores, to_influence @ self.basis.T

    def fold(self, fn: Callable[..., tuple[T, Total]], *items: Array) -> tuple[T, Total]:
        """Joins `fn(chunk, *items)[0]` and adds up `fn(chunk, *items)[1]` over chunks of clusters."""
        if self._whole is not None:
            return fn(self._whole, *items)

        def on_chunk(leverage: Explicit, own: tuple[Array, ...], fresh: Array) -> tuple[T, Total]:
            return fn(Chunk(self, leverage, own[0] & fresh, own[1]), *own[2:])

        solution, low_rank, items = self.solution, self._low_rank, (self.live, self.xp.arange(len(self.live)), *items)
        if low_rank is None:
            return fold_omegas(solution, lambda omegas, *rest: on_chunk(self._leverage(omegas), *rest), items)
        if low_rank.stored is not None:
            length = matrices_at_once(self.p)
            return fold_stored(low_rank.stored, lambda factors, *rest: on_chunk(Thin(*factors), *rest), items, length)
        return fold_factors(
            solution, self.to_influence, self.unit, low_rank.rank, lambda thin, _, *rest: on_chunk(thin, *rest), items
        )

    def each(self, fn: Callable[..., T], *items: Array) -> T:
        return self.fold(lambda chunk, *own: (fn(chunk, *own), None), *items)[0]

    def total(self, fn: Callable[..., T], *items: Array) -> T:
        """`fn` must sum over the chunk's `counted` clusters only."""
        return self.fold(lambda chunk, *own: (None, fn(chunk, *own)), *items)[1]


def _units(solution: Solution, influence: Array, inverse: Array) -> Array:
    """Sandwich errors, kept from zero by the model-based ones: a term that rests on one cluster has no spread."""
    owners = solution.layout.owners[solution.layout.reported]
    same_block = (owners[:, None] == owners[None, :]) / np.bincount(owners)[owners][:, None]
    xp = namespace(influence)
    spread, model = xp.sqrt(dots(influence.T, influence.T)), xp.sqrt(abs(xp.diag(inverse)))
    ratio = (same_block * xp.where(model > 0, spread / model, 0)[None, :]).sum(1)
    unit = spread + ratio * model
    return xp.where(unit > 0, unit, 1)


class Chunk(Memo):
    """The leverages of some clusters, and their powers."""

    def __init__(self, record: Record, leverage: Explicit, counted: Array, slots: Array | slice) -> None:
        super().__init__()
        self.record, self.counted, self.slots, self.leverage = record, counted, slots, leverage
        if record.free is not None and isinstance(leverage, Thin):
            self.leverage = Thin(leverage.left, matmul(leverage.right, record.free))
        elif record.free is not None:
            self.leverage = matmul(whole(leverage), record.free)
        worth_compiling = record.p > 2 and len(record.live) >= _SERIES_CLUSTERS * record.p
        self._powers = Powers(self.leverage, by_series=record.xp is np or worth_compiling)

    @cached_property
    def excess(self) -> Matrices:
        """(I − H_i)⁻¹ − I."""
        return self._powers.excess()

    @cached_property
    def trace(self) -> Array:
        return self._powers.core.trace(axis1=1, axis2=2)

    def power(self, exponent: Array | float) -> Matrices:
        """(I − H_i)^(−exponent), for one exponent or one per cluster."""
        if isinstance(exponent, float):
            return self.once(exponent, lambda: self._powers.power(exponent))
        return self._powers.power(exponent[:, None, None])

    def has_leverage_one(self, contrasts: Array) -> Array:
        """`[clusters, q]`: whether each contrast cannot be estimated without each cluster."""
        projector = self._powers.split[0]

        def reaches_one() -> Array:
            part = abs(rows_times(contrasts, lifted(self.leverage, projector))).sum(-1)
            return part > epsilon() ** 0.35 * abs(contrasts).sum(-1)[None, :]

        none = self.record.xp.zeros((len(self.counted), len(contrasts)), bool)
        return if_needed(self._powers.may_be_singular, reaches_one, none)
