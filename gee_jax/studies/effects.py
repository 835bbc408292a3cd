"""Makes a target's `Effect` something that the stages can compute, where they can."""

import ast
from dataclasses import replace

import numpy as np

from gee_jax.blocks.array_design import category_of
from gee_jax.blocks.array_inputs import formula_on_arrays
from gee_jax.blocks.gee_kind import GeeKind
from gee_jax.blocks.regression import Regression, members_of
from gee_jax.blocks.specification import Specification
from gee_jax.engine.clusters import Clusters
from gee_jax.engine.equation import with_fields
from gee_jax.engine.joint_problem import ModelData
from gee_jax.formulas.terms import possible_columns, syntax_of
from gee_jax.models.links import LINKS
from gee_jax.studies.estimators import Entry
from gee_jax.sweep.effects import MarginalEffect
from gee_jax.sweep.replicate import Estimator
from gee_jax.sweep.targets import Effect


def may_be_compiled(entry: Entry) -> bool:
    """Judged without the data."""
    if not entry.effects:
        return True
    if not isinstance(entry.model, Regression) or any(each.is_wild or each.is_permutation for each in entry.methods):
        return False
    specification = entry.model.specification
    assert isinstance(specification.kind, GeeKind)
    return specification.kind.link in LINKS.values() and not callable(specification.weights)


def with_effects(estimator: Estimator, data: ModelData) -> Estimator | None:
    """None if one is a slope, or is otherwise not among plain levels."""
    model, contrasts = estimator.model, list(estimator.contrasts)
    for place, effect in enumerate(contrasts):
        if not isinstance(effect, Effect):
            continue
        assert isinstance(model, Regression)
        ((block, _),), specification = members_of(model).items(), model.specification
        if not (isinstance(data, Clusters) and (levels := _levels(specification, effect.term, data))):
            return None
        settings = {f"{effect.term}={level}": {effect.term: level} for level in levels}
        model = with_fields(model, {"specification": replace(specification, at={**specification.at, **settings})})
        prefixes, link = tuple(map(block.prefix, settings)), specification.kind.link
        assert link is not None
        contrasts[place] = MarginalEffect(
            effect.term, tuple(levels.values()), block.prefix(), prefixes, link.name, effect.kind
        )
    return replace(estimator, model=model, contrasts=tuple(contrasts))


def _levels(specification: Specification, column: str, data: Clusters) -> dict[object, float]:
    """Each with what the column holds for it, in the order of `Fit.effects`. Empty where a table must tell."""
    with specification.own_names():
        readers = [
            each for each in formula_on_arrays(specification).right.factors if column in possible_columns([each])
        ]
        categories = {each: category for each in readers if (category := category_of(each))}
    if not readers or column not in data.columns:
        return {}
    for factor, category in categories.items():
        call = syntax_of(factor)
        is_plain = isinstance(call, ast.Call) and len(call.args) == len(call.keywords) == 1
        return dict(zip(category.levels, category.codes.tolist(), strict=True)) if is_plain else {}
    values = np.unique(np.asarray(data.columns[column])[np.asarray(data.mask)]).tolist()
    return {value: float(value) for value in values} if len(values) == 2 and np.isfinite(values).all() else {}
