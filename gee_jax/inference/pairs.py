"""A covariance with a df method, and which such pairs apply to a solution."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from gee_jax.engine.solution import Solution
from gee_jax.errors import DataError
from gee_jax.inference.covariances import COVARIANCES, CovarianceLike, UserCovariance, resolve_covariance
from gee_jax.inference.cr2 import CR2, needs_rows
from gee_jax.inference.designs import FromDesign
from gee_jax.inference.df import DEFAULT_DF, DEGREES_OF_FREEDOM, DESIGN_DF, DegreesOfFreedom, DfLike, resolve_df
from gee_jax.inference.method import Covariance, OnWholeStack
from gee_jax.inference.needs import Need
from gee_jax.inference.pooled import Pooled
from gee_jax.inference.refits import Refitting
from gee_jax.inference.sandwiches import BEYOND_MINQUE, MINQUE_ROWS
from gee_jax.inference.whitening import mean_models
from gee_jax.limits import PAIRWISE_ROWS

_PADDING = 1.125  # the most that rounding adds to a number of clusters or of rows
_RELEASED = ((17, 9), (23, 10))  # the numbers of covariances and of df methods, at each release that added some


@dataclass(frozen=True)
class Method:
    cov: Covariance
    df: DegreesOfFreedom
    has_default_df: bool = field(default=False, compare=False)

    @classmethod
    def resolve(cls, cov: CovarianceLike, df: DfLike = DEFAULT_DF, *, joint: bool = False) -> "Method":
        """Looks both up, and refuses a pairing that makes no sense. `joint` is true for one test of many contrasts."""
        covariance = resolve_covariance(cov)
        method = cls(covariance, resolve_df(df, covariance), df is DEFAULT_DF)
        if covariance.name == "model" and method.df.kernel is not None:
            raise DataError(
                f"df={method.df.name!r} describes the spread of a sandwich variance, so it does not apply to "
                "cov='model'. Use df='normal', 'clusters', 'residual', 'rows' or a number."
            )
        if isinstance(covariance, FromDesign) and (method.df.kernel or callable(method.df.count)):
            raise DataError(
                f"df={method.df.name!r} does not apply: it takes the clusters to be independent draws, and this "
                "covariance does not. Leave df out for the design's own, or use df='normal' or a number."
            )
        if method.df == DESIGN_DF and not isinstance(covariance, FromDesign):
            raise DataError("df='design' is for NeweyWest, Stratified and multiway clusters. Use df='clusters'.")
        if method.df.name == "hotelling" and not joint:
            raise DataError("df='hotelling' is for joint_test. For single contrasts it equals df='satterthwaite'.")
        if method.df.name == "hotelling" and covariance.name not in ("kc", "cr2", "kc_stack"):
            raise DataError("df='hotelling' assumes an unbiased covariance, so it needs cov='kc' or 'cr2'.")
        return method

    @classmethod
    def parse(cls, method: "MethodLike") -> "Method":
        """From text such as `"md/residual"`, a `(cov, df)` pair, or a covariance alone."""
        if isinstance(method, Method):
            return method
        if isinstance(method, str) and method.strip().casefold() == WILD.name:
            return WILD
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
        if self.cov.name == "minque" and len(solution.sizes) > MINQUE_ROWS * _PADDING:
            return BEYOND_MINQUE
        if self.pairs_rows(solution) and max(m.used.shape[1] for m in mean_models(solution)) > PAIRWISE_ROWS * _PADDING:
            return self.too_many_rows
        return None

    def pairs_rows(self, solution: Solution) -> bool:
        """Whether it needs an n × n matrix for each cluster."""
        return isinstance(self.cov, Pooled) or (isinstance(self.cov, CR2) and needs_rows(solution))

    @property
    def too_many_rows(self) -> str:
        return (
            f"cov={self.cov.name!r} needs a matrix over each cluster's rows here, and is limited to {PAIRWISE_ROWS:,} "
            "rows in a cluster. Use 'kc', which has no limit."
        )

    @property
    def on_whole_stack(self) -> bool:
        return isinstance(self.cov, OnWholeStack)

    @property
    def df_basis(self) -> Covariance:
        """The covariance that the df kernel sees."""
        has_own = isinstance(self.cov, FromDesign) or (isinstance(self.cov, CR2) and Need.INFORMATION in self.df.needs)
        return self.cov if has_own else self.cov.parent

    def frozen(self, solution: Solution) -> "Method":
        return replace(self, cov=self.cov.frozen(solution)) if isinstance(self.cov, UserCovariance) else self

    def check(self, solution: Solution) -> None:
        if reason := self.refusal(solution):
            raise DataError(reason)


class _Wild(Method):
    """Only a study runs it. Its covariance is the one in the bootstrapped statistic."""

    @property
    def name(self) -> str:
        return "wild"


WILD = _Wild(COVARIANCES["sandwich"], DEGREES_OF_FREEDOM["normal"])

# Text such as "md/residual", a (cov, df) pair, or a covariance alone.
MethodLike: TypeAlias = Method | CovarianceLike | tuple[CovarianceLike, DfLike]


def all_methods() -> list[Method]:
    """Every pairing that needs no refit. Programs may read rows by position, so further ones go at the end."""
    by_release = {
        Method(cov, df): sum(down >= covs or across >= dfs for covs, dfs in _RELEASED)
        for down, cov in enumerate(COVARIANCES.values())
        for across, df in enumerate(DEGREES_OF_FREEDOM.values())
        if not isinstance(cov, Refitting) and df.name != "hotelling" and not (cov.name == "model" and df.kernel)
    }
    return sorted(by_release, key=by_release.__getitem__)
