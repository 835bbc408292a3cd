"""A covariance and a df method together, applied to contrasts."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from gee_jax.engine.arrays import if_needed
from gee_jax.engine.layout import Layout
from gee_jax.engine.solution import Solution
from gee_jax.engine.whole_stack import Part, own_parts, whole_stack
from gee_jax.errors import DataError
from gee_jax.inference.auto import decided
from gee_jax.inference.contract import CovarianceMethod
from gee_jax.inference.covariances import CovarianceLike
from gee_jax.inference.df import DEFAULT_DF, DfLike
from gee_jax.inference.pairs import Method
from gee_jax.inference.partialling import explained_by, judged, partialled, regressors
from gee_jax.inference.record import Memo, Record
from gee_jax.solver.solve import reported_as
from gee_jax.tracing.compilation import jitted


class Analysis:
    """Applies methods to one set of contrasts, and does the work that they share once."""

    def __init__(self, record: Record, contrasts: Float[Array, "q p"]) -> None:
        self.record, self.contrasts, self._memo = record, record.scaled(contrasts), Memo()

    @cached_property
    def leverage_one(self) -> Bool[Array, "K q"]:
        """The clusters without which each contrast cannot be estimated."""
        return self.record.each(lambda chunk: chunk.has_leverage_one(self.contrasts)) & self.record.live[:, None]

    def matrix(self, cov: CovarianceMethod) -> Float[Array, "q q"]:
        def compute() -> Array:
            record = self.record
            matrix = self.contrasts @ record.once(("matrix", cov), lambda: cov.matrix(record)) @ self.contrasts.T
            exists = record.solution.converged & (record.clusters > 1)
            if cov.deletes_clusters:
                exists = exists & ~self.leverage_one.any(0)[:, None] & ~self.leverage_one.any(0)[None, :]
            return record.xp.where(exists, matrix, np.nan)

        return self._memo.once(cov, compute)

    def df(self, method: Method) -> Float[Array, " q"]:
        """NaN for a contrast that rests on one cluster: its residuals say nothing of that cluster's variance."""
        basis, reads_scores = method.cov.df_basis(method.df), method.cov.reads_scores

        def compute() -> Array:
            df = method.df(self.record, basis, self.contrasts)
            return self.record.xp.where(self.leverage_one.any(0), np.nan, df) if reads_scores else df

        return self._memo.once((basis if method.df.count is None else None, method.df, reads_scores), compute)


class Analyses:
    """Gives each method the analysis that it applies to: that of the solution, or that of its whole stack.

    Args:
        solution: The solved system.
        contrasts: On its reported parameters.
        methods: All that will be applied.
        basis: T, where all the user's parameters are T times the solution's.
        report: Gives the same root under another layout.
    """

    def __init__(
        self,
        solution: Solution,
        contrasts: Array,
        methods: Iterable[Method],
        basis: Array | None = None,
        report: Callable[[Layout], Solution] | None = None,
    ) -> None:
        self._contrasts, self._basis, self._report = contrasts, basis, report or partial(reported_as, solution)
        self._solution, self._may_switch = solution, any(method.may_switch for method in methods)

    def _basis_of(self, layout: Layout) -> Array | None:
        return None if self._basis is None else self._basis[np.ix_(layout.reported, layout.reported)]

    def _analysis(self, solution: Solution, contrasts: Array) -> Analysis:
        solution = self._partialled(solution, lambda: [(part, basis) for part, (_, basis) in self._verdicts.items()])
        return Analysis(Record(solution, basis=self._basis_of(solution.layout)), contrasts)

    @cached_property
    def profiled(self) -> Analysis:
        return self._analysis(self._solution, self._contrasts)

    @cached_property
    def _unswitched(self) -> Analysis:
        return Analysis(Record(self._solution, basis=self._basis_of(self._solution.layout)), self._contrasts)

    @cached_property
    def whole(self) -> Analysis:
        if self._whole is self._solution:
            return self.profiled
        return self._analysis(self._whole, self._contrasts @ self._solution.layout.within(self._whole.layout))

    @cached_property
    def _whole(self) -> Solution:
        solution = self._solution
        if solution.solved is None or (layout := whole_stack(solution.solved.problem)) == solution.layout:
            return solution
        return self._report(layout)

    @cached_property
    def _verdicts(self) -> dict[Part, tuple[Array, Array]]:
        solved, layout = self._solution.solved, self._solution.layout
        if solved is None or not self._may_switch or not (parts := own_parts(solved.problem)):
            return {}
        within, basis = jnp.asarray(layout.within(self._whole.layout)), self._basis_of(layout)
        return {part: judged(self._whole, None, within if basis is None else basis @ within, part) for part in parts}

    def _partialled(self, solution: Solution, bases: Callable[[], list[tuple[Part, Array]]]) -> Solution:
        if not self._verdicts:
            return solution
        if solution.stored_omegas is None:
            return partialled(solution, explained_by(solution, bases()))
        needed = jnp.stack([switches for switches, _ in self._verdicts.values()]).any()
        omegas = if_needed(
            needed, lambda: partialled(solution, explained_by(solution, bases())).omegas, solution.omegas
        )
        return replace(solution, stored_omegas=omegas)

    def for_leverages(self, refit: Solution) -> Solution:
        """A refit of the whole stack, with Ω̃_i wherever the solution itself uses them."""

        def bases() -> list[tuple[Part, Array]]:
            return [(part, jnp.where(on, regressors(refit, None, part), 0)) for part, (on, _) in self._verdicts.items()]

        return self._partialled(refit, bases)

    def of(self, method: Method) -> Analysis:
        if self._verdicts and not method.cov.allows_partialling:
            analysis = self._unswitched
        else:
            analysis = self.whole if method.cov.on_whole_stack else self.profiled
        method.check(analysis.record.solution)
        return analysis


