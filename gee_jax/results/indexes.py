"""Where the caller's clusters and rows sit in the padded arrays that were solved."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gee_jax.engine.packing import Packing
from gee_jax.errors import DataError, listing
from gee_jax.formulas.source import RowNumbers
from gee_jax.formulas.ways import Cells
from gee_jax.types import Flags


@dataclass(frozen=True)
class ClusterIndex:
    labels: pd.Index
    slots: np.ndarray  # each cluster's place in the solution
    row_numbers: RowNumbers | None = None  # where the labels are no more than those
    cells: Cells | None = None  # under multiway clustering, where its clusters are those cells
    are_rows: bool = False
    order: Sequence[Hashable] | None = None  # the labels as lags follow them, if that is not as they stand
    emptied: Sequence[Hashable] = ()  # the table's clusters, or its rows, of which nothing was used

    @property
    def sequence(self) -> np.ndarray:
        """The clusters' numbers in the order that lags follow."""
        if self.order is None:
            return np.arange(len(self.labels))
        if len(self.order) != len(self.labels):
            raise DataError(f"The clusters {listing(self.labels)} have no single order. Give them labels that sort.")
        return self.labels.get_indexer(self.order)

    def naming(self, flagged: Flags) -> str:
        """The labels of the flagged clusters, for a message."""
        return listing(self.labels[flagged])


def places_of(labels: pd.Index, are_rows: bool, flagged: Flags) -> str:
    """Words for the flagged clusters, or for rows where each is its own cluster."""
    if are_rows:
        return f"rows {listing(np.flatnonzero(flagged).tolist())} (counting from 0)"
    return f"clusters {listing(labels[flagged])}"


@dataclass(frozen=True)
class RowIndex:
    packing: Packing
    labels: pd.Index  # of the caller's table
    kept: np.ndarray  # the positions in it of the rows used

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values for the rows used, spread over the caller's table with NaN in dropped rows."""
        placed = np.full((len(self.labels), *values.shape[1:]), np.nan)
        placed[self.kept] = values
        return placed

    def slots_of(self, kept: np.ndarray) -> np.ndarray:
        """For some of the rows used, by their positions in the table, as a block has them."""
        return self.slots[np.searchsorted(self.kept, kept)]

    @property
    def slots(self) -> np.ndarray:
        """For each row used, its cluster's slot."""
        masks, start, cells = self.packing.masks, 0, []
        for mask in masks:
            cells.append(np.broadcast_to(np.arange(start, start := start + len(mask))[:, None], mask.shape))
        return self.packing.unpack(cells).astype(int)
