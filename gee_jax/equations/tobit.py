"""A censored normal response (Tobin, 1958)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.blocks.regression import DeclaredRegression
from gee_jax.blocks.row_kind import Limits, Predictors, RowKind, average
from gee_jax.blocks.specification import Settings
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Separable
from gee_jax.errors import DataError, counted, is_number, warn
from gee_jax.formulas.model_inputs import ModelInputs
from gee_jax.formulas.sample import Sample
from gee_jax.models.special import log_normal_tail
from gee_jax.types import ArrayFunction, Numbers

_NEARLY = 0.005  # of the range


@dataclass(frozen=True, kw_only=True)
class _Tobit(RowKind):
    lower: float
    upper: float

    is_likelihood: ClassVar[bool] = True
    needs_residuals: ClassVar[bool] = True
    takes_fitted_response: ClassVar[bool] = False

    @property
    def description(self) -> str:
        limits = (
            f"{side} {limit:g}"
            for side, limit in (("below", self.lower), ("above", self.upper))
            if math.isfinite(limit)
        )
        return f"normal, censored {' and '.join(limits) or 'nowhere'}"

    def _side(self, y: Numbers) -> Numbers:
        """−1 at the lower limit and 1 at the upper. A limit may have been stored in single precision."""
        low, high = ((y == limit) | (y == float(np.float32(limit))) for limit in (self.lower, self.upper))
        return 1.0 * high - 1.0 * low

    def losses(self, rows: Rows, eta: Predictors) -> Array:
        side, z = self._side(rows["y"]), (rows["y"] - eta["mean"]) * jnp.exp(-eta["log_scale"])
        return jnp.where(side == 0, eta["log_scale"] + z**2 / 2, -log_normal_tail(side * z))

    def guess(self, rows: Rows, mask: Array) -> Array:
        beta, residuals = self.location(rows, mask, rows["y"])
        spread = jnp.log(average(residuals**2, rows, mask)) / 2
        return jnp.concatenate([beta, self.regress(rows, mask, spread, "log_scale")])

    def limits(self, rows: Mapping[str, Numbers]) -> Limits:
        y = rows["y"]
        is_seen = self._side(y) == 0
        return Limits(
            is_seen & ((y < self.lower) | (y > self.upper)),
            f"lie between {self.lower:g} and {self.upper:g}. If such values are censored, set them to the limit.",
            {"Every row is censored, so the estimates run to infinity. Check lower= and upper=.": is_seen},
        )

    def separable(self, rows: Rows, mask: Array) -> list[Separable]:
        return self.censored(rows, mask, self._side(rows["y"]))

    def read(self, sample: Sample, *, is_main: bool) -> ModelInputs:
        inputs = super().read(sample, is_main=is_main)
        y = inputs.columns["y"]
        concerns = [concern for end in (y.min(), y.max()) for concern in self._near_a_limit(y, end)]
        for concern in concerns:
            warn(concern)
        return inputs.adding(f"{counted(int(np.abs(self._side(y)).sum()), 'row')} censored.", *concerns)

    def _near_a_limit(self, y: np.ndarray, end: float) -> list[str]:
        """As when a limit such as log(50) was typed with a few digits."""
        gap, count = min(abs(end - self.lower), abs(end - self.upper)), np.count_nonzero(y == end)
        if self._side(np.asarray(end)) or count < 2 or gap > _NEARLY * np.ptp(y):
            return []
        return [f"{count:,} rows are {end!s}, just inside a limit, and so not censored. If they are, give that limit."]


class Tobit(DeclaredRegression):
    """Regression for a normal response that is only seen between limits. U is the score of its likelihood.

    With z = (y − x'β)/σ, a row adds log φ(z) − log σ, or log Φ(z) at the lower limit, or log Φ(−z) at the upper.
    The fitted mean is x'β, that of the response before censoring.

    Args:
        formula: Such as `"viral_load ~ arm"`. A censored response equals its limit.
        lower: The lower limit, if any.
        upper: The upper limit, if any.
        scale: The model for log σ, whose terms are labelled as in `log_scale.Intercept`.
        weights, where, at, nuisance, offset: As in `gj.Regression`.

    Examples:
        >>> import gee_jax as gj
        >>> pups = gj.datasets.load("rat_pups").eval("seen = weight.clip(upper=6.5)")
        >>> gj.fit(gj.equations.Tobit("seen ~ sex", upper=6.5), pups, cluster="litter").coef.round(2).to_dict()
        {'Intercept': 5.92, 'sex[T.male]': 0.22, 'log_scale.Intercept': -0.6}
    """

    def __init__(
        self,
        formula: str,
        lower: float | None = None,
        upper: float | None = None,
        *,
        scale: str = "~ 1",
        weights: str | ArrayFunction | None = None,
        where: str | ArrayFunction | None = None,
        at: Settings | None = None,
        nuisance: bool = False,
        offset: str | None = None,
    ) -> None:
        if lower is None and upper is None:
            raise DataError("A tobit model needs a limit, such as lower=0, or upper=, or both.")
        low, high = -math.inf if lower is None else lower, math.inf if upper is None else upper
        if not (is_number(low) and is_number(high) and low < high):
            raise DataError(f"lower and upper must be numbers, and lower the smaller, not {lower!r} and {upper!r}.")
        kind = _Tobit(lower=float(low), upper=float(high))
        self._declare(formula, kind, {"offset": offset}, weights, where, at, nuisance, {"log_scale": scale})
