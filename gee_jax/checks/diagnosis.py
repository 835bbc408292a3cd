"""Evidence for the causes of failure that an error may claim: separation, a step, and rows that are not finite."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.chunks import Fold
from gee_jax.engine.clusters import split_by_group
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.packing import Packing
from gee_jax.engine.problem import Problem
from gee_jax.engine.psi_problem import PsiProblem
from gee_jax.solver.host import HostProblem, point_on_host
from gee_jax.tracing.compilation import Compiled
from gee_jax.tracing.marks import holding_working_factors
from gee_jax.tracing.traced import traces_in

_FLATTENED = 1e-3
_CONTRARY = 0.05


def shows_separation(host: HostProblem, start: np.ndarray, end: np.ndarray) -> bool:
    """Whether the estimates ran along a direction in which the clusters' equations all flatten from the same side.

    Then no point further out is a root. Where they bend both ways, the path has only missed it.
    """
    layout, at_end = host.problem.layout, host.linearize(end)
    if not np.isfinite(at_end.bread).all():
        return False
    try:
        terms = np.linalg.solve(at_end.bread, at_end.scores.T)
    except np.linalg.LinAlgError:
        return False
    # Cox's partial likelihood is concave, though a cluster's share of it need not be.
    is_concave = host.problem.has_sample_level and not traces_in(host.problem)
    curvatures = _curvatures if isinstance(host.problem, PsiProblem) else _compiled_curvatures
    for span in layout.spans:
        direction = np.zeros_like(end)
        direction[span] = terms.sum(1)[span]
        bends = np.asarray(curvatures(host.problem, end, direction))
        before = direction @ host.linearize(start).bread @ direction
        one_sided = is_concave or np.abs(bends).sum() * (1 - 2 * _CONTRARY) <= abs(bends.sum())
        if one_sided and 0 < bends.sum() * np.sign(before) < _FLATTENED * abs(before):
            return True
    return False


def _curvatures(problem: Problem, flat: PyTree, direction: PyTree) -> Array:
    def along(omegas: Array, *_: object) -> Fold:
        return omegas @ direction @ direction, None

    return problem.fold_omegas(flat, along, None)[0]


_compiled_curvatures = Compiled(_curvatures)


def jumps_in(host: HostProblem, flat: np.ndarray, parameter: int) -> bool:
    """Whether a parameter's own equation changes by a finite amount across a gap as narrow as floats allow."""

    def total(value: float) -> float:
        moved = flat.copy()
        moved[parameter] = value
        return host.total(moved)[parameter]

    here = flat[parameter]
    level, size = total(here), np.abs(host.linearize(flat).scores[:, parameter]).sum()
    noise = np.finfo(flat.dtype).eps ** 0.5 * size
    ends = (here + sign * 4.0**power for power in range(-10, 25) for sign in (1, -1))
    far = next((end for end in ends if abs(total(end) - level) > noise), None)
    if far is None:
        return False
    near = here
    for _ in range(80):
        middle = (near + far) / 2
        near, far = (near, middle) if abs(total(middle) - level) > noise else (middle, far)
    return abs(total(far) - total(near)) > noise


def jumps_over_zero(host: HostProblem, flat: np.ndarray) -> bool:
    """Whether the equations change sign just ahead by a finite jump, and neither through zero nor at a pole."""
    point = point_on_host(flat, host.linearize(flat))
    step, unit = np.asarray(point.correction), np.where(point.spread > 0, point.spread, np.inf)

    def left(share: float) -> float:
        """The part of the correction that remains after this share of it."""
        with np.errstate(all="ignore"):
            return (point.inverse @ host.total(flat + share * step) / unit) @ (step / unit) / np.sum((step / unit) ** 2)

    near, far = 0.0, next((share for share in (0.01, 0.1, 1.0, 2.0) if left(share) < 0), None)
    if far is None:
        return False
    overshoot = left(far)
    for _ in range(60):
        middle = (near + far) / 2
        near, far = (middle, far) if left(middle) > 0 else (near, middle)
    return 0.1 < left(near) - left(far) < 10 * (1 - overshoot)


def faulty_rows(
    problem: DataProblem, flat: np.ndarray, packing: Packing, block: int, slopes: bool
) -> tuple[list[int], bool]:
    """The rows at fault, and whether any holds a missing value.

    For a block that sees many rows at once, they are those of its faulty clusters, or just those with missing values.
    """
    flagged = packing.unpack(_flags(problem, flat, block, slopes)) > 0
    absent = [
        np.any([~np.isfinite(np.reshape(c, (*group.mask.shape, -1))).all(2) for c in group.columns.values()], axis=0)
        for group in problem.groups
    ]
    missing = flagged & (packing.unpack(absent) > 0)
    by_row = problem.blocks[block].equation.level == "row"
    return np.flatnonzero(flagged if by_row or not missing.any() else missing).tolist(), bool(missing.any())


@Compiled
def _flags(problem: DataProblem, flat: Array, number: int, slopes: bool) -> list[Array]:
    block = problem.blocks[number]

    def values(flat: Array) -> list[Array]:
        if block.equation.level != "row":
            return [each[:, None, block.span] for each in split_by_group(problem.groups, problem.scores(flat))]
        on_rows = jax.vmap(jax.vmap(block.contribution, (None, 0)), (None, 0))
        return [on_rows(problem.layout.split(flat), rows) for rows, _ in problem.data()]

    with holding_working_factors(not problem.exact):
        # A NaN or an infinity in any direction shows in their sum, and so does one that meets a zero.
        directions = (jnp.ones_like(flat), jnp.zeros_like(flat))
        found = [jax.jvp(values, (flat,), (direction,))[1] for direction in directions] if slopes else [values(flat)]
    flags = [~jnp.isfinite(jnp.stack(each)).all((0, 3)) for each in zip(*found, strict=True)]
    return [jnp.broadcast_to(flag, group.mask.shape) for flag, group in zip(flags, problem.groups, strict=True)]
