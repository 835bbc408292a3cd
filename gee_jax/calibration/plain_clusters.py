"""Lays a fit's packed data out again as plain `Clusters`, for a generator to work on."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from gee_jax.engine.clusters import Clusters
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import System
from gee_jax.engine.joint_problem import Joint, JointProblem
from gee_jax.engine.problem import Problem
from gee_jax.limits import require_memory
from gee_jax.types import Numbers

# A joint model has data for each of its parts.
PlainData: TypeAlias = Clusters | dict[str, "PlainData"]


def plain_design(problem: Problem, numbers: np.ndarray, count: int) -> tuple[System | Joint, PlainData, bool]:
    """The system, its data as plain `[K, n]` arrays in the order of the labels, and whether its derivative is exact."""
    if isinstance(problem, JointProblem):
        parts = [
            plain_design(part, np.append(numbers, -1)[slot], count)
            for part, slot in zip(problem.parts, problem.slots, strict=True)
        ]
        systems, data, exact = zip(*parts, strict=True)
        joint = Joint(dict(zip(problem.names, systems, strict=True)))
        return joint, dict(zip(problem.names, data, strict=True)), any(exact)
    assert isinstance(problem, DataProblem)
    width = int(np.max(problem.sizes()))
    columns = {
        name: rectangle([g.columns[name] for g in problem.groups], numbers, count, width, name == "pair_x")
        for name in problem.groups[0].columns
    }
    mask = rectangle([group.mask for group in problem.groups], numbers, count, width)
    return problem.system, Clusters(columns, mask), problem.exact


def rectangle(
    groups: Sequence[Numbers], numbers: np.ndarray, count: int, width: int, over_pairs: bool = False
) -> np.ndarray:
    shape = (count, width, width, *groups[0].shape[3:]) if over_pairs else (count, width, *groups[0].shape[2:])
    require_memory(80 * np.prod(shape, dtype=float), "Calibrating on clusters of such different sizes", "Use a Study.")
    whole, start = np.zeros(shape, groups[0].dtype), 0
    for group in groups:
        own = numbers[start : (start := start + len(group))]
        rows: tuple[slice | np.ndarray, ...] = (slice(min(width, group.shape[1])),) * (1 + over_pairs)
        whole[(own[own >= 0], *rows)] = np.asarray(group)[(own >= 0, *rows)]
    return whole
