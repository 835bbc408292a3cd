"""Survival and restricted means from a Cox fit, averaged over its rows under some settings."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from gee_jax.errors import DataError, counted, is_number, listing
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.settings import Setting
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
    """Results go by setting, and then by time. `slot` is each row's, among so many `slots`."""

    hazard: Hazard
    quantity: Callable[[Baseline, _People, float], _Each]
    settings: Sequence[Setting]
    times: Sequence[float]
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
        (x, stratum), shares = self.hazard.under(setting), self.hazard.population.shares
        self.hazard.require_followed(max(self.times), np.unique(stratum[shares > 0]))
        return _People(x, stratum, (x @ baseline.beta - baseline.peak[stratum]).clip(-300, 300), shares / shares.sum())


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


def survival(estimates: Estimates, times: ArrayLike | None, term: str | Sequence[str] | None, at: At) -> Estimates:
    hazard = estimates.fitted_hazard
    settings, heads = _settings(hazard, term, at)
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
    return _fit(estimates, "Adjusted survival", derived, _surviving, settings, times)


def restricted_mean(estimates: Estimates, horizon: float, term: str | Sequence[str] | None, at: At) -> Estimates:
    hazard, (end, *others) = estimates.fitted_hazard, read_times(horizon, "horizon")
    if others or end <= 0 or hazard.columns["time"].min() < 0:
        raise DataError("A restricted mean runs from time 0, so it needs one horizon above 0, and no negative time.")
    settings, heads = _settings(hazard, term, at)
    labels = [":".join(head) or "restricted_mean" for head in heads]
    derived = Derived(labels, bounds=[Bounds(0.0, end, is_cut=True)] * len(labels))
    return _fit(estimates, f"Restricted mean up to {end:g}", derived, _lived, settings, [end])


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


def _fit(
    source: Estimates,
    title: str,
    derived: Derived,
    quantity: Callable[[Baseline, _People, float], _Each],
    settings: Sequence[Setting],
    times: Sequence[float],
) -> Estimates:
    hazard = source.fitted_hazard
    population, slots = hazard.population, len(source.solution.sizes)
    averages = Standardised(hazard, quantity, settings, times, source.table_rows.slots_of(population.kept), slots)
    notes = [
        f"Averaged over {counted(int((population.shares > 0).sum()), 'row')}{', weighted' * bool(population.weights)}. "
        "The errors allow for the baseline hazard, the coefficients and sampling the covariates."
    ]
    if "entry" in hazard.columns:
        notes.append(
            f"Survival is given survival to the first entry, at {hazard.columns['entry'].min():g}. Each row counts as "
            "one subject, whose covariates never change."
        )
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
