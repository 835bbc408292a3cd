"""The wild bootstrap test of a fit."""

import jax
import numpy as np
import pandas as pd

from gee_jax.engine.solution import solved
from gee_jax.errors import listing, warn
from gee_jax.inference import wild
from gee_jax.limits import require_memory
from gee_jax.report.table import Table
from gee_jax.results.estimates import Estimates
from gee_jax.results.hypothesis import Hypothesis
from gee_jax.results.joint_tests import balancing, quadratic_form
from gee_jax.results.kernels import Kernel
from gee_jax.results.pictures import forest_of
from gee_jax.results.refusals import require_one_way
from gee_jax.results.score import restricted_fit
from gee_jax.results.wald import as_ratios
from gee_jax.threads import in_turn

_terms_at = Kernel(wild.terms_at)
_HALVINGS = 44
_FAR, _FAR_WITH_STEPS = 0.1, 0.3  # of the interval's width; steps blur even a hypothesis at the estimate


def wild_test(
    estimates: Estimates, hypothesis: Hypothesis, resamples: int, seed: int, level: float, ratios: bool
) -> Table:
    require_one_way(estimates, "wild_test")
    clusters, q, side = len(estimates.sizes), len(hypothesis.names), hypothesis.side
    enumerated = wild.is_enumerated(clusters, resamples)
    count = wild.pattern_count(clusters, resamples)
    require_memory(32 * (q + 1) * (count * (q + 3) + 64 * clusters), "This wild bootstrap", "Use fewer resamples.")
    terms = _terms(restricted_fit(estimates, hypothesis), hypothesis)
    estimate, concerns = hypothesis.contrasts @ estimates.coef, _obstacles(estimates, hypothesis, terms)
    with np.errstate(all="ignore"):
        draws = None if concerns else wild.draws_on_host(terms, resamples, seed)
        if q > 1:
            if draws is not None:  # refuses more contrasts than the covariance's rank
                quadratic_form(np.asarray(terms.deviation), np.asarray(terms.spread), clusters)
            statistic, p_value = (np.nan, np.nan) if draws is None else wild.wald_test(terms, draws)
            frame = pd.DataFrame([{"statistic": float(statistic), "df_num": q, "p_value": float(p_value)}])
        else:
            found = (np.nan,) * 3 if draws is None else wild.t_test(terms, draws, level, _HALVINGS, side)
            statistic, p_value, ends = found
            low, high = hypothesis.values[0] + np.broadcast_to(ends, 2)
            row = {"estimate": estimate, "statistic": statistic, "p_value": p_value, "conf_low": low, "conf_high": high}
            frame = pd.DataFrame(row, index=pd.Index(hypothesis.names, name="contrast"))
            far = _FAR_WITH_STEPS if solved(estimates.solution).problem.has_steps else _FAR
            concerns += _interval_concerns(frame, hypothesis.values[0] + float(terms.deviation[0]), far, side)
    if not enumerated and (count + 1) * (1 - level) < 1 - 1e-9:
        concerns.append(f"{count:,} draws are too few for a test at {1 - level:g}, or its interval. Raise resamples.")
    for concern in concerns:
        warn(concern)

    kind = "signs" if len(wild.weights_for(clusters)) == 2 else "Webb's weights"
    source = f"all {count:,} patterns of {kind}" if enumerated else f"{count:,} draws of {kind}, seed {seed}"
    subject = f"; {100 * level:g}% interval{hypothesis.direction}" if q == 1 else f"; Wald test of {hypothesis.title}"
    p_value = frame["p_value"].iloc[0]
    text = f"<{_rounded_up(1 / count)}" if p_value == 0 else f"{p_value:.{max(4, len(str(count)))}f}"
    ratios = ratios and q == 1
    notes = [*estimates.notes, *hypothesis.notes, *concerns, *(estimates.advice or ())[1:]]
    notes += estimates.leverage_notes + as_ratios(frame, ratios, hypothesis)
    return Table(
        frame,
        [*estimates.description, f"Restricted wild bootstrap: {source}{subject}"],
        notes,
        draw=forest_of(estimates, frame, "Wild bootstrap", level, ratios) if q == 1 else None,
        texts={"p_value": [text]},
    )


def _terms(null: Estimates, hypothesis: Hypothesis) -> wild.WildTerms:
    whole, weights = null.whole_stack, balancing(null, hypothesis.contrasts @ null.jacobian) @ hypothesis.contrasts
    contrasts = weights @ null.jacobian @ null.layout.within(whole.layout)
    terms = jax.device_get(_terms_at(*whole.for_leverages, contrasts, null.shifts(weights)))
    return terms.of_clusters(whole.clusters.slots)


def _obstacles(estimates: Estimates, hypothesis: Hypothesis, terms: wild.WildTerms) -> list[str]:
    names, alone = listing(hypothesis.names), np.asarray(terms.leverage_one).any(1)
    if alone.any():
        return [
            f"Leverage of one: {names} cannot be estimated without cluster {estimates.clusters.naming(alone)}, whose "
            "residuals say nothing of its variance. The test is NaN. Drop or merge such terms."
        ]
    if estimates.resolution.is_zero(estimates.slopes(hypothesis.contrasts)).any():
        return [f"The standard error of {names} is zero to rounding, so there is no test. No cluster's data move it."]
    if not all(np.isfinite(each).all() for each in terms):
        return [f"The bread under {names} is singular, so the test is NaN. Use fit.test with cov='kc_stack'."]
    return []


@in_turn
def _interval_concerns(frame: pd.DataFrame, centre: float, far: float, side: int) -> list[str]:
    """`centre` is one Newton step from the fit under the hypothesis."""
    estimate, low, high = frame[["estimate", "conf_low", "conf_high"]].iloc[0]
    width = 2 * abs((low if side > 0 else high) - estimate) if side else high - low
    if np.isinf(width):
        return ["These clusters are too few for the bootstrap to reject some values, however far. Use a lower level."]
    if abs(centre - estimate) > far * width:
        return [
            f"The interval is linearised about the hypothesis, which puts the estimate at {centre:.4g} and not at "
            f"{estimate:.4g}. The p-value is unaffected. For a better interval, test {estimate:.4g} instead."
        ]
    return []


def _rounded_up(share: float) -> str:
    decimals = 1 - int(np.floor(np.log10(share)))
    return f"{np.ceil(round(share * 10**decimals, 2)) / 10**decimals:.{decimals}f}".rstrip("0")
