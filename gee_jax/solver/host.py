"""A problem for a Python loop to work on. Only the equations and their derivative are compiled."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import jax
import numpy as np

from gee_jax.engine.binding import Model, ModelData, bind
from gee_jax.engine.clusters import Clusters
from gee_jax.engine.compilation import Compiled
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import System
from gee_jax.engine.problem import Linearization, Problem
from gee_jax.engine.solution import Root, Settings, Solution, assemble, with_problem
from gee_jax.engine.status import Status
from gee_jax.solver.newton import find_root
from gee_jax.solver.point import Point, point_at

# On a small problem, so many needless derivatives cost less than compiling the equations without them.
_COMPILATION_IN_DERIVATIVES, _SMALL_WORK = 60, 2**17

_linearize = Compiled(lambda problem, flat: problem.linearize(flat))
_total = Compiled(lambda problem, flat: problem.total(flat))


@dataclass(frozen=True)
class HostLinearization:
    scores: np.ndarray
    bread: np.ndarray
    omegas: jax.Array | None = None  # left on the device


class HostEquations(Protocol):
    def linearize(self, flat: np.ndarray) -> HostLinearization: ...

    def total(self, flat: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Attempt:
    """Where Newton steps ended."""

    flat: np.ndarray
    linear: HostLinearization  # after a failure, at the last trial and not at `flat`
    status: int
    steps: int

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED


class HostProblem:
    """`on_evaluation` is called after each evaluation, which is also when Ctrl-C takes effect."""

    def __init__(self, problem: Problem, on_evaluation: Callable[[], None] = lambda: None) -> None:
        self.problem, self.on_evaluation = problem, on_evaluation
        self._linearize, self._total = _linearize.given(problem), _total.given(problem)
        self._spare_derivatives = _COMPILATION_IN_DERIVATIVES if problem.work <= _SMALL_WORK else 0

    def linearize(self, flat: np.ndarray) -> HostLinearization:
        scores, bread, omegas = self._linearize(np.asarray(flat, jax.dtypes.canonicalize_dtype(float)))
        linear = HostLinearization(np.asarray(scores), np.asarray(bread), omegas)
        self.on_evaluation()
        return linear

    def total(self, flat: np.ndarray) -> np.ndarray:
        if self._spare_derivatives > 0:
            self._spare_derivatives -= 1
            return self.linearize(flat).scores.sum(0)
        total = np.asarray(self._total(np.asarray(flat, jax.dtypes.canonicalize_dtype(float))))
        self.on_evaluation()
        return total


def newton(equations: HostEquations, start: np.ndarray, settings: Settings) -> Attempt:
    start = np.asarray(start, jax.dtypes.canonicalize_dtype(float))
    flat, linear, status, steps = find_root(equations, start, jax.device_get(settings))  # type: ignore[arg-type]
    return Attempt(flat, linear, int(status), int(steps))  # type: ignore[arg-type]


def point_on_host(flat: np.ndarray, linear: HostLinearization) -> Point:
    with np.errstate(all="ignore"):
        return point_at(flat, linear)  # type: ignore[arg-type]


def bind_on_host(system: Model, data: ModelData, exact: bool) -> tuple[Problem, np.ndarray]:
    """`bind`, for a system that has been traced."""
    if not (isinstance(system, System) and isinstance(data, Clusters) and data.is_filled):
        problem, start = _bind(system, data, exact)
        return problem, np.asarray(start)
    problem, start = _bind_without_data(system, data, exact)
    return replace(problem, system=system, groups=data.groups), np.asarray(start)


_bind = Compiled(bind)


@Compiled
def _bind_without_data(system: System, clusters: Clusters, exact: bool) -> tuple[DataProblem, jax.Array]:
    """What a compiled program returns is copied."""
    problem, start = DataProblem.bind(system, clusters, exact)
    return replace(problem, system=None, groups=()), start  # type: ignore[arg-type]


def solution_of(problem: Problem, attempt: Attempt, settings: Settings) -> Solution:
    linear = Linearization(attempt.linear.scores, attempt.linear.bread, attempt.linear.omegas)  # type: ignore[arg-type]
    root = Root(attempt.flat, linear, np.int32(attempt.status), np.int32(attempt.steps))  # type: ignore[arg-type]
    if isinstance(problem, DataProblem) and linear.omegas is not None:  # nothing is left to derive
        with np.errstate(all="ignore"):
            solution = assemble(replace(problem, groups=jax.device_get(problem.groups)), jax.device_get(root), settings)
        return with_problem(jax.device_put(_without_problem(solution)), problem)
    return with_problem(_assemble(problem, jax.device_put(root), settings), problem)


@Compiled
def _assemble(problem: Problem, root: Root, settings: Settings) -> Solution:
    return _without_problem(assemble(problem, root, settings))


def _without_problem(solution: Solution) -> Solution:
    return with_problem(solution, None)  # type: ignore[arg-type]
