"""Several fits as one, matched by cluster label."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from gee_jax.engine.chunks import spans_of
from gee_jax.engine.joint_problem import JointProblem, joint_layout
from gee_jax.engine.layout import Blocks
from gee_jax.engine.packing import round_count
from gee_jax.engine.solution import Solution, Solved, given_solution, solved
from gee_jax.errors import DataError, listing
from gee_jax.limits import require_memory
from gee_jax.results.estimates import Estimates
from gee_jax.results.fit import Fit, estimates_of
from gee_jax.results.indexes import ClusterIndex
from gee_jax.results.parameters import Derived, Linear, Parameters
from gee_jax.results.refusals import require_one_way
from gee_jax.threads import in_turn


def joint(fits: Mapping[str, Fit]) -> Fit:
    """Joins fits of any models for inference across them (Ristl et al., 2020).

    U_i = (U_i^1, U_i^2, …), with zeros where cluster i is absent from a model, and the bread is block diagonal.
    Coefficients are labelled `name.term`. `df="residual"` is the smallest K_m − p_m.

    Args:
        fits: The fits by name. Equal cluster labels must mean the same cluster. Fits without `cluster` are matched by
            their table's index, or without one by position.

    Returns:
        One `Fit` with the coefficients of all the models.

    Examples:
        >>> import gee_jax as gj
        >>> pups = gj.datasets.load("rat_pups")
        >>> crude, adjusted = (gj.gee(f, pups, cluster="litter") for f in ("weight ~ sex", "weight ~ dose + sex"))
        >>> both = gj.joint({"crude": crude, "adjusted": adjusted})
        >>> both.test("crude.sex[T.male] - adjusted.sex[T.male]").frame["p_value"].round(3).tolist()
        [0.154]
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise DataError('joint needs a dict of fits, as in joint({"pain": fit1, "clearance": fit2}).')
    names, parts = tuple(map(str, fits)), [estimates_of(fit) for fit in fits.values()]
    if any(len(part.parts) > 1 for part in parts):
        raise DataError("A pooled fit has no scores to join. Join the fits of each imputation, and pool the results.")
    if any(type(part) is not Estimates for part in parts):
        raise DataError("A resampled fit has no scores of its own to join. Fit it without resamples.")
    for part in parts:
        require_one_way(part, "joint")
    _require_same_numbering(names, parts)
    clusters = _all_clusters(names, parts)
    count, places = (
        round_count(len(clusters)),
        [in_turn(clusters.get_indexer)(_plain(part.clusters.labels)) for part in parts],
    )
    solution = _joint_solution(names, parts, places, count)
    pieces = list(zip(names, parts, spans_of(len(part.arguments.values) for part in parts), strict=True))
    notes = [
        " ".join([f"{name}: {'; '.join(part.description)}.", *part.notes, *(part.advice or ())[1:]])
        for name, part, _ in pieces
    ]
    if solution.solved is None:
        notes += [f"{name}: {note} So do omegas here." for name, part, _ in pieces for note in part.leverage_notes]
    rotated = any(part.parameters.basis is not None for part in parts)
    parameters = Parameters(
        np.concatenate([part.parameters.point for part in parts]),
        [f"{name}.{label}" for name, part, _ in pieces for label in part.parameters.labels],
        lambda flat: Blocks({name: part.parameters.expose(flat[span]) for name, part, span in pieces}),
        block_diag(*(part.parameters.full_basis for part in parts)) if rotated else None,
    )
    derived = None
    if any(part.derived for part in parts):
        derived = Derived(
            [f"{name}.{term}" for name, part, _ in pieces for term in part.terms],
            lambda flat: jnp.concatenate([part.coefficients(flat[span]) for _, part, span in pieces]),
            partial(_arguments, parts, places, count) if any(part.is_averaged for part in parts) else None,
            all(part.are_logs for part in parts),
            all(part.may_be_logs for part in parts),
        )
        if not derived.are_logs:
            notes += [f"The rows of {name} are logarithms of ratios." for name, part, _ in pieces if part.are_logs]
    emptied = list(dict.fromkeys(label for part in parts for label in part.clusters.emptied if label not in clusters))
    are_rows, order = all(part.clusters.are_rows for part in parts), _common_order(parts, clusters)
    index = ClusterIndex(clusters, np.arange(len(clusters)), are_rows=are_rows, order=order, emptied=emptied)
    terms = zip(names, parts, spans_of(len(part.terms) for part in parts), strict=True)
    formulas = [each.within(f"{name}.", span.start) for name, part, span in terms for each in part.formulas]
    definition = {f"{key} of {name}": value for name, part, _ in pieces for key, value in part.definition.items()}
    heading = f"Joint model of {', '.join(names)}"
    return Fit(
        Estimates(solution, parameters, index, heading, notes, derived, formulas=formulas, definition=definition)
    )


