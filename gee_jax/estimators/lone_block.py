"""A `Regression` that is fitted alone answers the questions that `gee` does."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array

from gee_jax.blocks.regression_block import PlacedModel
from gee_jax.blocks.table_inputs import TableBlock
from gee_jax.calibration.simulator import Simulator
from gee_jax.engine.clusters import Clusters, Rows
from gee_jax.engine.layout import Layout
from gee_jax.engine.solution import Solution
from gee_jax.errors import DataError
from gee_jax.results.estimates import Estimates
from gee_jax.results.regression import Predictor, RegressionFit


def lone_fit(estimates: Estimates, regression: TableBlock) -> RegressionFit:
    """Means, residuals and QIC are those of the rows that the block uses, as if `gee` had been given only those."""
    placed, sample = regression.block.placed, regression.sample
    place, model, is_estimated = placed.place, placed.model, callable(regression.block.specification.weights)
    population = replace(sample.population(regression.coefficients.design), has_estimated_weights=is_estimated)
    response, refusal = regression.response, None
    if is_estimated:
        refusal = "Its weights are a function, which may read the response. Make them a column, or pass generate=."
    elif response is None or response in regression.fixed:
        refusal = "Its response must be a plain column of numbers, which neither a term nor where= reads. Or use gee."
    predictor = Predictor(
        model.family,
        None if is_estimated else lambda theta: model.scale or theta[place.block("scale")],
        place.prefix(),
        place.name,
        partial(_simulator, placed, str(response), refusal),
    )
    return RegressionFit(replace(estimates, definition=sample.definition(regression.event)), population, predictor)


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
    plain = simulator(placed.model, replace(full, layout=layout), replace(null, layout=layout), own)

    def generate(key: Array, _: object, clusters: Clusters) -> dict[str, Array]:
        drawn = plain.generate(key, plain.state, clusters)
        assert isinstance(drawn, dict)
        return {response: jnp.where(used, drawn["y"], clusters.columns[response])}

    return plain._replace(generate=generate)
