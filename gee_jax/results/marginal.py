"""Marginal means, and the differences, ratios and slopes that are made of them."""

import itertools
import math
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import equinox as eqx
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike
from scipy import sparse

from gee_jax.engine.arrays import namespace
from gee_jax.errors import DataError, choose, counted, is_number, listing, warn
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.formulaic_adapter import variables_of
from gee_jax.formulas.population import Population
from gee_jax.formulas.source import Column
from gee_jax.limits import COEFFICIENTS
from gee_jax.models.links import LINKS
from gee_jax.report.labels import in_words
from gee_jax.results.averages import Averages, WeightedMeans, Weighting
from gee_jax.results.estimates import Estimates
from gee_jax.results.fitted_mean import FittedMean, ThroughLink
from gee_jax.results.parameters import Course, Derived, Linear, by_label
from gee_jax.results.slopes import no_slope
from gee_jax.threads import in_turn
from gee_jax.types import Numbers

By: TypeAlias = Column | Sequence[Column] | None
At: TypeAlias = Mapping[str, Hashable | ArrayLike] | None
_Settings: TypeAlias = dict[str, list[Hashable]]

_MOST_NUMBERS = 20  # distinct values, up to which a numeric column can stand for groups
_TIME = re.compile(
    r"(?<![a-z])(visit|time|period|wave|occasion|date|hour|day|week|month|year)s?(?![a-z])", re.IGNORECASE
)


class _Groups(NamedTuple):
    codes: np.ndarray  # for each row
    labels: list[list[str]]
    names: list[str]
    values: list[dict[str, Hashable]]


def settings_of(values: _Settings) -> list[dict[str, Hashable]]:
    """Every combination, with the last column changing fastest."""
    return [dict(zip(values, each, strict=True)) for each in itertools.product(*values.values())]


def require_few(count: float) -> None:
    if count > COEFFICIENTS:
        raise DataError(f"That is {count:,.0f} means, over the limit of {COEFFICIENTS:,}. Ask for fewer values.")


def label(name: str, *values: Hashable) -> str:
    return f"{name}[{' vs '.join(f'{each:.10g}' if isinstance(each, float) else str(each) for each in values)}]"


@in_turn
def read_at(population: Population, at: At, levels: Mapping[str, list[Hashable]] | None = None) -> _Settings:
    """`levels` are those of any columns that hold labels, and are no factors of the formula."""
    if not isinstance(at, Mapping | None):
        raise DataError("at must be a dict from columns to a value or a list of values, as in at={'age': [40, 60]}.")
    found, known = {}, {**(levels or {}), **population.factors}
    for key, given in (at or {}).items():
        name = population.covariate(key)
        values = pd.Series(given if pd.api.types.is_list_like(given) else [np.asarray(given).item()]).tolist()
        found[name] = [_checked(population.data[name], known.get(name, []), value) for value in values]
        if not values or len({label(name, value) for value in found[name]}) < len(values):
            raise DataError(f"at needs at least one value for {name!r}, and none twice, but has {values}.")
    return found


def _checked(column: pd.Series, levels: list[Hashable], value: object) -> Hashable:
    name = column.name
    if not isinstance(value, Hashable) or pd.isna(value):
        raise DataError(f"at gives {name!r} the value {value!r}. Give one value, or a flat list of them.")
    if isinstance(value, str) and kinds.is_numeric(column):  # as a command line gives it
        with suppress(ValueError):
            value = float(value)
    if matches := [level for level in levels if level == value or str(level) == str(value)]:
        return matches[0]
    if kinds.is_numeric(column) and is_number(value) and np.isfinite(value):
        return value  # a term that reads it as a label refuses a new one
    if kinds.is_dates(column) and not is_number(value):
        with suppress(TypeError, ValueError):
            return type(kinds.as_dates(column).mean())(value)  # type: ignore[call-arg]
    wanted = f"one of {listing(levels, 12)}" if levels else "a date" if kinds.is_dates(column) else "a finite number"
    raise DataError(f"at gives {name!r} the value {value!r}, but it must be {wanted}.")


def _beyond_the_data(population: Population, at: _Settings) -> list[str]:
    notes = []
    for name, values in at.items():
        if name in population.design.columns and kinds.is_numeric(population.data[name]):
            observed = kinds.numbers(population.data[name], "The covariate")
            if outside := [each for each in values if not observed.min() <= each <= observed.max()]:
                span = f"{observed.min():.4g} to {observed.max():.4g}"
                notes.append(f"{name} = {listing(outside)} lies outside the fitted range, {span}.")
    return notes


