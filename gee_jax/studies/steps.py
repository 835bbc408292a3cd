"""Finds undeclared steps before a study is traced: those that a fit finds in the first replicate that it can solve."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import with_fields
from gee_jax.engine.joint_problem import Joint, Model, ModelData
from gee_jax.engine.traced_system import traced, users_traces, with_steps
from gee_jax.errors import DataError
from gee_jax.estimators.own_root import own_root
from gee_jax.report.progress import Activity
from gee_jax.solver.host import bind_on_host
from gee_jax.solver.solve import Solver
from gee_jax.studies.replay import in_host_precision
from gee_jax.sweep.replicate import Estimator, Recipe, has_own_equations
from gee_jax.sweep.snapshot import Snapshot
from gee_jax.tracing.operations import ROUGH
from gee_jax.tracing.traced import uses

_REPLICATES_TRIED = 3


def with_found_steps(recipe: Recipe, snapshot: Snapshot) -> Recipe:
    draw = cache(lambda replicate: in_host_precision(snapshot.data(recipe.draws, replicate)))

    def marked(estimator: Estimator) -> Estimator:
        with suppress(DataError):  # tracing the study raises it again, and says where
            model, blocks = _marked(estimator.model, draw, recipe.solver)
            return replace(estimator, model=model, undeclared=blocks)
        return estimator

    return replace(recipe, estimators=tuple(map(marked, recipe.estimators)))


def _marked(model: Model, draw: Callable[[int], ModelData], solver: Solver) -> tuple[Model, tuple[str, ...]]:
    if not has_own_equations(model):
        return model, ()
    if isinstance(model, Joint):
        traced(model, draw(0), solver.exact)  # refuses data that lack a part
        parts = zip(model.names, model.systems, strict=True)
        systems, found = zip(*(_marked(part, partial(_part, draw, name), solver) for name, part in parts), strict=True)
        blocks = tuple(f"{name}.{block}" for name, own in zip(model.names, found, strict=True) for block in own)
        return with_fields(model, {"systems": systems}), blocks
    as_run = traced(model, draw(0), solver.exact)
    if any(equation.smooth and uses(users_traces(equation), ROUGH) for equation in as_run.blocks().values()):
        for replicate in range(_REPLICATES_TRIED):
            problem, start = bind_on_host(as_run, draw(replicate), solver.exact)
            assert isinstance(problem, DataProblem)
            root = own_root(problem, start, solver, Activity(shown=False), rivals=False)
            if root.attempt.converged:
                return with_steps(model, root.undeclared), root.undeclared
    return model, ()


def _part(draw: Callable[[int], ModelData], name: str, replicate: int) -> ModelData:
    return draw(replicate)[name]  # type: ignore[index]