def _joint_solution(names: tuple[str, ...], parts: list[Estimates], places: list[np.ndarray], count: int) -> Solution:
    """`places` has, for each part, where its clusters go among the `count` joint slots."""
    for part in parts:
        part.store_omegas()
    layout = joint_layout(names, [part.layout for part in parts])
    size = len(layout.reported)
    require_memory(24 * count * size**2, "Joining these fits", "Join fewer or smaller models.")
    scores, omegas, sizes = np.zeros((count, size)), np.zeros((count, size, size)), np.zeros(count, int)
    problems = tuple(part.solution.solved.problem for part in parts if part.solution.solved is not None)
    for part, place, own in zip(parts, places, spans_of(len(part.layout.reported) for part in parts), strict=True):
        scores[place, own] = np.asarray(part.solution.scores)[part.clusters.slots]
        # Without every part's equations, Ω̃_i could not be found later.
        source = part.for_leverages[0] if len(problems) < len(parts) and part.switched else part.solution
        omegas[place, own, own] = np.asarray(source.omegas)[part.clusters.slots]
        sizes[place] += part.sizes
    point = np.concatenate([part.parameters.point for part in parts])
    residual_df = np.asarray(min(int(part.solution.residual_df) for part in parts))
    solution = given_solution(layout, point, scores, omegas, sizes, residual_df)
    if len(problems) == len(parts):
        slots = [np.full(len(part.solution.sizes), count) for part in parts]
        for slot, part, place in zip(slots, parts, places, strict=True):
            slot[part.clusters.slots] = place
        problem = JointProblem(layout, problems, tuple(slots), count, names)  # type: ignore[arg-type]
        solution = replace(solution, solved=Solved(problem, solved(parts[0].solution).settings, None))
    return solution


def _arguments(parts: list[Estimates], places: list[np.ndarray], count: int, point: np.ndarray) -> Linear:
    spans = spans_of(part.layout.size for part in parts)
    found = [part.arguments_at(point[span]) for part, span in zip(parts, spans, strict=True)]
    return Linear.joined(found, [part.clusters.slots for part in parts], places, count)


def _require_same_numbering(names: tuple[str, ...], parts: list[Estimates]) -> None:
    numbered = {name: rows for name, part in zip(names, parts, strict=True) if (rows := part.clusters.row_numbers)}
    for (first, rows), (second, others) in itertools.combinations(numbered.items(), 2):
        if rows.conflicts_with(others):
            raise DataError(
                f"The fits {first!r} and {second!r} have no cluster, so their rows would be matched by number, but one "
                "table looks like a filtered or sorted copy of the other. Give each fit cluster=, with a column that "
                "identifies the rows, or fit both to the whole table."
            )


@in_turn
def _common_order(parts: list[Estimates], clusters: pd.Index) -> pd.Index | None:
    """The order for lags that every part agrees with: that of the labels, or of the longest part. Empty if neither."""
    orders = [part.clusters.labels if part.clusters.order is None else part.clusters.order for part in parts]
    own = [_plain(pd.Index(order, tupleize_cols=False)) for order in orders]
    for whole in (clusters, max(own, key=len)):
        places = [whole.get_indexer(each) for each in own]
        if len(whole) == len(clusters) and all(len(each) and (np.diff(each) > 0).all() for each in places):
            return None if whole is clusters else whole
    return clusters[:0]


@in_turn
def _plain(labels: pd.Index) -> pd.Index:
    """As Python objects, so that large integers are never compared as floats."""
    return pd.Index(labels.tolist(), dtype=object)


@in_turn
def _all_clusters(names: tuple[str, ...], parts: list[Estimates]) -> pd.Index:
    labels = [_plain(part.clusters.labels) for part in parts]
    same = {"integer": "number", "floating": "number", "mixed-integer-float": "number", "string": "text"}
    kinds = [same.get(index.inferred_type, index.inferred_type) for index in labels]
    if len(set(kinds)) > 1:
        found = ", ".join(f"{kind} in {name!r}" for name, kind in zip(names, kinds, strict=True))
        raise DataError(f"The cluster labels have different types: {found}. Convert them to one type and refit.")
    union = labels[0].append(labels[1:])
    shared = union[union.duplicated()]
    apart = [name for name, index in zip(names, labels, strict=True) if not index.isin(shared).any()]
    if apart and len(parts) > 1:
        raise DataError(
            f"The clusters of {listing(apart)} do not overlap with those of any other fit. Check that all fits label "
            "the same clusters in the same way."
        )
    union = union.unique()
    return union if kinds[0].startswith("mixed") else union.sort_values()
