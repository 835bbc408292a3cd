"""A system bound to clustered data: U_i, Ω_i and the bread by autodiff."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.advice import explaining
from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import Fold, chunk_length, fold_chunks, join_folds, matrices_at_once, only
from gee_jax.engine.clusters import SLOT, AllClusters, Clusters, Group, Rows, all_rows, split_by_group
from gee_jax.engine.equation import (
    AssembledEquation,
    Assembly,
    ExactForm,
    Start,
    System,
    is_built_in,
    is_start_function,
)
from gee_jax.engine.layout import Block, Blocks, Layout
from gee_jax.engine.linalg import invert, matmul, transpose
from gee_jax.engine.problem import Linearization, OmegaFunction, Problem
from gee_jax.engine.scores import BoundBlock, Parts, combine_each, replaced
from gee_jax.engine.smoothing import Order, Reads, Smoothing, spread_over
from gee_jax.errors import DataError
from gee_jax.tracing.dependence import depends_on
from gee_jax.tracing.marks import holding_working_factors, working
from gee_jax.types import Numbers, Theta

# Up to this much work, one forward pass gives every Ω_i and the model is compiled only once.
SINGLE_PASS_WORK = 2**22
_DRAWS_EACH = 8

Chunk = tuple[Rows, Array]  # the columns and the mask of some clusters


class Slopes(NamedTuple):
    """Products with the Ω_i of some clusters, which are never formed."""

    along: Callable[[Array], Array]  # Ω_i g for rows g: `[r, P]` to `[k, r, P]`
    of: Callable[[Array], Array]  # a'Ω_i for each cluster's own rows a: `[k, r, P]` to `[k, r, P]`


class DataProblem(Problem):
    """A small one is differentiated in a single pass, and a large one in chunks of clusters."""

    system: System
    groups: tuple[Group, ...]
    prepared: tuple[Rows, ...]  # for each group, the columns from cluster-level `prepare` functions
    sample: tuple[Rows, Array, Array] | None  # all rows, their mask and their slots, for sample-level blocks
    exact: bool = eqx.field(static=True)
    pairwise: bool = eqx.field(static=True)  # some block may work on the pairs of a cluster's rows
    all_clusters: Numbers | None = None  # their number, where this is a shard that holds only some
    dependence: Reads | None = eqx.field(static=True, default=None)  # only where some block has steps
    smoothing: Smoothing | None = None  # without it, those blocks have only the slope between their steps

    @classmethod
    def bind(cls, system: System, clusters: Clusters, exact: bool) -> tuple["DataProblem", Array]:
        """Returns the problem and its starting value."""
        groups = clusters.groups if clusters.is_filled else tuple(group.filled() for group in clusters.groups)
        prepared = tuple(_prepare(system, "cluster", group.columns, group.mask) for group in groups)
        rows, mask, _ = all_rows(list(map(Group.with_columns, groups, prepared)))
        if is_built_in(system) and "x" in rows and rows["x"].ndim < 2:
            raise DataError(
                f"{type(system).__name__} reads its design from the column 'x', which needs a vector for each row and "
                "has one number. Give it a last axis of covariates, or fit a formula instead."
            )
        theta, blocks = Blocks(), []
        for name, equation in system.blocks().items():
            start = Start(equation.init, equation.written_order)
            if is_start_function(equation.init):
                with explaining(name):
                    start = Start.of(equation.init(system.expose(theta), rows, mask))
            theta[name] = start.value
            blocks.append(Block.describe(name, equation, start))
        layout = Layout(tuple(blocks))
        if not layout.is_reported.any():
            raise DataError("Every block is a nuisance block. Leave nuisance=False on those to be reported.")
        sample = _whole_sample(system, groups, prepared)
        problem = cls(layout, system, groups, prepared, sample, exact, system.pairs_rows())
        return problem.for_system(system), layout.flatten(theta)

    def for_system(self, system: System) -> "DataProblem":
        """For the same blocks, of which others may be declared to have steps."""
        problem = replace(self, system=system, smoothing=None)
        if all(equation.smooth for equation in system.blocks().values()):
            return problem
        if len(self.layout.blocks) == 1:
            return replace(problem, dependence=((True,),))
        parts = tuple(jax.ShapeDtypeStruct((each.size,), jnp.result_type(float)) for each in self.layout.blocks)
        reads = (depends_on(partial(problem._penalised_total, block), parts) for block in problem.blocks)  # noqa: SLF001
        return replace(problem, dependence=tuple(tuple(each.tolist()) for each in reads))

    def thinned(self, stride: int) -> "DataProblem":
        """With one cluster in so many. For the host, and a problem that can be divided."""
        whole = jax.device_get((self.groups, self.prepared))
        return self._on(*jax.device_put(jax.tree.map(lambda array: np.ascontiguousarray(array[::stride]), whole)))

    def _on(self, groups: Sequence[Group], prepared: Sequence[Rows]) -> "DataProblem":
        sample = _whole_sample(self.system, groups, prepared)
        return replace(self, groups=tuple(groups), prepared=tuple(prepared), sample=sample)

    @property
    def blocks(self) -> list[BoundBlock]:
        equations = enumerate(self.system.blocks().values())
        return [BoundBlock(self.system, self.layout, equation, number) for number, equation in equations]

    @property
    def has_sample_level(self) -> bool:
        return self.sample is not None

    @property
    def has_penalty(self) -> bool:
        return any(equation.penalty is not None for equation in self.system.blocks().values())

    @property
    def has_steps(self) -> bool:
        return self.dependence is not None

    @property
    def order(self) -> Order:
        assert self.dependence is not None
        equations = self.system.blocks().values()
        exact = [each.exact_form is not None for each in equations]
        return Order.of(self.layout, [not each.smooth for each in equations], self.dependence, exact)

    def smoothed(self, smoothing: Smoothing | None) -> "DataProblem":
        return replace(self, smoothing=smoothing)

    @property
    def padded_rows(self) -> int:
        return sum(group.mask.size for group in self.groups)

    def sizes(self) -> Array:
        return namespace(self.groups).concatenate([group.mask.sum(1) for group in self.groups])

    def expose(self, flat: Numbers) -> Theta:
        return self.system.expose(self.layout.unflatten(flat))

    def data(self) -> list[Chunk]:
        return [(group.columns, group.mask) for group in map(Group.with_columns, self.groups, self.prepared)]

    def _on_chunk(self, block: BoundBlock, parts: Parts, rows: Rows, mask: Array) -> Array:
        scores = jax.vmap(block.on_cluster, (None, 0, 0))(parts, rows, mask)
        return self._adjusted(block, parts, scores, mask.any(1))

    def _summed(self, block: BoundBlock, parts: Parts, data: Chunk, fresh: Array) -> tuple[Array, Array]:
        """ΣU_i over the fresh clusters of a chunk, and every U_i."""
        if not block.is_combination:
            scores = self._on_chunk(block, parts, *data)
            return jnp.ones(len(scores)) @ only(fresh, scores), scores  # XLA vectorises a product, but not a sum
        designs, values = jax.vmap(block.factors, (None, 0, 0))(parts, *data)
        stacked = [design.reshape(data[1].size, -1) for design in designs]
        total = combine_each(stacked, [only(fresh, each).ravel() for each in values])
        return total, jax.vmap(combine_each)(designs, values)

    def _adjusted(self, block: BoundBlock, parts: Parts, scores: Array, live: Array) -> Array:
        if block.equation.adjustment is None:
            return scores
        count = (self.sizes() > 0).sum() if self.all_clusters is None else self.all_clusters
        return scores + only(live, block.adjustment(parts)[None, :] / count)

    def block_scores(self, block: BoundBlock, parts: Parts) -> Array:
        if block.is_moments:
            with holding_working_factors():
                moments, slope = self.moments(block, parts)
            return matmul(moments, working(efficient_weights(moments, slope)))
        if block.equation.level != "sample":
            return jnp.concatenate([self._on_chunk(block, parts, *data) for data in self.data()])
        assert self.sample is not None
        rows, mask, slot = self.sample
        live = self.sizes() > 0
        scores = jax.ops.segment_sum(only(mask, block.contribution(parts, rows, mask)), slot, len(live))
        return self._adjusted(block, parts, scores, live)

    def moments(self, block: BoundBlock, parts: Parts) -> tuple[Array, Array]:
        """For a block of `Moments`: g_i, and the derivative of their sum in the block's own parameters."""

        def total(own: Array) -> tuple[Array, Array]:
            moved = replaced(parts, block.number, own)
            moments = jnp.concatenate([self._on_chunk(block, moved, *data) for data in self.data()])
            return moments.sum(0), moments

        return jax.jacfwd(total, has_aux=True)(parts[block.number])[::-1]

    def _all_scores(self, parts: Parts, chunk: Chunk | None = None) -> Array:
        return jnp.concatenate([self._block_scores(block, chunk, parts) for block in self.blocks], axis=1)

    def scores(self, flat: Array) -> Array:
        scores = self._all_scores(self.layout.split(flat))
        return scores + self._shared(self._penalty(flat)) if self.has_penalty else scores

    def _penalty(self, flat: Array) -> Array:
        clusters = AllClusters(self.data())
        return jnp.concatenate([block.penalty(self.layout.split(flat), clusters) for block in self.blocks])

    def _shared(self, total: Array) -> Array:
        live = self.sizes() > 0
        return only(live, total[None, :] / live.sum())

    def _penalised_total(self, block: BoundBlock, parts: Parts) -> Array:
        return self.block_scores(block, parts).sum(0) + block.penalty(parts, AllClusters(self.data()))

    def total(self, flat: Array) -> Array:
        if self._is_single_pass:
            return self.scores(flat).sum(0)
        parts = self.layout.split(flat)

        def on_chunk(data: Chunk, _: None, fresh: Array) -> tuple[None, Array]:
            return None, jnp.concatenate([self._summed(block, parts, data, fresh)[0] for block in self.blocks])

        return self._fold(on_chunk, None, 4)[1]

    def totals(self, points: Array) -> Array:
        """ΣU_i at each point, for the blocks that are `searched`, and zero for the others."""
        searched = self.order.searched
        wanted = [block for block in self.blocks if searched[block.span.start]]

        def joined(parts: list[Array]) -> Array:
            return spread_over(searched, jnp.concatenate(parts).T, 0.0)

        def on_chunk(data: Chunk, _: None, fresh: Array) -> Fold:
            return None, joined([self._totals_at(block, data, fresh, points) for block in wanted])

        def on_some(points: Array, _: Array) -> Fold:
            return joined([self._totals_at(block, None, None, points) for block in wanted]), None

        if self.is_indivisible:
            return fold_chunks(on_some, points, chunk_length(self._evaluation(self.data())))[0]
        return self._fold(on_chunk, None, len(points))[1]

    def _scores_at(self, block: BoundBlock, chunk: Chunk | None, points: Array) -> Array:
        """`[K, size, points]`. With the points innermost, it is three times as fast."""
        parts = jax.vmap(self.layout.split)(points)
        if block.equation.level == "sample" or block.is_moments or block.equation.adjustment is not None:
            return jax.vmap(partial(self._block_scores, block, chunk), out_axes=-1)(parts)
        on_clusters = jax.vmap(jax.vmap(block.on_cluster, (0, None, None), -1), (None, 0, 0))
        return jnp.concatenate([on_clusters(parts, *data) for data in ([chunk] if chunk else self.data())])

    def _totals_at(self, block: BoundBlock, chunk: Chunk | None, fresh: Array | None, points: Array) -> Array:
        """`[size, points]`, over the fresh clusters of a chunk, or else over all and with any penalty."""
        scores = self._scores_at(block, chunk, points)
        totals = jnp.tensordot(jnp.ones(len(scores)), scores if fresh is None else only(fresh, scores), 1)
        if chunk is None and block.equation.penalty is not None:
            clusters = AllClusters(self.data())
            totals += jax.vmap(lambda flat: block.penalty(self.layout.split(flat), clusters), out_axes=-1)(points)
        return totals

    def _evaluation(self, data: Sequence[Chunk]) -> int:
        """A bound on the numbers that the equations keep at one point."""
        return sum(len(mask) * self._work(mask, 1) for _, mask in data)

    def _is_smoothed(self, block: BoundBlock) -> bool:
        return self.smoothing is not None and not block.equation.smooth

    def _smoothed_slope(
        self, block: BoundBlock, chunk: Chunk | None, flat: Array, values: Callable[..., Array]
    ) -> Array:
        """`values` is `_scores_at` or `_totals_at`, which gets the data with any anchors."""
        assert self.smoothing is not None
        own = self.smoothing._replace(weights=self.smoothing.weights * self.order.reads[None, block.span.start])
        problem, size = self, self._evaluation([chunk] if chunk else self.data())
        if isinstance(function := block.equation.fn, Assembly) and block.equation.level == "cluster":
            anchors = jax.vmap(partial(function.anchors, block.theta(self.layout.split(flat))))
            if chunk:
                chunk = Rows({**chunk[0], **anchors(*chunk)}), chunk[1]
            else:
                pairs = zip(self.prepared, self.data(), strict=True)
                problem = replace(self, prepared=tuple(Rows({**old, **anchors(*data)}) for old, data in pairs))
        return own.slope(lambda points: values(problem, block, chunk, points=points), flat, size)

    def _block_scores(self, block: BoundBlock, chunk: Chunk | None, parts: Parts) -> Array:
        return self._on_chunk(block, parts, *chunk) if chunk else self.block_scores(block, parts)

    def _forward(self, flat: Array, chunk: Chunk | None = None) -> tuple[Array, Array]:
        """U_i and Ω_i by forward mode, one block of columns at a time."""
        parts, scores = self.layout.split(flat), jax.jit(lambda parts: self._all_scores(parts, chunk), inline=True)
        columns = []
        for block in self.blocks:

            def slope(tangent: Array, number: int = block.number) -> tuple[Array, Array]:
                return jax.jvp(lambda own: scores(replaced(parts, number, own)), (parts[number],), (tangent,))

            with holding_working_factors(not self.exact):
                values, slopes = jax.vmap(slope, out_axes=(None, 2))(-jnp.eye(block.block.size))
            columns.append(slopes)
        omegas = jnp.concatenate(columns, axis=2)
        for block in self.blocks:
            span = block.span
            if self._is_smoothed(block):
                rows = -self._smoothed_slope(block, chunk, flat, DataProblem._scores_at)
                omegas = jnp.concatenate([omegas[:, : span.start], rows, omegas[:, span.stop :]], axis=1)
            if block.equation.symmetric:
                omegas = omegas.at[:, span, span].set((omegas[:, span, span] + transpose(omegas[:, span, span])) / 2)
        return values, omegas

    def _work(self, mask: Array, directions: int) -> int:
        """A bound on the numbers that differentiating one cluster keeps, allowing for work on pairs of rows."""
        width = mask.shape[1]
        return width * max(width if self.pairwise else 1, directions) * self.layout.size

    @property
    def work(self) -> int:
        return sum(len(group.mask) * self._work(group.mask, self._directions) for group in self.groups)

    @property
    def _directions(self) -> int:
        """Of a derivative. A smoothed one takes many draws for each parameter."""
        return self.layout.size * (_DRAWS_EACH if self.has_steps else 1)

    @property
    def _is_single_pass(self) -> bool:
        return self.is_indivisible or (self.work <= SINGLE_PASS_WORK and self.all_clusters is None)

    @property
    def _keeps_omegas(self) -> bool:
        """A smoothed bread costs nearly as much as every Ω_i, so these are kept if they are not too many."""
        numbers = sum(len(group.mask) for group in self.groups) * self.layout.size**2
        return self.smoothing is not None and self.all_clusters is None and numbers <= SINGLE_PASS_WORK

    @property
    def is_indivisible(self) -> bool:
        """Whether Ω_i can only be had whole, and for all clusters at once."""
        sees_all = self.sample is not None or self.has_penalty
        return sees_all or any(block.equation.symmetric or block.is_moments for block in self.blocks)

    def _fold(self, fn: Callable[..., Fold], items: PyTree, directions: int, least: int = 1) -> Fold:
        """Applies `fn(data, items, fresh)` to chunks of every group, of at least `least` clusters."""
        folds = []
        for data, own in zip(self.data(), split_by_group(self.groups, items), strict=True):
            length = max(least, chunk_length(self._work(data[1], directions)))
            folds.append(fold_chunks(lambda chunk, fresh: fn(chunk[0], chunk[1], fresh), (data, own), length))
        return join_folds(folds)

    def linearize(self, flat: Array) -> Linearization:
        if self._is_single_pass:
            scores, omegas = self._forward(flat)
            if not self.has_penalty:
                return Linearization(scores, omegas.sum(0), omegas)
            with holding_working_factors(not self.exact):
                slope, total = jax.jacfwd(lambda flat: (self._penalty(flat),) * 2, has_aux=True)(flat)
            penalty = Linearization(self._shared(total), -slope, None)
            return Linearization(scores + penalty.scores, omegas.sum(0) + penalty.bread, omegas, penalty)
        if self._keeps_omegas:
            omegas = self.fold_omegas(flat, lambda each, *_: (each, None), None)[0]
            return Linearization(self.scores(flat), jnp.tensordot(jnp.ones(len(omegas)), omegas, 1), omegas)

        def on_chunk(data: Chunk, _: None, fresh: Array) -> tuple[Array, Array]:
            with holding_working_factors(not self.exact):
                slopes, scores = zip(*(self._summed_slope(b, flat, data, fresh) for b in self.blocks), strict=True)
            return jnp.concatenate(scores, axis=1), -jnp.concatenate(slopes)

        scores, bread = self._fold(on_chunk, None, 8)
        return Linearization(scores, bread, None)

    def _summed_slope(self, block: BoundBlock, flat: Array, data: Chunk, fresh: Array) -> tuple[Array, Array]:
        """Solving needs only ΣΩ_i, and reverse mode gives that without an array per cluster."""

        def total(flat: Array) -> tuple[Array, Array]:
            return self._summed(block, self.layout.split(flat), data, fresh)

        if self._is_smoothed(block):
            slope = self._smoothed_slope(block, data, flat, partial(DataProblem._totals_at, fresh=fresh))
            return slope, total(flat)[1]
        try:
            if block.is_combination:
                slope, scores = self._combined_slope(block, flat, data, fresh)
            else:
                slope, scores = jax.jacrev(total, has_aux=True)(flat)
        except ValueError:  # a while loop has no reverse mode; any other fault comes up again
            return jax.jacfwd(total, has_aux=True)(flat)
        if block.selects:  # a NaN that `where` discards spoils only reverse mode
            sound = jnp.isfinite(slope).all() | ~jnp.isfinite(scores).all()
            slope = jax.lax.cond(sound, lambda: slope, lambda: jax.jacfwd(total, has_aux=True)(flat)[0])
        return slope, scores

    def _combined_slope(self, block: BoundBlock, flat: Array, data: Chunk, fresh: Array) -> tuple[Array, Array]:
        """X'∂v/∂θ', by pulling back each column of X."""

        def values_and_designs(flat: Array) -> tuple[list[Array], list[Array]]:
            return jax.vmap(block.factors, (None, 0, 0))(self.layout.split(flat), *data)[::-1]

        values, pull_back, designs = jax.vjp(values_and_designs, flat, has_aux=True)

        def pulled(predictor: int, column: Array) -> Array:
            own = only(fresh, column)
            return pull_back([own if each == predictor else jnp.zeros_like(own) for each in range(len(designs))])[0]

        slopes = [jax.vmap(partial(pulled, predictor), -1)(design) for predictor, design in enumerate(designs)]
        return jnp.concatenate(slopes), jax.vmap(combine_each)(designs, values)

    def fold_omegas(self, flat: Array, fn: OmegaFunction, items: PyTree) -> Fold:
        if self._is_single_pass:
            omegas = self._forward(flat)[1]
            return fn(omegas, items, jnp.ones(len(omegas), dtype=bool))
        size = self.layout.size

        def on_chunk(data: Chunk, *rest: PyTree) -> Fold:
            length = chunk_length(self._work(data[1], self._directions))
            return fn(fold_chunks(lambda part, _: (self._forward(flat, part)[1], None), data, length)[0], *rest)

        return self._fold(on_chunk, items, size, min(size, matrices_at_once(size)))

    def fold_slopes(self, flat: Array, fn: Callable[[Slopes, PyTree, Array], Fold], items: PyTree, rank: int) -> Fold:
        """Like `fold_omegas`, for products with `rank` rows at a time."""

        def on_chunk(data: Chunk, *rest: PyTree) -> Fold:
            def along(direction: Array) -> Array:
                return -jax.jvp(lambda flat: self._all_scores(self.layout.split(flat), data), (flat,), (direction,))[1]

            def of(rows: Array, cluster: Chunk) -> Array:
                alone = jax.tree.map(lambda array: array[None], cluster)
                pull_back = jax.vjp(lambda flat: self._all_scores(self.layout.split(flat), alone)[0], flat)[1]
                return -jax.vmap(pull_back)(rows)[0]

            with holding_working_factors(not self.exact):
                return fn(Slopes(jax.vmap(along, out_axes=1), lambda rows: jax.vmap(of)(rows, data)), *rest)

        return self._fold(on_chunk, items, rank, min(self.layout.size, matrices_at_once(self.layout.size)))

    def diagonal_block(self, flat: Array, block: int) -> tuple[Array, Array]:
        parts, bound = self.layout.split(flat), self.blocks[block]

        def total(own: Array) -> tuple[Array, Array]:
            value = self._penalised_total(bound, replaced(parts, block, own))
            return -value, value

        if self._is_smoothed(bound):
            slope = self._smoothed_slope(bound, None, flat, partial(DataProblem._totals_at, fresh=None))
            return self._penalised_total(bound, parts), -slope[:, bound.span]
        with holding_working_factors(not self.exact):
            return jax.jacfwd(total, has_aux=True)(parts[block])[::-1]

    def objective(self, flat: Array, block: int, anchor: Array) -> Array:
        bound, parts, count = self.blocks[block], self.layout.split(flat), self.sizes().sum()
        if not bound.is_loss:
            return jnp.square(self._penalised_total(bound, parts) / count).sum() / 2
        if bound.equation.level == "sample":
            assert self.sample is not None
            loss = only(self.sample[1], bound.loss(parts, *self.sample[:2])).sum()
        else:
            losses = jax.vmap(lambda rows, mask: bound.on_cluster(parts, rows, mask, loss=True))
            loss = jnp.concatenate([losses(*data) for data in self.data()]).sum()
        return (loss if bound.equation.adjustment is None else loss + bound.adjustment_as_loss(parts, anchor)) / count

    def exact_form(self, block: BoundBlock, parts: Parts) -> ExactForm:
        """Of all rows."""
        assert block.equation.exact_form is not None
        groups = [jax.vmap(partial(block.equation.exact_form, block.theta(parts)))(*data) for data in self.data()]
        return jax.tree.map(lambda *each: jnp.concatenate([a.reshape(-1, *a.shape[2:]) for a in each]), *groups)

    def made_exact(self, flat: Array) -> Array:
        """With each block that has an `exact_form` at its root, after the blocks that it reads."""
        parts, reads = self.layout.split(flat), np.array(self.dependence)
        for number in np.argsort(np.linalg.matrix_power(reads, len(reads)).sum(1), kind="stable"):
            if (block := self.blocks[number]).equation.exact_form is not None:
                parts = replaced(parts, number, self.exact_form(block, parts).root(parts[number]))
        return jnp.concatenate(parts)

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


