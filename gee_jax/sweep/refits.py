"""One data set under many allocations of its treatment, as a stage."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.clusters import SHIFT, Clusters, Group
from gee_jax.engine.equation import System, is_built_in
from gee_jax.engine.joint_problem import bind
from gee_jax.engine.linalg import epsilon, invert, matmul
from gee_jax.engine.problem import Problem
from gee_jax.engine.solution import Status
from gee_jax.engine.traced_system import traced
from gee_jax.models.gee import GEE
from gee_jax.solver.solve import Solver
from gee_jax.sweep.replicate import analyse, analyse_from
from gee_jax.tracing.stages.stage import Stage, stage_for
from gee_jax.types import Numbers

_TOL = 1e-8  # in standard errors; no rank turns on less


class Refit(eqx.Module):
    """
    Attributes:
        reassigned: Gives the data from what one refit has of its own.
        quantity: Gives what is tested from the problem, its flat parameters, and a weight for each slot. Only an
            average over the rows reads the weights.
        start: In place of the model's own.
    """

    model: System
    solver: Solver
    reassigned: Callable[[PyTree], Clusters]
    quantity: Callable[[Problem, Array, Array], Array]
    start: Numbers | None = None

    @property
    def tie(self) -> float:
        """The relative difference up to which two statistics are equal."""
        return 100 * max(float(self.solver.settings.tol), float(epsilon()) ** 0.7)

    def stage(self, example: PyTree) -> tuple["Refit", Stage]:
        """With any function of the user's traced for the columns that it will get."""
        tol = np.maximum(self.solver.settings.tol, _TOL)
        ready = eqx.tree_at(lambda refit: refit.solver.settings.tol, self, np.asarray(tol))
        if not is_built_in(self.model):
            one = jax.tree.map(lambda each: each[0], example)
            shapes = eqx.filter_eval_shape(self.reassigned, one)
            data = jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), shapes)
            ready = replace(ready, model=traced(self.model, data, self.solver.exact))
        return ready, stage_for(_refitted, ready, example)


def _refitted(refit: Refit, own: PyTree) -> tuple[Array, Array]:
    """The estimates and their sandwich, or NaN."""
    data, fitting = refit.reassigned(own), (refit.model, refit.solver)
    root = analyse(fitting, data) if refit.start is None else analyse_from(fitting, (data, jnp.asarray(refit.start)))
    problem, (scores, bread, _, penalty) = bind(refit.model, data, refit.solver.exact)[0], root.linear
    if penalty is not None:
        scores, bread = scores - penalty.scores, bread - penalty.bread
    value, at = partial(refit.quantity, problem), (root.flat, jnp.ones(len(scores)))
    slopes, shifts = jax.jacrev(value, (0, 1))(*at)
    influences = matmul(matmul(slopes, invert(bread)[0]), scores.T) + shifts
    return jnp.where(root.status == Status.CONVERGED, value(*at), jnp.nan), matmul(influences, influences.T)


@np.errstate(all="ignore")
def studentised(estimates: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """For a batch: t, or for several contrasts the root of Wald's form. NaN where there is none."""
    errors = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    ratios = np.asarray(estimates / errors, float)
    exists = np.isfinite(ratios).all(1) & np.isfinite(matrices).all((1, 2))
    if ratios.shape[1] == 1:
        return np.where(exists, ratios[:, 0], np.nan)
    correlations = np.where(exists[:, None, None], matrices / errors[:, :, None] / errors[:, None, :], 0)
    values, vectors = np.linalg.eigh(correlations)
    forms = (np.einsum("rab,ra->rb", vectors, ratios) ** 2 / values).sum(1)
    return np.where(values[:, 0] > 1e-12, np.sqrt(forms), np.nan)


def shift_column(model: System, prefix: str) -> str:
    """Where to add an offset. `prefix` is that of a regression block's private columns, or empty for a whole model."""
    return "offset" if isinstance(model, GEE) else prefix + SHIFT


def shifted(group: Group, column: str, offset: Array) -> Group:
    return group.with_columns({column: group.columns.get(column, 0.0) + offset})
