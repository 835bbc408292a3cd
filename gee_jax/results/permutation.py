"""The permutation test of a fit."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from gee_jax.errors import ConvergenceError, DataError, counted, listing, warn
from gee_jax.formulas.source import Source
from gee_jax.inference.allocations import Allocations
from gee_jax.inference.permutation import distance_to_end, excess, most_extreme_to_reject
from gee_jax.report.table import Table
from gee_jax.results.anova import terms_of
from gee_jax.results.estimates import Estimates
from gee_jax.results.hypothesis import Hypothesis
from gee_jax.results.joint_tests import quadratic_form, require_independent
from gee_jax.results.pictures import forest_of
from gee_jax.results.randomisation import Randomisation
from gee_jax.results.reassigned import Refits
from gee_jax.results.refusals import require_one_way
from gee_jax.results.wald import as_ratios

_OFF_CENTRE, _LEAST_SPREAD = 1.0, 0.25  # of a statistic that should be about standard normal
_FROM_THE_TABLE = "Each allocation was fitted from the table, which is slow. A term such as center(arm) can cause that."
_WITH_INTERVAL = 4  # refits for each allocation
_ENOUGH = 20  # allocations, to judge that by


class Options(NamedTuple):
    seed: int
    level: float
    ratios: bool
    interval: bool


def table_of(estimates: Estimates) -> Source:
    require_one_way(estimates, "permutation_test")
    if estimates.origin.table is None:
        raise DataError(
            "permutation_test fits the model again to its table, which this fit does not hold: it was pickled, joined, "
            "or made without one, as a replay is. Fit it with a formula model or gj.fit, or use wild_test."
        )
    return estimates.origin.table


def default_term(estimates: Estimates, treatment: str) -> Hypothesis:
    """The coefficients of the treatment alone."""
    terms, derived = estimates.terms, estimates.derived
    own = [term for term in terms_of(estimates) if term.answers_to(treatment)]
    if len(own) == 1 and not own[0].holds_the_intercept:
        weights = own[0].weights(len(terms))
    elif len(terms) == 1 or (derived and derived.name == treatment):
        weights = np.eye(len(terms))
    elif treatment in terms:
        weights = np.eye(len(terms))[[terms.index(treatment)]]
    else:
        raise DataError(f"Say what measures the effect of {treatment!r}, with term=. The fit has {listing(terms, 12)}.")
    return Hypothesis(weights, np.zeros(len(weights)), [terms[place] for place in weights.argmax(1)])


def permutation_test(
    randomisation: Randomisation, hypothesis: Hypothesis, allocations: Allocations, options: Options
) -> Table:
    estimates, side, q = randomisation.estimates, hypothesis.side, len(hypothesis.names)
    count = len(allocations.rows)
    refits = Refits(randomisation, hypothesis, allocations.rows, count * (_WITH_INTERVAL if options.interval else 1))
    observed = _observed(refits)
    statistics = refits.statistics(hypothesis.values[0], np.arange(count))
    if np.isnan(statistics[0]):
        raise ConvergenceError(f"The fit under {hypothesis.title} failed. Test a value nearer to the estimate.")
    is_extreme, is_failed = excess(statistics, statistics[0], side, refits.tie) >= 0, np.isnan(statistics)

    too_few = _too_few(allocations, randomisation.arms, side, options.level)
    concerns = [*_failures(is_extreme, is_failed), *_misfit(statistics, hypothesis, randomisation.name), *too_few]
    notes = [*_scope_notes(randomisation, hypothesis), *[_FROM_THE_TABLE] * (not refits.is_staged)]
    ends = [math.nan, math.nan]
    if q == 1 and too_few:
        ends = [-math.inf, math.inf]
    elif q == 1 and options.interval and refits.can_shift:
        ends = [_end(refits, statistics, options.level, side, way) for way in (1, -1)]
        if np.isfinite(ends).sum() < 2 - abs(side):
            concerns.append("The test fails to reject some values, however far: there too many refits fail, or tie.")
    elif q == 1 and options.interval:
        notes.append("There is no interval, since that needs one coefficient of a regression that takes an offset.")
    for concern in concerns:
        warn(concern)

    row = observed | {"p_value": is_extreme.mean()} | ({"conf_low": ends[0], "conf_high": ends[1]} if q == 1 else {})
    index = pd.Index(hypothesis.names, name="contrast") if q == 1 else None
    frame = pd.DataFrame([row | {"failed": is_failed.sum()}], index)
    has_interval, ratios = not np.isnan(ends).all(), options.ratios and q == 1
    subject = f"; Wald test of {hypothesis.title}" if q > 1 else f"; {100 * options.level:g}% interval" * has_interval
    title = f"Permutation test of {randomisation.name}: {_source(allocations, options.seed)}{subject}"
    hidden = ["conf_low", "conf_high"] * (not has_interval) + ["failed"] * (not is_failed.any())
    draw = forest_of(estimates, frame, "Permutation test", options.level, ratios)
    return Table(
        frame,
        [*estimates.description, title + hypothesis.direction],
        [*estimates.notes, *notes, *concerns, *as_ratios(frame, ratios, hypothesis)],
        draw=draw if has_interval else None,
        shown=[name for name in ("contrast",) * (q == 1) + tuple(frame.columns) if name not in hidden],
        texts={"p_value": [f"{is_extreme.mean():.{max(4, len(str(count - 1)))}f}"]},
    )


def _observed(refits: Refits) -> dict[str, float]:
    """The first columns of the table. It refuses a hypothesis that reassigning cannot test."""
    randomisation, hypothesis, (estimate, matrix) = refits.randomisation, refits.hypothesis, refits.observed
    estimates, deviation = randomisation.estimates, estimate - hypothesis.values
    _require_an_effect(randomisation, hypothesis)
    require_independent(slopes := estimates.slopes(hypothesis.contrasts))
    if estimates.resolution.is_zero(slopes).any() or not np.isfinite(matrix).all():
        raise DataError(
            f"{hypothesis.title} has no sandwich standard error to divide by. See the summary, and use fewer terms."
        )
    if hypothesis.values.any() and not refits.can_shift:
        raise DataError(
            f"Reassigning {randomisation.name!r} tests that it has no effect, and another value needs an offset, which "
            f"{hypothesis.title!r} does not allow. Test one coefficient of a regression, or a quantity that is zero "
            "when there is no effect."
        )
    if len(estimate) > 1:
        return {"statistic": quadratic_form(deviation, matrix, len(estimates.sizes)), "df_num": len(estimate)}
    return {"estimate": estimate[0], "statistic": deviation[0] / refits.observed.errors[0]}


def _end(refits: Refits, null: np.ndarray, level: float, side: int, way: int) -> float:
    """`way` is 1 for the lower end and −1 for the upper."""
    if side == -way:
        return -way * math.inf
    estimate, step = float(refits.observed.values[0]), way * float(refits.observed.errors[0])
    purpose = f"Finding the {'lower' if way > 0 else 'upper'} end"

    def statistics(distance: float, chosen: np.ndarray) -> np.ndarray:
        return way * refits.statistics(estimate - distance * step, chosen, purpose)

    return estimate - step * distance_to_end(statistics, way * null, level, abs(side), refits.tie)


def _too_few(allocations: Allocations, arms: int, side: int, level: float) -> list[str]:
    """The mirror image of the observed allocation is as extreme as that, whatever the data."""
    rows = allocations.rows
    is_mirror = (rows != rows[0]).all(1) & (arms == 2 and not side)
    least = ((rows == rows[0]).all(1) | is_mirror).sum() if allocations.are_all else 1
    if least <= most_extreme_to_reject(len(rows), level):
        return []
    return [
        f"{counted(len(rows), 'allocation')} are too few for a test at {1 - level:g}: no p-value can be below "
        f"{least / len(rows):.3g}, and no finite interval has this level. "
        + ("Use a lower level." if allocations.are_all else "Raise resamples.")
    ]


def _source(allocations: Allocations, seed: int) -> str:
    if allocations.are_all:
        return f"all {len(allocations.rows):,} allocations"
    possible = f" of {allocations.possible:,}" * math.isfinite(allocations.possible)
    return f"{len(allocations.rows) - 1:,} random allocations{possible}, seed {seed}"


def _failures(is_extreme: np.ndarray, is_failed: np.ndarray) -> list[str]:
    if not is_failed.any():
        return []
    without = f" Without them the p-value would be {is_extreme[~is_failed].mean():.4f}." * bool((~is_failed).any())
    return [f"{is_failed.sum():,} of the {len(is_failed):,} refits failed, and count as extreme.{without}"]


def _misfit(statistics: np.ndarray, hypothesis: Hypothesis, treatment: str) -> list[str]:
    found = statistics[np.isfinite(statistics)]
    if len(hypothesis.names) > 1 or len(found) < _ENOUGH:
        return []
    if abs(found.mean()) < _OFF_CENTRE and (found.std() > _LEAST_SPREAD or len(found) < len(statistics)):
        return []
    return [
        f"Over the allocations the statistic has mean {found.mean():.2g} and standard deviation {found.std():.2g}, and "
        f"not about 0 and 1. Check that {hypothesis.title!r} measures the effect of {treatment!r}, and is zero "
        "when there is none."
    ]


def _require_an_effect(randomisation: Randomisation, hypothesis: Hypothesis) -> None:
    """Where formulas show that no tested coefficient has to do with the treatment."""
    reading, others = (_coefficients(randomisation, reads=each) for each in (True, False))
    if reading.any() and others[hypothesis.contrasts.any(0)].all():
        raise DataError(
            f"{hypothesis.title!r} does not involve {randomisation.name!r}, so reassigning that cannot test it. Choose "
            "a term of the treatment, or use test."
        )


def _coefficients(randomisation: Randomisation, *, reads: bool) -> np.ndarray:
    """Flags those whose term reads the treatment, or those whose term does not."""
    estimates, name = randomisation.estimates, randomisation.name
    chosen = [
        term.weights(len(estimates.terms))
        for term in terms_of(estimates)
        if any(name in term.formula.design.covariates[factor].columns for factor in term.factors) == reads
    ]
    return np.count_nonzero(np.vstack([np.zeros(len(estimates.terms)), *chosen]), axis=0) > 0


def _scope_notes(randomisation: Randomisation, hypothesis: Hypothesis) -> list[str]:
    estimates, name = randomisation.estimates, randomisation.name
    others = _coefficients(randomisation, reads=True) & ~hypothesis.contrasts.any(0)
    if not others.any():
        return []
    named = listing(np.array(estimates.terms, dtype=object)[others], 3)
    return [f"The test is exact if the other effects of {name!r} are zero ({named}), and otherwise approximate."]
