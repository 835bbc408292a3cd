"""Survival and restricted means from a Cox fit, averaged over its rows under some settings."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from gee_jax.errors import DataError, counted, is_number, listing, warn
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.settings import Setting
from gee_jax.formulas.source import Column
from gee_jax.limits import require_memory
from gee_jax.results.estimates import Estimates
from gee_jax.results.hazard import Baseline, Hazard
from gee_jax.results.marginal import At, label, levels_of, read_at, require_few, settings_of
from gee_jax.results.parameters import Bounds, Course, Derived, Linear, by_label

_USUAL_TIMES, _DRAWN_TIMES = 50, 400
_NODES = chebyshev.chebpts1(13)  # on each unit of the linear predictor, they interpolate exp(−Λe^η) to 1e-10
_FROM_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))


class _People(NamedTuple):
    """The rows under one setting. `eta` is less its stratum's peak."""

    x: np.ndarray
    stratum: np.ndarray
    eta: np.ndarray
    share: np.ndarray


class _Each(NamedTuple):
    """One quantity for every row, and the derivatives of their average."""

    values: np.ndarray
    in_eta: np.ndarray  # by row, before averaging
    in_baseline: np.ndarray  # by event


def _surviving(baseline: Baseline, people: _People, time: float) -> _Each:
    last, risk = baseline.last_by(time), np.exp(people.eta)
    survival = np.exp(-(hazard := baseline.at(last)[people.stratum] * risk))
    slopes = np.bincount(last[people.stratum] + 1, -people.share * risk * survival, len(baseline.time) + 1)
    return _Each(survival, -hazard * survival, slopes[1:])


def _lived(baseline: Baseline, people: _People, horizon: float) -> _Each:
    """The area under each row's curve. That is smooth in η, so a few values of η stand for all the rows near them."""
    strata, stops = np.arange(len(baseline.peak)), np.minimum(baseline.time, horizon)
    has_next = np.append(np.diff(baseline.stratum) == 0, False)
    widths = np.where(has_next, np.roll(stops, -1), horizon) - stops
    first, after = (np.searchsorted(baseline.stratum, strata, side) for side in ("left", "right"))  # type: ignore[call-overload]
    before_any = np.where(after > first, np.append(stops, 0)[first], horizon)

    floor = np.floor(people.eta)
    cells, cell = np.unique(people.stratum + 1j * floor, return_inverse=True)
    weights = chebyshev.chebvander(2 * (people.eta - floor) - 1, len(_NODES) - 1) @ _FROM_CHEBYSHEV
    counts = (after - first)[own := cells.real.astype(int)]
    pair = np.repeat(np.arange(len(cells)), counts)  # each cell with each event of its stratum
    event = np.arange(len(pair)) + (first[own] - counts.cumsum() + counts)[pair]
    values, in_eta, in_baseline = before_any[people.stratum], np.zeros(len(cell)), np.zeros(len(stops))
    for node, weight in zip(_NODES, weights.T, strict=True):
        risk = np.exp(cells.imag + (node + 1) / 2)
        area = widths[event] * np.exp(-(hazard := baseline.cumulative[event] * risk[pair]))
        values = values + weight * np.bincount(pair, area, len(cells))[cell]
        in_eta -= weight * np.bincount(pair, area * hazard, len(cells))[cell]
        in_baseline -= np.bincount(event, area * (risk * np.bincount(cell, weight * people.share))[pair], len(stops))
    return _Each(values, in_eta, in_baseline)


