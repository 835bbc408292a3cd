"""The rows of a table that a model uses, with their clusters and their checked designs."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from jax import Array

from gee_jax.errors import DataError, choose, counted, listing, warn
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.covariates import Covariate, Values, columns_read, covariates_of
from gee_jax.formulas.formula import Formula, read_formula
from gee_jax.formulas.formulaic_adapter import Factor, is_column, variables_of
from gee_jax.formulas.matrices import Design, complete_rows, require_finite
from gee_jax.formulas.population import Offset, Population
from gee_jax.formulas.rank import absorbed_margins, centred_within, conditioning, refuse_empty_cells, require_variation
from gee_jax.formulas.source import Column, Data, RowNumbers, Source
from gee_jax.formulas.terms import Terms
from gee_jax.formulas.ways import ONE_WAY, Cells, Ways, as_ways
from gee_jax.formulas.whole_terms import PlacedDesign

T = TypeVar("T")
Matrix = TypeVar("Matrix", np.ndarray, Array)
_LABELS = ("cluster", "strata", "subcluster", "subject")
_WEIGHTS = ("trials", "precision_weights", "sampling_weights")
_FAR = 30  # standard deviations from zero, as calendar years are


class Coefficients(NamedTuple):
    """What the parameters of one block stand for.

    Attributes:
        names: One for each.
        basis: As in `Parameters`.
        placed: The terms behind them, if they come from a formula.
        further: Those of any further linear predictors.
    """

    names: Sequence[str]
    basis: np.ndarray | None = None
    placed: PlacedDesign | None = None
    further: Sequence[PlacedDesign] = ()

    @classmethod
    def of(
        cls,
        placed: PlacedDesign,
        names: Sequence[str],
        matrix: np.ndarray,
        where: str,
        far_products: Callable[[], np.ndarray] | None = None,
    ) -> Self:
        """Checks that they can be estimated from the matrix of the informative rows, which `where` describes."""
        require_distinct(names)
        return cls(names, conditioning(matrix, names, where, far_products), placed)

    @property
    def design(self) -> Design:
        assert self.placed is not None
        return self.placed.design

    @property
    def formulas(self) -> list[PlacedDesign]:
        return [self.placed, *self.further] if self.placed else []

    def for_solver(self, matrix: np.ndarray) -> np.ndarray:
        return rotated(matrix, self.basis)


def rotated(design: Matrix, basis: np.ndarray | None) -> Matrix:
    """One row or many, in the solver's coordinates. A multinomial model's one design serves each logit in turn."""
    width = design.shape[-1]
    return design if basis is None else design @ basis[:width, :width]


def require_distinct(names: Sequence[str], fix: str = "Rename the columns.") -> None:
    if len(set(names)) < len(names):
        raise DataError(f"Two terms have the same label among {listing(names)}. {fix}")


@dataclass(frozen=True)
class Sample:
    """The rows that a model uses. `read_sample` chooses them, or for a block of a stack `block_sample`.

    Attributes:
        formula: With the whole table, and the arguments that name its columns.
        sides: The right side of the formula, and of any further ones that the model has.
        kept: The rows' positions in the table.
        places: How messages point to them.
        data: The columns that the formulas read.
        roles: The columns of the arguments that were given, such as `cluster`.
        covariates: The factors of the formulas.
        all_clusters: The column of clusters, on every row of the table.
        notes: What was dropped, and how the formula was read.
        values: Those of the factors that are computed.
        cells: Under multiway clustering, where the clusters are these cells.
        among: Words that narrow a statement about "every row".
    """

    formula: Formula
    sides: Sequence[Terms]
    kept: np.ndarray
    places: pd.Index
    data: Mapping[str, pd.Series]
    roles: Mapping[str, pd.Series]
    covariates: Mapping[Factor, Covariate]
    all_clusters: pd.Series | None
    notes: Sequence[str]
    values: Mapping[Factor, Values] = field(default_factory=dict)
    cells: Cells | None = None
    among: str = ""

    @staticmethod
    def of_every_row(source: Source, cluster: Column | Ways | None, time: str | None = None) -> "Sample":
        """For equations that read the table themselves."""
        formula = Formula(source, Terms(()), Terms(()), {"cluster": cluster, "time": time}, [])
        return _RowRules("Fill them in.").applied(_whole_table(formula))

    @property
    def source(self) -> Source:
        return self.formula.source

    def taking(self, rows: np.ndarray) -> Self:
        return replace(
            self,
            kept=self.kept[rows],
            places=self.places[rows],
            data={name: column[rows] for name, column in self.data.items()},
            roles={role: column[rows] for role, column in self.roles.items()},
            values={factor: values.taking(rows) for factor, values in self.values.items()},
        )

    def learning(self, factors: Iterable[Factor]) -> Self:
        """With those of the factors that are computed, as they come out on these rows."""
        new = {f: self.covariates[f].learn(self.data, self.places) for f in factors if not is_column(f)}
        return replace(self, values={**self.values, **new})

    @property
    def is_used(self) -> np.ndarray:
        """For each row of the table."""
        return np.bincount(self.kept, minlength=len(self.source.index)) > 0

    @property
    def are_rows(self) -> bool:
        """Whether each row is its own cluster."""
        return "cluster" not in self.roles

    def clusters(self) -> tuple[np.ndarray, pd.Index]:
        """Each row's cluster number, and the labels."""
        return self._clusters

    @cached_property
    def _clusters(self) -> tuple[np.ndarray, pd.Index]:
        if self.are_rows:
            index = self.source.index
            codes, labels = np.arange(len(self.kept)), index[self.kept] if index.is_unique else pd.Index(self.kept)
        else:
            codes, labels = kinds.codes_of(self.roles["cluster"])
        if len(labels) < 2:
            raise DataError("There is only one cluster, and a sandwich variance needs at least two. Check cluster=.")
        return codes, (self.cells.index if self.cells else labels).to_flat_index()

    @property
    def row_numbers(self) -> RowNumbers | None:
        predictors = columns_read({f: self.covariates[f] for side in self.sides for f in side.factors})
        return RowNumbers.of(self.source, predictors) if self.are_rows else None

    @property
    def emptied(self) -> pd.Index:
        """The table's clusters, or its rows, of which nothing is used."""
        labels = self.clusters()[1]
        if len(self.kept) == len(index := self.source.index):
            return labels[:0]
        if self.are_rows:
            return (index if index.is_unique else pd.RangeIndex(len(index))).delete(self.kept).to_flat_index()
        whole = labels if self.all_clusters is None else kinds.codes_of(self.all_clusters)[1]
        return whole[~whole.isin(labels)]

    @property
    def beside_a_gap(self) -> np.ndarray:
        """Flags the rows used whose cluster has a row that is not."""
        if self.all_clusters is None or len(self.kept) == len(self.all_clusters):
            return np.zeros(len(self.kept), bool)
        cluster = kinds.codes_of(self.all_clusters)[0]
        return np.isin(cluster[self.kept], np.delete(cluster, self.kept))

    def definition(self, event: str | None) -> dict[str, object]:
        """What gives coefficients their meaning, and is in neither their names nor the formula."""
        return {"event": event, **{role: role in self.roles for role in ("offset", "sampling_weights")}}

    def numbers(self, role: str) -> np.ndarray:
        return kinds.numbers(self.roles[role], role)

    def numeric_roles(self, *roles: str) -> dict[str, np.ndarray]:
        return {role: self.numbers(role) for role in roles if role in self.roles}

    @property
    def trials(self) -> np.ndarray:
        return self.numbers("trials") if "trials" in self.roles else np.ones(len(self.kept))

    @property
    def response(self) -> pd.Series:
        return self.column_of(self.formula.left)

    def column_of(self, side: Terms) -> pd.Series:
        """For a side that has a single term."""
        covariate = self.covariates[factor := side.factors[0]]
        if is_column(factor):
            return self.data[covariate.columns[0]]
        if (values := self.values[factor]).labels is not None:
            return values.labels
        if len(values.arrays) != 1:
            raise DataError(f"{covariate.label!r} must be one column of numbers.")
        require_finite(values.arrays[0][:, None], [covariate.label], self.places)
        return pd.Series(values.arrays[0], index=self.places, name=covariate.label)

    def _values_of(self, terms: Terms) -> dict[Factor, Values]:
        """Plain columns are not kept as floats, which would hold a large table twice."""
        return {f: self.values.get(f) or self.covariates[f].learn(self.data, self.places) for f in terms.factors}

    def build(self, terms: Terms) -> tuple[Design, np.ndarray]:
        """A design as it is written, unchecked."""
        return Design.build(terms, self.covariates, self._values_of(terms), self.places)

    def design(self, terms: Terms) -> tuple[Coefficients, np.ndarray]:
        """A block's design, checked, and in the coordinates to solve in."""
        design, matrix = self.build(terms)
        rows: np.ndarray | slice = slice(None)
        where = self.among
        if "sampling_weights" in self.roles and not (weights := self.numbers("sampling_weights")).all():
            rows, where = weights > 0, " with sampling_weights above zero"
        try:
            found = Coefficients.of(
                PlacedDesign.of(design), design.names, matrix[rows], where, lambda: self._far(design)
            )
        except DataError:
            refuse_empty_cells(design, self._values_of(terms), rows, where)
            raise
        found = found._replace(basis=self._pinned("basis", found, found.basis))
        return found, found.for_solver(matrix)

    def _pinned(self, what: str, coefficients: Coefficients, value: T) -> T:
        return self.source.pinned((what, len(self.kept), *coefficients.names), value)

    def design_within(self, group: np.ndarray, informative: np.ndarray, where: str) -> tuple[Coefficients, np.ndarray]:
        """For models that condition each group's intercept away, and with it whatever is constant in the groups.

        Factors are coded as if those terms were in the formula, so they keep a reference level even under `0 +`.
        """
        written = self.formula.right.with_intercept()
        values = self._values_of(written)
        absorbed = absorbed_margins(written, values, group, informative)
        terms = replace(written, terms=tuple(sorted([*absorbed, *written.terms], key=lambda t: len(variables_of(t)))))
        design, matrix = Design.build(terms, self.covariates, values, self.places)
        own = np.array([bool(variables_of(term)) and term not in absorbed for term in design.owners])
        matrix = matrix[:, own] if absorbed else matrix[:, 1:]
        names, centred = list(itertools.compress(design.names, own)), centred_within(matrix, group)
        try:
            require_variation(matrix[informative], centred[informative], names, where)
            placed = PlacedDesign.of_only(design, own)
            found = Coefficients.of(placed, names, centred[informative], f" {where}", lambda: self._far(design)[own])
        except DataError:
            refuse_empty_cells(replace(design, terms=written), values, informative, f" {where}")
            raise
        if (first := self._pinned("centred", found, (matrix, centred)))[0] is not matrix:
            centred = first[1] + (matrix - first[0])
        found = found._replace(basis=self._pinned("basis", found, found.basis))
        return found, found.for_solver(centred)

    def _far(self, design: Design) -> np.ndarray:
        """The design's columns that are powers or products of a covariate far from zero."""
        numbers = {
            name: kinds.as_floats(self.data[name]) for name in design.columns if kinds.is_numeric(self.data[name])
        }
        far = {name for name, values in numbers.items() if abs(values.mean()) > _FAR * values.std()}

        def is_far_product(factors: list[Factor]) -> bool:
            is_plain = len(factors) == 1 and is_column(factors[0])
            return not is_plain and any(far.intersection(design.covariates[factor].columns) for factor in factors)

        return np.array([is_far_product(variables_of(term)) for term in design.owners])

    @property
    def offset(self) -> Offset:
        given = self.formula.roles.get("offset")
        if isinstance(given, Terms):
            return self.build(given)[0]
        return given if isinstance(given, str | None) else self.numbers("offset").copy()

    def population(self, design: Design) -> Population:
        computed = [self.covariates[factor].label for factor in self.formula.left.factors if not is_column(factor)]
        weights = self.numeric_roles("sampling_weights", "trials")
        population = Population.of(self.source, self.kept, design, self.offset, weights, next(iter(computed), None))
        clock = self.formula.roles.get("time", None)
        clock = self.formula.roles.get("subcluster") if clock is None else clock
        outcome = self.covariates[self.formula.left.factors[0]].label
        return replace(population, outcome=outcome, clock=clock if isinstance(clock, str) else None)


