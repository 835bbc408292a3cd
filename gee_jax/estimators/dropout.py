"""`dropout_gee`."""

from __future__ import annotations

import re
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from gee_jax.blocks.cumulative import Cumulative
from gee_jax.blocks.regression import Members, Regression
from gee_jax.blocks.specification import Place
from gee_jax.engine.clusters import PRIVATE, Rows
from gee_jax.errors import DataError, counted, listing, warn
from gee_jax.estimators.arguments import explaining_arguments
from gee_jax.estimators.fit import FittedBlocks, described, effective_rows, fit_blocks
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.formula import read_formula
from gee_jax.formulas.matrices import complete_rows
from gee_jax.formulas.population import Population
from gee_jax.formulas.sample import Sample
from gee_jax.formulas.source import Column, Data, Source
from gee_jax.formulas.terms import has_dot, one_sided, possible_columns
from gee_jax.formulas.ways import ONE_WAY, Ways, as_ways
from gee_jax.formulas.working_correlation import distinct_times
from gee_jax.models.correlations import CorrelationLike
from gee_jax.models.families import FamilyLike, describe
from gee_jax.models.gee import fitted_family
from gee_jax.models.links import LinkLike
from gee_jax.results.regression import Predictor, RegressionFit
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver
from gee_jax.types import Theta

_PREVIOUS = re.compile(r"(?<![\w.`])previous\(\s*(?:`([^`]+)`|([^\W\d][\w.]*))\s*\)")
_MEAN, _DROPOUT = Place("mean", is_main=True), Place("dropout")
_SEEN, _AT_RISK, _ELAPSED = "seen at this visit", f"at risk{PRIVATE}", f"elapsed{PRIVATE}"
_PLANNED = "The table needs a row for every planned visit, with a missing response after dropout."
_EVERY_VISIT = "Covariates are needed at every planned visit, the missed ones included. Fill them in."
_KNOWN_BEFORE = "It can use only what is known whether or not someone comes, such as previous(column)."
_TERMS_SHOWN = 8


@explaining_arguments
def dropout_gee(
    formula: str,
    data: Data,
    *,
    cluster: Column,
    time: Column,
    dropout: str,
    corr: CorrelationLike = "independence",
    m: int | None = None,
    family: FamilyLike = "gaussian",
    link: LinkLike | None = None,
    offset: Column | None = None,
    trials: Column | None = None,
    scale: float | str | None = None,
    derivative: str = "working",
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
) -> RegressionFit:
    """Fits a GEE that allows for dropout at random (Robins, Rotnitzky and Zhao, 1995): Σ D'V⁻¹W(y − μ) = 0.

    W is one over the probability of still being seen at each observed visit, and zero at the others. V spans all
    planned visits. The variance allows for estimating W.

    Args:
        formula: Such as `"y ~ arm * visit"`.
        data: A row for every planned visit, with its covariates, and with a missing response after dropout.
        cluster: The column of subjects.
        time: The column of planned visit times.
        dropout: The right side of a logistic model for being seen at a visit given the one before, pooled over the
            second and later visits. `previous(column)` is a column's value at the visit before.
        corr, m, family, link, offset, trials, scale, derivative, tol, max_steps: As in `gj.gee`.

    Returns:
        A `RegressionFit` of the model for the response.

    Examples:
        >>> import gee_jax as gj
        >>> epil = gj.datasets.load("epil").eval("y = seizures.mask((period > 2) & (patient % 4 == 0))")
        >>> fit = gj.dropout_gee("y ~ progabide", epil, cluster="patient", time="period", dropout="~ previous(y)")
        >>> fit.coef.round(2).to_dict()
        {'Intercept': 8.62, 'progabide': -0.44}
    """
    one_sided(dropout, "dropout")
    if isinstance(formula, str) and has_dot(formula):
        raise DataError("In dropout_gee, a dot has no plain meaning. Name the terms.")
    solver, source = Solver(derivative, None, tol, max_steps), Source.of(data)
    given = {"time": time, "offset": offset, "trials": trials}
    values = {role: source.given(role, each) for role, each in given.items() if not isinstance(each, str | None)}
    source = source.having({f"{role}{PRIVATE}": column for role, column in values.items()})
    roles = {role: each if isinstance(each, str | None) else f"{role}{PRIVATE}" for role, each in given.items()}
    response = read_formula(formula, source, {"cluster": (subject := as_ways(cluster, source, ONE_WAY)), **roles}).left
    answers = [source.column(name) for name in possible_columns(response.factors) if name in source.names]
    visits = _Visits(source, subject, roles["time"], complete_rows(answers, len(source.index)), formula)
    for concern in visits.concerns:  # before the fit, whose failure they may explain
        warn(concern)
    lagged = [found[1] or found[2] for found in _PREVIOUS.finditer(dropout)]
    history = {f"previous({name})": visits.previous(source.column(name)) for name in lagged}
    terms = _PREVIOUS.sub(lambda found: f"`previous({found[1] or found[2]})`", dropout).strip().removeprefix("~")

    source = source.having({**history, _SEEN: 1.0 * visits.seen, _AT_RISK: visits.at_risk, _ELAPSED: visits.time})
    scale = "estimate" if scale is None else scale
    options = {"family": family, "link": link, "corr": corr, "m": m, "scale": scale, **roles}
    outcome = Regression(formula, weights=Cumulative(_inverse_chance, _ELAPSED), where=_SEEN, **options)  # type: ignore[arg-type]
    staying = Regression(f"`{_SEEN}` ~ {terms}", family="binomial", where=_AT_RISK, nuisance=True)
    weighted = replace(outcome.specification, spans_unused=True, fix_for_missing=_EVERY_VISIT)
    members: Members = {_DROPOUT: replace(staying.specification, fix_for_missing=_KNOWN_BEFORE), _MEAN: weighted}
    fitted = fit_blocks(members, source, subject, solver, visits.time)

    concerns = _dominance(fitted.weights["mean"])
    for concern in concerns:
        warn(concern)
    mean = fitted.regressions["mean"]
    model = mean.block.placed.model
    assert model is not None
    notes = [visits.note, _staying_note(fitted), *described(fitted, "mean"), *visits.concerns, *concerns]
    heading = f"Dropout-weighted GEE: {formula} ({describe(model.family)}, {model.corr.name})"
    theta = fitted.estimates.parameters.expose(fitted.estimates.parameters.point)
    predictor = Predictor(fitted_family(model, theta), scale=None, prefix=_MEAN.prefix())
    fixed = frozenset(source.names)  # the responses too, since who was seen follows from them
    estimates = replace(fitted.estimates.noting(*notes), heading=heading, fixed_columns=fixed)
    seen = mean.sample.population(mean.coefficients.design)  # but means are over every planned visit
    weights = {role: kinds.numbers(source.column(mean.sample.formula.roles[role]), role) for role in seen.weights}
    planned = Population.of(source, np.arange(len(source.index)), seen.design, seen.offset, weights, seen.response)
    return RegressionFit(estimates, replace(planned, outcome=seen.outcome, clock=seen.clock), predictor)


