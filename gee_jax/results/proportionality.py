"""Grambsch and Therneau's (1994) test that hazards are proportional, as a score test with a sandwich variance."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation, Start
from gee_jax.engine.layout import Block, Blocks, Layout
from gee_jax.engine.solution import given_solution
from gee_jax.errors import DataError, choose, warn
from gee_jax.inference.pairs import Method
from gee_jax.limits import require_memory
from gee_jax.models.cox import Cox, score_residuals
from gee_jax.report.table import Table
from gee_jax.results import wald
from gee_jax.results.anova import terms_of
from gee_jax.results.estimates import Estimates
from gee_jax.results.hazard import Hazard, sorted_rows
from gee_jax.results.joint_tests import JointTest, TooManyContrastsError, quadratic_form
from gee_jax.results.parameters import Parameters
from gee_jax.results.stored_equations import refuse_function
from gee_jax.results.variances import variances
from gee_jax.tracing.compilation import Compiled


def _kaplan_meier(hazard: Hazard) -> np.ndarray:
    """One less the pooled, unweighted survival just before each row's exit."""
    exits, entries = hazard.columns["time"], hazard.columns.get("entry")
    times, place = np.unique(exits, return_inverse=True)
    entered = len(exits) if entries is None else np.searchsorted(np.sort(entries), times)
    at_risk = entered - np.searchsorted(np.sort(exits), times)
    return 1 - np.append(1, np.cumprod(1 - np.bincount(place, hazard.columns["event"]) / at_risk))[place]


def _logarithm(hazard: Hazard) -> np.ndarray:
    exits, died = hazard.columns["time"], hazard.columns["event"] > 0
    if exits[died].min() <= 0:
        raise DataError("transform='log' needs every event to come after time 0. Use 'km' or 'rank'.")
    return np.log(np.where(died, exits, 1))


_TRANSFORMS = {
    "km": ("the Kaplan-Meier share with an event", _kaplan_meier),
    "rank": ("the rank of time", lambda hazard: pd.Series(hazard.columns["time"]).rank().to_numpy()),
    "identity": ("time", lambda hazard: hazard.columns["time"]),
    "log": ("log time", _logarithm),
}


def proportional_hazards_test(estimates: Estimates, method: Method, transform: str) -> Table:
    hazard, (words, of_time) = estimates.fitted_hazard, choose("transform", transform, _TRANSFORMS)
    if method.cov.refits:
        raise DataError(f"cov={method.cov.name!r} refits, which this score test does not. Use 'md'.")
    pace, died, p = of_time(hazard), hazard.columns["event"] > 0, len(hazard.basis)
    if not np.ptp(pace[died]) > 0:
        raise DataError("All events are at one time, so nothing shows how a hazard ratio changes. Use finer times.")
    require_memory(160 * len(pace) * p * (p + 1), "The test of proportional hazards", "Use fewer terms or rows.")
    pace, slot = (pace - pace[died].mean()) / pace[died].std(), estimates.table_rows.slots_of(hazard.population.kept)
    beta, slots = estimates.parameters.point[hazard.span], len(estimates.solution.sizes)
    found = (jax.device_get(_by_cluster(hazard.model, beta, hazard.rows, pace**k, slot, slots)) for k in range(3))
    (plain, slopes), (timed, cross), (_, square) = found
    # With β profiled out, in the directions of the user's own coefficients.
    profile, back = np.linalg.solve(slopes.sum(0), cross.sum(0)), np.linalg.inv(hazard.basis)
    omegas = square - profile.T @ cross - cross @ profile + profile.T @ slopes @ profile
    scores, omegas = (timed - plain @ profile) @ back, back.T @ omegas @ back

    terms = {term.name: term.weights(p).argmax(1) for term in terms_of(estimates)}
    rows, notes = {}, list(estimates.notes)
    for name, own in (terms | ({"All terms": np.arange(p)} if len(terms) > 1 else {})).items():
        try:
            test = _score_test(estimates, method, name, scores[:, own], omegas[:, own][:, :, own])
        except TooManyContrastsError as error:
            warn(concern := f"{name!r} has no test. {error}")
            test = JointTest({"statistic": np.nan, "df_num": len(own), "df": np.nan, "p_value": np.nan}, [concern], [])
        rows[name] = test.row
        notes += test.notes
    frame = pd.DataFrame(rows.values(), pd.Index(rows, name="term"))
    law = "chi-square" if np.isinf(frame["df"]).any() else "F"
    title = f"Score {law} test of proportional hazards, against a log hazard ratio that is linear in {words}"
    return Table(frame, [*wald.heading(estimates, method), title], notes)


@Compiled
def _by_cluster(model: Cox, beta: Array, rows: Rows, pace: Array, slot: Array, slots: int) -> tuple[Array, Array]:
    """U_i and Ω_i, with each event time weighted by its pace."""
    rows = sorted_rows(model, rows)

    def scores(beta: Array) -> tuple[Array, Array]:
        summed = jax.ops.segment_sum(score_residuals(model, Blocks(mean=beta), rows, pace), slot, slots)
        return -summed, summed

    omegas, summed = jax.jacfwd(scores, has_aux=True)(beta)
    return summed, (omegas + jnp.swapaxes(omegas, 1, 2)) / 2


def _score_test(source: Estimates, method: Method, name: str, scores: np.ndarray, omegas: np.ndarray) -> JointTest:
    q, sizes = scores.shape[1], np.asarray(source.solution.sizes)
    unit = np.sqrt(np.abs(np.diag(omegas.sum(0))))
    scores, omegas, zeros = scores / unit, omegas / np.outer(unit, unit), np.zeros(q)
    if not np.linalg.cond(omegas.sum(0)) < 1e10:
        raise TooManyContrastsError("It varies among those at risk at too few event times.")
    equation = Equation(refuse_function, zeros, information=source.layout.has_information)
    layout = Layout((Block.describe("trend", equation, Start.of(zeros)),))
    # The scores are centred at the one-step estimate, without which few clusters could hardly ever reject.
    step = np.linalg.solve(omegas.sum(0), scores.sum(0))
    solution = given_solution(layout, zeros, scores - omegas @ step, omegas, sizes, source.solution.residual_df)
    trend = replace(source, solution=solution, parameters=Parameters(zeros, [name] * q, np.asarray), verdict=())
    found = variances(trend, [method], np.eye(q), [name] * q)
    form = quadratic_form(step, found.matrices[0], len(source.sizes))
    return JointTest.of(trend, method, form, found)
