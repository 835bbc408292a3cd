"""`fit`, for the user's own equations."""

from gee_jax.design.sample import Sample
from gee_jax.design.source import Column, Data, Source
from gee_jax.engine.equation import Equation, System
from gee_jax.engine.packing import plan_packing
from gee_jax.engine.traced_system import is_built_in
from gee_jax.errors import DataError, warn
from gee_jax.fits.fit import Fit
from gee_jax.fitting.job import Job
from gee_jax.fitting.own_columns import prepare
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver
from gee_jax.solver.warm_start import Optimizer


def fit(
    system: System,
    data: Data,
    *,
    cluster: Column | None = None,
    derivative: str = "working",
    optimizer: Optimizer | None = None,
    tol: float = TOL,
    max_steps: int = MAX_STEPS,
) -> Fit:
    """Solves your own equations, Σ_i U_i(θ) = 0, on a table.

    No row is dropped: missing values reach the equations as NaN. Text and categorical columns arrive as the codes
    0, 1, … of their sorted or declared levels. If Newton steps fail from `init`, other strategies follow.

    Args:
        system: An `Equation`, a `stack` or a system from `gj.models`.
        data: A pandas, polars or Arrow table, or a dict of arrays with rows on the first axis.
        cluster: The column of cluster labels. Without it each row is one.
        derivative: `"exact"` differentiates through `working` in Ω_i too.
        optimizer: An optax transformation that brings a poor start close before Newton steps finish.
        tol: The largest remaining Newton correction, in standard errors.
        max_steps: The most Newton steps.
    """
    if not isinstance(system, System):
        raise DataError(
            f"fit needs an Equation, a stack or a system from gj.models first, not {type(system).__name__}. "
            "To join models, fit each and use gj.joint."
        )
    solver = Solver(derivative, optimizer, tol, max_steps)
    sample = Sample(Source(data), [], {"cluster": cluster}, "drop")
    codes, labels = sample.clusters()
    # A cluster-level function may rely on the width of balanced clusters, so theirs is never rounded up.
    packing = plan_packing(codes, round_sizes=all(each.level != "cluster" for each in system.blocks().values()))
    heading = "Estimating equations" + ("" if isinstance(system, Equation) else f": {', '.join(system.blocks())}")
    prepared = prepare(system, sample.source, packing, solver.exact)
    for concern in prepared.concerns:
        warn(concern)
    sample.notes += [*prepared.notes, *prepared.concerns]
    job = Job(prepared.system, sample, packing, prepared.clusters, labels, heading)
    return Fit(job.fit(solver) if is_built_in(system) else job.search(solver))
