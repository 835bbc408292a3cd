"""Checks that padding does not change a user's U_i."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.checks.subject import Subject
from gee_jax.engine.clusters import Group, Packed
from gee_jax.engine.compilation import Compiled
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import System
from gee_jax.engine.tracing import recorded
from gee_jax.errors import DataError


def require_mask_is_honoured(subject: Subject) -> None:
    """Balanced clusters have no padding, so there a cluster-level function may ignore the mask."""
    levels = ("sample", "cluster") if subject.is_padded else ("sample",)
    at_risk = [block for block in subject.problem.blocks if block.equation.level in levels and not block.is_ready_made]
    if not at_risk:
        return
    problem, wider = subject.problem, None
    with suppress(DataError):  # the function may be written for one width
        wider = recorded(problem, lambda each: _scores_on(each, jnp.asarray(subject.flat), _widened)).system
    before, *others = map(np.asarray, _scores_under_other_padding(problem, wider, subject.flat))
    slack = np.finfo(before.dtype).eps ** 0.5 * np.abs(np.nan_to_num(before)).max(0)
    with np.errstate(invalid="ignore"):  # the scores may be infinite
        changed = (np.abs(np.array(others) - before) > slack).any((0, 1))
    for block in at_risk:
        if changed[block.span].any():
            raise DataError(
                f"Block {block.block.name!r} gives another result when the padding changes, so it ignores its mask. "
                "Zero the padded rows with jnp.where(mask, values, 0) before summing, and count rows with mask.sum()."
            )


@Compiled
def _scores_under_other_padding(problem: DataProblem, wider: System | None, flat: Array) -> list[Array]:
    """`wider` is the system traced for one more row in each cluster."""
    # Away from the root, where no equation is zero by accident.
    flat = flat + 1e-3 * jnp.abs(flat) * jnp.cos(jnp.arange(len(flat)))
    results = [problem.scores(flat), _scores_on(problem, flat, _repadded)]
    return results if wider is None else [*results, _scores_on(replace(problem, system=wider), flat, _widened)]


def _scores_on(problem: DataProblem, flat: Array, change: Callable[[Group], Group]) -> Array:
    return DataProblem.bind(problem.system, Packed(list(map(change, problem.groups))), problem.exact)[0].scores(flat)


def _repadded(group: Group) -> Group:
    """Fills the padding with rows of the next cluster."""

    def fill(column: Array) -> Array:
        real = group.mask.reshape(*group.mask.shape, *[1] * (column.ndim - 2))
        return jnp.where(real, column, jnp.roll(column[:, :1], -1, axis=0))

    return replace(group, columns=jax.tree.map(fill, group.columns))


def _widened(group: Group) -> Group:
    def widen(array: Array) -> Array:
        return jnp.concatenate([array, array[:, :1]], axis=1)

    position = None if group.position is None else jnp.pad(group.position, ((0, 0), (0, 1)), constant_values=2**31 - 1)
    return Group(jax.tree.map(widen, group.columns), jnp.pad(group.mask, ((0, 0), (0, 1))), position)
