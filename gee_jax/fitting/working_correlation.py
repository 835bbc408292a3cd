"""What a fit says of its working correlation: the estimate, or why it stopped the solver."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.design.working_correlation import USE_INDEPENDENCE, require_exchangeable_bounds
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.errors import UnsolvableError, listing
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.failure import Failure
from gee_jax.models.correlations import (
    AR1,
    ContinuousAR1,
    Correlation,
    Exchangeable,
    pair_mask,
)
from gee_jax.models.gee import GEE


def nuisance_note(estimates: Estimates, system: GEE) -> str:
    theta = estimates.parameters.expose(estimates.parameters.point)
    note = f"Scale {theta['scale']:.4g}" if system.scale is None else f"Scale fixed at {system.scale:g}"
    if isinstance(system.corr, ContinuousAR1):
        note += f"; working correlation {_decay(*map(float, theta['decay']))}"
    elif system.corr.estimated:
        values = np.ravel(theta["corr"])
        each, extent = ", ".join(f"{value:.3f}" for value in values), f"from {values.min():.3f} to {values.max():.3f}"
        note += f"; working correlation {each if len(values) <= 6 else extent}"
    return f"{note}."


def _decay(rho: float, tau: float) -> str:
    if rho <= 0:
        return "0, since the residuals of neighbouring visits are not positively correlated"
    at_one_unit = f"{rho**tau:.4g} at one unit of time"
    return f"{at_one_unit}, and {rho:.3f} at a typical gap of {1 / tau:.3g}" if abs(tau - 1) > 1e-6 else at_one_unit


class InvalidAR1Error(UnsolvableError):
    """The pairs that are one unit apart give no correlation that is possible at these times."""


def diagnose_correlation(failure: Failure, corr: Correlation) -> None:
    """Raises if the solver was stopped by a moment estimate that is not positive definite."""
    if not corr.estimated or isinstance(corr, ContinuousAR1) or not np.isfinite(failure.bread).all():
        return
    alpha = failure.own_step("corr")
    if isinstance(corr, Exchangeable):
        require_exchangeable_bounds(alpha[0], failure.estimates.sizes.max(), "estimated")
    elif isinstance(corr, AR1):
        gaps = np.concatenate([np.ravel(columns["gap"]) for columns in failure.estimates.data_problem.prepared])
        if not (0 if (gaps % 1).any() else -1) < alpha[0] < 1:
            raise InvalidAR1Error(f"Visits one unit apart give the impossible correlation {alpha[0]:.4g}")
    else:
        require_positive_definite(failure.estimates, partial(corr.matrix, jnp.asarray(alpha)), alpha, USE_INDEPENDENCE)


def require_positive_definite(
    estimates: Estimates, matrix: Callable[[Rows, Array], Array], alpha: np.ndarray, fix: str
) -> None:
    def least_eigenvalue(data: tuple[Rows, Array]) -> Array:
        upper = only(pair_mask(data[1]), matrix(*data))
        return jnp.linalg.eigvalsh(upper + upper.T + jnp.eye(len(upper)))[0]

    least = np.concatenate([jax.lax.map(least_eigenvalue, data) for data in estimates.data_problem.data()])
    least = least[estimates.clusters.slots]
    if (bad := ~(least > 1e-3)).any():
        raise UnsolvableError(
            f"The fitted correlation matrix is not positive definite in cluster {estimates.clusters.naming(bad)}. "
            f"The estimate is {listing(np.round(alpha, 3).tolist(), 10)}, which gives an eigenvalue of "
            f"{least[bad].min():.3g} where the bound is 0. {fix}"
        )
