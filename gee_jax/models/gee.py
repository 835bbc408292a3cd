"""Generalised estimating equations (Liang and Zeger, 1986)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TypeGuard

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import AllClusters, Rows
from gee_jax.engine.equation import VISIT, Equation, MeanModel, MeanParts, Separable, System, with_fields
from gee_jax.engine.layout import Blocks
from gee_jax.engine.scores import Combination, Combined
from gee_jax.errors import DataError, choose, is_number
from gee_jax.models.correlations import CorrelationLike, resolve_correlation
from gee_jax.models.correlations.base import Correlation
from gee_jax.models.correlations.visits import MMRM
from gee_jax.models.families import Family, FamilyLike, estimates_alpha, resolve_family
from gee_jax.models.firth import firth_penalty, keeps_estimates_finite
from gee_jax.models.links import LinkLike
from gee_jax.models.mean import Fitted, fitted, separable_mean, start_mean, start_scale, unreached_means
from gee_jax.models.negative_binomial import alpha_equation, alpha_start, alpha_step
from gee_jax.tracing.marks import working
from gee_jax.types import Theta

UNIT_SCALE = ("binomial", "poisson")
SIGNED_ALPHA = "signed_alpha"  # the block "alpha" as it is solved, which is negative where α is at its bound of zero


class GEE(System):
    """U_i = D'V⁻¹W(y − μ), with V = φ A^½ R(α) A^½ and D'V⁻¹ a working factor.

    With Pearson residuals e, the nuisance blocks `"scale"` and `"corr"` solve φ = Σe²/(N − p) and
    α = Σe_je_k/(φ(pairs − p)). Under a fixed scale α still uses that Pearson estimate, as block `"dispersion"`.
    `"car1"`, `"decay"`, `"mmrm"` and `"stationary"` solve a block of their own, and `theta["corr"]` is derived from it.
    The family `"negative_binomial"` adds the block `"alpha"`, which solves its likelihood's score.

    Reads the columns `"y"` `[K, n]` and `"x"` `[K, n, p]`, and where present `"offset"`, `"trials"`,
    `"precision_weights"` and `"time"`. Without `"time"` a row's time is its position. For `"unstructured"`, `"mmrm"`
    and a fixed matrix the times must be 0, 1, 2, … `"cohort"` also reads `"subject"`.

    Args:
        family: A family's name or a `gj.Family`.
        link: A link's name or a function, in place of the family's own.
        corr, firth: As in `gj.gee`.
        scale: A number at which to fix the scale φ. By default it is estimated.
        m: The greatest lag of an m-dependent correlation.
        time_points: For `"unstructured"` and `"mmrm"`, the number of visits, if there are more of them than n. For
            `"decay"` and `"cohort"`, the most periods in a cluster. A `Study` finds that, and `gj.solve` allows 32.
        sampling_weights: Whether to read W from the column `"sampling_weights"`.
        subcluster: The column of periods or subclusters. The default is `"subcluster"`, or else `"period"`.

    Examples:
        >>> import gee_jax as gj
        >>> data = gj.Clusters({"y": [[1.0, 2.0], [2.0, 4.0], [4.0, 5.0], [3.0, 7.0]], "x": [[[1, 0], [1, 1]]] * 4})
        >>> print(gj.solve(gj.models.GEE(corr=0.3), data).coef.round(2))
        [2.5 2. ]
    """

    family: Family = eqx.field(static=True)
    corr: Correlation = eqx.field(static=True)
    scale: float | None = eqx.field(static=True)
    sampling_weights: bool = eqx.field(static=True)
    firth: bool = eqx.field(static=True)

    def __init__(
        self,
        family: FamilyLike = "gaussian",
        link: LinkLike | None = None,
        corr: CorrelationLike = "independence",
        scale: float | str | None = None,
        *,
        m: int | None = None,
        time_points: int | None = None,
        sampling_weights: bool = False,
        subcluster: str | None = None,
        firth: bool = False,
    ) -> None:
        self.firth = choose("value of firth", firth, {"True": True, "False": False})
        if self.firth and sampling_weights:
            raise DataError("Firth's penalty is not defined with sampling weights, whose scale is arbitrary. Drop one.")
        self.family = resolve_family(family, link)
        self.corr = resolve_correlation(corr, m, time_points, subcluster)
        if scale is None and self.firth and self.family.name in UNIT_SCALE:
            scale = 1  # an estimate would fall to zero under complete separation
        self.scale = None if scale is None or scale == "estimate" else fixed_scale(scale)
        self.sampling_weights = sampling_weights

    def blocks(self) -> Mapping[str, Equation]:
        blocks = {
            "mean": Equation(
                self._mean if self._has_own_mean else Combined(self._factors),
                self._start_mean,
                level="cluster",
                information=not self.sampling_weights,
                prepare=self._prepare,
                penalty=self._penalty if self.firth else None,
            )
        }
        nuisance = partial(Equation, level="cluster", nuisance=True)
        if estimates_alpha(self.family):
            blocks["alpha"] = with_fields(nuisance(self._alpha, self._start_alpha), {"safe_step": alpha_step})
        if self.scale is None or self.corr.estimated:
            blocks[self._pearson_block] = nuisance(self._scale, self._start_scale, adjustment=self._minus_p)
        if self.corr.estimated:
            blocks[self.corr.block] = nuisance(
                self._corr,
                self._start_corr,
                names=self.corr.labels,
                adjustment=(lambda t: self._minus_p(t) * t["corr"]) if self.corr.has_moments else None,
                penalty=partial(self._restriction, self.corr) if isinstance(self.corr, MMRM) else None,
            )
            blocks[self.corr.block] = with_fields(blocks[self.corr.block], {"safe_step": self.corr.safe_step})
        return blocks

    def expose(self, theta: Mapping[str, Theta]) -> Theta:
        derived = self.corr.derived(theta[self.corr.block]) if self.corr.block in theta else {}  # type: ignore[arg-type]
        if estimates_alpha(self.family) and "alpha" in theta and SIGNED_ALPHA not in theta:
            free = theta["alpha"]
            derived |= {"alpha": namespace(free).where(free > 0, free, 0), SIGNED_ALPHA: free}  # type: ignore[dict-item, operator]
        return Blocks({**theta, **derived}) if derived else theta

    def _fitted(self, theta: Blocks, rows: Rows) -> Fitted[Array]:
        return fitted(family_at(self.family, theta), theta["mean"], rows)

    def _alpha(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        """Weights count as they do in R's MASS."""
        weights = rows.get("sampling_weights", 1) * rows.get("precision_weights", 1)
        each = alpha_equation(theta[SIGNED_ALPHA], rows["y"], self._fitted(theta, rows).mu)
        return only(mask, weights * each).sum()

    def _start_alpha(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        return alpha_start(rows["y"], fitted(self.family, theta["mean"], rows).mu, mask)

    @property
    def advised_covariance(self) -> str | None:
        """Firth's penalty is for sparse data, whose residuals miss most of the variance."""
        return "model" if self.firth and keeps_estimates_finite(self.family) else None

    def pairs_rows(self) -> bool:
        return self.corr.pairwise or self._has_own_mean

    @property
    def _has_own_mean(self) -> bool:
        """Whether a subclass has changed U_i."""
        return type(self)._mean is not GEE._mean  # noqa: SLF001

    def separable(self, rows: Rows, mask: Array) -> list[Separable]:
        if self.firth and keeps_estimates_finite(self.family):
            return []
        return separable_mean(unreached_means(self.family), rows, mask, correlated=not self.corr.is_independence)

    def mean_models(self, rows: Rows, mask: Array) -> list[MeanModel]:
        is_constant = self.family.variance is jnp.ones_like and not {"trials", "precision_weights"} & rows.keys()
        is_spherical = is_constant and self.corr.is_independence
        return [MeanModel("mean", self._parts, mask, rows.get("time", rows.get(VISIT)), is_spherical)]

    def _parts(self, theta: Blocks, rows: Rows, mask: Array) -> MeanParts:
        fit, scale = self._fitted(theta, rows), theta["scale"] if self.scale is None else self.scale
        correlation = self.corr.matrix(alpha := self.corr.parameters(theta), rows, mask)
        deviations = jnp.sqrt(scale) * self.corr.spread(alpha, rows) / fit.precision
        return MeanParts(fit.slope[:, None] * rows["x"], deviations, correlation, fit.y - fit.mu)

    @property
    def _pearson_block(self) -> str:
        return "scale" if self.scale is None else "dispersion"

    def _prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        if "sampling_weights" in rows and not self.sampling_weights:
            raise DataError("The column 'sampling_weights' would be ignored. Use GEE(sampling_weights=True).")
        return self.corr.prepare(rows, mask)

    def _start_mean(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        return start_mean(self.family, rows, mask, shrunk=self.firth and self.family.name in UNIT_SCALE)

    def _penalty(self, theta: Blocks, clusters: AllClusters) -> Array:
        solve = partial(self.corr.solve, working(self.corr.parameters(theta)))
        return firth_penalty(family_at(self.family, working(theta)), theta["mean"], solve, clusters)

    def _weighed(
        self, theta: Blocks, rows: Rows, mask: Array, design: Array, fit: Fitted[Array], residual: Array
    ) -> Combination:
        """D'V⁻¹ times a residual."""
        scale = theta["scale"] if self.scale is None else self.scale
        slope, precision, alpha, scale = working((fit.slope, fit.precision, self.corr.parameters(theta), scale))
        whitened = self.corr.solve(alpha, rows, mask, only(mask, precision * residual))
        return Combination((design,), (slope * precision * whitened,), jnp.asarray(scale))

    def _factors(self, theta: Blocks, rows: Rows, mask: Array) -> Combination:
        fit = self._fitted(theta, rows)
        weights = rows["sampling_weights"] if self.sampling_weights else 1
        return self._weighed(theta, rows, mask, rows["x"], fit, weights * (fit.y - fit.mu))

    def _mean(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        return self._factors(theta, rows, mask).score()

    def _pearson(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        return only(mask, self._fitted(theta, rows).pearson)

    def _scale(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        return (self._pearson(theta, rows, mask) ** 2).sum() - mask.sum() * theta[self._pearson_block]

    def _start_scale(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        return start_scale(family_at(self.family, theta), theta["mean"], rows, mask)

    def _minus_p(self, theta: Blocks) -> Array:
        """Takes p from the number of rows, or of pairs, in a moment estimator."""
        return theta["mean"].size * theta[self._pearson_block]

    def _start_corr(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        return self.corr.start(rows, theta[self._pearson_block])

    def _corr(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        e = self._pearson(theta, rows, mask)
        return self.corr.equations(theta[self.corr.block], rows, mask, e, theta[self._pearson_block])

    def _restriction(self, corr: MMRM, theta: Blocks, clusters: AllClusters) -> Array:
        def design(rows: Rows) -> Array:
            fit = self._fitted(theta, rows)
            return (fit.slope * fit.precision)[:, None] * rows["x"]

        return corr.restriction(theta[corr.block], theta[self._pearson_block], design, clusters)


class GLM(GEE):
    """`GEE` under independence, with φ fixed at 1 where `gj.glm` fixes it.

    Args:
        family, link, scale, sampling_weights, firth: As for `GEE`.

    Examples:
        >>> import gee_jax as gj
        >>> data = gj.Clusters({"y": [[1.0, 2.0], [2.0, 4.0], [4.0, 5.0], [3.0, 7.0]], "x": [[[1, 0], [1, 1]]] * 4})
        >>> print(gj.solve(gj.models.GLM(), data).coef.round(2))
        [2.5 2. ]
    """

    def __init__(
        self,
        family: FamilyLike = "gaussian",
        link: LinkLike | None = None,
        scale: float | str | None = None,
        *,
        sampling_weights: bool = False,
        firth: bool = False,
    ) -> None:
        family = resolve_family(family, link)
        if scale is None and (family.name in UNIT_SCALE or estimates_alpha(family)):
            scale = 1
        super().__init__(family, scale=scale, sampling_weights=sampling_weights, firth=firth)


def derives(model: GEE) -> bool:
    """Whether its `theta` has more than its blocks."""
    return model.corr.block != "corr" or estimates_alpha(model.family)


def family_at(family: Family, theta: Blocks) -> Family:
    """With the negative binomial's α, where that is estimated."""
    if not estimates_alpha(family):
        return family
    return replace(family, variance=lambda mu: family.variance(mu) * (1 + theta["alpha"] * mu))


def fitted_family(model: GEE, theta: Blocks) -> Family:
    """Likewise for an estimate on the host, as a family that can be stored."""
    if not estimates_alpha(model.family):
        return model.family
    return Family.negative_binomial(float(theta["alpha"]), model.family.link)


def is_plain_gee(model: object) -> TypeGuard[GEE]:
    """No subclass, whose equations may be any others."""
    return type(model) in (GEE, GLM)


def fixed_scale(scale: object) -> float:
    if not (is_number(scale) and 0 < scale < math.inf):
        raise DataError(f"A fixed scale must be a positive number, not {scale!r}.")
    return float(scale)
