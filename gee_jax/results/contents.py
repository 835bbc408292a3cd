"""What a fit stores, in format version 1. Its keys are a promise: add to them, but change none. See docs/saving.md."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from gee_jax.engine.layout import Blocks, Layout
from gee_jax.errors import DataError
from gee_jax.formulas.matrices import Design
from gee_jax.formulas.population import Population
from gee_jax.formulas.whole_terms import PlacedDesign
from gee_jax.models.categorical import OrdinalGEE
from gee_jax.results.archive import Content
from gee_jax.results.estimates import Estimates
from gee_jax.results.fitted_mean import BlockView, Chances, ThroughPredictors
from gee_jax.results.hazard import Hazard
from gee_jax.results.inside import fitted_columns
from gee_jax.results.parameters import Linear
from gee_jax.results.resampled import Resampled
from gee_jax.results.stored_equations import equations_content, family_content
from gee_jax.results.stored_formulas import design_content
from gee_jax.types import Numbers, Theta


def content_of(estimates: Estimates, most: float = np.inf) -> Content:
    """`most` bounds the numbers that are derived only to be stored."""
    if len(estimates.parts) > 1:
        return {"imputations": [content_of(part, most) for part in estimates.parts]}
    estimates.store_omegas()
    solution, parameters, derived = estimates.solution, estimates.parameters, estimates.derived
    clusters, rows, solved, flat = estimates.clusters, estimates.rows, solution.solved, np.asarray(solution.flat)
    numbers, cells, has_omegas = clusters.row_numbers, clusters.cells, solution.stored_omegas is not None
    try:
        values = linearised(estimates.arguments, parameters.expose, estimates.coefficients if derived else None)
    except DataError:  # the function of a pickled `transform` may be lost, and pickling it again must not fail
        if most == np.inf:
            raise
        values = None
    return {
        "heading": estimates.heading,
        "notes": list(estimates.notes),
        "advice": estimates.advice and {"cov": estimates.advice[0].cov.name, "note": estimates.advice[1]},
        "definition": estimates.definition,
        "blocks": _blocks(estimates.layout),
        "parameters": {"labels": list(parameters.labels), "point": parameters.point, "basis": parameters.basis},
        "solution": {
            "root": flat,
            "scores": solution.scores,
            "bread": solution.bread,
            "omegas": solution.stored_omegas,
            "sizes": solution.sizes,
            "residual_df": int(solution.residual_df),
            "profile": solved and solved.profile,
        },
        "equations": solved and equations_content(solved.problem, flat, has_omegas=has_omegas, most=most),
        "values": values,
        "derived": derived
        and {
            "labels": list(derived.labels),
            "are_logs": derived.are_logs,
            "may_be_logs": derived.may_be_logs,
            "name": derived.name,
            "df": derived.df,
            "course": derived.course and derived.course._asdict(),
            "bounds": derived.bounds and [list(each) for each in derived.bounds],
        },
        "clusters": {
            "labels": clusters.labels,
            "slots": clusters.slots,
            "are_rows": clusters.are_rows,
            "order": clusters.order,
            "emptied": clusters.emptied,
            "row_numbers": numbers and [numbers.length, numbers.are_labels, numbers.prints],
            "cells": cells and [cells.codes, cells.labels],
        },
        "rows": rows
        and {"labels": rows.labels, "kept": rows.kept, "cells": rows.packing.rows, "masks": rows.packing.masks},
        "formulas": _formulas(estimates.formulas),
        "mean": estimates.mean and _mean(estimates),
        "hazard": None if derived else _hazard(estimates.hazard),
        "views": {} if derived else {name: _view(estimates, view) for name, view in estimates.views.items()},
        "fitted": None if derived or estimates.fitted is None else _fitted(estimates, most),
        "resampling": {"resamples": estimates.resamples, "seed": estimates.seed, "covariances": estimates.named}
        if isinstance(estimates, Resampled)
        else None,
    }


def _formulas(formulas: Sequence[PlacedDesign]) -> list[Content]:
    return [{"design": design_content(each.design), "places": each.places, "prefix": each.prefix} for each in formulas]


def _view(estimates: Estimates, view: BlockView) -> Content:
    return {
        "formulas": _formulas(view.formulas),
        "mean": view.mean and _mean(replace(estimates, mean=view.mean)),
        "definition": view.definition,
        "information": view.information,
        "hazard": _hazard(view.hazard),
    }


def _fitted(estimates: Estimates, most: float) -> Content:
    """Empty if a pickled fit has lost a function."""
    try:
        return dict(fitted_columns(estimates))
    except DataError:
        if most == np.inf and estimates.fitted:
            raise
        return {}


def _blocks(layout: Layout) -> list[Content]:
    return [
        {
            "name": block.name,
            "part": block.part,
            "shape": block.shapes[0] if len(block.shapes) == 1 else (block.size,),
            "nuisance": block.nuisance,
            "information": block.information,
        }
        for block in layout.blocks
    ]


def _mean(estimates: Estimates) -> Content:
    mean = estimates.fitted_mean
    population, predictor, link = mean.population, mean.predictor, None
    if isinstance(mean.function, Chances):
        link = mean.function.system.link if isinstance(mean.function.system, OrdinalGEE) else "multinomial"
    return {
        "span": [mean.span.start, mean.span.stop],
        "basis": mean.basis,
        "groups": estimates.mean_groups,
        "family": predictor and family_content(predictor.family),
        "scale": predictor and predictor.scale and np.asarray(predictor.scale(estimates.theta)),
        "levels": mean.levels,
        "link": link,
        "widths": mean.function.widths if isinstance(mean.function, ThroughPredictors) else None,
        **_population(population),
    }


def _hazard(hazard: Hazard | None) -> Content | None:
    if hazard is None:
        return None
    own = {name: getattr(hazard, name) for name in ("estimated", "strata", "ties", "basis")}
    own |= {"columns": {**hazard.columns, "x": hazard.x}, "span": [hazard.span.start, hazard.span.stop]}
    return {**own, **_population(hazard.population)}


def _population(population: Population) -> Content:
    offset = population.offset
    return {
        "design": design_content(population.design),
        "offset": design_content(offset) if isinstance(offset, Design) else offset,
        "data": population.data,
        "kept": population.kept,
        "weights": population.weights,
        "has_estimated_weights": population.has_estimated_weights,
        "response": population.response,
        "outcome": population.outcome,
        "clock": population.clock,
    }


def linearised(
    arguments: Linear, expose: Callable[[Numbers], Theta], coefficients: Callable[[Numbers], Numbers] | None
) -> Content:
    """`theta` and any derived coefficients, with their derivatives. The delta method needs no more of a function."""

    def numbers(values: Numbers) -> list[Numbers]:
        leaves: list[Numbers] = []
        _outline(expose(values), leaves)
        return [*leaves, coefficients(values)] if coefficients else leaves

    values = np.concatenate([np.ravel(each) for each in numbers(arguments.values)]).astype(float)
    # Where they are only the arguments rearranged, their places show that, and nothing is compiled.
    slopes = None
    if not coefficients:
        places = np.concatenate([np.ravel(each) for each in numbers(np.arange(len(arguments.values), dtype=float))])
        if np.array_equal(np.sort(places), np.arange(len(arguments.values))):
            slopes = np.eye(len(places))[places.astype(int)]
    if slopes is None:
        slopes = jax.jacfwd(lambda at: jnp.concatenate([jnp.ravel(each) for each in numbers(at)]))(arguments.values)
    return {
        "arguments": list(arguments),
        "theta": _outline(expose(arguments.values), []),
        "values": values,
        "slopes": slopes,
    }


def _outline(node: PyTree, leaves: list[Numbers]) -> Content | None:
    """A tree's containers and shapes. Its arrays join `leaves`. A class of the user's becomes a dict of its arrays."""
    if eqx.is_array(node):
        leaves.append(node)
        return {"shape": node.shape}
    if isinstance(node, list | tuple):
        return {"list" if isinstance(node, list) else "tuple": [_outline(each, leaves) for each in node]}
    if not isinstance(node, Mapping):
        found = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(node) if eqx.is_array(leaf)]
        if not (node := {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in found}):
            return None
    return {"blocks" if isinstance(node, Blocks) else "dict": {k: _outline(v, leaves) for k, v in node.items()}}
