"""What a fit says of its working correlation: the estimate, or why it stopped the solver."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.blocks.regression_block import PlacedModel
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.errors import UnsolvableError, listing
from gee_jax.formulas.working_correlation import USE_INDEPENDENCE, require_exchangeable_bounds
from gee_jax.models.correlations import (
    AR1,
    ContinuousAR1,
    Correlation,
    Exchangeable,
    Nested,
    pair_mask,
)
from gee_jax.models.gee import GEE
from gee_jax.results.estimates import Estimates
from gee_jax.results.failure import Failure
from gee_jax.types import Theta


def nuisance_note(theta: Theta, system: GEE) -> str:
    note = f"Scale {theta['scale']:.4g}" if system.scale is None else f"Scale fixed at {system.scale:g}"
    if isinstance(system.corr, ContinuousAR1):
        note += f"; working correlation {_decay(*map(float, theta['decay']))}"
    elif isinstance(system.corr, Nested):
        note += f"; working correlation {theta['corr'][0]:.3f} within a subcluster and {theta['corr'][1]:.3f} between"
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

    block = "mean"


def diagnose_correlation(failure: Failure, corr: Correlation, block: PlacedModel | None = None) -> None:
    """Raises if the solver was stopped by a moment estimate that is not positive definite.

    `block` is the regression that `corr` belongs to, where that is one of a stack.
    """
    if not corr.estimated or isinstance(corr, ContinuousAR1) or not np.isfinite(failure.bread).all():
        return

    def view(rows: Rows, mask: Array) -> tuple[Rows, Array]:
        return (rows, mask) if block is None else block.spanned(rows, mask)

    alpha, estimates = failure.own_step(block.place.block("corr") if block else "corr"), failure.estimates
    data = [view(*group) for group in estimates.data_problem.data()]
    if isinstance(corr, AR1):
        gaps = np.concatenate([np.ravel(rows["gap"]) for rows, _ in data])
        if not (0 if (gaps % 1).any() else -1) < alpha[0] < 1:
            error = InvalidAR1Error(f"Visits one unit apart give the impossible correlation {alpha[0]:.4g}")
            error.block = block.place.name if block else error.block
            raise error
        return
    with block.place.blamed() if block else nullcontext():
        if isinstance(corr, Exchangeable):
            require_exchangeable_bounds(alpha[0], max(np.sum(mask, 1).max() for _, mask in data), "estimated")
        elif isinstance(corr, Nested):
            _require_nested_bounds(corr, alpha, data)
        else:
            matrix = partial(corr.matrix, jnp.asarray(alpha))
            require_positive_definite(estimates, matrix, alpha, USE_INDEPENDENCE, data)


def _require_nested_bounds(corr: Nested, alpha: np.ndarray, data: list[tuple[Rows, Array]]) -> None:
    probe = jax.vmap(lambda rows, mask: corr.solve(jnp.asarray(alpha), rows, mask, 1.0 * mask))
    if not all(np.isfinite(probe(*group)).all() for group in data):
        raise UnsolvableError(
            f"The working correlation is not positive definite: it is estimated as {alpha[0]:.4g} within a subcluster "
            f"and {alpha[1]:.4g} between. With s subclusters of m rows, the bounds are 1 > within and "
            f"1 + (m − 1) within > max(m between, −(s − 1) m between). {USE_INDEPENDENCE}"
        )


def require_positive_definite(
    estimates: Estimates,
    matrix: Callable[[Rows, Array], Array],
    alpha: np.ndarray,
    fix: str,
    data: list[tuple[Rows, Array]] | None = None,
) -> None:
    """`data` stands in for the fit's own rows and masks."""

    def least_eigenvalue(data: tuple[Rows, Array]) -> Array:
        upper = only(pair_mask(data[1]), matrix(*data))
        return jnp.linalg.eigvalsh(upper + upper.T + jnp.eye(len(upper)))[0]

    least = np.concatenate([jax.lax.map(least_eigenvalue, group) for group in data or estimates.data_problem.data()])
    least = least[estimates.clusters.slots]
    if (bad := ~(least > 1e-3)).any():
        raise UnsolvableError(
            f"The fitted correlation matrix is not positive definite in cluster {estimates.clusters.naming(bad)}. "
            f"The estimate is {listing(np.round(alpha, 3).tolist(), 10)}, which gives an eigenvalue of "
            f"{least[bad].min():.3g} where the bound is 0. {fix}"
        )
