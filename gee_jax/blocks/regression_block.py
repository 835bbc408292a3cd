"""A regression whose columns and labels are known, as the equations that it adds to a stack."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.blocks.chain import Chain
from gee_jax.blocks.gee_kind import STAND_IN, GeeKind
from gee_jax.blocks.kind import Kind
from gee_jax.blocks.specification import Place, Specification
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import SHIFT, AllClusters, Rows
from gee_jax.engine.equation import (
    AssembledEquation,
    Assembly,
    Equation,
    MeanModel,
    MeanParts,
    ReadyEquation,
    ReadyFunction,
    Separable,
    is_start_function,
    with_fields,
)
from gee_jax.engine.scores import Combination, Combined, Combining
from gee_jax.formulas.formulaic_adapter import Term
from gee_jax.formulas.sample import rotated
from gee_jax.models.correlations.base import Correlation
from gee_jax.models.gee import GEE, derives
from gee_jax.models.mean import linear
from gee_jax.tracing.marks import working
from gee_jax.types import ArrayFunction, Theta

# Gives private columns from a cluster's own.
Filler = Callable[[Rows], Mapping[str, Array]]
_SPAN = " span"  # the part that holds what the correlation prepares for all the rows that V spans
_ANCHOR = " anchor"  # the part that holds `Assembly.anchors`
_HARMLESS = {"y": STAND_IN, "sampling_weights": 0.0, "event": 0.0, "entry": 0.0, "stratum": 0.0, SHIFT: 0.0}


class Mover(NamedTuple):
    """What a block needs of the user's code and of the rest of the stack.

    Attributes:
        columns: Gives its private columns that move with θ, from `theta`, the rows and the mask.
        values: Gives a user's loss or residuals from those three, a stride through the rows, `y` and `eta`.
    """

    columns: ArrayFunction | None
    values: ArrayFunction | None


@dataclass(frozen=True)
class PlacedModel:
    """The functions of a `Kind`, moved to a place in a stack. `spans_unused` is that of `Specification`.

    They read that place's private columns: those of the kind, and `"used"` if some rows stay out. It compares by
    value, so that equal stacks share a compilation.
    """

    place: Place
    kind: Kind
    spans_unused: bool

    @property
    def model(self) -> GEE | None:
        """If it is a GEE whose columns stay as they are."""
        return self.kind.model if isinstance(self.kind, GeeKind) and not self.kind.is_chained else None

    def prepare(self, fill: Filler | None, rows: Rows, mask: Array) -> dict[str, Array]:
        filled, corr = fill(rows) if fill else {}, self.kind.corr
        own = self.place.rows(Rows({**rows, **filled}))
        links = self.place.stored(self.kind.prepare(own, mask & own.get("used", True)))
        if self.spans_unused:
            links |= self.place.stored(corr.prepare(own, mask), _SPAN)
        return {**filled, **links}

    def prepare_sample(self, rows: Rows, mask: Array) -> dict[str, Array]:
        prepare = self.kind.blocks()["mean"].prepare
        assert prepare is not None
        return self.place.stored(prepare(*self.used(rows, mask)))

    def call(self, block: str, function: str, theta: Theta, rows: Rows, mask: Array) -> PyTree:
        """One function of one of the kind's equations, such as its `"init"`."""
        return getattr(self.kind.blocks()[block], function)(self.place.theta(theta), *self.used(rows, mask))

    def adjustment(self, block: str, theta: Theta) -> Theta:
        adjustment = self.kind.blocks()[block].adjustment
        assert adjustment is not None
        return adjustment(self.place.theta(theta))

    def penalty(self, block: str, theta: Theta, clusters: AllClusters) -> Theta:
        penalty = self.kind.blocks()[block].penalty
        assert penalty is not None
        return penalty(self.place.theta(theta), AllClusters([jax.vmap(self.used)(*each) for each in clusters.groups]))

    @property
    def derives(self) -> bool:
        return isinstance(self.kind, GeeKind) and derives(self.kind.model)

    def exposed(self, theta: Mapping[str, Theta]) -> dict[str, Theta]:
        assert isinstance(self.kind, GeeKind)
        return {self.place.block(own): each for own, each in self.kind.model.expose(self.place.theta(theta)).items()}

    def combination(self, theta: Theta, rows: Rows, mask: Array) -> Combination:
        score = self.kind.blocks()["mean"].fn
        assert isinstance(score, Combining)
        return score.combination(self.place.theta(theta), *self.spanned(rows, mask))

    def score(self, theta: Theta, rows: Rows, mask: Array) -> Array:
        return self.kind.blocks()["mean"].fn(self.place.theta(theta), *self.spanned(rows, mask))

    def separable(self, rows: Rows, mask: Array) -> list[Separable]:
        own = self.place.rows(rows)
        found = [] if self.kind.is_chained else self.kind.separable(own, mask & own["used"] if "used" in own else mask)
        if "used" in own:  # the others may hold NaN
            found = [each._replace(design=only(each.used, each.design)) for each in found]
        return [each._replace(block=self.place.name) for each in found]

    def mean_models(self, rows: Rows, mask: Array) -> list[MeanModel]:
        own = self.place.rows(rows)
        models = self.kind.mean_models(own, mask & own["used"] if "used" in own else mask)
        return [model._replace(block=self.place.name, parts=partial(self._parts, model)) for model in models]

    def _parts(self, own: MeanModel, theta: Theta, rows: Rows, mask: Array) -> MeanParts:
        return own.parts(self.place.theta(theta), *self.used(rows, mask))

    def fitted_mean(self, part: str, theta: Theta, rows: Rows) -> Array:
        """Under the setting `part`, for one row or for many."""
        own, may_be_missing = self.place.rows(rows, part), "used" in self.place.rows(rows)
        design, offset = own["x"], own.get("offset", 0.0)
        if may_be_missing:  # a NaN inside the product would spoil the derivative even where the mean is discarded
            known = jnp.isfinite(design).all(-1) & jnp.isfinite(offset)
            design, offset = only(known, design), jnp.where(known, offset, self.kind.stand_in_offset)
        mean = self.kind.mean(theta[self.place.name], jnp.atleast_2d(design), offset)
        if may_be_missing:
            mean = jnp.where(known.reshape(-1, *[1] * (mean.ndim - 1)), mean, jnp.nan)
        return mean.reshape((*design.shape[:-1], *mean.shape[1:]))

    def spanned(self, rows: Rows, mask: Array) -> tuple[Rows, Array]:
        """As the kind sees the rows that V spans."""
        own, used = self.used(rows, mask)
        return (Rows({**own, **self.place.rows(rows, _SPAN)}), mask) if self.spans_unused else (own, used)

    def used(self, rows: Rows, mask: Array) -> tuple[Rows, Array]:
        """As the kind sees the rows that are used. The others may hold NaN, and get harmless values."""
        own = self.place.rows(rows)
        if SHIFT in own:
            own["offset"] = own.get("offset", 0.0) + own[SHIFT]
        if "used" in own:
            harmless, mask = dict(_HARMLESS), mask & own["used"]
            if not self.spans_unused:
                harmless["trials"] = 1.0
                own["x"] = only(own["used"], own["x"])
                own["offset"] = jnp.where(own["used"], own.get("offset", 0.0), self.kind.stand_in_offset)
            own.update({name: jnp.where(own["used"], own[name], v) for name, v in harmless.items() if name in own})
        if "sampling_weights" in own:  # a negative weight has no meaning, so there the equations have no value
            weights = only(mask, own["sampling_weights"])
            own["sampling_weights"] = weights * working(jnp.where(weights < 0, jnp.nan, 1.0))
        return own, mask