def _whole_sample(
    system: System, groups: Sequence[Group], prepared: Sequence[Rows]
) -> tuple[Rows, Array, Array] | None:
    if not (equations := [equation for equation in system.blocks().values() if equation.level == "sample"]):
        return None
    rows, mask, slot = all_rows(list(map(Group.with_columns, groups, prepared)))
    if any(isinstance(equation, AssembledEquation) for equation in equations):
        rows[SLOT] = slot
    return Rows({**rows, **_prepare(system, "sample", rows, mask)}), mask, slot


def efficient_weights(moments: Array, slope: Array) -> Array:
    """−S⁻¹G, with the sign that makes the bread G'S⁻¹G positive. NaN where S is singular.

    With only as many clusters as moments it has an inverse, but J is then the same whatever θ is.
    """
    inverse, determined = invert(moments.T @ moments)
    enough = (moments != 0).any(1).sum() > moments.shape[1]
    return namespace(moments).where(determined.all() & enough, -matmul(inverse, slope), jnp.nan)


def _bootstrap_room(slots: int, total: int) -> int:
    """Room for a group's share of a bootstrap sample. The chance of needing more is below 1e-12."""
    return min(total, slots + math.ceil(8 * math.sqrt(slots)) + 10)


def _repeated_slots(counts: Array, room: int) -> tuple[Array, Array]:
    """Each slot's number `counts` times over, and which of the `room` places are taken."""
    ends, place = jnp.cumsum(counts), jnp.arange(room)
    return jnp.minimum(jnp.searchsorted(ends, place, side="right"), len(counts) - 1), place < ends[-1]


def _prepare(system: System, level: str, rows: Rows, mask: Array) -> Rows:
    columns = Rows()
    for name, equation in system.blocks().items():
        prepare = equation.prepare if equation.level == level else equation.fill if level == "cluster" else None
        if prepare is not None:
            with explaining(name):
                columns.update((jax.vmap(prepare) if level == "cluster" else prepare)(rows, mask))
    return columns
