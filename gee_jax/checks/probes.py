"""Runs a user's equations again with a change that should make no difference to U_i.

The change is other padding, or another answer where JAX gives one although none is right: integers that wrap, and
indexes out of range. So a value that `where` or a mask discards is no fault.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.checks.candidate import Candidate
from gee_jax.engine.advice import CARET_ADVICE, FLOAT_ADVICE
from gee_jax.engine.clusters import Group, Packed
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import Equation, System
from gee_jax.engine.linalg import epsilon
from gee_jax.engine.traced_system import users_traces
from gee_jax.errors import DataError, listing
from gee_jax.tracing.compilation import Compiled
from gee_jax.tracing.operations import BOOLEAN_PRODUCT, HIDDEN_NANS, INTEGER_XOR, INTEGERS, READS, WRITES, Kind, Rewrite
from gee_jax.tracing.traced import recorded, rewritten, uses

INDEX_ADVICE = "Indices count from 0, so subtract 1 from codes that start at 1. To clamp on purpose, use jnp.clip."
INTEGER_FAULT = (
    f"raises an integer to a negative power, or overflows one, which gives a meaningless number. {FLOAT_ADVICE}"
)


def require_mask_is_honoured(candidate: Candidate) -> None:
    """Balanced clusters have no padding, so there a function of one cluster may ignore the mask."""

    def sees_padding(equation: Equation) -> bool:
        sees_clusters = equation.level == "cluster" or equation.penalty is not None
        return equation.level == "sample" or (sees_clusters and candidate.is_padded)

    at_risk = [block for block in candidate.problem.blocks if sees_padding(block.equation) and not block.is_assembled]
    if not at_risk:
        return
    problem, wider = candidate.problem, None
    with suppress(DataError):  # the function may be written for one width
        wider = recorded(problem, lambda each: _scores_on(each, jnp.asarray(candidate.flat), _widened)).system
    before, *others = map(np.asarray, _scores_under_other_padding(problem, wider, candidate.flat))
    slack = np.finfo(before.dtype).eps ** 0.5 * np.abs(np.nan_to_num(before)).max(0)
    with np.errstate(invalid="ignore"):  # the scores may be infinite
        changed = (np.abs(np.array(others) - before) > slack).any((0, 1))
    for block in at_risk:
        if changed[block.span].any():
            raise DataError(
                f"Block {block.block.name!r} gives another result when the padding changes, so it ignores its mask. "
                "Zero the padded rows with jnp.where(mask, values, 0) before summing, and count rows with mask.sum(). "
                "For a mean or a deviation, write values.mean(where=mask) or values.std(where=mask)."
            )


def require_sound_integers(candidate: Candidate) -> None:
    if (changed := _changed_by(INTEGERS, candidate)).any():
        raise DataError(
            f"In {candidate.places(changed.any(1))}, block {candidate.blocks(changed.any(0))} {INTEGER_FAULT}"
        )


def doubtful_operations(candidate: Candidate) -> Iterator[str]:
    if (changed := _changed_by(READS, candidate)).any():
        yield (
            f"Block {candidate.blocks(changed.any(0))} reads at an index that is out of range, in "
            f"{candidate.places(changed.any(1))}, where JAX takes the nearest entry or NaN. {INDEX_ADVICE}"
        )
    if (changed := _dropped_writes(candidate)).any():
        yield (
            f"Block {candidate.blocks(changed.any(0))} writes at an index that is out of range, in "
            f"{candidate.places(changed.any(1))}, and JAX drops the value. {INDEX_ADVICE}"
        )
    if _may_hide_nan(candidate.problem) and (changed := _changed_by(HIDDEN_NANS, candidate)).any():
        yield (
            f"Block {candidate.blocks(changed.any(0))} takes a missing value as an ordinary one, in "
            f"{candidate.places(changed.any(1))}. To JAX, NaN is not above, below or equal to any number, it is true "
            "as a condition, and it is 0 as an integer. Drop those rows, or treat them by jnp.isnan."
        )
    if blocks := _blocks_using(BOOLEAN_PRODUCT, candidate.problem):
        yield (
            f"Block {listing(blocks)} takes a matrix product of booleans, which says whether any pair is true and not "
            "how many are. Make one side a number, as in (1.0 * a) @ b."
        )
    if blocks := _blocks_using(INTEGER_XOR, candidate.problem):
        yield f"Block {listing(blocks)} applies ^ to integers. {CARET_ADVICE}"


def _dropped_writes(candidate: Candidate) -> np.ndarray:
    changed = _changed_by(WRITES, candidate)
    for block in candidate.problem.blocks:
        # Sending padded rows out of range is a common way to mask them.
        if block.equation.level == "sample" or (block.equation.level == "cluster" and candidate.is_padded):
            changed[:, block.span] = False
    return changed


def _may_hide_nan(problem: DataProblem) -> bool:
    columns = (column for group in problem.groups for column in group.columns.values())
    return uses(users_traces(problem.system), HIDDEN_NANS.applies) and any(np.isnan(each).any() for each in columns)


def _blocks_using(kind: Kind, problem: DataProblem) -> list[str]:
    return [each.block.name for each in problem.blocks if uses(each.equation, kind)]


def _changed_by(probe: Rewrite, candidate: Candidate) -> np.ndarray:
    """`[K, P]`: the scores that the probe changes."""
    if not uses(users_traces(candidate.problem.system), probe.applies):
        return np.zeros(candidate.linear.scores.shape, bool)
    return differ(*map(np.asarray, _with_and_without(candidate.problem, candidate.flat, probe)))


def differ(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return ~np.isclose(before, after, rtol=epsilon() ** 0.5, atol=0, equal_nan=True)


@Compiled
def _with_and_without(problem: DataProblem, flat: Array, probe: Rewrite) -> list[Array]:
    flat = flat + 1e-3 * (1 + jnp.abs(flat)) * jnp.cos(jnp.arange(len(flat)))  # where nothing is zero by accident
    return [_scores_on(problem, flat), _scores_on(replace(problem, system=rewritten(problem.system, probe)), flat)]


@Compiled
def _scores_under_other_padding(problem: DataProblem, wider: System | None, flat: Array) -> list[Array]:
    """`wider` is the system traced for one more row in each cluster."""
    # Away from the root, where no equation is zero by accident.
    flat = flat + 1e-3 * jnp.abs(flat) * jnp.cos(jnp.arange(len(flat)))
    results = [problem.scores(flat), _scores_on(problem, flat, _repadded)]
    return results if wider is None else [*results, _scores_on(replace(problem, system=wider), flat, _widened)]


def _scores_on(problem: DataProblem, flat: Array, change: Callable[[Group], Group] = lambda group: group) -> Array:
    return DataProblem.bind(problem.system, Packed(list(map(change, problem.groups))), problem.exact)[0].scores(flat)


def _repadded(group: Group) -> Group:
    def fill(column: Array) -> Array:
        real = group.mask.reshape(*group.mask.shape, *[1] * (column.ndim - 2))
        return jnp.where(real, column, column[_donors(group), :1])

    return replace(group, columns=jax.tree.map(fill, group.columns))


def _widened(group: Group) -> Group:
    def widen(column: Array) -> Array:
        return jnp.concatenate([column, column[_donors(group), :1]], axis=1)

    position = None if group.position is None else jnp.pad(group.position, ((0, 0), (0, 1)), constant_values=2**31 - 1)
    return Group(jax.tree.map(widen, group.columns), jnp.pad(group.mask, ((0, 0), (0, 1))), position)


def _donors(group: Group) -> Array:
    """For each slot, the cluster whose first row pads it.

    A few serve for all, in unequal shares, since one more copy of every row would leave their mean and spread alone.
    """
    live = group.mask.any(1)
    places = np.resize([0.99, 0.37, 0.99, 0.61, 0.99, 0.37, 0.0], len(live))
    return jnp.argsort(~live, stable=True)[(places * live.sum()).astype(int)]
