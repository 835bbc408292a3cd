"""Several problems side by side, on partly overlapping clusters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import PyTree

from gee_jax.engine.chunks import Fold, only
from gee_jax.engine.equation import System
from gee_jax.engine.layout import Blocks, Layout
from gee_jax.engine.problem import Linearization, OmegaFunction, Problem
from gee_jax.errors import DataError
from gee_jax.types import Numbers, Theta


class Joint(eqx.Module):
    """Several systems for the same clusters, with U_i stacked and a block-diagonal bread (Ristl et al.).

    Solve it on a dict with one `Clusters` for each system. Cluster i is the same unit in all of them, and is absent
    from a model where its mask is all false.

    Args:
        systems: The systems by name.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    systems: tuple["System | Joint", ...]

    def __init__(self, systems: Mapping[str, "System | Joint"]) -> None:
        if not isinstance(systems, Mapping) or not systems:
            raise DataError('Joint needs a dict of systems, as in Joint({"pain": GEE(), "clearance": GEE()}).')
        self.names, self.systems = tuple(systems), tuple(systems.values())


def joint_layout(names: Sequence[str], layouts: Sequence[Layout]) -> Layout:
    """No block keeps `information`: a block-diagonal Ω_i is not the variance of the stacked U_i."""
    return Layout(
        tuple(
            replace(block, part=(name, *block.part), information=False)
            for name, layout in zip(names, layouts, strict=True)
            for block in layout.blocks
        )
    )


def spread(values: Sequence[Array], slots: Sequence[Array], count: int) -> list[Array]:
    """Moves each part's per-cluster values to the joint slots, with zeros where a cluster is absent."""
    pairs = zip(values, slots, strict=True)
    return [jnp.zeros((count, *v.shape[1:]), v.dtype).at[slot].add(v, mode="drop") for v, slot in pairs]


def block_diagonals(matrices: Sequence[Array]) -> Array:
    total, start, rows = sum(m.shape[-1] for m in matrices), 0, []
    for matrix in matrices:
        rows.append(jnp.pad(matrix, ((0, 0), (0, 0), (start, total - start - matrix.shape[-1]))))
        start += matrix.shape[-1]
    return jnp.concatenate(rows, axis=1)


class JointProblem(Problem):
    parts: tuple[Problem, ...]
    slots: tuple[Array, ...]  # for each part, the joint slot of each of its own; `count` for an empty one
    count: int = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def _split(self, flat: Numbers) -> list[tuple[Problem, PyTree]]:
        ends = np.cumsum([part.layout.size for part in self.parts]).tolist()
        return [(part, flat[end - part.layout.size : end]) for part, end in zip(self.parts, ends, strict=True)]

    @property
    def has_sample_level(self) -> bool:
        return any(part.has_sample_level for part in self.parts)

    @property
    def has_penalty(self) -> bool:
        return any(part.has_penalty for part in self.parts)

    @property
    def work(self) -> int:
        return sum(part.work for part in self.parts)

    def sizes(self) -> Array:
        return jnp.stack(spread([part.sizes() for part in self.parts], self.slots, self.count)).sum(0)

    def expose(self, flat: Numbers) -> Theta:
        return Blocks(zip(self.names, (part.expose(own) for part, own in self._split(flat)), strict=True))

    def scores(self, flat: Array) -> Array:
        return jnp.concatenate(spread([part.scores(own) for part, own in self._split(flat)], self.slots, self.count), 1)

    def total(self, flat: Array) -> Array:
        return jnp.concatenate([part.total(own) for part, own in self._split(flat)])

    def linearize(self, flat: Array) -> Linearization:
        parts = [part.linearize(own) for part, own in self._split(flat)]
        if not self.has_penalty:
            return self._joined(parts)
        nothing = (Linearization(jnp.zeros_like(part.scores), jnp.zeros_like(part.bread), None) for part in parts)
        penalties = [part.penalty or zero for part, zero in zip(parts, nothing, strict=True)]
        return self._joined(parts)._replace(penalty=self._joined(penalties))

    def _joined(self, parts: Sequence[Linearization]) -> Linearization:
        scores = jnp.concatenate(spread([part.scores for part in parts], self.slots, self.count), axis=1)
        each = [part.omegas for part in parts if part.omegas is not None]
        omegas = block_diagonals(spread(each, self.slots, self.count)) if len(each) == len(parts) else None
        return Linearization(scores, block_diag(*(part.bread for part in parts)), omegas)

    def fold_omegas(self, flat: Array, fn: OmegaFunction, items: PyTree) -> Fold:
        each = [part.fold_omegas(own, lambda omegas, *_: (omegas, None), None)[0] for part, own in self._split(flat)]
        return fn(block_diagonals(spread(each, self.slots, self.count)), items, jnp.ones(self.count, dtype=bool))

    def _owner(self, flat: Array, block: int) -> tuple[Problem, Array, int]:
        return [(part, own, k) for part, own in self._split(flat) for k in range(len(part.layout.blocks))][block]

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