def _decided(method: Method, solution: Solution) -> Method:
    return decided(method, solution.layout, solution.solved.problem if solution.solved else None)


def frozen(method: Method, solution: Solution) -> Method:
    """With any code of the user's replaced by its trace. The solution may hold only shapes."""

    def applied_to(solution: Solution) -> Solution:
        return Analyses(solution, jnp.eye(len(solution.bread)), [method]).of(method).record.solution

    if not (method.cov.is_users or method.df.is_users):
        return method
    shown = eqx.filter_eval_shape(applied_to, solution)
    return replace(method, cov=method.cov.frozen(shown), df=method.df.frozen(shown))


def covariance(solution: Solution, cov: CovarianceLike = "sandwich") -> Float[Array, "p p"]:
    """The covariance of `solution.coef`, V = B (Σ Ψ_i) B'. Works under `jax.jit` and `jax.vmap`.

    Entries that do not exist are NaN: after a failed solve or refit, and under a leverage correction for
    coefficients that rest on one cluster.

    Args:
        solution: The result of `gj.solve`.
        cov: A name, an object such as `NeweyWest(3)`, your own `Covariance`, or a function from a `Solution` to V.

    Returns:
        V, `[p, p]`.

    Examples:
        >>> import gee_jax as gj
        >>> mean = gj.Equation(lambda theta, row: row["y"] - theta, 0.0)
        >>> solution = gj.solve(mean, gj.Clusters({"y": [[1.0, 2.0], [2.0, 4.0], [4.0, 8.0]]}))
        >>> print(gj.covariance(solution, "kc").round(3))
        [[1.75]]
    """
    method = _decided(Method.resolve(cov, "normal"), solution)
    method.check(solution)
    return _covariance(solution, frozen(method, solution))


@jitted
def _covariance(solution: Solution, method: Method) -> Array:
    return Analyses(solution, jnp.eye(len(solution.bread)), [method]).of(method).matrix(method.cov)


def degrees_of_freedom(
    solution: Solution, contrast: ArrayLike, df: DfLike = DEFAULT_DF, cov: CovarianceLike = "sandwich"
) -> Array:
    """The degrees of freedom for c'θ, by any df method. Works under `jax.jit` and `jax.vmap`.

    Args:
        solution: The result of `gj.solve`.
        contrast: A vector c, or a matrix with one in each row.
        df: A name, a number, or your own `DegreesOfFreedom` or function.
        cov: The covariance that the test uses.

    Returns:
        One number for a vector, or one for each row of a matrix. Under `"hotelling"` a matrix gives the single
            denominator df of its F test, η − q + 1.

    Examples:
        >>> import gee_jax as gj
        >>> mean = gj.Equation(lambda theta, row: row["y"] - theta, 0.0)
        >>> solution = gj.solve(mean, gj.Clusters({"y": [[1.0, 2.0], [2.0, 4.0], [4.0, 8.0]]}))
        >>> print(gj.degrees_of_freedom(solution, [1.0], "clusters"))
        2.0
    """
    method = _decided(Method.resolve(cov, df, joint=True), solution)
    method.check(solution)
    contrast = jnp.asarray(contrast, dtype=float)
    if contrast.ndim not in (1, 2) or contrast.shape[-1] != solution.bread.shape[-1]:
        raise DataError(f"A contrast needs {solution.bread.shape[-1]} entries per row, but has shape {contrast.shape}.")
    return _degrees_of_freedom(solution, contrast, frozen(method, solution))


@jitted
def _degrees_of_freedom(solution: Solution, contrast: Array, method: Method) -> Array:
    analysis = Analyses(solution, jnp.atleast_2d(contrast), [method]).of(method)
    df = jnp.where(solution.converged, analysis.df(method), jnp.nan)
    if method.df.is_joint:
        return df.min() - len(df) + 1
    return df.reshape(contrast.shape[:-1])
