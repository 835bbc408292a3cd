"""Beta regression (Ferrari and Cribari-Neto, 2004)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from gee_jax.blocks.regression import DeclaredRegression
from gee_jax.blocks.row_kind import Limits, Predictors, RowKind, average
from gee_jax.blocks.specification import Settings
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.layout import Blocks
from gee_jax.models.families import resolve_family
from gee_jax.models.links import LINKS, Link
from gee_jax.models.mean import linear, start_mean
from gee_jax.models.special import digamma
from gee_jax.types import ArrayFunction, Numbers


@dataclass(frozen=True, kw_only=True)
class _Beta(RowKind):
    is_likelihood: ClassVar[bool] = True

    @property
    def description(self) -> str:
        return "beta, logit link"

    @property
    def link(self) -> Link:
        return LINKS["logit"]

    def _shapes(self, eta: Predictors) -> tuple[Array, Array]:
        precision = jnp.exp(eta["log_precision"])
        return precision * jax.nn.sigmoid(eta["mean"]), precision * jax.nn.sigmoid(-eta["mean"])

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        return {} if self.is_chained else {"logs": only(mask, jnp.stack(_logs(Rows(y=rows["y"])), axis=1))}

    def losses(self, rows: Rows, eta: Predictors) -> Array:
        (a, b), (log_y, log_rest) = self._shapes(eta), _logs(rows)
        return gammaln(a) + gammaln(b) - gammaln(a + b) - a * log_y - b * log_rest

    def residuals(self, theta: Blocks, rows: Rows, eta: Predictors) -> list[Array]:
        """Written out, since JAX's own slope of the digamma function is slow."""
        (a, b), (log_y, log_rest) = self._shapes(eta), _logs(rows)
        first, second = log_y - digamma(a), log_rest - digamma(b)
        return [a * b / (a + b) * (first - second), a * first + b * second + (a + b) * digamma(a + b)]

    def guess(self, rows: Rows, mask: Array) -> Array:
        beta = start_mean(resolve_family("binomial"), Rows({**rows, "x": self.designs(rows["x"])["mean"]}), mask)
        mean = jax.nn.sigmoid(linear(self.designs(rows["x"])["mean"], beta) + rows.get("offset", 0.0))
        precision = average(mean * (1 - mean), rows, mask) / average((rows["y"] - mean) ** 2, rows, mask) - 1
        return jnp.concatenate([beta, self.regress(rows, mask, jnp.log(precision.clip(0.1)), "log_precision")])

    def limits(self, rows: Mapping[str, Numbers]) -> Limits:
        fix = "For proportions that reach 0 or 1, use Regression(family='binomial')."
        return Limits((rows["y"] <= 0) | (rows["y"] >= 1), f"lie strictly between 0 and 1. {fix}")


def _logs(rows: Rows) -> tuple[Array, Array]:
    """Of y and of 1 − y. They are prepared, unless the response moves."""
    return (rows["logs"][:, 0], rows["logs"][:, 1]) if "logs" in rows else (jnp.log(rows["y"]), jnp.log1p(-rows["y"]))


class Beta(DeclaredRegression):
    """Regression for a proportion with a beta distribution. U is the score of its likelihood.

    The shapes are μφ and (1 − μ)φ, with logit μ = x'β and log φ = z'γ. So var(y) = μ(1 − μ)/(1 + φ).

    Args:
        formula: Such as `"share ~ arm"`. The response lies strictly between 0 and 1.
        precision: The model for log φ, whose terms are labelled as in `log_precision.Intercept`.
        weights, where, at, nuisance, offset: As in `gj.Regression`.

    Examples:
        >>> import gee_jax as gj
        >>> data = {"share": [0.2, 0.35, 0.1, 0.6, 0.45, 0.8], "treated": [0, 0, 0, 1, 1, 1]}
        >>> gj.fit(gj.equations.Beta("share ~ treated"), data).coef.round(2).to_dict()
        {'Intercept': -1.26, 'treated': 1.75, 'log_precision.Intercept': 2.54}
    """

    def __init__(
        self,
        formula: str,
        precision: str = "~ 1",
        *,
        weights: str | ArrayFunction | None = None,
        where: str | ArrayFunction | None = None,
        at: Settings | None = None,
        nuisance: bool = False,
        offset: str | None = None,
    ) -> None:
        self._declare(formula, _Beta(), {"offset": offset}, weights, where, at, nuisance, {"log_precision": precision})
