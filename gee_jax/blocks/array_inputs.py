"""A regression block whose formula is evaluated inside the compiled program, as a `Study` needs.

What a table is refused for, a data set of arrays fails for: its regression gets no starting value. A start is the one
function of a block that sees all rows once, so it weighs what each cluster has prepared.
"""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.blocks.array_design import ArrayDesign, number_for
from gee_jax.blocks.array_expressions import Flags, Reader, either
from gee_jax.blocks.chain import Chain, Names
from gee_jax.blocks.gee_kind import STAND_IN, GeeKind
from gee_jax.blocks.regression_block import Mover, PlacedModel, RegressionBlock
from gee_jax.blocks.row_functions import Rule, by_row, value_of
from gee_jax.blocks.specification import Place, Specification
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.errors import DataError, unknown, warn
from gee_jax.formulas.columns import ROUNDING
from gee_jax.formulas.formula import Formula
from gee_jax.formulas.sample import rotated
from gee_jax.formulas.source import Source
from gee_jax.formulas.survival import NO_EVENT
from gee_jax.formulas.terms import Terms, computed, has_dot, possible_columns, two_sided
from gee_jax.formulas.working_correlation import lacks_pairs, lacks_unit_gaps
from gee_jax.models.correlations.base import TIME_TOLERANCE, Correlation, lags, pair_mask
from gee_jax.models.correlations.periods import PeriodMatrix
from gee_jax.models.correlations.visits import AR1, Dense, FixedMatrix, Markov, Unstructured
from gee_jax.types import ArrayFunction, Theta

_COLUMN_OF = {"strata": "stratum"}


def _evidence(corr: Correlation, rows: Rows, used: Array, has_switched: bool) -> dict[str, Array]:
    """From one cluster's prepared rows. A count of the whole cluster stands in its first row."""
    counts = {}
    if has_switched and isinstance(corr, Markov):
        counts["pairs"] = AR1().prepare(rows, used)["has_partner"].sum()
    elif corr.has_moments or has_switched:
        counts = {"pairs": corr.moments(rows, used, jnp.zeros(len(used)))[1], "size": used.sum()}
    found = {name: jnp.pad(jnp.reshape(count, (1, -1)), ((0, len(used) - 1), (0, 0))) for name, count in counts.items()}
    if isinstance(corr, Dense) and "time" in rows:
        found["nearest"] = jnp.where(pair_mask(used), lags(rows, used), jnp.inf).min(1)
    return found


def _checked_start(placed: PlacedModel, has_switched: bool, theta: Theta, rows: Rows, mask: Array) -> Array:
    """That of the coefficients. `has_switched` is as in `Pilot`.

    It reads `_evidence`; `"refused"`, the rows that a table would be refused for; and `"bits"`, for each column that
    `&`, `|` or `~` took as whole numbers, the rows that show it to be no flag.
    """
    start, (own, used), kind = placed.call("mean", "init", theta, rows, mask), placed.spanned(rows, mask), placed.kind
    faults = either(
        own["refused"].any(),
        "bits" in own and ~own["bits"].any(0).all(),
        kind.is_refused(start, own, used, is_main=placed.place.is_main),
        "time" in own and _has_faulty_times(kind.corr, own, used),
        "pairs" in own and _lacks_pairs(kind.corr, has_switched, own, len(start)),
    )
    return jnp.where(faults, jnp.nan, start)


def _has_faulty_times(corr: Correlation, rows: Rows, used: Array) -> Flags:
    if not corr.needs_time:
        return False
    gaps = jnp.where(rows["follows"], rows["gap"], jnp.inf) if isinstance(corr, Markov) else rows["nearest"]
    tied = gaps.min() <= TIME_TOLERANCE * jnp.minimum(1, only(jnp.isfinite(gaps), gaps).max())
    return either(tied, isinstance(corr, FixedMatrix) and ~only(used, rows["waves"]).any(0).all())


def _lacks_pairs(corr: Correlation, has_switched: bool, rows: Rows, p: int) -> Flags:
    """Or else a table would estimate AR(1) in the other way than the pilot did."""
    pairs = rows["pairs"].sum(0)
    if not isinstance(corr, Markov):
        return jnp.any(lacks_pairs(corr, pairs, rows["size"].max(), p)) != has_switched
    neighbours = rows["follows"].sum()
    share = (rows["follows"] & (jnp.abs(rows["gap"] - 1) <= TIME_TOLERANCE)).sum() / neighbours
    return ((neighbours > 0) & lacks_unit_gaps(share, pairs[0], p)) != has_switched


def block_on_arrays(place: Place, specification: Specification, names: Names) -> RegressionBlock:
    with place.blamed(), specification.own_names():
        chain = Chain.of(specification, formula_on_arrays(specification), names)
        columns = _PrivateColumns(place, chain)
    kind, first = columns.kind, 1 - specification.kind.has_intercept
    labels = kind.labels([design.names[first:] for design in columns.designs])
    owners = [design.owners[first:] for design in columns.designs]
    return _ArrayBlock(place, chain, _adapted(specification), kind, labels, owners, columns, specification.pilot.basis)


def formula_on_arrays(specification: Specification) -> Formula:
    """Before the columns are known."""
    if has_dot(specification.formula):
        raise DataError("On arrays, as in a Study, a formula cannot hold a dot. Name the terms.")
    names = possible_columns(factor for side in two_sided(specification.formula) for factor in side.factors)
    return specification.read(Source({name: [0] for name in names}), None)


