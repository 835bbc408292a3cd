"""A regression whose columns and labels are known, as the equations that it adds to a stack."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.blocks.specification import Place, Specification
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation, MeanModel, MeanParts, ReadyEquation, ReadyFunction, Separable
from gee_jax.engine.scores import Combination, Combining
from gee_jax.engine.traced_system import to_be_traced
from gee_jax.models.correlations import Correlation
from gee_jax.models.gee import GEE
from gee_jax.models.mean import linear, separable_mean, unreached_means
from gee_jax.tracing.marks import working
from gee_jax.types import ArrayFunction, Theta

# Gives W for a cluster from the whole stack's `theta`, its rows and its mask.
Weigher = Callable[[Theta, Rows, Array], Array]
# Gives private columns from a cluster's own.
Filler = Callable[[Rows], Mapping[str, Array]]
_SPAN = " span"  # the part that holds what the correlation prepares for all the rows that V spans
_STAND_IN = 0.5  # a mean and a response that every family allows


@dataclass(frozen=True)
class PlacedModel:
    """The functions of `GEE`, moved to a place in a stack. `spans_unused` is that of `Specification`.

    They read that place's private columns: those that `GEE` reads, and `"used"` if some rows stay out. It compares by
    value, so that equal stacks share a compilation.
    """

    place: Place
    model: GEE
    spans_unused: bool

    def prepare(self, fill: Filler | None, rows: Rows, mask: Array) -> dict[str, Array]:
        filled, corr = fill(rows) if fill else {}, self.model.corr
        own = self.place.rows(Rows({**rows, **filled}))
        links = self.place.stored(corr.prepare(own, mask & own.get("used", True)))
        if self.spans_unused:
            links |= self.place.stored(corr.prepare(own, mask), _SPAN)
        return {**filled, **links}

    def start(self, block: str, theta: Theta, rows: Rows, mask: Array) -> Theta:
        return self.model.blocks()[block].init(self.place.theta(theta), *self._used(rows, mask))

    def adjustment(self, block: str, theta: Theta) -> Theta:
        adjustment = self.model.blocks()[block].adjustment
        assert adjustment is not None
        return adjustment(self.place.theta(theta))

    def nuisance_score(self, block: str, theta: Theta, rows: Rows, mask: Array) -> Theta:
        return self.model.blocks()[block].fn(self.place.theta(theta), *self._used(rows, mask))

    def score(self, weigh: Weigher | None, theta: Theta, rows: Rows, mask: Array) -> Array:
        return self.combination(weigh, theta, rows, mask).score()

    def combination(self, weigh: Weigher | None, theta: Theta, rows: Rows, mask: Array) -> Combination:
        own, spanned = self.spanned(rows, mask)
        if self.model.sampling_weights:
            weights = own["sampling_weights"] if weigh is None else weigh(theta, rows, mask)
            weights = only(mask & own.get("used", True), weights)
            # A negative weight has no meaning, so there the equations have no value.
            own["sampling_weights"] = weights * working(jnp.where(weights < 0, jnp.nan, 1.0))
        score = self.model.blocks()["mean"].fn
        assert isinstance(score, Combining)
        return score.combination(self.place.theta(theta), own, spanned)

    def separable(self, rows: Rows, mask: Array) -> list[Separable]:
        own, unreached = self.place.rows(rows), unreached_means(self.model.family)
        if "used" in own and unreached:
            own["x"], mask = only(own["used"], own["x"]), mask & own["used"]
        found = separable_mean(unreached, own, mask, correlated=not self.model.corr.is_independence)
        return [each._replace(block=self.place.name) for each in found]

    def mean_models(self, rows: Rows, mask: Array) -> list[MeanModel]:
        own = self.place.rows(rows)
        (model,) = self.model.mean_models(own, mask & own["used"] if "used" in own else mask)
        return [model._replace(block=self.place.name, parts=partial(self._parts, model))]

    def _parts(self, own: MeanModel, theta: Theta, rows: Rows, mask: Array) -> MeanParts:
        return own.parts(self.place.theta(theta), *self._used(rows, mask))

    def fitted_mean(self, part: str, theta: Theta, rows: Rows) -> Array:
        """Under the setting `part`, for one row or for many."""
        own, may_be_missing = self.place.rows(rows, part), "used" in self.place.rows(rows)
        design, offset = own["x"], own.get("offset", 0.0)
        if may_be_missing:  # a NaN inside the product would spoil the derivative even where the mean is discarded
            known = jnp.isfinite(design).all(-1) & jnp.isfinite(offset)
            design, offset = only(known, design), jnp.where(known, offset, self._stand_in_offset)
        eta = linear(jnp.atleast_2d(design), theta[self.place.name]).reshape(design.shape[:-1]) + offset
        mean = self.model.family.link.mean_and_slope(eta)[0]
        return jnp.where(known, mean, jnp.nan) if may_be_missing else mean

    def spanned(self, rows: Rows, mask: Array) -> tuple[Rows, Array]:
        """As `GEE` sees the rows that V spans."""
        own, used = self._used(rows, mask)
        return (Rows({**own, **self.place.rows(rows, _SPAN)}), mask) if self.spans_unused else (own, used)

    def _used(self, rows: Rows, mask: Array) -> tuple[Rows, Array]:
        """As `GEE` sees the rows that are used. The others may hold NaN, and get harmless values."""
        own = self.place.rows(rows)
        if "used" not in own:
            return own, mask
        harmless = {"y": _STAND_IN, "sampling_weights": 0.0}
        if not self.spans_unused:
            harmless["trials"] = 1.0
            own["x"] = only(own["used"], own["x"])
            own["offset"] = jnp.where(own["used"], own.get("offset", 0.0), self._stand_in_offset)
        own.update({name: jnp.where(own["used"], own[name], value) for name, value in harmless.items() if name in own})
        return own, mask & own["used"]

    @property
    def _stand_in_offset(self) -> Array:
        return self.model.family.link.forward(jnp.asarray(_STAND_IN))


@dataclass(frozen=True)
class RegressionBlock:
    """
    Attributes:
        place: In the stack.
        specification: What the user asked for.
        corr: The working correlation, as the data need it.
        names: Of the coefficients.
        fill: Gives the private columns once for each data set. None on a table, where they were made beforehand.
        basis: As in `Parameters`.
        response: The table's column of which its own is a copy.
    """

    place: Place
    specification: Specification
    corr: Correlation
    names: Sequence[str]
    fill: Filler | None
    basis: np.ndarray | None = None
    response: str | None = None

    @cached_property
    def model(self) -> GEE:
        return to_be_traced(self.specification.model(self.corr))

    @property
    def placed(self) -> PlacedModel:
        return PlacedModel(self.place, self.model, self.specification.spans_unused)

    def equations(self, weigh: Weigher | None, is_alone: bool) -> dict[str, Equation]:
        """`is_alone` says that no other block is reported. Only then can Ω_i be the variance of U_i."""
        # A table's fit carries the labels itself. In the equations they would be part of every program's key.
        equations, names = {}, self.names if self.fill else None
        for own, equation in self.model.blocks().items():
            is_mean = own == "mean"
            kind: type[Equation] = Equation if is_mean and callable(self.specification.weights) else ReadyEquation
            equations[self.place.block(own)] = kind(
                self.method("score", weigh) if is_mean else self.method("nuisance_score", own),
                self.start(own),
                level="cluster",
                names=names if is_mean else equation.names,
                nuisance=equation.nuisance or self.specification.nuisance,
                information=equation.information and is_alone and not self.specification.nuisance,
                adjustment=equation.adjustment and self.method("adjustment", own),
                prepare=self.prepare() if is_mean else None,
            )
        return equations

    def start(self, own: str) -> ArrayFunction:
        return self.method("start", own)

    def prepare(self) -> ArrayFunction:
        return self.method("prepare", self.fill)

    def method(self, name: str, *first: Hashable) -> ArrayFunction:
        """One of `PlacedModel`'s, with its first arguments. It must be traced only if one of those is a function."""
        if any(callable(each) and not isinstance(each, ReadyFunction) for each in first):
            return partial(getattr(self.placed, name), *first)
        return (_PlacedScore if name == "score" else _PlacedMethod)(self.placed, name, first)

    def fitted_means(self, theta: Theta, rows: Rows) -> dict[str, Array]:
        """By the names that other blocks read."""
        parts = ("", *map(str, self.specification.at))
        return {self.place.key(part): self.placed.fitted_mean(part, theta, rows) for part in parts}


@dataclass(frozen=True)
class _PlacedMethod(ReadyFunction):
    """A bound method would compare by the identity of its owner."""

    placed: PlacedModel
    name: str
    first: tuple[Hashable, ...]

    @property
    def pairs_rows(self) -> bool:
        return self.placed.model.corr.pairwise

    def __call__(self, *arguments: PyTree) -> PyTree:
        return (_call if self.name in ("separable", "mean_models") else _call_traced_once)(self, *arguments)


class _PlacedScore(_PlacedMethod, Combining):
    def combination(self, theta: Theta, rows: Rows, mask: Array) -> Combination:
        return _PlacedMethod(self.placed, "combination", self.first)(theta, rows, mask)


def _call(method: _PlacedMethod, *arguments: PyTree) -> PyTree:
    return getattr(method.placed, method.name)(*method.first, *arguments)


_call_traced_once = jax.jit(_call, static_argnums=0, inline=True)
