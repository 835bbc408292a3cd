"""The blocks of `gj.equations` as models for `gee-jax fit`."""

import inspect
from collections.abc import Callable
from functools import partial

import pandas as pd

from gee_jax import equations
from gee_jax.estimators.fit import fit
from gee_jax.formulas.sample import read_sample
from gee_jax.registry import BLOCKS
from gee_jax.results.fit import Fit, estimates_of, with_estimates

_OF_A_STACK = ("self", "formula", "where", "at", "nuisance")
_OF_THE_FIT = ("cluster", "tol", "max_steps", "missing")


def block_model(name: str) -> Callable[..., Fit]:
    """A function of a formula and a table, which drops incomplete rows and names its options as the models do."""
    make = getattr(equations, BLOCKS[name])
    own = [each for each in inspect.signature(make.__init__).parameters if each not in _OF_A_STACK]
    options = [*("sampling_weights" if each == "weights" else each for each in own), *_OF_THE_FIT]

    def fitted(formula: str, data: pd.DataFrame, **given: str) -> Fit:
        common = {key: given.pop(key) for key in _OF_THE_FIT if key in given}
        weights, missing = given.pop("sampling_weights", None), common.pop("missing", "drop")
        block = make(formula, weights=weights, **given)
        roles = {**block.specification.roles, "cluster": common.get("cluster"), "sampling_weights": weights}
        sample = read_sample(formula, data, roles, missing, *block.specification.further, why_one_way=None)
        result = fit(block, data.iloc[sample.kept], **common)  # type: ignore[arg-type]
        dropped = (note for note in sample.notes if note.startswith("Dropped"))
        return with_estimates(result, estimates_of(result).noting(*dropped))

    slot = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY, default=None)
    slots = list(map(slot, ("formula", "data", *options)))
    fitted.__signature__ = inspect.Signature(slots)  # type: ignore[attr-defined]
    return fitted