@dataclass(frozen=True)
class RegressionBlock:
    """
    Attributes:
        place: In the stack.
        chain: What the user asked for, and which parts of it move with θ.
        corr: The working correlation, as the data need it.
        kind: What it fits, with whatever its response has shown.
        names: Of the coefficients.
        owners: For each linear predictor, the term behind each column of its design.
        fill: Gives the private columns once for each data set. None on a table, where they were made beforehand.
        basis: As in `Parameters`.
        response: The table's column of which its own is a copy.
    """

    place: Place
    chain: Chain
    corr: Correlation
    kind: Kind
    names: Sequence[str]
    owners: Sequence[Sequence[Term]]
    fill: Filler | None
    basis: np.ndarray | None = None
    response: str | None = None

    @property
    def specification(self) -> Specification:
        return self.chain.specification

    @cached_property
    def placed(self) -> PlacedModel:
        kind = self.kind.adapted(self.corr, list(map(len, self.owners)), is_chained=bool(self.chain.factors))
        return PlacedModel(self.place, kind, self.specification.spans_unused)

    @property
    def has_users_functions(self) -> bool:
        return callable(self.specification.weights) or self.kind.is_users or bool(self.chain.factors)

    def equations(self, mover: Mover, starting: Mover, is_alone: bool) -> dict[str, Equation]:
        """`is_alone` says that no other block is reported. Only then can Ω_i be the variance of U_i."""
        # A table's fit carries the labels itself. In the equations they would be part of every program's key.
        equations, names, kind = {}, self.names if self.fill else None, self.placed.kind
        for own, equation in kind.blocks().items():
            is_mean, sees_all = own == "mean", equation.level == "sample"
            # Weights enter neither φ nor the correlation.
            own_mover = mover if own in ("mean", "alpha") or kind.is_chained or not isinstance(kind, GeeKind) else None
            nuisance = equation.nuisance or self.specification.nuisance
            make: type[Equation] = AssembledEquation if is_mean and self.has_users_functions else ReadyEquation
            made = make(
                self._score(mover) if is_mean else self.method(PlacedModel.call, own, "fn", mover=own_mover),
                self.start(own, starting) if is_start_function(equation.init) else equation.init,
                level=equation.level,
                names=names if is_mean else equation.names,
                nuisance=nuisance,
                information=equation.information and is_alone and not (nuisance or kind.is_chained),
                adjustment=equation.adjustment and self._static(PlacedModel.adjustment, own),
                prepare=self._static(PlacedModel.prepare_sample) if sees_all else self.prepare() if is_mean else None,
                symmetric=equation.symmetric,
                penalty=equation.penalty and self._static(PlacedModel.penalty, own),
                smooth=equation.smooth,
            )
            further = {
                name: self.method(PlacedModel.call, own, name, mover=mover)
                for name in ("loss", "exact_form")
                if getattr(equation, name) is not None
            }
            equations[self.place.block(own)] = with_fields(
                made, {**further, "fill": self.prepare() if sees_all else None, "safe_step": equation.safe_step}
            )
        return equations

    def _score(self, mover: Mover | None) -> ArrayFunction:
        if not isinstance(self.placed.kind.blocks()["mean"].fn, Combining) or self.chain.covariates:
            return self.method(PlacedModel.score, mover=mover)
        return Combined(self.method(PlacedModel.combination, mover=mover))

    def start(self, own: str, starting: Mover) -> ArrayFunction:
        return self.method(PlacedModel.call, own, "init", mover=starting)

    def prepare(self) -> ArrayFunction:
        return self._static(PlacedModel.prepare, None)

    def method(self, function: ArrayFunction, *first: Hashable, mover: Mover | None) -> ArrayFunction:
        """`function(placed, *first, theta, rows, mask)`."""
        return (
            _Moving(self._static(function, *first), *mover) if mover and any(mover) else self._static(function, *first)
        )

    def _static(self, function: ArrayFunction, *first: Hashable) -> "_PlacedMethod":
        return _PlacedMethod(replace(self.placed, kind=self.placed.kind.without_functions()), function, first)

    def hook(self, name: str) -> ArrayFunction:
        return _PlacedMethod(self.placed, getattr(PlacedModel, name), (), is_plain=True)

    @property
    def parts(self) -> list[str]:
        """Its own rows, and its settings."""
        return ["", *map(str, self.specification.at)]

    def moving_columns(self, part: str, rows: Rows, mean: Callable[[str], Array]) -> dict[str, Array]:
        """Those of its private ones that read fitted means."""
        if not self.chain.factors:
            return {}
        owners = [term for own in self.owners for term in own]
        columns = self.chain.columns(part, self.place.rows(rows, part)["x"], owners, rows, mean)
        if self.chain.covariates:
            columns["x"] = rotated(columns["x"], self.basis)
        return self.place.stored(columns, part)


