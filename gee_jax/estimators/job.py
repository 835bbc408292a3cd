"""Solves packed data on the host, and either labels the result or explains the failure."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from gee_jax.checks.candidate import Candidate
from gee_jax.checks.coupling import refits_for
from gee_jax.checks.resolution import Resolution
from gee_jax.checks.run import NeedsRefits, check_equations, check_root, notes_on_root
from gee_jax.checks.ties import large_steps
from gee_jax.engine.clusters import Clusters
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import System
from gee_jax.engine.packing import Packing, plan_packing
from gee_jax.engine.traced_system import starting_from, to_be_traced, with_forward_losses
from gee_jax.errors import DataError, UnsolvableError, listing, warn
from gee_jax.estimators.own_root import own_root, steps_note
from gee_jax.formulas.model_inputs import ModelInputs
from gee_jax.formulas.sample import Coefficients, Sample
from gee_jax.inference.pairs import Method
from gee_jax.report.labels import parameter_labels
from gee_jax.report.progress import Activity
from gee_jax.results.estimates import Estimates
from gee_jax.results.failure import Failure, refuse_separation
from gee_jax.results.indexes import ClusterIndex, RowIndex, places_of
from gee_jax.results.origin import Origin
from gee_jax.results.parameters import Parameters
from gee_jax.results.regression import Predictor, RegressionFit
from gee_jax.solver.host import Attempt, HostProblem, bind_on_host, solution_of
from gee_jax.solver.search import newton_or_ascent
from gee_jax.solver.solve import Solver
from gee_jax.tracing.operations import CUSTOM_VJP
from gee_jax.tracing.traced import uses
from gee_jax.types import Flags


@dataclass(frozen=True)
class Job:
    """A system with its packed data, and all that its `ModelInputs` say of those. `labels` are the clusters'."""

    system: System
    sample: Sample
    packing: Packing
    clusters: Clusters
    labels: pd.Index
    heading: str
    blocks: Mapping[str, Coefficients] = field(default_factory=dict)
    notes: Sequence[str] = ()
    event: str | None = None

    @classmethod
    def of(
        cls, system: System, inputs: ModelInputs, heading: str, within: np.ndarray | None = None, pairwise: bool = False
    ) -> Self:
        """`within` and `pairwise` are those of `plan_packing`."""
        cluster, labels = inputs.sample.clusters()
        packing = plan_packing(cluster, within, pairwise=pairwise)
        clusters = packing.pack(inputs.columns)
        return cls(system, inputs.sample, packing, clusters, labels, heading, inputs.blocks, inputs.notes, inputs.event)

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
        host = HostProblem(problem, activity.evaluated)
        attempt = newton_or_ascent(host, start, solver, activity)
        if improve is not None and attempt.converged:
            attempt = improve(host, attempt, solver)
        estimates = self._estimates(problem, attempt, solver)
        if not attempt.converged:
            raise _error_of(Failure.of(estimates, start), diagnose)
        if not problem.has_steps:
            return estimates
        ties = list(large_steps(Candidate(attempt.solved(problem), attempt, estimates.parameters.labels, self._places)))
        for concern in ties:
            warn(concern)
        return replace(estimates, advice=_refits_advice(problem, ties))

    def search(self, solver: Solver, diagnose: Callable[[Failure], None] | None = None) -> Estimates:
        """For the user's own equations, already traced: tries every strategy, and checks what it finds."""
        activity = Activity()
        problem, start = self._bind(self.system, solver, ahead=not uses(self.system, CUSTOM_VJP))
        if _may_need_forward_mode(problem, start):
            problem = replace(problem, system=with_forward_losses(problem.system))
        _require_forward_mode(problem, start)
        candidate = own_root(problem, start, solver, activity, self._places, self._names)
        return checked(candidate, start, partial(self._estimates, solver=solver), diagnose)

    def regression_fit(self, estimates: Estimates, predictor: Predictor) -> RegressionFit:
        """For a model with one regression for the mean, which gives it `predict`, `means` and the rest."""
        return RegressionFit(estimates, self.sample.population(self.blocks["mean"].design), predictor)

    def _bind(self, system: System, solver: Solver, *, ahead: bool) -> tuple[DataProblem, np.ndarray]:
        problem, start = bind_on_host(system, self.clusters, solver.exact, ahead=ahead)
        assert isinstance(problem, DataProblem)
        refuse_separation(problem, self._names, self._bases)
        return problem, start

    @property
    def _names(self) -> dict[str, Sequence[str]]:
        return {block: each.names for block, each in self.blocks.items()}

    @property
    def _bases(self) -> dict[str, np.ndarray]:
        return {block: each.basis for block, each in self.blocks.items() if each.basis is not None}

    def _places(self, slots: Flags) -> str:
        return places_of(self.labels, self.sample.are_rows, np.asarray(slots)[self.packing.slots])

    def _estimates(self, problem: DataProblem, attempt: Attempt, solver: Solver) -> Estimates:
        sample, layout, slots = self.sample, problem.layout, self.packing.slots
        bases = [self._bases.get(block.name, np.eye(block.size)) for block in layout.blocks]
        labels, basis = parameter_labels(layout, self._names), block_diag(*bases) if self._bases else None
        reported = [block for block in layout.blocks if not block.nuisance]
        starts = np.cumsum([0, *(block.size for block in reported)])
        formulas = [
            placed.within(f"{block.name}." * (len(reported) > 1), start)
            for block, start in zip(reported, starts, strict=False)
            for placed in (self.blocks[block.name].formulas if block.name in self.blocks else ())
        ]
        solution, checked = solution_of(problem, attempt, solver.settings, defers=True), None
        if attempt.converged and layout.is_reported.all() and not problem.has_penalty:
            checked = (
                solution.scores,
                Resolution.at(attempt.flat, attempt.linear)._replace(scores=np.asarray(solution.scores)),
            )
        return Estimates(
            solution,
            Parameters(np.asarray(attempt.flat, float), labels, problem.expose, basis),
            ClusterIndex(self.labels, slots, sample.row_numbers, sample.cells, sample.are_rows, emptied=sample.emptied),
            self.heading,
            (*sample.notes, *self.notes),
            rows=RowIndex(self.packing, sample.source.index, sample.kept),
            formulas=formulas,
            definition=sample.definition(self.event),
            checked=checked,
            origin=Origin(sample.all_clusters),
        )


