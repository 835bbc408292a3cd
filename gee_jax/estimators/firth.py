"""A fit with Firth's penalty: which root it reports, and what it says of its standard errors."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.data_problem import DataProblem
from gee_jax.inference.pairs import Method
from gee_jax.models.families import Family
from gee_jax.models.firth import keeps_estimates_finite
from gee_jax.models.gee import GEE
from gee_jax.models.mean import fitted
from gee_jax.results.estimates import Estimates
from gee_jax.solver.host import Attempt, HostProblem, newton
from gee_jax.solver.separation import separating
from gee_jax.solver.solve import Solver
from gee_jax.tracing.compilation import Compiled

# If every linear predictor has a smaller variance, the penalty bends too little for a second peak.
_CERTAIN = 0.25
_SPARSE = 0.5  # the sandwich variance over the model's


def highest_root(host: HostProblem, root: Attempt, solver: Solver) -> Attempt:
    """The penalised likelihood may have several peaks: a far row adds much information if its mean is near a half.

    So a second climb starts with little penalty, where the likelihood is concave, and then restores it. Under a working
    correlation there is no likelihood, and that of independence chooses the root.
    """
    from scipy.optimize import minimize

    problem = host.problem
    assert isinstance(problem, DataProblem) and isinstance(problem.system, GEE)
    system, span, data = problem.system, problem.layout.spans[0], problem.data()
    inverse = np.linalg.inv((root.linear.bread - (root.linear.penalty.bread if root.linear.penalty else 0))[span, span])
    designs = (np.asarray(rows["x"]) for rows, _ in data)
    if not keeps_estimates_finite(system.family) or all(
        (((x @ inverse) * x).sum(-1) < _CERTAIN).all() for x in designs
    ):
        return root
    scale, steps = (
        system.scale or float(problem.expose(root.flat)["scale"]),
        np.linalg.cholesky((inverse + inverse.T) / 2),
    )

    def loss(beta: np.ndarray, penalty: float = 1) -> tuple[float, np.ndarray]:
        value, slope = jax.device_get(_penalised_loss(system.family, beta, np.asarray(penalty * scale, float), data))
        return (float(value), slope) if np.isfinite(value) and np.isfinite(slope).all() else (np.inf, 0 * beta)

    def climbed(beta: np.ndarray, penalty: float = 1) -> np.ndarray:
        def in_errors(move: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = loss(beta + steps @ move, penalty)
            return value, slope @ steps

        with np.errstate(all="ignore"):
            return beta + steps @ minimize(in_errors, np.full(len(beta), 0.01), jac=True, method="L-BFGS-B").x

    near = climbed(root.flat[span])  # which also leaves a saddle point
    for peak in (near, functools.reduce(climbed, (0.01, 0.1, 0.3, 0.6, 1), near)):
        start = root.flat.copy()
        start[span] = peak
        other = newton(host, start, solver.settings)
        if other.converged and loss(other.flat[span])[0] < loss(root.flat[span])[0] - 1e-6:
            root = other
    return root


@Compiled
def _penalised_loss(family: Family, beta: Array, weight: Array, data: list[tuple[Rows, Array]]) -> tuple[Array, Array]:
    def loss(beta: Array) -> Array:
        likelihood = information = jnp.zeros(())
        for rows, mask in data:
            fit = fitted(family, beta, rows)
            rest = xlogy(1 - fit.y, 1 - fit.mu) if family.name == "binomial" else -fit.mu
            each = rows.get("trials", 1) * rows.get("precision_weights", 1) * (xlogy(fit.y, fit.mu) + rest)
            scaled = only(mask, (fit.slope * fit.precision)[..., None] * rows["x"])
            likelihood += only(mask, each).sum()
            information += jnp.einsum("kna,knb->ab", scaled, scaled)
        return -likelihood - weight * jnp.linalg.slogdet(information)[1] / 2

    return jax.value_and_grad(loss)(beta)


def advised(estimates: Estimates, system: GEE) -> Estimates:
    """Separated responses leave almost no residuals, so every sandwich misses most of the variance."""
    if not keeps_estimates_finite(system.family):
        return estimates
    inverse = np.linalg.inv(estimates.solution.bread)
    sandwich = np.square(np.asarray(estimates.solution.scores) @ (estimates.jacobian @ inverse).T).sum(0)
    if separating(replace(estimates.data_problem, system=GEE(system.family))) is not None:
        note = "The terms separate the responses, so every sandwich is far too small. Use cov='model'"
    elif (sandwich < _SPARSE * np.diag(estimates.jacobian @ inverse @ estimates.jacobian.T)).any():
        note = "With data this sparse a sandwich may be far too small. Use cov='model'"
    else:
        return estimates
    ignores_clusters = system.corr.is_independence and int(estimates.sizes.max()) > 1
    note += ", after fitting gee with a working correlation" * ignores_clusters
    return replace(estimates, advice=(Method.resolve("model"), f"{note}."))
