"""A solution in the form that the kernels share, for the length of one trace.

The kernels work with influences ψ_i = B U_i and leverages H_i = B Ω_i, both in units of about one standard error.
H_i is similar to L_i = Ω_i B and B f(L_i) U_i = f(H_i) ψ_i, so the formulas keep their shape and lose their units.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.chunks import matrices_at_once
from gee_jax.engine.linalg import epsilon, identity_like, invert, matmul
from gee_jax.engine.solution import Solution, fold_omegas
from gee_jax.inference import powers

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
        basis: T, where the user's coefficients are T times the solution's.
        restriction: Contrasts that a score test holds fixed, which changes the leverages.
        refits: The results of refits that the caller has already run, by method name.
    """

    def __init__(
        self,
        solution: Solution,
        basis: Array | None = None,
        restriction: Array | None = None,
        refits: Mapping[str, tuple[Array, Array]] | None = None,
    ) -> None:
        super().__init__()
        self.solution, self.basis, self.refits = solution, basis, refits or {}
        self.live = solution.sizes > 0
        self.clusters, self.rows, self.p = self.live.sum(), solution.sizes.sum(), len(solution.bread)
        inverse = invert(solution.bread)[0]
        influence = matmul(solution.scores, inverse.T)
        self.unit = jax.lax.stop_gradient(_units(solution, influence, inverse))
        self.to_influence = inverse / self.unit[:, None]
        self.influence = influence / self.unit[None, :]
        self.model = self.to_influence / self.unit[None, :]  # B
        self.free = None
        if restriction is not None:
            held = self.scaled(restriction)
            pulled = self.model @ held.T
            self.free = jnp.eye(self.p) - pulled @ invert(held @ pulled)[0] @ held
        self._whole = None
        if solution.stored_omegas is not None and len(self.live) <= matrices_at_once(self.p):
            self._whole = Chunk(self, solution.stored_omegas, self.live)

    def scaled(self, contrasts: Array) -> Array:
        """Rows of contrasts on the solution's coefficients, in the kernels' units."""
        return contrasts * self.unit[None, :]

    def fold(self, fn: Callable[..., tuple[T, Total]], *items: Array) -> tuple[T, Total]:
        """Joins `fn(chunk, *items)[0]` and adds up `fn(chunk, *items)[1]` over chunks of clusters."""
        if self._whole is not None:
            return fn(self._whole, *items)

        def on_chunk(omegas: Array, own: tuple[Array, ...], fresh: Array) -> tuple[T, Total]:
            return fn(Chunk(self, omegas, own[0] & fresh), *own[1:])

        return fold_omegas(self.solution, on_chunk, (self.live, *items))

    def each(self, fn: Callable[..., T], *items: Array) -> T:
        return self.fold(lambda chunk, *own: (fn(chunk, *own), None), *items)[0]

    def total(self, fn: Callable[..., T], *items: Array) -> T:
        """`fn` must sum over the chunk's `counted` clusters only."""
        return self.fold(lambda chunk, *own: (None, fn(chunk, *own)), *items)[1]


def _units(solution: Solution, influence: Array, inverse: Array) -> Array:
    """Sandwich errors, kept from zero by the model-based ones: a term that rests on one cluster has no spread."""
    owners = solution.layout.owners[solution.layout.reported]
    same_block = (owners[:, None] == owners[None, :]) / np.bincount(owners)[owners][:, None]
    spread, model = jnp.sqrt(jnp.square(influence).sum(0)), jnp.sqrt(jnp.abs(jnp.diag(inverse)))
    ratio = (same_block * jnp.where(model > 0, spread / model, 0)[None, :]).sum(1)
    unit = spread + ratio * model
    return jnp.where(unit > 0, unit, 1)


class Chunk(Memo):
    """The leverages of some clusters, and their powers.

    Where a leverage is one, I − H_i is singular and its powers are generalised: zero in that direction.
    """

    def __init__(self, record: Record, omegas: Array, counted: Array) -> None:
        super().__init__()
        self.record, self.counted = record, counted
        self.leverage = matmul(record.to_influence, omegas) * record.unit[None, None, :]
        if record.free is not None:
            self.leverage = matmul(self.leverage, record.free)

    def _by_size(self, small: Callable[[], T], general: Callable[[], T]) -> T:
        if len(self.record.live) < _SERIES_CLUSTERS:
            return general()
        return jax.lax.cond(powers.all_small(self.leverage), small, general)

    @cached_property
    def _split(self) -> tuple[Array, Array]:
        def general() -> tuple[Array, Array]:
            projector, inverse = powers.split_singular(self.leverage)
            return projector, matmul(self.leverage, inverse) - 2 * projector

        return self._by_size(lambda: (jnp.zeros_like(self.leverage), powers.small_excess(self.leverage)), general)

    @property
    def projector(self) -> Array:
        """On the directions that rest on this cluster alone."""
        return self._split[0]

    @property
    def excess(self) -> Array:
        """(I − H_i)⁻¹ − I."""
        return self._split[1]

    @cached_property
    def trace(self) -> Array:
        return jnp.trace(self.leverage, axis1=1, axis2=2)

    def power(self, exponent: Array | float) -> Array:
        """(I − H_i)^(−exponent), for one exponent or one per cluster."""
        if isinstance(exponent, float):
            return self.once(exponent, lambda: self._power(exponent))
        return self._power(exponent[:, None, None])

    def _power(self, exponent: Array | float) -> Array:
        eye, projector, excess = identity_like(self.leverage), self.projector, self.excess
        fixed = exponent if isinstance(exponent, float) else None
        if fixed is not None and fixed.is_integer():
            return jnp.linalg.matrix_power(eye + excess, int(fixed))

        def general() -> Array:
            if fixed == 0.5:
                return powers.square_root(eye + excess + projector) - projector
            return powers.real_power(eye - self.leverage + projector, exponent) - projector

        return self._by_size(lambda: powers.series(self.leverage, exponent), general)

    def carries(self, contrasts: Array) -> Array:
        """`[clusters, q]`: whether each contrast cannot be estimated without each cluster."""
        part = jnp.abs(matmul(contrasts, self.projector)).sum(-1)
        return part > epsilon() ** 0.35 * jnp.abs(contrasts).sum(-1)[None, :]
