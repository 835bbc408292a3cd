"""Covariates of the pairs of rows in each cluster, for a regression on the correlation."""

import numpy as np
import pandas as pd

from gee_jax.engine.packing import Packing
from gee_jax.errors import DataError, counted, listing
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.covariates import columns_read, covariates_of
from gee_jax.formulas.matrices import Design
from gee_jax.formulas.sample import Coefficients, Sample
from gee_jax.formulas.source import Data, Source
from gee_jax.formulas.terms import Terms
from gee_jax.formulas.whole_terms import PlacedDesign
from gee_jax.limits import require_memory


class PairCovariates:
    """Column `c` of the data appears as `c_1` for the earlier member and `c_2` for the later one."""

    def __init__(self, terms: Terms, source: Source, pairs: Data | None) -> None:
        self.terms, self.table = terms, None if pairs is None else Source(pairs)
        of_members = {f"{name}_{member}": (name, member) for name in source.names for member in (1, 2)}
        self.covariates = covariates_of(terms.factors, [*of_members, *(self.table.names if self.table else ())])
        used = columns_read(self.covariates)
        self.of_members = {name: of_members[name] for name in used if name in of_members}
        self.of_pairs = [name for name in used if name not in of_members]
        if self.table and not self.of_pairs:
            raise DataError("pairs is given, but the corr formula uses none of its columns. Use one, or leave it out.")

    @property
    def data_columns(self) -> list[str]:
        return [name for name, _ in self.of_members.values()]

    def designs(self, sample: Sample, packing: Packing) -> tuple[list[np.ndarray], Coefficients, list[str]]:
        """For each group of clusters, `[K, n, n, q]` with the design above the diagonal. Then its labels and notes."""
        cells = sum(mask.size * mask.shape[1] for mask in packing.masks)
        require_memory(cells * 40 * (1 + len(self.terms.terms)), "The pairs of rows", "Use corr='exchangeable'.")
        upper = [np.triu(mask[:, :, None] & mask[:, None, :], 1) for mask in packing.masks]
        places = [np.nonzero(each) for each in upper]
        members = {
            member: np.concatenate([rows[at[0], at[member]] for rows, at in zip(packing.rows, places, strict=True)])
            for member in (1, 2)
        }
        index, notes = sample.places[members[1]], list[str]()
        data = {
            name: sample.data[column].iloc[members[member]].set_axis(index).rename(name)
            for name, (column, member) in self.of_members.items()
        }
        if self.table:
            found, notes = _match(self.table, sample, members[1], members[2])
            data |= {name: self.table.column(name).iloc[found] for name in self.of_pairs}
            for name in self.of_pairs:
                if (absent := data[name].isna()).any():
                    raise DataError(f"{name!r} is missing in {kinds.rows_of(data[name], absent)} of pairs. Fill it in.")
        values = {factor: covariate.learn(data, index) for factor, covariate in self.covariates.items()}
        design, matrix = Design.build(self.terms, self.covariates, values, index)
        require_memory(cells * 16 * matrix.shape[1], "The design over pairs of rows", "Use fewer terms in corr.")
        coefficients = Coefficients.of(PlacedDesign.of(design), design.names, matrix, " among the pairs")
        designs = [np.zeros((*each.shape, matrix.shape[1])) for each in upper]
        parts = np.split(coefficients.for_solver(matrix), np.cumsum([len(at[0]) for at in places])[:-1])
        for target, each, part in zip(designs, upper, parts, strict=True):
            target[each] = part
        return designs, coefficients, notes


def _match(table: Source, sample: Sample, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The row of the table that lists each pair, with its members in either order."""
    cluster, time = sample.roles["cluster"], sample.roles["time"]
    keys = [cluster.name, f"{time.name}_1", f"{time.name}_2"]
    if absent := [key for key in keys if key not in table.names]:
        raise DataError(f"pairs needs the columns {listing(keys)} to identify each pair, but lacks {listing(absent)}.")
    people = pd.MultiIndex.from_arrays([cluster.astype(object), time.astype(object)])
    listed = [
        people.get_indexer(pd.MultiIndex.from_arrays([table.column(k).astype(object) for k in (keys[0], key)]))
        for key in keys[1:]
    ]

    def pair_number(a: np.ndarray, b: np.ndarray) -> pd.Index:
        return pd.Index(np.minimum(a, b).astype(np.int64) * len(people) + np.maximum(a, b))

    def named(pairs: pd.Index) -> str:
        members = (divmod(number, len(people)) for number in pairs[:4])
        shown = "; ".join(f"{time.iloc[a]} and {time.iloc[b]} in cluster {cluster.iloc[a]}" for a, b in members)
        return f"{counted(len(pairs), 'pair')} ({shown})"

    relevant = np.flatnonzero((listed[0] >= 0) & (listed[1] >= 0) & (listed[0] != listed[1]))
    offered, wanted = pair_number(listed[0][relevant], listed[1][relevant]), pair_number(first, second)
    if offered.has_duplicates:
        raise DataError(
            f"pairs has doubled {named(offered[offered.duplicated()])}. List each pair once, in either order."
        )
    if ((found := offered.get_indexer(wanted)) < 0).any():
        raise DataError(f"pairs is missing {named(wanted[found < 0])}. List every pair of rows in each cluster.")
    unused = len(table.index) - len(relevant)
    return relevant[found], [f"{counted(unused, 'row')} of pairs matched no pair of the rows used."] * bool(unused)
