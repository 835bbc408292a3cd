"""The checks of `gj.fit`, on a scenario's first replicates. They are too slow for every one."""

import re
from collections.abc import Iterator, Mapping
from functools import partial

import jax
import numpy as np

from gee_jax.checks.minima import blocks_off_a_minimum
from gee_jax.checks.run import check_equations, check_root
from gee_jax.checks.subject import Subject
from gee_jax.engine.binding import Model, ModelData
from gee_jax.engine.clusters import Clusters
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import System
from gee_jax.engine.joint_problem import Joint
from gee_jax.engine.traced_system import traced, users_traces
from gee_jax.engine.tracing import traces_in
from gee_jax.errors import listing, warn
from gee_jax.fits.transform import require_defined
from gee_jax.fitting.own_columns import Prepared, with_usable_booleans, without_booleans
from gee_jax.report.labels import parameter_labels
from gee_jax.simulation.replicate import blaming
from gee_jax.simulation.runner import Plan
from gee_jax.solver.solve import Solver
from gee_jax.studies.replay import in_host_precision, solved_on_host
from gee_jax.studies.scenarios import in_scenario
from gee_jax.types import Flags

_REPLICATES = 3  # and one for a scenario that differs from an earlier one only in numbers


def concerns_of(plans: Mapping[str, Plan]) -> dict[str, list[str]]:
    """Raises where the numbers can only be wrong. A concern that recurs with other numbers is raised only once."""
    concerns, kinds, programs = {name: list[str]() for name in plans}, set(), set()
    for name, plan in plans.items():
        with in_scenario(name):
            found = _vet(plan, 1 if plan.program in programs else _REPLICATES)
        programs.add(plan.program)
        for concern in found:
            if (kind := re.sub(r"(?<!\w)\d[\d.,% ]*(and \d+ more )?", "", concern)) not in kinds:
                kinds.add(kind)
                concerns[name].append(f"Scenario {name!r}: {concern}")
                warn(concerns[name][-1])
    return concerns


def _vet(plan: Plan, replicates: int) -> list[str]:
    concerns = []
    for source, frozen in zip(plan.source.estimators, plan.recipe.estimators, strict=True):
        with blaming(source.name):
            with jax.enable_x64(plan.x64):
                _vet_targets(frozen.contrasts)
            if not users_traces(frozen.model):
                continue
            data = [in_host_precision(plan.snapshot.data(plan.source.draws, each)) for each in range(replicates)]
            needs_tracing = replicates > 1 or plan.x64 != jax.enable_x64.value
            model = source.model if needs_tracing else frozen.model
            for system, samples in _systems(model, data):
                found = _vet_system(system, samples, plan.source.solver)
                concerns += [f"Estimator {source.name!r}: " * bool(source.name) + concern for concern in found]
    return concerns


def _vet_targets(contrasts: object) -> None:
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


def _vet_system(system: System, samples: list[Clusters], solver: Solver) -> list[str]:
    def on(booleans_as_floats: bool) -> Prepared:
        first = samples[0]
        clusters = Clusters(without_booleans(first.columns), first.mask) if booleans_as_floats else first
        return Prepared(traced(system, clusters, solver.exact), clusters)

    as_run = traced(system, samples[0], solver.exact)
    if not users_traces(as_run):
        return []
    is_thorough = len(samples) > 1
    has_booleans = is_thorough and any(column.dtype == bool for column in samples[0].columns.values())
    of_booleans = with_usable_booleans(on).concerns if has_booleans else []
    of_equations: list[str] = []
    of_roots = []
    for number, clusters in enumerate(samples):
        problem, _, attempt = solved_on_host(as_run, solver, clusters)
        assert isinstance(problem, DataProblem)
        subject = Subject(problem, attempt, parameter_labels(problem.layout), partial(_places, number))
        found = check_equations(subject)
        of_equations = of_equations or list(found)
        if is_thorough and attempt.converged and not blocks_off_a_minimum(problem.layout, attempt.linear.bread):
            of_roots.append(check_root(subject))
    # One small data set may be degenerate by chance.
    return [*of_booleans, *of_equations, *(of_roots[0] if of_roots and all(of_roots) else [])]


def _places(replicate: int, slots: Flags) -> str:
    return f"clusters {listing(np.flatnonzero(slots).tolist())} of replicate {replicate}"
