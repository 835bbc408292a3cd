"""A regression block whose formula is evaluated inside the compiled program, as a `Study` needs.

What a table is refused for, a data set of arrays fails for: its regression gets no starting value. A start is the one
function of a block that sees all rows once, so it weighs what each cluster has prepared.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.blocks.array_design import ArrayDesign
from gee_jax.blocks.array_expressions import Flags, Reader, either
from gee_jax.blocks.regression_block import PlacedModel, RegressionBlock
from gee_jax.blocks.specification import Place, Specification
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import ReadyFunction
from gee_jax.errors import DataError, unknown, warn
from gee_jax.formulas.columns import ROUNDING
from gee_jax.formulas.formula import Formula
from gee_jax.formulas.functions import meaning
from gee_jax.formulas.responses import (
    EXACT_FIT,
    are_proportions,
    beyond_trials,
    has_known_variance,
    may_fit_exactly,
    too_low,
)
from gee_jax.formulas.source import Source
from gee_jax.formulas.terms import Terms, computed, has_dot, possible_columns, two_sided
from gee_jax.formulas.working_correlation import lacks_pairs, lacks_unit_gaps
from gee_jax.models.correlations import (
    AR1,
    TIME_TOLERANCE,
    ContinuousAR1,
    Correlation,
    Dense,
    FixedMatrix,
    Markov,
    Unstructured,
    lags,
    pair_mask,
)
from gee_jax.models.families import Polynomial
from gee_jax.models.mean import least_squares, linear
from gee_jax.types import ArrayFunction, Theta


def _evidence(corr: Correlation, rows: Rows, used: Array, is_continuous: bool) -> dict[str, Array]:
    """From one cluster's prepared rows. A count of the whole cluster stands in its first row."""
    counts = {}
    if is_continuous:
        counts["pairs"] = AR1().prepare(rows, used)["has_partner"].sum()
    elif corr.estimated and not isinstance(corr, ContinuousAR1):
        counts = {"pairs": corr.moments(rows, used, jnp.zeros(len(used)))[1], "size": used.sum()}
    found = {name: jnp.pad(jnp.reshape(count, (1, -1)), ((0, len(used) - 1), (0, 0))) for name, count in counts.items()}
    if isinstance(corr, Dense) and "time" in rows:
        found["nearest"] = jnp.where(pair_mask(used), lags(rows, used), jnp.inf).min(1)
    return found


@dataclass(frozen=True)
class _CheckedStart(ReadyFunction):
    """That of the coefficients. `is_continuous` is as in `Pilot`.

    It reads `_evidence`; `"refused"`, the rows that a table would be refused for; and `"bits"`, for each column that
    `&`, `|` or `~` took as whole numbers, the rows that show it to be no flag.
    """

    placed: PlacedModel
    is_continuous: bool

    def __call__(self, theta: Theta, rows: Rows, mask: Array) -> Array:
        return _traced_once(self, theta, rows, mask)

    def value(self, theta: Theta, rows: Rows, mask: Array) -> Array:
        start, (own, used) = self.placed.start("mean", theta, rows, mask), self.placed.spanned(rows, mask)
        faults = either(
            own["refused"].any(),
            "bits" in own and ~own["bits"].any(0).all(),
            "trials" in own and are_proportions(only(used, own["y"]), only(used, own["trials"])),
            self._lacks_residuals(start, own, used),
            "time" in own and self._has_faulty_times(own, used),
            "pairs" in own and self._lacks_pairs(own, used, len(start)),
        )
        return jnp.where(faults, jnp.nan, start)

    def _lacks_residuals(self, start: Array, rows: Rows, used: Array) -> Flags:
        model, spare = self.placed.model, used.sum() - len(start)
        may_be_saturated = self.placed.place.is_main and has_known_variance(model)
        too_few = spare < 0 if may_be_saturated else spare <= 0
        if not may_fit_exactly(model.family):
            return too_few
        target = only(used, model.family.link.forward(rows["y"]) - rows.get("offset", 0))
        is_linear = model.family.link.name == "identity"  # then the start fits whatever can be fitted exactly
        closest = start if is_linear else least_squares(rows["x"], target, 1.0 * used)
        residuals = only(used, jnp.abs(target - linear(rows["x"], closest)))
        is_exact = jnp.isfinite(target).all() & (residuals <= EXACT_FIT * jnp.abs(target).max()).all()
        return too_few | (is_exact & (spare > 0))

    def _has_faulty_times(self, rows: Rows, used: Array) -> Flags:
        corr = self.placed.model.corr
        if not corr.needs_time:
            return False
        gaps = jnp.where(rows["follows"], rows["gap"], jnp.inf) if isinstance(corr, Markov) else rows["nearest"]
        tied = gaps.min() <= TIME_TOLERANCE * jnp.minimum(1, only(jnp.isfinite(gaps), gaps).max())
        return either(tied, isinstance(corr, FixedMatrix) and ~only(used, rows["waves"]).any(0).all())

    def _lacks_pairs(self, rows: Rows, used: Array, p: int) -> Flags:
        """Or else a table would estimate AR(1) in the other way than the pilot did."""
        corr, pairs = self.placed.model.corr, rows["pairs"].sum(0)
        if not isinstance(corr, Markov):
            return jnp.any(lacks_pairs(corr, pairs, rows["size"].max(), p))
        neighbours = rows["follows"].sum()
        share = (rows["follows"] & (jnp.abs(rows["gap"] - 1) <= TIME_TOLERANCE)).sum() / neighbours
        return ((neighbours > 0) & lacks_unit_gaps(share, pairs[0], p)) != self.is_continuous


