"""`Regression`, and the members of a stack that holds one."""

from __future__ import annotations

import copy
from collections.abc import Mapping

import equinox as eqx

from gee_jax.blocks.array_inputs import block_on_arrays
from gee_jax.blocks.composition import Composition
from gee_jax.blocks.specification import Place, Settings, Specification
from gee_jax.engine.equation import Declared, Draft, Equation, System
from gee_jax.errors import DataError
from gee_jax.formulas.functions import callers_values
from gee_jax.formulas.terms import two_sided
from gee_jax.models.correlations import SUBCLUSTER, CorrelationLike, Nested, resolve_correlation
from gee_jax.models.families import FamilyLike, resolve_family
from gee_jax.models.links import LinkLike
from gee_jax.types import ArrayFunction

Members = dict[Place, Equation | Specification]


class Regression(Declared):
    """A GLM or a GEE as one block of a `stack`, or alone as a system: U_i = D'V⁻¹W(y − μ).

    It finds its own starting values and labels. Other blocks read its fitted mean as `row["<block>"]`, and under each
    setting of `at` as `row["<block>.<setting>"]`. Those are functions of θ, so the variance allows for estimating them.

    Args:
        formula: The model for the mean, such as `"y ~ a * age"`. Variables of yours in it keep their present values.
        family: A name such as `"gaussian"`, `"binomial"`, `"poisson"` or `"gamma"`, or a `Family`.
        link: A name such as `"identity"`, `"log"` or `"logit"`, or a function. The default is the family's own.
        corr: The working correlation, such as `"exchangeable"` or `"ar1"`. `gj.gee` lists them all.
        time: The column of visit times.
        offset: A column, or an expression such as `"log(years)"`. Fitted means include it.
        trials: The column of binomial trials. Fitted means are then proportions.
        weights: W, which multiplies the residuals: a column, or a function `(theta, row)` that is differentiated.
        where: The rows that enter the block: a column, a condition such as `"y.notna()"`, or a function of `row`.
            Outside them the response may be missing, and fitted means still exist.
        at: Settings by name, each with values by column, as in `{"treated": {"a": 1}}`.
        nuisance: Solve this block and allow for it in the variance, but leave it out of `coef` and of p.
        m: The greatest lag of an m-dependent correlation. The default is 1.
        scale: A number at which to fix φ, or `"estimate"`. By default it is estimated, except that under independence
            it is 1 for the binomial and Poisson families.
        subcluster: For `corr="nested"`, the column of periods or subclusters.

    Examples:
        >>> import gee_jax as gj
        >>> arms = {"active": {"active": 1}, "placebo": {"active": 0}}
        >>> risk = gj.Regression("good ~ active + baseline", family="binomial", at=arms, nuisance=True)
        >>> gain = gj.Equation(lambda theta, row: row["risk.active"] - row["risk.placebo"] - theta["gain"], 0.0)
        >>> fit = gj.fit(gj.stack(risk=risk, gain=gain), gj.datasets.load("respiratory"), cluster="patient")
        >>> fit.coef.round(3).to_dict()
        {'gain': 0.242}
    """

    specification: Specification = eqx.field(static=True)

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
    ) -> None:
        two_sided(formula)
        if subcluster is None and isinstance(resolve_correlation(corr, m), Nested):
            raise DataError(
                "corr='nested' needs subcluster=, the column of periods or subclusters within each cluster."
            )
        family, at = resolve_family(family, link), {} if at is None else copy.deepcopy(at)
        corr = resolve_correlation(corr, m, None, None if subcluster is None else SUBCLUSTER)
        scope = callers_values(*(text for text in (formula, offset, where) if isinstance(text, str)))
        self.specification = Specification(
            formula, family, corr, scale, time, offset, trials, weights, where, at, bool(nuisance), scope, subcluster
        )

    def __repr__(self) -> str:
        return f"Regression({self.specification.formula!r})"

    def resolved(self) -> System:
        return _on_arrays(members_of(self))

    def among(self, members: Mapping[str, Equation | Declared]) -> System:
        return _on_arrays(members_of(Draft(tuple(members), tuple(members.values()))))


def members_of(system: System) -> Members:
    """Empty unless the system holds a `Regression`. One that stands alone names its blocks as `gee` does."""
    if isinstance(system, Regression):
        return {Place("mean", is_main=True): system.specification}
    members: Members = {}
    for name, member in system.members.items() if isinstance(system, Draft) else ():
        assert isinstance(member, Equation | Regression)
        members[Place(name)] = member if isinstance(member, Equation) else member.specification
    return members


def _on_arrays(members: Members) -> System:
    blocks = {
        place.name: member if isinstance(member, Equation) else block_on_arrays(place, member)
        for place, member in members.items()
    }
    return Composition(blocks).system
