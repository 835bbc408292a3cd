"""What a function computes for one replicate, as a graph with nothing in it twice.

A node stores an axis along which its value is constant with length 1. So work on a cluster's covariates is done once
for the cluster, and not for each of its rows.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import PyTree

Shape = tuple[int, ...]

_numbers = itertools.count()


@dataclass(eq=False)
class Scope:
    """A whole function, the body of a loop, or a branch."""

    depth: int
    is_open: bool = True


@dataclass(eq=False, slots=True)
class Node:
    """
    Attributes:
        name: That of a JAX primitive, or of one of the builder's own few operations.
        varies: False if it is the same in every replicate.
        scope: The outermost in which it can be computed.
        operation: Where JAX's own primitive computes it.
        blocks: The code inside a loop or a choice. What that reads from outside comes last among the inputs.
    """

    name: str
    inputs: tuple["Node", ...]
    params: Mapping[str, PyTree]
    shape: Shape
    dtype: np.dtype
    varies: bool
    scope: Scope
    operation: JaxprEqn | None = None
    blocks: tuple["Body", ...] = ()
    number: int = field(default_factory=_numbers.__next__)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def products(self) -> int:
        """The multiplications in a product of matrices."""
        if self.name != "dot_general":
            return 0
        return self.size * math.prod(self.inputs[0].shape[axis] for axis in self.params["dimension_numbers"][0][0])

    @property
    def is_zero(self) -> bool:
        return self.value is not None and self.size == 1 and not any(self.value.tobytes())

    @property
    def value(self) -> np.ndarray | None:
        """Of a constant."""
        return self.params["value"] if self.name == "constant" else None


@dataclass(frozen=True, eq=False)
class Body:
    """The nodes of one scope that its outputs need, each after its inputs."""

    arguments: tuple[Node, ...]
    outside: tuple[Node, ...]  # computed in an enclosing scope
    nodes: tuple[Node, ...]
    outputs: tuple[Node, ...]

    @classmethod
    def of(cls, scope: Scope, arguments: Sequence[Node], outputs: Sequence[Node]) -> Self:
        seen, waiting, nodes, outside = set(arguments), list(outputs), list[Node](), list[Node]()
        while waiting:
            if (node := waiting.pop()) not in seen:
                seen.add(node)
                if node.scope is scope or node.name == "constant":
                    nodes.append(node)
                    waiting += node.inputs
                else:
                    outside.append(node)
        return cls(tuple(arguments), _in_order(outside), _in_order(nodes), tuple(outputs))


def _in_order(nodes: Sequence[Node]) -> tuple[Node, ...]:
    return tuple(sorted(nodes, key=lambda node: node.number))


def nested(nodes: Sequence[Node]) -> Iterator[Node]:
    """These nodes and all that are inside them."""
    for node in nodes:
        yield node
        for block in node.blocks:
            yield from nested(block.nodes)


def narrowed(array: np.ndarray) -> np.ndarray:
    """With length 1 along each axis on which nothing changes."""
    for axis, length in enumerate(array.shape):
        if length > 1:
            first = array[(slice(None),) * axis + (slice(1),)]
            if array.strides[axis] == 0 or (_bits(array) == _bits(first)).all():
                array = first
    return array


def _bits(array: np.ndarray) -> np.ndarray:
    """So that NaN equals itself, and −0 is not 0."""
    return array.view(f"u{array.itemsize}") if array.dtype.kind == "f" else array
