"""Under working independence U_i is a sum over rows. Clusters of very different sizes are then solved in equal pieces.

That spares most of the padding, and adds no shape to compile.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.clusters import Clusters, Group, Packed
from gee_jax.engine.joint_problem import Model, ModelData, bind
from gee_jax.engine.problem import Linearization, Problem
from gee_jax.engine.solution import Root
from gee_jax.models.gee import GEE, is_plain_gee
from gee_jax.solver.newton import find_root
from gee_jax.solver.separation import unless_separated
from gee_jax.solver.solve import Solver
from gee_jax.sweep.padding import reach_of
from gee_jax.tracing.stages.stage import stored

_WIDTHS = (32, 64, 128)
_PIECE_ROWS = 16  # that cost as much as one more piece
_MOST_LEFT = 0.7  # of the cost of whole clusters
_FEWEST_ROWS = 2_000_000  # in a whole run, or sharing a stage between scenarios is worth more
_MOST_OWNERS = 2**16  # clusters × pieces


@dataclass(frozen=True)
class InPieces:
    """A stage in place of `analyse`."""

    counts: tuple[int, ...]  # of each cluster's pieces
    width: int

    def __call__(self, fitting: tuple[Model, Solver], data: Clusters) -> Root:
        (model, solver), (group,) = fitting, data.groups
        owner = np.repeat(np.arange(len(self.counts)), self.counts)
        within = np.concatenate([np.arange(count) for count in self.counts])

        def cut(whole: Array, padding: str = "edge") -> Array:
            spare = [(0, 0), (0, -whole.shape[1] % self.width), *[(0, 0)] * (whole.ndim - 2)]
            return jnp.pad(whole, spare, padding).reshape(len(whole), -1, self.width, *whole.shape[2:])[owner, within]

        pieces = Packed([Group(jax.tree.map(cut, group.columns), cut(group.mask, "constant"))])
        problem, start = bind(model, pieces, solver.exact)
        by_cluster = _ByCluster(problem, jax.nn.one_hot(owner, len(self.counts), axis=0))
        return unless_separated(problem, find_root(by_cluster, solver.improved(problem, start), solver.settings))


class _ByCluster(NamedTuple):
    problem: Problem
    owners: Array  # [clusters, pieces]

    def total(self, flat: Array) -> Array:
        return self.problem.total(flat)

    def linearize(self, flat: Array) -> Linearization:
        scores, bread, omegas, _ = self.problem.linearize(flat)
        return Linearization(
            self.owners @ scores, bread, None if omegas is None else jnp.tensordot(self.owners, omegas, 1)
        )


def in_pieces(
    model: Model, solver: Solver, example: ModelData, first: Callable[[], ModelData], replicates: int
) -> InPieces | None:
    """None where it would gain little. `example` and `first()` are batches, as they are laid out for the solver."""
    if solver.exact:  # it alone passes on the scale's share of p, which differs between pieces and clusters
        return None
    if not (adds_up_by_rows(model) and isinstance(example, Clusters) and len(example.groups) == 1):
        return None
    mask, design = np.asarray(example.mask), np.asarray(example.columns.get("x", example.mask))
    if len(stored(mask)) > 1 or stored(design).shape[2] == 1 or mask[0].size * replicates < _FEWEST_ROWS:
        return None  # a design that is constant in each cluster already costs nothing by the row
    data = first()
    assert isinstance(data, Clusters)
    reach = reach_of(np.asarray(data.mask[0]))
    cost, width = min(((width + _PIECE_ROWS) * (-(-reach // width)).sum(), width) for width in _WIDTHS)
    counts = -(-reach // width)
    if cost > _MOST_LEFT * mask[0].size or len(counts) * counts.sum() > _MOST_OWNERS:
        return None
    return InPieces(tuple(counts.tolist()), width)


def adds_up_by_rows(model: Model) -> TypeGuard[GEE]:
    return is_plain_gee(model) and model.corr.is_independence and not model.firth
