"""The decorator of every formula model."""

import functools
import inspect
from collections.abc import Callable

from gee_jax.errors import DataError
from gee_jax.estimators.repeatable import Arguments, Result, repeatable
from gee_jax.formulas.arguments import require_known


def explaining_arguments(model: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """It also makes the model `repeatable`."""
    known, remembering = inspect.signature(model).parameters, repeatable(model)

    @functools.wraps(model)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        require_known(model.__name__, kwargs, known)
        if kwargs.get("cluster", "") is None and known["cluster"].default is not None:
            fix = "use glm" if "family" in known else "number the rows"
            raise DataError(f"cluster must name the column of cluster labels. For independent rows, {fix}.")
        return remembering(*args, **kwargs)

    return checked
