"""`fit`: the user's own equations, and stacks that hold regressions by formula, on a table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gee_jax.blocks.composition import Composition
from gee_jax.blocks.gee_kind import GeeKind
from gee_jax.blocks.regression import Members, members_of, names_in
from gee_jax.blocks.specification import WEIGHTS
from gee_jax.blocks.table_inputs import SharedInputs, TableBlock, block_on_table
from gee_jax.engine.equation import AssembledEquation, Declared, Equation, Moments, System
from gee_jax.engine.packing import plan_packing
from gee_jax.engine.solution import Status
from gee_jax.engine.traced_system import users_traces
from gee_jax.errors import DataError, UnsolvableError, counted, listing, warn
from gee_jax.estimators.block_views import view_of
from gee_jax.estimators.gee import why_one_way
from gee_jax.estimators.job import Job
from gee_jax.estimators.notes import penalty_notes, weightless_notes
from gee_jax.estimators.own_equations import on_each_row, prepare
from gee_jax.estimators.repeatable import repeatable
from gee_jax.estimators.working_correlation import InvalidCorrelationError, diagnose_correlation, nuisance_note
from gee_jax.formulas import columns as kinds
from gee_jax.formulas.model_inputs import ModelInputs
from gee_jax.formulas.sample import Sample
from gee_jax.formulas.source import Column, Data, Source
from gee_jax.formulas.ways import Ways, as_ways
from gee_jax.formulas.working_correlation import bias_from_gaps, labelled_blocks
from gee_jax.models.correlations.visits import Unstructured
from gee_jax.models.gee import GEE
from gee_jax.results.estimates import Estimates
from gee_jax.results.failure import Failure
from gee_jax.results.fit import Fit
from gee_jax.results.fitted_mean import FittedColumns
from gee_jax.results.inside import fitted_columns, on_every_cluster
from gee_jax.results.saving import fit_of
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver
from gee_jax.solver.warm_start import Optimizer
from gee_jax.tracing.traced import recorded


@repeatable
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
    A regression alone, or as a stack's only block, gives a fit with `predict`, `means` and the rest, as `gee` does.

    Args:
        system: An `Equation`, `Moments`, a regression block, a `stack` of those, or a system from `gj.models`.
        data: A pandas, polars or Arrow table, or a dict of arrays with rows on the first axis.
        cluster: The column of cluster labels, or a list of columns for multiway clusters. Without it each row is one.
        derivative: `"working"` holds factors marked by `gj.working` constant in Ω_i = −∂U_i/∂θ', as the expected
            information does. `"exact"` differentiates them too.
        optimizer: An optax transformation that brings a poor start close before Newton steps finish.
        tol: The convergence tolerance: the largest Newton step that may remain, in standard errors.
        max_steps: The maximum number of steps the solver can take.

    Returns:
        A `Fit`. Its `summary` gives tests and intervals, with a choice of small-sample corrections.

    Examples:
        >>> import gee_jax as gj
        >>> mean = gj.Equation(lambda theta, row: row["weight"] - theta, init=0.0, names=["mean"])
        >>> fit = gj.fit(mean, gj.datasets.load("rat_pups"), cluster="litter")
        >>> fit.coef.round(3).to_dict(), fit.se("kc").round(3).to_dict()
        ({'mean': 6.081}, {'mean': 0.093})
    """
    if not isinstance(system, System):
        raise DataError(
            f"fit needs an Equation, a stack or a system from gj.models first, not {type(system).__name__}. "
            "For a NumPy function of theta, use gj.from_psi. To join models, fit each and use gj.joint."
        )
    solver, source = Solver(derivative, optimizer, tol, max_steps), Source.of(data)
    members = members_of(system)
    ways = as_ways(cluster, source, _why_one_way(system, members))
    if not members:
        estimates = _solve(system, ModelInputs(Sample.of_every_row(source, ways), {}, {}), solver)
        return Fit(estimates if isinstance(system, Equation) else _naming(estimates, system.blocks()))
    fitted = fit_blocks(members, source, ways, solver)
    notes = (_block_note(fitted, name, is_alone=len(members) == 1) for name in fitted.regressions)
    estimates = fitted.estimates.noting(*notes, first=True)
    if not isinstance(system, Declared):
        estimates = _naming(estimates, [place.name for place in members])
    if len(members) > 1:
        return Fit(estimates)
    (view,) = estimates.views.values()
    return fit_of(replace(estimates, mean=view.mean, hazard=view.hazard, definition=view.definition, views={}))


def _naming(estimates: Estimates, blocks: Iterable[str]) -> Estimates:
    return replace(estimates, heading=f"{estimates.heading}: {', '.join(blocks)}")


def _why_one_way(system: System, members: Members) -> str | None:
    if isinstance(system, GEE):
        return why_one_way(system)
    for name, block in ({place.name: each for place, each in members.items()} or system.blocks()).items():
        if isinstance(block, Moments):
            return f"The weights of the moments in block {name!r} take the clusters to be independent."
        if isinstance(block, Equation) and block.level == "cluster":
            return f"Block {name!r} sees a whole cluster. Write it for one row."
        if not isinstance(block, Equation) and block.is_correlated:
            return f"Give block {name!r} corr='independence'."
    return None


