"""Checks a response against its family."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from gee_jax.design import columns as kinds
from gee_jax.design.sample import Sample
from gee_jax.design.terms import Terms
from gee_jax.errors import ConstantResponseError, DataError, UnsolvableError, listing
from gee_jax.models.families import Family, Polynomial
from gee_jax.models.gee import GEE, UNIT_SCALE


def read_response(sample: Sample, side: Terms, family: Family, *, may_be_constant: bool = False) -> np.ndarray:
    column = sample.response(side)
    if family.name == "binomial":
        values, most = read_cases(sample, column, whole=False)
        if (values == most).all() and not may_be_constant:
            raise ConstantResponseError(f"Every row of {column.name!r} is an event, so the estimates run to infinity.")
    elif "trials" in sample.roles:
        raise DataError(
            f"trials applies to the binomial family, not to {family.name}. Use offset or precision_weights."
        )
    else:
        values = kinds.numbers(column, "The response")
    if isinstance(family.variance, Polynomial):
        positive = family.variance.power >= 2
        if (outside := values <= 0 if positive else values < 0).any():
            raise DataError(
                f"The {family.name} family needs a {'positive' if positive else 'non-negative'} response, but "
                f"{column.name!r} is {values[outside][0]:g} in {kinds.rows_of(column, outside)}. Use another family."
            )
        if not (values.any() or may_be_constant):
            raise ConstantResponseError(f"{column.name!r} is zero in every row, so the estimates run to infinity.")
    return values


def read_cases(
    sample: Sample, column: pd.Series, *, whole: bool, role: str = "The response"
) -> tuple[np.ndarray, np.ndarray]:
    """The events and the trials in each row. `whole` refuses proportions."""
    trials = sample.numbers("trials") if "trials" in sample.roles else np.ones(len(column))
    if kinds.is_numeric(column):
        values = kinds.numbers(column, role)
        if pd.api.types.infer_dtype(column) == "boolean":
            sample.notes.append(f"The event is {column.name} = True.")
    else:
        values, event = kinds.binary(column, role)
        sample.notes.append(f"The event is {column.name} = {listing([event])}.")
        sample.event = str(event)
    outside = (values < 0) | (values > trials)
    if outside.any() and "trials" in sample.roles:
        raise DataError(
            f"{role} {column.name!r} has more cases than trials, or fewer than none, in "
            f"{kinds.rows_of(column, outside)}. Correct those rows."
        )
    if outside.any():
        counts = ", or for counts of events give trials=" * ("trials" in sample.arguments)
        raise DataError(
            f"{role} {column.name!r} must lie between 0 and 1, but is {values[outside][0]:g} in "
            f"{kinds.rows_of(column, outside)}. Recode it{counts}."
        )
    fractional = (values % 1 != 0) | (trials % 1 != 0)
    if whole and fractional.any():
        raise DataError(
            f"{role} {column.name!r} must count whole events, but does not in {kinds.rows_of(column, fractional)}."
        )
    if "trials" in sample.roles and (values % 1 != 0).any() and values.max() <= 1 < trials.max():
        raise DataError(
            f"With trials, {column.name!r} must count events. For proportions, use precision_weights instead."
        )
    return values, trials


_ON_THE_HOST: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": np.asarray,
    "log": np.log,
    "inverse": np.reciprocal,
    "sqrt": np.sqrt,
}


def require_residuals(columns: Mapping[str, np.ndarray], system: GEE) -> None:
    """A saturated table of counts is allowed none, since its variance is known."""
    rows, coefficients = columns["x"].shape
    has_known_variance = system.scale and system.family.name in UNIT_SCALE and not system.corr.estimated
    if not (rows == coefficients and has_known_variance):
        require_spare_rows(rows, coefficients)
        refuse_exact_fit(columns, system.family)


def require_spare_rows(rows: int, coefficients: int) -> None:
    if rows <= coefficients:
        raise DataError(f"{coefficients} coefficients leave no residuals in {rows} rows. Use fewer terms.")


def refuse_exact_fit(columns: Mapping[str, np.ndarray], family: Family) -> None:
    """Without residuals, the scale and every standard error would be rounding noise."""
    if family.link.name not in _ON_THE_HOST or family.name == "binomial":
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
        if np.abs(target - scaled @ np.linalg.lstsq(scaled, target)[0]).max() > 1e-13 * np.abs(target).max():
            return
    raise UnsolvableError(
        "The terms fit the response exactly, so there is no residual variance. Check that the response varies, "
        "and that no term is a copy of it."
    )
