"""One replicate of a study on the host: as a `Fit`, or for the checks that a fit makes."""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import partial

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from gee_jax.blocks.pilot import pilots_of
from gee_jax.checks.candidate import Candidate
from gee_jax.checks.coupling import misplaced_rows
from gee_jax.checks.roots import blocks_off_a_minimum, require_minima
from gee_jax.checks.run import NeedsRefits, check_equations, check_root, is_sound
from gee_jax.engine.clusters import Clusters
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import System
from gee_jax.engine.joint_problem import Joint, Model, ModelData, has_steps
from gee_jax.engine.problem import Problem
from gee_jax.engine.solution import Status
from gee_jax.engine.traced_system import traced, users_traces
from gee_jax.errors import UnsolvableError, listing, warn
from gee_jax.estimators.notes import penalty_notes
from gee_jax.estimators.own_equations import Prepared, with_usable_booleans, without_booleans
from gee_jax.estimators.own_root import steps_note
from gee_jax.inference.contract import CovarianceMethod
from gee_jax.inference.pairs import Method, Permutation
from gee_jax.inference.permutation import most_extreme_to_reject
from gee_jax.report.labels import parameter_labels
from gee_jax.report.progress import Activity
from gee_jax.results.estimates import Estimates
from gee_jax.results.failure import Failure, refuse_separation
from gee_jax.results.fit import Fit
from gee_jax.results.indexes import ClusterIndex
from gee_jax.results.parameters import Parameters
from gee_jax.results.transform import require_defined
from gee_jax.solver.host import Attempt, HostProblem, bind_on_host, solution_of
from gee_jax.solver.search import newton_or_ascent, search
from gee_jax.solver.separation import separating
from gee_jax.solver.solve import Solver
from gee_jax.studies.estimators import Bases, full_basis
from gee_jax.studies.scenarios import in_scenario
from gee_jax.sweep.outcomes import holds_nan, is_finite_without_nan
from gee_jax.sweep.plan import Plan
from gee_jax.sweep.replicate import blaming, has_own_equations
from gee_jax.tracing.traced import traces_in
from gee_jax.types import Flags

# The checks are too slow for every replicate. A scenario that differs from an earlier one only in numbers gets one.
_REPLICATES_CHECKED = 3
_OWN_NAN = (
    "The generator's data hold NaN, which no sampler of gj.random gave. If values are missing by design, keep them out "
    "with the mask, where= or jnp.where. Otherwise look for a log or a root of a negative number in the generator."
)


def in_host_precision(data: ModelData) -> ModelData:
    return jax.tree.map(lambda array: array.astype(float) if eqx.is_inexact_array(array) else array, data)


def _attempt(model: Model, solver: Solver, problem: Problem, start: np.ndarray) -> Attempt:
    """By the strategies that a fit has for the model."""
    host, quiet = HostProblem(problem), Activity(shown=False)  # a study has a progress bar of its own
    if not has_own_equations(model):
        return newton_or_ascent(host, start, solver, quiet)
    sound = partial(is_sound, problem) if isinstance(problem, DataProblem) else lambda _: True
    return search(host, start, solver, quiet, sound, rivals=False).attempt


def root_by_search(model: Model, solver: Solver, data: ModelData) -> np.ndarray | None:
    """The root that a fit would report, if there is one."""
    problem, start = bind_on_host(model, data, solver.exact)
    if np.isnan(start).any() or separating(problem) is not None:
        return None
    attempt = _attempt(model, solver, problem, start)
    return attempt.flat if attempt.converged else None


def as_fit(model: Model, solver: Solver, data: ModelData, heading: str, bases: Bases) -> Fit:
    data = in_host_precision(data)
    model = traced(model, data, solver.exact)
    problem, start = bind_on_host(model, data, solver.exact)
    attempt = _attempt(model, solver, problem, start)
    if attempt.status != Status.NON_FINITE:
        refuse_separation(problem, {}, bases)
    solution = solution_of(problem, attempt, solver.settings)
    basis = full_basis(problem.layout, bases) if bases else None
    parameters = Parameters(np.asarray(attempt.flat, float), parameter_labels(problem.layout), problem.expose, basis)
    slots = np.flatnonzero(solution.sizes)
    estimates = Estimates(solution, parameters, ClusterIndex(pd.Index(slots), slots), heading)
    if not attempt.converged:
        error = Failure.of(estimates, start, attempt.unsolved).error()
        if attempt.status == Status.NON_FINITE and holds_nan(problem) and is_finite_without_nan(model, data):
            raise UnsolvableError(f"{_OWN_NAN} {error}")
        if attempt.status == Status.NON_FINITE and not holds_nan(problem):
            raise UnsolvableError(f"{error} A formula's C(x, levels=[...]) must also list every value that x takes.")
        raise error
    require_minima(problem.layout, attempt.linear.bread)
    return Fit(estimates)


def concerns_of(plans: Mapping[str, Plan]) -> dict[str, list[str]]:
    """Raises where the numbers can only be wrong. A concern that recurs with other numbers is raised only once."""
    concerns, kinds, programs = {name: list[str]() for name in plans}, set(), set()
    for name, plan in plans.items():
        with in_scenario(name):
            found = _check_scenario(plan, 1 if plan.program in programs else _REPLICATES_CHECKED)
        programs.add(plan.program)
        notes, warnings = _of_pilots(plan)
        for concern in (*notes, *warnings, *found):
            if (kind := re.sub(r"(?<!\w)\d[\d.,% ]*(and \d+ more )?", "", concern)) not in kinds:
                kinds.add(kind)
                concerns[name].append(f"Scenario {name!r}: {concern}")
                if concern not in notes:
                    warn(concerns[name][-1])
    choices = {name: _choices(plan) for name, plan in plans.items()}
    is_alike = len(set(map(tuple, choices.values()))) == 1
    return {
        name: [*(f"Scenario {name!r}: " * (not is_alike) + note for note in choices[name]), *own]
        for name, own in concerns.items()
    }


