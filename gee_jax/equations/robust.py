"""Robust regression, with the scale by Huber's (1964) Proposal 2."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.blocks.regression import DeclaredRegression
from gee_jax.blocks.row_kind import Predictors, RowKind, weigh
from gee_jax.blocks.specification import Settings
from gee_jax.blocks.starts import stride_for
from gee_jax.engine.arrays import repeat
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation
from gee_jax.engine.layout import Blocks
from gee_jax.errors import DataError, choose, is_number
from gee_jax.models.mean import least_squares, linear
from gee_jax.tracing.marks import working
from gee_jax.types import ArrayFunction, Theta

_CUT = 1.345  # for the scale, whatever the loss
# E min(z², cut²) for a standard normal z.
_EXPECTED = _CUT**2 + (1 - _CUT**2) * math.erf(_CUT / 2**0.5) - _CUT * math.sqrt(2 / math.pi) * math.exp(-(_CUT**2) / 2)
_SETTLED, _MOST_ROUNDS = 1e-3, 200  # of the scale; rounds of reweighting
_SCALE_ROUNDS = 30


@dataclass(frozen=True, kw_only=True)
class _Robust(RowKind):
    is_tukey: bool
    k: float

    has_loss: ClassVar[bool] = False
    is_convex: ClassVar[bool] = True
    needs_residuals: ClassVar[bool] = True

    @property
    def description(self) -> str:
        return f"{'Tukey' if self.is_tukey else 'Huber'}'s loss, k = {self.k:g}"

    def _psi(self, z: Array) -> Array:
        return z * (1 - jnp.minimum((z / self.k) ** 2, 1)) ** 2 if self.is_tukey else jnp.clip(z, -self.k, self.k)

    def _standard(self, theta: Blocks, rows: Rows, eta: Predictors) -> Array:
        return (rows["y"] - eta["mean"]) / jnp.where(theta["scale"] > 0, theta["scale"], jnp.nan)

    def residuals(self, theta: Blocks, rows: Rows, eta: Predictors) -> list[Array]:
        return [self._psi(self._standard(theta, rows, eta))]

    def blocks(self) -> Mapping[str, Equation]:
        """Weights have no unit of their own, so the p that is taken from N counts in their mean."""
        scale = Equation(self._scale, self._start_scale, level="cluster", nuisance=True, adjustment=self._minus_p)
        weight = Equation(self._weight, self._start_weight, level="cluster", nuisance=True)
        return {**super().blocks(), "scale": scale} | ({"weight": weight} if self.is_weighted else {})

    def _scale(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        z = self._standard(theta, rows, self.eta_at(theta["mean"], rows))
        return weigh(jnp.minimum(z**2, _CUT**2) - _EXPECTED, rows, mask).sum()

    def _minus_p(self, theta: Blocks) -> Array:
        return theta["mean"].size * _EXPECTED * theta.get("weight", jnp.ones(()))

    def _weight(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        weights = weigh(1.0, rows, mask)
        return only(working(weights) != 0, weights - theta["weight"]).sum()

    def _start_weight(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        weights = weigh(1.0, rows, mask)
        return weights.sum() / (weights != 0).sum()

    def guess(self, rows: Rows, mask: Array) -> Array:
        """Reweighted least squares from the plain one. Tukey's loss has other minima, and this leads to MASS's."""
        beta, residuals = self.location(rows, mask, rows["y"])
        design, weights = rows["x"], weigh(1.0, rows, mask)

        def reweighted(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
            change, scale, _, rounds = state
            left = residuals - linear(design, change)
            z = left / (new := _next_scale(left, weights, scale, len(beta)))
            step = least_squares(design, left, weights * jnp.where(z == 0, 1, self._psi(z) / z))
            moved = jnp.sqrt((weights * linear(design, step) ** 2).sum() / weights.sum()) + abs(new - scale)
            return change + step, new, moved > _SETTLED * new, rounds + 1

        first = (0 * beta, _first_scale(residuals, weights), jnp.asarray(True), 0)
        change = jax.lax.while_loop(lambda state: state[2] & (state[3] < _MOST_ROUNDS), reweighted, first)[0]
        return beta + jnp.nan_to_num(change)

    def _start_scale(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        some = slice(None, None, stride_for(len(mask), 1))
        weights = weigh(1.0, rows, mask)
        residuals = only(mask, rows["y"] - self.eta_at(theta["mean"], rows)["mean"])
        rough, p = _first_scale(residuals[some], weights[some]), theta["mean"].size
        # Settled for these residuals, or Newton steps might end between two of Tukey's minima.
        rough = repeat(_SCALE_ROUNDS, lambda _, scale: _next_scale(residuals[some], weights[some], scale, p), rough)
        return _next_scale(residuals, weights, jnp.where(rough > 0, rough, abs(residuals).max()), p)

    def why_unsolved(self, response: np.ndarray) -> str | None:
        values, counts = np.unique(response, return_counts=True)
        if (share := counts.max() / len(response)) < 1 - _EXPECTED / _CUT**2:
            return None
        return (
            f"The response is {values[counts.argmax()]:g} in {share:.0%} of the rows, so its robust scale falls to "
            "zero. Use a model for counts, or Tobit if that value is a limit."
        )

    def notes(self, theta: Theta) -> list[str]:
        return [f"Scale {theta['scale']:.4g}."]


def _first_scale(residuals: Array, weights: Array) -> Array:
    """From the median of the absolute residuals that are not zero."""
    counts = (weights > 0) & (residuals != 0)
    return 1.4826 * jnp.sort(jnp.where(counts, abs(residuals), jnp.inf))[(counts.sum() - 1) // 2]


def _next_scale(residuals: Array, weights: Array, scale: Array, p: int) -> Array:
    spare = weights.sum() * (1 - p / (weights != 0).sum())
    return jnp.sqrt((weights * jnp.minimum(residuals**2, (_CUT * scale) ** 2)).sum() / (_EXPECTED * spare))


class Robust(DeclaredRegression):
    """Robust regression: U = ψ(z) x with z = (y − x'β)/s, as MASS's `rlm(scale.est="Huber")`.

    The nuisance block `"scale"` solves Σ min(z², c²) = (N − p) E min(Z², c²) for s, with c = 1.345 and Z normal.

    Args:
        formula: Such as `"cost ~ arm + age"`.
        loss: `"huber"`, whose ψ clips z at ±k, or `"tukey"`, whose ψ is z(1 − z²/k²)² up to ±k and zero beyond.
        k: In units of s. The defaults, 1.345 and 4.685, are 95% efficient for normal errors.
        weights, where, at, nuisance, offset: As in `gj.Regression`.

    Examples:
        >>> import gee_jax as gj
        >>> model = gj.equations.Robust("weight ~ litter_size")
        >>> gj.fit(model, gj.datasets.load("rat_pups"), cluster="litter").coef.round(3).to_dict()
        {'Intercept': 7.043, 'litter_size': -0.073}
    """

    def __init__(
        self,
        formula: str,
        loss: str = "huber",
        k: float | None = None,
        *,
        weights: str | ArrayFunction | None = None,
        where: str | ArrayFunction | None = None,
        at: Settings | None = None,
        nuisance: bool = False,
        offset: str | None = None,
    ) -> None:
        is_tukey = choose("loss", loss, {"huber": False, "tukey": True, "bisquare": True})
        k = (4.685 if is_tukey else 1.345) if k is None else k
        if not (is_number(k) and 0 < k < math.inf):
            raise DataError(f"k must be a positive number of scales, such as 1.345, not {k!r}.")
        self._declare(formula, _Robust(is_tukey=is_tukey, k=float(k)), {"offset": offset}, weights, where, at, nuisance)
