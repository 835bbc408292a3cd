"""Regressions for the mean, the scale and the correlation (Yan and Fine, 2004)."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation, Separable, System
from gee_jax.engine.layout import Blocks
from gee_jax.engine.linalg import invert
from gee_jax.errors import choose
from gee_jax.models.correlations.base import dense_solve, lags, pair_mask
from gee_jax.models.correlations.visits import by_wave, wave_pairs, waves
from gee_jax.models.families import Family, FamilyLike, require_known_variance, resolve_family
from gee_jax.models.gee import fixed_scale
from gee_jax.models.links import CORRELATION_LINKS, SCALE_LINKS, Link, LinkLike, resolve_link
from gee_jax.models.mean import (
    combine,
    fitted,
    least_squares,
    linear,
    separable_mean,
    start_mean,
    start_scale,
    unreached_means,
)
from gee_jax.tracing.marks import working

STRUCTURES = {name: name for name in ("independence", "exchangeable", "ar1", "unstructured", "regression")}


class GEE3(System):
    """Three stacked equations, with e the Pearson residuals:

        mean    D₁'V⁻¹(y − μ)           g₁(μ) = x'β
        scale   D₂'(e² − φ)/(2φ)        g₂(φ) = z'γ
        corr    D₃'(z − ρ)              g₃(ρ) = w'α,  z_jk = e_j e_k/√(φ_j φ_k)

    Reads `"y"` and `"x"`, and where present `"offset"`, `"time"` (as for `GEE`) and `"scale_x"` `[K, n, r]`.
    `corr="regression"` reads `"pair_x"` `[K, n, n, q]` above its diagonal.

    Args:
        family: A family's name or a `gj.Family`.
        link: A link's name or a function, in place of the family's own.
        scale: A number at which to fix the scale φ. By default it is estimated.
        scale_link: g₂, the link of the scale.
        corr: The working correlation: `"exchangeable"`, `"unstructured"`, `"regression"`, `"independence"`, or `"ar1"`,
            where ρ_jk = g₃⁻¹(α)^|t_j − t_k|.
        corr_link: g₃, the link of the correlation. Under `"fisherz"`, ρ = tanh(η/2).
        time_points: As for `GEE`.

    Examples:
        >>> import gee_jax as gj
        >>> data = gj.Clusters({"y": [[1.0, 2.0], [2.0, 4.0], [4.0, 5.0], [3.0, 7.0]], "x": [[[1, 0], [1, 1]]] * 4})
        >>> print(gj.solve(gj.models.GEE3(), data).coef.round(2))  # β, then γ, then α
        [2.5  2.   0.81 1.61]
    """

    family: Family = eqx.field(static=True)
    scale: float | None = eqx.field(static=True)
    scale_link: Link = eqx.field(static=True)
    corr: str = eqx.field(static=True)
    corr_link: Link = eqx.field(static=True)
    time_points: int | None = eqx.field(static=True)

    def __init__(
        self,
        family: FamilyLike = "gaussian",
        link: LinkLike | None = None,
        *,
        scale: float | None = None,
        scale_link: LinkLike = "log",
        corr: str = "exchangeable",
        corr_link: LinkLike = "fisherz",
        time_points: int | None = None,
    ) -> None:
        self.family = require_known_variance(resolve_family(family, link), "gee3")
        self.scale = None if scale is None else fixed_scale(scale)
        self.scale_link = resolve_link(scale_link, SCALE_LINKS)
        self.corr = choose("correlation", corr, STRUCTURES)
        self.corr_link = resolve_link(corr_link, CORRELATION_LINKS)
        self.time_points = time_points

    def blocks(self) -> Mapping[str, Equation]:
        blocks = {"mean": Equation(self._mean, self._start_mean, level="cluster", prepare=self._prepare)}
        if self.scale is None:
            blocks["scale"] = Equation(self._scale, self._start_scale, level="cluster")
        if self.corr != "independence":
            blocks["corr"] = Equation(self._corr, self._start_corr, level="cluster")
        return blocks

    def separable(self, rows: Rows, mask: Array) -> list[Separable]:
        return separable_mean(unreached_means(self.family), rows, mask, correlated=self.corr != "independence")

    def _mean(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        fit = fitted(self.family, theta["mean"], rows)
        slope, precision = working((fit.slope, fit.precision / jnp.sqrt(row_scales(self, theta, rows))))
        whitened = only(mask, precision * (fit.y - fit.mu))
        if self.corr != "independence":
            whitened = dense_solve(working(pair_correlations(self, theta["corr"], rows, mask)), mask, whitened)
        return combine(rows["x"], slope * precision * whitened)

    def _scale(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        phi, slope = self.scale_link.mean_and_slope(linear(rows["scale_x"], theta["scale"]))
        residual = fitted(self.family, theta["mean"], rows).pearson ** 2 - phi
        return combine(rows["scale_x"], only(mask, working(slope / (2 * phi)) * residual))

    def _corr(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        e = fitted(self.family, theta["mean"], rows).pearson / jnp.sqrt(row_scales(self, theta, rows))
        residual = only(pair_mask(mask), jnp.outer(e, e) - pair_correlations(self, theta["corr"], rows, mask))
        times_derivative = jax.vjp(lambda alpha: pair_correlations(self, alpha, rows, mask), working(theta["corr"]))[1]
        return times_derivative(residual)[0]

    def _prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        columns = {} if "scale_x" in rows else {"scale_x": jnp.ones((len(mask), 1))}
        if self.corr == "unstructured":
            columns |= waves(rows, mask, self.time_points)
        if self.corr == "ar1":
            columns["next_gap"] = jnp.where(pair_mask(mask), lags(rows, mask), jnp.inf).min(1)
        if self.corr == "regression":  # each row's share of the normal equations for the start
            design = only(pair_mask(mask), rows["pair_x"])
            columns |= {"pair_gram": jnp.einsum("jka,jkb->jab", design, design), "pair_sum": design.sum(1)}
        return columns

    def _start_mean(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        return start_mean(self.family, rows, mask)

    def _start_scale(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        constant = self.scale_link.forward(start_scale(self.family, theta["mean"], rows, mask))
        return least_squares(rows["scale_x"], jnp.full(len(mask), constant), mask)

    def _start_corr(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        """Slightly positive: at zero, AR(1) has no slope unless rows are one unit apart, and a log link no value."""
        if self.corr == "ar1":
            followed = jnp.isfinite(rows["next_gap"])
            return self.corr_link.forward(0.3 ** (followed.sum() / only(followed, rows["next_gap"]).sum()))[None]
        constant = self.corr_link.forward(jnp.asarray(0.01))
        if self.corr == "regression":
            return constant * invert(only(mask, rows["pair_gram"]).sum(0))[0] @ only(mask, rows["pair_sum"]).sum(0)
        return jnp.full(wave_pairs(rows) if self.corr == "unstructured" else 1, constant)


def row_scales(system: GEE3, theta: Blocks, rows: Rows) -> Array | float:
    """φ for each row, or the one fixed value."""
    return system.scale or system.scale_link.inverse(linear(rows["scale_x"], theta["scale"]))


def pair_correlations(system: GEE3, alpha: Array, rows: Rows, mask: Array) -> Array:
    """One cluster's ρ_jk, above the diagonal."""
    if system.corr == "unstructured":
        return by_wave(system.corr_link.inverse(alpha), rows)
    if system.corr == "regression":
        return system.corr_link.inverse(linear(only(pair_mask(mask), rows["pair_x"]), alpha))
    rho = jnp.broadcast_to(system.corr_link.inverse(alpha[0]), (len(mask), len(mask)))
    return rho ** jnp.where(pair_mask(mask), lags(rows, mask), 1) if system.corr == "ar1" else rho
