"""A model's arrays with their labels and notes, and the one reader of regressions, for `gee` and for blocks alike."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from gee_jax.errors import DataError, listing
from gee_jax.formulas.responses import read_response, require_spare_rows
from gee_jax.formulas.sample import Coefficients, Sample, require_distinct
from gee_jax.formulas.whole_terms import PlacedDesign
from gee_jax.limits import COEFFICIENTS
from gee_jax.models.families import Family


@dataclass(frozen=True)
class ModelInputs:
    """
    Attributes:
        sample: The rows that they were read from.
        columns: What the equations read, by name, for those rows.
        blocks: What the parameters stand for, by block.
        notes: For the fit's tables, after the sample's own.
        event: The level that a binary response counts.
        levels: Those of a response whose fitted mean is a chance for each.
    """

    sample: Sample
    columns: Mapping[str, np.ndarray]
    blocks: Mapping[str, Coefficients]
    notes: Sequence[str] = ()
    event: str | None = None
    levels: Sequence[Hashable] = ()

    def adding(self, *notes: str, columns: Mapping[str, np.ndarray] | None = None, **blocks: Coefficients) -> Self:
        columns = {**self.columns, **(columns or {})}
        return replace(self, columns=columns, blocks={**self.blocks, **blocks}, notes=(*self.notes, *notes))


def read_regression(sample: Sample, family: Family, *, may_be_constant: bool = False) -> ModelInputs:
    """The columns `"y"` and `"x"` of the block `"mean"`, with any offset, trials and weights under their own names."""
    response = read_response(sample, family, may_be_constant=may_be_constant)
    roles = sample.numeric_roles("offset", "trials", "sampling_weights", "precision_weights")
    mean, design = sample.design(sample.formula.right)
    columns = {"y": response.values, **roles, "x": design}
    return ModelInputs(sample, columns, {"mean": mean}, response.notes, response.event)


def for_each_logit(terms: Coefficients, levels: pd.Index) -> tuple[Coefficients, str]:
    names = [f"{level}.{term}" for level in levels[1:] for term in terms.names]
    # Beyond the limit the model is refused, and this basis would not fit in memory.
    basis = None if terms.basis is None or len(names) > COEFFICIENTS else np.kron(np.eye(len(levels) - 1), terms.basis)
    placed = PlacedDesign.of(terms.design, copies=len(levels) - 1)
    return Coefficients(names, basis, placed), f"The logits are against the level {listing(levels[:1])}."


def require_estimable(mean: Coefficients, rows: int, levels: pd.Index) -> None:
    """For a response with levels."""
    if (count := len(mean.names)) > COEFFICIENTS:
        raise DataError(f"That is {count:,} coefficients, over the limit of {COEFFICIENTS:,}. Use fewer terms.")
    require_distinct(mean.names, "Rename the columns or the levels.")
    require_spare_rows(rows * (len(levels) - 1), count)
