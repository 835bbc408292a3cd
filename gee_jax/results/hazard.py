"""What a Cox fit keeps of its rows, and its baseline hazard with every row's influence on that."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from gee_jax.engine.clusters import Rows
from gee_jax.engine.layout import Blocks
from gee_jax.errors import DataError, listing
from gee_jax.formulas.population import Population
from gee_jax.formulas.sample import Coefficients, Sample
from gee_jax.formulas.settings import Setting, over_rows
from gee_jax.formulas.terms import Terms
from gee_jax.models.cox import Cox, baseline_steps, in_exit_order, martingale_parts, risk_sets
from gee_jax.threads import in_turn
from gee_jax.tracing.compilation import Compiled

_COLUMNS = ("time", "event", "entry", "stratum", "sampling_weights")
_ROUNDING = 1e-13  # of a time


@dataclass(frozen=True)
class Hazard:
    """
    Attributes:
        population: The fitted rows, and their coding.
        estimated: Flags the design's columns that have coefficients.
        columns: Those that `Cox` reads, but for the design, which only a stored fit has among them.
        strata: The table's columns that make the strata.
        ties: The rule for them.
        basis, span: As in `FittedMean`.
    """

    population: Population
    estimated: np.ndarray
    columns: Mapping[str, np.ndarray]
    strata: Mapping[str, pd.Series]
    ties: str
    basis: np.ndarray
    span: slice

    @classmethod
    def of(cls, sample: Sample, mean: Coefficients, columns: Mapping[str, np.ndarray], ties: str, span: slice) -> Self:
        given, strata = sample.formula.roles["strata"], {}
        if isinstance(given, Terms):
            strata = {name: sample.data[name] for factor in given.factors for name in sample.covariates[factor].columns}
        elif given is not None:
            strata = {str(sample.roles["strata"].name): sample.roles["strata"]}
        return cls(
            sample.population(mean.design),
            mean.formulas[0].places[0] >= 0,
            {name: columns[name].copy() for name in _COLUMNS if name in columns},
            {name: column.copy() for name, column in strata.items()},
            ties,
            np.eye(len(mean.names)) if mean.basis is None else mean.basis,
            span,
        )

    @cached_property
    def x(self) -> np.ndarray:
        """The estimated columns of the design, as they are written."""
        if "x" in self.columns:
            return self.columns["x"]
        data = self.population.data
        return self.population.design.matrix(data, next(iter(data.values())).index)[:, self.estimated]

    @cached_property
    def centre(self) -> np.ndarray:
        return self.x.mean(0)

    def for_solver(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) @ self.basis

    @property
    def stratum(self) -> np.ndarray:
        return self.columns["stratum"].astype(int) if "stratum" in self.columns else np.zeros(len(self.x), int)

    @property
    def model(self) -> Cox:
        return Cox(self.ties, sampling_weights=True)

    @cached_property
    def rows(self) -> Rows:
        """As `Cox` reads them, with their risk sets."""
        rows = Rows({**self.columns, "x": self.for_solver(self.x), "sampling_weights": self.population.shares})
        return Rows({**rows, **jax.device_get(_risk_sets(rows, np.ones(len(self.x), bool)))})

    def under(self, setting: Setting) -> tuple[np.ndarray, np.ndarray]:
        """Each row's design in the solver's coordinates, and its stratum, with some columns set to one value."""
        x, population = self.x, self.population
        if own := {name: value for name, value in setting.items() if name in population.data}:
            by_cell = population.design.by_cell()[:, self.estimated]
            x = over_rows(population, [own], {}).matrix(len(by_cell)) @ by_cell
        if not setting.keys() & self.strata.keys():
            return self.for_solver(x), self.stratum
        return self.for_solver(x), self.strata_of({name: setting.get(name, own) for name, own in self.strata.items()})

    @in_turn
    def strata_of(self, columns: Mapping[str, pd.Series | Hashable]) -> np.ndarray:
        """For other rows: −1 where a value is missing."""
        count = max((len(each) for each in columns.values() if isinstance(each, pd.Series)), default=len(self.x))
        wanted = pd.DataFrame(
            {n: each.to_numpy(object) if isinstance(each, pd.Series) else [each] * count for n, each in columns.items()}
        )
        known = pd.MultiIndex.from_arrays([each.to_numpy(object) for each in self.strata.values()])
        first = np.flatnonzero(~known.duplicated())
        places = known[first].get_indexer(pd.MultiIndex.from_frame(wanted))
        if (strange := (places < 0) & wanted.notna().all(axis=1).to_numpy()).any():
            raise DataError(
                f"The fit has no stratum where {listing(self.strata)} is {listing(wanted[strange].iloc[0])}, and so no "
                "baseline hazard for it. Use values that occur together."
            )
        return np.where(places < 0, -1, self.stratum[first][places])

    def require_followed(self, time: float, strata: np.ndarray) -> None:
        """The hazard is unknown after the last row of a stratum has left."""
        last, counts = np.full(self.stratum.max() + 1, -np.inf), self.population.shares > 0
        np.maximum.at(last, self.stratum[counts], self.columns["time"][counts])
        if time <= last[shortest := strata[last[strata].argmin()]] + _ROUNDING * abs(time):
            return
        row = int(np.argmax(self.stratum == shortest))
        where = ", ".join(f"{name} = {column.iloc[row]}" for name, column in self.strata.items())
        raise DataError(
            f"The time {time:g} is beyond the follow-up{f' of the stratum {where}' * bool(where)}, which ends at "
            f"{last[shortest]:g}. Nothing is known of the hazard after that, so choose an earlier time."
        )

    def baseline(self, point: np.ndarray) -> "Baseline":
        beta, rows = np.asarray(point[self.span]), self.rows
        steps, peaks = jax.device_get(_steps(self.model, beta, rows))
        order, events = rows["order"], np.flatnonzero(steps)
        peak = np.zeros(self.stratum.max() + 1)
        peak[self.stratum[order]] = peaks
        stratum, time = self.stratum[order[events]], self.columns["time"][order[events]]
        return Baseline(self, beta, events, stratum, time, in_turn(_within)(steps[events], stratum), peak)

    def martingale_parts(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's expected events, and its Schoenfeld and score residuals in the solver's coordinates."""
        return jax.device_get(_parts(self.model, np.asarray(point[self.span]), self.rows))


