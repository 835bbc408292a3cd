"""A system bound to clustered data: U_i, Ω_i and the bread by autodiff."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.chunks import chunk_length, fold_chunks, join_folds, only
from gee_jax.engine.clusters import Clusters, Group, Rows, all_rows, split_by_group
from gee_jax.engine.equation import System, as_parameters, is_start_function
from gee_jax.engine.layout import Block, Blocks, Layout
from gee_jax.engine.linalg import transpose
from gee_jax.engine.problem import Linearization, OmegaFunction, Problem
from gee_jax.engine.scores import BoundBlock, explaining
from gee_jax.engine.working import holding_working_factors
from gee_jax.errors import DataError

# Up to this much work, one forward pass gives every Ω_i and the model is compiled only once.
_SINGLE_PASS_WORK = 2**22


class DataProblem(Problem):
    system: System
    groups: tuple[Group, ...]
    prepared: tuple[Rows, ...]  # for each group, the columns from cluster-level `prepare` functions
    sample: tuple[Rows, Array, Array] | None  # all rows, their mask and their slots, for sample-level blocks
    layout: Layout = eqx.field(static=True)
    exact: bool = eqx.field(static=True)

    @classmethod
    def bind(cls, system: System, clusters: Clusters, exact: bool) -> tuple["DataProblem", Array]:
        """Returns the problem and its starting value."""
        groups = clusters.groups if clusters.is_filled else tuple(group.filled() for group in clusters.groups)
        prepared = tuple(_prepare(system, "cluster", group.columns, group.mask) for group in groups)
        rows, mask, _ = all_rows([group.with_columns(extra) for group, extra in zip(groups, prepared, strict=True)])
        theta, blocks = Blocks(), []
        for name, equation in system.blocks().items():
            theta[name] = equation.init
            if is_start_function(equation.init):
                with explaining(name):
                    theta[name] = as_parameters(equation.init(system.expose(theta), rows, mask))
            blocks.append(Block.describe(name, equation, theta[name]))
        layout = Layout(tuple(blocks))
        if not layout.is_reported.any():
            raise DataError("Every block is a nuisance block. Leave nuisance=False on those to be reported.")
        return cls(system, groups, prepared, None, layout, exact)._on(groups, prepared), layout.flatten(theta)

    def _on(self, groups: Sequence[Group], prepared: Sequence[Rows]) -> "DataProblem":
        sample = None
        if any(equation.level == "sample" for equation in self.system.blocks().values()):
            rows, mask, slot = all_rows(groups)
            sample = Rows({**rows, **_prepare(self.system, "sample", rows, mask)}), mask, slot
        return replace(self, groups=tuple(groups), prepared=tuple(prepared), sample=sample)

    @property
    def blocks(self) -> list[BoundBlock]:
        parts = zip(self.system.blocks().values(), self.layout.blocks, self.layout.spans, strict=True)
        return [BoundBlock(self.system, self.layout, *part) for part in parts]

    def sizes(self) -> Array:
        return jnp.concatenate([group.mask.sum(1) for group in self.groups])

    def expose(self, flat: Any) -> Any:
        return self.system.expose(self.layout.unflatten(flat))

    def data(self) -> list[tuple[Rows, Array]]:
        pairs = zip(self.groups, self.prepared, strict=True)
        return [(group.with_columns(extra).columns, group.mask) for group, extra in pairs]

    def _on_chunk(self, block: BoundBlock, flat: Array, rows: Rows, mask: Array) -> Array:
        scores = jax.vmap(block.on_cluster, (None, 0, 0))(flat, rows, mask)
        return self._adjusted(block, flat, scores, mask.any(1))

    def _adjusted(self, block: BoundBlock, flat: Array, scores: Array, live: Array) -> Array:
        if block.equation.adjustment is None:
            return scores
        return scores + only(live, block.adjustment(flat)[None, :] / (self.sizes() > 0).sum())

    def _block_scores(self, block: BoundBlock, flat: Array) -> Array:
        if block.equation.level != "sample":
            return jnp.concatenate([self._on_chunk(block, flat, *data) for data in self.data()])
        assert self.sample is not None
        rows, mask, slot = self.sample
        live = self.sizes() > 0
        scores = jax.ops.segment_sum(only(mask, block.contribution(flat, rows, mask)), slot, len(live))
        return self._adjusted(block, flat, scores, live)

    def scores(self, flat: Array) -> Array:
        return jnp.concatenate([self._block_scores(block, flat) for block in self.blocks], axis=1)

    def _forward(self, scores: Callable[[Array], Array], flat: Array) -> tuple[Array, Array]:
        """U_i and Ω_i by forward mode."""
        with holding_working_factors(not self.exact):
            values, slopes = jax.vmap(lambda t: jax.jvp(scores, (flat,), (t,)), out_axes=(None, 2))(-jnp.eye(len(flat)))
        for block in self.blocks:
            if block.equation.symmetric:
                own = slopes[:, block.span, block.span]
                slopes = slopes.at[:, block.span, block.span].set((own + transpose(own)) / 2)
        return values, slopes

    def _work(self, mask: Array, outputs: int) -> int:
        """A bound on the numbers that differentiating one cluster keeps, allowing for work on pairs of rows."""
        width = mask.shape[1]
        pairwise = any(block.equation.level == "cluster" for block in self.blocks)
        return width * max(width if pairwise else 1, outputs) * self.layout.size

    @property
    def _is_single_pass(self) -> bool:
        work = sum(len(group.mask) * self._work(group.mask, self.layout.size) for group in self.groups)
        whole = self.sample is not None or any(block.equation.symmetric for block in self.blocks)
        return whole or work <= _SINGLE_PASS_WORK

    def linearize(self, flat: Array) -> Linearization:
        if self._is_single_pass:
            scores, omegas = self._forward(self.scores, flat)
            return Linearization(scores, omegas.sum(0), omegas)

        def on_chunk(data: tuple[Rows, Array], fresh: Array) -> tuple[Array, Array]:
            with holding_working_factors(not self.exact):
                slopes, scores = zip(*(self._summed_slope(b, flat, data, fresh) for b in self.blocks), strict=True)
            return jnp.concatenate(scores, axis=1), -jnp.concatenate(slopes)

        folds = [fold_chunks(on_chunk, data, chunk_length(self._work(data[1], 8))) for data in self.data()]
        scores, bread = join_folds(folds)
        return Linearization(scores, bread, None)

    def _summed_slope(self, block: BoundBlock, flat: Array, data: tuple[Rows, Array], fresh: Array) -> Any:
        """Solving needs only ΣΩ_i, and reverse mode gives that without an array per cluster."""

        def total(flat: Array) -> tuple[Array, Array]:
            scores = self._on_chunk(block, flat, *data)
            return only(fresh, scores).sum(0), scores

        try:
            return jax.jacrev(total, has_aux=True)(flat)
        except ValueError:  # a while loop has no reverse mode; any other fault comes up again
            return jax.jacfwd(total, has_aux=True)(flat)

    def fold_omegas(self, flat: Array, fn: OmegaFunction, items: Any) -> tuple[Any, Any]:
        if self._is_single_pass:
            omegas = self._forward(self.scores, flat)[1]
            return fn(omegas, items, jnp.ones(len(omegas), dtype=bool))

        def on_chunk(chunk: tuple[tuple[Rows, Array], Any], fresh: Array) -> tuple[Any, Any]:
            def scores(flat: Array) -> Array:
                return jnp.concatenate([self._on_chunk(block, flat, *chunk[0]) for block in self.blocks], axis=1)

            return fn(self._forward(scores, flat)[1], chunk[1], fresh)

        pieces = zip(self.data(), split_by_group(self.groups, items), strict=True)
        lengths = [chunk_length(self._work(group.mask, self.layout.size)) for group in self.groups]
        return join_folds([fold_chunks(on_chunk, piece, n) for piece, n in zip(pieces, lengths, strict=True)])

    def objective(self, flat: Array, block: int) -> Array:
        bound, count = self.blocks[block], self.sizes().sum()
        if not bound.is_loss or bound.equation.adjustment is not None:
            return jnp.square(self._block_scores(bound, flat).sum(0) / count).sum() / 2
        if bound.equation.level == "sample":
            assert self.sample is not None
            return only(self.sample[1], bound.loss(flat, *self.sample[:2])).sum() / count
        losses = jax.vmap(lambda rows, mask: bound.on_cluster(flat, rows, mask, loss=True))
        return jnp.concatenate([losses(*data) for data in self.data()]).sum() / count

    def keeping(self, kept: Array) -> "DataProblem":
        pieces = zip(self.groups, split_by_group(self.groups, kept), strict=True)
        return self._on([replace(group, mask=group.mask & keep[:, None]) for group, keep in pieces], self.prepared)

    def repeating(self, counts: Array, most: int) -> "DataProblem":
        groups, prepared = [], []
        for group, extra, own in zip(self.groups, self.prepared, split_by_group(self.groups, counts), strict=True):
            room = _bootstrap_room(len(own), most)
            drawn, real = _repeated_slots(own, room)
            group, extra = jax.tree.map(lambda array, drawn=drawn: array[drawn], (group, extra))
            groups.append(replace(group, mask=group.mask & real[:, None]))
            prepared.append(extra)
        return self._on(groups, prepared)


def _bootstrap_room(slots: int, total: int) -> int:
    """Room for a group's share of a bootstrap sample. The chance of needing more is below 1e-12."""
    return min(total, slots + math.ceil(8 * math.sqrt(slots)) + 10)


def _repeated_slots(counts: Array, room: int) -> tuple[Array, Array]:
    """Each slot's number `counts` times over, and which of the `room` places are taken."""
    ends, place = jnp.cumsum(counts), np.arange(room)
    return jnp.minimum(jnp.searchsorted(ends, place, side="right"), len(counts) - 1), place < ends[-1]


def _prepare(system: System, level: str, rows: Rows, mask: Array) -> Rows:
    columns = Rows()
    for name, equation in system.blocks().items():
        if equation.prepare is not None and equation.level == level:
            with explaining(name):
                columns.update((jax.vmap(equation.prepare) if level == "cluster" else equation.prepare)(rows, mask))
    return columns