def _solve(
    system: System,
    inputs: ModelInputs,
    solver: Solver,
    diagnose: Callable[[Failure], None] | None = None,
    within: np.ndarray | None = None,
    pairwise: bool = False,
) -> Estimates:
    """The inputs of ready blocks join the table's own columns. `within` and `pairwise` are as in `plan_packing`."""
    codes, labels = inputs.sample.clusters()
    # A cluster-level function may rely on the width of balanced clusters, so theirs is never rounded up.
    any_width = all(each.level != "cluster" or isinstance(each, AssembledEquation) for each in system.blocks().values())
    packing = plan_packing(codes, within, round_sizes=any_width, pairwise=pairwise)
    prepared = prepare(system, inputs.sample.source, packing, solver.exact, inputs.columns)
    for concern in prepared.concerns:
        warn(concern)
    job = Job(prepared.system, inputs.sample, packing, prepared.clusters, labels, "Estimating equations", inputs.blocks)
    solve = job.search if users_traces(prepared.system) else job.fit
    return solve(solver, diagnose).noting(*penalty_notes(system), *prepared.notes, *prepared.concerns, first=True)


class FittedBlocks(NamedTuple):
    estimates: Estimates
    regressions: dict[str, TableBlock]
    weights: dict[str, np.ndarray]  # the estimated ones, for the rows that each block uses
    table: Sample  # every row


def fit_blocks(
    members: Members, source: Source, cluster: Column | Ways | None, solver: Solver, within: np.ndarray | None = None
) -> FittedBlocks:
    """`within` orders the rows of a cluster."""
    sample, names = Sample.of_every_row(source, cluster), names_in(members, source.names)
    table = SharedInputs(source, cluster, names, partial(on_each_row, source=source))
    regressions = {
        place.name: block_on_table(place, member, table)
        for place, member in members.items()
        if not isinstance(member, Equation)
    }
    columns = {name: column for each in regressions.values() for name, column in each.columns.items()}
    labels = {name: each.coefficients for name, each in regressions.items()}
    for each in (each for each in regressions.values() if isinstance(each.block.corr, Unstructured)):
        named = labelled_blocks(each.block.corr, each.correlations)
        labels |= {each.block.place.block(name): names for name, names in named.items()}
    inputs = ModelInputs(sample, columns, labels)
    pairwise = any(each.block.corr.pairwise for each in regressions.values())
    while True:
        blocks = {
            p.name: each if isinstance(each, Equation) else regressions[p.name].block for p, each in members.items()
        }
        composition = Composition(blocks, source.names)
        diagnose = partial(_diagnose, composition, regressions)
        try:
            estimates = _solve(composition.system, inputs, solver, diagnose, within, pairwise)
            break
        except InvalidCorrelationError as error:
            failed = regressions[error.block].noting(error.note)
            regressions[error.block] = replace(failed, block=replace(failed.block, corr=error.fallback))
    estimates = _with_fitted(estimates, composition, regressions)
    weights = _estimated_weights(estimates, regressions)
    for name, each in regressions.items():
        for column in composition.keys_read & each.recoded.keys():
            concern = f"Block {name!r} {each.recoded[column]}"
            warn(concern)
            estimates = estimates.noting(concern)
        own, specification = each.sample, each.block.specification
        if specification.is_correlated and specification.weights is not None and not specification.spans_unused:
            for concern in bias_from_gaps(own, weights[name] if name in weights else own.numbers("sampling_weights")):
                warn(concern)
                regressions[name] = each.noting(concern)
    fixed = frozenset(name for each in regressions.values() for name in each.fixed)
    views = {name: view_of(estimates, each, is_alone=len(members) == 1) for name, each in regressions.items()}
    return FittedBlocks(replace(estimates, fixed_columns=fixed, views=views), regressions, weights, sample)


def _block_note(fitted: FittedBlocks, name: str, *, is_alone: bool) -> str:
    regression = fitted.regressions[name]
    sample, description = regression.sample, regression.block.placed.kind.description
    rows = f", on {len(sample.kept):,} of the rows" * (not sample.is_used.all())
    if rows and not sample.are_rows and not sample.cells:
        rows += f", in {counted(sample.roles['cluster'].nunique(), 'cluster')}"
    title = f"{name}: {regression.block.specification.formula} ({description}){rows}."
    return " ".join([title, *_weightless(fitted, name, is_alone), *described(fitted, name)])


def _weightless(fitted: FittedBlocks, name: str, is_alone: bool) -> list[str]:
    sample = fitted.regressions[name].sample
    counts, zeros = sample.is_used, {}
    for role, what in (("sampling_weights", "weights"), ("trials", "trials")):
        if isinstance(column := sample.formula.roles.get(role), str) and kinds.is_numeric(sample.source.column(column)):
            zeros[what] = sample.source.column(column).eq(0).to_numpy(bool, na_value=False)
    if is_alone and name in fitted.weights:  # in a stack, the clusters that such weights silence inform the weights
        counts[sample.kept] = fitted.weights[name] > 0
        zeros["weights"] = sample.is_used & ~counts
    if not (zeros := {what: flags for what, flags in zeros.items() if flags.any()}):
        return []
    return weightless_notes(fitted.table, counts, np.any(list(zeros.values()), axis=0), " or ".join(zeros))


