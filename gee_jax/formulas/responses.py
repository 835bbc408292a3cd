"""Checks a response against its family, and reads an ordinal or a nominal one."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gee_jax.errors import ConstantResponseError, DataError, UnsolvableError, listing
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.formulaic_adapter import is_column
from gee_jax.formulas.sample import Sample
from gee_jax.limits import RESPONSE_LEVELS
from gee_jax.models.families import Family, Polynomial
from gee_jax.models.gee import GEE, UNIT_SCALE
from gee_jax.models.mean import Values

EXACT_FIT = 1e-13  # the largest residual, relative to the response, that is only rounding
_ON_THE_HOST: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": np.asarray,
    "log": np.log,
    "inverse": np.reciprocal,
    "sqrt": np.sqrt,
}


class Response(NamedTuple):
    values: np.ndarray
    notes: Sequence[str] = ()
    event: str | None = None  # the level that counts as one


def read_response(sample: Sample, family: Family, *, may_be_constant: bool = False) -> Response:
    column = sample.response
    if family.name == "binomial":
        response = read_cases(sample, column, whole=False)
        if (response.values == sample.trials).all() and not may_be_constant:
            raise ConstantResponseError(f"Every row of {column.name!r} is an event, so the estimates run to infinity.")
    elif "trials" in sample.roles:
        raise DataError(
            f"trials applies to the binomial family, not to {family.name}. Use offset or precision_weights."
        )
    else:
        response = Response(kinds.numbers(column, "The response"))
    if isinstance(family.variance, Polynomial):
        if (outside := too_low(values := response.values, family.variance)).any():
            wanted = "positive" if too_low(np.zeros(()), family.variance) else "non-negative"
            raise DataError(
                f"The {family.name} family needs a {wanted} response, but "
                f"{column.name!r} is {values[outside][0]:g} in {kinds.rows_of(column, outside)}. Use another family."
            )
        if not (values.any() or may_be_constant):
            raise ConstantResponseError(f"{column.name!r} is zero in every row, so the estimates run to infinity.")
    return response


def too_low(values: Values, variance: Polynomial) -> Values:
    return values <= 0 if variance.power >= 2 else values < 0


def beyond_trials(values: Values, trials: Values | float) -> Values:
    return (values < 0) | (values > trials)


def are_proportions(values: Values, trials: Values) -> Values:
    """Where counts of events were wanted."""
    return (values % 1 != 0).any() & (values.max() <= 1) & (trials.max() > 1)


def read_cases(sample: Sample, column: pd.Series, *, whole: bool, role: str = "The response") -> Response:
    """The events in each row. `whole` refuses proportions."""
    if kinds.is_numeric(column):
        response = Response(
            kinds.numbers(column, role), [f"The event is {column.name} = True."] * kinds.is_logical(column)
        )
    else:
        values, event = kinds.binary(column, role)
        response = Response(values, [f"The event is {column.name} = {listing([event])}."], str(event))
    values, trials = response.values, sample.trials
    outside = beyond_trials(values, trials)
    if outside.any() and "trials" in sample.roles:
        raise DataError(
            f"{role} {column.name!r} has more cases than trials, or fewer than none, in "
            f"{kinds.rows_of(column, outside)}. Correct those rows."
        )
    if outside.any():
        counts = ", or for counts of events give trials=" * ("trials" in sample.formula.roles)
        raise DataError(
            f"{role} {column.name!r} must lie between 0 and 1, but is {values[outside][0]:g} in "
            f"{kinds.rows_of(column, outside)}. Recode it{counts}."
        )
    if whole and (fractional := (values != np.floor(values)) | (trials != np.floor(trials))).any():
        raise DataError(
            f"{role} {column.name!r} must count whole events, but does not in {kinds.rows_of(column, fractional)}."
        )
    if "trials" in sample.roles and are_proportions(values, trials):
        raise DataError(
            f"With trials, {column.name!r} must count events. For proportions, use precision_weights instead."
        )
    return response


def require_residuals(columns: Mapping[str, np.ndarray], system: GEE) -> None:
    """A saturated table of counts is allowed none, since its variance is known."""
    rows, coefficients = columns["x"].shape
    if not (rows == coefficients and has_known_variance(system)):
        require_spare_rows(rows, coefficients)
        refuse_exact_fit(columns, system.family)


def has_known_variance(system: GEE) -> bool:
    return bool(system.scale and system.family.name in UNIT_SCALE and not system.corr.estimated)


def may_fit_exactly(family: Family) -> bool:
    return family.link.name in _ON_THE_HOST and family.name != "binomial"


def require_spare_rows(rows: int, coefficients: int) -> None:
    if rows <= coefficients:
        raise DataError(f"{coefficients} coefficients leave no residuals in {rows} rows. Use fewer terms.")


def refuse_exact_fit(columns: Mapping[str, np.ndarray], family: Family) -> None:
    """Without residuals, the scale and every standard error would be rounding noise."""
    if not may_fit_exactly(family):
        return
    design = columns["x"]
    # A few rows nearly always settle the question; all are read only if those fit exactly.
    for rows in (slice(None, None, max(1, len(design) // (20 * design.shape[1]))), slice(None)):
        with np.errstate(all="ignore"):
            offset = columns["offset"][rows] if "offset" in columns else 0
            target = _ON_THE_HOST[family.link.name](columns["y"][rows]) - offset
        if not np.isfinite(target).all():
            return
        scaled = design[rows] / np.maximum(np.abs(design[rows]).max(0), 1e-300)
        if np.abs(target - scaled @ np.linalg.lstsq(scaled, target)[0]).max() > EXACT_FIT * np.abs(target).max():
            return
    raise UnsolvableError(
        "The terms fit the response exactly, so there is no residual variance. Check that the response varies, "
        "and that no term is a copy of it."
    )


def read_levels(sample: Sample, *, ordered: bool) -> tuple[np.ndarray, pd.Index]:
    """Each row's level, counted from 0, and the levels."""
    column, (factor,) = sample.response, sample.formula.left.factors
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    if kinds.is_numeric(column):
        values = kinds.numbers(column, "The response")
        if not kinds.is_logical(column):
            is_whole = (values % 1 == 0).all() and np.abs(values).max() < 2**53
            column = pd.Series(values.astype(np.int64) if is_whole else values, column.index, name=column.name)
    else:
        kinds.refuse_stray_text(column, "If they are levels, declare them with C(y, levels=[...]).")
    codes, levels = kinds.codes_of(column)
    if len(levels) > RESPONSE_LEVELS:
        raise DataError(
            f"The response {column.name!r} has {len(levels):,} levels, over the limit of {RESPONSE_LEVELS}. Merge "
            "some, or for a measurement use gee."
        )
    if is_declared and (absent := [level for level in column.cat.categories if level not in levels]):
        raise UnsolvableError(
            f"The level {listing(absent)} of {column.name!r} never occurs in the rows used, so its estimates run to "
            "infinity. Remove it, as with .cat.remove_unused_categories()."
        )
    if len(levels) < 2:
        raise UnsolvableError(
            f"{column.name!r} is {levels[0]!r} in every row, and a response needs two levels or more."
        )
    if not is_column(factor):
        order = _as_coded(sample, codes, column.name)
        codes, levels = np.argsort(order)[codes], levels[order]
    is_listed = not is_column(factor) and "levels" in factor.expr
    if ordered and not (is_listed or kinds.is_numeric(pd.Series(levels)) or (is_declared and _has_an_order(column))):
        raise DataError(
            f"The levels of {column.name!r} have no known order: {listing(levels)}. Make it an ordered categorical, or "
            "list them from low to high, as in C(y, levels=['low', 'high']) ~ x. "
            "If they have none, use multinomial_gee."
        )
    return codes.astype(float), levels


def _as_coded(sample: Sample, codes: np.ndarray, name: object) -> np.ndarray:
    """The levels' numbers in the order that `C(levels=)` gives, with any reference level of `relevel` first."""
    side, examples = sample.formula.left, np.unique(codes, return_index=True)[1]
    marks = sample.build(side)[1][examples]
    if marks.shape[1] == 1:  # plain numbers
        return np.arange(len(examples))
    if marks.shape[1] > len(examples):
        raise UnsolvableError(f"A level that {name} lists never occurs in the rows used. Leave it out of the list.")
    is_other = sample.build(side.with_intercept())[1][examples, 1:].any(1)
    return np.lexsort((marks.argmax(1), is_other))


def _has_an_order(column: pd.Series) -> bool:
    """Text that was merely converted has its categories in the order of the alphabet."""
    return bool(column.cat.ordered) or not column.cat.categories.is_monotonic_increasing
