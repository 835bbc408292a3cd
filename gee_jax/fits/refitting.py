"""Runs a fit's refits in batches, on every core."""

import jax
import numpy as np

from gee_jax.engine.compilation import Compiled
from gee_jax.engine.joint_problem import JointProblem
from gee_jax.engine.solution import solved
from gee_jax.engine.status import Status
from gee_jax.engine.traced_system import call_as_bootstrap
from gee_jax.engine.tracing import recorded
from gee_jax.fits.estimates import Estimates
from gee_jax.inference.refits import Bootstrap, Refitting
from gee_jax.simulation.progress import in_batches

_refit_batch = Compiled(
    lambda solution, indices, cov: cov.run_refits(solution, indices, jax.default_backend() != "cpu")
)


def run_refits(estimates: Estimates, cov: Refitting) -> tuple[np.ndarray, np.ndarray]:
    """Each refit's change and status, remembered on the fit. A jackknife skips the empty slots."""
    if cov not in estimates.kept_by_method:
        solution = estimates.solution
        if isinstance(cov, Bootstrap) and isinstance(solved(solution).problem, JointProblem):
            # The parts were traced for bootstrap samples of their own clusters only.
            solution = recorded(solution, lambda each: call_as_bootstrap(solved(each).problem, each.flat))
        count = cov.refit_count(solution)
        wanted = np.arange(count) if isinstance(cov, Bootstrap) else estimates.clusters.slots
        width = int(np.clip(2**18 // solution.scores.size, 1, 32))

        def batch(start: int) -> tuple[np.ndarray, ...]:
            indices = wanted[start : start + width]
            results = _refit_batch(solution, np.resize(indices, width), cov, repeats=len(wanted))
            return indices, *(np.asarray(result)[: len(indices)] for result in results)

        changes, status = np.zeros((count, len(solution.bread))), np.zeros(count, np.int32)
        for indices, change, outcome in in_batches(batch, len(wanted), width, f"Refitting for {cov.name}"):
            changes[indices], status[indices] = change, outcome
        estimates.kept_by_method[cov] = changes, status
    return estimates.kept_by_method[cov]


def failure_counts(status: np.ndarray) -> str:
    codes, counts = np.unique(status[status != Status.CONVERGED], return_counts=True)
    return ", ".join(f"{count:,} {Status(code).name.lower()}" for code, count in zip(codes, counts, strict=True))