def checked(
    candidate: Candidate,
    start: np.ndarray,
    labelled: Callable[[DataProblem, Attempt], Estimates],
    diagnose: Callable[[Failure], None] | None = None,
) -> Estimates:
    """Where a search of the user's own equations ended, with what the checks say of it. A failure raises."""
    problem, attempt, strategy = candidate.problem, candidate.attempt, candidate.strategy
    concerns = list(check_equations(candidate))
    if not attempt.converged:
        error = _error_of(Failure.of(labelled(problem, attempt), start, attempt.unsolved), diagnose)
        raise UnsolvableError(" ".join([*concerns, str(error)])) if concerns else error
    concerns += check_root(candidate)
    for concern in concerns:
        warn(concern)
    advice = _refits_advice(problem, [each for each in concerns if isinstance(each, NeedsRefits)])
    concerns = [each for each in concerns if not isinstance(each, NeedsRefits)]
    concerns += [*notes_on_root(candidate), *steps_note(candidate.undeclared)]
    if strategy is not None:
        concerns.append(
            f"Newton steps failed from init, and this root was found by {strategy}. If the equations may have "
            "others, confirm it from a plausible init."
        )
        # `calibrate` solves by Newton steps alone.
        problem = replace(problem, system=starting_from(problem.system, problem.layout.unflatten(attempt.flat)))
    return replace(labelled(problem, attempt), advice=advice).noting(*concerns)


def _refits_advice(problem: DataProblem, concerns: Sequence[str]) -> tuple[Method, str] | None:
    return (Method.resolve(refits_for(problem)), " ".join(concerns)) if concerns else None


def _error_of(failure: Failure, diagnose: Callable[[Failure], None] | None) -> Exception:
    if diagnose is not None:
        diagnose(failure)
    return failure.error()


def _require_forward_mode(problem: DataProblem, start: np.ndarray) -> None:
    if blocks := [block.block.name for block in problem.blocks if uses(block.equation, CUSTOM_VJP)]:
        try:
            HostProblem(problem).linearize(start)
        except TypeError as error:
            raise DataError(
                f"Block {listing(blocks)} has a jax.custom_vjp, but Ω_i needs forward mode. Use jax.custom_jvp."
            ) from error


def _may_need_forward_mode(problem: DataProblem, start: np.ndarray) -> bool:
    if not any(block.is_gradient and block.selects for block in problem.blocks):
        return False
    return not np.isfinite(HostProblem(problem).linearize(start).scores).all()
