"""Clusters in several ways at once, such as by clinic and by rater."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gee_jax.errors import DataError
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.source import Column, Source

_MOST_WAYS = 6  # each subset of them has a sandwich of its own
ONE_WAY = "This model's equations depend on whole clusters, so cluster by one column."


class Ways:
    """Stands for `cluster=` in a model whose equations are sums over rows, and so may be grouped in any way."""

    def __init__(self, columns: dict[str, Column]) -> None:
        self.columns = columns


def as_ways(cluster: Column | None, source: Source, refusal: str | None) -> Column | Ways | None:
    """Recognises a list of names or a frame of columns. `refusal` says why the model cannot take several."""
    if isinstance(cluster, pd.DataFrame):
        names, columns = list(map(str, cluster.columns)), [column for _, column in cluster.items()]
    elif isinstance(cluster, list | tuple) and _are_names(cluster, source):
        names, columns = list(map(str, cluster)), list(cluster)
    else:
        return cluster
    if len(names) == 1:
        return columns[0]
    if not len(set(names)) == len(names) <= _MOST_WAYS:
        raise DataError(f"cluster can name up to {_MOST_WAYS} columns, each once, but names {names}.")
    if refusal:
        raise DataError(f"Multiway clusters need equations that are sums over rows. {refusal}")
    return Ways(dict(zip(names, columns, strict=True)))


def _are_names(listed: Sequence[object], source: Source) -> bool:
    """A list with an entry for each row holds labels instead."""
    is_text = len(listed) != len(source.index) and all(isinstance(each, str) for each in listed)
    return is_text and any(each in source.names for each in listed)


class Cells(NamedTuple):
    """The combinations of the ways that occur. For each way by name, each cell's cluster, and their labels."""

    codes: dict[str, np.ndarray]
    labels: dict[str, pd.Index]

    @classmethod
    def of(cls, columns: dict[str, pd.Series]) -> tuple["Cells", np.ndarray]:
        """Also gives each row's cell."""
        codes, labels = {}, {}
        for name, column in columns.items():
            codes[name], labels[name] = kinds.codes_of(column)
            if len(labels[name]) < 2:
                raise DataError(f"{name!r} has only one cluster, and a sandwich variance needs two. Check cluster=.")
        cell = crossed(list(codes.values()))
        first = np.unique(cell, return_index=True)[1]
        return cls({name: own[first] for name, own in codes.items()}, labels), cell

    @property
    def index(self) -> pd.Index:
        return pd.MultiIndex(list(self.labels.values()), list(self.codes.values()))


def crossed(codes: list[np.ndarray]) -> np.ndarray:
    """Numbers the combinations that occur, in order."""
    combined = codes[0]
    for other in codes[1:]:
        combined = np.unique(combined * (other.max() + 1) + other, return_inverse=True)[1]
    return combined
