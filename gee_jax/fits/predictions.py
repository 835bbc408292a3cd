"""The variances and df of a prediction for every row of a table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gee_jax.fits.contrasts import barnard_rubin
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.variances import variances
from gee_jax.fits.wald import wald_frame
from gee_jax.inference.pairs import Method

_CONTRASTS_AT_ONCE = 64
_MOST_DF_WORK = 2**32


class Predictions(NamedTuple):
    """On the scale where intervals are made."""

    values: np.ndarray
    variance: np.ndarray
    df: np.ndarray
    notes: list[str]
    index: pd.Index


def prediction_frame(parts: Sequence[Predictions], level: float) -> tuple[pd.DataFrame, list[str]]:
    """Those of one fit, or of the imputations behind a pooled one."""
    (values, variance, df, _, index), count = parts[0], len(parts)
    if count > 1:
        values, variance, df = np.mean([(part.values, part.variance, part.df) for part in parts], axis=0)
        between = (1 + 1 / count) * np.var([part.values for part in parts], axis=0, ddof=1)
        variance = variance + between
        df = barnard_rubin(between, variance, df, count)[0]
    frame = wald_frame(values, variance, df, 0, level, index).drop(columns=["statistic", "p_value"])
    return frame, [note for part in parts for note in part.notes]


def prediction_variances(
    estimates: Estimates, span: slice, design: np.ndarray, known: np.ndarray, method: Method, per_row: int = 1
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """`design` holds contrasts on the solver's parameters in `span`, with `per_row` of them for each row of a table."""
    own = estimates.layout.picking(span)
    variance, df = np.full(len(design), np.nan), np.full(len(design), np.nan)
    rows, first, back = np.unique(design[known], axis=0, return_index=True, return_inverse=True)
    if len(rows) * max(len(estimates.sizes), 1000) * own.shape[1] ** 2 > _MOST_DF_WORK or not len(rows):
        found = variances(estimates, [method], own, estimates.parameters.labels[span])
        variance[known], df[known] = ((rows @ found.matrices[0]) * rows).sum(1)[back], found.df[0].min()
        shortcut = ["With so many rows, each takes the smallest df of the coefficients."] * bool(method.df.kernel)
        return variance, df, [*found.concerns, *shortcut]
    names, parts, notes = [f"row {place // per_row}" for place in np.flatnonzero(known)[first]], [], []
    for start in range(0, len(rows), _CONTRASTS_AT_ONCE):
        batch = np.arange(start, start + _CONTRASTS_AT_ONCE).clip(max=len(rows) - 1)
        # A row of zeros predicts its offset exactly, and would have no df.
        contrasts = np.where(rows[batch].any(1, keepdims=True), rows[batch], 1) @ own
        found = variances(estimates, [method], contrasts, [names[place] for place in batch])
        parts.append(np.stack([np.diag(found.matrices[0]) * rows[batch].any(1), found.df[0]]))
        notes += found.concerns
    variance[known], df[known] = np.concatenate(parts, axis=1)[:, back]
    return variance, df, notes
