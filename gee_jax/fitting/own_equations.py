"""Packs a table for any system, traces the system on it, and solves it."""

from collections.abc import Callable, Mapping

import numpy as np

from gee_jax.design.sample import Sample
from gee_jax.engine.equation import ReadyEquation, System
from gee_jax.engine.packing import plan_packing
from gee_jax.engine.traced_system import users_traces
from gee_jax.errors import warn
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.failure import Failure
from gee_jax.fitting.job import Job
from gee_jax.fitting.own_columns import prepare
from gee_jax.solver.solve import Solver


def solve_on_table(
    system: System,
    sample: Sample,
    solver: Solver,
    private: Mapping[str, np.ndarray] | None = None,
    diagnose: Callable[[Failure], None] | None = None,
    within: np.ndarray | None = None,
    pairwise: bool = False,
) -> Estimates:
    """`private` are the columns of ready blocks. `within` and `pairwise` are those of `plan_packing`."""
    codes, labels = sample.clusters()
    # A cluster-level function may rely on the width of balanced clusters, so theirs is never rounded up.
    any_width = all(each.level != "cluster" or isinstance(each, ReadyEquation) for each in system.blocks().values())
    packing = plan_packing(codes, within, round_sizes=any_width, pairwise=pairwise)
    prepared = prepare(system, sample.source, packing, solver.exact, private or {})
    for concern in prepared.concerns:
        warn(concern)
    job = Job(prepared.system, sample, packing, prepared.clusters, labels, "Estimating equations")
    solve = job.search if users_traces(prepared.system) else job.fit
    return solve(solver, diagnose).noting(*prepared.notes, *prepared.concerns, first=True)