def read_sample(
    formula: str,
    data: Data | Source,
    roles: Mapping[str, Column | None],
    missing: str,
    *sides: Terms,
    extra: Iterable[str] = (),
    why_one_way: str | None = ONE_WAY,
    drops_weightless: bool = False,
) -> Sample:
    """Reads a model's formula, and chooses the rows that it can use.

    Args:
        formula: The model's main one.
        data: The caller's table.
        roles: Every argument of the model that names a column, such as `cluster` and `offset`. None where not given.
        missing: `"drop"` or `"raise"`.
        *sides: The model's further formulas.
        extra: Further columns that it reads.
        why_one_way: None for equations that are sums over rows, which may be clustered in several ways.
        drops_weightless: Otherwise a row whose sampling weight is zero still shapes V, unless all its cluster's are.
    """
    source = Source.of(data)
    parsed = read_formula(formula, source, {**roles, "cluster": as_ways(roles.get("cluster"), source, why_one_way)})
    fix = choose("rule for missing values", missing, {"drop": None, "raise": "Fill them in, or use missing='drop'."})
    return _RowRules(fix, drops_weightless).applied(_whole_table(parsed, sides, extra))


def block_sample(
    formula: Formula, used: np.ndarray, fix_for_missing: str, further: Sequence[Terms], extra: Iterable[str]
) -> Sample:
    """The rows that enter one block of a stack, in a table from which no row may be dropped.

    Knots and other state are learnt on every row that has the covariate, as under R's `subset=`.
    """
    rules, whole, values = _RowRules(fix_for_missing, is_block=True), _whole_table(formula, further, extra), {}
    sample = rules.complete(whole if used.all() else whole.taking(used))
    for factor in (factor for side in whole.sides for factor in side.factors if not is_column(factor)):
        covariate = whole.covariates[factor]
        present = complete_rows((whole.data[name] for name in covariate.columns), len(used))
        data = {name: whole.data[name][present] for name in covariate.columns}
        values[factor] = covariate.learn(data, whole.places[present]).taking(used[present])
    sample = rules.evaluated(replace(sample, values=values))
    return replace(sample, among=" among the rows used" * (len(sample.kept) < len(used)))


