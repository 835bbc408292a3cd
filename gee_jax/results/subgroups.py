"""A treatment's effect in each subgroup, from one refit for each column that defines subgroups."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from gee_jax.errors import ConvergenceError, DataError, warn, withholding_warnings
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.population import Population
from gee_jax.formulas.rank import centred_within
from gee_jax.formulas.settings import over_rows
from gee_jax.formulas.source import Column
from gee_jax.inference.pairs import Method
from gee_jax.models.mean import unreached_means
from gee_jax.report import plots
from gee_jax.report.labels import in_words
from gee_jax.report.table import Table
from gee_jax.results import wald
from gee_jax.results.estimates import Estimates
from gee_jax.results.hypothesis import Hypothesis
from gee_jax.results.joint_tests import joint_test
from gee_jax.results.marginal import By, by_columns, label, read_groups
from gee_jax.results.pictures import method_words, quantity_of
from gee_jax.threads import in_turn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUMBERS = ["estimate", "std_error", "df", "p_value", "conf_low", "conf_high"]
_OVERALL = "All"
_MOST_LEVELS = 20


class Methods(NamedTuple):
    single: Method
    joint: Method
    level: float


def _population_of(estimates: Estimates) -> Population:
    holder = estimates.mean or estimates.hazard
    is_one = bool(estimates.formulas) and len(estimates.formulas[0].places) == 1 and not estimates.derived
    if holder is None or not is_one or estimates.origin.changes:
        raise DataError(
            "subgroups needs a regression or a Cox model that is fitted alone, with one effect for each arm. Otherwise "
            "write the interaction into the formula, and use effects(by=) or test."
        )
    if estimates.origin.fitted is None:
        raise DataError("subgroups refits the table, which a fit that was saved or pickled does not hold. Fit again.")
    return holder.population


@dataclass(frozen=True)
class _Trial:
    """A fit with its treatment. Rows are those of its population."""

    estimates: Estimates
    population: Population
    treatment: str

    @property
    def arms(self) -> list[Hashable]:
        return self.population.factors[self.treatment]

    @cached_property
    def arm(self) -> np.ndarray:
        return kinds.codes_among(self.population.data[self.treatment], pd.Index(self.arms, dtype=object))

    @property
    def comparison(self) -> str:
        """With more than two arms, each row names its own."""
        return label(self.treatment, *self.arms[::-1]) if len(self.arms) == 2 else self.treatment

    def design(self, arm: int) -> np.ndarray:
        """With everyone in one arm."""
        by_cell = self.population.design.by_cell()
        return over_rows(self.population, [{self.treatment: self.arms[arm]}], {}).matrix(len(by_cell)) @ by_cell

    def differences(self, group: np.ndarray) -> np.ndarray:
        """`[groups, arms after the first, columns]`: what the treatment changes in a row of the design."""
        control, firsts = self.design(0), np.unique(group[group >= 0], return_index=True)[1]
        changes = np.stack([self.design(arm) - control for arm in range(1, len(self.arms))], axis=1)[group >= 0]
        if not np.allclose(changes, changes[firsts][group[group >= 0]], atol=1e-9 * np.abs(changes).max()):
            raise DataError(
                f"The formula lets the effect of {self.treatment!r} depend on other terms, so a subgroup has no one "
                "effect. Leave those interactions out, or add the subgroup's own and use effects(by=)."
            )
        return changes[firsts]

    def counts(self, chosen: np.ndarray) -> dict[str, float]:
        """Rows and any events in each arm."""
        found: dict[str, float] = {}
        events, trials = self._events, self.population.weights.get("trials")
        for place, arm in enumerate(self.arms):
            own = chosen & (self.arm == place)
            found[label("n", arm)] = own.sum() if trials is None else trials[own].sum()
            found |= {} if events is None else {label("events", arm): events[own].sum()}
        return found

    def why_no_effect(self, chosen: np.ndarray) -> str | None:
        """For a subgroup whose effect is undefined or infinite."""
        counts, mean = self.counts(chosen), self.estimates.mean
        predictor = mean.predictor if mean else None
        unreached = unreached_means(predictor.family) if predictor else (0,)
        for arm in self.arms:
            rows, events = counts[label("n", arm)], counts.get(label("events", arm))
            if not rows or (events == 0 and 0 in unreached) or (events == rows and 1 in unreached):
                what = "no rows" if not rows else "only events" if events else "no events"
                return f"{what} in {label(self.treatment, arm)}"
        return None

    @cached_property
    def _events(self) -> np.ndarray | None:
        estimates = self.estimates
        if estimates.hazard:
            return estimates.hazard.columns["event"]
        predictor = estimates.fitted_mean.predictor
        if predictor is None or not predictor.family.name.startswith(("binomial", "poisson", "negative_binomial")):
            return None
        return estimates.table_rows.spread(estimates.mean_columns["y"])[self.population.kept]


def subgroups(estimates: Estimates, treatment: str, by: By, methods: Methods, ratios: bool) -> Table:
    population = _population_of(estimates)
    if (name := population.covariate(treatment)) not in population.factors:
        raise DataError(f"{name!r} is continuous, and subgroups compares arms. Write C({name}) in the formula.")
    trial, columns = _Trial(estimates, population, name), by_columns(population, by)
    if not columns or any(isinstance(each, str) and each == name for each in columns):
        raise DataError("by must name one or more columns, other than the treatment, whose values make subgroups.")
    counted = population.shares > 0
    try:
        effects, notes = _effects(estimates, _as_weights(estimates, trial.differences(counted - 1)), trial, methods)
        rows = _rows(trial, _OVERALL, [_OVERALL], counted - 1, effects)
    except DataError:  # the formula has an interaction already, which may be that of the one column
        if len(columns) > 1:
            raise
        rows, notes = [], []
    for column in columns:
        own, concerns = _by_one(trial, column, methods)
        rows, notes = rows + own, notes + concerns

    frame = _frame(rows)
    notes = [
        *estimates.notes,
        "Each column's effects come from a refit with its interaction, whose Wald test is interaction_p_value. No "
        "p-value is adjusted for the number of subgroups. n counts rows, or their trials.",
        *notes,
        *wald.as_ratios(frame, ratios),
    ]
    counts = [each for each in frame if str(each).startswith(("n[", "events["))]
    tests = [f"{p:.4f}" if p >= 1e-4 else "<0.0001" for p in frame["interaction_p_value"]]
    is_first = ~frame["by"].duplicated() & frame["interaction_p_value"].notna()
    axis = plots.Axis(quantity_of(estimates, ratios), methods.level, ratios)
    return Table(
        frame,
        [*wald.heading(estimates, methods.single, methods.level), f"Effect of {trial.comparison} by subgroup"],
        notes,
        draw=partial(
            _draw,
            frame=frame,
            trial=trial,
            axis=axis,
            title=f"{in_words(trial.comparison, {}, '')}\n{method_words(methods.single)}",
        ),
        shown=["subgroup", *counts, "estimate", "conf_low", "conf_high", "p_value", "interaction_p_value"],
        texts={"interaction_p_value": np.where(is_first, tests, "").tolist()},
    )


@in_turn
def _frame(rows: list[dict[str, object]]) -> pd.DataFrame:
    frame = pd.DataFrame(rows).set_index("subgroup")
    counts = [name for name in frame if str(name).startswith(("n[", "events[")) and not (frame[name] % 1).any()]
    return frame.astype(dict.fromkeys(counts, int))


def _by_one(trial: _Trial, column: Column, methods: Methods) -> tuple[list[dict[str, object]], list[str]]:
    values = trial.population.grouping(column, may_be_missing=True)
    known, name = values.notna().to_numpy() & (trial.population.shares > 0), str(values.name)
    if kinds.is_numeric(values) and values.nunique() > _MOST_LEVELS:
        raise DataError(
            f"{name!r} has {values.nunique():,} values, too many for subgroups. Cut it into a few groups first."
        )
    groups = read_groups(trial.population, [column], known, may_be_missing=True)
    group, labels = np.where(known, groups.codes, -1), [each for (each,) in groups.labels]
    if len(labels) < 2:
        raise DataError(f"{name!r} has only one value in the rows used, so it makes no subgroups. Leave it out.")
    differences, effects = trial.differences(group), np.full((len(labels), len(trial.arms) - 1, 7), np.nan)
    notes = [f"{(~known).sum():,} rows without {name} are in none of its subgroups."] * bool(values.hasnans)
    reasons = [trial.why_no_effect(group == own) for own in range(len(labels))]
    for own, reason in zip(labels, reasons, strict=True):
        if reason:
            warn(concern := f"{own} has {reason}, so it has no effect, and is left out of the refit and its test.")
            notes.append(concern)
    usable = [own for own, reason in enumerate(reasons) if not reason]
    among, names = np.where(np.isin(group, usable), np.searchsorted(usable, group), -1), [labels[own] for own in usable]
    try:
        with withholding_warnings() as withheld:
            if usable:
                found, concerns = _effects(*_refitted(trial, among, names, differences[usable]), trial, methods, names)
                effects[usable] = found.reshape(len(usable), -1, 7)
                effects[..., -1] = found[0, -1]
                notes += [f"{name}: {each}" for each in concerns]
        for concern in withheld:
            warn(f"{name}: {concern}")
    except (DataError, ConvergenceError) as error:
        warn(concern := f"There are no effects by {name}. {error}")
        notes.append(concern)
    return _rows(trial, name, labels, group, effects.reshape(-1, 7)), notes


def _refitted(
    trial: _Trial, group: np.ndarray, labels: Sequence[str], differences: np.ndarray
) -> tuple[Estimates, np.ndarray]:
    """With whichever indicators of the subgroups and their arms the model lacks, and the effects as its contrasts."""
    source, population, arm = trial.estimates, trial.population, trial.arm
    cells = [(own, other) for other in range(len(trial.arms)) for own in range(1, len(labels))]
    indicators = np.reshape(
        [(group == own) & ((arm == other) | (other == 0)) for own, other in cells], (-1, len(arm))
    ).T
    design = np.choose(arm[:, None], [trial.design(each) for each in range(len(trial.arms))])
    is_new = _are_new(
        design[group >= 0], indicators[group >= 0], source.hazard.stratum[group >= 0] if source.hazard else None
    )

    origin, added = source.origin, {}
    assert origin.fitted is not None and origin.table is not None
    for (own, other), column in zip(itertools.compress(cells, is_new), indicators.T[is_new], strict=True):
        name = " and ".join([labels[own], *[label(trial.treatment, trial.arms[other])] * bool(other)])
        added[name.replace("`", "'")] = own, other, population.spread(np.where(group >= 0, column, np.nan))
    table = origin.table.having({name: each[2] for name, each in added.items()})
    if is_cut := not added and bool((group < 0).any()):  # no new term is missing in the other rows, so the response is
        table = table.having(
            {population.outcome: table.column(population.outcome).where(population.spread(group) >= 0)}
        )
    refit = origin.fitted(table, [f"`{name}`" for name in added]) if added or is_cut else source
    weights = _as_weights(refit, differences, population.design.names)
    for name, (own, other, _) in added.items():
        if other:
            weights[own, other - 1, _place_of(refit, name)] = 1
    return refit, weights


def _are_new(design: np.ndarray, indicators: np.ndarray, strata: np.ndarray | None) -> np.ndarray:
    """Flags each indicator that does not follow from the design, the strata and the earlier ones."""
    both = np.column_stack([design, indicators])
    both = both if strata is None else centred_within(both, strata)
    sizes = np.linalg.norm(both, axis=0)
    basis, values, _ = np.linalg.svd((both / np.where(sizes > 0, sizes, 1))[:, : design.shape[1]], full_matrices=False)
    basis, flags = basis[:, values > 1e-12], []
    for column in both[:, design.shape[1] :].T:
        rest = column - basis @ (basis.T @ column)
        flags.append(np.linalg.norm(rest) > 1e-6)
        basis = np.column_stack([basis, rest / np.linalg.norm(rest)]) if flags[-1] else basis
    return np.array(flags, bool)


def _place_of(estimates: Estimates, name: str) -> int:
    placed = estimates.formulas[0]
    if name not in placed.design.names:
        raise DataError(f"Its rows do not have the term {name!r}.")
    return int(placed.places[0][placed.design.names.index(name)])


def _as_weights(estimates: Estimates, differences: np.ndarray, names: Sequence[str] | None = None) -> np.ndarray:
    """From the columns of a design, which have these names, to the fit's coefficients."""
    weights = np.zeros((*differences.shape[:2], len(estimates.terms)))
    for name, column in zip(names or estimates.formulas[0].design.names, np.moveaxis(differences, 2, 0), strict=True):
        if column.any():
            weights[:, :, _place_of(estimates, name)] = column
    return weights