def levels_of(population: Population, name: str) -> list[Hashable]:
    """Those of a factor, or the values of a number that has few, such as a visit."""
    return population.factors.get(name) or _few(population.data[name], f"Give them, as in at={{{name!r}: [1, 2]}}.")


def _few(column: pd.Series, fix: str) -> list[Hashable]:
    values = kinds.codes_of(column)[1].tolist()
    if len(values) > _MOST_NUMBERS and (kinds.is_numeric(column) or kinds.is_dates(column)):
        raise DataError(f"{column.name!r} has {len(values):,} values, too many to take each in turn. {fix}")
    return values


def by_columns(population: Population, by: By) -> list[Column]:
    """A list with an entry for each row holds labels instead."""
    if by is None:
        return []
    listed = list(by) if isinstance(by, list | tuple) and len(by) != len(population.index) else [by]
    return [population.labelled.get(each, each) if isinstance(each, str) else each for each in listed]  # type: ignore[misc]


@in_turn
def read_groups(
    population: Population, by: Sequence[Column], counted: np.ndarray, *, may_be_missing: bool = False
) -> _Groups:
    """The combinations that occur among the counted rows."""
    columns = [population.grouping(each, may_be_missing=may_be_missing) for each in by]
    if not columns:
        return _Groups(np.zeros(len(counted), int), [[]], [], [{}])
    names, levels = [str(column.name) for column in columns], []
    for given, name, column in zip(by, names, columns, strict=True):
        known = population.factors.get(name) if isinstance(given, str) else None
        levels.append(known or _few(column.dropna(), "Group them, as with by=pd.cut(values, 3), or set some with at=."))
    codes = np.column_stack(
        [kinds.codes_among(c, pd.Index(own, dtype=object)) for c, own in zip(columns, levels, strict=True)]
    )
    cells, group = np.unique(codes[counted], axis=0, return_inverse=True)
    groups = np.zeros(len(counted), int)
    groups[counted] = group.ravel()
    values = [{name: own[code] for name, own, code in zip(names, levels, cell, strict=True)} for cell in cells]
    return _Groups(groups, [[label(*pair) for pair in each.items()] for each in values], names, values)


class Question(NamedTuple):
    """The arguments that `means` and `effects` share."""

    by: By
    at: At
    over: str
    scale: str


class _Kind(NamedTuple):
    title: str
    limit: float  # that the means must stay below, as well as above zero
    scaled: Callable[[Numbers], Numbers]  # what is subtracted
    slope: Callable[[np.ndarray], np.ndarray]  # its derivative


def _log(mean: Numbers) -> Numbers:
    return namespace(mean).log(mean)


_KINDS = {
    "difference": _Kind("Differences of means", np.nan, lambda mean: mean, np.ones_like),
    "ratio": _Kind("Ratios of means", np.inf, _log, np.reciprocal),
    "odds_ratio": _Kind("Odds ratios of means", 1, lambda mean: _log(mean / (1 - mean)), lambda m: 1 / (m * (1 - m))),
}


def means(estimates: Estimates, term: str | Sequence[str], question: Question) -> Estimates:
    plan = _Averaging.of(estimates, list(term) if isinstance(term, list | tuple) else [term], question)
    own = {name: plan.at.get(name) or levels_of(plan.population, name) for name in plan.terms}
    heads = [[label(*pair) for pair in setting.items()] for setting in settings_of(own)]
    derived = Derived(plan.labels(heads), averages=plan.averages(own), course=plan.course(own))
    return plan.fit("Marginal means", derived)


