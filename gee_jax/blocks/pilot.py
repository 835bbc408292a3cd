"""Reads a data set of arrays as a table: to adapt a model's regressions as a fit would, or to say why one fails."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from gee_jax.blocks.array_design import categories_of
from gee_jax.blocks.array_inputs import formula_on_arrays
from gee_jax.blocks.chain import Chain
from gee_jax.blocks.regression import DeclaredRegression, members_of, names_in
from gee_jax.blocks.specification import Pilot, Place, Specification
from gee_jax.blocks.table_inputs import SharedInputs, TableBlock, block_on_table
from gee_jax.engine.advice import explaining
from gee_jax.engine.clusters import Clusters, Rows
from gee_jax.engine.equation import Draft, Equation, System, with_fields
from gee_jax.engine.joint_problem import Joint, Model, ModelData
from gee_jax.engine.linalg import epsilon
from gee_jax.engine.traced_system import beside
from gee_jax.errors import DataError, withholding_warnings
from gee_jax.formulas.columns import tied
from gee_jax.formulas.expressions import Expression
from gee_jax.formulas.formulaic_adapter import is_column
from gee_jax.formulas.functions import meaning
from gee_jax.formulas.source import Source
from gee_jax.formulas.terms import computed, syntax_of
from gee_jax.formulas.working_correlation import bias_from_gaps, has_whole_gaps
from gee_jax.models.correlations.periods import SUBCLUSTER, PeriodMatrix
from gee_jax.models.correlations.visits import AR1, FixedMatrix, Unstructured
from gee_jax.models.gee import GEE
from gee_jax.tracing.compilation import Compiled
from gee_jax.tracing.trace import Outline, Trace

_TRIES = 8  # a data set may be refused by chance
_POSITION = "position in the cluster"
_MOST_ROUNDING = 1e-4  # in a conditioned design, whose entries are about one
_ONLY_POSITIVE = (
    "Some gaps between visits are not whole, so a replicate fails if its AR(1) correlation is negative, where a fit "
    "would turn to corr='car1'. To keep every replicate, use that."
)
_run = Compiled(lambda trace, rows: trace(rows))

Path = tuple[str, ...]  # the parts of a joint system that lead to one of its systems


def adapted(model: Model, draw: Callable[[int], ModelData], path: Path = ()) -> Model:
    """Each regression learns from the first data set that a fit would accept. Most other models draw nothing."""
    if isinstance(model, Joint):
        parts = zip(model.names, model.systems, strict=True)
        return with_fields(model, {"systems": tuple(adapted(part, draw, (*path, name)) for name, part in parts)})
    if isinstance(model, GEE) and isinstance(model.corr, PeriodMatrix) and model.corr.most is None:
        return _with_periods(model, model.corr, [_part(draw(replicate), path) for replicate in range(_TRIES)])
    if not isinstance(model, DeclaredRegression | Draft):
        return model
    members = [
        each if isinstance(each, Equation) else replace(each, pilot=_pilot(model, place, each, path, draw))
        for place, each in members_of(model).items()
    ]
    if isinstance(model, DeclaredRegression):
        return with_fields(model, {"specification": members[0]})
    pairs = zip(model.parts, members, strict=True)
    own = (new if isinstance(new, Equation) else with_fields(old, {"specification": new}) for old, new in pairs)
    return beside(Draft(model.names, tuple(own)), _part(draw(0), path))  # type: ignore[arg-type]


def _with_periods(model: GEE, corr: PeriodMatrix, drawn: list[Clusters | None]) -> GEE:
    """The work is cubic in the bound on a cluster's periods, and the default one is far more than most trials have."""
    try:
        labels = [np.asarray(corr.periods(Rows(each.columns)))[np.asarray(each.mask)] for each in drawn if each]
    except KeyError:  # binding the model says which column it lacks
        return model
    count = len(np.unique(np.concatenate(labels))) if labels else 0
    return with_fields(model, {"corr": replace(corr, most=count)}) if count else model


