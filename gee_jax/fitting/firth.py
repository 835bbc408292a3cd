"""What a fit with Firth's penalty says of its standard errors."""

from dataclasses import replace

import numpy as np

from gee_jax.fits.estimates import Estimates
from gee_jax.inference.pairs import Method
from gee_jax.models.correlations import Correlation
from gee_jax.models.firth import keeps_estimates_finite
from gee_jax.models.gee import GEE
from gee_jax.solver.separation import separating

_SPARSE = 0.5  # the sandwich variance over the model's


def advised(estimates: Estimates, system: GEE) -> Estimates:
    """Separated responses leave almost no residuals, so every sandwich misses most of the variance."""
    if not keeps_estimates_finite(system.family):
        return estimates
    inverse = np.linalg.inv(estimates.solution.bread)
    sandwich = np.square(np.asarray(estimates.solution.scores) @ (estimates.jacobian @ inverse).T).sum(0)
    if separating(replace(estimates.data_problem, system=GEE(system.family))) is not None:
        note = "The terms separate the responses, so every sandwich is far too small. Use cov='model'"
    elif (sandwich < _SPARSE * np.diag(estimates.jacobian @ inverse @ estimates.jacobian.T)).any():
        note = "With data this sparse a sandwich may be far too small. Use cov='model'"
    else:
        return estimates
    ignores_clusters = system.corr == Correlation() and int(estimates.sizes.max()) > 1
    note += ", after fitting gee with a working correlation" * ignores_clusters
    return replace(estimates, advice=(Method.resolve("model"), f"{note}."))
