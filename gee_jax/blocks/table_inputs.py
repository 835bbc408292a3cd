"""A regression block on a table. It is read and checked as `gee` would, but no row is dropped."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from gee_jax.blocks.place import Place
from gee_jax.blocks.regression_block import RegressionBlock
from gee_jax.blocks.specification import Specification
from gee_jax.design import columns as kinds
from gee_jax.design.arrays import coded, numeric_columns
from gee_jax.design.formula import Formula, Roles, read_formula
from gee_jax.design.functions import meaning
from gee_jax.design.matrices import Design
from gee_jax.design.responses import read_response, require_residuals, require_spare_rows
from gee_jax.design.sample import Sample
from gee_jax.design.source import Column, Source
from gee_jax.design.subsample import Subsample, as_flags, missing_let_in, rows_meeting
from gee_jax.design.terms import Terms, is_column, label_of, possible_columns
from gee_jax.design.timing import timing_columns
from gee_jax.design.ways import Ways
from gee_jax.design.working_correlation import adapt
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import ReadyFunction
from gee_jax.errors import DataError, listing, warn
from gee_jax.models.correlations import Correlation


@dataclass(frozen=True)
class SharedInputs:
    """What every block of one fit is read from.

    Attributes:
        source: The data.
        cluster: As given to `fit`.
        blocks: The names of all the blocks.
        on_each_row: Evaluates a user's function of `row`.
    """

    source: Source
    cluster: Column | Ways | None
    blocks: Collection[str]
    on_each_row: Callable[[Callable[[Rows], Array]], np.ndarray]


@dataclass(frozen=True)
class TableBlock:
    """
    Attributes:
        block: Its equations.
        columns: Its private columns, for every row of the table.
        sample: The rows that it uses, with its notes.
        design: Its coding.
        fixed: The table's columns that went into the private ones, and so are not read again.
        recoded: Its response, if a function would not read that as the block's own 0 and 1, with words for how.
    """

    block: RegressionBlock
    columns: dict[str, np.ndarray]
    sample: Subsample
    design: Design
    fixed: list[str]
    recoded: dict[str, str]


def block_on_table(place: Place, specification: Specification, table: SharedInputs) -> TableBlock:
    with place.blamed(), meaning(specification.scope):
        return _read(place, specification, table)


def _read(place: Place, specification: Specification, table: SharedInputs) -> TableBlock:
    formula = _formula(specification, table)
    used, conditions = _chosen_rows(specification, table)
    if isinstance(specification.weights, str):
        _require_weights(table.source.column(specification.weights)[used])
    sample = Subsample(formula, used, specification.fix_for_missing)
    own = {"y": read_response(sample, formula.left, specification.family)}
    own |= sample.numeric_roles("offset", "trials", "sampling_weights")
    if isinstance(specification.where, str):
        read = {name: table.source.column(name) for name in conditions}
        for concern in missing_let_in(specification.where, used, read):
            sample.notes.append(concern)
            warn(concern)
    design, own["x"] = sample.block_design("mean", formula.right)
    rows, p = own["x"].shape
    if not place.is_main:  # other blocks would take a saturated one to be known exactly
        require_spare_rows(rows, p)
    require_residuals(own, specification.model(specification.corr))
    corr, time = _adapted(specification, sample, table, p)
    own |= timing_columns(sample, None) if time is None else {}
    basis = sample.bases.get("mean")

    def on_every_row(setting: dict[str, object]) -> dict[str, np.ndarray]:
        found = sample.on_every_row(design, setting)
        return found if basis is None else {**found, "x": found["x"] @ basis}

    if rows < len(used):
        own = {name: sample.spread(values) for name, values in own.items() if values.ndim == 1}
        own |= {**on_every_row({}), "used": sample.is_used}
    if specification.spans_unused:
        own |= _of_missed_visits(formula, design, own, specification.fix_for_missing)
    columns = place.stored(own if time is None else {**own, "time": time})
    for name, setting in specification.at.items():
        columns |= place.stored(on_every_row(dict(setting)), str(name))
    response = _plain_response(formula)
    if response is not None:
        del columns[place.prefix() + "y"]
    block = RegressionBlock(place, specification, corr, design.names, _Response(place, response), basis)
    fixed = [name for name in sample.data if name != response or name in design.columns]
    fixed += [*conditions, *(name for name in formula.roles.values() if isinstance(name, str))]
    return TableBlock(block, columns, sample, design, fixed, _recoded_response(formula, sample, own["y"]))


def _recoded_response(formula: Formula, sample: Subsample, events: np.ndarray) -> dict[str, str]:
    (factor,) = formula.left.factors
    if not is_column(factor) or kinds.is_numeric(column := sample.response(formula.left)):
        return {}
    name, source = str(column.name), formula.source
    values = numeric_columns(Source({name: source.raw(name)})).get(name)
    values = (coded(source, name).codes if values is None else values)[sample.kept]
    events = events[sample.kept] if len(events) > len(values) else events
    if np.array_equal(values, events):
        return {}
    coding = f"{values[events.argmax()]:g} for its event and {values[events.argmin()]:g} otherwise"
    return {name: f"but row[{name!r}] is {coding}. For weights or residuals, make the column 0 and 1."}


def _formula(specification: Specification, table: SharedInputs) -> Formula:
    weights, where = specification.weights, specification.where
    roles: Roles = {name: getattr(specification, name) for name in ("time", "subcluster", "offset", "trials")}
    roles |= {"sampling_weights": weights if isinstance(weights, str) else None, "cluster": table.cluster}
    roles["where"] = where if isinstance(where, str) else None  # only so that a dot leaves it out
    formula = read_formula(specification.formula, table.source, roles)
    del formula.roles["where"]
    if table.cluster is None and formula.roles["cluster"] is not None:
        raise DataError("All blocks share their clusters. Give cluster= to gj.fit, and not in the formula.")
    for name in possible_columns([*formula.left.factors, *formula.right.factors]):
        if name not in table.source.names and name not in specification.scope and name in table.blocks:
            raise DataError(
                f"The formula uses {name!r}, which is a block and no column. Only a function can read a fitted mean, "
                f"so write this step as an Equation that reads row[{name!r}]."
            )
    return formula


def _chosen_rows(specification: Specification, table: SharedInputs) -> tuple[np.ndarray, list[str]]:
    """Those that meet `where`, and the columns that it may read."""
    source, where = table.source, specification.where
    if where is None:
        return np.ones(len(source.index), bool), []
    if isinstance(where, str):
        values, columns = rows_meeting(where, source)
        return as_flags(values), columns
    values = pd.Series(table.on_each_row(specification.meets_condition), source.places, name="the function")
    return as_flags(values), list(source.names)


def _require_weights(column: pd.Series) -> None:
    values = kinds.numbers(column, "The weight")
    if (bad := ~(values >= 0)).any():
        raise DataError(
            f"The weight {column.name!r} is {values[bad][0]:g} in {kinds.rows_of(column, bad)}. Weights must be "
            "finite, and not negative."
        )


def _adapted(
    specification: Specification, sample: Subsample, table: SharedInputs, p: int
) -> tuple[Correlation, np.ndarray | None]:
    """The working correlation as this table needs it, and its times for every row."""
    corr = specification.corr
    if not specification.is_correlated:
        return corr, None
    if table.cluster is None:
        raise DataError(f"corr={corr.name!r} needs clusters. Give cluster= to gj.fit.")
    if not specification.spans_unused:
        corr, time = adapt(corr, sample, *sample.clusters(), p)
        return corr, None if time is None else sample.spread(time, 0)
    planned = Sample(table.source, [], {"cluster": table.cluster, "time": specification.time}, "raise")
    if not corr.needs_time:
        del planned.roles["time"], sample.roles["time"]
    adapted, time = adapt(corr, planned, *planned.clusters(), p)
    if adapted.estimated:  # from the observed pairs, of which there may be too few
        adapt(adapted, sample, *sample.clusters(), p)
    sample.notes += planned.notes
    return adapted, time


def _of_missed_visits(formula: Formula, design: Design, own: dict[str, np.ndarray], fix: str) -> dict[str, np.ndarray]:
    """V spans those too, so whatever shapes it must be known there."""
    source, trials, known = formula.source, formula.roles["trials"], np.isfinite(own["x"][:, 0])
    if isinstance(trials, Terms | Ways):
        raise DataError("The trials are needed at missed visits too. Give them as a column, with trials=.")
    more = {} if trials is None else {"trials": kinds.numbers(source.given("trials", trials), "trials")}
    if (bad := ~(known & np.isfinite(own.get("offset", 0)) & (more.get("trials", 1) > 0))).any():
        for factor, levels in design.levels.items():
            if levels is not None and len(columns := design.covariates[factor].columns) == 1:
                column = source.column(columns[0]).dropna()
                labels = design.covariates[factor].repeat({columns[0]: column}, column.index).labels
                if labels is not None and (unseen := ~labels.isin(levels) & labels.notna()).any():
                    raise DataError(
                        f"No response was seen where {label_of(factor)} is {listing(labels[unseen])}, so its mean "
                        "there cannot be estimated. Leave those rows out, or merge that level."
                    )
        raise DataError(f"A covariate is missing in {kinds.rows_of(source.places.to_series(), bad)}. {fix}")
    return more


def _plain_response(formula: Formula) -> str | None:
    """Its name, if it is a column of numbers. The block then reads that, and so follows `calibrate`'s new values."""
    (factor,) = formula.left.factors
    name = possible_columns([factor])[0] if is_column(factor) else None
    return name if name is not None and kinds.is_numeric(formula.source.column(name)) else None


@dataclass(frozen=True)
class _Response(ReadyFunction):
    place: Place
    column: str | None

    def __call__(self, rows: Rows) -> dict[str, Array]:
        return {} if self.column is None else self.place.stored({"y": jnp.asarray(rows[self.column], float)})
