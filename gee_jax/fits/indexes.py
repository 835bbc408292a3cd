"""Where the caller's clusters and rows sit in the padded arrays that were solved."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gee_jax.design.row_numbers import RowNumbers
from gee_jax.engine.packing import Packing
from gee_jax.errors import listing
from gee_jax.types import Flags


@dataclass(frozen=True)
class ClusterIndex:
    labels: pd.Index
    slots: np.ndarray  # each cluster's place in the solution
    row_numbers: RowNumbers | None = None  # where the labels are no more than those

    def naming(self, flagged: Flags) -> str:
        """The labels of the flagged clusters, for a message."""
        return listing(self.labels[flagged])


@dataclass(frozen=True)
class RowIndex:
    packing: Packing
    labels: pd.Index  # of the caller's table
    kept: np.ndarray | None  # the positions in it of the rows used

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values for the rows used, spread over the caller's table with NaN in dropped rows."""
        placed = np.full((len(self.labels), *values.shape[1:]), np.nan)
        placed[self.kept] = values
        return placed
