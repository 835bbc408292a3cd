"""BFGS that takes ΣU_i for the slope of an objective, as a score is. It needs neither that objective nor a bread.

So it crosses regions where the bread is zero, as when Huber's function clips every residual.
"""

import numpy as np

from gee_jax.solver.host import HostEquations

_MOST_STEPS = 200
_MOST_TRIALS = 60  # of one line search


def follow_scores(equations: HostEquations, start: np.ndarray, sign: int) -> np.ndarray:
    """`sign` is 1 for equations written like y − θ, and −1 for those like θ − y."""
    scores = equations.linearize(start).scores
    if not np.isfinite(scores).all():
        return start
    unit = np.linalg.norm(scores, axis=0)
    unit = np.where(unit > 0, unit, 1)
    # A score's variance is the information (Berndt, Hall, Hall and Hausman, 1974).
    scaled = scores / unit
    metric = np.linalg.inv(scaled.T @ scaled + 1e-8 * np.eye(len(start))) / np.outer(unit, unit)
    flat, slope = start.astype(float), sign * scores.sum(0)
    for _ in range(_MOST_STEPS):
        if (found := _line_search(equations, flat, metric @ slope, slope, sign)) is None:
            break
        step, new_slope = found
        metric, flat, slope = _updated(metric, step, slope - new_slope), flat + step, new_slope
        if (np.abs(step) <= 1e-9 * np.abs(flat)).all():
            break
    return flat.astype(start.dtype)


def _line_search(
    equations: HostEquations, flat: np.ndarray, direction: np.ndarray, slope: np.ndarray, sign: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """A step that halves the slope along the direction, and the slope there."""
    first, short, long, length = direction @ slope, 0.0, np.inf, 1.0
    if not first > 0:
        return None
    for _ in range(_MOST_TRIALS):
        new_slope = sign * equations.total(flat + length * direction)
        share = direction @ new_slope / first
        if abs(share) <= 0.5:
            return length * direction, new_slope
        short, long = (length, long) if share > 0 else (short, length)  # NaN counts as too far
        length = 2 * length if long == np.inf else (short + long) / 2
    return None


def _updated(metric: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    curvature = step @ fall
    shear = np.eye(len(step)) - np.outer(step, fall) / curvature
    return shear @ metric @ shear.T + np.outer(step, step) / curvature
