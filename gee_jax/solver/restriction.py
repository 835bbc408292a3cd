"""Refits under a linear restriction, for score tests and for simulating a null hypothesis."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.linalg import epsilon, invert
from gee_jax.engine.problem import HostLinearization, Linearization, Problem
from gee_jax.engine.smoothing import BANDWIDTH, upper_factor
from gee_jax.engine.solution import Root, Settings, Solution, Status, solved
from gee_jax.solver.crossing import Crossing, find_crossing
from gee_jax.solver.host import Attempt, HostProblem, newton, solution_of
from gee_jax.solver.newton import find_root
from gee_jax.solver.steps import SteppedEquations


@dataclass(frozen=True)
class _Subspace:
    host: HostProblem
    origin: np.ndarray
    directions: np.ndarray

    def point(self, free: np.ndarray) -> np.ndarray:
        return self.origin + self.directions @ free

    def total(self, flat: np.ndarray) -> np.ndarray:
        return self.host.total(self.point(flat)) @ self.directions

    def totals(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.total(point) for point in points])

    def scores(self, flat: np.ndarray) -> np.ndarray:
        return self.linearize(flat).scores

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
        found = (_crossing if problem.has_steps else newton)(subspace, start[own_row], settings)  # type: ignore[arg-type]
        flat, status, steps = subspace.point(np.asarray(found.flat)), int(found.status), int(found.steps)
    return solution_of(problem, Attempt(flat, host.linearize(flat), status, steps), settings)


@dataclass(frozen=True)
class _Surface:
    """The equations where `constraint` is zero, in all the parameters but `bound`, which follows from the others."""

    problem: Problem
    constraint: Callable[[Array], Array]
    start: Array
    bound: Array

    @property
    def free(self) -> Array:
        return (others := jnp.arange(len(self.start) - 1)) + (others >= self.bound)

    def point(self, values: Array) -> tuple[Array, Array]:
        """θ, and the directions N in which it may move. NaN where no θ meets the constraint."""

        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            miss, slope = jax.value_and_grad(self.constraint)(state[0])
            change = miss / slope[self.bound]
            return state[0].at[self.bound].add(-change), change, state[2] + 1

        def is_moving(state: tuple[Array, Array, Array]) -> Array:
            return abs(state[1]) > epsilon() ** 0.7 * (abs(state[0]) + abs(self.start))[self.bound]

        first = (self.start.at[self.free].set(values), jnp.asarray(jnp.inf, self.start.dtype), jnp.asarray(0))
        last = jax.lax.while_loop(lambda state: is_moving(state) & (state[2] < 50), step, first)
        flat = jnp.where(is_moving(last), jnp.nan, last[0])
        slope = jax.grad(self.constraint)(flat)
        return flat, jnp.eye(len(flat)).at[self.bound].set(-slope / slope[self.bound])[:, self.free]

    def total(self, flat: Array) -> Array:
        point, directions = self.point(flat)
        return self.problem.total(point) @ directions

    def totals(self, points: Array) -> Array:
        return jax.vmap(self.total)(points)

    def scores(self, flat: Array) -> Array:
        point, directions = self.point(flat)
        return self.problem.scores(point) @ directions

    def linearize(self, flat: Array) -> Linearization:
        point, directions = self.point(flat)
        scores, bread, *_ = self.problem.linearize(point)
        return Linearization(scores @ directions, directions.T @ bread @ directions, None)


def root_where_zero(problem: Problem, constraint: Callable[[Array], Array], start: Array, settings: Settings) -> Root:
    """`restricted` inside a compiled program, for one function of the flat parameters."""
    surface = _Surface(problem, constraint, start, jnp.argmax(abs(jax.grad(constraint)(start))))
    values, status, steps = start[surface.free], jnp.int32(Status.CONVERGED), jnp.int32(0)
    if len(values):
        found = (_crossing if problem.has_steps else find_root)(surface, values, settings)
        values, status, steps = found.flat, found.status, found.steps
    flat = surface.point(values)[0]
    return Root(flat, problem.linearize(flat), status, steps)


def _crossing(equations: SteppedEquations, start: Array, settings: Settings) -> Crossing:
    """A restriction may tie any blocks together, so all are searched. The derivative keeps the fit's smoothing."""
    linear = equations.linearize(start)
    terms = BANDWIDTH * linear.scores @ invert(linear.bread)[0].T
    return find_crossing(equations, start, upper_factor(terms.T @ terms), settings.max_steps)
