"""`Regression`, and the members of a stack that holds one."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Self

import equinox as eqx

from gee_jax.blocks.array_inputs import block_on_arrays
from gee_jax.blocks.chain import Names
from gee_jax.blocks.composition import Composition
from gee_jax.blocks.gee_kind import GeeKind
from gee_jax.blocks.kind import Kind
from gee_jax.blocks.specification import Place, Settings, Specification
from gee_jax.engine.equation import Declared, Draft, Equation, System, with_fields
from gee_jax.formulas.arguments import ArgumentError, require_known
from gee_jax.formulas.functions import callers_values
from gee_jax.formulas.terms import two_sided
from gee_jax.formulas.working_correlation import require_roles
from gee_jax.models.correlations import CorrelationLike, resolve_correlation
from gee_jax.models.correlations.periods import SUBCLUSTER, SUBJECT
from gee_jax.models.families import FamilyLike, resolve_family
from gee_jax.models.links import LinkLike
from gee_jax.types import ArrayFunction

Members = dict[Place, Equation | Specification]


class DeclaredRegression(Declared):
    """What `Regression`, `CustomRegression` and the blocks of `gj.equations` share."""

    specification: Specification = eqx.field(static=True)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if (declare := vars(cls).get("__init__")) is None:
            return

        @functools.wraps(declare)
        def checked(*args: object, **kwargs: object) -> None:
            for name in kwargs.keys() & {"data", "cluster"}:
                raise ArgumentError(f"{cls.__name__} holds no data. Give {name}= to gj.fit(block, data, cluster=).")
            require_known(cls.__name__, kwargs, list(inspect.signature(declare).parameters)[1:])
            declare(*args, **kwargs)

        cls.__init__ = checked  # type: ignore[method-assign]

    def _declare(
        self,
        formula: str,
        kind: Kind,
        roles: Mapping[str, str | None],
        weights: str | ArrayFunction | None,
        where: str | ArrayFunction | None,
        at: Settings | None,
        nuisance: bool,
        predictors: Mapping[str, str] | None = None,
    ) -> None:
        predictors = dict(predictors or {})
        kind = replace(kind, is_weighted=weights is not None, predictors=("mean", *predictors))
        texts = (formula, roles.get("offset"), where, *predictors.values())
        scope = callers_values(*(text for text in texts if isinstance(text, str)))
        at = {} if at is None else copy.deepcopy(at)
        self.specification = Specification(formula, kind, roles, weights, where, at, bool(nuisance), scope, predictors)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.specification.formula!r})"

    def resolved(self) -> System:
        return _on_arrays(members_of(self), Names({}))

    def among(self, stack: Draft) -> System:
        members = members_of(stack)
        return _on_arrays(members, Names({}) if stack.columns is None else names_in(members, stack.columns))

    def with_steps(self) -> Self:
        kind = replace(self.specification.kind, smooth=False)
        return with_fields(self, {"specification": replace(self.specification, kind=kind)})


class Regression(DeclaredRegression):
    """A GLM or a GEE as one block of a `stack`, or alone as a system: U_i = D'V⁻¹W(y − μ).

    It finds its own starting values and labels. Other blocks read its fitted mean as `row["<block>"]`, and under each
    setting of `at` as `row["<block>.<setting>"]`. Those are functions of θ, so the variance allows for estimating them.

    Args:
        formula: The model for the mean, such as `"y ~ a * age"`. Variables of yours in it keep their present values.
            In a stack it may name another block's fitted mean, as its response or as a numeric covariate.
        family: A name such as `"gaussian"`, `"binomial"`, `"poisson"` or `"gamma"`, or a `Family`.
        link: A name such as `"identity"`, `"log"` or `"logit"`, or a function. The default is the family's own.
        corr: The working correlation, such as `"exchangeable"` or `"ar1"`. `gj.gee` lists them all.
        time: The column of visit times.
        offset: A column, or an expression such as `"log(years)"`. Fitted means include it.
        trials: The column of binomial trials. Fitted means are then proportions.
        weights: W, which multiplies the residuals: a column, a function `(theta, row)` that is differentiated, or
            `gj.cumulative`.
        where: The rows that enter the block: a column, a condition such as `"y.notna()"`, or a function of `row`.
            Outside them the response may be missing, and fitted means still exist.
        at: Settings by name, each with values by column, as in `{"treated": {"a": 1}}`. A value may be a function of
            `row`.
        nuisance: Solve this block and allow for it in the variance, but leave it out of `coef` and of p.
        m: The greatest lag of an m-dependent correlation. The default is 1.
        scale: A number at which to fix φ, or `"estimate"`. By default it is estimated, except that under independence
            it is 1 for the binomial and Poisson families.
        subcluster, subject: As in `gj.gee`.

    Examples:
        >>> import gee_jax as gj
        >>> arms = {"active": {"active": 1}, "placebo": {"active": 0}}
        >>> risk = gj.Regression("good ~ active + baseline", family="binomial", at=arms, nuisance=True)
        >>> gain = gj.Equation(lambda theta, row: row["risk.active"] - row["risk.placebo"] - theta["gain"], 0.0)
        >>> fit = gj.fit(gj.stack(risk=risk, gain=gain), gj.datasets.load("respiratory"), cluster="patient")
        >>> fit.coef.round(3).to_dict()
        {'gain': 0.242}
    """

    def __init__(
        self,
        formula: str,
        *,
        family: FamilyLike = "gaussian",
        link: LinkLike | None = None,
        corr: CorrelationLike = "independence",
        time: str | None = None,
        offset: str | None = None,
        trials: str | None = None,
        weights: str | ArrayFunction | None = None,
        where: str | ArrayFunction | None = None,
        at: Settings | None = None,
        nuisance: bool = False,
        m: int | None = None,
        scale: float | str | None = None,
        subcluster: str | None = None,
        subject: str | None = None,
    ) -> None:
        two_sided(formula)
        corr = resolve_correlation(corr, m, None, None if subcluster is None else SUBCLUSTER)
        roles = {"time": time, SUBCLUSTER: subcluster, SUBJECT: subject, "offset": offset, "trials": trials}
        require_roles(corr, roles)
        kind = GeeKind(
            family=resolve_family(family, link), corr=corr, scale=scale, is_correlated=not corr.is_independence
        )
        self._declare(formula, kind, roles, weights, where, at, nuisance)
        kind.blocks()  # checks the scale


def members_of(system: System) -> Members:
    """Empty unless the system holds a regression. One that stands alone names its blocks as `gee` does."""
    if isinstance(system, DeclaredRegression):
        return {Place("mean", is_main=True): system.specification}
    members: Members = {}
    for name, member in system.members.items() if isinstance(system, Draft) else ():
        assert isinstance(member, Equation | DeclaredRegression)
        members[Place(name)] = member if isinstance(member, Equation) else member.specification
    return members


def names_in(members: Members, columns: Collection[object]) -> Names:
    """A regression alone has no fitted mean to read."""
    regressions = {place: each for place, each in members.items() if not isinstance(each, Equation)}
    means = {place.key(str(part)): place.name for place, each in regressions.items() for part in ("", *each.at)}
    equations = [place.name for place in members if place not in regressions]
    return Names({} if all(place.is_main for place in members) else means, columns, equations)


def _on_arrays(members: Members, names: Names) -> System:
    blocks = {
        place.name: member if isinstance(member, Equation) else block_on_arrays(place, member, names)
        for place, member in members.items()
    }
    return Composition(blocks).system
