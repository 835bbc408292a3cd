"""Several problems side by side, on partly overlapping clusters, and the binding of any model to its data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import PyTree

from gee_jax.engine.chunks import Fold, only, spans_of
from gee_jax.engine.clusters import Clusters
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import System
from gee_jax.engine.layout import Blocks, Layout
from gee_jax.engine.problem import Linearization, OmegaFunction, Problem
from gee_jax.errors import DataError, listing
from gee_jax.types import Numbers, Theta


class Joint(eqx.Module):
    """Several systems for the same clusters, with U_i stacked and a block-diagonal bread (Ristl et al.).

    Solve it on a dict with one `Clusters` for each system. Cluster i is the same unit in all of them, and is absent
    from a model where its mask is all false.

    Args:
        systems: The systems by name.

    Examples:
        >>> import gee_jax as gj
        >>> mean = gj.Equation(lambda theta, row: row["y"] - theta, 0.0)
        >>> data = gj.Clusters({"y": [[1.0], [2.0], [6.0]]}), gj.Clusters({"y": [[2.0], [4.0], [9.0]]})
        >>> print(gj.solve(gj.models.Joint({"a": mean, "b": mean}), {"a": data[0], "b": data[1]}).coef.round(2))
        [3. 5.]
    """

    names: tuple[str, ...] = eqx.field(static=True)
    systems: tuple["System | Joint", ...]

    def __init__(self, systems: Mapping[str, "System | Joint"]) -> None:
        if not isinstance(systems, Mapping) or not systems:
            raise DataError('Joint needs a dict of systems, as in Joint({"pain": GEE(), "clearance": GEE()}).')
        self.names, self.systems = tuple(systems), tuple(systems.values())


Model: TypeAlias = System | Joint
ModelData: TypeAlias = Clusters | Mapping[str, Clusters]


def has_steps(model: Model) -> bool:
    if isinstance(model, Joint):
        return any(map(has_steps, model.systems))
    return not all(equation.smooth for equation in model.blocks().values())


def joint_layout(names: Sequence[str], layouts: Sequence[Layout]) -> Layout:
    """No block keeps `information`: a block-diagonal Ω_i is not the variance of the stacked U_i."""
    return Layout(
        tuple(
            replace(block, part=(name, *block.part), information=False)
            for name, layout in zip(names, layouts, strict=True)
            for block in layout.blocks
        )
    )


class JointProblem(Problem):
    parts: tuple[Problem, ...]
    slots: tuple[Array, ...]  # for each part, the joint slot of each of its own; `count` for an empty one
    count: int = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def split(self, flat: Numbers) -> list[tuple[Problem, PyTree]]:
        spans = spans_of(part.layout.size for part in self.parts)
        return [(part, flat[span]) for part, span in zip(self.parts, spans, strict=True)]

    def _spread(self, values: Sequence[Array]) -> list[Array]:
        """Moves each part's per-cluster values to the joint slots, with zeros where a cluster is absent."""
        pairs = zip(values, self.slots, strict=True)
        return [jnp.zeros((self.count, *v.shape[1:]), v.dtype).at[slot].add(v, mode="drop") for v, slot in pairs]

    @property
    def has_sample_level(self) -> bool:
        return any(part.has_sample_level for part in self.parts)

    @property
    def has_penalty(self) -> bool:
        return any(part.has_penalty for part in self.parts)

    @property
    def has_steps(self) -> bool:
        return any(part.has_steps for part in self.parts)

    def smoothed(self, smoothing: PyTree) -> "JointProblem":
        pairs = zip(self.parts, smoothing, strict=True)
        return replace(self, parts=tuple(part if own is None else part.smoothed(own) for part, own in pairs))

    @property
    def work(self) -> int:
        return sum(part.work for part in self.parts)

    def sizes(self) -> Array:
        return jnp.stack(self._spread([part.sizes() for part in self.parts])).sum(0)

    def expose(self, flat: Numbers) -> Theta:
        return Blocks(zip(self.names, (part.expose(own) for part, own in self.split(flat)), strict=True))

    def scores(self, flat: Array) -> Array:
        return jnp.concatenate(self._spread([part.scores(own) for part, own in self.split(flat)]), axis=1)

    def total(self, flat: Array) -> Array:
        return jnp.concatenate([part.total(own) for part, own in self.split(flat)])

    def linearize(self, flat: Array) -> Linearization:
        parts = [part.linearize(own) for part, own in self.split(flat)]
        if not self.has_penalty:
            return self.joined(parts)
        nothing = (Linearization(jnp.zeros_like(part.scores), jnp.zeros_like(part.bread), None) for part in parts)
        penalties = [part.penalty or zero for part, zero in zip(parts, nothing, strict=True)]
        return self.joined(parts)._replace(penalty=self.joined(penalties))

    def joined(self, parts: Sequence[Linearization]) -> Linearization:
        scores = jnp.concatenate(self._spread([part.scores for part in parts]), axis=1)
        each = [part.omegas for part in parts if part.omegas is not None]
        omegas = _block_diagonals(self._spread(each)) if len(each) == len(parts) else None
        return Linearization(scores, block_diag(*(part.bread for part in parts)), omegas)

    def fold_omegas(self, flat: Array, fn: OmegaFunction, items: PyTree) -> Fold:
        each = [part.fold_omegas(own, lambda omegas, *_: (omegas, None), None)[0] for part, own in self.split(flat)]
        return fn(_block_diagonals(self._spread(each)), items, jnp.ones(self.count, dtype=bool))

    def _owner(self, flat: Array, block: int) -> tuple[Problem, Array, int]:
        return [(part, own, k) for part, own in self.split(flat) for k in range(len(part.layout.blocks))][block]

    def diagonal_block(self, flat: Array, block: int) -> tuple[Array, Array]:
        part, own, index = self._owner(flat, block)
        return part.diagonal_block(own, index)

    def objective(self, flat: Array, block: int, anchor: Array) -> Array:
        part, own, index = self._owner(flat, block)
        return part.objective(own, index, anchor)

    def _by_part(self, values: Array) -> list[tuple[Problem, Array]]:
        pairs = zip(self.parts, self.slots, strict=True)
        return [(part, only(slot < self.count, values[jnp.minimum(slot, self.count - 1)])) for part, slot in pairs]

    def keeping(self, kept: Array) -> "JointProblem":
        return replace(self, parts=tuple(part.keeping(own > 0) for part, own in self._by_part(kept)))

    def repeating(self, counts: Array, most: int) -> "JointProblem":
        # A refit needs only the root, which does not depend on how the parts' clusters are matched.
        parts = tuple(part.repeating(own, most) for part, own in self._by_part(counts))
        slots = tuple(jnp.arange(len(part.sizes())) for part in parts)
        return replace(self, parts=parts, slots=slots, count=max(map(len, slots)))


