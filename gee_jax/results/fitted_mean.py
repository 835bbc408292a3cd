"""What gives a fitted regression's mean for any row."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self, TypeAlias

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax import Array

from gee_jax.engine.layout import Blocks
from gee_jax.formulas.population import Population
from gee_jax.formulas.whole_terms import PlacedDesign
from gee_jax.models.categorical import CategoricalGEE, OrdinalGEE
from gee_jax.models.families import Family
from gee_jax.models.links import LINKS, Link
from gee_jax.results.hazard import Hazard
from gee_jax.types import ArrayFunction, Numbers

if TYPE_CHECKING:
    from gee_jax.calibration.simulator import Simulator

MEAN_COLUMNS = ("y", "x", "offset", "trials", "precision_weights", "sampling_weights", "used")


class ThroughLink(eqx.Module):
    link: Link = eqx.field(static=True)
    thresholds: ClassVar[int] = 0

    def __call__(self, coefficients: Array, design: Array, offset: Array) -> Array:
        return self.link.inverse(design @ coefficients + offset)[:, None]


class Chances(eqx.Module):
    system: CategoricalGEE

    @property
    def thresholds(self) -> int:
        """How many coefficients come before those of the design."""
        return self.system.levels - 1 if isinstance(self.system, OrdinalGEE) else 0

    def __call__(self, coefficients: Array, design: Array, offset: Array) -> Array:
        return self.system.chances(coefficients, design)


class ThroughPredictors(eqx.Module):
    """A mean that reads several linear predictors, whose designs lie side by side. The first takes the offset."""

    mean: Callable[[Array], Array] = eqx.field(static=True)  # of one row's linear predictors
    widths: tuple[int, ...] = eqx.field(static=True)
    thresholds: ClassVar[int] = 0

    @property
    def owners(self) -> np.ndarray:
        """`[linear predictors, coefficients]`, with ones where they belong together."""
        return np.repeat(np.eye(len(self.widths)), self.widths, axis=1)

    def __call__(self, coefficients: Array, design: Array, offset: Array) -> Array:
        return self.of_predictors(design @ (self.owners * coefficients[None, :]).T, offset)

    def of_predictors(self, eta: Array, offset: Array) -> Array:
        return jax.vmap(self.mean)(eta.at[:, 0].add(offset))[:, None]


MeanFunction: TypeAlias = ThroughLink | Chances | ThroughPredictors
NO_VARIANCE = "none"  # the name of the family that stands in where a model has no variance function


@dataclass(frozen=True)
class Predictor:
    """
    Attributes:
        family: Its link maps the linear predictor to the response.
        scale: Gives φ for the rows used, from `theta`. None where there is no quasi-likelihood, and so no QIC.
        prefix: Of the names of its columns, where it is one block of a stack.
        block: That of its coefficients.
        simulator: For `calibrate`, where it is such a block. It takes the solution, the null fit's, and the clusters.
    """

    family: Family
    scale: Callable[[Blocks], np.ndarray | float] | None
    prefix: str = ""
    block: str = "mean"
    simulator: Callable[..., "Simulator"] | None = None


@dataclass(frozen=True)
class FittedMean:
    """
    Attributes:
        population: The fitted rows, and their coding.
        function: Gives `[rows, 1]` means, or `[rows, levels]` chances.
        basis: Takes a design to the one that was solved on.
        span: Its coefficients among the solver's parameters.
        levels: Those of a categorical response.
        predictor: For any other response.
        groups: For a loaded fit, the packed columns, which a fit otherwise reads from its equations' data.
    """

    population: Population
    function: MeanFunction
    basis: np.ndarray
    span: slice
    levels: pd.Index | None = None
    predictor: Predictor | None = None
    groups: list[dict[str, Numbers]] | None = None

    def on_link(self) -> Self:
        """The main linear predictor."""
        own = self.function.owners[0] if isinstance(self.function, ThroughPredictors) else 1
        return replace(self, function=ThroughLink(LINKS["identity"]), basis=self.basis * own)


@dataclass(frozen=True)
class BlockView:
    """What a regression of a stack has when it is reported alone. The fields are as in `Estimates` and `Equation`."""

    formulas: Sequence[PlacedDesign]
    mean: FittedMean | None
    definition: Mapping[str, object]
    information: bool
    hazard: Hazard | None = None


@dataclass(frozen=True)
class FittedColumns:
    """
    Attributes:
        function: Gives a stack's fitted means and weights by name, from `theta` and one cluster's rows and mask.
        levels: For each of those names in order, the levels of a mean that is a vector.
    """

    function: ArrayFunction
    levels: Mapping[str, Sequence[object]]
