"""Joins regressions and a user's equations into one system, in which the equations can read fitted means."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from gee_jax.blocks.regression_block import RegressionBlock, Weigher
from gee_jax.blocks.specification import ClusterWeights, Place
from gee_jax.checks.text import TextProbe
from gee_jax.engine.aliases import Aliased, Copy
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Composite, Equation
from gee_jax.engine.layout import Blocks
from gee_jax.engine.traced_system import changing
from gee_jax.errors import DataError
from gee_jax.models.correlations import ContinuousAR1
from gee_jax.types import ArrayFunction, Theta


class Composition:
    """
    Args:
        members: The blocks by name.
        columns: The names in a table, some of which may not have reached the equations yet.

    Attributes:
        system: The equations.
        weighers: For each block with estimated weights, the function that gives them.
        reads: For each block, the fitted means that it has read so far, with the block that each belongs to.
        keys_read: Every name that a user's function has read so far.
    """

    def __init__(self, members: Mapping[str, Equation | RegressionBlock], columns: Collection[object] = ()) -> None:
        self.regressions = {name: each for name, each in members.items() if isinstance(each, RegressionBlock)}
        self.reads: dict[str, dict[str, str]] = {name: {} for name in members}
        self.keys_read: set[str] = set()
        self.weighers = {name: weigh for name in self.regressions if (weigh := self._weigher(name))}
        self._columns = columns
        nuisance = [
            each.nuisance if isinstance(each, Equation) else each.specification.nuisance for each in members.values()
        ]
        equations: dict[str, Equation] = {}
        for name, member in members.items():
            if isinstance(member, Equation):
                own = {name: changing(member, partial(self._wrapped, name))}
            else:
                own = member.equations(self.weighers.get(name), nuisance.count(False) == 1)
            if taken := [block for block in own if block in equations]:
                raise DataError(f"The name {taken[0]!r} belongs to a regression's own nuisance block. Choose another.")
            equations |= own
        blocks = self.regressions.values()
        decaying = tuple(block.place for block in blocks if isinstance(block.corr, ContinuousAR1))
        hooks = (tuple(block.method(name) for block in blocks) for name in ("separable", "mean_models"))
        self.system = Composite(tuple(equations), tuple(equations.values()), _WithCorrelations(decaying), *hooks)
        if not any(block.fill for block in blocks):
            copies = {b.place.name: Copy(b.place.prefix() + "y", b.response) for b in blocks if b.response}
            self.system = Aliased.of(self.system, copies, bool(self.weighers) or len(self.regressions) < len(members))

    def _wrapped(self, name: str, role: str, function: ArrayFunction) -> ArrayFunction:
        if role == "penalty":
            return lambda theta, clusters: self._call(name, lambda reported: function(reported, clusters), theta)
        return function if role == "prepare" else partial(self._call, name, function)

    def _call(self, name: str, function: ArrayFunction, theta: Theta, *data: PyTree) -> PyTree:
        """Calls a user's function with coefficients as they are reported, and with fitted means among its columns."""
        solved = {name: block for name, block in self.regressions.items() if name in theta}  # a start sees only some
        rotated = {name: block.basis @ theta[name] for name, block in solved.items() if block.basis is not None}
        if data:
            means = {owner: block.fitted_means(theta, data[0]) for owner, block in solved.items()}
            owners = {key: owner for owner, own in means.items() for key in own}
            rows = _Reading({**data[0], **{key: means[owner][key] for key, owner in owners.items()}})
            rows.on_reading = partial(self._note_reading, name, owners, [*self._columns, *data[0]])
            data = (rows, *data[1:])
        return function(Blocks({**theta, **rotated}), *data)

    def _note_reading(self, reader: str, owners: Mapping[str, str], columns: Collection[object], key: str) -> None:
        self.keys_read.add(key)
        if key in owners and key in columns:
            raise DataError(
                f"row[{key!r}] could mean the fitted mean of block {owners[key]!r}, or the column of that name. "
                "Rename the block or the column."
            )
        if key in owners:
            self.reads[reader][key] = owners[key]
            if cycle := self._path(owners[key], reader):
                raise DataError(
                    f"The weights form a cycle, {' → '.join([reader, *cycle])}, in which each block reads the fitted "
                    "mean of the next. One of them must be fitted without the others."
                )
        elif key in self.regressions and key not in columns:
            raise DataError(f"A starting value can read only earlier blocks. Put {key!r} before it in the stack.")
        elif key in self.reads and key not in columns:
            raise DataError(f"Block {key!r} is no Regression, so it has no fitted mean. Its value is theta[{key!r}].")

    def _path(self, start: str, end: str) -> list[str]:
        """The blocks from one to the other, each of which reads the next. Empty if there is no such chain."""
        if start == end:
            return [end]
        onward = (self._path(owner, end) for owner in self.reads[start].values() if owner != start)
        return next(([start, *path] for path in onward if path), [])

    def _weigher(self, name: str) -> Weigher | None:
        weights = self.regressions[name].specification.weights
        if isinstance(weights, ClusterWeights):
            return partial(self._call, name, weights.fn)
        return partial(self._row_weights, name, weights) if callable(weights) else None

    def _row_weights(self, name: str, function: ArrayFunction, theta: Theta, rows: Rows, mask: Array) -> Array:
        # vmap would hide a probe.
        probes = {key: column[0] for key, column in rows.items() if isinstance(column, TextProbe)}

        def on_row(row: Rows) -> Array:
            return jnp.asarray(self._call(name, function, theta, Rows({**row, **probes})), float)

        weights = jax.vmap(on_row)(Rows({key: column for key, column in rows.items() if key not in probes}))
        if weights.size != len(mask):
            raise DataError(f"The weights must be one number for each row, but have shape {weights.shape[1:]}.")
        return weights.reshape(len(mask))


@jax.tree_util.register_pytree_node_class
class _Reading(Rows):
    """Rows that tell which of their entries a function looks up."""

    on_reading: Callable[[str], None] | None = None

    def __getitem__(self, name: str) -> Array:
        if self.on_reading is not None:
            self.on_reading(name)
        return super().__getitem__(name)

    def tree_flatten(self) -> tuple[list[Array], tuple[str, ...]]:
        return Rows(self.items()).tree_flatten()


@dataclass(frozen=True)
class _WithCorrelations:
    """Adds to `theta` the correlation at one unit of time, for blocks that solve for its decay instead."""

    places: tuple[Place, ...]

    def __call__(self, theta: Mapping[str, Theta]) -> Theta:
        solved = {place.block("corr"): theta.get(place.block("decay")) for place in self.places}
        at_one = {name: ContinuousAR1().at_gap(decay, 1.0) for name, decay in solved.items() if decay is not None}  # type: ignore[arg-type]
        return Blocks({**theta, **at_one})
