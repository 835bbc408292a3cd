"""Augmented GEE for cluster-randomised trials (Stephens, Tchetgen Tchetgen and De Gruttola, 2012)."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation
from gee_jax.engine.layout import Blocks
from gee_jax.errors import DataError, choose, is_number
from gee_jax.models.correlations import CorrelationLike
from gee_jax.models.families import Family, FamilyLike, require_known_variance, resolve_family
from gee_jax.models.gee import GEE
from gee_jax.models.links import LinkLike
from gee_jax.models.mean import combine, fitted, start_mean
from gee_jax.tracing.marks import working


class AugmentedGEE(GEE):
    """U_i = Σ_a W(a)[1(A_i = a)(Y_i − f_a) + π_a(f_a − g(a))], with W(a) = D(a)'V(a)⁻¹.

    f_a is an outcome model fitted in arm a alone, as the nuisance blocks `"outcome_0"` and `"outcome_1"`. Reads `"y"`,
    the arm `"a"` (0 or 1, constant in a cluster) and the outcome models' design `"outcome_x"`. `"x0"` and `"x1"` are
    the marginal model's design under each arm; without them it is an intercept and the arm. A column `"propensity"`
    overrides the argument.

    Args:
        family: The family of the marginal model.
        link, corr, m, time_points: As for `GEE`.
        outcome_family: The family of the outcome models. The default is the marginal model's.
        propensity: π₁, the probability of arm 1.
        nuisance: `"estimated"` allows for fitting the outcome models, and `"known"` treats them as given.

    Examples:
        >>> import gee_jax as gj
        >>> y, arm = [[1.0], [2.0], [4.0], [3.0], [7.0], [8.0]], [[0]] * 3 + [[1]] * 3
        >>> data = gj.Clusters({"y": y, "a": arm, "outcome_x": [[[1.0, age]] for age in (1, 2, 3, 2, 3, 4)]})
        >>> print(gj.solve(gj.models.AugmentedGEE(), data).coef.round(2))
        [3.08 1.67]
    """

    outcome_family: Family = eqx.field(static=True)
    propensity: float = eqx.field(static=True)
    known: bool = eqx.field(static=True)

    def __init__(
        self,
        family: FamilyLike = "gaussian",
        link: LinkLike | None = None,
        corr: CorrelationLike = "independence",
        *,
        outcome_family: FamilyLike | None = None,
        propensity: float = 0.5,
        nuisance: str = "estimated",
        m: int | None = None,
        time_points: int | None = None,
    ) -> None:
        super().__init__(family, link, corr, m=m, time_points=time_points)
        if not (is_number(propensity) and 0 < propensity < 1):
            raise DataError(f"The propensity is the chance of treatment, so it must lie in (0, 1), not {propensity!r}.")
        self.outcome_family = self.family if outcome_family is None else resolve_family(outcome_family)
        for each in (self.family, self.outcome_family):
            require_known_variance(each, "augmented_gee")
        self.propensity = float(propensity)
        self.known = choose("nuisance", nuisance, {"estimated": False, "known": True})

    def blocks(self) -> Mapping[str, Equation]:
        outcomes = {
            f"outcome_{arm}": Equation(
                partial(self._outcome, arm), partial(self._start_outcome, arm), level="cluster", nuisance=True
            )
            for arm in (0, 1)
        }
        mean = Equation(self._mean, self._start_mean, level="cluster", prepare=self._prepare)
        return {**outcomes, **super().blocks(), "mean": mean}

    def _prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        ones = jnp.ones((len(mask), 1))
        designs = [rows[f"x{arm}"] if "x0" in rows else jnp.hstack([ones, arm * ones]) for arm in (0, 1)]
        observed = jnp.where(rows["a"][:, None] == 1, designs[1], designs[0])
        return {**super()._prepare(rows, mask), "x0": designs[0], "x1": designs[1], "x": observed}

    def _start_outcome(self, arm: int, theta: Blocks, rows: Rows, mask: Array) -> Array:
        return start_mean(self.outcome_family, rows, mask & (rows["a"] == arm), "outcome_x")

    def _outcome(self, arm: int, theta: Blocks, rows: Rows, mask: Array) -> Array:
        fit = fitted(self.outcome_family, theta[f"outcome_{arm}"], rows, "outcome_x")
        in_arm = mask & (rows["a"] == arm)
        # The variance may not exist at the other arm's covariates, and is not needed there.
        weight = only(in_arm, working(fit.slope * fit.precision**2))
        return combine(rows["outcome_x"], weight * (fit.y - fit.mu))

    def _mean(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        treated, scores = rows.get("propensity", self.propensity), []
        for arm, chance in enumerate((1 - treated, treated)):
            fit = fitted(self.family, theta["mean"], rows, f"x{arm}")
            outcome = fitted(self.outcome_family, theta[f"outcome_{arm}"], rows, "outcome_x").mu
            outcome = working(outcome) if self.known else outcome
            residual = (rows["a"] == arm) * (fit.y - outcome) + chance * (outcome - fit.mu)
            scores.append(self._weighed(theta, rows, mask, rows[f"x{arm}"], fit, residual).score())
        return scores[0] + scores[1]
