"""A model's arrays with their labels and notes, and the one reader of regressions, for `gee` and for blocks alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gee_jax.formulas.responses import read_response
from gee_jax.formulas.sample import Coefficients, Sample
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
    """

    sample: Sample
    columns: Mapping[str, np.ndarray]
    blocks: Mapping[str, Coefficients]
    notes: Sequence[str] = ()
    event: str | None = None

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
