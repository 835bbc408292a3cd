"""What the checks look at."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import PyTree

from gee_jax.checks.moments import Surplus, surplus_moments
from gee_jax.checks.resolution import Resolution
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.problem import HostLinearization
from gee_jax.errors import listing
from gee_jax.solver.host import Attempt
from gee_jax.types import Flags


@dataclass(frozen=True)
class Candidate:
    """A user's equations, and where solving them ended.

    Attributes:
        problem: The traced equations on their data.
        attempt: Where the solver stopped.
        labels: A label for every parameter.
        places: Words for the flagged slots, such as "rows 3, 7".
        other_roots: Where other strategies ended. None if Newton steps needed no help.
        strategy: The one that found this root.
        undeclared: The blocks in which steps were found.
    """

    problem: DataProblem
    attempt: Attempt
    labels: Sequence[str]
    places: Callable[[Flags], str]
    other_roots: Sequence[Attempt] | None = None
    strategy: str | None = None
    undeclared: tuple[str, ...] = ()

    @cached_property
    def kept(self) -> dict[object, PyTree]:
        """Costly evidence that several checks read."""
        return {}

    @property
    def flat(self) -> np.ndarray:
        return self.attempt.flat

    @property
    def linear(self) -> HostLinearization:
        """At `flat` if that is a root."""
        return self.attempt.linear

    @cached_property
    def resolution(self) -> Resolution:
        return Resolution.at(self.flat, self.linear)

    @cached_property
    def spread(self) -> np.ndarray:
        """The standard errors; infinite where there is none."""
        resolution = self.resolution
        return np.where(resolution.zero_errors | (resolution.spread == 0), np.inf, resolution.spread)

    @cached_property
    def surplus(self) -> list[Surplus]:
        return surplus_moments(self.problem, self.flat)

    @cached_property
    def is_padded(self) -> bool:
        masks = (np.asarray(group.mask) for group in self.problem.groups)
        return any((mask.any(1) & ~mask.all(1)).any() for mask in masks)

    def blocks(self, parameters: Flags) -> str:
        layout = self.problem.layout
        return listing(layout.blocks[owner].name for owner in layout.owners[parameters])

    def terms(self, parameters: Flags) -> str:
        return listing(np.array(self.labels, object)[parameters])
