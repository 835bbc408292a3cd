"""A covariance and a df method together, applied to contrasts."""

from collections.abc import Callable
from functools import cached_property, partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from gee_jax.engine.layout import Layout
from gee_jax.engine.precision import in_full_precision
from gee_jax.engine.solution import Solution
from gee_jax.engine.whole_stack import whole_stack
from gee_jax.errors import DataError
from gee_jax.inference.covariances import CovarianceLike
from gee_jax.inference.df import DEFAULT_DF, DfLike
from gee_jax.inference.method import Covariance
from gee_jax.inference.pairs import Method
from gee_jax.inference.record import Memo, Record
from gee_jax.solver.solve import reported_as


class Analysis:
    """Applies methods to one set of contrasts, and does the work that they share once."""

    def __init__(self, record: Record, contrasts: Float[Array, "q p"]) -> None:
        self.record, self.contrasts, self._memo = record, record.scaled(contrasts), Memo()

    @cached_property
    def carriers(self) -> Bool[Array, "K q"]:
        """The clusters without which each contrast cannot be estimated."""
        return self.record.each(lambda chunk: chunk.carries(self.contrasts)) & self.record.live[:, None]

    def matrix(self, cov: Covariance) -> Float[Array, "q q"]:
        def compute() -> Array:
            record = self.record
            matrix = self.contrasts @ record.once(("matrix", cov), lambda: cov.matrix(record)) @ self.contrasts.T
            exists = record.solution.converged & (record.clusters > 1)
            if cov.deletes_clusters:
                exists = exists & ~self.carriers.any(0)[:, None] & ~self.carriers.any(0)[None, :]
            return record.xp.where(exists, matrix, np.nan)

        return self._memo.once(cov, compute)

    def df(self, method: Method) -> Float[Array, " q"]:
        """NaN for a contrast that rests on one cluster: its residuals say nothing of that cluster's variance."""
        cov = method.df_basis if method.df.count is None else None

        def compute() -> Array:
            df = method.df(self.record, method.df_basis, self.contrasts)
            return df if method.cov.name == "model" else self.record.xp.where(self.carriers.any(0), np.nan, df)

        return self._memo.once((cov, method.df, method.cov.name == "model"), compute)


class Analyses:
    """Gives each method the analysis that it applies to: that of the solution, or that of its whole stack.

    Args:
        record: The solution's.
        contrasts: On its reported parameters.
        report: Gives the same root under another layout.
    """

    def __init__(self, record: Record, contrasts: Array, report: Callable[[Layout], Solution] | None = None) -> None:
        self.profiled, self._contrasts = Analysis(record, contrasts), contrasts
        self._report = report or partial(reported_as, record.solution)

    @cached_property
    def whole(self) -> Analysis:
        solution = self.profiled.record.solution
        if solution.solved is None or (layout := whole_stack(solution.solved.problem)) == solution.layout:
            return self.profiled
        return Analysis(Record(self._report(layout)), self._contrasts @ solution.layout.within(layout))

    def of(self, method: Method) -> Analysis:
        analysis = self.whole if method.on_whole_stack else self.profiled
        method.check(analysis.record.solution)
        return analysis


def covariance(solution: Solution, cov: CovarianceLike = "sandwich") -> Float[Array, "p p"]:
    """The covariance of `solution.coef`, V = B (Σ Ψ_i) B'. Works under `jax.jit` and `jax.vmap`.

    Entries that do not exist are NaN: after a failed solve or refit, and under a leverage correction for
    coefficients that rest on one cluster.

    Args:
        solution: From `gj.solve`.
        cov: A name, an object such as `NeweyWest(3)`, or a function from a `Solution` to a matrix.
    """
    method = Method.resolve(cov, "normal")
    method.check(solution)
    return _covariance(solution, method.frozen(solution))


@eqx.filter_jit
@in_full_precision
def _covariance(solution: Solution, method: Method) -> Array:
    return Analyses(Record(solution), jnp.eye(len(solution.bread))).of(method).matrix(method.cov)


def degrees_of_freedom(
    solution: Solution, contrast: ArrayLike, df: DfLike = DEFAULT_DF, cov: CovarianceLike = "sandwich"
) -> Array:
    """The degrees of freedom for c'θ, by any df method. Works under `jax.jit` and `jax.vmap`.

    Args:
        solution: From `gj.solve`.
        contrast: A vector c, which gives one number, or a matrix, which gives one for each row. Under
            `"hotelling"` a matrix gives the single denominator df of its F test, η − q + 1.
        df: A name or a number.
        cov: The covariance that the test uses.
    """
    method = Method.resolve(cov, df, joint=True)
    method.check(solution)
    contrast = jnp.asarray(contrast, dtype=float)
    if contrast.ndim not in (1, 2) or contrast.shape[-1] != solution.bread.shape[-1]:
        raise DataError(f"A contrast needs {solution.bread.shape[-1]} entries per row, but has shape {contrast.shape}.")
    return _degrees_of_freedom(solution, contrast, method)


@eqx.filter_jit
@in_full_precision
def _degrees_of_freedom(solution: Solution, contrast: Array, method: Method) -> Array:
    analysis = Analyses(Record(solution), jnp.atleast_2d(contrast)).of(method)
    df = jnp.where(solution.converged, analysis.df(method), jnp.nan)
    if method.df.name == "hotelling":
        return df.min() - len(df) + 1
    return df.reshape(contrast.shape[:-1])
