"""Has a fit remember the call that made it."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import ParamSpec, TypeVar

from gee_jax.blocks.regression import DeclaredRegression
from gee_jax.engine.equation import with_fields
from gee_jax.errors import DataError
from gee_jax.formulas.functions import callers_values, meaning
from gee_jax.formulas.source import Source
from gee_jax.results.estimates import Estimates
from gee_jax.results.fit import Fit, estimates_of, with_estimates

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", bound=Fit)


def repeatable(model: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that reads its argument `data` by `Source.of`."""
    signature = inspect.signature(model)

    @functools.wraps(model)
    def remembering(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        fit = model(*args, **kwargs)
        given = signature.bind(*args, **kwargs).arguments
        table = Source.of(given.pop("data")).as_it_is_now()
        scope = callers_values(*(each for each in given.values() if isinstance(each, str)))

        def fitted(table: Source, terms: Sequence[str] = ()) -> Estimates:
            with meaning(scope):
                return estimates_of(model(data=table, **given | _with_terms(given, terms)))  # type: ignore[call-arg, arg-type]

        estimates = estimates_of(fit)
        return with_estimates(fit, replace(estimates, origin=replace(estimates.origin, table=table, fitted=fitted)))

    return remembering


def _with_terms(given: Mapping[str, object], terms: Sequence[str]) -> dict[str, object]:
    """The argument that holds the formula, changed."""
    if not terms:
        return {}
    system, more = given.get("system"), "".join(f" + {term}" for term in terms)
    if isinstance(system, DeclaredRegression):
        own, where = system.specification, system.specification.where
        if not callable(where):  # a block drops no row by itself
            where = " & ".join([f"{terms[0]}.notna()", *[f"(({where}) != 0)"] * bool(where)])
        return {"system": with_fields(system, {"specification": replace(own, formula=own.formula + more, where=where)})}
    if "formula" not in given:
        raise DataError("A stack has no one formula to add to. Fit its regression alone.")
    return {"formula": f"{given['formula']}{more}"}
