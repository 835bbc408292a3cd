"""Solves packed data on the host, and either labels the result or explains the failure."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from gee_jax.design.sample import Sample
from gee_jax.engine.clusters import Packed
from gee_jax.engine.compilation import Compiled
from gee_jax.engine.equation import System
from gee_jax.engine.packing import Packing
from gee_jax.engine.solution import Solution, solved, with_problem
from gee_jax.engine.status import Status
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.failure import Failure
from gee_jax.fits.indexes import ClusterIndex, RowIndex
from gee_jax.fits.parameters import Parameters
from gee_jax.report.labels import parameter_labels
from gee_jax.solver.solve import Solver


@Compiled
def _solve(solver: Solver, system: System, clusters: Packed) -> Solution:
    """Returns the solution without its data, which would be copied on the way out."""
    solution = solver(system, clusters)
    return with_problem(solution, replace(solved(solution).problem, groups=()))  # type: ignore[call-arg]


@dataclass(frozen=True)
class Job:
    """A system with its packed data and labels."""

    system: System
    sample: Sample
    packing: Packing
    clusters: Packed
    labels: pd.Index
    heading: str

    def solve(self, solver: Solver) -> Estimates:
        """The estimates, converged or not."""
        solution: Any = _solve(solver, self.system, self.clusters)
        problem = replace(solved(solution).problem, groups=self.clusters.groups)  # type: ignore[call-arg]
        solution, sample, layout, system = with_problem(solution, problem), self.sample, problem.layout, self.system
        bases = [sample.bases.get(block.name, np.eye(block.size)) for block in layout.blocks]
        parameters = Parameters(
            np.asarray(solution.flat, float),
            parameter_labels(layout, sample.names),
            lambda flat: system.expose(layout.unflatten(flat)),
            block_diag(*bases) if sample.bases else None,
        )
        clusters = ClusterIndex(self.labels, self.packing.slots)
        rows = RowIndex(self.packing, sample.source.index, sample.kept)
        return Estimates(solution, parameters, clusters, self.heading, tuple(sample.notes), rows=rows)

    def fit(self, solver: Solver, diagnose: Callable[[Failure], None] | None = None) -> Estimates:
        """`diagnose` may raise a more specific error than the general one."""
        estimates = self.solve(solver)
        if int(estimates.solution.status) != Status.CONVERGED:
            failure = Failure.of(estimates)
            if diagnose is not None:
                diagnose(failure)
            raise failure.error()
        return estimates
