"""One replicate of a study as a `Fit`."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from gee_jax.engine.compilation import Compiled
from gee_jax.engine.solution import solved
from gee_jax.engine.status import Status
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.failure import Failure
from gee_jax.fits.fit import Fit
from gee_jax.fits.indexes import ClusterIndex
from gee_jax.fits.parameters import Parameters
from gee_jax.report.labels import parameter_labels
from gee_jax.simulation.replicate import Recipe

_solve = Compiled(lambda solver, model, data: solver(model, data))


def as_fit(recipe: Recipe, data: Any, heading: str) -> Fit:
    solution = _solve(recipe.solver, recipe.model, jax.tree.map(_widened, data))
    point, labels = np.asarray(solution.flat, float), parameter_labels(solution.layout)
    slots = np.flatnonzero(solution.sizes)
    parameters = Parameters(point, labels, solved(solution).problem.expose)
    estimates = Estimates(solution, parameters, ClusterIndex(pd.Index(slots), slots), heading)
    if int(solution.status) != Status.CONVERGED:
        raise Failure.of(estimates).error()
    return Fit(estimates)


def _widened(array: Any) -> Any:
    """A float32 replicate is replayed at the precision of the host's own calculations."""
    return array.astype(float) if eqx.is_inexact_array(array) else array
