"""A regression block on a table. It is read and checked as `gee` would, but no row is dropped."""

import functools
import itertools
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from jax import Array

from gee_jax.blocks.chain import Chain, Names
from gee_jax.blocks.regression_block import RegressionBlock
from gee_jax.blocks.row_functions import names_read_by, value_of
from gee_jax.blocks.specification import Place, Specification
from gee_jax.engine.clusters import Rows
from gee_jax.errors import DataError, counted, listing, unknown, warn
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.arrays import coded, numeric_columns
from gee_jax.formulas.covariates import covariates_of
from gee_jax.formulas.formula import Formula
from gee_jax.formulas.formulaic_adapter import is_column
from gee_jax.formulas.functions import meaning
from gee_jax.formulas.matrices import Design, complete_rows
from gee_jax.formulas.population import offset_columns, offset_on
from gee_jax.formulas.sample import Coefficients, Sample, block_sample
from gee_jax.formulas.source import Column, Source
from gee_jax.formulas.terms import Terms, computed, label_of, possible_columns
from gee_jax.formulas.ways import Ways
from gee_jax.formulas.whole_terms import PlacedDesign
from gee_jax.formulas.working_correlation import WorkingCorrelation, read_correlation, timing_columns


@dataclass(frozen=True)
class SharedInputs:
    """What every block of one fit is read from.

    Attributes:
        source: The data.
        cluster: As given to `fit`.
        names: What else a formula may name.
        on_each_row: Evaluates a user's function of `row`.
    """

    source: Source
    cluster: Column | Ways | None
    names: Names
    on_each_row: Callable[[Callable[[Rows], Array]], np.ndarray]


@dataclass(frozen=True)
class TableBlock:
    """
    Attributes:
        block: Its equations.
        columns: Its private columns, for every row of the table.
        sample: The rows that it uses.
        coefficients: What they stand for.
        notes: On how it was read.
        event, levels: As in `ModelInputs`.
        response: As in `RegressionBlock`.
        fixed: The table's columns that went into the private ones, and so are not read again.
        recoded: Its response, if a function would not read that as the block's own codes, with words for how.
        correlations: Their names.
    """

    block: RegressionBlock
    columns: dict[str, np.ndarray]
    sample: Sample
    coefficients: Coefficients
    notes: Sequence[str]
    event: str | None
    levels: Sequence[Hashable]
    response: str | None
    fixed: list[str]
    recoded: dict[str, str]
    correlations: Sequence[str]

    def noting(self, note: str) -> Self:
        return replace(self, notes=(*self.notes, note))


def block_on_table(place: Place, specification: Specification, table: SharedInputs) -> TableBlock:
    with place.blamed(), meaning(specification.scope):
        return _read(place, specification, table)


def _read(place: Place, specification: Specification, table: SharedInputs) -> TableBlock:
    chain, kind = (
        Chain.of(specification, specification.read(table.source, table.cluster), table.names),
        specification.kind,
    )
    _require_known_names(chain, table)
    formula, beside_means = _with_stand_ins(chain), chain.plain_columns(table.source.names)
    used, conditions = _chosen_rows(specification, table)
    if isinstance(specification.weights, str):
        _require_weights(table.source.column(specification.weights)[used])
    sample = block_sample(formula, used, specification.fix_for_missing, chain.further, beside_means)
    concerns = _missing_let_in(specification.where, used, conditions, table.source)
    for concern in concerns:
        warn(concern)
    inputs = kind.read(sample, is_main=place.is_main)
    mean, (rows, p) = inputs.blocks["mean"], inputs.columns["x"].shape
    corr, timing, pairs, notes = _correlation(specification, sample, table, p)

    own, on_every_row = {**inputs.columns, **timing}, partial(_on_every_row, sample, mean, chain, table)
    if rows < len(used):
        own = {name: _spread(sample, name, values) for name, values in own.items() if values.ndim == 1}
        own["used"] = sample.is_used
    if rows < len(used) or chain.covariates or not kind.has_intercept:
        own |= on_every_row("")
    if specification.spans_unused:
        own |= _of_missed_visits(formula, mean.design, own, specification.fix_for_missing)
    if specification.cumulative:
        own |= specification.cumulative.on_table(table.source, table.cluster)
    columns = place.stored(own)
    for part in map(str, specification.at):
        columns |= place.stored(on_every_row(part), part)
    response = _plain_response(sample) if kind.has_intercept and chain.response is None and not inputs.levels else None
    owners = [list(itertools.compress(each.design.owners, each.places[0] >= 0)) for each in mean.formulas]
    kind = kind.with_levels(inputs.levels)
    block = RegressionBlock(place, chain, corr, kind, mean.names, owners, None, mean.basis, response)
    covariates = [*beside_means, *(name for each in mean.formulas for name in each.design.columns)]
    fixed = [name for name in sample.data if name != response or name in covariates]
    fixed += [*conditions, *(name for name in formula.roles.values() if isinstance(name, str))]
    fixed += [*specification.cumulative.columns] if specification.cumulative else []
    rules = (value for setting in specification.at.values() for value in setting.values() if callable(value))
    fixed += [name for rule in rules for name in names_read_by(rule)]
    notes = [*sample.notes, *inputs.notes, *concerns, *notes]
    recoded = _recoded(sample, inputs.columns["y"], inputs.levels)
    return TableBlock(block, columns, sample, mean, notes, inputs.event, inputs.levels, response, fixed, recoded, pairs)


