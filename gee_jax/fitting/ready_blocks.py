"""Fits a stack that holds regressions by formula to a table."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from gee_jax.blocks.composition import Composition
from gee_jax.blocks.placed_model import Weigher
from gee_jax.blocks.regression import Members
from gee_jax.blocks.table_inputs import SharedInputs, TableBlock, block_on_table
from gee_jax.design import columns as kinds
from gee_jax.design.sample import Sample
from gee_jax.design.source import Column, Source
from gee_jax.design.ways import Ways
from gee_jax.design.working_correlation import bias_from_gaps, continuous_instead
from gee_jax.engine.clusters import PRIVATE, Rows
from gee_jax.engine.compilation import Compiled
from gee_jax.engine.equation import Equation
from gee_jax.engine.status import Status
from gee_jax.engine.trace import Outline, Trace
from gee_jax.errors import UnsolvableError, counted, listing, warn
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.failure import Failure
from gee_jax.fitting.own_columns import on_each_row
from gee_jax.fitting.own_equations import solve_on_table
from gee_jax.fitting.working_correlation import InvalidAR1Error, diagnose_correlation, nuisance_note
from gee_jax.solver.solve import Solver

_run = Compiled(lambda trace, *arguments: trace(*arguments))


class FittedBlocks(NamedTuple):
    estimates: Estimates
    regressions: dict[str, TableBlock]
    weights: dict[str, np.ndarray]  # the estimated ones, for the rows that each block uses


def fit_blocks(
    members: Members, source: Source, cluster: Column | Ways | None, solver: Solver, within: np.ndarray | None = None
) -> FittedBlocks:
    """`within` orders the rows of a cluster."""
    sample, names = Sample.of_every_row(source, cluster), [place.name for place in members]
    table = SharedInputs(source, cluster, names, partial(on_each_row, source=source))
    regressions = {
        place.name: block_on_table(place, member, table)
        for place, member in members.items()
        if not isinstance(member, Equation)
    }
    sample.bases |= {name: each.block.basis for name, each in regressions.items() if each.block.basis is not None}
    sample.designs |= {name: each.sample.designs["mean"] for name, each in regressions.items()}
    columns = {name: column for each in regressions.values() for name, column in each.columns.items()}
    pairwise = any(each.block.corr.pairwise for each in regressions.values())
    while True:
        blocks = {
            p.name: each if isinstance(each, Equation) else regressions[p.name].block for p, each in members.items()
        }
        composition = Composition(blocks, source.names)
        diagnose = partial(_diagnose, composition, regressions)
        try:
            estimates = solve_on_table(composition.system, sample, solver, columns, diagnose, within, pairwise)
            break
        except InvalidAR1Error as error:
            failed = regressions[error.block]
            block = replace(failed.block, corr=continuous_instead(failed.sample, str(error)))
            regressions[error.block] = replace(failed, block=block)
    weights = {
        name: _weights_at(estimates, weigh, estimates.parameters.point)[regressions[name].sample.kept]
        for name, weigh in composition.weighers.items()
    }
    for name, each in regressions.items():
        for column in composition.keys_read & each.recoded.keys():
            warn(
                concern := f"Block {name!r} models the chance of the later level of {column!r}, {each.recoded[column]}"
            )
            estimates = estimates.noting(concern)
        own, specification = each.sample, each.block.specification
        if specification.is_correlated and specification.weights is not None and not specification.spans_unused:
            for concern in bias_from_gaps(own, weights[name] if name in weights else own.numbers("sampling_weights")):
                warn(concern)
                own.notes.append(concern)
    fixed = frozenset(name for each in regressions.values() for name in each.fixed)
    return FittedBlocks(replace(estimates, fixed_columns=fixed), regressions, weights)


def described(fitted: FittedBlocks, name: str) -> list[str]:
    """What a table should say of one regression, other than its formula."""
    regression, estimates = fitted.regressions[name], fitted.estimates
    block, notes = regression.block, list(dict.fromkeys(regression.sample.notes))
    if name in fitted.weights:
        weights = fitted.weights[name]
        notes.append(
            f"The weights range from {weights.min():.3g} to {weights.max():.3g}, and leave an effective "
            f"{effective_rows(weights):,.0f} of {counted(len(weights), 'row')}."
        )
    if block.specification.is_correlated or block.place.is_main:
        theta = estimates.parameters.expose(estimates.parameters.point)
        notes.append(nuisance_note(block.place.theta(theta), block.model))
    return notes


def effective_rows(weights: np.ndarray) -> float:
    """Kish's: the number of equal weights that would give a mean the same variance."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def _weights_at(estimates: Estimates, weigh: Weigher, flat: np.ndarray) -> np.ndarray:
    problem = estimates.data_problem

    def everywhere(flat: Array, data: list[tuple[Rows, Array]]) -> list[Array]:
        return [jax.vmap(partial(weigh, problem.expose(flat)))(*group) for group in data]

    arguments = (flat, problem.data())
    return estimates.table_rows.packing.unpack(_run(Trace.of(everywhere, Outline.of(arguments)), *arguments))


def _diagnose(composition: Composition, regressions: dict[str, TableBlock], failure: Failure) -> None:
    if failure.status == Status.NON_FINITE:
        _refuse_absent_means(composition, regressions, failure)
    points = [failure.end]
    if failure.status == Status.OUT_OF_DOMAIN and np.isfinite(failure.bread).all():
        points.append(failure.end + np.linalg.lstsq(failure.bread, failure.scores.sum(0))[0])
    for name, weigh in composition.weighers.items():
        sample = regressions[name].sample
        for point in points:
            weights = _weights_at(failure.estimates, weigh, point)[sample.kept]
            if not weights.any():
                raise UnsolvableError(f"Block {name!r}: the weight is zero in every row. Check the function.")
            if (bad := ~((weights >= 0) & np.isfinite(weights))).any():
                raise UnsolvableError(
                    f"Block {name!r}: the weight is {weights[bad][0]:.4g} in "
                    f"{kinds.rows_of(sample.places.to_series(), bad)}. Weights must be finite, and not negative. Check "
                    "the function and the columns that it reads, or keep those rows out with where=."
                )
    for each in regressions.values():
        diagnose_correlation(failure, each.block.corr, each.block.placed)


def _refuse_absent_means(composition: Composition, regressions: dict[str, TableBlock], failure: Failure) -> None:
    for reader in failure.blocks(~np.isfinite(failure.scores).all(0)):
        for key, owner in composition.reads.get(reader, {}).items():
            regression = regressions[owner]
            design, offset = (
                regression.columns.get(f"{key}{PRIVATE}{name}", np.zeros((1, 1))) for name in ("x", "offset")
            )
            absent = np.isnan(design[:, 0]) | np.isnan(offset.ravel())
            if reader in regressions:
                absent &= regressions[reader].sample.is_used
            if absent.any():
                raise UnsolvableError(
                    f"Block {reader!r} reads row[{key!r}], which block {owner!r} cannot give in "
                    f"{kinds.rows_of(regression.sample.source.places.to_series(), absent)}. There, one of "
                    f"{listing(regression.design.columns)} is missing, or has a level that the block never saw. Drop "
                    "those rows, or discard their values with jnp.where."
                )