def described(fitted: FittedBlocks, name: str) -> list[str]:
    """What a table should say of one regression, other than its formula."""
    regression, estimates = fitted.regressions[name], fitted.estimates
    block, notes = regression.block, list(dict.fromkeys(regression.notes))
    if name in fitted.weights:
        weights = fitted.weights[name]
        notes.append(
            f"The weights range from {weights.min():.3g} to {weights.max():.3g}, and leave an effective "
            f"{effective_rows(weights):,.0f} of {counted(len(weights), 'row')}."
        )
    if isinstance(kind := block.placed.kind, GeeKind) and not (
        block.specification.is_correlated or block.place.is_main or block.placed.derives
    ):
        return notes
    theta = block.place.theta(estimates.parameters.expose(estimates.parameters.point))
    if isinstance(kind, GeeKind):
        return [*notes, nuisance_note(theta, kind.model, regression.correlations)]
    return [*notes, *kind.notes(theta)]


def effective_rows(weights: np.ndarray) -> float:
    """Kish's: the number of equal weights that would give a mean the same variance."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def _with_fitted(estimates: Estimates, composition: Composition, regressions: dict[str, TableBlock]) -> Estimates:
    """Any user's function is traced now, since what it reads may change."""
    problem, levels = estimates.data_problem, dict[str, Sequence[object]]()
    for each in regressions.values():
        place, is_weighted = each.block.place, each.block.kind.is_weighted
        levels |= dict.fromkeys(map(place.key, each.block.parts), each.levels) | (
            {place.key(WEIGHTS): ()} if is_weighted else {}
        )
    function = recorded(composition.fitted, lambda each: on_every_cluster(each, problem, estimates.solution.flat))
    return replace(estimates, fitted=FittedColumns(function, levels))


def _estimated_weights(
    estimates: Estimates, regressions: dict[str, TableBlock], point: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """In the rows that each block uses."""
    weighted = {name: each for name, each in regressions.items() if callable(each.block.specification.weights)}
    columns = fitted_columns(estimates, point) if weighted else {}
    return {name: columns[each.block.place.key(WEIGHTS)][each.sample.kept] for name, each in weighted.items()}


def _diagnose(composition: Composition, regressions: dict[str, TableBlock], failure: Failure) -> None:
    estimates = _with_fitted(failure.estimates, composition, regressions)
    if failure.status == Status.NON_FINITE:
        _refuse_absent_means(composition, regressions, failure._replace(estimates=estimates))
    points = [failure.end]
    if failure.status == Status.OUT_OF_DOMAIN and np.isfinite(failure.bread).all():
        points.append(failure.end + np.linalg.lstsq(failure.bread, failure.scores.sum(0))[0])
    reached = {name: each for name, each in regressions.items() if name not in failure.unreached}
    for point in points:
        for name, weights in _estimated_weights(estimates, reached, point).items():
            sample = regressions[name].sample
            if not weights.any():
                raise UnsolvableError(f"Block {name!r}: the weight is zero in every row. Check the function.")
            if (bad := ~((weights >= 0) & np.isfinite(weights))).any():
                raise UnsolvableError(
                    f"Block {name!r}: the weight is {weights[bad][0]:.4g} in "
                    f"{kinds.rows_of(sample.places, bad)}. Weights must be finite, and not negative. Check "
                    "the function and the columns that it reads, or keep those rows out with where=."
                )
    for name, each in reached.items():
        if reason := each.block.kind.why_unsolved(each.columns[each.block.place.prefix() + "y"][each.sample.kept]):
            raise UnsolvableError(f"Block {name!r}: {reason}")
        diagnose_correlation(failure, each.block.corr, each.block.placed)


def _refuse_absent_means(composition: Composition, regressions: dict[str, TableBlock], failure: Failure) -> None:
    columns = fitted_columns(failure.estimates, failure.end)
    for reader in failure.blocks(~np.isfinite(failure.scores).all(0)):
        for key, owner in composition.reads.get(reader, {}).items():
            regression = regressions[owner]
            absent = np.isnan(columns[f"{key}[{regression.levels[0]}]" if regression.levels else key])
            absent &= np.isfinite(failure.end[failure.estimates.layout.span_of(owner)]).all()
            if reader in regressions:
                absent &= regressions[reader].sample.is_used
            if absent.any():
                raise UnsolvableError(
                    f"Block {reader!r} reads row[{key!r}], which block {owner!r} cannot give in "
                    f"{kinds.rows_of(regression.sample.source.places, absent)}. There, one of "
                    f"{listing(regression.coefficients.design.columns)} is missing, or has a level that the block "
                    "never saw. Drop those rows, or keep them out with where= or jnp.where."
                )
