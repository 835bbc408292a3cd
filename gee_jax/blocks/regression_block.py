"""A regression whose columns and labels are known, as the equations that it adds to a stack."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.blocks.place import Place
from gee_jax.blocks.placed_model import Filler, PlacedModel, Weigher
from gee_jax.blocks.specification import Specification
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation, ReadyEquation, ReadyFunction
from gee_jax.engine.traced_system import to_be_traced
from gee_jax.models.correlations import Correlation
from gee_jax.models.gee import GEE
from gee_jax.types import ArrayFunction, Theta


@dataclass(frozen=True)
class RegressionBlock:
    """
    Attributes:
        place: In the stack.
        specification: What the user asked for.
        corr: The working correlation, as the data need it.
        names: Of the coefficients.
        fill: Gives the private columns that were not made beforehand, once for each data set.
        basis: As in `Parameters`.
    """

    place: Place
    specification: Specification
    corr: Correlation
    names: Sequence[str]
    fill: Filler
    basis: np.ndarray | None = None

    @cached_property
    def model(self) -> GEE:
        return to_be_traced(self.specification.model(self.corr))

    @property
    def placed(self) -> PlacedModel:
        return PlacedModel(self.place, self.model, self.specification.spans_unused)

    def equations(self, weigh: Weigher | None, is_alone: bool) -> dict[str, Equation]:
        """`is_alone` says that no other block is reported. Only then can Ω_i be the variance of U_i."""
        equations = {}
        for own, equation in self.model.blocks().items():
            is_mean = own == "mean"
            kind: type[Equation] = Equation if is_mean and callable(self.specification.weights) else ReadyEquation
            equations[self.place.block(own)] = kind(
                self.method("score", weigh) if is_mean else self.method("nuisance_score", own),
                self.method("start", own),
                level="cluster",
                names=self.names if is_mean else equation.names,
                nuisance=equation.nuisance or self.specification.nuisance,
                information=equation.information and is_alone and not self.specification.nuisance,
                adjustment=equation.adjustment and self.method("adjustment", own),
                prepare=self.method("prepare", self.fill) if is_mean else None,
            )
        return equations

    def method(self, name: str, *first: Hashable) -> ArrayFunction:
        """One of `PlacedModel`'s, with its first arguments. It must be traced only if one of those is a function."""
        if any(callable(each) and not isinstance(each, ReadyFunction) for each in first):
            return partial(getattr(self.placed, name), *first)
        return _Method(self.placed, name, first)

    def fitted_means(self, theta: Theta, rows: Rows) -> dict[str, Array]:
        """By the names that other blocks read."""
        parts = ("", *map(str, self.specification.at))
        return {self.place.key(part): self.placed.fitted_mean(part, theta, rows) for part in parts}


@dataclass(frozen=True)
class _Method(ReadyFunction):
    """A bound method would compare by the identity of its owner."""

    placed: PlacedModel
    name: str
    first: tuple[Hashable, ...]

    def __call__(self, *arguments: PyTree) -> PyTree:
        return (_call if self.name in ("separable", "mean_models") else _call_traced_once)(self, *arguments)


def _call(method: _Method, *arguments: PyTree) -> PyTree:
    return getattr(method.placed, method.name)(*method.first, *arguments)


_call_traced_once = jax.jit(_call, static_argnums=0, inline=True)
