"""A step in θ, such as `y > theta["mean"]`, has a derivative of zero, so the bread leaves it out.

Over a few standard errors, a continuous ΣU_i changes by the integral of its derivative, kinks or not. Whatever else
it changes by is jumps.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from gee_jax.checks.bands import narrow_bands
from gee_jax.checks.candidate import Candidate
from gee_jax.engine.data_problem import DataProblem
from gee_jax.solver.host import HostProblem
from gee_jax.tracing.compilation import Compiled
from gee_jax.tracing.dependence import may_jump
from gee_jax.tracing.operations import CUSTOM_DERIVATIVE, HELD_CONSTANT, WITHOUT_STOP_GRADIENT
from gee_jax.tracing.traced import rewritten, uses
from gee_jax.types import Numbers

_MATERIAL = 0.05  # standard errors missed, for each that the parameters move
_NEGLIGIBLE = 0.01
_MOST_DIRECTIONS = 12
_SMALL = 2**18  # rows × parameters²
_REACHES = (2, 1, 0.25)  # in standard errors; the shorter ones stay inside a narrow domain

_along = Compiled(lambda problem, flat, direction: jax.jvp(problem.total, (flat,), (direction,)))

# ΣU_i and its slope, at a point and along a direction.
Along = Callable[[np.ndarray, np.ndarray], tuple[Numbers, Numbers]]


@np.errstate(all="ignore")  # the equations may not be finite two standard errors away
def hidden_steps(candidate: Candidate) -> list[str]:
    flat, resolution = candidate.flat, candidate.resolution
    spread = np.where(resolution.zero_errors | (resolution.spread == 0), np.inf, resolution.spread)
    in_errors = (resolution.inverse / spread[:, None])[candidate.problem.layout.is_reported]
    directions = _directions(resolution.covariance, spread)
    departs = _departs_from_its_bread(candidate, directions, in_errors)
    # A step may need no comparison, as in e/|e|. But some breads are not meant to be the slope.
    is_slope = not (_holds_factors_constant(candidate.problem) or uses(candidate.problem.system, CUSTOM_DERIVATIVE))
    may_step = (departs and is_slope) or may_jump(_users_scores, candidate.problem, flat)
    concerns = _steps(candidate, directions, in_errors) if may_step else []
    return concerns or (narrow_bands(candidate, spread) if departs else [])


def _steps(candidate: Candidate, directions: np.ndarray, in_errors: np.ndarray) -> list[str]:
    flat, along = candidate.flat, _total_and_slope(candidate)
    mixed = _mixed(directions, _MOST_DIRECTIONS).astype(flat.dtype)
    jumps = [_jumps(along, flat, direction, in_errors) for direction in mixed]
    missed = np.linalg.norm(in_errors @ np.reshape(jumps, (-1, len(flat))).T, axis=1)
    if not missed.max() > _MATERIAL:
        return []
    shares = np.abs(in_errors[missed.argmax()]) * np.linalg.norm(jumps, axis=0)
    affected = candidate.problem.layout.reported[missed > _MATERIAL]
    return [
        f"Block {candidate.blocks(shares > 0.1 * shares.max())} has a step in the parameters, such as y > θ, which its "
        f"derivative misses. The standard error of {candidate.terms(affected)} may be off by as much as "
        f"{missed.max():.0%}. Use cov='bootstrap', or a smooth version such as jax.nn.sigmoid((y - θ) / h), "
        "with h wide enough to take in many rows."
    ]


def _total_and_slope(candidate: Candidate) -> Along:
    """A small problem's bread is compiled already, and serves where it is the plain derivative."""
    problem = candidate.problem
    is_small = sum(group.mask.size for group in problem.groups) * problem.layout.size**2 <= _SMALL
    if not is_small or _holds_factors_constant(problem) or any(b.equation.symmetric for b in problem.blocks):
        return _along.given(rewritten(problem, WITHOUT_STOP_GRADIENT))
    host = HostProblem(problem)

    def along(flat: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        linear = host.linearize(flat)
        return linear.scores.sum(0), -linear.bread @ direction

    return along


def _holds_factors_constant(problem: DataProblem) -> bool:
    return uses(problem.system, HELD_CONSTANT) or any(each.is_ready_made or each.is_moments for each in problem.blocks)


@Compiled
def _users_scores(problem: DataProblem, flat: Array) -> list[Array]:
    parts = problem.layout.split(flat)
    return [problem.block_scores(block, parts) for block in problem.blocks if not block.is_ready_made]


def _departs_from_its_bread(candidate: Candidate, directions: np.ndarray, in_errors: np.ndarray) -> bool:
    """A quick look for a step of any kind. Curvature may be the cause too."""
    host, flat = HostProblem(candidate.problem), candidate.flat
    for direction in _mixed(directions, 2):
        secant = (host.total(flat + direction) - host.total(flat - direction)) / 2
        if np.abs(in_errors @ (secant + candidate.linear.bread @ direction)).max() > _MATERIAL:
            return True
    return False


def _directions(covariance: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Rows whose outer products add up to the covariance."""
    variances, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    varying = variances > 1e-10
    return (axes[:, varying] * np.sqrt(variances[varying])).T * np.where(np.isfinite(spread), spread, 0)


def _mixed(directions: np.ndarray, most: int) -> np.ndarray:
    """Fewer rows, whose outer products have the same sum on average."""
    if len(directions) <= most:
        return directions
    signs = np.random.default_rng(0).choice([-1, 1], (most, len(directions)))
    return signs @ directions / most**0.5


def _jumps(along: Along, flat: np.ndarray, direction: np.ndarray, in_errors: np.ndarray) -> np.ndarray:
    """The jumps of ΣU_i for a move of one standard error. Finer quadrature follows until the answer is clear."""

    def line(multiple: float) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(along(flat + float(multiple) * direction, direction))

    for reach in _REACHES:
        secant, before = (line(reach)[0] - line(-reach)[0]) / (2 * reach), None
        for count in (4, 16, 64, 256):
            if not np.isfinite(secant).all():
                break
            nodes, weights = np.polynomial.legendre.leggauss(count)
            jumps = secant - weights @ np.array([line(reach * node)[1] for node in nodes]) / 2
            if not np.isfinite(jumps).all():
                break
            size = np.abs(in_errors @ jumps).max()
            steady = before is not None and np.abs(in_errors @ (jumps - before)).max() < 0.02 * size
            if size < _NEGLIGIBLE or steady:
                return jumps
            before = jumps
    return np.zeros(in_errors.shape[1])
