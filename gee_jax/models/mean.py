"""The regression for the mean, which every GEE shares."""

from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.arrays import either
from gee_jax.engine.chunks import chunk_length, fold_chunks, only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Separable
from gee_jax.engine.layout import Blocks
from gee_jax.engine.linalg import FUSED_SIZE, invert, matmul
from gee_jax.engine.scores import combine
from gee_jax.models.families import Family, Polynomial

Values = TypeVar("Values", Array, np.ndarray)

_LARGEST_COPY = 2**20  # numbers in a design, beyond which a weighted copy costs more than its product


class Fitted(NamedTuple, Generic[Values]):
    """Row by row. With trials, `y` and `mu` are proportions."""

    y: Values
    mu: Values
    slope: Values  # dμ/dη
    precision: Values  # 1/sd, at a scale of one

    @property
    def pearson(self) -> Values:
        return (self.y - self.mu) * self.precision


def linear(design: Array, coefficients: Array) -> Array:
    return matmul(design, coefficients[:, None])[..., 0]


def fitted(family: Family, beta: Array, rows: Rows, design: str = "x") -> Fitted[Array]:
    return fitted_at(family, linear(rows[design], beta) + rows.get("offset", 0), rows)


def fitted_at(family: Family, eta: Array, rows: Rows) -> Fitted[Array]:
    mu, slope = family.link.mean_and_slope(eta)
    weight = rows.get("trials", 1) * rows.get("precision_weights", 1)
    return Fitted(rows["y"] / rows.get("trials", 1), mu, slope, jnp.sqrt(weight / family.variance(mu)))


def start_mean(family: Family, rows: Rows, mask: Array, design: str = "x", *, shrunk: bool = False) -> Array:
    """One scoring step from halfway between y and its mean, or a constant fit if that step leaves the domain.

    `shrunk` adds half an event to that mean, for a model that allows every response to be the same.
    """
    y = rows["y"] / rows.get("trials", 1)
    average = (only(mask, y).sum() + 0.5 * shrunk) / (mask.sum() + shrunk)

    def linked(mu: Array) -> tuple[Array, Array, Array]:
        """μ, g(μ) and g'(μ)."""
        eta, stretch = jax.jvp(family.link.forward, (mu,), (jnp.ones_like(mu),))
        return mu, eta, stretch

    halfway, overall = linked((y + average) / 2), linked(average)
    (mu, eta, stretch), constant = either(jnp.isfinite(halfway[1]), halfway, overall), overall[1]
    targets = jnp.stack([eta + (y - mu) * stretch, jnp.broadcast_to(constant, y.shape)], axis=1)
    targets = targets - jnp.reshape(rows.get("offset", 0), (-1, 1))
    weights = rows.get("trials", 1) * rows.get("precision_weights", 1) / (stretch**2 * family.variance(mu))
    step, fallback = least_squares(rows[design], targets, only(mask, weights)).T
    return jnp.where(jnp.isfinite(only(mask, fitted(family, step, rows, design).pearson).sum()), step, fallback)


def unreached_means(family: Family) -> tuple[int, ...]:
    """Those of the responses 0 and 1 that may occur, and that only an infinite linear predictor gives."""
    is_positive = isinstance(family.variance, Polynomial) and family.variance.power >= 2
    return () if is_positive else family.link.unreached


def separable_mean(unreached: tuple[int, ...], rows: Rows, mask: Array, *, correlated: bool) -> list[Separable]:
    if not unreached:
        return []
    y, trials = rows["y"], rows.get("trials", 1)
    side = 1.0 * ((y == trials) & (1 in unreached)) - 1.0 * ((y == 0) & (0 in unreached))
    used = mask & (trials * rows.get("sampling_weights", 1) * rows.get("precision_weights", 1) > 0)
    return [Separable("mean", rows["x"], side, used, correlated)]


def zero_coefficients(theta: Blocks, rows: Rows, mask: Array) -> Array:
    return jnp.zeros(rows["x"].shape[-1])


def least_squares(design: Array, targets: Array, weights: Array) -> Array:
    """Weighted least squares, as for the starting values of a model.

    Args:
        design: `[rows, p]`.
        targets: The responses, `[rows]`, or several columns of them.
        weights: One for each row. A mask serves.

    Returns:
        The coefficients, `[p]`, or a column of them for each response.

    Examples:
        >>> import jax.numpy as jnp
        >>> from gee_jax.models.mean import least_squares
        >>> x = jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
        >>> print(least_squares(x, jnp.array([1.0, 3.0, 5.0]), jnp.ones(3)).round(2))
        [1. 2.]
    """

    def products(design: Array, targets: Array, weights: Array) -> Array:
        if design.shape[1] < FUSED_SIZE:  # column by column, so that no joined copy is made
            return jnp.stack([combine(design, each * weights) for each in (*design.T, *jnp.atleast_2d(targets.T))], 1)
        return jax.vmap(partial(combine, design), 1, 1)(jnp.column_stack([design, targets]) * weights[:, None])

    def on_chunk(rows: tuple[Array, Array, Array], fresh: Array) -> tuple[None, Array]:
        return None, products(*rows[:2], only(fresh, rows[2]))

    if design.size <= _LARGEST_COPY:
        both = products(design, targets, weights)
    else:
        columns = design.shape[1]
        both = fold_chunks(on_chunk, (design, targets, weights), max(4 * columns, chunk_length(8 * columns)))[1]
    return matmul(invert(both[:, : len(both)])[0], both[:, len(both) :]).reshape(-1, *targets.shape[1:])


def start_scale(family: Family, beta: Array, rows: Rows, mask: Array) -> Array:
    return only(mask, fitted(family, beta, rows).pearson ** 2).sum() / mask.sum()
