"""Evidence for the two causes of failure that an error may claim: separation, and a step in the equations."""

import numpy as np
from jax import Array

from gee_jax.engine.chunks import Fold
from gee_jax.engine.compilation import Compiled
from gee_jax.engine.problem import Problem
from gee_jax.engine.tracing import traces_in
from gee_jax.solver.host import HostProblem, point_on_host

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
    for span in layout.spans:
        direction = np.zeros_like(end)
        direction[span] = terms.sum(1)[span]
        bends = np.asarray(_curvatures(host.problem, end, direction))
        before = direction @ host.linearize(start).bread @ direction
        one_sided = is_concave or np.abs(bends).sum() * (1 - 2 * _CONTRARY) <= abs(bends.sum())
        if one_sided and 0 < bends.sum() * np.sign(before) < _FLATTENED * abs(before):
            return True
    return False


@Compiled
def _curvatures(problem: Problem, flat: Array, direction: Array) -> Array:
    def along(omegas: Array, *_: object) -> Fold:
        return omegas @ direction @ direction, None

    return problem.fold_omegas(flat, along, None)[0]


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