def _regressions(model: Model, path: Path = ()) -> Iterator[tuple[Path, System, Place, Specification]]:
    if isinstance(model, Joint):
        for name, part in zip(model.names, model.systems, strict=True):
            yield from _regressions(part, (*path, name))
    elif isinstance(model, System):
        members = members_of(model).items()
        yield from ((path, model, place, each) for place, each in members if isinstance(each, Specification))


def pilots_of(model: Model) -> dict[str, Pilot]:
    """By the `path` of each regression's block of coefficients."""
    return {".".join((*path, place.name)): each.pilot for path, _, place, each in _regressions(model)}


def bases_of(model: Model) -> dict[str, np.ndarray]:
    return {path: pilot.basis for path, pilot in pilots_of(model).items() if pilot.basis is not None}


def why_refused(model: Model, data: ModelData) -> str | None:
    """For an adapted model: what a fit would say of these data, or how they differ from the pilot's."""
    for path, system, place, specification in _regressions(model):
        if (clusters := _part(data, path)) is None:
            continue
        try:
            own, pilot = _learnt(system, place, specification, clusters), specification.pilot
        except DataError as error:
            return str(error)
        unlike = f"Block {place.name!r}: this replicate differs from the scenario's first in"
        if own.has_switched != pilot.has_switched and (fallback := (corr := specification.corr).fallback):
            enough = "visits are one unit apart" if isinstance(corr, AR1) else "pairs of rows are seen"
            return f"{unlike} whether enough {enough} for corr={corr.name!r}. Use corr={fallback.name!r}."
        if own.periods and pilot.periods and own.periods > pilot.periods:
            return f"{unlike} having more periods. Number them alike in every replicate."
        if own.time_points is not None and not _same_points(own.time_points, pilot.time_points):
            return f"{unlike} its visit times. Give time= the number of each visit."
        if other := sorted(own.not_flags ^ pilot.not_flags):
            return f"{unlike} whether {other[0]!r} holds only 0 and 1. Beside &, | or ~, write ({other[0]} > 0)."
        if note := next((note for note in own.notes if note.endswith(_ONLY_POSITIVE)), None):
            return note
    return None


def _same_points(own: np.ndarray, pilots: np.ndarray | None) -> bool:
    return pilots is not None and bool(np.isclose(own[:, None], pilots[None, :]).any(1).all())


def _part(data: ModelData, path: Path) -> Clusters | None:
    """None for data that do not suit the model, which binding it will say."""
    found: object = data
    for name in path:
        found = found.get(name) if isinstance(found, Mapping) else None
    return found if isinstance(found, Clusters) else None


def _pilot(
    system: System, place: Place, specification: Specification, path: Path, draw: Callable[[int], ModelData]
) -> Pilot:
    refusals = []
    for replicate in range(_TRIES):
        if (clusters := _part(draw(replicate), path)) is None:
            return Pilot()
        try:
            return _learnt(system, place, specification, clusters)
        except DataError as error:
            refusals.append(error)
    return Pilot(notes=(f"A fit would refuse each of the first {_TRIES} data sets. For the first: {refusals[0]}",))


