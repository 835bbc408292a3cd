"""Finds the rows where the equations, or their derivatives, are not finite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.clusters import split_by_group
from gee_jax.engine.compilation import Compiled
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.packing import Packing
from gee_jax.engine.working import holding_working_factors


class Faulty(NamedTuple):
    rows: list[int]  # counted from 0
    hold_missing: bool


def faulty_rows(problem: DataProblem, flat: np.ndarray, packing: Packing, block: int, slopes: bool) -> Faulty:
    """For a block that sees many rows at once: the rows of its faulty clusters, or just those with missing values."""
    flagged = packing.unpack(_flags(problem, flat, block, slopes)) > 0
    absent = [
        np.any([~np.isfinite(np.reshape(c, (*group.mask.shape, -1))).all(2) for c in group.columns.values()], axis=0)
        for group in problem.groups
    ]
    missing = flagged & (packing.unpack(absent) > 0)
    by_row = problem.blocks[block].equation.level == "row"
    return Faulty(np.flatnonzero(flagged if by_row or not missing.any() else missing).tolist(), bool(missing.any()))


@Compiled
def _flags(problem: DataProblem, flat: Array, number: int, slopes: bool) -> list[Array]:
    block = problem.blocks[number]

    def values(flat: Array) -> list[Array]:
        if block.equation.level != "row":
            return [each[:, None, block.span] for each in split_by_group(problem.groups, problem.scores(flat))]
        on_rows = jax.vmap(jax.vmap(block.contribution, (None, 0)), (None, 0))
        return [on_rows(problem.layout.split(flat), rows) for rows, _ in problem.data()]

    with holding_working_factors(not problem.exact):
        # A NaN or an infinity in any direction shows in their sum, and so does one that meets a zero.
        directions = (jnp.ones_like(flat), jnp.zeros_like(flat))
        found = [jax.jvp(values, (flat,), (direction,))[1] for direction in directions] if slopes else [values(flat)]
    flags = [~jnp.isfinite(jnp.stack(each)).all((0, 3)) for each in zip(*found, strict=True)]
    return [jnp.broadcast_to(flag, group.mask.shape) for flag, group in zip(flags, problem.groups, strict=True)]