def _with_stand_ins(chain: Chain) -> Formula:
    """Arbitrary numbers, which suit every family and depend on no other column, let the rest be checked."""
    source = chain.formula.source
    labels = [label_of(factor) for factor in chain.factors if label_of(factor) not in source.names]
    numbers = np.random.default_rng(0).uniform(0.1, 0.9, (len(labels), len(source.index)))
    return chain.formula._replace(source=source.having(dict(zip(labels, numbers, strict=True))))


def _require_known_names(chain: Chain, table: SharedInputs) -> None:
    """A misspelt name may have been meant for a fitted mean."""
    formula = chain.formula
    plain = (each for side in (formula.left, formula.right) for each in side.factors if is_column(each))
    known = [*table.source.names, *table.names.means, *map(label_of, chain.factors)]
    for name in possible_columns(plain):
        if name not in known:
            raise unknown("column", name, known)


def _spread(sample: Sample, name: str, values: np.ndarray) -> np.ndarray:
    """From the rows used to all rows. Times are sorted, so they get no NaN."""
    if len(values) == len(sample.source.index):
        return values
    whole = np.full(len(sample.source.index), 0.0 if name == "time" else np.nan)
    whole[sample.kept] = values
    return whole


def _on_every_row(
    sample: Sample, mean: Coefficients, chain: Chain, table: SharedInputs, part: str
) -> dict[str, np.ndarray]:
    """`"x"` and any `"offset"`, under a setting. They are NaN where they do not exist."""
    designs, offset, setting = [each.design for each in mean.formulas], sample.offset, chain.still(part)
    read = [*(name for each in designs for name in each.columns), *offset_columns(offset)]
    read += [*chain.means, *chain.plain_columns(table.source.names)]
    for name in setting:
        if name not in read:
            raise unknown("covariate in at=", name, read)
    values = {name: _set(name, value, table) for name, value in setting.items()}
    source = sample.source.having({**values, **dict.fromkeys(chain.labels, np.ones(len(table.source.index)))})
    decided = sample.kept[complete_rows(values.values(), len(source.index))[sample.kept]]

    def matrix(placed: PlacedDesign) -> np.ndarray:
        x, design = placed.design.on_new_rows(source, lenient=True), placed.design
        if np.isnan(x[decided, 0]).any():  # the strict way says why
            design.matrix({name: source.column(name).iloc[decided] for name in design.columns}, source.places[decided])
        return x if (estimated := placed.places[0] >= 0).all() else x[:, estimated]

    x = functools.reduce(lambda *both: np.hstack(both), map(matrix, mean.formulas))
    columns = {"x": x if chain.covariates else mean.for_solver(x)}
    return columns | ({} if offset is None else {"offset": offset_on(source, offset, lenient=True)})


def _set(name: str, value: object, table: SharedInputs) -> pd.Series:
    """A function sees text as codes, and so gives codes."""
    source = table.source
    if not callable(value):
        return pd.Series(value, source.places)
    numbers = pd.Series(table.on_each_row(partial(value_of, value)), source.places, name=name)
    if name not in source.names or kinds.is_numeric(column := source.column(name)):
        return numbers
    levels = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else kinds.codes_of(column)[1]
    if (bad := (numbers.notna() & ~numbers.isin(range(len(levels)))).to_numpy()).any():
        raise DataError(
            f"The function for {name!r} gives {numbers[bad].iloc[0]:g} in {kinds.rows_of(numbers, bad)}. It must give "
            f"a level's code: {coded(source, name)[1]}."
        )
    return pd.Series(pd.Categorical.from_codes(numbers.fillna(-1).astype(int), levels), source.places)


def _plain_response(sample: Sample) -> str | None:
    """Its name, if it is a column of numbers. The block then follows `calibrate`'s new values."""
    if not is_column(sample.formula.left.factors[0]):
        return None
    return name if kinds.is_numeric(sample.source.column(name := str(sample.response.name))) else None


