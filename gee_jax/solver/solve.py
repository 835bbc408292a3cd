"""The solver's entry points."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.clusters import Clusters
from gee_jax.engine.compilation import jit
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import System
from gee_jax.engine.joint_problem import Joint, JointProblem, joint_layout
from gee_jax.engine.linalg import invert
from gee_jax.engine.problem import Problem
from gee_jax.engine.solution import Root, Settings, Solution, assemble, solved
from gee_jax.errors import DataError, choose, is_number, listing, whole_number
from gee_jax.solver.newton import find_root
from gee_jax.solver.warm_start import warm_start

TOL = 1e-10
MAX_STEPS = 100


class Solver(eqx.Module):
    """The options of a solve. Calling it solves, without the rule for `jax.grad` that `solve` adds."""

    settings: Settings
    optimizer: Any
    exact: bool = eqx.field(static=True)

    def __init__(
        self, derivative: str = "working", optimizer: Any = None, tol: Any = TOL, max_steps: Any = MAX_STEPS
    ) -> None:
        self.exact = choose("derivative", derivative, {"working": False, "exact": True})
        if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise DataError(f"optimizer must be an optax transformation, such as optax.lbfgs(), not {optimizer!r}.")
        if not isinstance(tol, jax.Array) and not (is_number(tol) and 0 < tol < 1):
            raise DataError(f"tol is a fraction of a standard error, so it must lie between 0 and 1, not {tol!r}.")
        if not isinstance(max_steps, jax.Array):
            max_steps = np.asarray(min(whole_number("max_steps", max_steps, 0), 2**31 - 1), np.int32)
        self.optimizer = optimizer
        self.settings = Settings(tol if isinstance(tol, jax.Array) else np.asarray(tol, float), max_steps)  # type: ignore[arg-type]

    def __call__(self, system: System | Joint, clusters: Any) -> Solution:
        problem, start = bind(system, clusters, self.exact)
        return assemble(problem, self.root(problem, start), self.settings)

    def root(self, problem: Problem, start: Array) -> Root:
        if self.optimizer is not None:
            start = warm_start(problem, start, self.optimizer)
        return find_root(problem, start, self.settings.tol, self.settings.max_steps)


def bind(system: System | Joint, clusters: Any, exact: bool) -> tuple[Problem, Array]:
    """Binds a system to its data, and returns the starting value too."""
    if isinstance(system, System):
        if not isinstance(clusters, Clusters):
            raise DataError(f"The data must be gj.Clusters, not {type(clusters).__name__}. For a table, use gj.fit.")
        return DataProblem.bind(system, clusters, exact)
    if not isinstance(system, Joint):
        raise DataError(f"Expected an Equation, a stack or a system from gj.models, not {type(system).__name__}.")
    if not isinstance(clusters, Mapping) or set(clusters) != set(system.names):
        raise DataError(f"A joint system needs a dict with gj.Clusters for each of {listing(system.names)}.")
    named = zip(system.names, system.systems, strict=True)
    parts, starts = zip(*(bind(part, clusters[name], exact) for name, part in named), strict=True)
    count, *others = {len(part.sizes()) for part in parts}
    if others:
        raise DataError("The parts of a joint system need the same number of clusters. Mask those that are absent.")
    layout = joint_layout(system.names, [part.layout for part in parts])
    return JointProblem(layout, parts, (jnp.arange(count),) * len(parts), count, system.names), jnp.concatenate(starts)


def solve(
    system: System | Joint,
    clusters: Clusters | Mapping[str, Clusters],
    *,
    derivative: str = "working",
    optimizer: Any = None,
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """Solves Σ_i U_i(θ) = 0. Works under `jax.jit`, `jax.vmap` and `jax.grad`, and never raises on values.

    Gradients follow the implicit function theorem, dθ = −(∂ΣU/∂θ')⁻¹ dΣU, always with the exact derivative.

    Args:
        system: An `Equation`, a `stack` or a system from `gj.models`.
        clusters: The data.
        derivative: `"exact"` differentiates through `working` in Ω_i too.
        optimizer: An optax transformation that brings a poor start close before Newton steps finish.
        tol: The largest remaining Newton correction, in standard errors.
        max_steps: The most Newton steps.
    """
    return _solve(Solver(derivative, optimizer, tol, max_steps), system, clusters)


@jit
def _solve(solver: Solver, system: System | Joint, clusters: Any) -> Solution:
    problem, start = bind(system, clusters, solver.exact)

    def search(_: Any, start: Array) -> tuple[Array, Array]:
        root = solver.root(problem, start)
        return root.flat, jnp.stack([root.status, root.steps]).astype(start.dtype)  # custom_root wants floats

    def solve_linear(linear: Any, right: Array) -> Array:
        return invert(jax.jacfwd(linear)(jnp.zeros_like(right)))[0] @ right

    start = jax.lax.stop_gradient(start)
    flat, outcome = jax.lax.custom_root(lambda flat: problem.total(flat), start, search, solve_linear, has_aux=True)
    status, steps = outcome.astype(jnp.int32)
    return assemble(problem, Root(flat, problem.linearize(flat), status, steps), solver.settings)


def refit(solution: Solution, problem: Problem) -> Root:
    """Solves a changed problem, starting from the solution."""
    settings = solved(solution).settings
    return find_root(problem, solution.flat, settings.tol, settings.max_steps)


def reporting(solution: Solution, layout: Any) -> Solution:
    """The same root with other blocks reported."""
    problem = replace(solved(solution).problem, layout=layout)
    root = Root(solution.flat, problem.linearize(solution.flat), solution.status, solution.steps)
    return assemble(problem, root, solved(solution).settings)
