"""Equations with steps on many clusters are first searched in a part of them, where each value costs far less."""

from functools import partial
from typing import cast

import numpy as np

from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.linalg import invert
from gee_jax.engine.solution import Settings, Status
from gee_jax.solver.host import HostProblem
from gee_jax.solver.some import Some
from gee_jax.solver.steps import SmoothSolver, SteppedRoot, stepped_root

_STRIDE = 17  # a prime keeps out of step with a design that repeats
_LEAST_CLUSTERS, _CHORD_STEPS = 1500, 6


def has_pilot(problem: DataProblem) -> bool:
    return not problem.is_indivisible and sum(len(group.mask) for group in problem.groups) >= _STRIDE * _LEAST_CLUSTERS


def piloted_root(
    host: HostProblem, start: np.ndarray, settings: Settings, solve_smooth: SmoothSolver, *, rough: bool = False
) -> SteppedRoot:
    """`stepped_root` on the host. The pilot only saves time, so its failure counts for nothing."""
    problem = cast(DataProblem, host.problem)
    search = partial(stepped_root, host, problem.order, settings=settings, solve_smooth=solve_smooth, rough=rough)  # type: ignore[arg-type]
    if has_pilot(problem):
        part = HostProblem(problem.thinned(_STRIDE), host.on_evaluation)
        if (pilot := piloted_root(part, start, settings, solve_smooth, rough=True)).status == Status.CONVERGED:
            nearer = _by_chords(Some(host, pilot.flat, problem.order.searched), pilot)
            if (root := search(nearer, window=pilot.crossing.window / _STRIDE**0.5)).status == Status.CONVERGED:  # type: ignore[arg-type]
                return root
    return search(start)  # type: ignore[arg-type]


def _by_chords(equations: Some, pilot: SteppedRoot) -> np.ndarray:
    """Newton steps with the pilot's slope, for as long as they shrink."""
    inverse, flat, last = invert(_STRIDE * pilot.crossing.slope)[0], equations.start, 10.0
    for _ in range(_CHORD_STEPS):
        correction = inverse @ equations.totals(flat[None, :])[0]  # in the pilot's windows
        if not (size := float(np.linalg.norm(correction))) < last:
            break
        flat, last = flat + pilot.crossing.window @ correction, size
    return equations.whole(flat)
