"""Quantile regression (Koenker and Bassett, 1978)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from gee_jax.blocks.regression import DeclaredRegression
from gee_jax.blocks.row_kind import Predictors, RowKind, weigh
from gee_jax.blocks.specification import Settings
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation, with_fields
from gee_jax.engine.layout import Blocks
from gee_jax.engine.linalg import epsilon
from gee_jax.errors import chance
from gee_jax.models.check_loss import CheckLoss
from gee_jax.types import ArrayFunction


@dataclass(frozen=True, kw_only=True)
class _Quantile(RowKind):
    q: float

    has_loss: ClassVar[bool] = False
    is_convex: ClassVar[bool] = True
    needs_residuals: ClassVar[bool] = True

    @property
    def description(self) -> str:
        return f"quantile {self.q:g}"

    def residuals(self, theta: Blocks, rows: Rows, eta: Predictors) -> list[Array]:
        """The solution passes through p rows. Rounding must not choose their side, so they count in the nearer tail."""
        rounding = epsilon() ** 0.66 * (abs(rows["y"]) + abs(eta["mean"]))
        excess = rows["y"] - eta["mean"]
        is_below = excess <= rounding if self.q <= 0.5 else excess < -rounding
        return [jnp.where(jnp.isnan(excess), jnp.nan, self.q - is_below)]

    def guess(self, rows: Rows, mask: Array) -> Array:
        return self.regress(rows, mask, rows["y"])

    def blocks(self) -> Mapping[str, Equation]:
        return {"mean": with_fields(super().blocks()["mean"], {"exact_form": self._check_loss})}

    def _check_loss(self, theta: Blocks, rows: Rows, mask: Array) -> CheckLoss:
        weights = weigh(1.0, rows, mask)
        design, target = rows["x"] * weights[:, None], (rows["y"] - rows.get("offset", 0.0)) * weights
        return CheckLoss(only(mask, design), only(mask, target), jnp.full(len(mask), self.q))


class Quantile(DeclaredRegression):
    """Quantile regression: U = (q − 1[y ≤ x'β]) x, which minimises the check loss.

    The estimate is the exact solution. Where several have the same loss, as for the median of an even number of values,
    it is one between them. Ω_i comes from induced smoothing.

    Args:
        formula: Such as `"cost ~ arm + age"`.
        q: The quantile, between 0 and 1.
        weights, where, at, nuisance, offset: As in `gj.Regression`.

    Examples:
        >>> import gee_jax as gj
        >>> model = gj.equations.Quantile("weight ~ litter_size", 0.3)
        >>> gj.fit(model, gj.datasets.load("rat_pups"), cluster="litter").coef.round(3).to_dict()
        {'Intercept': 6.616, 'litter_size': -0.064}
    """

    def __init__(
        self,
        formula: str,
        q: float = 0.5,
        *,
        weights: str | ArrayFunction | None = None,
        where: str | ArrayFunction | None = None,
        at: Settings | None = None,
        nuisance: bool = False,
        offset: str | None = None,
    ) -> None:
        kind = _Quantile(q=chance("q", q, 0.5), smooth=False)
        self._declare(formula, kind, {"offset": offset}, weights, where, at, nuisance)
