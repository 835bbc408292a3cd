"""Tells whether two tables number their rows alike, where a row's number is its only label."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from gee_jax.design import columns as kinds
from gee_jax.design.source import Source


class RowNumbers(NamedTuple):
    """
    Attributes:
        length: The rows of the whole table.
        are_labels: Whether the numbers are an index, which filtering keeps unless it is reset.
        prints: For each covariate, a short hash of each row's value.
    """

    length: int
    are_labels: bool
    prints: dict[str, np.ndarray]

    @classmethod
    def of(cls, source: Source, covariates: Iterable[str]) -> Self | None:
        """None where the rows have labels of their own."""
        if source.has_index and not source.index.equals(pd.RangeIndex(len(source.index))):
            return None
        prints = {name: kinds.hashes_of(source.column(name)).astype(np.uint16) for name in covariates}
        return cls(len(source.index), source.has_index, prints)

    def conflicts_with(self, other: "RowNumbers") -> bool:
        """Whether one table may be a filtered or sorted copy of the other."""
        if self.length != other.length and not (self.are_labels and other.are_labels):
            return True
        if not (shared := [name for name in self.prints if name in other.prints]):
            return False
        short, long = sorted(
            (np.column_stack([each.prints[name] for name in shared]) for each in (self, other)), key=len
        )
        if np.array_equal(short, long[: len(short)]):
            return False
        return Counter(map(bytes, short)) <= Counter(map(bytes, long))
