"""Solves a user's own equations, and takes any block in which it finds steps as if it had `smooth=False`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gee_jax.checks.candidate import Candidate
from gee_jax.checks.run import is_sound
from gee_jax.checks.steps import may_have_steps, stepped_blocks
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.solution import Status
from gee_jax.engine.traced_system import with_steps
from gee_jax.errors import listing
from gee_jax.report.labels import parameter_labels
from gee_jax.solver.host import Attempt, HostProblem
from gee_jax.solver.search import Watcher, newton_alone, search
from gee_jax.solver.solve import Solver
from gee_jax.types import Flags


def own_root(
    problem: DataProblem,
    start: np.ndarray,
    solver: Solver,
    watcher: Watcher,
    places: Callable[[Flags], str] = str,
    names: Mapping[str, Sequence[str]] | None = None,
    *,
    rivals: bool = True,
) -> Candidate:
    """Its problem has the steps that were found. `names` are a front end's, and `rivals` is as in `search`."""

    def candidate(solved: DataProblem, attempt: Attempt) -> Candidate:
        return Candidate(attempt.solved(solved), attempt, parameter_labels(problem.layout, names or {}), places)

    def crossing(blocks: Collection[str], origin: np.ndarray = start) -> Candidate | None:
        marked = problem.for_system(with_steps(problem.system, blocks))
        attempt = newton_alone(HostProblem(marked, watcher.evaluated), origin, solver, watcher)
        return replace(candidate(marked, attempt), undeclared=tuple(blocks)) if attempt.converged else None

    def trying(suspects: list[str]) -> Candidate | None:
        """Only at a root can a step be told from a kink, such as Huber's."""
        if not suspects or (trial := crossing(suspects)) is None:
            return None
        found = stepped_blocks(replace(trial, problem=problem), is_trial=True)
        if not found:
            return None
        return trial if found == suspects else crossing(found) or trial  # between tied values a step can be missed

    def completed(root: Candidate) -> Candidate:
        if not (more := stepped_blocks(root)):
            return root
        return crossing(blocks := [*root.undeclared, *more]) or crossing(blocks, root.flat) or root

    host = HostProblem(problem, watcher.evaluated)
    first = newton_alone(host, start, solver, watcher)
    suspects = [] if first.converged else may_have_steps(problem, start)
    if stepped := trying(suspects):
        return completed(stepped)
    attempt, strategy, others = search(host, start, solver, watcher, partial(is_sound, problem), first, rivals=rivals)
    plain = replace(candidate(problem, attempt), strategy=strategy, other_roots=others if strategy else None)
    if not attempt.converged:  # a step may need no comparison, as in e/|e|
        every = [block.block.name for block in problem.blocks if block.may_be_smoothed]
        return (attempt.status != Status.NON_FINITE and every != suspects and trying(every)) or plain
    return completed(plain)


def steps_note(blocks: Collection[str]) -> list[str]:
    """For undeclared ones."""
    note = (
        f"Steps in the parameters were found in {'block' if len(blocks) == 1 else 'blocks'} {listing(blocks)}, so the "
        "derivative there comes from induced smoothing. smooth=False declares them."
    )
    return [note] if blocks else []
