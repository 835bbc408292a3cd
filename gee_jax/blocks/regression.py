"""`Regression`."""

import copy
from collections.abc import Mapping

import equinox as eqx

from gee_jax.blocks.array_inputs import block_on_arrays
from gee_jax.blocks.composition import Composition
from gee_jax.blocks.place import Place
from gee_jax.blocks.specification import Settings, Specification
from gee_jax.design.functions import callers_values
from gee_jax.design.terms import two_sided
from gee_jax.engine.equation import Declared, Draft, Equation, System
from gee_jax.errors import DataError
from gee_jax.models.correlation_names import CorrelationLike, resolve_correlation
from gee_jax.models.families import FamilyLike, resolve_family
from gee_jax.models.links import LinkLike
from gee_jax.models.nested import SUBCLUSTER, Nested
from gee_jax.types import ArrayFunction

Members = dict[Place, Equation | Specification]


class Regression(Declared):
    """A GLM or a GEE as one block of a `stack`, or alone as a system: U_i = D'V⁻¹W(y − μ).

    It finds its own starting values and labels. Other blocks read its fitted mean as `row["<block>"]`, and under each
    setting of `at` as `row["<block>.<setting>"]`. Those are functions of θ, so the variance allows for estimating them.

    Args:
        formula: Such as `"y ~ a * age"`. Variables of yours in it keep the values that they have now.
        family: As in `gee`.
        link: As in `gee`.
        corr: As in `gee`. Under independence φ is as in `glm`.
        time: The column of visit times.
        offset: A column, or an expression such as `"log(years)"`. Fitted means include it.
        trials: The column of binomial trials. Fitted means are then proportions.
        weights: W, which multiplies the residuals: a column, or a function `(theta, row)` that is differentiated.
        where: The rows that enter the block: a column, a condition such as `"y.notna()"`, or a function of `row`.
            Outside them the response may be missing, and fitted means still exist.
        at: Settings by name, each with values by column, as in `{"treated": {"a": 1}}`.
        nuisance: Solve this block and allow for it in the variance, but leave it out of `coef` and of p.
        m: As in `gee`.
        scale: As in `glm`.
        subcluster: As in `gee`.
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
        self.specification = Specification(
            formula=formula,
            family=resolve_family(family, link),
            corr=resolve_correlation(corr, m, None, None if subcluster is None else SUBCLUSTER),
            scale=scale,
            time=time,
            offset=offset,
            trials=trials,
            weights=weights,
            where=where,
            at={} if at is None else copy.deepcopy(at),
            nuisance=bool(nuisance),
            subcluster=subcluster,
            scope=callers_values(*(text for text in (formula, offset, where) if isinstance(text, str))),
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
