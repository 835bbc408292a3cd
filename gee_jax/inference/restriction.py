"""Refits under a linear restriction, for score tests and for simulating a null hypothesis."""

import jax.numpy as jnp
from jax import Array

from gee_jax.engine.problem import Differentiable, Linearization, Problem
from gee_jax.engine.solution import Root, Solution, assemble, solved
from gee_jax.engine.status import Status
from gee_jax.solver.newton import find_root


class _Subspace(Differentiable):
    problem: Problem
    origin: Array
    directions: Array

    def point(self, free: Array) -> Array:
        return self.origin + self.directions @ free

    def scores(self, flat: Array) -> Array:
        return self.problem.scores(self.point(flat)) @ self.directions

    def linearize(self, flat: Array) -> Linearization:
        scores, bread, _ = self.problem.linearize(self.point(flat))
        return Linearization(scores @ self.directions, self.directions.T @ bread @ self.directions, None)


def restricted(solution: Solution, start: Array, directions: Array) -> Solution:
    """Solves N'ΣU(θ) = 0 over θ = start + Nγ, which is ΣU = C'λ when the columns of N span the null space of C.

    Args:
        solution: The unrestricted solution.
        start: Flat parameters that meet the restriction.
        directions: N. Each column has a one in a row of its own, where the other columns are zero.
    """
    problem, settings = solved(solution).problem, solved(solution).settings
    flat, status, steps = start, jnp.int32(Status.CONVERGED), jnp.int32(0)
    if directions.shape[1]:
        # γ is made of free parameters themselves, not of offsets, so that the solver can judge their rounding.
        own_row = jnp.argmax((directions == 1) & ((directions != 0).sum(1, keepdims=True) == 1), axis=0)
        subspace = _Subspace(problem, start - directions @ start[own_row], directions)
        free, _, status, steps = find_root(subspace, start[own_row], settings)
        flat = subspace.point(free)
    return assemble(problem, Root(flat, problem.linearize(flat), status, steps), settings)