def _block_diagonals(matrices: Sequence[Array]) -> Array:
    spans = spans_of(matrix.shape[-1] for matrix in matrices)
    margins = [((0, 0), (0, 0), (span.start, spans[-1].stop - span.stop)) for span in spans]
    return jnp.concatenate(list(map(jnp.pad, matrices, margins)), axis=1)


def bind(system: Model, clusters: ModelData, exact: bool) -> tuple[Problem, Array]:
    """Binds a system to its data, and returns the starting value too."""
    if isinstance(system, System):
        if not isinstance(clusters, Clusters):
            raise DataError(f"The data must be gj.Clusters, not {type(clusters).__name__}. For a table, use gj.fit.")
        return DataProblem.bind(system.beside(clusters.groups[0].columns).resolved(), clusters, exact)
    if not isinstance(system, Joint):
        raise DataError(f"Expected an Equation, a stack or a system from gj.models, not {type(system).__name__}.")
    if not isinstance(clusters, Mapping) or set(clusters) != set(system.names):
        raise DataError(f"A joint system needs a dict with gj.Clusters for each of {listing(system.names)}.")
    named = zip(system.names, system.systems, strict=True)
    parts, starts = zip(*(bind(part, clusters[name], exact) for name, part in named), strict=True)
    count, *others = {len(part.sizes()) for part in parts}
    if others:
        raise DataError("The parts of a joint system need the same number of clusters. Mask those that are absent.")
    layout = joint_layout(system.names, [part.layout for part in parts])
    return JointProblem(layout, parts, (jnp.arange(count),) * len(parts), count, system.names), jnp.concatenate(starts)
