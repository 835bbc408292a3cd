"""Whether NaN in a replicate's data is why its equations have no value. It may also be there by design."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.binding import Model, ModelData, bind
from gee_jax.engine.clusters import Clusters
from gee_jax.engine.compilation import Compiled
from gee_jax.simulation.replicate import Draws


def blamed_on_nan(model: Model, draws: Draws, indices: np.ndarray) -> np.ndarray:
    """For replicates that hold a NaN and whose equations are not finite. Few are, so this is a program of its own."""
    check = _of_replicate.given(model, draws)
    return np.array([check(np.uint32(index)) for index in indices], bool)


@Compiled
def _of_replicate(model: Model, draws: Draws, index: Array) -> Array:
    return _is_finite_without_nan(model, draws.data(index))


def _is_finite_without_nan(model: Model, data: ModelData) -> Array:
    complete = jax.tree.map(_complete_rows, data, is_leaf=lambda node: isinstance(node, Clusters))
    problem, start = bind(model, complete, False)
    return ~problem.sizes().any() | jnp.isfinite(problem.scores(start)).all()


is_finite_without_nan = Compiled(_is_finite_without_nan)


def _complete_rows(clusters: Clusters) -> Clusters:
    mask = jnp.asarray(clusters.mask)
    for column in clusters.columns.values():
        mask &= ~jnp.isnan(column).reshape(*mask.shape, -1).any(2)
    return Clusters(clusters.columns, mask)
