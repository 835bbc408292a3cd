"""A step in θ, such as `y > theta["mean"]`, has a derivative of zero, so the bread leaves it out.

Over a few standard errors, a continuous ΣU_i changes by the integral of its derivative, kinks or not. Whatever else
it changes by is jumps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from gee_jax.checks.bands import narrow_bands
from gee_jax.checks.candidate import Candidate
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.psi_problem import PsiProblem
from gee_jax.engine.smoothing import BANDWIDTH
from gee_jax.solver.host import HostProblem
from gee_jax.solver.steps import MANY_ROWS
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


class _Evidence(NamedTuple):
    spread: np.ndarray  # the standard errors; infinite where there is none
    in_errors: np.ndarray  # turns scores into changes of the parameters that matter
    departs: bool  # from its bread
    jumps: np.ndarray  # of ΣU_i, along each of some directions

    def missed(self, equations: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.linalg.norm(self.in_errors[:, equations] @ self.jumps[:, equations].T, axis=1)


def may_have_steps(problem: DataProblem, flat: np.ndarray) -> list[str]:
    """The blocks whose code compares or rounds the parameters, and which could be smoothed."""
    blocks = [block for block in problem.blocks if block.may_be_smoothed]
    return [block.block.name for block in blocks if may_jump(_scores_of, (problem, block.number), flat)]


def stepped_blocks(candidate: Candidate, *, is_trial: bool = False) -> list[str]:
    """Those that need smoothing. A trial's root and bread come from smoothing more blocks than the problem declares."""
    found = _evidence(candidate, is_trial)
    if not found.missed().max() > _MATERIAL:
        return []
    blocks = [block for block in candidate.problem.blocks if block.may_be_smoothed]
    return [block.block.name for block in blocks if found.missed(block.span).max() > _MATERIAL / 2]


def hidden_steps(candidate: Candidate) -> list[str]:
    """Those that are left where smoothing is not possible, and steps that the user has smoothed too little."""
    found = _evidence(candidate, False)
    if not (missed := found.missed()).max() > _MATERIAL:
        return narrow_bands(candidate, found.spread) if found.departs else []
    shares = np.abs(found.in_errors[missed.argmax()]) * np.linalg.norm(found.jumps, axis=0)
    affected = candidate.problem.layout.reported[missed > _MATERIAL]
    return [
        f"Block {candidate.blocks(shares > 0.1 * shares.max())} has a step in the parameters, such as y > θ, which its "
        f"derivative misses. The standard error of {candidate.terms(affected)} may be off by as much as "
        f"{missed.max():.0%}. Use cov='bootstrap', or a smooth version such as jax.nn.sigmoid((y - θ) / h), "
        "with h wide enough to take in many rows."
    ]


def departs_from_its_bread(candidate: Candidate) -> bool:
    return _evidence(candidate, False).departs


def lines_through(candidate: Candidate, most: int) -> np.ndarray:
    """Moves of about a standard error, which between them reach every parameter that has one."""
    if (key := (lines_through, most)) not in candidate.kept:
        candidate.kept[key] = _mixed(_directions(candidate.resolution.covariance, candidate.spread), most)
    return candidate.kept[key]


@np.errstate(all="ignore")  # the equations may not be finite two standard errors away
def _evidence(candidate: Candidate, is_trial: bool) -> _Evidence:
    if _Evidence in candidate.kept:
        return candidate.kept[_Evidence]
    problem, flat, resolution = candidate.problem, candidate.flat, candidate.resolution
    is_smooth = ~problem.order.stepped if problem.has_steps else np.ones(len(flat), bool)
    spread = candidate.spread
    in_errors = (resolution.inverse * is_smooth[None, :] / spread[:, None])[problem.layout.is_reported | is_trial]
    covariance, jumps, departs = resolution.covariance, np.zeros((1, len(flat))), False
    if is_trial:  # under heavy ties a standard error is too short to reach the step
        offsets = candidate.attempt.smoothing.offsets / BANDWIDTH
        covariance = offsets.T @ offsets / len(offsets)
    directions = _directions(covariance, spread)
    if isinstance(problem, PsiProblem):  # whose rows show any jumps directly
        departs = bool(is_smooth.any()) and _departs_from_its_bread(candidate, directions, in_errors)
    elif any(block.equation.smooth and not block.is_ready_made for block in problem.blocks):
        departs = not is_trial and _departs_from_its_bread(candidate, directions, in_errors)
        # A step may need no comparison, as in e/|e|. But some breads are not meant to be the slope.
        is_slope = not (_holds_factors_constant(problem) or uses(problem.system, CUSTOM_DERIVATIVE))
        if is_trial or (departs and is_slope) or may_jump(_users_scores, problem, flat):
            along = _total_and_slope(problem.smoothed(None))
            mixed = _mixed(directions, 2 if is_trial else _MOST_DIRECTIONS).astype(flat.dtype)
            jumps = np.reshape([_jumps(along, flat, direction, in_errors) for direction in mixed], (-1, len(flat)))
    return candidate.kept.setdefault(
        _Evidence, _Evidence(np.where(is_smooth, spread, np.inf), in_errors, departs, jumps)
    )


def _total_and_slope(problem: DataProblem) -> Along:
    """A small problem's bread is compiled already, and serves where it is the plain derivative."""
    is_small = problem.padded_rows * problem.layout.size**2 <= _SMALL
    if not is_small or _holds_factors_constant(problem) or any(b.equation.symmetric for b in problem.blocks):
        return _along.given(rewritten(problem, WITHOUT_STOP_GRADIENT))
    host = HostProblem(problem)

    def along(flat: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        linear = host.linearize(flat)
        return linear.scores.sum(0), -linear.bread @ direction

    return along


def _holds_factors_constant(problem: DataProblem) -> bool:
    return uses(problem.system, HELD_CONSTANT) or any(each.is_assembled or each.is_moments for each in problem.blocks)


@Compiled
def _users_scores(problem: DataProblem, flat: Array) -> list[Array]:
    parts = problem.layout.split(flat)
    return [problem.block_scores(b, parts) for b in problem.blocks if b.equation.smooth and not b.is_ready_made]


@Compiled
def _scores_of(block: tuple[DataProblem, int], flat: Array) -> Array:
    problem, number = block
    return problem.block_scores(problem.blocks[number], problem.layout.split(flat))


def _departs_from_its_bread(candidate: Candidate, directions: np.ndarray, in_errors: np.ndarray) -> bool:
    """A quick look for a step of any kind. Curvature may be the cause too."""
    host, flat = HostProblem(candidate.problem), candidate.flat
    has_many = len(candidate.linear.scores) > MANY_ROWS  # their steps would lie on both sides of the root
    for direction in _mixed(directions, 2):
        ahead, slope = host.total(flat + direction), -candidate.linear.bread @ direction
        if has_many and np.abs(in_errors @ (ahead - slope)).max() < _MATERIAL / 2:
            continue
        if np.abs(in_errors @ ((ahead - host.total(flat - direction)) / 2 - slope)).max() > _MATERIAL:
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
            slopes = np.array([line(reach * node)[1] for node in nodes])
            jumps = secant - weights @ slopes / 2
            if not np.isfinite(jumps).all():
                break
            size = np.abs(in_errors @ jumps).max()
            steady = before is not None and np.abs(in_errors @ (jumps - before)).max() < 0.02 * size
            if size < _NEGLIGIBLE or steady or not slopes.any():
                return jumps
            before = jumps
    return np.zeros(in_errors.shape[1])
