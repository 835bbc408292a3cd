"""Accelerated failure time models."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.blocks.regression import DeclaredRegression
from gee_jax.blocks.row_kind import Limits, Predictors, RowKind, average
from gee_jax.blocks.specification import Settings
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Separable
from gee_jax.errors import DataError, choose, counted
from gee_jax.formulas.model_inputs import ModelInputs
from gee_jax.formulas.sample import Sample
from gee_jax.formulas.survival import read_events
from gee_jax.models.links import LINKS, Link
from gee_jax.models.special import log_normal_tail
from gee_jax.types import ArrayFunction, Numbers

# For each distribution, minus the log density of the error at z, and minus the log of its chance to exceed z.
_ERRORS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "weibull": lambda z: (jnp.exp(z) - z, jnp.exp(z)),
    "exponential": lambda z: (jnp.exp(z) - z, jnp.exp(z)),
    "lognormal": lambda z: (z**2 / 2, -log_normal_tail(z)),
    "loglogistic": lambda z: (2 * jax.nn.softplus(z) - z, jax.nn.softplus(z)),
}


@dataclass(frozen=True, kw_only=True)
class _AFT(RowKind):
    distribution: str

    is_likelihood: ClassVar[bool] = True
    takes_fitted_response: ClassVar[bool] = False

    @property
    def description(self) -> str:
        return f"accelerated failure time, {self.distribution}"

    @property
    def link(self) -> Link:
        return LINKS["log"]

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        return {"log_y": only(mask, jnp.log(rows["y"]))}

    def losses(self, rows: Rows, eta: Predictors) -> Array:
        log_scale = eta.get("log_scale", 0.0)
        density, survival = _ERRORS[self.distribution]((rows["log_y"] - eta["mean"]) * jnp.exp(-log_scale))
        return jnp.where(rows["event"] != 0, density + log_scale, survival)

    def guess(self, rows: Rows, mask: Array) -> Array:
        """Least squares on the log times, raised until a Weibull model expects as many events as there are."""
        logs = rows["log_y"]
        residuals, has_scale = self.location(rows, mask, logs)[1], len(self.predictors) > 1
        scale = jnp.sqrt(average(residuals**2, rows, mask)) if has_scale else jnp.ones(())
        rise = scale * jnp.log(average(jnp.exp(residuals / scale), rows, mask) / average(rows["event"], rows, mask))
        beta = self.regress(rows, mask, logs + rise)
        return jnp.concatenate([beta, self.regress(rows, mask, jnp.log(scale), "log_scale")]) if has_scale else beta

    def limits(self, rows: Mapping[str, Numbers]) -> Limits:
        needed = {"Every row is censored, so the estimates run to infinity. Code events as 1.": rows["event"] != 0}
        return Limits(
            rows["y"] <= 0, "be a time above zero. Correct those rows, or leave them out with where=.", needed
        )

    def separable(self, rows: Rows, mask: Array) -> list[Separable]:
        return self.censored(rows, mask, 1.0 * (rows["event"] == 0))

    def read(self, sample: Sample, *, is_main: bool) -> ModelInputs:
        events = read_events(sample)
        inputs = self.read_with(sample, event=events.values)
        return replace(
            inputs.adding(*events.notes, f"{counted(int(events.values.sum()), 'event')}."), event=events.event
        )


class AFT(DeclaredRegression):
    """An accelerated failure time model, log T = x'β + σε, as R's `survreg`. U is the score of its likelihood.

    With z = (log t − x'β)/σ, an event adds log f(z) − log σ, and a censored row log P(ε > z). So exp(β) is a ratio of
    times, and a positive β means longer survival. The fitted mean is exp(x'β), the time at which ε is zero.

    Args:
        formula: Such as `"Surv(time, event) ~ arm"`.
        distribution: That of T: `"weibull"`, `"exponential"` (σ = 1), `"lognormal"` or `"loglogistic"`.
        scale: The model for log σ, whose terms are labelled as in `log_scale.Intercept`.
        event: Where the formula has only the time on its left, the column that is 1 for an event.
        weights, where, at, nuisance, offset: As in `gj.Regression`.

    Examples:
        >>> import gee_jax as gj
        >>> data = {"weeks": [2, 3, 5, 7, 8, 11], "died": [1, 1, 1, 0, 1, 1], "treated": [0, 1, 0, 0, 1, 1]}
        >>> gj.fit(gj.equations.AFT("Surv(weeks, died) ~ treated"), data).coef.round(2).to_dict()
        {'Intercept': 1.83, 'treated': 0.26, 'log_scale.Intercept': -0.73}
    """

    def __init__(
        self,
        formula: str,
        distribution: str = "weibull",
        *,
        scale: str = "~ 1",
        event: str | None = None,
        weights: str | ArrayFunction | None = None,
        where: str | ArrayFunction | None = None,
        at: Settings | None = None,
        nuisance: bool = False,
        offset: str | None = None,
    ) -> None:
        names = {name: name for name in _ERRORS} | {"log-normal": "lognormal", "log-logistic": "loglogistic"}
        kind = _AFT(distribution=choose("distribution", distribution, names))
        if (is_fixed := kind.distribution == "exponential") and scale != "~ 1":
            raise DataError("The exponential distribution has no scale to model. Use distribution='weibull'.")
        roles = {"offset": offset, "event": event}
        self._declare(formula, kind, roles, weights, where, at, nuisance, {} if is_fixed else {"log_scale": scale})
