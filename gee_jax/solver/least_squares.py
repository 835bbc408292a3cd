"""Levenberg-Marquardt on ΣU_i, for where the Newton direction misleads."""

import numpy as np

from gee_jax.solver.host import HostEquations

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