@dataclass(frozen=True)
class _PlacedMethod(ReadyFunction):
    """A bound method would compare by the identity of its owner. One that `is_plain` may get NumPy's arrays."""

    placed: PlacedModel
    function: ArrayFunction
    first: tuple[Hashable, ...]
    is_plain: bool = False

    @property
    def pairs_rows(self) -> bool:
        return self.placed.kind.corr.pairwise

    def __call__(self, *arguments: PyTree) -> PyTree:
        return (_call if self.is_plain else _call_traced_once)(self, *arguments)


def _call(method: _PlacedMethod, *arguments: PyTree) -> PyTree:
    return method.function(method.placed, *method.first, *arguments)


_call_traced_once = jax.jit(_call, static_argnums=0, inline=True)


class _Moving(Assembly):
    """A method on the columns as they are at one θ. The other fields are those of `Mover`."""

    method: _PlacedMethod = eqx.field(static=True)
    columns: ArrayFunction | None
    values: ArrayFunction | None

    @property
    def pairs_rows(self) -> bool:
        return self.method.pairs_rows

    def anchors(self, theta: Theta, rows: Rows, mask: Array) -> dict[str, Array]:
        """A moving design times moving coefficients bends within a standard error, if the first stage is weak."""
        place, is_single = self.method.placed.place, len(self.method.placed.kind.predictors) == 1
        design = place.rows(Rows(self.columns(theta, rows, mask))).get("x") if self.columns and is_single else None
        if design is None:
            return {}
        return place.stored({"x": design, "beta": jnp.broadcast_to(theta[place.name], design.shape)}, _ANCHOR)

    def __call__(self, theta: Theta, rows: Rows, mask: Array) -> PyTree:
        place = self.method.placed.place
        if anchor := place.rows(rows, _ANCHOR):
            rows = Rows({name: each for name, each in rows.items() if name not in place.stored(anchor, _ANCHOR)})
        moved = Rows({**rows, **self.columns(theta, rows, mask)}) if self.columns else rows
        if not anchor:
            return self._on(theta, rows, moved, mask)
        # By the product rule: the anchor's design with the linearised predictor, and this design with the anchor's.
        own, (design, beta) = place.rows(moved), (anchor["x"], anchor["beta"])
        shifts = ((own["x"] - design) * beta).sum(1), (design * beta).sum(1) - linear(own["x"], theta[place.name])
        terms = ({"x": x, SHIFT: own.get(SHIFT, 0.0) + s} for x, s in zip((design, own["x"]), shifts, strict=True))
        return sum(self._on(theta, rows, Rows({**moved, **place.stored(each)}), mask) for each in terms)

    def _on(self, theta: Theta, rows: Rows, moved: Rows, mask: Array) -> PyTree:
        if self.values is None:
            return self.method(theta, moved, mask)
        placed = self.method.placed
        kind = replace(placed.kind, values=partial(self.values, theta, rows, mask))  # type: ignore[call-arg]
        return _call(replace(self.method, placed=replace(placed, kind=kind)), theta, moved, mask)
