"""Joins regressions and a user's equations into one system, in which the equations can read fitted means."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from gee_jax.blocks.cumulative import Cumulative, product
from gee_jax.blocks.fitted_means import FittedMeans, cycle_error, owners_behind, sources_of
from gee_jax.blocks.regression_block import Mover, PlacedModel, RegressionBlock
from gee_jax.blocks.row_functions import by_row, one_number
from gee_jax.blocks.specification import WEIGHTS
from gee_jax.blocks.users_kind import UsersKind
from gee_jax.engine.aliases import Aliased, Copy
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Composite, Equation, ReadyFunction
from gee_jax.engine.layout import Blocks
from gee_jax.engine.traced_system import changing
from gee_jax.errors import DataError
from gee_jax.tracing.operations import repairs
from gee_jax.tracing.traced import to_trace
from gee_jax.types import ArrayFunction, Theta


class Composition:
    """
    Args:
        members: The blocks by name.
        columns: The names in a table, some of which may not have reached the equations yet.

    Attributes:
        system: The equations.
        reads: For each block, the fitted means that it has read so far, with the block that each belongs to.
        keys_read: Every name that a user's function has read so far.
    """

    def __init__(self, members: Mapping[str, Equation | RegressionBlock], columns: Collection[object] = ()) -> None:
        self.regressions = {name: each for name, each in members.items() if isinstance(each, RegressionBlock)}
        self.reads: dict[str, dict[str, str]] = {name: {} for name in members}
        self.keys_read: set[str] = set()
        self._columns, self._sources = columns, sources_of(self.regressions)
        for name, block in self.regressions.items():
            with block.place.blamed():
                for key in block.chain.means:
                    self._note_mean(name, key)
        self._needs = {key: set(owners_behind(self.regressions, key)) for key in self._sources}
        nuisance = [
            each.nuisance if isinstance(each, Equation) else each.specification.nuisance for each in members.values()
        ]
        equations: dict[str, Equation] = {}
        for name, member in members.items():
            if isinstance(member, Equation):
                own = {name: changing(member, partial(self._wrapped, name))}
            else:
                own = member.equations(self._mover(name), self._starter(name), nuisance.count(False) == 1)
            if taken := [block for block in own if block in equations]:
                raise DataError(f"The name {taken[0]!r} belongs to a regression's own nuisance block. Choose another.")
            equations |= own
        blocks = self.regressions.values()
        deriving = tuple(block.placed for block in blocks if block.placed.derives)
        ready = [block for block in blocks if not block.kind.is_users]  # a hook is part of every cache key
        hooks = (tuple(block.hook(name) for block in ready) for name in ("separable", "mean_models"))
        self.system = Composite(tuple(equations), tuple(equations.values()), _WithDerived(deriving), *hooks)
        self._has_users_functions = any(block.has_users_functions for block in blocks)
        if not any(block.fill for block in blocks):
            copies = {b.place.name: Copy(b.place.prefix() + "y", b.response) for b in blocks if b.response}
            self.system = Aliased.of(self.system, copies, self._has_users_functions or len(blocks) < len(members))

    @property
    def fitted(self) -> ArrayFunction:
        """Gives every fitted mean and weight for one cluster, by name. With a user's code it must be traced."""
        if self._has_users_functions:
            return to_trace(self._fitted, repairs("a regression block"))
        return _Fitted(tuple((block.placed, tuple(block.parts)) for block in self.regressions.values()))

    def _fitted(self, theta: Theta, rows: Rows, mask: Array) -> dict[str, Array]:
        found, means = dict[str, Array](), FittedMeans(self.regressions, theta, rows)
        for name, block in self.regressions.items():
            found |= {key: means(key) for key in map(block.place.key, block.parts)}
            found |= _weights_of(block.placed, Rows({**rows, **self._weights(name, theta, rows, mask)}))
        return found

    def _mover(self, name: str) -> Mover:
        block = self.regressions[name]

        def columns(*arguments: PyTree) -> dict[str, Array]:
            return self._chained(name, *arguments) | self._weights(name, *arguments)

        moves = block.chain.factors or callable(block.specification.weights)
        return Mover(columns if moves else None, partial(self._values, name) if block.kind.is_users else None)

    def _starter(self, name: str) -> Mover:
        """A start goes without estimated weights."""
        block = self.regressions[name]

        def started(function: ArrayFunction, theta: Theta, rows: Rows, mask: Array, *rest: PyTree) -> PyTree:
            return function(name, self._started(name, theta, rows, mask), rows, mask, *rest)

        columns = partial(started, self._chained) if block.chain.factors else None
        return Mover(columns, partial(started, self._values) if block.kind.is_users else None)

    def _started(self, name: str, theta: Theta, rows: Rows, mask: Array) -> Theta:
        """A start sees only earlier blocks, so any later ones that it may need are started here."""
        block, blocks = self.regressions[name], self.regressions.items()
        needed = [owner for key in block.chain.means for owner in owners_behind(self.regressions, key)]
        if block.kind.is_users:
            needed += [other for other, each in blocks if not (each.kind.is_users or each.chain.factors)]
        for owner in dict.fromkeys(needed):
            if owner not in theta:
                start = self.regressions[owner].start("mean", self._starter(owner))
                theta = Blocks({**theta, owner: start(theta, rows, mask)})
        return theta

    def _chained(self, name: str, theta: Theta, rows: Rows, mask: Array) -> dict[str, Array]:
        return self.regressions[name].moving_columns("", rows, FittedMeans(self.regressions, theta, rows))

    def _weights(self, name: str, theta: Theta, rows: Rows, mask: Array) -> dict[str, Array]:
        place, weights = self.regressions[name].place, self.regressions[name].specification.weights
        if not callable(weights):
            return {}
        function = weights.fn if isinstance(weights, Cumulative) else weights
        values = by_row(lambda row: one_number(self._call(name, function, theta, row), "A weight"), rows)
        if isinstance(weights, Cumulative):
            values = product(values, place.rows(rows), rows, mask)
        return place.stored({"sampling_weights": values})

    def _values(self, name: str, theta: Theta, rows: Rows, mask: Array, stride: int, *arguments: PyTree) -> PyTree:
        kind = self.regressions[name].kind
        assert isinstance(kind, UsersKind)

        def on_row(row: Rows, y: Array, eta: dict[str, Array]) -> PyTree:
            return self._call(name, lambda _, row: kind.on_row(y, eta, row), theta, row)

        return by_row(on_row, Rows({key: column[::stride] for key, column in rows.items()}), *arguments)

    def _wrapped(self, name: str, role: str, function: ArrayFunction) -> ArrayFunction:
        if role == "penalty":
            return lambda theta, clusters: self._call(name, lambda reported: function(reported, clusters), theta)
        return function if role == "prepare" else partial(self._call, name, function)

    def _call(self, name: str, function: ArrayFunction, theta: Theta, *data: PyTree) -> PyTree:
        """Calls a user's function with coefficients as they are reported, and with fitted means among its columns."""
        solved = {name: block for name, block in self.regressions.items() if name in theta}  # a start sees only some
        rotated = {name: block.basis @ theta[name] for name, block in solved.items() if block.basis is not None}
        if data:
            means = FittedMeans(self.regressions, theta, data[0])
            keys = [key for key, owners in self._needs.items() if solved.keys() >= owners]
            # A column keeps its name for a formula, and a function that reads that name is refused.
            rows = _Reading({**{key: means(key) for key in keys}, **data[0]})
            rows.on_reading = partial(self._note_reading, name, keys, [*self._columns, *data[0]])
            data = (rows, *data[1:])
        return function(Blocks({**theta, **rotated}), *data)

    def _note_reading(self, reader: str, offered: Collection[str], columns: Collection[object], key: str) -> None:
        self.keys_read.add(key)
        if key in offered and key in columns:
            raise DataError(
                f"row[{key!r}] could mean the fitted mean of block {self._sources[key][0]!r}, or the column of that "
                "name. Rename the block or the column."
            )
        if key in offered:
            self._note_mean(reader, key)
        elif key in self._sources and key not in columns:
            owner = self._sources[key][0]
            if owner == reader:
                self._note_mean(reader, key)
            raise DataError(f"A starting value can read only earlier blocks. Put {owner!r} before it in the stack.")
        elif key in self.reads and key not in columns:
            raise DataError(f"Block {key!r} is no Regression, so it has no fitted mean. Its value is theta[{key!r}].")

    def _note_mean(self, reader: str, key: str) -> None:
        self.reads[reader][key] = owner = self._sources[key][0]
        if cycle := self._path(owner, reader):
            raise cycle_error([reader, *cycle])

    def _path(self, start: str, end: str) -> list[str]:
        """The blocks from one to the other, each of which reads the next. Empty if there is no such chain."""
        if start == end:
            return [end]
        onward = (self._path(owner, end) for owner in self.reads[start].values() if owner != start)
        return next(([start, *path] for path in onward if path), [])


@dataclass(frozen=True)
class _Fitted(ReadyFunction):
    """`Composition.fitted`, for regressions with their parts."""

    blocks: tuple[tuple[PlacedModel, tuple[str, ...]], ...]

    def __call__(self, theta: Theta, rows: Rows, mask: Array) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for placed, parts in self.blocks:
            found |= {placed.place.key(part): placed.fitted_mean(part, theta, rows) for part in parts}
            found |= _weights_of(placed, rows)
        return found


def _weights_of(placed: PlacedModel, rows: Rows) -> dict[str, Array]:
    own = placed.place.rows(rows)
    if "sampling_weights" not in own:
        return {}
    return {placed.place.key(WEIGHTS): jnp.where(own.get("used", True), own["sampling_weights"], jnp.nan)}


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
class _WithDerived:
    """Adds to `theta` what regressions derive from their nuisance blocks, such as a correlation from its decay."""

    models: tuple[PlacedModel, ...]

    def __call__(self, theta: Mapping[str, Theta]) -> Theta:
        return Blocks({**theta, **{name: value for each in self.models for name, value in each.exposed(theta).items()}})
