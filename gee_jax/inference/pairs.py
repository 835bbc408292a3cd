"""A covariance with a df method, and which such pairs apply to a solution."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from gee_jax.engine.solution import Solution
from gee_jax.errors import DataError
from gee_jax.inference.contract import AUTO, SANDWICH, CovarianceMethod, DfMethod, FitFacts
from gee_jax.inference.covariances import COVARIANCES, CovarianceLike, name_and_argument, resolve_covariance
from gee_jax.inference.df import DEFAULT_DF, DEGREES_OF_FREEDOM, DfLike, resolve_df

_RELEASED = ((17, 9), (23, 10))  # the numbers of covariances and of df methods, at each release that added some


@dataclass(frozen=True)
class Method:
    cov: CovarianceMethod
    df: DfMethod
    has_default_df: bool = field(default=False, compare=False)
    ordinal: int = 1  # among different methods of one name, such as two functions from one factory
    is_auto: bool = field(default=False, compare=False)  # it is what "auto" chose
    is_wild = is_permutation = False

    @classmethod
    def resolve(cls, cov: CovarianceLike, df: DfLike = DEFAULT_DF, *, joint: bool = False) -> "Method":
        """Looks both up, and refuses a pairing that makes no sense. `joint` is true for one test of many contrasts."""
        covariance = resolve_covariance(cov)
        method = cls(covariance, resolve_df(df, covariance), df is DEFAULT_DF)
        if reason := covariance.df_refusal(method.df):
            raise DataError(reason)
        if method.df.is_joint and not joint:
            raise DataError("df='hotelling' is for joint_test. For single contrasts it equals df='satterthwaite'.")
        if method.df.is_joint and covariance.is_unbiased is False:
            raise DataError("df='hotelling' assumes an unbiased covariance, so it needs cov='kc' or 'cr2'.")
        return method

    @classmethod
    def parse(cls, method: "MethodLike") -> "Method":
        """From text such as `"md/residual"`, a `(cov, df)` pair, or a covariance alone."""
        if isinstance(method, Method):
            return method
        if isinstance(method, str) and method.strip().casefold() == WILD.name:
            return WILD
        if isinstance(method, str) and "/" not in method and name_and_argument(method)[0] == "permutation":
            return Permutation.of(name_and_argument(method)[1])
        parts = (
            method.split("/") if isinstance(method, str) else method if isinstance(method, tuple | list) else [method]
        )
        if len(parts) not in (1, 2):
            raise DataError(f"A method is written 'cov/df', as in 'md/residual', not {method!r}.")
        return cls.resolve(*parts)

    @classmethod
    def parse_all(cls, methods: Iterable["MethodLike"]) -> tuple["Method", ...]:
        is_one = isinstance(methods, str) or not isinstance(methods, Iterable)
        parsed = tuple(map(cls.parse, [methods] if is_one else methods))  # type: ignore[arg-type]
        names = [method.name for method in parsed]
        if not names or len(set(zip(names, parsed, strict=True))) < len(names):
            raise DataError(f"methods must list at least one method, and none twice, but lists {names}.")
        ordinals = (names[: place + 1].count(name) for place, name in enumerate(names))
        return tuple(each if n == 1 else replace(each, ordinal=n) for each, n in zip(parsed, ordinals, strict=True))

    @property
    def is_undecided(self) -> bool:
        return self.cov == AUTO

    @property
    def name(self) -> str:
        asked = self.pair
        if self.is_auto or self.is_undecided:
            asked = AUTO.name + f"/{self.df.name}" * (not self.has_default_df)
        return asked + f" ({self.ordinal})" * (self.ordinal > 1)

    @property
    def pair(self) -> str:
        return f"{self.cov.name}/{self.df.name}"

    @property
    def choice_notes(self) -> list[str]:
        return [f"{self.name} is {self.pair}."] * self.is_auto

    @property
    def may_switch(self) -> bool:
        """Whether its numbers change where a fit's leverages switch to Ω̃_i."""
        cov = self.cov
        reads = self.is_wild or self.df.kernel is not None or cov.is_users or (cov.corrects_leverage and not cov.refits)
        return reads and cov.allows_partialling

    def refusal(self, solution: Solution) -> str | None:
        """Why this method cannot apply to the solution, judged without reading its values."""
        for kind, name, needs in (("cov", self.cov.name, self.cov.needs), ("df", self.df.name, self.df.needs)):
            for need in needs:
                if not need.is_met(solution):
                    return f"{kind}={name!r} does not apply: {need.value}."
        return self.cov.refusal(solution)

    def refusal_for(self, fit: FitFacts) -> str | None:
        lacks_df = self.df.needs_spare_clusters and callable(self.df.count) and int(self.df.count(fit)) <= 0
        if lacks_df or (self.cov.needs_spare_clusters and fit.clusters <= fit.p):
            return (
                f"{self.name!r} needs more clusters than coefficients, but there are {fit.clusters} and {fit.p}. "
                "Use fewer terms, or cov='md' with df='fg'."
            )
        return self.cov.refusal_for(fit)

    def check(self, solution: Solution) -> None:
        if reason := self.refusal(solution):
            raise DataError(reason)


class _Wild(Method):
    """Only a study runs it. Its covariance is the one in the bootstrapped statistic."""

    name, is_wild = "wild", True


WILD = _Wild(SANDWICH, DEGREES_OF_FREEDOM["normal"])


@dataclass(frozen=True)
class Permutation(Method):
    """Likewise. A test on 999 random allocations is as exact as one on more, and loses next to no power."""

    resamples: int = 999
    is_permutation = True

    @classmethod
    def of(cls, argument: str) -> "Permutation":
        if not (count := re.fullmatch(r"(?:(?:resamples\s*=\s*)?([1-9]\d*))?", argument)):
            raise DataError(f"permutation takes a number of resamples, as in permutation(199), not {argument!r}.")
        return cls(WILD.cov, WILD.df, resamples=int(count[1] or cls.resamples))

    @property
    def name(self) -> str:
        return "permutation" + f"({self.resamples})" * (self.resamples != Permutation.resamples)


# Text such as "md/residual", a (cov, df) pair, or a covariance alone.
MethodLike: TypeAlias = Method | CovarianceLike | tuple[CovarianceLike, DfLike]


def all_methods() -> list[Method]:
    """Every pairing that needs no refit. Programs may read rows by position, so further ones go at the end."""
    by_release = {
        Method(cov, df): sum(down >= covs or across >= dfs for covs, dfs in _RELEASED)
        for down, cov in enumerate(COVARIANCES.values())
        for across, df in enumerate(DEGREES_OF_FREEDOM.values())
        if not (cov.refits or df.is_joint or cov.df_refusal(df))
    }
    return sorted(by_release, key=by_release.__getitem__)
