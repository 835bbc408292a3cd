"""`Fit.wild_test` inside a replicate, with its default draws."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.solution import assemble, solved
from gee_jax.errors import DataError
from gee_jax.inference import wild
from gee_jax.inference.analysis import Analyses
from gee_jax.solver.restriction import root_where_zero
from gee_jax.sweep.targets import Test

Values = TypeVar("Values", Array, np.ndarray)
_HALVINGS = 20  # which place an interval's ends to about 1e-5 of a standard error


class WildResults(NamedTuple, Generic[Values]):
    is_method: Values  # [M]
    p_value: Values  # [Q], NaN where the fit under the hypothesis failed
    low: Values
    high: Values
    alone: Values


def wild_results(
    analyses: Analyses,
    targets: Sequence[Callable[[Array], Array]],
    tests: Sequence[Test],
    is_method: Sequence[bool],
    level: float,
) -> WildResults[Array]:
    """The targets are functions of the flat parameters."""
    results = zip(*(_test(analyses, *each, level) for each in zip(targets, tests, strict=True)), strict=True)
    return WildResults(jnp.array(is_method), *map(jnp.stack, results))


def _test(analyses: Analyses, target: Callable[[Array], Array], test: Test, level: float) -> tuple[Array, ...]:
    whole = analyses.whole.record.solution
    if jax.eval_shape(target, whole.flat).size > 1:
        raise DataError("The method 'wild' gives no simultaneous intervals. Make each contrast a target of its own.")
    problem, settings = solved(whole).problem, solved(whole).settings
    root = root_where_zero(problem, lambda flat: target(flat)[0] - test.null, whole.flat, settings)
    null = assemble(problem, root, settings)
    terms = wild.terms_at(analyses.for_leverages(null), None, jax.jacfwd(target)(null.flat)[:, whole.layout.reported])
    statistic, p_value, ends = wild.t_test(
        terms, wild.default_draws(terms, null.sizes > 0), level, _HALVINGS, test.side
    )
    exists = null.converged & jnp.isfinite(statistic) & jnp.isfinite(terms.influences).all()
    return jnp.where(exists, p_value, jnp.nan), *(test.null + ends), terms.leverage_one.any()
