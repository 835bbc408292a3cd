"""Checks that padding does not change a user's U_i."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.clusters import Group, Packed
from gee_jax.engine.compilation import Compiled
from gee_jax.engine.data_problem import DataProblem
from gee_jax.errors import DataError
from gee_jax.fits.estimates import Estimates


def require_mask_is_honoured(estimates: Estimates) -> None:
    """Balanced clusters have no padding, so there a cluster-level function may ignore the mask."""
    problem = estimates.data_problem
    padded = any((mask.any(1) & ~mask.all(1)).any() for mask in estimates.table_rows.packing.masks)
    at_risk = [b for b in problem.blocks if b.equation.level == "sample" or (b.equation.level == "cluster" and padded)]
    if not at_risk or type(problem.system).__module__.startswith("gee_jax.models"):
        return
    before, *others = map(np.asarray, _scores_under_other_padding(problem, estimates.solution.flat))
    slack = np.finfo(before.dtype).eps ** 0.5 * np.abs(np.nan_to_num(before)).max(0)
    for block in at_risk:
        if any((np.abs(after - before) > slack)[:, block.span].any() for after in others):
            raise DataError(
                f"Block {block.block.name!r} gives another result when the padding changes, so it ignores its mask. "
                "Zero the padded rows with jnp.where(mask, values, 0) before summing, and count rows with mask.sum()."
            )


@Compiled
def _scores_under_other_padding(problem: DataProblem, flat: Array) -> list[Array]:
    # Away from the root, where no equation is zero by accident.
    flat = flat + 1e-3 * jnp.abs(flat) * jnp.cos(jnp.arange(len(flat)))

    def scores(groups: list[Group]) -> Array:
        return DataProblem.bind(problem.system, Packed(groups), problem.exact)[0].scores(flat)

    results = [problem.scores(flat), scores([_repadded(group) for group in problem.groups])]
    with suppress(TypeError, ValueError):  # the function may be written for one width
        results.append(scores([_widened(group) for group in problem.groups]))
    return results


def _repadded(group: Group) -> Group:
    """Fills the padding with rows of the next cluster."""

    def fill(column: Array) -> Array:
        real = group.mask.reshape(*group.mask.shape, *[1] * (column.ndim - 2))
        return jnp.where(real, column, jnp.roll(column[:, :1], -1, axis=0))

    return replace(group, columns=jax.tree.map(fill, group.columns))


def _widened(group: Group) -> Group:
    def widen(array: Any) -> Array:
        return jnp.concatenate([array, array[:, :1]], axis=1)

    position = None if group.position is None else jnp.pad(group.position, ((0, 0), (0, 1)), constant_values=2**31 - 1)
    return Group(jax.tree.map(widen, group.columns), jnp.pad(group.mask, ((0, 0), (0, 1))), position)
