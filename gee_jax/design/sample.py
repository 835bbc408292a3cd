"""The one place where a table becomes arrays: one row mask, one set of clusters, checked designs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from gee_jax.design import columns as kinds
from gee_jax.design.covariates import columns_read, covariates_of
from gee_jax.design.empty_cells import refuse_empty_cells
from gee_jax.design.factor_values import Values
from gee_jax.design.formula import Formula, Roles
from gee_jax.design.matrices import Design, require_finite
from gee_jax.design.population import Population
from gee_jax.design.rank import centred_within, conditioning, require_variation
from gee_jax.design.row_numbers import RowNumbers
from gee_jax.design.source import Column, Source
from gee_jax.design.terms import Terms, is_column, variables_of
from gee_jax.design.times import visit_times
from gee_jax.design.ways import Cells, Ways
from gee_jax.design.whole_terms import PlacedDesign
from gee_jax.errors import DataError, choose, counted, listing, warn

_LABELS = ("cluster", "strata", "subcluster")
_WEIGHTS = ("trials", "precision_weights", "sampling_weights")
_FAR = 30  # standard deviations from zero, as calendar years are


class Sample:
    """The rows that a model uses. Designs, notes and term names collect here on their way to the `Fit`.

    Args:
        source: The caller's table.
        sides: Every side of a formula that the model has, the response first.
        roles: Other arguments that name columns, such as `cluster` and `offset`. None where not given.
        missing: `"drop"` or `"raise"`.
        extra: Further columns that the model reads.
    """

    fix_for_missing = "Fill them in, or use missing='drop'."
    weightless_rows_shape_v = True

    def __init__(
        self, source: Source, sides: Sequence[Terms], roles: Roles, missing: str, extra: Iterable[str] = ()
    ) -> None:
        self.source, self.arguments = source, roles
        self.notes = [concern for side in sides for concern in side.concerns]
        for concern in self.notes:
            warn(concern)
        self.names: dict[str, Sequence[str]] = {}
        self.designs: dict[str, PlacedDesign] = {}
        self.bases: dict[str, np.ndarray] = {}
        self._refuses_missing = choose("rule for missing values", missing, {"drop": False, "raise": True})
        computed = {role: terms for role, terms in roles.items() if isinstance(terms, Terms)}
        self._covariates = covariates_of(
            (f for side in (*sides, *computed.values()) for f in side.factors), source.names
        )
        self._values: dict[Factor, Values] = {}
        responses = [factor for side in sides[:1] for factor in side.factors if not is_column(factor)]
        self._computed_response = self._covariates[responses[0]].label if responses else None
        self.event: str | None = None  # the level that a binary response counts
        self._predictors = columns_read({f: self._covariates[f] for side in sides[1:] for f in side.factors})
        self.row_numbers: RowNumbers | None = None
        self.data = {name: source.column(name) for name in [*columns_read(self._covariates), *extra]}
        self.roles = {
            role: source.given(role, column)
            for role, column in roles.items()
            if column is not None and not isinstance(column, Terms | Ways)
        }
        ways = cluster.columns if isinstance(cluster := roles.get("cluster"), Ways) else {}
        self.roles |= {f"cluster {name}": source.given(name, column) for name, column in ways.items()}
        self.kept, self.places = np.arange(len(source.index)), source.places
        self._require_labels()
        self._all_clusters = self.roles.get("cluster")
        self._choose_rows(sides)
        self.roles |= {role: self.response(terms) for role, terms in computed.items() if role != "offset"}
        self._require_labels()
        self._evaluate([f for side in sides for f in side.factors if not is_column(f) and f not in self._values])
        self.cells, self.are_rows = None, False
        if ways:
            self.cells, cell = Cells.of({name: self.roles[f"cluster {name}"] for name in ways})
            self.roles["cluster"] = pd.Series(cell, index=self.places, name="cluster")

    @classmethod
    def of_every_row(cls, source: Source, cluster: Column | Ways | None) -> "Sample":
        """For equations that read the table themselves."""
        return cls(source, [], {"cluster": cluster}, "raise")

    @classmethod
    def of(cls, formula: Formula, missing: str, *sides: Terms, extra: Iterable[str] = ()) -> Self:
        sample = cls(formula.source, [formula.left, formula.right, *sides], formula.roles, missing, extra)
        sample.notes += formula.notes
        return sample

    def _choose_rows(self, sides: Sequence[Terms]) -> None:
        self._drop_missing([*self.data.values(), *self.roles.values()])

    def _require_labels(self) -> None:
        for role, column in self.roles.items():
            if role.startswith(_LABELS):
                kinds.require_labels(column, role.split()[0])

    def _evaluate(self, factors: list[Factor]) -> None:
        """A computed category may be missing too. Once its rows are dropped, the other terms are learnt again."""
        self._drop_weightless()
        self._values |= {factor: self._covariates[factor].learn(self.data, self.places) for factor in factors}
        gaps = {f: labels for f in factors if (labels := self._values[f].labels) is not None and labels.hasnans}
        if gaps:
            self._drop_missing(gaps.values())
            self._evaluate([factor for factor in factors if factor not in gaps])

    def _drop_missing(self, columns: Iterable[pd.Series]) -> None:
        masks = {column.name: mask for column in columns if (mask := pd.isna(column.array)).any()}
        if not masks:
            return
        incomplete = np.any(list(masks.values()), axis=0)
        found = f"{counted(incomplete.sum(), 'row')} with missing values in {listing(masks)}"
        if self._refuses_missing:
            where = kinds.rows_of(self.places.to_series(), incomplete)
            raise DataError(f"The table has {found} ({where}). {self.fix_for_missing}")
        self._drop(incomplete, found)

    def _drop_weightless(self) -> None:
        for role in (role for role in _WEIGHTS if role in self.roles):
            column, values = self.roles[role], self.numbers(role)
            if (values < 0).any():
                where = kinds.rows_of(column, values < 0)
                raise DataError(f"{role} {column.name!r} is negative in {where}. Weights and trials must be 0 or more.")
            unused = values == 0
            if role == "sampling_weights" and "cluster" in self.roles and self.weightless_rows_shape_v:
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
        self._keep(~dropped)
        emptied = before and before - self.roles["cluster"].nunique()
        self.notes.append(f"Dropped {what}" + (f", which emptied {counted(emptied, 'cluster')}." if emptied else "."))

    def _keep(self, rows: np.ndarray) -> None:
        self.data = {name: column[rows] for name, column in self.data.items()}
        self.roles = {role: column[rows] for role, column in self.roles.items()}
        self._values = {factor: values.taking(rows) for factor, values in self._values.items()}
        self.kept, self.places = self.kept[rows], self.places[rows]

    def clusters(self, role: str = "cluster") -> tuple[np.ndarray, pd.Index]:
        """Each row's cluster number, and the labels. Without the role, each row is a cluster."""
        if role in self.roles:
            codes, labels = kinds.codes_of(self.roles[role])
            labels = self.cells.index if self.cells and role == "cluster" else labels
        else:
            self.are_rows = True
            index, self.row_numbers = self.source.index, RowNumbers.of(self.source, self._predictors)
            codes, labels = np.arange(len(self.kept)), index[self.kept] if index.is_unique else pd.Index(self.kept)
        if len(labels) < 2:
            raise DataError("There is only one cluster, and a sandwich variance needs at least two. Check cluster=.")
        return codes, labels.to_flat_index()

    def emptied(self, labels: pd.Index) -> pd.Index:
        """The table's clusters, or its rows, that are not among these labels."""
        if len(self.kept) == len(index := self.source.index):
            return labels[:0]
        if self.are_rows:
            return (index if index.is_unique else pd.RangeIndex(len(index))).delete(self.kept).to_flat_index()
        whole = labels if self._all_clusters is None else kinds.codes_of(self._all_clusters)[1]
        return whole[~whole.isin(labels)]

    @property
    def among(self) -> str:
        """Words that narrow a statement about "every row"."""
        return ""

    @property
    def beside_a_gap(self) -> np.ndarray:
        """Flags the rows used whose cluster has a row that is not."""
        if self._all_clusters is None or len(self.kept) == len(self._all_clusters):
            return np.zeros(len(self.kept), bool)
        cluster = kinds.codes_of(self._all_clusters)[0]
        return np.isin(cluster[self.kept], np.delete(cluster, self.kept))

    @property
    def definition(self) -> dict[str, object]:
        """What gives coefficients their meaning, and is in neither their names nor the formula."""
        given = {role: self.arguments.get(role) is not None for role in ("offset", "sampling_weights")}
        return {"event": self.event, **given}

    def numbers(self, role: str) -> np.ndarray:
        return kinds.numbers(self.roles[role], role)

    def numeric_roles(self, *roles: str) -> dict[str, np.ndarray]:
        columns = {role: self.numbers(role) for role in roles if role in self.roles}
        if "offset" in roles and isinstance(offset := self.arguments.get("offset"), Terms):
            columns["offset"] = kinds.numbers(self.response(offset), "offset")
        return columns

    def times(self, cluster: np.ndarray) -> np.ndarray:
        values, note = visit_times(self.roles["time"], cluster)
        self.notes += [note] if note else []
        return values

    def response(self, side: Terms) -> pd.Series:
        """The one column that a side stands for."""
        covariate = self._covariates[factor := side.factors[0]]
        if is_column(factor):
            return self.data[covariate.columns[0]]
        values = self._learnt(side)[factor]
        if values.labels is not None:
            return values.labels
        if len(values.arrays) != 1:
            raise DataError(f"{covariate.label!r} must be one column of numbers.")
        require_finite(values.arrays[0][:, None], [covariate.label], self.places)
        return pd.Series(values.arrays[0], index=self.places, name=covariate.label)

    def _learnt(self, terms: Terms) -> Mapping[Factor, Values]:
        """Computed values are kept, since an offset's are needed again for `population`."""
        new = {f: self._covariates[f].learn(self.data, self.places) for f in terms.factors if f not in self._values}
        self._values |= {factor: values for factor, values in new.items() if not is_column(factor)}
        return self._values | new

    def build(self, terms: Terms) -> tuple[Design, np.ndarray]:
        return Design.build(terms, self._covariates, self._learnt(terms), self.places)

    def block_design(self, block: str, terms: Terms) -> tuple[Design, np.ndarray]:
        """A block's design, checked, and in the coordinates to solve in."""
        design, matrix = self.build(terms)
        self.designs[block] = PlacedDesign.of(design)
        rows: np.ndarray | slice = slice(None)
        where = self.among
        if "sampling_weights" in self.roles and not (weights := self.numbers("sampling_weights")).all():
            rows, where = weights > 0, " with sampling_weights above zero"
        try:
            return design, self.for_block(block, matrix, design.names, rows, where, lambda: self._far_products(design))
        except DataError:
            refuse_empty_cells(design, self._learnt(terms), rows, where)
            raise

    def design_within(self, terms: Terms, group: np.ndarray, informative: np.ndarray, where: str) -> np.ndarray:
        """For models that condition each group's intercept away. Factors keep a reference level even under `0 +`."""
        design, matrix = self.build(terms.with_intercept())
        self.designs["mean"] = PlacedDesign.of(design, intercepts=0)
        names, centred = design.names[1:], centred_within(matrix[:, 1:], group)
        try:
            require_variation(matrix[informative, 1:], centred[informative], names, where)
            return self.for_block(
                "mean", centred, names, informative, f" {where}", lambda: self._far_products(design)[1:]
            )
        except DataError:
            refuse_empty_cells(design, self._learnt(terms), informative, f" {where}")
            raise

    def _far_products(self, design: Design) -> np.ndarray:
        """The design's columns that are powers or products of a covariate far from zero."""
        numbers = {
            name: self.data[name].to_numpy(float) for name in design.columns if kinds.is_numeric(self.data[name])
        }
        far = {name for name, values in numbers.items() if abs(values.mean()) > _FAR * values.std()}

        def is_far_product(factors: list[Factor]) -> bool:
            is_plain = len(factors) == 1 and is_column(factors[0])
            return not is_plain and any(far.intersection(design.covariates[factor].columns) for factor in factors)

        return np.array([is_far_product(variables_of(term)) for term in design.owners])

    def for_block(
        self,
        block: str,
        matrix: np.ndarray,
        names: Sequence[str],
        rows: np.ndarray | slice = slice(None),
        where: str = "",
        far_products: Callable[[], np.ndarray] | None = None,
    ) -> np.ndarray:
        """Checks a block's design on the informative rows, and returns it in the coordinates to solve in."""
        if len(set(names)) < len(names):
            raise DataError(f"Two terms have the same label among {listing(names)}. Rename the columns.")
        self.names[block] = names
        basis = conditioning(matrix[rows], names, where, far_products)
        if basis is None:
            return matrix
        self.bases[block] = basis
        return matrix @ basis

    def population(self, design: Design, rows: np.ndarray | None = None) -> Population:
        """The rows used, or else those at the given positions, where every argument must be a column's name."""
        given = self.arguments.get("offset")
        offset = self.build(given)[0] if isinstance(given, Terms) else given
        if not isinstance(offset, Design | str | None):
            offset = self.numbers("offset").copy()
        weights = self.numeric_roles("sampling_weights", "trials")
        if rows is not None:
            weights = {
                role: self.source.given(role, str(self.arguments[role])).to_numpy(float)[rows] for role in weights
            }
        return Population.of(
            self.source, self.kept if rows is None else rows, design, offset, weights, self._computed_response
        )
