"""Keeps a table's names out of a system's programs, so that one model of many outcomes compiles once."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.clusters import PRIVATE, Rows
from gee_jax.engine.equation import Composite, ReadyFunction, with_fields
from gee_jax.tracing.traced import Unkeyed
from gee_jax.types import ArrayFunction

T = TypeVar("T")


class Copy(NamedTuple):
    """A block's private column that repeats one of the table's."""

    private: str
    column: str


class Aliased(Composite):
    """Solving needs none of these names. Only a simulation does, which draws columns by name.

    Attributes:
        copies: By block.
        numbered: The table's name for each column that goes by a number.
        reads_table: Whether any function may look up one of the table's own columns.
    """

    copies: Unkeyed[Mapping[str, Copy]] = eqx.field(static=True, default=Unkeyed({}))
    numbered: Unkeyed[Mapping[str, str]] = eqx.field(static=True, default=Unkeyed({}))
    reads_table: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(cls, system: Composite, copies: Mapping[str, Copy], reads_table: bool) -> Self:
        parts = {each.name: getattr(system, each.name) for each in fields(Composite)}
        return cls(**parts, copies=Unkeyed(copies), reads_table=reads_table)

    def numbering(self, columns: Mapping[str, np.ndarray]) -> tuple[Self, dict[str, np.ndarray]]:
        """For a system that reads none of them."""
        names = sorted(columns, key=lambda name: (columns[name].dtype.name, columns[name].shape))
        numbered = {f"{PRIVATE}{number}": name for number, name in enumerate(names)}
        return replace(self, numbered=Unkeyed(numbered)), {alias: columns[name] for alias, name in numbered.items()}

    def by_name(self, columns: Mapping[str, T]) -> tuple[Composite, dict[str, T]]:
        """The system that follows changes in the table's columns, and those under their own names."""
        equations, copies = dict(self.blocks()), self.copies.value
        for block, copy in copies.items():
            equations[block] = with_fields(equations[block], {"prepare": _Copying(copy, equations[block].prepare)})
        system = Composite(self.names, tuple(equations.values()), self.exposing, self.separating, self.offering)
        private = {copy.private for copy in copies.values()}
        return system, {self.numbered.value.get(key, key): each for key, each in columns.items() if key not in private}


@dataclass(frozen=True)
class _Copying(ReadyFunction):
    copy: Copy
    prepare: ArrayFunction | None

    def __call__(self, rows: Rows, mask: Array) -> dict[str, Array]:
        copied = {self.copy.private: jnp.asarray(rows[self.copy.column], float)}
        return copied | (self.prepare(Rows({**rows, **copied}), mask) if self.prepare else {})
