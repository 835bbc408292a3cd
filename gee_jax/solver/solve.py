"""The solver's entry points."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import nondifferentiable
from jax import Array

from gee_jax.engine.arrays import namespace
from gee_jax.engine.joint_problem import Model, ModelData, bind
from gee_jax.engine.layout import Layout
from gee_jax.engine.linalg import epsilon, invert, matmul
from gee_jax.engine.problem import Problem
from gee_jax.engine.smoothing import spread_over
from gee_jax.engine.solution import Root, Settings, Solution, Status, assemble, solved
from gee_jax.engine.traced_system import traced
from gee_jax.errors import DataError, choose, is_number, whole_number
from gee_jax.solver.newton import State, last_state
from gee_jax.solver.separation import unless_separated
from gee_jax.solver.steps import any_root
from gee_jax.solver.warm_start import Optimizer, warm_start
from gee_jax.tracing.compilation import jitted
from gee_jax.types import Numbers

TOL = 1e-10
MAX_STEPS = 100


class Solver(eqx.Module):
    """The options of a solve. Calling it solves, without the rule for `jax.grad` that `solve` adds."""

    settings: Settings
    optimizer: Optimizer | None
    exact: bool = eqx.field(static=True)

    def __init__(
        self,
        derivative: str = "working",
        optimizer: Optimizer | None = None,
        tol: float | Array = TOL,
        max_steps: int | Array = MAX_STEPS,
    ) -> None:
        self.exact = choose("derivative", derivative, {"working": False, "exact": True})
        if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise DataError(f"optimizer must be an optax transformation, such as optax.lbfgs(), not {optimizer!r}.")
        if not isinstance(tol, jax.Array) and not (is_number(tol) and 0 < tol < 1):
            raise DataError(f"tol is a fraction of a standard error, so it must lie between 0 and 1, not {tol!r}.")
        if not isinstance(max_steps, jax.Array):
            max_steps = min(whole_number("max_steps", max_steps, 0), 2**31 - 1)
        self.optimizer = optimizer
        self.settings = Settings(_as_array(tol, float), _as_array(max_steps, np.int32))

    @staticmethod
    def like(solution: Solution, exact: bool) -> "Solver":
        """For refits: with that solution's settings, and no optimizer."""
        settings = solved(solution).settings
        return Solver("exact" if exact else "working", None, float(settings.tol), int(settings.max_steps))

    def __call__(self, system: Model, clusters: ModelData) -> Solution:
        problem, start = bind(system, clusters, self.exact)
        return assemble(problem, self.root(problem, start), self.settings)

    def improved(self, problem: Problem, start: Array) -> Array:
        return start if self.optimizer is None else warm_start(problem, start, self.optimizer)

    def root(self, problem: Problem, start: Array) -> Root:
        return unless_separated(problem, any_root(problem, self.improved(problem, start), self.settings))


def _as_array(value: float | Array, dtype: type) -> Numbers:
    """An array is an argument of a compiled program, where a number would be fixed in it."""
    return value if isinstance(value, jax.Array) else np.asarray(value, dtype)


def solve(
    system: Model,
    clusters: ModelData,
    *,
    derivative: str = "working",
    optimizer: Optimizer | None = None,
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """Solves Σ_i U_i(θ) = 0. Works under `jax.jit`, `jax.vmap` and `jax.grad`, and never raises on values.

    Gradients follow the implicit function theorem, dθ = −(∂ΣU/∂θ')⁻¹ dΣU, always with the exact derivative.

    Args:
        system: An `Equation`, a `stack` or a system from `gj.models`.
        clusters: The data, as `Clusters`. `gj.models.Joint` takes a dict of them.
        derivative, optimizer, tol, max_steps: As in `gj.fit`.

    Returns:
        A `Solution`. If the solver failed, its `status` says why and its estimates are NaN.

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> import jax.numpy as jnp
        >>> mean = gj.Equation(lambda theta, row: row["y"] - theta, 0.0)
        >>> estimate = jax.vmap(lambda y: gj.solve(mean, gj.Clusters({"y": y})).theta)
        >>> print(estimate(jnp.arange(12.0).reshape(2, 3, 2)).round(2))  # two data sets of three clusters
        [2.5 8.5]
    """
    solver = Solver(derivative, optimizer, tol, max_steps)
    return _solve(solver, traced(system, clusters, solver.exact), clusters)


@jitted
def _solve(solver: Solver, system: Model, clusters: ModelData) -> Solution:
    problem, start = bind(system, clusters, solver.exact)
    if problem.has_steps:
        reason = "jax.grad cannot pass through equations with steps. Smooth them, as with jax.nn.sigmoid((y - θ) / h)."
        return nondifferentiable(assemble(problem, solver.root(problem, start), solver.settings), msg=reason)

    def search(_: object, start: Array) -> tuple[Array, Array]:
        root = solver.root(problem, start)
        return root.flat, jnp.stack([root.status, root.steps]).astype(start.dtype)  # custom_root wants floats

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        return invert(jax.jacfwd(linear)(jnp.zeros_like(right)))[0] @ right

    start = jax.lax.stop_gradient(start)
    flat, outcome = jax.lax.custom_root(lambda flat: problem.total(flat), start, search, solve_linear, has_aux=True)
    status, steps = outcome.astype(jnp.int32)
    return assemble(problem, Root(flat, problem.linearize(flat), status, steps), solver.settings)


def refit(solution: Solution, problem: Problem) -> Root:
    """Solves a changed problem, starting from the solution."""
    return refit_from(problem, solution.flat, solved(solution).settings, negligible_changes(solution))


def refit_from(problem: Problem, start: Array, settings: Settings, negligible: Array) -> Root:
    if problem.has_steps:
        return unless_separated(problem, any_root(problem, start, settings))
    return unless_separated(problem, counting_exact_fits(last_state(problem, start, settings), negligible))


def negligible_changes(solution: Solution) -> Array:
    """For each parameter. Any is, in a nuisance parameter."""
    xp = namespace(solution.scores)
    errors = xp.sqrt(xp.square(matmul(solution.scores, invert(solution.bread)[0].T)).sum(0))
    return spread_over(solution.layout.is_reported, epsilon() ** 0.5 * errors, np.inf)


def counting_exact_fits(state: State, negligible: Array) -> Root:
    """A resample may be fitted exactly, as when its response is constant.

    Its scale then shrinks without end, but the reported estimates exist, and leaving them out would flatter.
    """
    point, xp = state.point, namespace(state.status)
    is_exact = point.regular & ((abs(point.correction) + point.spread <= negligible) | (negligible == np.inf)).all()
    return state.root._replace(status=xp.where(is_exact, Status.CONVERGED, state.status).astype(xp.int32))


def reported_as(solution: Solution, layout: Layout) -> Solution:
    """The same root with other blocks reported."""
    problem = replace(solved(solution).problem, layout=layout)
    root = Root(solution.flat, problem.linearize(solution.flat), solution.status, solution.steps)
    return assemble(problem, root, solved(solution).settings)
