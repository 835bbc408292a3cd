"""Solves packed data on the host, and either labels the result or explains the failure."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from gee_jax.checks.run import check_equations, check_root, is_sound, notes_on_root
from gee_jax.checks.subject import Subject
from gee_jax.design.sample import Sample
from gee_jax.engine.clusters import Clusters
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import System
from gee_jax.engine.packing import Packing
from gee_jax.engine.traced_system import starting_from, to_be_traced, with_forward_losses
from gee_jax.engine.tracing import uses
from gee_jax.errors import DataError, UnsolvableError, listing, warn
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.failure import Failure, refuse_separation
from gee_jax.fits.indexes import ClusterIndex, RowIndex
from gee_jax.fits.parameters import Parameters
from gee_jax.report.activity import Activity
from gee_jax.report.labels import parameter_labels
from gee_jax.solver.host import Attempt, HostProblem, bind_on_host, solution_of
from gee_jax.solver.search import newton_or_ascent, search
from gee_jax.solver.solve import Solver
from gee_jax.types import Flags


@dataclass(frozen=True)
class Job:
    """A system with its packed data and labels."""

    system: System
    sample: Sample
    packing: Packing
    clusters: Clusters
    labels: pd.Index
    heading: str

    def fit(
        self,
        solver: Solver,
        diagnose: Callable[[Failure], None] | None = None,
        improve: Callable[[HostProblem, Attempt, Solver], Attempt] | None = None,
    ) -> Estimates:
        """For a built-in model. It starts from the data, so a failure of Newton steps says something about those.

        `diagnose` may raise a more specific error than the general one. `improve` may find a better root.
        """
        activity = Activity()
        problem, start = self._bind(to_be_traced(self.system), solver, ahead=True)
        refuse_separation(problem, self.sample.names, self.sample.bases)
        host = HostProblem(problem, activity.evaluated)
        attempt = newton_or_ascent(host, start, solver, activity)
        if improve is not None and attempt.converged:
            attempt = improve(host, attempt, solver)
        estimates = self._estimates(problem, attempt, solver)
        if not attempt.converged:
            raise _error_of(Failure.of(estimates, start), diagnose)
        return estimates

    def search(self, solver: Solver, diagnose: Callable[[Failure], None] | None = None) -> Estimates:
        """For the user's own equations, already traced: tries every strategy, and checks what it finds."""
        activity = Activity()
        problem, start = self._bind(self.system, solver, ahead=not uses(self.system, "custom_vjp_call"))
        refuse_separation(problem, self.sample.names, self.sample.bases)
        if _may_need_forward_mode(problem, start):
            problem = replace(problem, system=with_forward_losses(problem.system))
        _require_forward_mode(problem, start)
        host = HostProblem(problem, activity.evaluated)
        attempt, strategy, others = search(host, start, solver, activity, partial(is_sound, problem))
        subject = Subject(
            problem, attempt, parameter_labels(problem.layout), self._places, others if strategy else None
        )
        concerns = list(check_equations(subject))
        if not attempt.converged:
            error = _error_of(Failure.of(self._estimates(problem, attempt, solver), start), diagnose)
            raise UnsolvableError(" ".join([*concerns, str(error)])) if concerns else error
        concerns += check_root(subject)
        for concern in concerns:
            warn(concern)
        concerns += notes_on_root(subject)
        if strategy is not None:
            concerns.append(
                f"Newton steps failed from init, and this root was found by {strategy}. If the equations may have "
                "others, confirm it from a plausible init."
            )
            # `calibrate` solves by Newton steps alone.
            problem = replace(problem, system=starting_from(problem.system, problem.layout.unflatten(attempt.flat)))
        return self._estimates(problem, attempt, solver).noting(*concerns)

    def _bind(self, system: System, solver: Solver, *, ahead: bool) -> tuple[DataProblem, np.ndarray]:
        problem, start = bind_on_host(system, self.clusters, solver.exact, ahead=ahead)
        assert isinstance(problem, DataProblem)
        return problem, start

    def _places(self, slots: Flags) -> str:
        flagged = np.asarray(slots)[self.packing.slots]
        if "cluster" in self.sample.roles:
            return f"clusters {listing(self.labels[flagged])}"
        return f"rows {listing(np.flatnonzero(flagged).tolist())} (counting from 0)"

    def _estimates(self, problem: DataProblem, attempt: Attempt, solver: Solver) -> Estimates:
        sample, layout = self.sample, problem.layout
        bases = [sample.bases.get(block.name, np.eye(block.size)) for block in layout.blocks]
        parameters = Parameters(
            np.asarray(attempt.flat, float),
            parameter_labels(layout, sample.names),
            problem.expose,
            block_diag(*bases) if sample.bases else None,
        )
        solution = solution_of(problem, attempt, solver.settings)
        clusters = ClusterIndex(
            self.labels,
            self.packing.slots,
            sample.row_numbers,
            sample.cells,
            sample.are_rows,
            emptied=sample.emptied(self.labels),
        )
        rows = RowIndex(self.packing, sample.source.index, sample.kept)
        reported = [block for block in layout.blocks if not block.nuisance]
        starts = np.cumsum([0, *(block.size for block in reported)])
        formulas = [
            sample.designs[block.name].within(f"{block.name}." * (len(reported) > 1), start)
            for block, start in zip(reported, starts, strict=False)
            if block.name in sample.designs
        ]
        notes = tuple(sample.notes)
        return Estimates(
            solution,
            parameters,
            clusters,
            self.heading,
            notes,
            rows=rows,
            formulas=formulas,
            definition=sample.definition,
        )


def _error_of(failure: Failure, diagnose: Callable[[Failure], None] | None) -> Exception:
    if diagnose is not None:
        diagnose(failure)
    return failure.error()


def _require_forward_mode(problem: DataProblem, start: np.ndarray) -> None:
    if blocks := [block.block.name for block in problem.blocks if uses(block.equation, "custom_vjp_call")]:
        try:
            HostProblem(problem).linearize(start)
        except TypeError as error:
            raise DataError(
                f"Block {listing(blocks)} has a jax.custom_vjp, but Ω_i needs forward mode. Use jax.custom_jvp."
            ) from error


def _may_need_forward_mode(problem: DataProblem, start: np.ndarray) -> bool:
    if not any(block.is_loss and block.selects for block in problem.blocks):
        return False
    return not np.isfinite(HostProblem(problem).linearize(start).scores).all()
