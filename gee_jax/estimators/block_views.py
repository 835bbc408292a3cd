"""What a regression block has as a fit of its own: alone in `fit`, or through `Fit.block`."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from gee_jax.blocks.regression_block import PlacedModel
from gee_jax.blocks.table_inputs import TableBlock
from gee_jax.blocks.users_kind import UsersKind
from gee_jax.calibration.simulator import Simulator
from gee_jax.engine.clusters import Clusters, Rows
from gee_jax.engine.layout import Layout
from gee_jax.engine.solution import Solution
from gee_jax.errors import DataError
from gee_jax.formulas.formulaic_adapter import variables_of
from gee_jax.formulas.matrices import Design
from gee_jax.formulas.terms import Terms
from gee_jax.models.categorical import MultinomialGEE
from gee_jax.models.families import Family
from gee_jax.models.gee import fitted_family
from gee_jax.results.estimates import Estimates
from gee_jax.results.fitted_mean import (
    NO_VARIANCE,
    BlockView,
    Chances,
    FittedMean,
    Predictor,
    ThroughLink,
    ThroughPredictors,
)
from gee_jax.results.hazard import Hazard
from gee_jax.tracing.operations import repairs
from gee_jax.tracing.traced import Frozen


def view_of(estimates: Estimates, regression: TableBlock, *, is_alone: bool) -> BlockView:
    kind, mean = regression.block.placed.kind, _fitted_mean(estimates, regression, is_alone)
    definition = regression.sample.definition(regression.event)
    if mean and isinstance(mean.function, ThroughLink):
        definition["link"] = mean.function.link.name
    if regression.block.placed.model is None:
        definition["model"] = kind.description
    information = kind.blocks()["mean"].information and not kind.is_chained
    return BlockView(regression.coefficients.formulas, mean, definition, information, _hazard(estimates, regression))


def _hazard(estimates: Estimates, regression: TableBlock) -> Hazard | None:
    """For a Cox model whose columns do not move with other blocks."""
    block, sample = regression.block, regression.sample
    if (ties := block.kind.rule_for_ties) is None or block.has_users_functions:
        return None
    own = {name: column[sample.kept] for name, column in block.place.rows(Rows(regression.columns)).items()}
    span = estimates.layout.span_of(block.place.name)
    return Hazard.of(sample, regression.coefficients, {**own, "time": own["y"]}, ties, span)


def _fitted_mean(estimates: Estimates, regression: TableBlock, is_alone: bool) -> FittedMean | None:
    """Means, residuals and QIC are those of the rows that the block uses, as if `gee` had been given only those."""
    placed, coefficients = regression.block.placed, regression.coefficients
    kind, span, design = placed.kind, estimates.layout.span_of(placed.place.name), coefficients.design
    if kind.is_chained or not kind.has_intercept:
        return None
    basis, width, link = estimates.parameters.full_basis[span, span], kind.widths[0], kind.link
    family = Family(jnp.ones_like, link or "identity", NO_VARIANCE)
    predictor = Predictor(family, None, placed.place.prefix(), placed.place.name)

    def made(design: Design, *rest: object, **named: object) -> FittedMean:
        is_estimated = callable(regression.block.specification.weights)
        population = replace(regression.sample.population(design), has_estimated_weights=is_estimated)
        return FittedMean(population, *rest, **named)  # type: ignore[arg-type]

    if levels := regression.levels:
        chances = Chances(MultinomialGEE(len(levels), "independence"))
        return made(design, chances, basis[:width, :width], span, pd.Index(levels), predictor)
    if link is None:
        assert isinstance(kind, UsersKind)
        mean = Frozen.of(kind.of_predictors, np.zeros(len(kind.widths)), rewrite=repairs("the mean"))
        design, coding = _one_design(regression)
        return made(design, ThroughPredictors(mean, kind.widths), coding @ basis, span, predictor=predictor)
    if placed.model is not None:
        theta = placed.place.theta(estimates.parameters.expose(estimates.parameters.point))
        predictor = replace(_of_a_gee(predictor, regression, is_alone), family=fitted_family(placed.model, theta))
    own = slice(span.start, span.start + width)
    return made(design, ThroughLink(link), basis[:width, :width], own, predictor=predictor)


def _one_design(regression: TableBlock) -> tuple[Design, np.ndarray]:
    """That of all the linear predictors' terms, and the matrix that takes it to their designs side by side."""
    designs = [each.design for each in regression.coefficients.formulas]
    terms = {frozenset(variables_of(term)): term for design in designs for term in design.terms.terms}
    whole = regression.sample.build(Terms(tuple(terms[key] for key in sorted(terms, key=len))).with_intercept())[0]
    cells = whole.every_cell()
    return whole, np.linalg.lstsq(whole.coded(*cells), np.hstack([design.coded(*cells) for design in designs]))[0]


def _of_a_gee(predictor: Predictor, regression: TableBlock, is_alone: bool) -> Predictor:
    placed, response, refusal = regression.block.placed, regression.response, None
    place, model, is_estimated = placed.place, placed.model, callable(regression.block.specification.weights)
    assert model is not None
    if is_estimated:
        refusal = "Its weights are a function, which may read the response. Make them a column, or pass generate=."
    elif response is None or response in regression.fixed:
        refusal = "Its response must be a plain column of numbers, which neither a term nor where= reads. Or use gee."
    return replace(
        predictor,
        scale=None if is_estimated else lambda theta: model.scale or theta[place.block("scale")],
        simulator=partial(_simulator, placed, str(response), refusal) if is_alone else None,
    )


def _simulator(
    placed: PlacedModel, response: str, refusal: str | None, full: Solution, null: Solution, clusters: Clusters
) -> Simulator:
    """That of `gee`, on the block's own columns and rows."""
    from gee_jax.calibration.copula import simulator

    if refusal:
        raise DataError(f"calibrate cannot simulate this Regression by itself. {refusal}")
    columns = placed.place.rows(Rows(clusters.columns))
    used = clusters.mask & columns.pop("used", True)
    layout = Layout(tuple(replace(block, name=placed.place.own(block.name)) for block in full.layout.blocks))
    own = Clusters({**columns, "y": clusters.columns[response].astype(float)}, used)
    assert placed.model is not None
    plain = simulator(placed.model, replace(full, layout=layout), replace(null, layout=layout), own)

    def generate(key: Array, _: object, clusters: Clusters) -> dict[str, Array]:
        drawn = plain.generate(key, plain.state, clusters)
        assert isinstance(drawn, dict)
        return {response: jnp.where(used, drawn["y"], clusters.columns[response])}

    return plain._replace(generate=generate)
