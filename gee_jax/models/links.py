"""Link functions, by name or from a plain function."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.linalg import epsilon
from gee_jax.engine.traced_system import FrozenElementwise, frozen
from gee_jax.errors import DataError, choose

Elementwise = Callable[[Array], Array]


@dataclass(frozen=True)
class Link:
    name: str
    forward: Elementwise  # μ → η
    inverse: Elementwise  # η → μ
    is_probability: bool = False
    unreached: tuple[int, ...] = ()  # those of the means 0 and 1 that need an infinite η

    def __reduce__(self) -> tuple[Callable[..., "Link"], tuple[object, ...]]:
        """A named link stays the same object, so that a loaded fit shares compiled programs with others."""
        if LINKS.get(self.name) is self:
            return resolve_link, (self.name,)
        return Link, (self.name, self.forward, self.inverse, self.is_probability, self.unreached)

    def mean_and_slope(self, eta: Array) -> tuple[Array, Array]:
        """A probability stays just inside (0, 1) and keeps the slope it has there, so a row far out still counts."""
        if self.is_probability:
            edge = jnp.asarray(100 * epsilon())
            eta = jnp.clip(eta, self.forward(edge**2), self.forward(1 - edge))
        return jax.jvp(self.inverse, (eta,), (jnp.ones_like(eta),))


# A link's name, or a function that is the link or its inverse.
LinkLike: TypeAlias = str | Link | Elementwise

_probability = functools.partial(Link, is_probability=True, unreached=(0, 1))


def _normal_quantile(mu: Array) -> Array:
    return 2**0.5 * jax.lax.erf_inv(2 * jnp.maximum(mu, epsilon()) - 1)


def _same(x: Array) -> Array:
    return x


LINKS = {
    link.name: link
    for link in (
        Link("identity", _same, _same),
        Link("log", jnp.log, jnp.exp, unreached=(0,)),
        _probability("logit", lambda mu: jnp.log(mu / (1 - mu)), jax.nn.sigmoid),
        _probability("probit", _normal_quantile, lambda eta: jax.lax.erfc(-eta * 0.5**0.5) / 2),
        _probability("cloglog", lambda mu: jnp.log(-jnp.log1p(-mu)), lambda eta: -jnp.expm1(-jnp.exp(eta))),
        Link("inverse", jnp.reciprocal, jnp.reciprocal, unreached=(0,)),
        Link("inverse_squared", lambda mu: mu**-2, jax.lax.rsqrt),
        Link("sqrt", jnp.sqrt, lambda eta: jnp.where(eta > 0, eta**2, jnp.nan)),
    )
}
SCALE_LINKS = {name: LINKS[name] for name in ("log", "identity", "inverse", "sqrt")}
CORRELATION_LINKS = {
    "fisherz": Link("fisherz", lambda rho: 2 * jnp.arctanh(rho), lambda eta: jnp.tanh(eta / 2)),
    **{name: LINKS[name] for name in ("identity", "log", "logit")},
}


def resolve_link(link: LinkLike, table: dict[str, Link] = LINKS) -> Link:
    if isinstance(link, Link):
        return link
    return _from_function(link) if callable(link) else choose("link", link, table)


def _from_function(function: Elementwise) -> Link:
    """A link maps means onto the real line, so a positive increasing function of the whole line is an inverse link."""
    name, elementwise = getattr(function, "__name__", "custom"), jnp.vectorize(function)
    try:
        with jax.ensure_compile_time_eval():
            values = np.asarray(elementwise(jnp.array([-3.0, -1.0, 0.0, 1.0, 3.0, -80.0, 80.0])))
            probe, far_out = values[:5], values[5:]
    except TypeError as error:
        raise DataError(f"The link {name!r} must be a function of one number, written with jax.numpy.") from error
    if (probe > 0).all() and (np.diff(probe) > 0).all():
        limits = tuple(mean for mean in (0, 1) if abs(far_out[mean] - mean) < 0.01)
        return Link(f"inverse of {name}", _Inverse(elementwise, 0.0), elementwise, unreached=limits)
    poles = tuple(mean for mean in (0, 1) if abs(probe[2 + mean]) > 1e6)
    return Link(name, elementwise, _Inverse(elementwise, 0.5), unreached=poles)


@dataclass(frozen=True)
class _Inverse:
    function: Elementwise
    anchor: float

    def __call__(self, target: Array) -> Array:
        return _inverted(self.function, self.anchor)(target)


@frozen.register
def _frozen_link(link: Link) -> Link:
    """A link made from the user's function is that function one way, and its `_Inverse` the other."""
    if isinstance(link.inverse, _Inverse):
        forward = FrozenElementwise.of(link.forward)
        return replace(link, forward=forward, inverse=replace(link.inverse, function=forward))
    if isinstance(link.forward, _Inverse):
        inverse = FrozenElementwise.of(link.inverse)
        return replace(link, forward=replace(link.forward, function=inverse), inverse=inverse)
    return link


def _inverted(function: Elementwise, anchor: float) -> Elementwise:
    """The inverse of a monotone function that is finite at `anchor`, by damped Newton steps. NaN out of its range."""

    def value_and_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))

    @jax.custom_jvp
    def inverse(target: Array) -> Array:
        def newton_step(x: Array) -> tuple[Array, Array]:
            value, slope = value_and_slope(x)
            return target - value, (target - value) / slope

        def unsettled(x: Array, tolerance: float) -> Array:
            miss, step = newton_step(x)
            return (jnp.abs(step) > tolerance * jnp.abs(x)) & (jnp.abs(miss) > tolerance * jnp.abs(target))

        def improve(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
            count, x, length = state
            miss, step = newton_step(x)
            better = jnp.abs(newton_step(x + length * step)[0]) < jnp.abs(miss)
            moved = jnp.where(better, x + length * step, x)
            return count + 1, moved, jnp.minimum(1, length * jnp.where(better, 2, 0.5))

        start = (0, jnp.full_like(target, anchor), jnp.ones_like(target))
        x = jax.lax.while_loop(lambda s: (s[0] < 300) & unsettled(s[1], epsilon() ** 0.75).any(), improve, start)[1]
        return jnp.where(unsettled(x, epsilon() ** 0.5), jnp.nan, x + newton_step(x)[1])

    @inverse.defjvp
    def derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        x = inverse(*primals)
        return x, tangents[0] / value_and_slope(x)[1]

    return inverse