@dataclass(frozen=True)
class Standardised:
    """Results go by setting, and then by time. Each row has its `share` of an average, and one of so many `slots`."""

    hazard: Hazard
    quantity: Callable[[Baseline, _People, float], _Each]
    settings: Sequence[Setting]
    times: Sequence[float]
    share: np.ndarray
    slot: np.ndarray
    slots: int

    def __call__(self, point: np.ndarray) -> Linear:
        baseline, count = self.hazard.baseline(point), len(self.settings) * len(self.times)
        require_memory(32 * self.slots * count, "Each cluster's influence on these curves", "Ask for fewer times.")
        values, slopes, shifts = list[float](), np.zeros((count, len(point))), np.zeros((count, self.slots))
        for people in map(partial(self._people, baseline), self.settings):
            for time in self.times:
                each = self.quantity(baseline, people, time)
                slope, influence = baseline.influence(each.in_baseline)
                mean, place = people.share @ each.values, len(values)
                slopes[place, self.hazard.span] = slope + (people.share * each.in_eta) @ people.x
                if each.in_eta.any():  # before the first event, rounding must not pass for an error
                    shifts[place] = np.bincount(self.slot, influence + people.share * (each.values - mean), self.slots)
                values.append(mean if each.in_eta.any() else each.values[0])
        return Linear(np.array(values), slopes, shifts.T)

    def in_jax(self, places: np.ndarray) -> None:
        """As in `Averages`. A permutation test must refit these one at a time."""

    def curves(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Event times up to the last of `times`, and the survival there under each setting."""
        baseline, end = self.hazard.baseline(point), max(self.times)
        steps = _thinned(baseline.time[baseline.time <= end], _DRAWN_TIMES)
        times = np.unique([min(0, *steps[:1], *self.times), *steps, *self.times])
        everyone = map(partial(self._people, baseline), self.settings)
        return times, np.array([[p.share @ _surviving(baseline, p, time).values for time in times] for p in everyone])

    def _people(self, baseline: Baseline, setting: Setting) -> _People:
        x, stratum = self.hazard.under(setting)
        self.hazard.require_followed(max(self.times), np.unique(stratum[self.share > 0]))
        return _People(x, stratum, (x @ baseline.beta - baseline.peak[stratum]).clip(-300, 300), self.share)


def _thinned(times: np.ndarray, most: int) -> np.ndarray:
    distinct = np.unique(times)
    return distinct[np.unique(np.linspace(0, len(distinct) - 1, min(most, len(distinct))).round().astype(int))]


def read_times(times: ArrayLike, name: str = "times") -> list[float]:
    given = np.ravel(np.asarray(times, dtype=object)).tolist()
    if not given or not all(is_number(each) and np.isfinite(each) for each in given):
        raise DataError(f"{name} must be in numbers, in the unit of the fit's own times, not {times!r}.")
    if len({label("", float(each)) for each in given}) < len(given):
        raise DataError(f"{name} lists a time twice: {listing(given)}.")
    return [float(each) for each in given]


class Question(NamedTuple):
    """The arguments that `survival` and `restricted_mean` share."""

    term: str | Sequence[str] | None
    at: At
    subject: Column | None


def survival(estimates: Estimates, times: ArrayLike | None, question: Question) -> Estimates:
    hazard = estimates.fitted_hazard
    settings, heads = _settings(hazard, question.term, question.at)
    if times is None:
        exits, died = hazard.columns["time"], (hazard.columns["event"] > 0) & (hazard.population.shares > 0)
        end = min(exits[hazard.stratum == each].max() for each in np.unique(hazard.stratum))
        times = _thinned(exits[died & (exits <= max(end, exits[died].min()))], _USUAL_TIMES)
    times = read_times(times)
    require_few(len(settings) * len(times))
    labels = [":".join([*head, label("time", time)]) for head in heads for time in times]
    course = Course(
        hazard.population.outcome, "Survival", times * len(heads), [":".join(head) for head in heads for _ in times]
    )
    derived = Derived(labels, bounds=[Bounds(0.0, 1.0)] * len(labels), course=course._replace(is_survival=True))
    return _fit(estimates, "Adjusted survival", derived, _surviving, settings, times, question.subject)


def restricted_mean(estimates: Estimates, horizon: float, question: Question) -> Estimates:
    hazard, (end, *others) = estimates.fitted_hazard, read_times(horizon, "horizon")
    if others or end <= 0 or hazard.columns["time"].min() < 0:
        raise DataError("A restricted mean runs from time 0, so it needs one horizon above 0, and no negative time.")
    settings, heads = _settings(hazard, question.term, question.at)
    labels = [":".join(head) or "restricted_mean" for head in heads]
    derived = Derived(labels, bounds=[Bounds(0.0, end, is_cut=True)] * len(labels))
    return _fit(estimates, f"Restricted mean up to {end:g}", derived, _lived, settings, [end], question.subject)


def _settings(
    hazard: Hazard, term: str | Sequence[str] | None, at: At
) -> tuple[list[dict[str, Hashable]], list[list[str]]]:
    """With the parts of their labels. A column of the strata may be set too."""
    population = hazard.population
    population = replace(population, data={**hazard.strata, **population.data})
    names = [population.covariate(each) for each in (term if isinstance(term, list | tuple) else [term] * bool(term))]
    given = read_at(population, at, {name: kinds.codes_of(each)[1].tolist() for name, each in hazard.strata.items()})
    values = {name: each for name, each in given.items() if name not in names}
    values |= {name: given.get(name) or levels_of(population, name) for name in names}
    settings, order = settings_of(values), [*names, *(name for name in values if name not in names)]
    return settings, [[label(name, setting[name]) for name in order] for setting in settings]


def _first_rows(
    hazard: Hazard, cluster: np.ndarray, subject: Column | None, *, are_rows: bool
) -> tuple[np.ndarray, list[str]]:
    """Flags each subject's, with notes. A subject whose follow-up is split over rows must count only once."""
    exits, entries, every = hazard.columns["time"], hazard.columns.get("entry"), np.ones(len(cluster), bool)
    owner = cluster if subject is None else kinds.codes_of(hazard.population.grouping(subject))[0]
    order = np.lexsort((exits, owner))
    follows = np.diff(owner[order]) == 0
    is_in_turn = entries is not None and bool((entries[order][1:] >= exits[order][:-1])[follows].all())
    if subject is not None and follows.any() and not is_in_turn:
        raise DataError("Some rows of one subject overlap in time. Check subject=, and that the fit has entry times.")
    if entries is None:
        return every, []
    notes = [f"Survival is given survival to the first entry, at {entries.min():g}."] * bool(entries.min())
    if subject is not None or (follows.any() and is_in_turn):
        every[order[1:][follows]] = False
        return every, notes
    # Rows that continue others enter just when those leave.
    place, late = 0 * cluster if are_rows else cluster, entries > entries.min()
    moments, which = np.unique(np.append(place + 1j * exits, (place + 1j * entries)[late]), return_inverse=True)
    advice = "Each row counts as one subject. If some are parts of one subject's follow-up, give subject=."
    if late.any() and (np.bincount(which, np.append(every, -np.ones(late.sum())), len(moments)) >= 0).all():
        warn(advice := f"Every late entry is at another row's exit. {advice} Otherwise survival is overstated.")
    return every, [*notes, advice]


def _fit(
    source: Estimates,
    title: str,
    derived: Derived,
    quantity: Callable[[Baseline, _People, float], _Each],
    settings: Sequence[Setting],
    times: Sequence[float],
    subject: Column | None,
) -> Estimates:
    hazard = source.fitted_hazard
    population, slot = hazard.population, source.table_rows.slots_of(hazard.population.kept)
    firsts, notes = _first_rows(hazard, slot, subject, are_rows=source.clusters.are_rows)
    shares = population.shares * firsts
    averages = Standardised(hazard, quantity, settings, times, shares / shares.sum(), slot, len(source.solution.sizes))
    count = int((shares > 0).sum())
    over = counted(count, "row") if firsts.all() else f"the first rows of {counted(count, 'subject')}"
    notes = [
        f"Averaged over {over}{', weighted' * bool(population.weights)}. The errors allow for the baseline hazard, the "
        "coefficients and sampling the covariates.",
        *notes,
    ]
    found = replace(
        source,
        parameters=replace(source.parameters, expose=partial(by_label, derived.labels)),
        derived=replace(derived, averages=averages, may_be_logs=False),
        definition={**source.definition, "quantity": title.lower()},
        heading=f"{title} from {source.heading}",
        notes=(*notes, *source.notes),
        formulas=(),
    )
    _ = found.coef  # so that a time beyond the follow-up is refused at once
    return found