def effects(estimates: Estimates, term: str, question: Question, kind_name: str, pairs: str) -> Estimates:
    kind, every_pair = choose("kind", kind_name, _KINDS), choose("pairs", pairs, {"first": False, "all": True})
    if isinstance(term, list | tuple):
        raise DataError("effects takes one term. Ask for each in turn, or give the others as by=.")
    plan = _Averaging.of(estimates, [term], question)
    (name,), is_ratio = plan.terms, kind is not _KINDS["difference"]
    if name not in plan.population.factors:
        if is_ratio or every_pair:
            raise DataError(
                f"{name!r} is continuous, so its effect is a slope, which takes neither kind nor pairs. To compare "
                f"some of its values, use fit.means({name!r}, at={{{name!r}: [1, 2]}}) with test or transform."
            )
        return _slopes(plan, name)
    if is_ratio and plan.on_link:
        raise DataError("Ratios compare means, so leave scale out. Or exponentiate a difference on the link scale.")
    levels = plan.at.get(name) or plan.population.factors[name]
    if len(levels) < 2:
        raise DataError(f"at leaves {name!r} one level, so there is nothing to compare. List two or more.")
    firsts = range(len(levels) if every_pair else 1)
    chosen = [(first, second) for first in firsts for second in range(first + 1, len(levels))]
    labels = plan.labels([[label(name, levels[second], levels[first])] for first, second in chosen])
    eye, averages = sparse.eye_array(len(levels), format="csr"), plan.averages({name: levels})
    first, second = np.transpose(chosen)
    differences = sparse.kron(sparse.eye_array(len(labels) // len(chosen)), eye[second] - eye[first], "csr")
    derived = Derived(labels, averages=Compared(averages, kind, differences), are_logs=is_ratio, name=term)
    return plan.fit(kind.title, derived, partial(_require_in_range, kind, averages) if is_ratio else None)


def _require_in_range(kind: _Kind, averages: Averages, point: np.ndarray) -> None:
    if not ((found := averages(point).values) > 0).all() & (found < kind.limit).all():
        wanted = "between 0 and 1" if kind.limit == 1 else "above zero"
        raise DataError(f"{kind.title} need means {wanted}, but they are {listing(found.round(4))}. Use differences.")


@dataclass(frozen=True)
class Compared:
    averages: Averages
    kind: _Kind
    differences: sparse.csr_array

    def __call__(self, point: np.ndarray) -> Linear:
        found, differences = self.averages(point), self.differences
        with np.errstate(all="ignore"):
            values, slopes = self.kind.scaled(found.values), self.kind.slope(found.values)
            return found.through(differences @ values, differences @ sparse.diags_array(slopes))

    def in_jax(self, places: np.ndarray) -> "_WeightedComparisons | None":
        means = self.averages.in_jax(places)
        return None if means is None else _WeightedComparisons(means, self.kind.scaled, self.differences.toarray())


class _WeightedComparisons(eqx.Module):
    means: WeightedMeans
    scaled: Callable[[Numbers], Numbers] = eqx.field(static=True)
    differences: Numbers

    def __call__(self, point: Array, weights: Array) -> Numbers:
        return self.differences @ self.scaled(self.means(point, weights))


def _slopes(plan: "_Averaging", name: str) -> Estimates:
    population = plan.population
    if kinds.is_dates(column := population.data[name]):
        raise DataError(f"{name!r} holds dates, so a slope has no unit. Make it a number of days or years, and refit.")
    observed = kinds.numbers(column, "The covariate")
    for covariate in (each for each in population.design.covariates.values() if name in each.columns):
        nudged = pd.Series(observed + 1e-6 * (observed.mean() - observed), column.index, name=name)
        before, after = (covariate.repeat({**population.data, name: each}, column.index) for each in (column, nudged))
        moves = np.subtract(after.arrays, before.arrays)
        if not ((moves != 0) & (np.abs(moves) < 1e-3 * np.ptp(before.arrays or 0))).any():  # it is flat, or jumps
            raise no_slope(name)
    own = {name: plan.at[name]} if name in plan.at else {}
    heads = [[label(name, value)] for value in own[name]] if own else [[name]]
    return plan.fit("Slopes of the mean", Derived(plan.labels(heads), averages=plan.averages(own, name), name=name))


@dataclass(frozen=True)
class _Averaging:
    """A question, checked. `at` includes the groups of a grid, and `groups` is None for one."""

    estimates: Estimates
    mean: FittedMean
    terms: list[str]
    at: _Settings
    groups: _Groups | None
    on_link: bool

    @classmethod
    def of(cls, estimates: Estimates, terms: Sequence[object], question: Question) -> "_Averaging":
        if (mean := estimates.mean) is None:
            raise DataError(
                "Means and effects need a formula for the mean, as in gee. A model that conditions its intercept away "
                "estimates no baseline, though a Cox fit has survival and restricted_mean. In a stack of several "
                "blocks, use fit.block; or at= and an Equation, as a block that reads a fitted mean needs. To join or "
                "transform them, ask each fit for them first."
            )
        on_grid = choose("value of over", question.over, {"rows": False, "grid": True})
        if on_link := choose("scale", question.scale, {"response": False, "link": True}):
            if mean.levels is not None:
                raise DataError("A categorical response has no single link scale. Leave scale out, for its chances.")
            mean = mean.on_link()
        population = mean.population
        names, at = [population.covariate(term) for term in terms], read_at(population, question.at)
        if not names or len(set(names)) < len(names) or not set(names) <= set(population.design.columns):
            raise DataError(f"Name one or more of {listing(population.design.columns, 30)}, each once.")
        by = by_columns(population, question.by)
        by = [each for each in by if not (isinstance(each, str) and each in at and each not in names)]
        if not on_grid and population.has_estimated_weights:
            raise DataError(
                "The weights are a function, whose estimation an average over the rows would not allow for. Make them "
                "a column, or use over='grid', or average in a stack, with Regression(at=) and an Equation."
            )
        if not on_grid:
            return cls(estimates, mean, names, at, read_groups(population, by, population.shares > 0), on_link)
        if not all(isinstance(each, str) and each in population.data and each not in names for each in by):
            raise DataError(
                "A grid has no rows to split, so by must name the formula's other columns. Use over='rows'."
            )
        grid = {str(each): levels_of(population, str(each)) for each in by}
        return cls(estimates, mean, names, grid | at, None, on_link)

    @property
    def population(self) -> Population:
        return self.mean.population

    @property
    def _others(self) -> _Settings:
        return {name: values for name, values in self.at.items() if name not in self.terms}

    def averages(self, own: _Settings, slope_in: str | None = None) -> Averages:
        rows = None
        if self.groups is not None:
            slots = self.estimates.table_rows.slots_of(self.population.kept)
            rows = Weighting(self.groups.codes, self.population.shares, slots, len(self.estimates.solution.sizes))
        return Averages(self.mean, settings_of(self._others | own), rows, slope_in)

    def labels(self, heads: list[list[str]]) -> list[str]:
        """In the order of `Averages`. `heads` name the term's own settings, or their comparisons."""
        levels = [""] if self.mean.levels is None else [f"{level}." for level in self.mean.levels]
        groups = [[]] if self.groups is None else self.groups.labels
        require_few(len(levels) * len(groups) * len(heads) * math.prod(map(len, self._others.values())))
        others = [[label(*pair) for pair in setting.items()] for setting in settings_of(self._others)]
        combinations = itertools.product(levels, groups, others, heads)
        return [level + ":".join([*head, *group, *other]) for level, group, other, head in combinations]

    def course(self, own: _Settings) -> Course | None:
        """For means of which one column is a time. They are in the order of `labels`."""
        levels = [None] if self.mean.levels is None else list(self.mean.levels)
        groups, population = [{}] if self.groups is None else self.groups.values, self.population
        combinations = list(itertools.product(levels, groups, settings_of(self._others), settings_of(own)))
        cells = [head | group | other for _, group, other, head in combinations]
        if (clock := _clock_among(population, {name: [each[name] for each in cells] for name in cells[0]})) is None:
            return None
        series = [
            ":".join(
                [
                    *(label(*pair) for pair in cell.items() if pair[0] != clock),
                    *[label(population.outcome, level)] * (level is not None),
                ]
            )
            for cell, (level, *_) in zip(cells, combinations, strict=True)
        ]
        outcome, times = in_words(population.outcome, {}, ""), [cell[clock] for cell in cells]
        quantity = "Linear predictor" if self.on_link else "Probability" if levels[0] is not None else f"Mean {outcome}"
        if all(map(is_number, times)):
            return Course(clock, quantity.strip(), [float(each) for each in times], series)  # type: ignore[arg-type]
        places = {time: float(place) for place, time in enumerate(dict.fromkeys(times))}
        ticks = [str(time).removesuffix(" 00:00:00") for time in times]
        return Course(clock, quantity.strip(), [places[time] for time in times], series, ticks)

    def shared_effect_notes(self, term: str) -> list[str]:
        """Where the model cannot let the effect differ between the groups or the settings that it is shown for."""
        design, split = self.population.design, [*(self.groups.names if self.groups else ())]
        split += [name for name, values in self._others.items() if len(values) > 1]
        read = [
            {name for f in variables_of(each) for name in design.covariates[f].columns} for each in design.terms.terms
        ]
        partners = {name for names in read if term in names for name in names} - {term}
        alike = [n for n in split if n != term and n not in partners and (n in design.columns or not partners)]
        return [
            f"The model has no interaction of {term} with {name}, so these effects share their coefficients, and can "
            f"differ only through the link. To see whether they do differ, add {term}:{name}, or use fit.subgroups."
            for name in alike
        ]

    def fit(self, title: str, derived: Derived, diagnose: Callable[[np.ndarray], None] | None = None) -> Estimates:
        """Where a result is not finite, `diagnose` may raise a more specific error than the general one."""
        source, function = self.estimates, self.mean.function
        title += " on the link scale" * self.on_link
        is_linear = isinstance(function, ThroughLink) and function.link == LINKS["identity"]
        notes = self.shared_effect_notes(self.terms[0]) if derived.name else []
        notes += [self._note, *self._response_notes(derived), *_beyond_the_data(self.population, self.at)]
        found = replace(
            source,
            parameters=replace(source.parameters, expose=partial(by_label, derived.labels)),
            derived=replace(derived, may_be_logs=is_linear or derived.are_logs),
            definition={**source.definition, "quantity": title.lower()},
            heading=f"{title} from {source.heading}",
            notes=(*notes, *source.notes),
            formulas=(),
            mean=None,
        )
        if not (usable := np.isfinite(found.coef) & np.isfinite(found.jacobian).all(1)).all():
            if diagnose is not None:
                diagnose(source.parameters.point)
            where = listing(np.array(derived.labels, dtype=object)[~usable])
            raise DataError(f"The mean for {where} leaves the link's domain. Choose other values, or scale='link'.")
        return found.noting(*self._unit_concerns(found))

    def _unit_concerns(self, found: Estimates) -> list[str]:
        """A row with trials may be a sampled group, such as a litter, or a cell that independent subjects fell into."""
        trials = self.population.weights.get("trials")
        if trials is None or not found.clusters.are_rows or trials.max() <= 1:
            return []
        shifts = found.shifts(np.eye(len(found.terms)))
        if shifts is None or not (np.abs(shifts) > 1e-9 * np.abs(found.coef)[None, :] + 1e-12).any():
            return []
        warn(
            concern := "Each row counts as one sampled group, with all its trials. If the rows are cells of a table of "
            "independent subjects, these errors are too large: give each subject a row. Otherwise, give cluster=."
        )
        return [concern]

    @property
    def _note(self) -> str:
        population = self.population
        if self.groups is not None:
            weighted = f", weighted by {' and '.join(population.weights)}" * bool(population.weights)
            split = f", split by {' and '.join(self.groups.names)}" * bool(self.groups.names)
            rows = counted(int((population.shares > 0).sum()), "row")
            own = ", whatever their exposure" if self._sets_offset else ", each with its own offset"
            own *= population.offset is not None
            return f"Averaged over {rows}{own}{weighted}{split}. The errors allow for sampling their covariates."
        rest = [name for name in population.data if name not in self.at and name not in self.terms]
        factors = [name for name in rest if name in population.grid_levels]
        numbers = [label(name, _rounded(population.typical(name))) for name in rest if name not in factors]
        parts = [f"equal weights for the levels of {', '.join(factors)}"] * bool(factors)
        parts += [f"the means {', '.join(numbers)}"] * bool(numbers)
        return f"On the reference grid{', with ' * bool(parts)}{', and '.join(parts)}."

    def _response_notes(self, derived: Derived) -> list[str]:
        if (response := self.population.response) is None or self.mean.levels is not None:
            return []
        if derived.are_logs and re.match(r"(np\.)?log", response):
            fix = "For a ratio of geometric means, take differences, with summary(exponentiate=True)."
            warn(concern := f"These are ratios of the means of {response}, which depend on its unit. {fix}")
            return [concern]
        return [f"The response is {response}, and is not transformed back."]

    @property
    def _sets_offset(self) -> bool:
        return any(name not in self.population.design.columns for name in self.at)


def _clock_among(population: Population, values: _Settings) -> str | None:
    """The fit's own column of times, or one that is named like one, or else a number that has several values."""
    counts = {name: len(set(own)) for name, own in values.items() if len(set(own)) > 1}
    named = [name for name in counts if name == population.clock] + [name for name in counts if _TIME.search(name)]
    numbers = [n for n in counts if counts[n] > 2 and n not in population.factors and all(map(is_number, values[n]))]
    return next(iter(named + numbers), None)


def _rounded(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
