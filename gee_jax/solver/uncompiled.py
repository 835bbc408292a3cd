"""Refits on the host, for a problem that holds a function in plain NumPy."""

import numpy as np

from gee_jax.engine.joint_problem import JointProblem
from gee_jax.engine.problem import Problem
from gee_jax.engine.psi_problem import PsiProblem, is_uncompiled
from gee_jax.engine.solution import Settings, Solution, solved
from gee_jax.solver.host import HostProblem
from gee_jax.solver.newton import last_state
from gee_jax.solver.solve import counting_exact_fits, negligible_changes, refit_from
from gee_jax.solver.steps import known_window, stepped_root
from gee_jax.tracing.compilation import Compiled

_compiled_refit = Compiled(refit_from)


@np.errstate(all="ignore")
def refit_on_host(solution: Solution, problem: Problem) -> tuple[np.ndarray, int]:
    """The flat estimate and the status."""
    return _refit(problem, np.asarray(solution.flat), solved(solution).settings, negligible_changes(solution))  # type: ignore[arg-type]


def _refit(problem: Problem, start: np.ndarray, settings: Settings, negligible: np.ndarray) -> tuple[np.ndarray, int]:
    if not is_uncompiled(problem):
        root = _compiled_refit(problem, start, settings, negligible)
        return np.asarray(root.flat), int(root.status)
    if isinstance(problem, JointProblem):
        parts = zip(problem.split(start), problem.split(negligible), strict=True)
        flats, statuses = zip(*(_refit(*part, settings, own) for part, (_, own) in parts), strict=True)
        return np.concatenate(flats), max(statuses)
    assert isinstance(problem, PsiProblem)
    if problem.has_steps:
        found = stepped_root(HostProblem(problem.smoothed(None)), problem.order, start, settings, known_window(problem))  # type: ignore[arg-type]
        return np.asarray(found.flat), int(found.status)
    root = counting_exact_fits(last_state(HostProblem(problem), start, settings), negligible)  # type: ignore[arg-type]
    return np.asarray(root.flat), int(root.status)
