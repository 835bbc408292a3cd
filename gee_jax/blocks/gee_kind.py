"""A GLM or a GEE as a `Kind`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import jax.numpy as jnp
from jax import Array

from gee_jax.blocks.array_expressions import Flags, either
from gee_jax.blocks.kind import Kind
from gee_jax.blocks.starts import from_a_share
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation, MeanModel, Separable, with_fields
from gee_jax.engine.layout import Blocks
from gee_jax.engine.traced_system import frozen
from gee_jax.errors import DataError
from gee_jax.formulas.model_inputs import ModelInputs, read_regression
from gee_jax.formulas.responses import (
    EXACT_FIT,
    are_proportions,
    beyond_trials,
    has_known_variance,
    may_fit_exactly,
    require_residuals,
    require_spare_rows,
    too_low,
)
from gee_jax.formulas.sample import Sample
from gee_jax.models.correlations.base import Correlation
from gee_jax.models.correlations.visits import MMRM
from gee_jax.models.families import Family, Polynomial, describe
from gee_jax.models.gee import GEE, GLM
from gee_jax.models.links import Link
from gee_jax.models.mean import least_squares, linear, separable_mean, start_mean, unreached_means

STAND_IN = 0.5  # a mean and a response that every family allows


@dataclass(frozen=True, kw_only=True)
class GeeKind(Kind):
    """`is_correlated` is what the user asked for, even if the data leave no correlation to estimate."""

    family: Family
    scale: float | str | None
    is_correlated: bool

    @cached_property
    def model(self) -> GEE:
        if self.is_correlated:
            return GEE(self.family, None, self.corr, self.scale, sampling_weights=self.is_weighted)
        # One regression may fit another's mean exactly. φ cancels, and would then be zero.
        scale = 1 if self.is_chained and self.scale is None else self.scale
        return GLM(self.family, None, scale, sampling_weights=self.is_weighted)

    def adapted(self, corr: Correlation, widths: Sequence[int], *, is_chained: bool) -> Self:
        if is_chained and isinstance(corr, MMRM):
            raise DataError("corr='mmrm' needs a formula that reads no fitted mean. Use another working correlation.")
        return replace(super().adapted(corr, widths, is_chained=is_chained), family=frozen(self.family))

    @property
    def description(self) -> str:
        return describe(self.family) + f", {self.corr.name}" * self.is_correlated

    @property
    def link(self) -> Link:
        return self.family.link

    def blocks(self) -> Mapping[str, Equation]:
        blocks = dict(self.model.blocks())
        if self.link.is_probability:  # under some other links, the remaining rows might leave the domain
            blocks["mean"] = with_fields(blocks["mean"], {"init": self._start})
        return blocks

    def _start(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        def start(_: int, rows: Rows, mask: Array) -> tuple[Array, Array]:
            return start_mean(self.family, rows, mask), jnp.asarray(True)

        return from_a_share(start, rows, mask, lambda design: {"mean": design})

    def mean(self, coefficients: Array, design: Array, offset: Array | float) -> Array:
        return self.link.mean_and_slope(linear(design, coefficients) + offset)[0]

    @property
    def stand_in_offset(self) -> Array:
        return self.link.forward(jnp.asarray(STAND_IN))

    def separable(self, rows: Rows, mask: Array) -> list[Separable]:
        return separable_mean(unreached_means(self.family), rows, mask, correlated=not self.corr.is_independence)

    def mean_models(self, rows: Rows, mask: Array) -> list[MeanModel]:
        return self.model.mean_models(rows, mask)

    def read(self, sample: Sample, *, is_main: bool) -> ModelInputs:
        inputs = read_regression(sample, self.family)
        if not is_main:  # other blocks would take a saturated one to be known exactly
            require_spare_rows(*inputs.columns["x"].shape)
        require_residuals(inputs.columns, self.model)
        return inputs

    def refused_rows(self, rows: Rows, used: Array) -> Flags:
        if self.family.name == "binomial":
            return beyond_trials(rows["y"], rows.get("trials", 1))
        return isinstance(self.family.variance, Polynomial) and used & too_low(rows["y"], self.family.variance)

    def is_refused(self, start: Array, rows: Rows, used: Array, *, is_main: bool) -> Flags:
        spare = used.sum() - len(start)
        return either(
            "trials" in rows and are_proportions(only(used, rows["y"]), only(used, rows["trials"])),
            spare < 0 if is_main and has_known_variance(self.model) else spare <= 0,
            may_fit_exactly(self.family)
            and not self.is_chained
            and self._fits_exactly(start, rows, used) & (spare > 0),
        )

    def _fits_exactly(self, start: Array, rows: Rows, used: Array) -> Array:
        target = only(used, self.link.forward(rows["y"]) - rows.get("offset", 0))
        is_linear = self.link.name == "identity"  # then the start fits whatever can be fitted exactly
        closest = start if is_linear else least_squares(rows["x"], target, 1.0 * used)
        residuals = only(used, jnp.abs(target - linear(rows["x"], closest)))
        return jnp.isfinite(target).all() & (residuals <= EXACT_FIT * jnp.abs(target).max()).all()