def _choices(plan: Plan) -> list[str]:
    """What "auto" stands for."""
    notes = {each.name: [n for method in each.methods for n in method.choice_notes] for each in plan.recipe.estimators}
    if len(set(map(tuple, notes.values()))) == 1:
        return next(iter(notes.values()))
    return [note for estimator, own in notes.items() for note in _attributed(estimator, own)]


def _of_pilots(plan: Plan) -> tuple[list[str], list[str]]:
    """What a fit would note of a penalty, of steps and of the regressions' data, and what it would warn of."""
    notes, warnings = [], []
    for estimator in plan.source.estimators:
        notes += _attributed(estimator.name, [*penalty_notes(estimator.model), *steps_note(estimator.undeclared)])
        cautions = (each for method in estimator.methods for each in method.cov.cautions(has_steps(estimator.model)))
        warnings += _attributed(estimator.name, [*cautions, *_futile(estimator.methods, plan.level)])
        for pilot in pilots_of(estimator.model).values():
            notes += _attributed(estimator.name, pilot.notes)
            warnings += _attributed(estimator.name, pilot.concerns)
    return notes, warnings


def _futile(methods: Iterable[Method], level: float) -> list[str]:
    return [
        f"{method.name} has too few resamples for a test at {1 - level:g}, and can never reject."
        for method in methods
        if isinstance(method, Permutation) and not most_extreme_to_reject(method.resamples + 1, level)
    ]


def _attributed(estimator: str | None, concerns: Iterable[str]) -> list[str]:
    return [f"Estimator {estimator!r}: " * bool(estimator) + concern for concern in concerns]


def _check_scenario(plan: Plan, replicates: int) -> list[str]:
    concerns = []
    for source, frozen in zip(plan.source.estimators, plan.recipe.estimators, strict=True):
        with blaming(source.name):
            with jax.enable_x64(plan.x64):
                _check_targets(frozen.contrasts)
            if not (users_traces(frozen.model) or has_steps(frozen.model)):
                continue
            data = [in_host_precision(plan.snapshot.data(plan.source.draws, each)) for each in range(replicates)]
            needs_tracing = replicates > 1 or plan.x64 != jax.enable_x64.value
            model = source.model if needs_tracing else frozen.model
            covs = [method.cov for method in source.methods]
            for system, samples in _systems(model, data):
                concerns += _attributed(source.name, _check_system(system, samples, plan.source.solver, covs))
    return concerns


def _check_targets(contrasts: object) -> None:
    for trace in traces_in(contrasts):
        arguments, rng = trace.program.arguments, np.random.default_rng(0)
        (theta,) = arguments.filled([rng.uniform(0.2, 0.8, each.shape).astype(each.dtype) for each in arguments.shapes])
        require_defined(trace, theta)


def _systems(model: Model, data: list[ModelData]) -> Iterator[tuple[System, list[Clusters]]]:
    if not isinstance(model, Joint):
        yield model, [each for each in data if isinstance(each, Clusters)]
        return
    for name, part in zip(model.names, model.systems, strict=True):
        yield from _systems(part, [each[name] for each in data if isinstance(each, Mapping)])


def _check_system(system: System, samples: list[Clusters], solver: Solver, covs: list[CovarianceMethod]) -> list[str]:
    def on(booleans_as_floats: bool) -> Prepared:
        first = samples[0]
        clusters = Clusters(without_booleans(first.columns), first.mask) if booleans_as_floats else first
        return Prepared(traced(system, clusters, solver.exact), clusters)

    as_run = traced(system, samples[0], solver.exact)
    if not (users_traces(as_run) or has_steps(as_run)):
        return []
    is_thorough = len(samples) > 1
    has_booleans = is_thorough and any(column.dtype == bool for column in samples[0].columns.values())
    of_booleans = with_usable_booleans(on).concerns if has_booleans else []
    of_equations: list[str] = []
    of_roots = []
    for number, clusters in enumerate(samples):
        problem, start = bind_on_host(as_run, clusters, solver.exact)
        assert isinstance(problem, DataProblem)
        attempt = _attempt(as_run, solver, problem, start)
        candidate = Candidate(
            attempt.solved(problem), attempt, parameter_labels(problem.layout), partial(_places, number)
        )
        found = list(check_equations(candidate))
        if number == 0 and (refitting := [cov for cov in covs if cov.refits]):
            found += misplaced_rows(problem, attempt.flat, resampling=not all(c.deletes_clusters for c in refitting))
        of_equations = of_equations or found
        if is_thorough and attempt.converged and not blocks_off_a_minimum(problem.layout, attempt.linear.bread):
            only_refits = all(cov.refits for cov in covs)
            of_roots.append([c for c in check_root(candidate) if not (only_refits and isinstance(c, NeedsRefits))])
    # One small data set may be degenerate by chance.
    return [*of_booleans, *of_equations, *(of_roots[0] if of_roots and all(of_roots) else [])]


def _places(replicate: int, slots: Flags) -> str:
    return f"clusters {listing(np.flatnonzero(slots).tolist())} of replicate {replicate}"
