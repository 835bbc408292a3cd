"""What a fit says of its working correlation: the estimate, or why it stopped the solver."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.blocks.regression_block import PlacedModel
from gee_jax.blocks.specification import Place
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.solution import Status, solved as solved_by
from gee_jax.errors import UnsolvableError, listing
from gee_jax.formulas.working_correlation import (
    USE_INDEPENDENCE,
    instead,
    require_exchangeable_bounds,
    require_room_for,
    visits_in,
)
from gee_jax.models.correlations.base import Correlation, Exchangeable, pair_mask
from gee_jax.models.correlations.periods import LEAST_DECAY, ByPeriod, Cohort, Decay, Nested
from gee_jax.models.correlations.visits import AR1, MMRM, ContinuousAR1, Stationary, Unstructured, from_triangle
from gee_jax.models.families import estimates_alpha
from gee_jax.models.gee import GEE
from gee_jax.results.estimates import Estimates
from gee_jax.results.failure import Failure
from gee_jax.solver.solve import MAX_STEPS
from gee_jax.types import Theta

Groups = list[tuple[Rows, Array]]
_SINGULAR = 1e-3  # an eigenvalue of a correlation matrix
_MOST_SHOWN = 13  # visits


def nuisance_note(theta: Theta, system: GEE, names: Sequence[str]) -> str:
    """`names` are those of the correlations."""
    corr = system.corr
    note = f"Scale {theta['scale']:.4g}" if system.scale is None else f"Scale fixed at {system.scale:g}"
    if estimates_alpha(system.family):
        alpha = f"{theta['alpha']:.4g}" if theta["alpha"] > 0 else "0, since the counts vary no more than Poisson's"
        note = f"Negative binomial α {alpha}. {note}"
    if not corr.estimated:
        return f"{note}."
    values, start = np.ravel(theta["corr"]), f"{note}; working correlation"
    if isinstance(corr, Unstructured):
        return _by_visit(note, values, names, theta.get("variances"))
    if isinstance(corr, ContinuousAR1):
        return f"{start} {_decay(*map(float, theta['decay']))}."
    if isinstance(corr, Decay):
        return f"{start} {_fading(*map(float, theta['decay']))}."
    wording: dict[type[Correlation], str] = {
        Nested: "{:.3f} within a subcluster and {:.3f} between",
        Cohort: "{:.3f} within a period, {:.3f} within a subject and {:.3f} otherwise",
    }
    if type(corr) in wording:
        return f"{start} {wording[type(corr)].format(*values)}."
    each = [f"{value:.3f}" + f" at lag {lag}" * (len(values) > 1) for lag, value in enumerate(values, 1)]
    return f"{start} {', '.join(each)}."


def _by_visit(note: str, values: np.ndarray, names: Sequence[str], variances: np.ndarray | None) -> str:
    """The lower triangle, as lines that a table prints as they stand."""
    if len(visits := visits_in(names)) > _MOST_SHOWN:
        return f"{note}; working correlations from {values.min():.3f} to {values.max():.3f}. fit.icc() lists them."
    matrix = np.eye(len(visits))
    matrix.T[np.triu_indices(len(visits), 1)] = values
    rows = [["visit", *visits]]
    rows += [[visit, *(f"{value:.3f}" for value in matrix[j, : j + 1])] for j, visit in enumerate(visits)]
    rows += [] if variances is None else [["variance", *(f"{value:.4g}" for value in variances)]]
    first, width = max(len(row[0]) for row in rows), max(len(cell) for row in rows for cell in row[1:])
    lines = [" ".join([f"  {row[0]:<{first}}", *(cell.rjust(width + 1) for cell in row[1:])]) for row in rows]
    return "\n".join([f"{note}; working correlations by visit:", *lines])


def _fading(within: float, over_gap: float, gap: float) -> str:
    if within <= 0:
        return "0, since the residuals of a cluster are not positively correlated"
    decay = min(over_gap, 1) if over_gap > LEAST_DECAY else 0
    text = f"{within:.3f} within a period, times {decay ** (1 / gap):.4g} for each unit of time"
    text += f" ({decay:.3f} for a typical gap of {gap:.3g})" * (abs(gap - 1) > 1e-6)
    return text + ", which is its bound" * (decay in (0, 1))


def _decay(rho: float, tau: float) -> str:
    if rho <= 0:
        return "0, since the residuals of neighbouring visits are not positively correlated"
    at_one_unit = f"{rho**tau:.4g} at one unit of time"
    return f"{at_one_unit}, and {rho:.3f} at a typical gap of {1 / tau:.3g}" if abs(tau - 1) > 1e-6 else at_one_unit


class InvalidCorrelationError(UnsolvableError):
    """A working correlation has no valid estimate, but has a `fallback`. `block` is its regression."""

    def __init__(self, reason: str, fallback: Correlation, block: str) -> None:
        super().__init__(reason)
        self.note, self.fallback, self.block = instead(reason, fallback), fallback, block


def diagnose_correlation(failure: Failure, corr: Correlation, block: PlacedModel | None = None) -> None:
    """Raises if the solver was stopped by an estimate that is not positive definite.

    `block` is the regression that `corr` belongs to, where that is one of a stack.
    """
    if not corr.estimated or isinstance(corr, ContinuousAR1) or not np.isfinite(failure.bread).all():
        return
    place, estimates = block.place if block else Place("mean", is_main=True), failure.estimates
    data = [block.spanned(*group) if block else group for group in estimates.data_problem.data()]
    solved = failure.own_step(place.block(corr.block))
    with place.blamed() if block else nullcontext():
        if isinstance(corr, MMRM):
            _require_regular(failure.end[estimates.layout.span_of(place.block(corr.block))], solved, failure, data)
            return
        alpha = np.asarray(corr.derived(jnp.asarray(solved))["corr"]) if isinstance(corr, Stationary) else solved
        fallback = None if block and block.kind.is_chained and isinstance(corr.fallback, MMRM) else corr.fallback
        if isinstance(corr, Exchangeable):
            require_exchangeable_bounds(alpha[0], max(np.sum(mask, 1).max() for _, mask in data), "estimated")
        elif isinstance(corr, ByPeriod):
            _require_period_bounds(corr, alpha, data)
        elif fallback is None:
            require_positive_definite(
                estimates, partial(corr.matrix, jnp.asarray(alpha)), alpha, USE_INDEPENDENCE, data
            )
    if fallback is None or not (reason := _why_invalid(failure, corr, alpha, data, place)):
        return
    if isinstance(fallback, MMRM):
        require_room_for(fallback, len(estimates.sizes), len(failure.end) - len(alpha))
    raise InvalidCorrelationError(reason, fallback, place.name)


def _why_invalid(failure: Failure, corr: Correlation, alpha: np.ndarray, data: Groups, place: Place) -> str | None:
    if isinstance(corr, AR1):
        gaps = np.concatenate([np.ravel(rows["gap"]) for rows, _ in data])
        is_possible = (0 if (gaps % 1).any() else -1) < alpha[0] < 1
        return None if is_possible else f"Visits one unit apart give the impossible correlation {alpha[0]:.4g}"
    if not (_least_eigenvalues(failure.estimates, partial(corr.matrix, jnp.asarray(alpha)), data) > _SINGULAR).all():
        return f"The moment estimate of the {corr.name} correlation is not positive definite"
    # The steps may also stall far from that edge, where the only root lies beyond it.
    is_own = failure.impasse is None or place.name in failure.blocks(failure.impasse.own)
    if is_own and _has_stalled(failure):
        return f"The moment estimate of the {corr.name} correlation does not settle"
    return None


def _has_stalled(failure: Failure) -> bool:
    told_to_stop = solved_by(failure.estimates.solution).settings.max_steps < MAX_STEPS
    return failure.status in (Status.NO_ROOT, Status.OUT_OF_DOMAIN) or (
        failure.status == Status.STEP_LIMIT and not told_to_stop
    )


def _require_regular(reached: np.ndarray, heading: np.ndarray, failure: Failure, data: Groups) -> None:
    """For REML, whose likelihood then grows without bound."""
    seen = np.concatenate([(np.asarray(rows["waves"]) * np.asarray(mask)[..., None]).sum(1) for rows, mask in data])
    together = np.nan_to_num(seen).T @ np.nan_to_num(seen)
    values = [np.linalg.eigvalsh(from_triangle(jnp.asarray(each))) for each in (reached, heading)]
    if failure.status != Status.SINGULAR and min(each[0] / each[-1] for each in values) > _SINGULAR**2:
        return
    raise UnsolvableError(
        f"The covariance of the {len(together)} visits has no estimate that is positive definite. That happens when "
        f"too few clusters share some visits (here as few as {together[together > 0].min():.0f}), or when one visit's "
        "residuals are zero or follow from the others', as for a change from baseline at baseline. Leave that visit "
        "out, or use corr='car1' or 'exchangeable'."
    )


def _require_period_bounds(corr: ByPeriod, alpha: np.ndarray, data: Groups) -> None:
    probe = jax.vmap(lambda rows, mask: corr.solve(jnp.asarray(alpha), rows, mask, 1.0 * mask))
    if all(np.isfinite(probe(*group))[np.any(group[1], 1)].all() for group in data):
        return
    found = {
        Nested: "{:.4g} within a subcluster and {:.4g} between. With s subclusters of m rows, the bounds are "
        "1 > within and 1 + (m − 1) within > max(m between, −(s − 1) m between).",
        Decay: "{:.4g} within a period, where the bound is 1.",
        Cohort: "{:.4g} within a period, {:.4g} within a subject and {:.4g} otherwise, which no clusters of this size "
        "can have. Try corr='decay' or 'exchangeable'.",
    }
    estimate = found[type(corr)].format(*alpha)
    raise UnsolvableError(
        f"The working correlation is not positive definite: it is estimated as {estimate} {USE_INDEPENDENCE}"
    )


def _least_eigenvalues(estimates: Estimates, matrix: Callable[[Rows, Array], Array], data: Groups) -> np.ndarray:
    def least(data: tuple[Rows, Array]) -> Array:
        upper = only(pair_mask(data[1]), matrix(*data))
        return jnp.linalg.eigvalsh(upper + upper.T + jnp.eye(len(upper)))[0]

    return np.concatenate([jax.lax.map(least, group) for group in data])[estimates.clusters.slots]


def require_positive_definite(
    estimates: Estimates,
    matrix: Callable[[Rows, Array], Array],
    alpha: np.ndarray,
    fix: str,
    data: Groups | None = None,
) -> None:
    """`data` stands in for the fit's own rows and masks."""
    least = _least_eigenvalues(estimates, matrix, data or estimates.data_problem.data())
    if (bad := ~(least > _SINGULAR)).any():
        raise UnsolvableError(
            f"The fitted correlation matrix is not positive definite in cluster {estimates.clusters.naming(bad)}. "
            f"The estimate is {listing(np.round(alpha, 3).tolist(), 10)}, which gives an eigenvalue of "
            f"{least[bad].min():.3g} where the bound is 0. {fix}"
        )