def _within(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Running sums, each group's from zero."""
    return pd.Series(values).groupby(groups).cumsum().to_numpy()


class Baseline(NamedTuple):
    """Λ₀ at each event, by stratum and then by time. It is that of a row whose η is its stratum's peak."""

    hazard: Hazard
    beta: np.ndarray
    events: np.ndarray  # their places among the rows in exit order
    stratum: np.ndarray
    time: np.ndarray
    cumulative: np.ndarray
    peak: np.ndarray  # by stratum

    def last_by(self, time: float) -> np.ndarray:
        """For each stratum, the place of its last event up to this time, or −1."""
        last, seen = np.full(len(self.peak), -1), np.flatnonzero(self.time <= time + _ROUNDING * abs(time))
        last[self.stratum[seen]] = seen
        return last

    def at(self, last: np.ndarray) -> np.ndarray:
        return np.append(self.cumulative, 0)[last]

    def influence(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a sum of Λ₀ at the events with these weights: its slope in β, and each row's influence at fixed β."""
        on_steps = np.zeros(len(self.hazard.x))
        on_steps[self.events] = in_turn(_within)(weights[::-1], self.stratum[::-1])[::-1]
        slope, by_weight = jax.device_get(_pulled_back(self.hazard.model, self.beta, self.hazard.rows, on_steps))
        return slope, by_weight * self.hazard.population.shares


_risk_sets = Compiled(risk_sets)


def sorted_rows(model: Cox, rows: Rows) -> Rows:
    return Rows({**rows, **in_exit_order(model, rows, jnp.ones(len(rows["x"]), bool))})


@Compiled
def _steps(model: Cox, beta: Array, rows: Rows) -> tuple[Array, Array]:
    return baseline_steps(model, Blocks(mean=beta), sorted_rows(model, rows))


@Compiled
def _parts(model: Cox, beta: Array, rows: Rows) -> tuple[Array, Array, Array]:
    parts = martingale_parts(model, Blocks(mean=beta), sorted_rows(model, rows))
    return jax.tree.map(lambda each: each[rows["rank"]], parts)


@Compiled
def _pulled_back(model: Cox, beta: Array, rows: Rows, on_steps: Array) -> tuple[Array, Array]:
    def total(beta: Array, weights: Array) -> Array:
        weighted = sorted_rows(model, Rows({**rows, "sampling_weights": weights}))
        return baseline_steps(model, Blocks(mean=beta), weighted)[0] @ on_steps

    return jax.grad(total, (0, 1))(beta, rows["sampling_weights"])
