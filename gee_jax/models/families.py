"""Families: a variance function with a link."""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

from gee_jax.engine.traced_system import FrozenElementwise, frozen
from gee_jax.errors import DataError, choose, is_number
from gee_jax.models.links import LinkLike, resolve_link

_NEGATIVE_BINOMIAL = "negative_binomial"


@dataclass(frozen=True)
class Family:
    """A variance function and a link: var(y) = φ v(μ), with g(μ) = x'β.

    Args:
        variance: v(μ), written with `jax.numpy`.
        link: A link's name or a function. A function is taken as g and inverted numerically, unless it is positive and
            increasing on the whole real line, like `exp` or `sigmoid`: that can only be g⁻¹.
        name: Its name in tables.

    Examples:
        >>> import gee_jax as gj
        >>> family = gj.Family(lambda mu: mu + mu**2, link="log", name="geometric")
        >>> gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}, family=family).coef.round(3).to_dict()  # log(3.5)
        {'Intercept': 1.253}
    """

    variance: Callable[[Array], Array]
    link: Any = "identity"  # given as a LinkLike, and a Link from then on
    name: str = "custom"

    def __post_init__(self) -> None:
        if not callable(self.variance):
            raise DataError(f"A Family needs a variance function first, as in lambda mu: mu, not {self.variance!r}.")
        object.__setattr__(self, "link", resolve_link(self.link))

    @staticmethod
    def negative_binomial(alpha: float, link: LinkLike = "log") -> "Family":
        """The negative binomial family, v(μ) = μ + αμ². As text: `"negative_binomial(0.5)"`.

        Args:
            alpha: The dispersion α, which is 1/θ in R's MASS. To estimate it, use `"negative_binomial"` alone.
            link: A link's name or a function.

        Returns:
            A `Family`.

        Examples:
            >>> import gee_jax as gj
            >>> float(gj.Family.negative_binomial(0.5).variance(4.0))
            12.0
        """
        if not (is_number(alpha) and 0 <= alpha < math.inf):
            raise DataError(f"The negative binomial's alpha must be a number of at least 0, not {alpha!r}.")
        return Family(Polynomial(1, float(alpha)), link, f"negative_binomial({alpha:g})")

    @staticmethod
    def tweedie(power: float, link: LinkLike = "log") -> "Family":
        """The Tweedie family, v(μ) = μ^power. As text: `"tweedie(1.5)"`.

        Args:
            power: A number of at least 1.
            link: A link's name or a function.

        Returns:
            A `Family`.

        Examples:
            >>> import gee_jax as gj
            >>> round(float(gj.Family.tweedie(1.5).variance(4.0)), 2)
            8.0
        """
        if not (is_number(power) and 1 <= power < math.inf):
            raise DataError(f"The Tweedie power must be a number of at least 1, not {power!r}.")
        return Family(Polynomial(float(power)), link, f"tweedie({power:g})")


FamilyLike: TypeAlias = str | Family


def describe(family: Family) -> str:
    return f"{family.name}, {family.link.name} link"


def estimates_alpha(family: Family) -> bool:
    """Its own variance is then Poisson's, which serves for starting values and for checking a response."""
    return family.name == _NEGATIVE_BINOMIAL and family.variance == Polynomial(1)


def require_known_variance(family: Family, model: str) -> Family:
    if estimates_alpha(family):
        raise DataError(f"{model} cannot estimate the negative binomial's α. Give it, as in 'negative_binomial(0.5)'.")
    return family


@dataclass(frozen=True)
class Polynomial:
    """μ^power (1 + quadratic·μ), for positive μ."""

    power: float
    quadratic: float = 0

    def __call__(self, mu: Array) -> Array:
        power = int(self.power) if self.power % 1 == 0 else self.power  # a whole power compiles to products
        factor = 1 + self.quadratic * mu if self.quadratic else 1
        return jnp.where(mu > 0, mu**power * factor, jnp.nan)


_FAMILIES: dict[str, Any] = {
    "gaussian": Family(jnp.ones_like, "identity", "gaussian"),
    "binomial": Family(Polynomial(1, -1), "logit", "binomial"),
    "poisson": Family(Polynomial(1), "log", "poisson"),
    "gamma": Family(Polynomial(2), "inverse", "gamma"),
    "inverse_gaussian": Family(Polynomial(3), "inverse_squared", "inverse_gaussian"),
    "negative_binomial": Family.negative_binomial,
    "tweedie": Family.tweedie,
}


@frozen.register
def _frozen_family(family: Family) -> Family:
    built_in = isinstance(family.variance, Polynomial) or family.variance is jnp.ones_like
    variance = family.variance if built_in else FrozenElementwise.of(family.variance)
    return replace(family, variance=variance, link=frozen(family.link))


def resolve_family(family: FamilyLike, link: LinkLike | None = None) -> Family:
    if not isinstance(family, Family):
        family = _from_text(str(family))
    return family if link is None else replace(family, link=link)


@functools.cache
def _from_text(text: str) -> Family:
    call = re.fullmatch(r"(.*?)\(\s*(-?\d+\.?\d*(?:e-?\d+)?|\.\d+)\s*\)\s*", text)
    entry = choose("family", call[1] if call else text, _FAMILIES)
    if isinstance(entry, Family) and call:
        raise DataError(f"The {entry.name} family takes no parameter. Write family={entry.name!r}.")
    if entry is Family.negative_binomial and not call:
        return Family(Polynomial(1), "log", _NEGATIVE_BINOMIAL)
    if not isinstance(entry, Family) and not call:
        raise DataError(f"The family {text!r} needs its parameter, as in 'tweedie(1.5)'.")
    return entry(float(call[2])) if call else entry
