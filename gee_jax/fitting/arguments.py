"""Says why a model does not take an argument, where Python would only say that it is unexpected."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from gee_jax.errors import DataError, unknown

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_ELSEWHERE = {
    "sampling_weights": "They are offered by gee, glm and cox, and as weights= by Regression.",
    "precision_weights": "They are offered by gee and glm.",
    "offset": "It is offered by gee, glm, gee3, cluster_weighted_gee, dropout_gee and Regression.",
    "trials": "They are offered by gee, glm, clogit, dropout_gee and Regression. Or give each subject a row.",
    "subset": "Filter the table first, as in data.query('age > 50').",
    "firth": "It is offered by gee and glm.",
    "weights": "gee, glm and cox take sampling_weights, which multiply the residuals. gee and glm also take "
    "precision_weights, which divide the variance as R's weights do.",
}
_SPELLINGS = {"id": "cluster", "groups": "cluster", "corstr": "corr", "cov_struct": "corr", "waves": "time"}


class ArgumentError(DataError, TypeError):
    """Either name catches it."""


def explaining_arguments(model: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    known = inspect.signature(model).parameters

    @functools.wraps(model)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for name in (name for name in kwargs if name not in known):
            if _SPELLINGS.get(name) in known:
                raise ArgumentError(f"{model.__name__} calls that {_SPELLINGS[name]}=, and not {name}=.")
            raise ArgumentError(
                f"{model.__name__} takes no {name}=. {_ELSEWHERE.get(name) or unknown('argument', name, known)}"
            )
        return model(*args, **kwargs)

    return checked