_traced_once = jax.jit(_CheckedStart.value, static_argnums=0, inline=True)


def block_on_arrays(place: Place, specification: Specification) -> RegressionBlock:
    with place.blamed(), names_of(specification):
        columns = _PrivateColumns(place, specification)
    corr, pilot = _adapted(specification), specification.pilot
    return _ArrayBlock(place, specification, corr, columns.design.names, columns, pilot.basis)


def names_of(specification: Specification) -> AbstractContextManager[None]:
    return meaning({"jnp": jnp, **specification.scope}, alone=True)


def formula_on_arrays(specification: Specification) -> Formula:
    """Before the columns are known."""
    if has_dot(specification.formula):
        raise DataError("On arrays, as in a Study, a formula cannot hold a dot. Name the terms.")
    names = possible_columns(factor for side in two_sided(specification.formula) for factor in side.factors)
    return specification.read(Source({name: [0] for name in names}), None)


def _adapted(specification: Specification) -> Correlation:
    corr, pilot = specification.corr, specification.pilot
    if isinstance(corr, Unstructured) and pilot.time_points is not None:
        return Unstructured(len(pilot.time_points))
    return ContinuousAR1() if pilot.is_continuous else corr


class _PrivateColumns:
    """Gives a block's private columns from those of one cluster."""

    def __init__(self, place: Place, specification: Specification) -> None:
        self._place, self._specification, formula = place, specification, formula_on_arrays(specification)
        if formula.roles["trials"] is not None and specification.family.name != "binomial":
            raise DataError(f"trials applies to the binomial family, not to {specification.family.name}.")
        for concern in formula.right.concerns:
            warn(concern)
        given = {role: each for role, each in {"y": formula.left, **formula.roles}.items() if each is not None}
        self._roles = {role: each.factors[0] if isinstance(each, Terms) else str(each) for role, each in given.items()}
        self._offset, self.design = self._roles.pop("offset", None), ArrayDesign(formula.right)
        covariates, offset = possible_columns(formula.right.factors), formula.roles["offset"]
        covariates += possible_columns(offset.factors) if isinstance(offset, Terms) else [str(offset)] * bool(offset)
        self._settings = {}
        for name, setting in specification.at.items():
            if strangers := [column for column in setting if column not in covariates]:
                raise unknown("covariate in at=", strangers[0], covariates)
            self._settings[str(name)] = {column: self.design.number_for(column, v) for column, v in setting.items()}

    def __call__(self, rows: Rows, mask: Array) -> dict[str, Array]:
        with names_of(self._specification):
            columns = self._place.stored(self._own(rows, mask))
            for name, setting in self._settings.items():
                changed = {column: _constant(value, rows.get(column), len(mask)) for column, value in setting.items()}
                reader = Reader(Rows(rows | changed), self._specification.pilot.not_flags)
                columns |= self._place.stored(self._predictors(reader, len(mask)), name)
        return columns

    def _own(self, rows: Rows, mask: Array) -> dict[str, Array]:
        """With `"refused"` and `"bits"`, as `_CheckedStart` reads them."""
        pilot = self._specification.pilot
        covariates, roles = Reader(rows, pilot.not_flags), Reader(rows, pilot.not_flags)
        condition = Reader(rows, pilot.not_flags | pilot.incomplete)
        own = self._predictors(covariates, len(mask)) | {role: roles.factor(each) for role, each in self._roles.items()}
        chosen, undecided = self._chosen(condition, mask)
        used = chosen & (own["trials"] != 0) if "trials" in own else chosen
        if "sampling_weights" in own:  # a row without weight still shapes V, unless its whole cluster has none
            used &= (used & mask & (own["sampling_weights"] != 0)).any()
        if self._specification.where is not None or own.keys() & {"trials", "sampling_weights"}:
            own["used"] = used
        if (points := pilot.time_points) is not None:
            at_point = jnp.abs(own["time"][:, None] - points[None, :]) <= ROUNDING * np.median(points - points[0])
            own["time"] = jnp.where(at_point.any(1), at_point.argmax(1), jnp.nan)
        anywhere = either(undecided, covariates.unreadable(), condition.unreadable(sees_missing=True))
        if_chosen = either(covariates.missing(), roles.missing(), roles.unreadable(), self._out_of_range(own, used))
        own["refused"] = mask & either(anywhere, chosen & if_chosen)
        spans = {covariates: mask, roles: mask & used, condition: mask}
        if bits := [seen & (each != 0) & (each != 1) for r, seen in spans.items() for each in r.as_bits.values()]:
            own["bits"] = jnp.stack(bits, axis=1)
        return own

    def _predictors(self, reader: Reader, count: int) -> dict[str, Array]:
        design, basis = self.design(reader, count), self._specification.pilot.basis
        offset = {} if self._offset is None else {"offset": reader.factor(self._offset)}
        return {"x": design if basis is None else design @ basis, **offset}

    def _chosen(self, reader: Reader, mask: Array) -> tuple[Array, Flags]:
        """The rows that meet `where`, and those where it is neither true nor false."""
        if (where := self._specification.where) is None:
            return jnp.ones_like(mask), False
        if callable(where):
            values = jnp.reshape(jax.vmap(self._specification.meets_condition)(reader.rows), mask.shape)
        else:
            factor = where if where in reader.rows else computed(where, "where").factors[0]
            values = reader.factor(factor, sees_missing=True)
        return values != 0, (values != 0) & (values != 1)

    def _out_of_range(self, own: dict[str, Array], used: Array) -> Flags:
        family = self._specification.family
        negative = "sampling_weights" in own and own["sampling_weights"] < 0
        if family.name == "binomial":
            return either(negative, beyond_trials(own["y"], own.get("trials", 1)))
        return either(negative, isinstance(family.variance, Polynomial) and used & too_low(own["y"], family.variance))


def _constant(value: float, column: Array | None, count: int) -> Array:
    """In the column's type, if that holds it."""
    fits = column is not None and np.array(value).astype(column.dtype) == value
    return jnp.full(count, value, column.dtype if column is not None and fits else float)


@dataclass(frozen=True)
class _ArrayBlock(RegressionBlock):
    fill: _PrivateColumns  # type: ignore[assignment]

    def start(self, own: str) -> ArrayFunction:
        return (
            _CheckedStart(self.placed, self.specification.pilot.is_continuous) if own == "mean" else super().start(own)
        )

    def prepare(self) -> ArrayFunction:
        return self._prepare

    def _prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        prepared = self.placed.prepare(partial(self.fill, mask=mask), rows, mask)
        own = self.place.rows(Rows(prepared))
        used = mask & own["used"] if "used" in own else mask
        return prepared | self.place.stored(_evidence(self.corr, own, used, self.specification.pilot.is_continuous))
