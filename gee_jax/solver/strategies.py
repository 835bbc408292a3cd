"""Ways to a root for where Newton steps fail: Levenberg-Marquardt, BFGS, and block after block."""

from collections.abc import Callable

import numpy as np

from gee_jax.solver.host import HostEquations
from gee_jax.solver.some import Some

_MOST_EVALUATIONS = 5000


def levenberg_marquardt(equations: HostEquations, start: np.ndarray) -> np.ndarray:
    """MINPACK's, with its own differences: they exist where a working derivative is off or the true one infinite."""
    return _minimised(equations, start, np.ones(len(start)))


def scaled_levenberg_marquardt(equations: HostEquations, start: np.ndarray) -> np.ndarray:
    """With each equation in units of its spread at the start, so that one in large units does not drown the rest."""
    spread = np.linalg.norm(equations.linearize(start).scores, axis=0)
    return _minimised(equations, start, np.where(spread > 0, spread, 1))


def _minimised(equations: HostEquations, start: np.ndarray, unit: np.ndarray) -> np.ndarray:
    from scipy.optimize import root

    if not np.isfinite(equations.total(start) / unit).all():
        return start
    options = {"maxiter": _MOST_EVALUATIONS, "eps": np.finfo(start.dtype).eps}
    found = root(lambda flat: equations.total(flat) / unit, start.astype(float), method="lm", tol=1e-9, options=options)
    return found.x.astype(start.dtype)


# BFGS that takes ΣU_i for the slope of an objective, as a score is. It needs neither that objective nor a bread. So it
# crosses regions where the bread is zero, as when Huber's function clips every residual.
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


# Gives a root of some equations, or None.
Search = Callable[[HostEquations, np.ndarray], np.ndarray | None]


def block_after_block(equations: HostEquations, start: np.ndarray, owners: np.ndarray, search: Search) -> np.ndarray:
    """Equations that are not yet finite wait, even within a block: a log ratio has no value until its means have."""
    flat, waiting = start, np.ones(len(start), bool)
    while waiting.any():
        linear = equations.linearize(flat)
        ready = waiting & np.isfinite(linear.scores).all(0)
        if not ready.any():
            break
        chosen = first_in_order(linear.bread, ready, owners)
        if chosen.all():  # that is the whole problem again
            break
        some = Some(equations, flat, chosen)
        if (root := search(some, flat[chosen])) is not None:
            flat = some.whole(root)
        waiting &= ~chosen
    return flat


def first_in_order(bread: np.ndarray, ready: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The ready parameters of the block that depends on the fewest others, with those that it depends on."""
    members = ready[None, :] & (np.unique(owners[ready])[:, None] == owners[None, :])
    reaches = (members @ (bread != 0) @ members.T) | np.eye(len(members), dtype=bool)
    for _ in range(len(members).bit_length()):
        reaches = reaches @ reaches
    return reaches[reaches.sum(1).argmin()] @ members
