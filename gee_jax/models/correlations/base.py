"""What every working correlation has, and those that need no further column. Residuals `e` are zero on the padding."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.layout import Blocks
from gee_jax.engine.linalg import matmul, matvec

TIME_TOLERANCE = 1e-6
# Up to here, plain arithmetic serves all clusters at once. JAX shares a batch of LAPACK calls among XLA's threads and
# waits for them, so as many batches at once as there are threads never return.
_ELIMINATION_SIZE, _UNROLLED_SIZE = 32, 5


def times(rows: Rows, mask: Array) -> Array:
    """Without a "time" column, a row's time is its position."""
    return rows["time"].astype(float) if "time" in rows else jnp.arange(len(mask), dtype=float)


def lags(rows: Rows, mask: Array) -> Array:
    time = times(rows, mask)
    return jnp.abs(time[:, None] - time[None, :])


def pair_mask(mask: Array) -> Array:
    """Each pair of real rows, once."""
    return jnp.triu(mask[:, None] & mask[None, :], 1)


def definite_solve(matrix: Array, right: Array) -> Array:
    """M⁻¹ right, for a symmetric M and a vector or a matrix. NaN unless M is positive definite."""
    if len(matrix) > _ELIMINATION_SIZE:
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), right)

    def swept(k: int | Array, matrix: Array) -> Array:
        """The sweep operator, whose pivots are all positive just when M is positive definite."""
        own, pivot = np.arange(len(matrix)) == k, matrix[k, k]
        column = jnp.where(own, -1, matrix[k])
        scaled = column / jnp.where(pivot > 0, pivot, jnp.nan)
        return jnp.where(own[:, None] | own[None, :], 0, matrix) - jnp.outer(column, scaled)

    if len(matrix) > _UNROLLED_SIZE:
        matrix = jax.lax.fori_loop(0, len(matrix), swept, matrix)
    else:
        matrix = functools.reduce(lambda matrix, k: swept(k, matrix), range(len(matrix)), matrix)
    return -(matvec if right.ndim == 1 else matmul)(matrix, right)


def dense_solve(upper: Array, mask: Array, right: Array) -> Array:
    """R⁻¹ right, for the R with the given upper triangle."""
    upper = only(pair_mask(mask), upper)
    return definite_solve(upper + upper.T + jnp.eye(len(mask)), right)


@dataclass(frozen=True)
class Correlation:
    """Independence, and the base of the others.

    One that is estimated solves a nuisance block. Its methods call that block's value `solved`.
    """

    name = "independence"
    estimated = False
    needs_time = False
    pairwise = False  # whether the work grows with the square of the cluster size
    block = "corr"  # under any other name it holds no moment estimates, and `derived` gives the correlations
    labels: ClassVar[tuple[str, ...] | None] = None  # of that block, where no table decides them
    roles: ClassVar[tuple[str, ...]] = ()  # the arguments that give its further columns

    @property
    def is_independence(self) -> bool:
        return type(self) is Correlation

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        return {}

    @property
    def has_moments(self) -> bool:
        """Whether each correlation is Σe_je_k/(φ(pairs − p))."""
        return self.estimated and self.block == "corr"

    @property
    def fallback(self) -> "Correlation | None":
        """What a formula model turns to, where this one has no valid estimate."""
        return None

    @property
    def safe_step(self) -> Callable[[Array, Array, Array, Array], Array] | None:
        """As in `Equation`."""
        return None

    def start(self, rows: Rows, scale: Array) -> Array:
        return jnp.zeros(())

    def equations(self, solved: Array, rows: Rows, mask: Array, e: Array, scale: Array) -> Array:
        """Quadratic in e. `scale` is the Pearson estimate of φ."""
        products, pairs = self.moments(rows, mask, e)
        return products - pairs * scale * solved

    def derived(self, solved: Array) -> dict[str, Array]:
        """Further entries of `theta`."""
        return {}

    def parameters(self, theta: Blocks) -> Array:
        """The `alpha` of the other methods."""
        return theta.get(self.block, 0.0)

    def spread(self, alpha: Array, rows: Rows) -> Array | float:
        """Each row's standard deviation, over √φ. Where that is not 1, `solve` allows for it and `matrix` does not."""
        return 1.0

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
