"""Equivalence, by two one-sided tests."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from gee_jax.errors import DataError, is_number
from gee_jax.inference.alternatives import both_ways, tail
from gee_jax.inference.pairs import Method
from gee_jax.report.table import Table
from gee_jax.results.estimates import Estimates
from gee_jax.results.hypothesis import Hypothesis
from gee_jax.results.pictures import forest_of, method_words
from gee_jax.results.wald import as_ratios, heading, tested

Margin: TypeAlias = float | Sequence[float]


def equivalence_test(
    estimates: Estimates, hypothesis: Hypothesis, margin: Margin, method: Method, level: float, ratios: bool
) -> Table:
    if hypothesis.values.any():
        raise DataError(f"Name the contrast alone, and not as {hypothesis.title!r}. Its limits go in margin.")
    limits, narrower = _limits(margin, ratios), both_ways(level, 1)
    low, high = np.log(limits) if ratios else limits
    frame, found = tested(estimates, hypothesis, method, narrower, rescales=False)
    estimate, error = frame["estimate"].to_numpy(), frame["std_error"].where(frame["statistic"].notna()).to_numpy()
    side = np.where(estimate - low < high - estimate, 1, -1)  # the nearer limit gives the larger p-value
    frame["statistic"] = statistic = (estimate - np.where(side > 0, low, high)) / error
    frame["p_value"] = tail(statistic, frame["df"].to_numpy(), side)
    title = f"Equivalence within {limits[0]:.4g} to {limits[1]:.4g}: two one-sided tests at {100 * (1 - level):g}%"
    notes = [*estimates.notes, *found.concerns, *as_ratios(frame, ratios)]
    if not (ratios or estimates.derived) and 0 < low < 1 < high:
        notes.append("These limits are on the scale of the coefficient. If they are ratios, use exponentiate=True.")
    margins = np.tile(limits[:, None], len(frame))
    draw = forest_of(estimates, frame, method_words(method), narrower, ratios, margins)
    return Table(frame, [*heading(estimates, method, narrower), title], notes, draw=draw)


def _limits(margin: Margin, ratios: bool) -> np.ndarray:
    usual = "a ratio such as 1.25, or a pair such as (0.8, 1.25)" if ratios else "a positive number, or a pair"
    given = list(margin) if isinstance(margin, Sequence | np.ndarray) and np.ndim(margin) == 1 else [margin]
    if len(given) in (1, 2) and all(map(is_number, given)):
        limits = np.array(given, float)
        if len(limits) == 1 and limits[0] > 0:
            limits = np.sort([1 / limits[0], limits[0]]) if ratios else np.array([-limits[0], limits[0]])
        if len(limits) == 2 and np.isfinite(limits).all() and (0 if ratios else -np.inf) < limits[0] < limits[1]:
            return limits
    raise DataError(f"margin must be {usual} with the lower limit first, not {margin!r}. For one limit, use test.")
