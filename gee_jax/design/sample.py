"""The one place where a table becomes arrays: one row mask, one set of clusters, checked designs."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from gee_jax.design import columns as kinds
from gee_jax.design.matrices import Design
from gee_jax.design.rank import conditioning
from gee_jax.design.source import Column, Data, Source
from gee_jax.design.terms import Terms, one_sided
from gee_jax.errors import DataError, choose, counted, listing

# The arguments that give columns, such as `cluster` and `offset`, by name.
Roles: TypeAlias = dict[str, Column | None]
# Gives the design, the offset and the index of a new table.
Reader: TypeAlias = Callable[[Data], tuple[np.ndarray, np.ndarray, pd.Index]]

_LABELS = ("cluster", "strata")
_WEIGHTS = ("trials", "precision_weights", "sampling_weights")


class Sample:
    """The rows that a model uses. Designs, notes and term names collect here on their way to the `Fit`.

    Args:
        data: The caller's table.
        sides: Every side of a formula that the model has.
        roles: Other arguments that name columns, such as `cluster` and `offset`. None where not given.
        missing: `"drop"` or `"raise"`.
        extra: Further columns that the model reads.
    """

    def __init__(
        self, data: Data | Source, sides: Iterable[Terms], roles: Roles, missing: str, extra: Iterable[str] = ()
    ) -> None:
        self.source = data if isinstance(data, Source) else Source(data)
        self.notes: list[str] = []
        self.names: dict[str, Sequence[str]] = {}
        self.bases: dict[str, np.ndarray] = {}
        refuse = choose("rule for missing values", missing, {"drop": False, "raise": True})
        self.offset_terms = self._offset_terms(roles.get("offset"))
        sides = [*sides, *filter(None, [self.offset_terms])]
        names = [*(name for side in sides for name in side.resolve(self.source.names)[0]), *extra]
        self.data = {name: self.source.column(name) for name in names}
        given = {role: c for role, c in roles.items() if c is not None and not (role == "offset" and self.offset_terms)}
        self.roles = {role: self.source.given(role, column) for role, column in given.items()}
        self.kept, self.places = np.arange(len(self.source.index)), self.source.places
        for role in _LABELS:
            if role in self.roles:
                kinds.require_labels(self.roles[role], role)
        self._drop_missing(refuse)
        self._drop_weightless()

    def _offset_terms(self, offset: Column | None) -> Terms | None:
        if isinstance(offset, str) and offset not in self.source.names and "(" in offset:
            return one_sided(f"~ 0 + I({offset})", "offset")
        return None

    def _drop_missing(self, refuse: bool) -> None:
        masks = {c.name: mask for c in (*self.data.values(), *self.roles.values()) if (mask := pd.isna(c.array)).any()}
        if not masks:
            return
        incomplete = np.any(list(masks.values()), axis=0)
        found = f"{counted(incomplete.sum(), 'row')} with missing values in {listing(masks)}"
        if refuse:
            where = kinds.rows_of(self.places.to_series(), incomplete)
            raise DataError(f"The table has {found} ({where}). Fill them in, or use missing='drop'.")
        self._drop(incomplete, found)

    def _drop_weightless(self) -> None:
        for role in (role for role in _WEIGHTS if role in self.roles):
            column, values = self.roles[role], self.numbers(role)
            if (values < 0).any():
                where = kinds.rows_of(column, values < 0)
                raise DataError(f"{role} {column.name!r} is negative in {where}. Weights and trials must be 0 or more.")
            unused = values == 0
            if role == "sampling_weights" and "cluster" in self.roles:  # such a row still shapes its cluster's V
                codes = kinds.codes_of(self.roles["cluster"])[0]
                unused = np.bincount(codes, values)[codes] == 0
            if unused.any():
                self._refuse_cases_without_trials(role, unused)
                self._drop(unused, f"{counted(unused.sum(), 'row')} with zero {role}")

    def _refuse_cases_without_trials(self, role: str, unused: np.ndarray) -> None:
        response = next(iter(self.data.values()))
        if role == "trials" and kinds.is_numeric(response) and (bad := unused & (response.to_numpy(float) != 0)).any():
            raise DataError(
                f"{response.name!r} has more cases than trials in {kinds.rows_of(response, bad)}. Correct them."
            )

    def _drop(self, dropped: np.ndarray, what: str) -> None:
        if dropped.all():
            raise DataError(f"No row is left after dropping {what}. Check those columns.")
        before = self.roles["cluster"].nunique() if "cluster" in self.roles else 0
        self.data = {name: column[~dropped] for name, column in self.data.items()}
        self.roles = {role: column[~dropped] for role, column in self.roles.items()}
        self.kept, self.places = self.kept[~dropped], self.places[~dropped]
        emptied = before and before - self.roles["cluster"].nunique()
        self.notes.append(f"Dropped {what}" + (f", which emptied {counted(emptied, 'cluster')}." if emptied else "."))

    def clusters(self, role: str = "cluster") -> tuple[np.ndarray, pd.Index]:
        """Each row's cluster number, and the labels. Without the role, each row is a cluster."""
        if role in self.roles:
            codes, labels = kinds.codes_of(self.roles[role])
        else:
            index = self.source.index
            codes, labels = np.arange(len(self.kept)), index[self.kept] if index.is_unique else pd.Index(self.kept)
        if len(labels) < 2:
            raise DataError("There is only one cluster, and a sandwich variance needs at least two. Check cluster=.")
        return codes, labels.to_flat_index()

    def numbers(self, role: str) -> np.ndarray:
        return kinds.numbers(self.roles[role], role)

    def numeric_roles(self, *roles: str) -> dict[str, np.ndarray]:
        columns = {role: self.numbers(role) for role in roles if role in self.roles}
        if "offset" in roles and self.offset_terms:
            columns["offset"] = self.build(self.offset_terms)[1][:, 0]
        return columns

    def times(self, cluster: np.ndarray) -> np.ndarray:
        values, note = kinds.times(self.roles["time"], cluster)
        self.notes += [note] if note else []
        return values

    def response(self, side: Terms) -> pd.Series:
        if side.plain_columns:
            return self.data[side.plain_columns[0]]
        design, matrix = self.build(side)
        if matrix.shape[1] != 1:
            raise DataError(f"The response {str(side.formula)!r} must be one column of numbers.")
        return pd.Series(matrix[:, 0], index=self.places, name=design.names[0])

    def build(self, terms: Terms) -> tuple[Design, np.ndarray]:
        return Design.build(terms, self.data, self.places)

    def without_intercept(self, terms: Terms) -> tuple[list[str], np.ndarray]:
        """For models that condition the intercept away. Factors keep a reference level even under `0 +`."""
        design, matrix = self.build(terms.with_intercept())
        return design.names[1:], matrix[:, 1:]

    def for_block(
        self,
        block: str,
        matrix: np.ndarray,
        names: Sequence[str],
        informative: np.ndarray | None = None,
        where: str = "",
    ) -> np.ndarray:
        """Checks a block's design on the informative rows, and returns it in the coordinates to solve in."""
        if len(set(names)) < len(names):
            raise DataError(f"Two terms have the same label among {listing(names)}. Rename the columns.")
        self.names[block] = names
        basis = conditioning(matrix if informative is None else matrix[informative], names, where)
        if basis is None:
            return matrix
        self.bases[block] = basis
        return matrix @ basis

    def reader(self, design: Design, offset: Column | None) -> Reader:
        """Codes a new table for `predict`, without keeping this one alive."""
        offset_design = self.build(self.offset_terms)[0] if self.offset_terms else None

        def read(data: Data) -> tuple[np.ndarray, np.ndarray, pd.Index]:
            source = Source(data)
            if offset_design:
                shift = offset_design.on_new_rows(source)[:, 0]
            elif isinstance(offset, str):
                shift = kinds.numbers(source.column(offset), "offset")
            elif offset is not None:
                raise DataError("The offset was given as values, so new rows have none. Refit with offset='column'.")
            else:
                shift = np.zeros(len(source.index))
            return design.on_new_rows(source), shift, source.index

        return read
