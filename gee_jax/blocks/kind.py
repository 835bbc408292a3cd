"""What a regression block fits, apart from any data or any place in a stack."""

import abc
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from jax import Array

from gee_jax.blocks.array_expressions import Flags, Reader
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation, MeanModel, Separable
from gee_jax.formulas.formulaic_adapter import Factor
from gee_jax.formulas.model_inputs import ModelInputs
from gee_jax.formulas.sample import Sample
from gee_jax.models.correlations.base import Correlation
from gee_jax.models.links import Link
from gee_jax.types import Theta


@dataclass(frozen=True, kw_only=True)
class Kind(abc.ABC):
    """It compares by value, so that equal stacks share a compilation.

    Its equations read `"y"` and `"x"`, and where present `"offset"`, `"sampling_weights"` and its roles' columns.
    `"x"` holds the designs of all linear predictors side by side.

    Attributes:
        corr: The working correlation.
        smooth: As in `Equation`.
        predictors: The names of the linear predictors that have a formula. The first is the main one.
        widths: The columns in each of their designs.
        is_weighted: Whether the block has weights.
        is_chained: Whether its formula reads another block's fitted mean.
    """

    corr: Correlation = field(default_factory=Correlation)
    smooth: bool = True
    predictors: tuple[str, ...] = ("mean",)
    widths: tuple[int, ...] = ()
    is_weighted: bool = False
    is_chained: bool = False

    has_intercept: ClassVar[bool] = True
    takes_fitted_response: ClassVar[bool] = True
    is_users: ClassVar[bool] = False  # it holds a user's functions, which must be traced

    @property
    @abc.abstractmethod
    def description(self) -> str:
        """For the block's note."""

    @property
    @abc.abstractmethod
    def link(self) -> Link | None:
        """None where the fitted mean is no function of the main linear predictor alone."""

    @property
    def rule_for_ties(self) -> str | None:
        """Only Cox's model has one."""
        return None

    @abc.abstractmethod
    def blocks(self) -> Mapping[str, Equation]:
        """`"mean"` holds the coefficients. Any others are nuisance blocks."""

    @abc.abstractmethod
    def mean(self, coefficients: Array, design: Array, offset: Array | float) -> Array:
        """For each row."""

    @abc.abstractmethod
    def read(self, sample: Sample, *, is_main: bool) -> ModelInputs:
        """Checks a table. `is_main` is as in `Place`."""

    @abc.abstractmethod
    def refused_rows(self, rows: Rows, used: Array) -> Flags:
        """On arrays: those of one cluster that `read` would refuse."""

    @abc.abstractmethod
    def is_refused(self, start: Array, rows: Rows, used: Array, *, is_main: bool) -> Flags:
        """On arrays: whether `read` would refuse all the rows together."""

    def adapted(self, corr: Correlation, widths: Sequence[int], *, is_chained: bool) -> Self:
        """To its data and its stack."""
        return replace(self, corr=corr, widths=tuple(widths), is_chained=is_chained)

    def without_functions(self) -> Self:
        """For a cache key. A user's functions then arrive with each call."""
        return self

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        """Further columns of one cluster that do not depend on θ."""
        return self.corr.prepare(rows, mask)

    def with_response(self, factor: Factor) -> Self:
        """On arrays, where the formula must say all that a table's response would show."""
        return self

    def with_levels(self, levels: Sequence[Hashable]) -> Self:
        """Those of a table's response."""
        return self

    def response_on_arrays(self, reader: Reader, factor: Factor) -> Array:
        return reader.factor(factor)

    def labels(self, terms: Sequence[Sequence[str]]) -> list[str]:
        """From the terms of each linear predictor."""
        further = (f"{name}.{term}" for name, own in zip(self.predictors[1:], terms[1:], strict=True) for term in own)
        return [*terms[0], *further]

    @property
    def stand_in_offset(self) -> Array | float:
        """Keeps a row that is not used inside the model's domain."""
        return 0.0

    def separable(self, rows: Rows, mask: Array) -> list[Separable]:
        return []

    def mean_models(self, rows: Rows, mask: Array) -> list[MeanModel]:
        return []

    def why_unsolved(self, response: np.ndarray) -> str | None:
        """After a failure on a table, if the response explains it."""
        return None

    def notes(self, theta: Theta) -> list[str]:
        """On its nuisance parameters."""
        return []
