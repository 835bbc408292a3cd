"""The covariate balancing propensity score (Imai and Ratkovic, 2014)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.blocks.regression import DeclaredRegression
from gee_jax.blocks.row_kind import Limits, Predictors, RowKind
from gee_jax.blocks.specification import Settings
from gee_jax.engine.clusters import Rows
from gee_jax.errors import UnsolvableError, choose, listing
from gee_jax.formulas.model_inputs import ModelInputs
from gee_jax.formulas.responses import Response, read_cases
from gee_jax.formulas.sample import Sample
from gee_jax.models.families import resolve_family
from gee_jax.models.links import LINKS, Link
from gee_jax.models.mean import start_mean
from gee_jax.solver.separation import separating_direction
from gee_jax.types import ArrayFunction, Numbers


@dataclass(frozen=True, kw_only=True)
class _Balance(RowKind):
    is_att: bool

    is_convex: ClassVar[bool] = True
    takes_fitted_response: ClassVar[bool] = False

    @property
    def description(self) -> str:
        return f"balancing propensity for the {'ATT' if self.is_att else 'ATE'}"

    @property
    def link(self) -> Link:
        return LINKS["logit"]

    def losses(self, rows: Rows, eta: Predictors) -> Array:
        """Convex, with the balance of the weighted terms as its slope."""
        is_treated = rows["y"] == 1
        against = jnp.where(is_treated, -eta["mean"], eta["mean"])
        return jnp.where(is_treated, against, jnp.exp(against)) if self.is_att else against + jnp.exp(against)

    def guess(self, rows: Rows, mask: Array) -> Array:
        return start_mean(resolve_family("binomial"), rows, mask)

    def limits(self, rows: Mapping[str, Numbers]) -> Limits:
        treated, control = rows["y"] == 1, rows["y"] == 0
        needed = {"treated": treated, "control": control}
        complaints = {f"No row is {arm}, so no weights can balance the arms.": rows for arm, rows in needed.items()}
        return Limits(~(treated | control), "be 0 or 1. Recode the treatment.", complaints)

    def read_response(self, sample: Sample) -> Response:
        return read_cases(sample, sample.response, whole=True, role="The treatment")

    def read(self, sample: Sample, *, is_main: bool) -> ModelInputs:
        """Positive weights balance the arms unless some direction separates them (Stiemke, 1915)."""
        inputs = super().read(sample, is_main=is_main)
        design, treated, mean = inputs.columns["x"], inputs.columns["y"] == 1, inputs.blocks["mean"]
        weights = inputs.columns.get("sampling_weights", np.ones(len(treated)))
        if self.is_att and (not self.is_weighted or "sampling_weights" in inputs.columns):
            centre = (weights * treated) @ design / weights[treated].sum()  # all that matters of the treated
            design = np.where(treated[:, None], centre, design)
        if (direction := separating_direction(design, 2.0 * treated - 1, weights > 0)).any():
            basis = np.eye(len(direction)) if mean.basis is None else mean.basis
            reach = np.abs(basis @ direction) * np.ptp(np.linalg.solve(basis.T, design.T), axis=1)
            terms = listing(np.array(mean.names, object)[reach > 0.01 * reach.max()])
            cause = (
                "the treated rows' mean lies at or beyond the edge of the controls"
                if self.is_att
                else "the arms do not overlap"
            )
            raise UnsolvableError(
                f"No weights can balance the arms, because in {terms} {cause}. Drop or merge that term, or keep the "
                "rows without overlap out with where=."
            )
        return inputs


class Balance(DeclaredRegression):
    """A logistic propensity score p whose weights balance the terms exactly. The fitted mean is p.

    For the average effect U = (a/p − (1 − a)/(1 − p)) x. For the effect on the treated U = (a − (1 − a) p/(1 − p)) x.

    Args:
        formula: Such as `"treated ~ age + sex"`, with a treatment of two levels on the left.
        estimand: `"ate"` or `"att"`. Use the same weights for the outcome as appear in its U.
        weights, where, at, nuisance, offset: As in `gj.Regression`.

    Examples:
        >>> import gee_jax as gj
        >>> trial = gj.datasets.load("respiratory")
        >>> p = gj.fit(gj.equations.Balance("active ~ age"), trial, cluster="patient").fitted()["mean"]
        >>> weights = trial["active"] / p + (1 - trial["active"]) / (1 - p)
        >>> (weights * trial["age"]).groupby(trial["active"]).sum().round().tolist()
        [14785.0, 14785.0]
    """

    def __init__(
        self,
        formula: str,
        estimand: str = "ate",
        *,
        weights: str | ArrayFunction | None = None,
        where: str | ArrayFunction | None = None,
        at: Settings | None = None,
        nuisance: bool = False,
        offset: str | None = None,
    ) -> None:
        kind = _Balance(is_att=choose("estimand", estimand, {"ate": False, "att": True}))
        self._declare(formula, kind, {"offset": offset}, weights, where, at, nuisance)