def _whole_table(formula: Formula, further: Sequence[Terms] = (), extra: Iterable[str] = ()) -> Sample:
    source, sides = formula.source, [formula.right, *further]
    concerns = [concern for side in sides for concern in side.concerns]
    for concern in concerns:
        warn(concern)
    every_side = [formula.left, *sides, *formula.computed_roles.values()]
    covariates = covariates_of((factor for side in every_side for factor in side.factors), source.names)
    data = {name: source.column(name) for name in [*columns_read(covariates), *extra]}
    roles = {
        role: source.given(role, column)
        for role, column in formula.roles.items()
        if column is not None and not isinstance(column, Terms | Ways)
    }
    roles |= {f"cluster {name}": source.given(name, column) for name, column in formula.ways.items()}
    _require_labels(roles)
    kept = np.arange(len(source.index))
    return Sample(formula, sides, kept, source.places, data, roles, covariates, roles.get("cluster"), concerns)


def _require_labels(roles: Mapping[str, pd.Series]) -> None:
    for role, column in roles.items():
        if role.startswith(_LABELS):
            kinds.require_labels(column, role.split()[0])


class _RowRules(NamedTuple):
    """Which rows leave a sample. With a `fix_for_missing`, missing values are refused instead."""

    fix_for_missing: str | None
    drops_weightless: bool = False
    is_block: bool = False  # rows then only leave this block, which says how many it uses

    def applied(self, sample: Sample) -> Sample:
        return self.evaluated(self.complete(sample))

    def complete(self, sample: Sample, columns: Iterable[pd.Series] | None = None) -> Sample:
        columns = [*sample.data.values(), *sample.roles.values()] if columns is None else columns
        masks = {column.name: mask for column in columns if (mask := pd.isna(column.array)).any()}
        if not masks:
            return sample
        incomplete = np.any(list(masks.values()), axis=0)
        found = f"{counted(incomplete.sum(), 'row')} with missing values in {listing(masks)}"
        if self.fix_for_missing:
            raise DataError(
                f"The table has {found} ({kinds.rows_of(sample.places, incomplete)}). {self.fix_for_missing}"
            )
        return self._without(sample, incomplete, found)

    def evaluated(self, sample: Sample) -> Sample:
        """Computes what is not a plain column. Weights come first, since they drop rows, and the offset last."""
        formula = sample.formula
        sample = _with_roles(sample, {role: each for role, each in formula.computed_roles.items() if role != "offset"})
        factors = [f for side in (formula.left, *sample.sides) for f in side.factors if f not in sample.values]
        while True:  # a computed category may be missing too. Once its rows are dropped, the others are learnt again.
            sample = self._weighted(sample).learning(factors)
            labels = {f: sample.values[f].labels for f in factors if not is_column(f)}
            if not (gaps := {f: each for f, each in labels.items() if each is not None and each.hasnans}):
                break
            sample, factors = self.complete(sample, gaps.values()), [f for f in factors if f not in gaps]
        sample = _with_roles(sample, {role: each for role, each in formula.computed_roles.items() if role == "offset"})
        if formula.ways:
            cells, cell = Cells.of({name: sample.roles[f"cluster {name}"] for name in formula.ways})
            cluster = pd.Series(cell, index=sample.places, name="cluster")
            sample = replace(sample, cells=cells, roles={**sample.roles, "cluster": cluster})
        return replace(sample, notes=(*sample.notes, *formula.notes))

    def _weighted(self, sample: Sample) -> Sample:
        for role in [role for role in _WEIGHTS if role in sample.roles]:
            column, values = sample.roles[role], sample.numbers(role)
            if (values < 0).any():
                where = kinds.rows_of(column, values < 0)
                raise DataError(f"{role} {column.name!r} is negative in {where}. Weights and trials must be 0 or more.")
            unused = values == 0
            if role == "sampling_weights" and not sample.are_rows and not self.drops_weightless:
                codes = kinds.codes_of(sample.roles["cluster"])[0]
                unused = np.bincount(codes, values)[codes] == 0
            if not unused.any():
                continue
            cases = next(iter(sample.data.values()))
            if role == "trials" and kinds.is_numeric(cases) and (bad := unused & (kinds.as_floats(cases) != 0)).any():
                where = kinds.rows_of(cases, bad)
                raise DataError(f"{cases.name!r} has more cases than trials in {where}. Correct them.")
            sample = self._without(sample, unused, f"{counted(unused.sum(), 'row')} with zero {role}")
        return sample

    def _without(self, sample: Sample, dropped: np.ndarray, what: str) -> Sample:
        if dropped.all() and self.is_block:
            raise DataError("Every row has a weight of zero, or no trials.")
        if dropped.all():
            raise DataError(f"No row is left after dropping {what}. Check those columns.")
        rest = sample.taking(~dropped)
        if self.is_block:
            return rest
        emptied = 0 if sample.are_rows else sample.roles["cluster"].nunique() - rest.roles["cluster"].nunique()
        note = f"Dropped {what}" + (f", which emptied {counted(emptied, 'cluster')}." if emptied else ".")
        return replace(rest, notes=(*sample.notes, note))


def _with_roles(sample: Sample, computed: Mapping[str, Terms]) -> Sample:
    if not computed:
        return sample
    sample = sample.learning(f for terms in computed.values() for f in terms.factors if f not in sample.values)
    roles = {role: sample.column_of(terms) for role, terms in computed.items()}
    _require_labels(roles)
    return replace(sample, roles={**sample.roles, **roles})
