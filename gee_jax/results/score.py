"""The generalised score test (Boos, 1992), and the restricted fit behind it."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from gee_jax.engine.solution import Status
from gee_jax.errors import ConvergenceError, DataError
from gee_jax.inference.alternatives import tail
from gee_jax.inference.pairs import Method
from gee_jax.report.table import Table
from gee_jax.results.caveats import advice_against
from gee_jax.results.estimates import Estimates
from gee_jax.results.failure import advice_for
from gee_jax.results.hypothesis import Hypothesis
from gee_jax.results.joint_tests import JointTest, balancing, quadratic_form, require_independent
from gee_jax.results.variances import Variances, variances, variances_of
from gee_jax.solver.restriction import restricted


def restricted_fit(estimates: Estimates, hypothesis: Hypothesis) -> Estimates:
    """Refits under the hypothesis. That of a transformed fit is not linear, and is linearised until it holds."""
    if estimates.solution.solved is None:
        raise DataError("This needs a refit under the hypothesis, but the fit holds only scores. Use joint_test.")
    if type(estimates) is not Estimates:
        raise DataError("A resampled fit cannot be refitted under a hypothesis. Fit it without resamples.")
    require_independent(estimates.slopes(hypothesis.contrasts))
    reported, inverse = estimates.layout.reported, np.linalg.inv(estimates.solution.bread)
    spread = np.sqrt(np.square(np.asarray(estimates.solution.scores) @ inverse.T).sum(0))
    point, context = estimates.parameters.point, f"The fit under {hypothesis.title} failed."
    for _ in range(50):
        coef, jacobian, _ = estimates.linearised(point)
        contrasts = np.zeros((len(hypothesis.names), len(point)))
        contrasts[:, reported] = hypothesis.contrasts @ jacobian
        miss = hypothesis.values - hypothesis.contrasts @ coef
        if not (np.isfinite(contrasts).all() and np.isfinite(miss).all()):
            break
        mixing = balancing(estimates, contrasts)
        contrasts, miss, solution = mixing @ contrasts, mixing @ miss, None
        for start in _starts(point, contrasts, miss, reported, inverse):
            solution = restricted(estimates.solution, start, _null_space(contrasts))
            if int(solution.status) == Status.CONVERGED:
                break
        else:
            assert solution is not None
            raise ConvergenceError(
                f"{context} {advice_for(Status(int(solution.status)), estimates.solution.solved.problem)}"
            )
        point, before = np.asarray(solution.flat, float), point
        settled = (np.abs(point - before)[reported] <= 1e-8 * spread + 1e-14 * np.abs(point[reported])).all()
        if not estimates.derived or settled:
            return replace(estimates, solution=solution, verdict=estimates.switched).at(point)
    raise ConvergenceError(f"{context} No parameters were found that meet it. State it on the original scale.")


def _starts(
    point: np.ndarray, contrasts: np.ndarray, miss: np.ndarray, reported: np.ndarray, inverse: np.ndarray
) -> list:
    """The one-step restricted estimate; and in case that leaves the domain, the least change that meets the rule."""
    metric = np.zeros((len(point), len(point)))
    metric[np.ix_(reported, reported)] = inverse
    pulls = [metric @ contrasts.T, contrasts.T]
    return [point + pull @ np.linalg.solve(contrasts @ pull, miss) for pull in pulls if np.linalg.det(contrasts @ pull)]


def _null_space(contrasts: np.ndarray) -> np.ndarray:
    """Solves for as many parameters as there are restrictions, and leaves each other one a direction of its own."""
    count, size = contrasts.shape
    order = scipy.linalg.qr(contrasts, mode="r", pivoting=True)[1]
    bound, free = order[:count], np.sort(order[count:])
    directions = np.eye(size)[:, free]
    directions[bound] = -np.linalg.solve(contrasts[:, bound], contrasts[:, free])
    return directions


def score_test(estimates: Estimates, hypothesis: Hypothesis, method: Method) -> Table:
    if not method.cov.has_restricted_form:
        raise DataError(f"cov={method.cov.name!r} has no form under a restriction. Use 'md' for the score test.")
    side, null = hypothesis.side, restricted_fit(estimates, hypothesis)
    weights = balancing(estimates, hypothesis.contrasts @ null.jacobian) @ hypothesis.contrasts
    contrasts, plain = weights @ null.jacobian, Method.resolve(method.cov, "normal")
    shifts = null.shifts(weights)
    at_null = variances(null, [plain], contrasts, hypothesis.names, tests=False, restricted=True, shifts=shifts)
    at_estimate = variances_of(estimates, [method], hypothesis.contrasts, hypothesis.names)
    score = contrasts @ np.linalg.solve(null.solution.bread, np.asarray(null.solution.scores).sum(0))
    form = quadratic_form(score, at_null.matrices[0], len(estimates.sizes))
    found = Variances(at_null.matrices, at_estimate.df, [*at_null.concerns, *at_estimate.concerns])
    test = JointTest.of(estimates, method, form, found)._replace(caveats=advice_against(estimates, method))
    if side:
        statistic = np.sign(score[0]) * np.sqrt(test.row["statistic"])
        test.row.update(statistic=statistic, p_value=float(tail(statistic, test.row["df"], side)))
    return test.table(estimates, "Score", hypothesis, method)
