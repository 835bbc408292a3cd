"""A covariance and a df method together, applied to contrasts."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from gee_jax.engine.precision import in_full_precision
from gee_jax.engine.solution import Solution
from gee_jax.errors import DataError
from gee_jax.inference.covariances import COVARIANCES, CovarianceLike, UserCovariance, resolve_covariance
from gee_jax.inference.df import DEFAULT_DF, DEGREES_OF_FREEDOM, DegreesOfFreedom, DfLike, resolve_df
from gee_jax.inference.method import Covariance, Need
from gee_jax.inference.record import Memo, Record
from gee_jax.inference.refits import Refitting
from gee_jax.inference.sandwiches import MINQUE_ROWS


@dataclass(frozen=True)
class Method:
    cov: Covariance
    df: DegreesOfFreedom

    @classmethod
    def resolve(cls, cov: CovarianceLike, df: DfLike = DEFAULT_DF, *, joint: bool = False) -> "Method":
        """Looks both up, and refuses a pairing that makes no sense. `joint` is true for one test of many contrasts."""
        covariance = resolve_covariance(cov)
        method = cls(covariance, resolve_df(df, covariance))
        if covariance.name == "model" and method.df.kernel is not None:
            raise DataError(
                f"df={method.df.name!r} describes the spread of a sandwich variance, so it does not apply to "
                "cov='model'. Use df='normal', 'clusters', 'residual', 'rows' or a number."
            )
        if method.df.name == "hotelling" and not joint:
            raise DataError("df='hotelling' is for joint_test. For single contrasts it equals df='satterthwaite'.")
        if method.df.name == "hotelling" and covariance.name != "kc":
            raise DataError("df='hotelling' assumes an unbiased covariance, so it needs cov='kc'.")
        return method

    @classmethod
    def parse(cls, method: "MethodLike") -> "Method":
        """From text such as `"md/residual"`, a `(cov, df)` pair, or a covariance alone."""
        if isinstance(method, Method):
            return method
        parts = (
            method.split("/") if isinstance(method, str) else method if isinstance(method, tuple | list) else [method]
        )
        if len(parts) not in (1, 2):
            raise DataError(f"A method is written 'cov/df', as in 'md/residual', not {method!r}.")
        return cls.resolve(*parts)

    @classmethod
    def parse_all(cls, methods: Iterable["MethodLike"]) -> tuple["Method", ...]:
        parsed = tuple(map(cls.parse, [methods] if isinstance(methods, str) else methods))
        names = [method.name for method in parsed]
        if not names or len(set(names)) < len(names):
            raise DataError(f"methods must list at least one method, and none twice, but lists {names}.")
        return parsed

    @property
    def name(self) -> str:
        return f"{self.cov.name}/{self.df.name}"

    def refusal(self, solution: Solution) -> str | None:
        """Why this method cannot apply to the solution, judged without reading its values."""
        for kind, name, needs in (("cov", self.cov.name, self.cov.needs), ("df", self.df.name, self.df.needs)):
            for need in needs:
                if not need.is_met(solution):
                    return f"{kind}={name!r} does not apply: {need.value}."
        if self.cov.name == "minque" and len(solution.sizes) > MINQUE_ROWS * 1.125:  # allowing for empty slots
            return f"cov='minque' solves an N × N system, and is limited to {MINQUE_ROWS:,} rows. Use 'kc_smooth'."
        return None

    def frozen(self, solution: Solution) -> "Method":
        return replace(self, cov=self.cov.frozen(solution)) if isinstance(self.cov, UserCovariance) else self

    def check(self, solution: Solution) -> None:
        if reason := self.refusal(solution):
            raise DataError(reason)


# Text such as "md/residual", a (cov, df) pair, or a covariance alone.
MethodLike: TypeAlias = Method | CovarianceLike | tuple[CovarianceLike, DfLike]


def all_methods(solution: Solution, sizes: np.ndarray) -> list[Method]:
    """Every pairing that applies to the solution and needs no refit. `sizes` are its cluster sizes, on the host."""
    regression = max(sizes) == 1 and len(sizes) <= 500 and Need.INFORMATION.is_met(solution)
    covs = [
        cov for cov in COVARIANCES.values() if not isinstance(cov, Refitting) and (regression or cov.name != "minque")
    ]
    methods = [
        Method(cov, df)
        for cov in covs
        for df in DEGREES_OF_FREEDOM.values()
        if df.name != "hotelling" and not (cov.name == "model" and df.kernel)
    ]
    return [method for method in methods if not method.refusal(solution)]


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
        cov = method.cov.parent if method.df.kernel else None

        def compute() -> Array:
            df = method.df(self.record, method.cov.parent, self.contrasts)
            return df if method.cov.name == "model" else self.record.xp.where(self.carriers.any(0), np.nan, df)

        return self._memo.once((cov, method.df, method.cov.name == "model"), compute)


def covariance(solution: Solution, cov: CovarianceLike = "sandwich") -> Float[Array, "p p"]:
    """The covariance of `solution.coef`, V = B (Σ Ψ_i) B'. Works under `jax.jit` and `jax.vmap`.

    Entries that do not exist are NaN: after a failed solve or refit, and under a leverage correction for
    coefficients that rest on one cluster.

    Args:
        solution: From `gj.solve`.
        cov: A name, `FayGraubard`, `Leverage`, `Bootstrap`, or a function from a `Solution` to a matrix.
    """
    method = Method.resolve(cov, "normal")
    method.check(solution)
    return _covariance(solution, method.frozen(solution).cov)


@eqx.filter_jit
@in_full_precision
def _covariance(solution: Solution, cov: Covariance) -> Array:
    return Analysis(Record(solution), jnp.eye(len(solution.bread))).matrix(cov)


def degrees_of_freedom(
    solution: Solution, contrast: ArrayLike, df: DfLike = DEFAULT_DF, cov: CovarianceLike = "sandwich"
) -> Array:
    """The degrees of freedom for c'θ; the kernel methods give d = tr(S)²/tr(S²). Works under `jax.jit` and `jax.vmap`.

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
    df = jnp.where(solution.converged, Analysis(Record(solution), jnp.atleast_2d(contrast)).df(method), jnp.nan)
    if method.df.name == "hotelling":
        return df.min() - len(df) + 1
    return df.reshape(contrast.shape[:-1])
