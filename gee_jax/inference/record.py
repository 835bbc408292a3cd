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

from gee_jax.engine.arrays import branch, constant, if_needed, namespace
from gee_jax.engine.chunks import fold_stored, matrices_at_once
from gee_jax.engine.linalg import dots, epsilon, identity_like, invert, matmul
from gee_jax.engine.solution import Solution, fold_omegas
from gee_jax.inference import powers
from gee_jax.inference.low_rank import LowRank, fold_factors
from gee_jax.inference.matrices import Matrices, Thin, core, lifted, rows_times, whole

T = TypeVar("T")
Total = TypeVar("Total")

# With fewer clusters some leverage is rarely small enough for the series, which would only add compile time.
_SERIES_CLUSTERS = 2000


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
        given: For some covariances, the inputs or the refits that the caller has prepared.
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
            self._whole = Chunk(self, self._leverage(solution.stored_omegas), self.live)

    def _leverage(self, omegas: Array) -> Array:
        return matmul(self.to_influence, omegas) * self.unit[None, None, :]

    def scaled(self, contrasts: Array) -> Array:
        """Rows of contrasts on the solution's coefficients, in the kernels' units."""
        return contrasts * self.unit[None, :]

    def fold(self, fn: Callable[..., tuple[T, Total]], *items: Array) -> tuple[T, Total]:
        """Joins `fn(chunk, *items)[0]` and adds up `fn(chunk, *items)[1]` over chunks of clusters."""
        if self._whole is not None:
            return fn(self._whole, *items)

        def on_chunk(leverage: Matrices, own: tuple[Array, ...], fresh: Array) -> tuple[T, Total]:
            return fn(Chunk(self, leverage, own[0] & fresh), *own[1:])

        solution, low_rank, items = self.solution, self._low_rank, (self.live, *items)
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
    """The leverages of some clusters, and their powers.

    Where a leverage is one, I − H_i is singular and its powers are generalised: zero in that direction.
    """

    def __init__(self, record: Record, leverage: Matrices, counted: Array) -> None:
        super().__init__()
        self.record, self.counted, self.leverage = record, counted, leverage
        if record.free is not None and isinstance(leverage, Thin):
            self.leverage = Thin(leverage.left, matmul(leverage.right, record.free))
        elif record.free is not None:
            self.leverage = matmul(whole(leverage), record.free)
        self._core = core(self.leverage)

    @cached_property
    def _is_small(self) -> Array:
        return powers.all_small(self._core)

    def _by_size(self, small: Callable[[], T], general: Callable[[], T]) -> T:
        return general() if len(self.record.live) < _SERIES_CLUSTERS else branch(self._is_small, small, general)

    @cached_property
    def _split(self) -> tuple[Array, Array]:
        """Of the core: the projector on the directions that rest on this cluster alone, and (I − H_i)⁻¹ − I."""

        def general() -> tuple[Array, Array]:
            projector, inverse = powers.split_singular(self._core)
            return projector, matmul(self._core, inverse) - 2 * projector

        return self._by_size(lambda: (self.record.xp.zeros_like(self._core), powers.small_excess(self._core)), general)

    @property
    def excess(self) -> Matrices:
        """(I − H_i)⁻¹ − I."""
        return lifted(self.leverage, self._split[1])

    @cached_property
    def trace(self) -> Array:
        return self._core.trace(axis1=1, axis2=2)

    def power(self, exponent: Array | float) -> Matrices:
        """(I − H_i)^(−exponent), for one exponent or one per cluster."""
        if isinstance(exponent, float):
            of_core = self.once(exponent, lambda: self._power(exponent))
        else:
            of_core = self._power(exponent[:, None, None])
        return lifted(self.leverage, of_core, near_identity=True)

    def _power(self, exponent: Array | float) -> Array:
        eye, (projector, excess) = identity_like(self._core), self._split
        fixed = exponent if isinstance(exponent, float) else None
        if fixed is not None and fixed.is_integer():
            return self.record.xp.linalg.matrix_power(eye + excess, int(fixed))

        def general() -> Array:
            if fixed == 0.5:
                return powers.square_root(eye + excess + projector) - projector
            return powers.real_power(eye - self._core + projector, exponent) - projector

        return self._by_size(lambda: powers.series(self._core, exponent), general)

    def carries(self, contrasts: Array) -> Array:
        """`[clusters, q]`: whether each contrast cannot be estimated without each cluster."""
        xp = self.record.xp
        none = xp.zeros((len(self.counted), len(contrasts)), bool)
        if xp is np and self._is_small:
            return none
        projector = self._split[0]

        def carried() -> Array:
            part = abs(rows_times(contrasts, lifted(self.leverage, projector))).sum(-1)
            return part > epsilon() ** 0.35 * abs(contrasts).sum(-1)[None, :]

        return if_needed(projector.any(), carried, none)