def _learnt(system: System, place: Place, specification: Specification, clusters: Clusters) -> Pilot:
    cluster, position = (mask := np.asarray(clusters.mask)).nonzero()
    columns = {name: np.asarray(each)[mask] for name, each in clusters.columns.items()}
    has_times = specification.time is not None
    if specification.corr.needs_time and not has_times:
        specification = replace(specification, roles={**specification.roles, "time": _POSITION})
    specification = replace(specification, scope={"jnp": jnp, **specification.scope})
    source = Source({**columns, **_text_levels(specification, columns), _POSITION: position})
    with withholding_warnings() as withheld:
        shared = SharedInputs(source, cluster, names_in(members_of(system), columns), partial(_on_each_row, columns))
        read = block_on_table(place, specification, shared)
    sample, corr = read.sample, read.block.corr
    concerns = [
        concern for concern in withheld if all(concern not in side.concerns for side in sample.sides)
    ]  # said already
    if specification.is_correlated and isinstance(specification.weights, str):
        concerns += bias_from_gaps(sample, sample.numbers("sampling_weights"))
    fallback = specification.corr.fallback
    has_switched = type(corr) is type(fallback)
    notes = [note for note in read.notes if has_switched and corr.name in note]
    if fallback and not has_switched and not isinstance(corr, AR1):
        notes.append(
            f"A replicate fails if its {corr.name} correlation has no valid estimate, where a fit would turn to "
            f"corr={fallback.name!r}. To keep every replicate, use that."
        )
    if isinstance(corr, AR1) and not has_whole_gaps(sample.numbers("time"), sample.clusters()[0]):
        notes.append(_ONLY_POSITIVE)
    operands = {name: columns[name] for name in _bitwise_columns(read.block.chain, columns)}
    return Pilot(
        has_switched,
        len(np.unique(sample.roles[SUBCLUSTER])) if isinstance(corr, PeriodMatrix) else None,
        _time_points(read, mask.shape[1]) if has_times and isinstance(corr, Unstructured | FixedMatrix) else None,
        frozenset(name for name, values in operands.items() if not np.isin(values[~np.isnan(values)], (0, 1)).all()),
        frozenset(name for name, values in operands.items() if np.isnan(values).any()),
        _basis(read),
        tuple(f"Block {place.name!r}: {note}" for note in notes),
        tuple(f"Block {place.name!r}: {concern}" for concern in concerns),
    )


def _bitwise_columns(chain: Chain, columns: Collection[str]) -> set[str]:
    specification = chain.specification
    with meaning(specification.scope):
        formula, where = chain.formula, specification.where
        sides = [formula.left, formula.right, *chain.further, *formula.computed_roles.values()]
        sides += [computed(where, "where")] if isinstance(where, str) and where not in columns else []
        factors = (factor for side in sides for factor in side.factors if not is_column(factor))
        return {name for each in factors for name in Expression(syntax_of(each), "", columns).bitwise}


def with_text_levels(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """For a table that was made from arrays."""
    columns = {name: column.to_numpy() for name, column in table.items()}
    return table.assign(**{k: v for *_, each in _regressions(model) for k, v in _text_levels(each, columns).items()})


def _text_levels(specification: Specification, columns: Mapping[str, np.ndarray]) -> dict[str, pd.Series]:
    """Arrays hold such a level as its place in the list."""
    with specification.own_names():
        formula = formula_on_arrays(specification)
        sides = (formula.left, formula.right, *specification.further)
        categories = [each for side in sides for each in categories_of(side).values()]
    return {
        each.column: pd.Series(columns[each.column]).map(dict(enumerate(each.levels)))
        for each in categories
        if each.is_text and np.ndim(columns.get(each.column, 0)) == 1
    }


def _on_each_row(columns: Mapping[str, np.ndarray], function: Callable[[Rows], Array]) -> np.ndarray:
    rows = Rows(columns)
    with explaining("where"):
        trace = Trace.of(jax.vmap(lambda row: jnp.reshape(function(row), ())), Outline.of((rows,)))
    return np.asarray(_run(trace, rows))


def _time_points(read: TableBlock, width: int) -> np.ndarray | None:
    """None where the times already number the visits, so that a data set may also have some that this one lacks."""
    points, corr = np.unique(tied(read.sample.numbers("time"))), read.block.corr
    return None if np.isin(points, range(len(points) if isinstance(corr, FixedMatrix) else width)).all() else points


def _basis(read: TableBlock) -> np.ndarray | None:
    """None also where this precision cannot change the coordinates without spoiling the design."""
    if (basis := read.block.basis) is None:
        return None
    designs = (read.sample.build(each.design.terms)[1][:, each.places[0] >= 0] for each in read.coefficients.formulas)
    largest = np.resize(np.concatenate([np.abs(each).max(0) for each in designs]), len(basis))
    return basis if epsilon() * (largest @ np.abs(basis)).max() < _MOST_ROUNDING else None
