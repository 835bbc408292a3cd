"""Multinomial logistic regression."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.blocks.array_design import category_of
from gee_jax.blocks.array_expressions import Reader
from gee_jax.blocks.regression import DeclaredRegression
from gee_jax.blocks.row_kind import Limits, Predictors, RowKind
from gee_jax.blocks.specification import Settings
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Separable
from gee_jax.engine.layout import Blocks
from gee_jax.errors import DataError
from gee_jax.formulas.formulaic_adapter import Factor
from gee_jax.formulas.model_inputs import ModelInputs, for_each_logit, require_estimable
from gee_jax.formulas.responses import read_levels
from gee_jax.formulas.sample import Sample
from gee_jax.formulas.terms import label_of
from gee_jax.models.categorical import MultinomialGEE
from gee_jax.types import ArrayFunction, Numbers


@dataclass(frozen=True, kw_only=True)
class MultinomialKind(RowKind):
    """The response numbers its `count` levels from 0. Their `levels` stay out of every program's key."""

    count: int = 0
    levels: tuple[Hashable, ...] = field(default=(), compare=False)

    is_likelihood: ClassVar[bool] = True
    has_loss: ClassVar[bool] = False
    is_convex: ClassVar[bool] = True
    takes_fitted_response: ClassVar[bool] = False

    @property
    def description(self) -> str:
        return "multinomial"

    @property
    def link(self) -> None:
        return None

    @property
    def model(self) -> MultinomialGEE:
        return MultinomialGEE(self.count, "independence")

    def with_levels(self, levels: Sequence[Hashable]) -> Self:
        return replace(self, count=len(levels), levels=tuple(levels))

    def with_response(self, factor: Factor) -> Self:
        if (category := category_of(factor)) is None:
            raise DataError(
                f"On arrays, as in a Study, the response must list its levels, as in C({label_of(factor)}, "
                "levels=[0, 1, 2]). They cannot be learnt from a data set that may lack some."
            )
        return self.with_levels(category.levels)

    def response_on_arrays(self, reader: Reader, factor: Factor) -> Array:
        category = category_of(factor)
        assert category is not None
        return category.columns(reader) @ np.arange(self.count)

    def labels(self, terms: Sequence[Sequence[str]]) -> list[str]:
        return [f"{level}.{term}" for level in self.levels[1:] for term in terms[0]]

    def designs(self, design: Array) -> dict[str, Array]:
        return dict.fromkeys(map(str, range(1, self.count)), design)

    def _chances(self, eta: Predictors) -> list[Array]:
        """Level by level, since XLA is slow along a short last axis."""
        peak = jax.lax.stop_gradient(functools.reduce(jnp.maximum, eta.values(), jnp.zeros(())))
        odds = [jnp.exp(each - peak) for each in (jnp.zeros(()), *eta.values())]
        return [each / sum(odds) for each in odds]

    def residuals(self, theta: Blocks, rows: Rows, eta: Predictors) -> list[Array]:
        return [jnp.where(rows["y"] == level, 1.0, 0.0) - each for level, each in enumerate(self._chances(eta))][1:]

    def mean(self, coefficients: Array, design: Array, offset: Array | float) -> Array:
        return self.model.chances(coefficients, design)

    def guess(self, rows: Rows, mask: Array) -> Array:
        return jnp.zeros((self.count - 1) * rows["x"].shape[-1])

    def limits(self, rows: Mapping[str, Numbers]) -> Limits:
        return Limits(rows["y"] != rows["y"], needed={str(level): rows["y"] == level for level in range(self.count)})

    def separable(self, rows: Rows, mask: Array) -> list[Separable]:
        return self.model.separable(rows, mask & (rows.get("sampling_weights", 1) > 0))

    def read(self, sample: Sample, *, is_main: bool) -> ModelInputs:
        (y, levels), (terms, design) = read_levels(sample, ordered=False), sample.design(sample.formula.right)
        mean, note = for_each_logit(terms, levels)
        require_estimable(mean, len(y), levels)
        columns = {"y": y, "x": design, **sample.numeric_roles("sampling_weights")}
        return ModelInputs(sample, columns, {"mean": mean}, [note], levels=levels.tolist())


class Multinomial(DeclaredRegression):
    """Each level's logit against the first, log(π_j/π_0) = x'β_j, with U_j = (1[y = j] − π_j) x.

    Coefficients are labelled `level.term`. The fitted mean is the vector of all the levels' chances, so that a function
    reads the chance of a row's own level as `row["ps"][row["arm"]]`, if those are text or 0, 1, …

    Args:
        formula: Such as `"arm ~ age"`. The levels are sorted, unless a categorical or `C()` orders them.
        weights, where, at, nuisance: As in `gj.Regression`.

    Examples:
        >>> import gee_jax as gj
        >>> model = gj.equations.Multinomial("dose ~ sex")
        >>> gj.fit(model, gj.datasets.load("rat_pups"), cluster="litter").coef.round(2).to_dict()
        {'high.Intercept': -0.52, 'high.sex[T.male]': -0.32, 'low.Intercept': 0.19, 'low.sex[T.male]': -0.42}
    """

    def __init__(
        self,
        formula: str,
        *,
        weights: str | ArrayFunction | None = None,
        where: str | ArrayFunction | None = None,
        at: Settings | None = None,
        nuisance: bool = False,
    ) -> None:
        self._declare(formula, MultinomialKind(), {}, weights, where, at, nuisance)