class _Visits:
    """Who was seen when. Refuses any pattern but dropout."""

    def __init__(
        self, source: Source, cluster: Column | Ways | None, time: str | None, seen: np.ndarray, formula: str
    ) -> None:
        if time is not None and source.column(time).hasnans:
            raise DataError(f"The time {time!r} is missing in some rows. Give missed visits their planned time.")
        sample = Sample.of_every_row(source, cluster, time)
        codes, labels = sample.clusters()
        self.time, self.seen = distinct_times(sample, "dropout_gee").values, seen
        order = np.lexsort((self.time, codes))
        self._before = np.full(len(codes), -1)
        self._before[order[1:]] = np.where(np.diff(codes[order]) == 0, order[:-1], -1)
        is_first = self._before < 0
        self.at_risk = ~is_first & seen[self._before]
        if seen.all():
            raise DataError(f"No response of {formula!r} is missing, so there is no dropout to model. {_PLANNED}")
        if (absent := is_first & ~seen).any():
            raise DataError(
                f"The first visit has no response in cluster {listing(labels[codes[absent]])}, but everyone must be "
                "seen there. Drop those clusters."
            )
        if (back := seen & ~is_first & ~self.at_risk).any():
            raise DataError(
                f"Cluster {listing(labels[codes[back]])} returns after a missed visit, but these weights are for "
                "dropout, which is final. Set all responses after a missed visit to missing, or impute the gaps."
            )
        sizes, left = np.bincount(codes), int((self.at_risk & ~seen).sum())
        self.note = f"{left:,} of {len(sizes):,} clusters dropped out, and missed {counted((~seen).sum(), 'visit')}."
        short = sizes < sizes.max()
        fewer = (
            f"Cluster {listing(labels[short])} has fewer than {sizes.max()} rows, which is taken to mean that fewer "
            f"visits were planned. {_PLANNED}"
        )
        self.concerns = [fewer] if short.any() else []
        if (reached := int(np.bincount(codes, seen).max())) < sizes.max():
            self.concerns.append(
                f"Nobody was seen after visit {reached} of {sizes.max()}. Later ones still enter the dropout model, "
                "and no correlation with them can be estimated. Leave their rows out."
            )

    def previous(self, column: pd.Series) -> pd.Series:
        """A first visit keeps its own value, which no model reads."""
        return column.iloc[np.where(self._before < 0, np.arange(len(column)), self._before)]


def _inverse_chance(theta: Theta, row: Rows) -> Array:
    return 1 / jnp.where(row[_AT_RISK], row["dropout"], 1.0)


def _staying_note(fitted: FittedBlocks) -> str:
    parameters, names = fitted.estimates.parameters, fitted.regressions["dropout"].block.names
    values = parameters.expose(parameters.values)["dropout"]
    terms = ", ".join(f"{name} {value:.3g}" for name, value in list(zip(names, values, strict=True))[:_TERMS_SHOWN])
    return f"Log odds of being seen again: {terms}{', …' * (len(names) > _TERMS_SHOWN)}."


def _dominance(weights: np.ndarray) -> list[str]:
    largest = weights.max()
    stands_out = largest > 10 * weights.mean() and largest > 0.01 * weights.sum()
    if not stands_out and effective_rows(weights) > len(weights) / 2:
        return []
    return [
        f"A few weights dominate: the largest is {largest / weights.mean():.0f} times their mean. Estimates may be "
        "unstable and standard errors too small. Simplify the dropout model, or leave out the last visits."
    ]
