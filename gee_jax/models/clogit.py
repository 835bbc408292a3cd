"""Conditional logistic regression."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation, System
from gee_jax.engine.layout import Blocks
from gee_jax.errors import whole_number
from gee_jax.models.mean import linear, zero_coefficients


class Clogit(System):
    """The exact likelihood of each stratum's cases given their number: U_i = Σx·y − E(Σx·y | Σy).

    Reads `"y"` (cases) and `"x"`, and where present `"trials"` and `"stratum"`, which numbers the strata within a
    cluster from 0 to at most n − 1. Without it each cluster is one stratum.

    Args:
        max_subjects: A bound on the subjects in a stratum; a larger stratum makes the solve fail. The default is n, or
            1,000 with `"trials"`.

    Examples:
        >>> import gee_jax as gj
        >>> data = gj.Clusters({"y": [[0, 1], [0, 1], [0, 1], [1, 0]], "x": [[[0.0], [1.0]]] * 4})
        >>> print(gj.solve(gj.models.Clogit(), data).coef.round(3))  # log(3/1)
        [1.099]
    """

    max_subjects: int | None = eqx.field(static=True)

    def __init__(self, *, max_subjects: int | None = None) -> None:
        self.max_subjects = None if max_subjects is None else whole_number("max_subjects", max_subjects, 1)

    def blocks(self) -> Mapping[str, Equation]:
        return {"mean": Equation.from_loss(self._loss, zero_coefficients, level="cluster", information=True)}

    def _loss(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        """Minus the log of P(y)/P(Σy), for independent binomials at any common intercept."""
        stratum = rows["stratum"].astype(int) if "stratum" in rows else jnp.zeros(len(mask), int)
        strata = len(mask) if "stratum" in rows else 1
        total = partial(jax.ops.segment_sum, segment_ids=stratum, num_segments=strata)
        trials, cases = only(mask, rows.get("trials", 1) * jnp.ones(len(mask))), only(mask, rows["y"].astype(float))
        limit = self.max_subjects or (1000 if "trials" in rows else len(mask))
        valid = (total(trials) <= limit).all() & ((cases >= 0) & (cases <= trials) & (stratum < strata)).all()
        informative = ((total(cases) > 0) & (total(cases) < total(trials)))[stratum]
        trials, cases = only(informative, trials), only(informative, cases)

        eta = linear(rows["x"], theta["mean"])
        eta = eta + _intercept(jax.lax.stop_gradient(eta), trials, total(cases), total, stratum)[stratum]
        joint = (cases * eta - trials * jax.nn.softplus(eta)).sum()
        chance = _chance_of_total(jax.nn.sigmoid(eta), trials, total(cases), total, limit)
        return (jnp.log(chance).sum() - joint) * jnp.where(valid, 1, jnp.nan)


def _intercept(eta: Array, trials: Array, cases: Array, total: Callable[[Array], Array], stratum: Array) -> Array:
    """The intercepts that make each stratum's total its expectation. They cancel, and serve only precision."""

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, half = bracket
        too_high = total(trials * jax.nn.sigmoid(eta + middle[stratum])) > cases
        return middle + jnp.where(too_high, -half, half), half / 2

    reach = jnp.abs(eta).max() + jnp.log1p(trials.sum())
    return only(cases > 0, jax.lax.fori_loop(0, 24, bisect, (jnp.zeros_like(cases), reach / 2))[0])


def _chance_of_total(p: Array, trials: Array, cases: Array, total: Callable[[Array], Array], limit: int) -> Array:
    """P(Σy = cases) in each stratum, by inverting the characteristic function at M points.

    That is exact for M > subjects. At its own mean the total has a chance of at least 1/(subjects + 1), so nothing
    overflows or cancels, and by Hoeffding's bound M > 5√subjects is exact to rounding as well.
    """
    half = math.ceil(min(limit, 5 * math.sqrt(limit)) / 2)  # M is odd, so no factor below is ever zero
    angle = 2 * jnp.pi * jnp.arange(1, half + 1)[None, :] / (2 * half + 1)
    p, trials = p[:, None], trials[:, None]
    log_modulus = total(trials * jnp.log1p(-4 * p * (1 - p) * jnp.sin(angle / 2) ** 2) / 2)
    phase = total(trials * jnp.arctan2(p * jnp.sin(angle), 1 - p + p * jnp.cos(angle))) - cases[:, None] * angle
    return (1 + 2 * (jnp.exp(log_modulus) * jnp.cos(phase)).sum(1)) / (2 * half + 1)
