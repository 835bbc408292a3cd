"""Cuts a large problem into equal parts, which one compiled program takes on several cores at once.

XLA alone keeps little more than one core busy on a chunk of clusters. The number of parts is fixed, so that no result
depends on the number of cores.
"""

import itertools
from collections.abc import Iterable
from dataclasses import replace

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.data_problem import SINGLE_PASS_WORK, DataProblem
from gee_jax.engine.problem import Problem
from gee_jax.tracing.compilation import ALIGNMENT, aligned_empty
from gee_jax.types import Numbers

_SHARDS = 8
_MANY_ROWS = 2**17


def shards_of(problem: Problem) -> list[Problem]:
    """Each holds a share of every group, without a copy. A problem that cannot gain is its own only shard."""
    if not isinstance(problem, DataProblem) or not _is_worth_cutting(problem):
        return [problem]
    whole = jax.device_get((problem.groups, problem.prepared))
    count = np.asarray(sum(group.mask.any(1).sum() for group in whole[0]))

    def share(number: int) -> PyTree:
        def part(array: np.ndarray) -> Numbers:
            length = len(array) // _SHARDS
            return _adoptable(array[number * length : (number + 1) * length])

        return jax.tree.map(part, whole)

    shares = map(share, range(_SHARDS))
    return [replace(problem, groups=groups, prepared=prepared, all_clusters=count) for groups, prepared in shares]


def _adoptable(view: np.ndarray) -> Numbers:
    """A call adopts an aligned array for nothing, and only if it reads it. Any other is better copied once."""
    return view if view.ctypes.data % ALIGNMENT == 0 else jax.device_put(view)


def _is_worth_cutting(problem: DataProblem) -> bool:
    is_long = problem.padded_rows >= _MANY_ROWS and not problem.has_steps
    if problem.work <= (1 if is_long else _SHARDS) * SINGLE_PASS_WORK or jax.default_backend() != "cpu":
        return False
    return not problem.is_indivisible and all(len(group.mask) % _SHARDS == 0 for group in problem.groups)


def rejoined(shard: Problem, pieces: Iterable[Array]) -> np.ndarray:
    """From an array over the clusters of each shard, the one over all clusters."""
    arrays = map(np.asarray, pieces)
    if not isinstance(shard, DataProblem) or shard.all_clusters is None:
        (only,) = arrays
        return only
    first = next(arrays)
    whole = aligned_empty((_SHARDS * len(first), *first.shape[1:]), first.dtype)
    ends = np.cumsum([len(group.mask) for group in shard.groups])[:-1]
    for number, piece in enumerate(itertools.chain([first], arrays)):
        for group, own in zip(np.split(whole, _SHARDS * ends), np.split(piece, ends), strict=True):
            np.split(group, _SHARDS)[number][...] = own
    return whole
