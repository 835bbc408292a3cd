"""`fit`, for the user's own equations."""

from dataclasses import replace

from gee_jax.blocks.regression import Members, members_of
from gee_jax.design.sample import Sample
from gee_jax.design.source import Column, Data, Source
from gee_jax.design.ways import as_ways
from gee_jax.engine.equation import Declared, Equation, Moments, System
from gee_jax.errors import DataError, counted
from gee_jax.fits.fit import Fit
from gee_jax.fitting.own_equations import solve_on_table
from gee_jax.fitting.ready_blocks import FittedBlocks, described, fit_blocks
from gee_jax.fitting.regression import describe, why_not_multiway
from gee_jax.models.gee import GEE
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
        system: An `Equation`, `Moments`, a `Regression`, a `stack` of those, or a system from `gj.models`.
        data: A pandas, polars or Arrow table, or a dict of arrays with rows on the first axis.
        cluster: The column of cluster labels, or a list of columns for multiway clusters. Without it each row is one.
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
    solver, source = Solver(derivative, optimizer, tol, max_steps), Source(data)
    members = members_of(system)
    ways = as_ways(cluster, source, _why_not_multiway(system, members))
    if members:
        fitted = fit_blocks(members, source, ways, solver)
        estimates = fitted.estimates.noting(*(_note(fitted, name) for name in fitted.regressions), first=True)
        names = [place.name for place in members]
    else:
        sample = Sample.of_every_row(source, ways)
        estimates, names = solve_on_table(system, sample, solver), list(system.blocks())
    heading = estimates.heading + ("" if isinstance(system, Equation | Declared) else f": {', '.join(names)}")
    return Fit(replace(estimates, heading=heading))


def _why_not_multiway(system: System, members: Members) -> str | None:
    if isinstance(system, GEE):
        return why_not_multiway(system)
    for name, block in ({place.name: each for place, each in members.items()} or system.blocks()).items():
        if isinstance(block, Moments):
            return f"The weights of the moments in block {name!r} take the clusters to be independent."
        if isinstance(block, Equation) and block.level == "cluster":
            return f"Block {name!r} sees a whole cluster. Write it for one row."
        if not isinstance(block, Equation) and block.is_correlated:
            return f"Give block {name!r} corr='independence'."
    return None


def _note(fitted: FittedBlocks, name: str) -> str:
    regression = fitted.regressions[name]
    sample, model = regression.sample, regression.block.model
    structure = f", {model.corr.name}" * regression.block.specification.is_correlated
    rows = f", on {len(sample.kept):,} of the rows" * (not sample.is_used.all())
    if rows and "cluster" in sample.roles and not sample.cells:
        rows += f", in {counted(sample.roles['cluster'].nunique(), 'cluster')}"
    title = f"{name}: {regression.block.specification.formula} ({describe(model.family)}{structure}){rows}."
    return " ".join([title, *described(fitted, name)])
