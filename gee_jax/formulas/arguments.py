"""Says what is wrong with a model's arguments, where Python would only say that one is unexpected."""

from collections.abc import Collection, Iterable

from gee_jax.errors import DataError, unknown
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
_SPELLINGS |= {"tau": "q", "dist": "distribution", "left": "lower", "right": "upper", "psi": "loss"}
_OF_BLOCKS = {"sampling_weights": "weights", "subset": "where"}


class ArgumentError(DataError, TypeError):
    """Either name catches it."""


def require_known(model: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in (name for name in given if name not in known):
        if (ours := (_SPELLINGS | _OF_BLOCKS).get(name)) in known:
            raise ArgumentError(f"{model} calls that {ours}=, and not {name}=.")
        raise ArgumentError(f"{model} takes no {name}=. {_elsewhere(name, known)}")


def _elsewhere(name: str, known: Iterable[str]) -> str:
    meant = ("sampling_weights", "precision_weights") if name == "weights" else (name,)
    offers = [f"{each}= is offered by {', '.join(models)}." for each in meant if (models := models_taking(each))]
    advice = [*offers, _INSTEAD[name]] if name in _INSTEAD else offers
    return " ".join(advice) or str(unknown("argument", name, known))
