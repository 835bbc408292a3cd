"""Runs the equations with another answer wherever an operation has no right one. If U_i changes, they depend on it.

So a value that `where` or a mask discards is no fault.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.checks.subject import Subject
from gee_jax.engine.clusters import Packed
from gee_jax.engine.compilation import Compiled
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.jaxprs import Rewrite
from gee_jax.engine.linalg import epsilon
from gee_jax.engine.traced_system import users_traces
from gee_jax.engine.tracing import rewritten


def changed_by(probe: Rewrite, subject: Subject) -> np.ndarray:
    """`[K, P]`: the scores that the probe changes."""
    problem = subject.problem
    if not any(trace.holds(probe) for trace in users_traces(problem.system)):
        return np.zeros(subject.linear.scores.shape, bool)
    before, after = map(np.asarray, _with_and_without(problem, subject.flat, probe))
    return differ(before, after)


def differ(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return ~np.isclose(before, after, rtol=epsilon() ** 0.5, atol=0, equal_nan=True)


@Compiled
def _with_and_without(problem: DataProblem, flat: Array, probe: Rewrite) -> list[Array]:
    flat = flat + 1e-3 * (1 + jnp.abs(flat)) * jnp.cos(jnp.arange(len(flat)))  # where nothing is zero by accident
    systems = (problem.system, rewritten(problem.system, probe))
    return [DataProblem.bind(system, Packed(problem.groups), problem.exact)[0].scores(flat) for system in systems]