def _adapted(specification: Specification) -> Correlation:
    corr, pilot = specification.corr, specification.pilot
    if isinstance(corr, Unstructured) and pilot.time_points is not None:
        corr = replace(corr, time_points=len(pilot.time_points))
    if isinstance(corr, PeriodMatrix):
        corr = replace(corr, most=pilot.periods)
    return (pilot.has_switched and corr.fallback) or corr


class _PrivateColumns:
    """Gives a block's private columns from those of one cluster."""

    def __init__(self, place: Place, chain: Chain) -> None:
        specification, formula = chain.specification, chain.formula
        self._place, self._specification, self._chain = place, specification, chain
        self.kind = kind = specification.kind.with_response(formula.left.factors[0])
        if isinstance(kind, GeeKind) and formula.roles["trials"] is not None and kind.family.name != "binomial":
            raise DataError(f"trials applies to the binomial family, not to {kind.family.name}.")
        if "event" in formula.roles and formula.roles["event"] is None:
            raise DataError(NO_EVENT)
        sides = [formula.right if kind.has_intercept else formula.right.with_intercept(), *chain.further]
        for concern in (concern for side in sides for concern in side.concerns):
            warn(concern)
        given = {_COLUMN_OF.get(role, role): each for role, each in formula.roles.items() if each is not None}
        self._roles = {role: each.factors[0] if isinstance(each, Terms) else str(each) for role, each in given.items()}
        self._offset, self.designs = self._roles.pop("offset", None), list(map(ArrayDesign, sides))
        covariates = possible_columns([*(factor for side in sides for factor in side.factors), *chain.factors])
        offset = formula.roles.get("offset")
        covariates += possible_columns(offset.factors) if isinstance(offset, Terms) else [str(offset)] * bool(offset)
        if strangers := [name for setting in specification.at.values() for name in setting if name not in covariates]:
            raise unknown("covariate in at=", strangers[0], covariates)
        self._settings: dict[str, dict[str, Rule | float]] = {
            part: {name: v if callable(v) else number_for(name, v, sides) for name, v in chain.still(part).items()}
            for part in map(str, specification.at)
        }

    def __call__(self, rows: Rows, mask: Array) -> dict[str, Array]:
        ones = dict.fromkeys(self._chain.labels, jnp.ones(len(mask)))
        with self._specification.own_names():
            columns = self._place.stored(self._own(rows, ones, mask))
            for name, setting in self._settings.items():
                changed = {
                    column: by_row(partial(value_of, v), rows)
                    if callable(v)
                    else _constant(v, rows.get(column), len(mask))
                    for column, v in setting.items()
                }
                reader = Reader(Rows(rows | changed | ones), self._specification.pilot.not_flags)
                columns |= self._place.stored(self._predictors(reader, len(mask)), name)
        if cumulative := self._specification.cumulative:
            columns |= self._place.stored(cumulative.on_arrays(rows))
        return columns

    def _own(self, rows: Rows, ones: dict[str, Array], mask: Array) -> dict[str, Array]:
        """With `"refused"` and `"bits"`, as `_checked_start` reads them. `ones` stand in for moving factors."""
        pilot = self._specification.pilot
        covariates, roles = Reader(Rows(rows | ones), pilot.not_flags), Reader(rows, pilot.not_flags)
        condition = Reader(rows, pilot.not_flags | pilot.incomplete)
        own = self._predictors(covariates, len(mask)) | {role: roles.factor(each) for role, each in self._roles.items()}
        own["y"] = jnp.full(len(mask), STAND_IN)
        if self._chain.response is None:
            own["y"] = self.kind.response_on_arrays(roles, self._chain.formula.left.factors[0])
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
        out_of_range = either(
            "sampling_weights" in own and own["sampling_weights"] < 0,
            "event" in own and (own["event"] != 0) & (own["event"] != 1),
            self.kind.refused_rows(Rows(own), used),
        )
        if_chosen = either(covariates.missing(), roles.missing(), roles.unreadable(), out_of_range)
        own["refused"] = mask & either(anywhere, chosen & if_chosen)
        spans = {covariates: mask, roles: mask & used, condition: mask}
        if bits := [seen & (each != 0) & (each != 1) for r, seen in spans.items() for each in r.as_bits.values()]:
            own["bits"] = jnp.stack(bits, axis=1)
        return own

    def _predictors(self, reader: Reader, count: int) -> dict[str, Array]:
        design = jnp.concatenate([each(reader, count) for each in self.designs], axis=1)[
            :, 1 - self.kind.has_intercept :
        ]
        offset = {} if self._offset is None else {"offset": reader.factor(self._offset)}
        return {"x": design if self._chain.covariates else rotated(design, self._specification.pilot.basis), **offset}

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


def _constant(value: float, column: Array | None, count: int) -> Array:
    """In the column's type, if that holds it."""
    fits = column is not None and np.array(value).astype(column.dtype) == value
    return jnp.full(count, value, column.dtype if column is not None and fits else float)


@dataclass(frozen=True)
class _ArrayBlock(RegressionBlock):
    fill: _PrivateColumns  # type: ignore[assignment]

    def start(self, own: str, starting: Mover) -> ArrayFunction:
        if own != "mean":
            return super().start(own, starting)
        return self.method(_checked_start, self.specification.pilot.has_switched, mover=starting)

    def prepare(self) -> ArrayFunction:
        return self._prepare

    def _prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        prepared = self.placed.prepare(partial(self.fill, mask=mask), rows, mask)
        own = self.place.rows(Rows(prepared))
        used = mask & own["used"] if "used" in own else mask
        return prepared | self.place.stored(_evidence(self.corr, own, used, self.specification.pilot.has_switched))
