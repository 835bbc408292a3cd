"""Refits under a linear restriction, for score tests and for simulating a null hypothesis."""

from dataclasses import dataclass

import numpy as np

from gee_jax.engine.solution import Solution, solved
from gee_jax.engine.status import Status
from gee_jax.solver.host import Attempt, HostLinearization, HostProblem, newton, solution_of


@dataclass(frozen=True)
class _Subspace:
    host: HostProblem
    origin: np.ndarray
    directions: np.ndarray

    def point(self, free: np.ndarray) -> np.ndarray:
        return self.origin + self.directions @ free

    def total(self, flat: np.ndarray) -> np.ndarray:
        return self.host.total(self.point(flat)) @ self.directions

    def linearize(self, flat: np.ndarray) -> HostLinearization:
        whole = self.host.linearize(self.point(flat))
        return HostLinearization(whole.scores @ self.directions, self.directions.T @ whole.bread @ self.directions)


def restricted(solution: Solution, start: np.ndarray, directions: np.ndarray) -> Solution:
    """Solves N'ΣU(θ) = 0 over θ = start + Nγ, which is ΣU = C'λ when the columns of N span the null space of C.

    Args:
        solution: The unrestricted solution.
        start: Flat parameters that meet the restriction.
        directions: N. Each column has a one in a row of its own, where the other columns are zero.
    """
    problem, settings = solved(solution).problem, solved(solution).settings
    start, directions = (each.astype(solution.flat.dtype) for each in (start, directions))
    host, flat, status, steps = HostProblem(problem), start, int(Status.CONVERGED), 0
    if directions.shape[1]:
        # γ is made of free parameters themselves, not of offsets, so that the solver can judge their rounding.
        own_row = np.argmax((directions == 1) & ((directions != 0).sum(1, keepdims=True) == 1), axis=0)
        subspace = _Subspace(host, start - directions @ start[own_row], directions)
        found = newton(subspace, start[own_row], settings)
        flat, status, steps = subspace.point(found.flat), found.status, found.steps
    return solution_of(problem, Attempt(flat, host.linearize(flat), status, steps), settings)