def _effects(
    estimates: Estimates, weights: np.ndarray, trial: _Trial, methods: Methods, labels: Sequence[str] = (_OVERALL,)
) -> tuple[np.ndarray, list[str]]:
    """`_NUMBERS` and the interaction's p-value, for each group and each arm after the first."""
    names, count = _names(trial, labels), weights.shape[-1]
    each = Hypothesis(weights.reshape(-1, count), np.zeros(len(names)), names)
    frame, found = wald.tested(estimates, each, methods.single, methods.level)
    p_value, notes = np.nan, list(found.concerns)
    if len(gaps := (weights[1:] - weights[0]).reshape(-1, count)):
        test = joint_test(estimates, Hypothesis(gaps, np.zeros(len(gaps)), names[-len(gaps) :]), methods.joint)
        p_value, notes = test.row["p_value"], [*notes, *test.notes, *test.caveats[: len(gaps) > 1 or not notes]]
    return np.column_stack([frame[_NUMBERS], np.full(len(names), p_value)]), notes


def _names(trial: _Trial, labels: Sequence[str]) -> list[str]:
    control, *others = trial.arms
    return [own + f":{label(trial.treatment, arm, control)}" * (len(others) > 1) for own in labels for arm in others]


def _rows(
    trial: _Trial, by: str, labels: Sequence[str], group: np.ndarray, effects: np.ndarray
) -> list[dict[str, object]]:
    counts = [trial.counts(group == own) for own in range(len(labels)) for _ in trial.arms[1:]]
    numbers = (dict(zip([*_NUMBERS, "interaction_p_value"], each, strict=True)) for each in effects)
    return [
        {"subgroup": name, "by": by, **own, **found}
        for name, own, found in zip(_names(trial, labels), counts, numbers, strict=True)
    ]


def _draw(ax: "Axes", frame: pd.DataFrame, trial: _Trial, axis: plots.Axis, title: str) -> None:
    beside = {}
    for arm in trial.arms:
        rows, events = (frame.get(label(kind, arm)) for kind in ("n", "events"))
        assert rows is not None
        texts = (
            [f"{n:,.10g}" for n in rows]
            if events is None
            else [f"{e:,.10g}/{n:,.10g}" for e, n in zip(events, rows, strict=True)]
        )
        beside[f"{in_words(label(trial.treatment, arm), {}, '')}\n{'n' if events is None else 'events/n'}"] = texts
    beside[f"{axis.quantity}\n({100 * axis.level:g}% interval)"] = plots.with_intervals(frame)
    tests = frame["interaction_p_value"].mask(frame["by"].duplicated())
    beside["Interaction\np-value"] = ["" if np.isnan(p) else f"{p:.3f}" if p >= 1e-3 else "<0.001" for p in tests]
    plots.forest(ax, frame, title, axis, words={name: in_words(name, {}, ", ") for name in frame.index})
    plots.numbers_beside(ax, beside, frame["by"].tolist())
