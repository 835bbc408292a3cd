"""Finds separation in the data themselves, since under a working correlation the equations may still have a root.

The terms separate the responses if some direction moves no row's linear predictor against its side, leaves the rows
without a side where they are, and moves at least one row. Newton steps on a plain logistic regression settle this,
usually at once: the residuals that a step leaves are orthogonal to the design, and if each has kept its sign there
is no such direction (Stiemke, 1915). If there is one, the steps come to point along it.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.arrays import constant, either, if_needed, namespace
from gee_jax.engine.chunks import cross_products, only
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import Separable
from gee_jax.engine.joint_problem import JointProblem
from gee_jax.engine.linalg import FUSED_SIZE, invert, matmul
from gee_jax.engine.problem import Problem
from gee_jax.engine.solution import Root, Status
from gee_jax.solver.point import loop

_MOST_STEPS = 50
_CONTRARY = 1e-4  # of the largest move, which leaves room for the finite coefficients' last changes
_SUBSAMPLE = 5_000


class _Search(NamedTuple):
    beta: Array
    step: Array
    steps: Array
    overlaps: Array
    is_regular: Array


def unless_separated(problem: Problem, root: Root) -> Root:
    """Inside a compiled program. Where there can be no false root, the solver's own verdict is enough."""
    for regression in _regressions(problem):
        if regression.has_false_roots:
            rows = constant(regression.design), regression.side, regression.used
            separated = _is_separated(*rows)
            root = root._replace(status=jnp.where(separated, Status.DIVERGED, root.status).astype(jnp.int32))
    return root


def _is_separated(design: Array, side: Array, used: Array) -> Array:
    search = _search(design, side, used)
    return if_needed(~search.overlaps, lambda: _direction(search, design, side, used).any(), jnp.asarray(False))


def separating(problem: Problem) -> tuple[str, np.ndarray, np.ndarray] | None:
    """On the host: the block, its design and the direction, if there is one."""
    problem = jax.device_get(problem)
    if isinstance(problem, DataProblem) and (stride := _stride(problem.padded_rows, problem.layout.size)) > 1:
        with np.errstate(all="ignore"):  # most large tables are cleared before a design is made of all their rows
            few = _regressions(problem, min(stride, *(len(group.mask) // 100 | 1 for group in problem.groups)))
            if all(_search(*_some_rows(each.design, each.side, each.used)).overlaps for each in few):
                return None
    for block, design, side, used, _ in _regressions(problem):
        if (direction := separating_direction(design, side, used)).any():
            return block, np.asarray(design[used]), direction
    return None


@np.errstate(all="ignore")
def separating_direction(design: PyTree, side: PyTree, used: PyTree) -> np.ndarray:
    """On the host, for the arrays of a `Separable` with one leading axis. Zero if there is none."""
    if (search := _search(*(some := _some_rows(design, side, used)))).overlaps:
        return np.zeros(design.shape[1])
    search = search if len(some[0]) == len(design) else _search(design, side, used)
    return np.asarray(_direction(search, design, side, used))


def _some_rows(design: Array, side: Array, used: Array) -> tuple[Array, Array, Array]:
    """If some of the rows determine every coefficient and overlap, then all of them do."""
    some = slice(None, None, _stride(*design.shape))
    return design[some], side[some], used[some]


def _stride(rows: int, coefficients: int) -> int:
    """With no small factor, so as to keep out of step with visits and levels."""
    least = rows // (_SUBSAMPLE + 50 * coefficients)
    return (
        1
        if least < 2
        else next(each for each in itertools.count(least) if all(each % k for k in range(2, min(each, 20))))
    )


def _regressions(problem: Problem, stride: int = 1) -> Iterator[Separable]:
    """Of one cluster in so many."""
    if isinstance(problem, JointProblem):
        for part in problem.parts:
            yield from _regressions(part)
    elif isinstance(problem, DataProblem):
        chunks = problem.data() if stride == 1 else jax.tree.map(lambda array: array[::stride], problem.data())
        for groups in zip(*(problem.system.separable(*data) for data in chunks), strict=True):
            blocks, designs, sides, used, has_false_roots = zip(*groups, strict=True)
            yield Separable(blocks[0], _rows(designs), _rows(sides), _rows(used), has_false_roots[0])


def _rows(arrays: Sequence[Array]) -> Array:
    """A trace keeps a lone group's clusters apart, so that a stage can see which terms are the same for all rows."""
    if len(arrays) == 1 and isinstance(arrays[0], Array):
        return arrays[0]
    flat = [array.reshape(-1, *array.shape[2:]) for array in arrays]
    return flat[0] if len(flat) == 1 else namespace(flat).concatenate(flat)


def _search(design: Array, side: Array, used: Array) -> _Search:
    xp = namespace(design, side, used)

    def step(search: _Search) -> _Search:
        eta = _times(design, search.beta)
        odds = xp.exp(-xp.abs(eta))
        small, large = odds / (1 + odds), 1 / (1 + odds)
        own, other = xp.where(side * eta > 0, large, small), xp.where(side * eta > 0, small, large)
        residual = xp.where(side == 0, xp.sign(eta) * (small - 0.5), side * other)
        information, score = _weighted_sums(design, only(used, small * large), only(used, residual))
        inverse, determined = invert(information)
        change, is_regular = _times(inverse, score), determined.all()
        overlaps = is_regular & (only(used, own * side * _times(design, change)).max() < 0.8)
        moved = either(is_regular, (search.beta + change, change), (search.beta, search.step))
        return _Search(*moved, search.steps + 1, overlaps, is_regular)

    def going(search: _Search) -> Array:
        return search.is_regular & ~search.overlaps & (search.steps < _MOST_STEPS)

    zeros = xp.zeros(design.shape[-1], float)
    return loop(going, step, _Search(zeros, zeros, xp.int32(0), xp.asarray(False), xp.asarray(True)))


def _direction(search: _Search, design: Array, side: Array, used: Array) -> Array:
    """Zero unless it separates."""
    xp, found = namespace(design, side, used), 0 * search.step
    for direction in (search.beta, search.step):
        moves = only(used, _times(design, direction))
        contrary = xp.where(side == 0, xp.abs(moves), -side * moves).max()
        found = xp.where(contrary < _CONTRARY * xp.abs(moves).max(), direction, found)
    return xp.where(search.overlaps, 0, xp.nan_to_num(found))


def _times(matrix: Array, vector: Array) -> Array:
    return matmul(matrix, vector[:, None])[..., 0]


def _weighted_sums(design: Array, weights: Array, residuals: Array) -> tuple[Array, Array]:
    """X'WX and X'r."""
    if namespace(design, weights) is np:
        return cross_products(design * weights[:, None], design), residuals @ design  # type: ignore[arg-type, return-value]
    if (size := design.shape[-1]) > FUSED_SIZE:
        design = design.reshape(-1, size)
        return (design * weights.reshape(-1, 1)).T @ design, residuals.ravel() @ design
    columns = [design[..., column] for column in range(size)]
    information = [[(weights * first * second).sum() for second in columns] for first in columns]
    return jnp.array(information), jnp.array([(residuals * column).sum() for column in columns])
