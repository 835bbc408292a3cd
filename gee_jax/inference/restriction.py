"""Refits under a linear restriction, for score tests and for simulating a null hypothesis."""

import jax.numpy as jnp
from jax import Array

from gee_jax.engine.newton import Root, find_root
from gee_jax.engine.problem import Linearization
from gee_jax.engine.solution import Solution, assemble
from gee_jax.engine.status import Status


def restricted(solution: Solution, start: Array, directions: Array) -> Solution:
    """Solves N'ΣU(θ) = 0 over θ = start + Nγ, which is ΣU = C'λ when the columns of N span the null space of C.

    Args:
        solution: The unrestricted solution.
        start: Flat parameters that meet the restriction.
        directions: N. Each column has a one in a row of its own, where the other columns are zero.
    """
    problem, settings = solution._problem, solution._settings
    assert problem is not None and settings is not None
    flat, status, steps = start, jnp.int32(Status.CONVERGED), jnp.int32(0)
    if directions.shape[1]:
        # γ is made of free parameters themselves, not of offsets, so that the solver can judge their rounding.
        own_row = jnp.argmax((directions == 1) & ((directions != 0).sum(1, keepdims=True) == 1), axis=0)
        origin = start - directions @ start[own_row]

        def linearize(free: Array) -> Linearization:
            scores, bread, _ = problem.linearize(origin + directions @ free)
            return Linearization(scores @ directions, directions.T @ bread @ directions, None)

        free, _, status, steps = find_root(linearize, start[own_row], settings.tol, settings.max_steps)
        flat = origin + directions @ free
    return assemble(problem, Root(flat, problem.linearize(flat), status, steps), settings)
