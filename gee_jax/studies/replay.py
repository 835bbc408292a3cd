"""One replicate of a study as a `Fit`."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from gee_jax.engine.binding import Model, ModelData
from gee_jax.engine.traced_system import traced
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.failure import Failure, refuse_separation
from gee_jax.fits.fit import Fit
from gee_jax.fits.indexes import ClusterIndex
from gee_jax.fits.parameters import Parameters
from gee_jax.report.activity import Activity
from gee_jax.report.labels import parameter_labels
from gee_jax.solver.host import HostProblem, bind_on_host, solution_of
from gee_jax.solver.search import newton_alone
from gee_jax.solver.solve import Solver


def as_fit(model: Model, solver: Solver, data: ModelData, heading: str) -> Fit:
    """By Newton steps alone, as in the study, so that a failed replicate fails here too."""
    # A float32 replicate is replayed at the precision of the host's own calculations.
    data = jax.tree.map(lambda array: array.astype(float) if eqx.is_inexact_array(array) else array, data)
    problem, start = bind_on_host(traced(model, data, solver.exact), data, solver.exact)
    refuse_separation(problem, {}, {})
    activity = Activity()
    attempt = newton_alone(HostProblem(problem, activity.evaluated), start, solver, activity)
    solution = solution_of(problem, attempt, solver.settings)
    parameters = Parameters(np.asarray(attempt.flat, float), parameter_labels(problem.layout), problem.expose)
    slots = np.flatnonzero(solution.sizes)
    estimates = Estimates(solution, parameters, ClusterIndex(pd.Index(slots), slots), heading)
    if not attempt.converged:
        raise Failure.of(estimates, start).error()
    return Fit(estimates)