def _recoded(sample: Sample, response: np.ndarray, levels: Sequence[Hashable]) -> dict[str, str]:
    factor, source = sample.formula.left.factors[0], sample.source
    columns = sample.covariates[factor].columns
    if len(columns) != 1 or not (levels or (is_column(factor) and not kinds.is_numeric(sample.response))):
        return {}
    (name,) = columns
    values = numeric_columns(Source({name: source.raw(name)})).get(name)
    values = (coded(source, name)[0] if values is None else values)[sample.kept]
    if np.array_equal(values, response):
        return {}
    if levels:
        return {
            name: f"has its chances in the order {listing(levels, 12)}, but row[{name!r}] is not the place in "
            "that order. To pick a row's own chance, make it 0, 1, … or a categorical of text, in that order."
        }
    coding = f"{values[response.argmax()]:g} for its event and {values[response.argmin()]:g} otherwise"
    return {
        name: f"models the chance of the later level of {name!r}, but row[{name!r}] is {coding}. For weights or "
        "residuals, make the column 0 and 1."
    }


def _chosen_rows(specification: Specification, table: SharedInputs) -> tuple[np.ndarray, list[str]]:
    """Those that meet `where`, and the columns that it may read."""
    source, where = table.source, specification.where
    if where is None:
        return np.ones(len(source.index), bool), []
    if callable(where):
        column = pd.Series(table.on_each_row(specification.meets_condition), source.places, name="the function")
        return _as_flags(column), list(source.names)
    if where in source.names:
        return _as_flags(source.column(where)), [where]
    (covariate,) = covariates_of(computed(where, "where").factors, source.names).values()
    values = covariate.learn({name: source.column(name) for name in covariate.columns}, source.places)
    column = values.labels if values.labels is not None else pd.Series(values.arrays[0], source.places)
    return _as_flags(column.rename(where)), covariate.columns


def _as_flags(column: pd.Series) -> np.ndarray:
    values = column.to_numpy(float, na_value=np.nan) if kinds.is_numeric(column) else np.full(len(column), np.nan)
    if (bad := ~np.isin(values, (0, 1))).any():
        raise DataError(
            f"where must be true or false in every row, but {column.name!r} is {column[bad].tolist()[0]!r} in "
            f"{kinds.rows_of(column, bad)}. Write a condition, such as 'arm == 1' or 'y.notna()'."
        )
    if not values.any():
        raise DataError(f"where={column.name!r} holds in no row. Check the condition.")
    return values > 0


def _missing_let_in(where: object, used: np.ndarray, columns: list[str], source: Source) -> list[str]:
    """In pandas a missing value differs from everything. R's `subset=` would leave such a row out."""
    if not isinstance(where, str) or not re.search(r"!=|~|\.ne\(", where):
        return []
    if re.search(r"(is|not|fill)(na|null|nan)\b", where):
        return []
    return [
        f"where={where!r} takes in {counted(count, 'row')} where {name!r} is missing. To leave those out, add "
        f"& {name}.notna(); to keep them, add | {name}.isna()."
        for name in columns
        if (count := int((used & source.column(name).isna().to_numpy()).sum()))
    ]


def _require_weights(column: pd.Series) -> None:
    values = kinds.numbers(column, "The weight")
    if (bad := ~(values >= 0)).any():
        raise DataError(
            f"The weight {column.name!r} is {values[bad][0]:g} in {kinds.rows_of(column, bad)}. Weights must be "
            "finite, and not negative."
        )


def _correlation(specification: Specification, sample: Sample, table: SharedInputs, p: int) -> WorkingCorrelation:
    corr = specification.corr
    if not specification.is_correlated:
        return WorkingCorrelation(corr, timing_columns(sample))
    if table.cluster is None:
        raise DataError(f"corr={corr.name!r} needs clusters. Give cluster= to gj.fit.")
    if not specification.spans_unused:
        return read_correlation(corr, sample, p)
    time = specification.time if corr.needs_time else None
    planned = read_correlation(corr, Sample.of_every_row(table.source, table.cluster, time), p)
    if not planned.corr.estimated:
        return planned
    # It is estimated from the observed pairs, of which there may be too few.
    seen = replace(sample, roles={role: each for role, each in sample.roles.items() if role != "time" or time})
    return planned._replace(notes=[*read_correlation(planned.corr, seen, p).notes, *planned.notes])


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
        raise DataError(f"A covariate is missing in {kinds.rows_of(source.places, bad)}. {fix}")
    return more
