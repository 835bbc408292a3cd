"""A solution with everything that the host knows about it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.layout import Layout
from gee_jax.engine.packing import Packing
from gee_jax.engine.solution import Solution, given_solution, solved
from gee_jax.errors import counted


@dataclass(frozen=True)
class Estimates:
    """
    Attributes:
        solution: Solved in coordinates of its own, on padded clusters.
        point: The flat estimate in those coordinates.
        basis: T, where the user's parameters are T times the solver's. Front ends use it to solve on an orthogonal
            design when the user's is ill-conditioned. None stands for I.
        labels: The label of every parameter, nuisance ones included.
        clusters: The clusters' labels.
        slots: Where each of them sits in the solution.
        expose: Gives `theta` from the user's flat parameters.
        heading: What was fitted.
        notes: What every table should say.
        derived: For a transformed fit, gives its coefficients from the user's flat parameters.
        derived_labels: Their labels.
        packing: For a fit to a table, where its rows sit.
        rows_index: That table's index.
        kept: The positions in it of the rows used.
        outside: The outside values that the equations read when they were solved, where known.
    """

    solution: Solution
    point: np.ndarray
    basis: np.ndarray | None
    labels: Sequence[str]
    clusters: pd.Index
    slots: np.ndarray
    expose: Callable[[Any], Any]
    heading: str
    notes: Sequence[str] = ()
    derived: Callable[[Any], Any] | None = None
    derived_labels: Sequence[str] = ()
    packing: Packing | None = None
    rows_index: pd.Index | None = None
    kept: np.ndarray | None = None
    outside: tuple[Hashable, ...] = ()

    @property
    def data_problem(self) -> DataProblem:
        problem = solved(self.solution).problem
        assert isinstance(problem, DataProblem)
        return problem

    def in_callers_rows(self, values: np.ndarray) -> np.ndarray:
        """Values for the rows used, spread over the caller's table with NaN in dropped rows."""
        assert self.rows_index is not None
        placed = np.full((len(self.rows_index), *values.shape[1:]), np.nan)
        placed[self.kept] = values
        return placed

    @property
    def layout(self) -> Layout:
        return self.solution.layout

    @property
    def full_basis(self) -> np.ndarray:
        return np.eye(len(self.point)) if self.basis is None else self.basis

    @property
    def reported_basis(self) -> np.ndarray:
        return self.full_basis[np.ix_(self.layout.reported, self.layout.reported)]

    @cached_property
    def terms(self) -> list[str]:
        return list(self.derived_labels) if self.derived else [self.labels[index] for index in self.layout.reported]

    @property
    def groups(self) -> list[str] | None:
        """The block, or joint part, of each coefficient, where there are several."""
        blocks = [self.layout.blocks[owner] for owner in self.layout.owners[self.layout.reported]]
        names = [block.part[0] if block.part else block.name for block in blocks]
        return names if not self.derived and len(set(names)) > 1 else None

    @cached_property
    def refits(self) -> dict[Any, Any]:
        """The results of refits so far, by method."""
        return {}

    @property
    def cluster_numbers(self) -> np.ndarray:
        """For each slot, its cluster's place in `clusters`, or −1 if it is empty."""
        numbers = np.full(len(self.solution.sizes), -1)
        numbers[self.slots] = np.arange(len(self.slots))
        return numbers

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.asarray(self.solution.sizes)[self.slots]

    @property
    def description(self) -> list[str]:
        least, most = self.sizes.min(), self.sizes.max()
        sizes = f"{least:,}" if least == most else f"{least:,} to {most:,}"
        clusters = ", each its own cluster" if most == 1 else f" in {len(self.sizes):,} clusters of {sizes}"
        return [self.heading, counted(self.sizes.sum(), "row") + clusters]

    def coefficients(self, flat: Any) -> Any:
        """The coefficients at the user's flat parameters."""
        return self.derived(flat) if self.derived else flat[self.layout.reported]

    def linearised(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients at a point, and their derivative in the solver's reported parameters."""
        flat = self.full_basis @ point
        if not self.derived:
            return flat[self.layout.reported], self.reported_basis
        slopes = np.asarray(jax.jacfwd(self.derived)(flat))[:, self.layout.reported]
        return np.asarray(self.derived(flat)), slopes @ self.reported_basis

    @cached_property
    def _at_estimate(self) -> tuple[np.ndarray, np.ndarray]:
        return self.linearised(self.point)

    @property
    def coef(self) -> np.ndarray:
        return self._at_estimate[0]

    @property
    def jacobian(self) -> np.ndarray:
        return self._at_estimate[1]

    def record(self, name: str) -> np.ndarray:
        """`scores`, `omegas` or `bread` in the user's coordinates, without empty slots."""
        values = np.asarray(getattr(self.solution, name))
        values = values.copy() if name == "bread" else values[self.slots]
        if self.basis is None:
            return values
        back = np.linalg.inv(self.reported_basis)
        return values @ back if name == "scores" else back.T @ values @ back

    def as_the_user_sees_it(self) -> Solution:
        """For a user's covariance function, which may count clusters by the length of `scores`."""
        scores, omegas, flat = self.record("scores"), self.record("omegas"), self.full_basis @ self.point
        solution = given_solution(self.layout, flat, scores, omegas, self.sizes, self.solution.residual_df)
        return jax.device_put(solution)

    def covariances(self, covs: Sequence[Any], contrasts: np.ndarray) -> tuple[dict[Any, np.ndarray], list[str]]:
        """Covariances of contrasts that the kernels do not supply, and warnings about them."""
        return {}, []

    def noting(self, *notes: str) -> "Estimates":
        return replace(self, notes=(*self.notes, *notes))
