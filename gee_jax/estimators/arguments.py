"""Says what is wrong with a model's arguments, where Python would only say that one is unexpected."""

import functools
import inspect
from collections.abc import Callable, Iterable

from gee_jax.errors import DataError, unknown
from gee_jax.estimators.repeatable import Arguments, Result, repeatable
from gee_jax.registry import models_taking

_INSTEAD = {
    "sampling_weights": "Regression calls them weights=.",
    "offset": "Regression takes it too.",
    "trials": "Regression takes them too. Or give each subject a row.",
    "subset": "Filter the table first, as in data.query('age > 50').",
    "weights": "Choose sampling_weights, which multiply the residuals, or precision_weights, which divide the variance "
    "as R's weights do.",
}
_SPELLINGS = {"id": "cluster", "groups": "cluster", "corstr": "corr", "cov_struct": "corr", "waves": "time"}


class ArgumentError(DataError, TypeError):
    """Either name catches it."""


def explaining_arguments(model: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """It also makes the model `repeatable`, so that one decorator serves every formula model."""
    known, remembering = inspect.signature(model).parameters, repeatable(model)

    @functools.wraps(model)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for name in (name for name in kwargs if name not in known):
            if _SPELLINGS.get(name) in known:
                raise ArgumentError(f"{model.__name__} calls that {_SPELLINGS[name]}=, and not {name}=.")
            raise ArgumentError(f"{model.__name__} takes no {name}=. {_elsewhere(name, known)}")
        if kwargs.get("cluster", "") is None and known["cluster"].default is not None:
            fix = "use glm" if "family" in known else "number the rows"
            raise DataError(f"cluster must name the column of cluster labels. For independent rows, {fix}.")
        return remembering(*args, **kwargs)

    return checked


def _elsewhere(name: str, known: Iterable[str]) -> str:
    meant = ("sampling_weights", "precision_weights") if name == "weights" else (name,)
    offers = [f"{each}= is offered by {', '.join(models)}." for each in meant if (models := models_taking(each))]
    advice = [*offers, _INSTEAD[name]] if name in _INSTEAD else offers
    return " ".join(advice) or str(unknown("argument", name, known))
