"""Cox's model as a block."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from gee_jax.blocks.array_expressions import Flags
from gee_jax.blocks.kind import Kind
from gee_jax.blocks.regression import DeclaredRegression
from gee_jax.blocks.specification import Settings
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation, with_fields
from gee_jax.engine.layout import Blocks
from gee_jax.formulas.model_inputs import ModelInputs
from gee_jax.formulas.sample import Sample
from gee_jax.formulas.survival import read_cox
from gee_jax.models.cox import Cox as CoxModel, in_exit_order, risk_sets, score_residuals
from gee_jax.models.mean import linear, zero_coefficients
from gee_jax.types import ArrayFunction


@dataclass(frozen=True, kw_only=True)
class _Cox(Kind):
    ties: str

    has_intercept: ClassVar[bool] = False
    takes_fitted_response: ClassVar[bool] = False

    @property
    def description(self) -> str:
        return f"Cox, {self.ties.title()} ties"

    @property
    def link(self) -> None:
        return None

    @property
    def rule_for_ties(self) -> str:
        return self.ties

    @property
    def _model(self) -> CoxModel:
        return CoxModel(self.ties, sampling_weights=self.is_weighted)

    def blocks(self) -> Mapping[str, Equation]:
        own = self._model.blocks()["mean"]
        return {
            "mean": with_fields(own, {"fn": self._residuals, "init": zero_coefficients, "prepare": self._risk_sets})
        }

    def _risk_sets(self, rows: Rows, mask: Array) -> dict[str, Array]:
        return risk_sets(Rows({**rows, "time": rows["y"]}), mask)

    def _residuals(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        """The weights and the design are read at each θ, so that the derivative follows them into the risk sets."""
        model = self._model
        return score_residuals(model, theta, Rows({**rows, **in_exit_order(model, rows, mask)}))

    def mean(self, coefficients: Array, design: Array, offset: Array | float) -> Array:
        return jnp.exp(linear(design, coefficients))

    def read(self, sample: Sample, *, is_main: bool) -> ModelInputs:
        columns = dict((inputs := read_cox(sample)).columns)
        return replace(inputs, columns={"y": columns.pop("time"), **columns})

    def refused_rows(self, rows: Rows, used: Array) -> Flags:
        return "entry" in rows and rows["y"] <= rows["entry"]

    def is_refused(self, start: Array, rows: Rows, used: Array, *, is_main: bool) -> Flags:
        return ~(used & (rows["event"] != 0)).any()


class Cox(DeclaredRegression):
    """Cox's proportional hazards model, with Lin and Wei's (1989) U_j = w_j ∫(x_j − x̄(t)) dM_j(t), as in `gj.cox`.

    The sandwich allows for estimated weights, in the risk sets too. The fitted mean is exp(x'β), the hazard ratio
    against a row whose terms are all zero.

    Args:
        formula: Such as `"Surv(time, event) ~ arm"`, or `"Surv(start, stop, event) ~ arm + strata(site)"`.
        ties: The approximation for tied event times: `"efron"` or `"breslow"`.
        event, entry, strata: As in `gj.cox`, where the formula does not name them.
        weights, where, at, nuisance: As in `gj.Regression`.

    Examples:
        >>> import gee_jax as gj
        >>> data = {"weeks": [2, 3, 5, 7, 8, 11], "died": [1, 1, 1, 0, 1, 1], "treated": [0, 1, 0, 0, 1, 1]}
        >>> gj.fit(gj.equations.Cox("Surv(weeks, died) ~ treated"), data).coef.round(3).to_dict()
        {'treated': -0.834}
    """

    def __init__(
        self,
        formula: str,
        ties: str = "efron",
        *,
        event: str | None = None,
        entry: str | None = None,
        strata: str | None = None,
        weights: str | ArrayFunction | None = None,
        where: str | ArrayFunction | None = None,
        at: Settings | None = None,
        nuisance: bool = False,
    ) -> None:
        kind = _Cox(ties="efron" if CoxModel(ties).efron else "breslow")
        self._declare(formula, kind, {"event": event, "entry": entry, "strata": strata}, weights, where, at, nuisance)
