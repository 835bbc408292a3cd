"""What a study's target means for one estimator: its contrast, its test, and the column that permutation reassigns."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from gee_jax.blocks.regression import members_of
from gee_jax.engine.clusters import PRIVATE, Clusters
from gee_jax.engine.equation import Equation, System, is_built_in
from gee_jax.engine.joint_problem import Model, ModelData, bind
from gee_jax.engine.layout import Layout
from gee_jax.errors import DataError, is_number, listing, unknown
from gee_jax.inference.alternatives import side_of
from gee_jax.models.cox import Cox
from gee_jax.models.gee import is_plain_gee
from gee_jax.report.labels import parameter_labels
from gee_jax.results.hypothesis import parse_hypothesis
from gee_jax.sweep.effects import MarginalEffect
from gee_jax.sweep.refits import shift_column
from gee_jax.sweep.replicate import Contrast, Draws
from gee_jax.sweep.targets import Effect, Target, Test, Treatment, contrast_of
from gee_jax.types import ArrayFunction, Numbers


class Aim(NamedTuple):
    contrast: Contrast | Effect
    test: Test


def aims_of(targets: Sequence[Target], model: Model, shapes: Callable[[], ModelData], is_permuted: bool) -> list[Aim]:
    """`shapes` gives those of the data, which takes a trace of the generator."""
    texts = [_texts(target.contrast) for target in targets]
    layout = layout_of(model, shapes()) if any(texts) or is_permuted else None
    aims = []
    for target, own in zip(targets, texts, strict=True):
        if own and layout:
            labels = parameter_labels(layout)
            aim = Aim(*aim_among([labels[index] for index in layout.reported], target))
        else:
            aim = Aim(target.contrast if isinstance(target.contrast, Effect) else contrast_of(target), _test_of(target))
        if is_permuted and layout:
            aim = aim._replace(test=_with_treatment(aim, target.treatment, model, layout, shapes()))
        aims.append(aim)
    return aims


def aim_among(terms: Sequence[str], target: Target) -> tuple[np.ndarray, Test]:
    """The terms of an effect or a function are its own values."""
    test = _test_of(target)
    if texts := _texts(target.contrast):
        return _parsed(texts, terms, target)
    if isinstance(target.contrast, Effect) or callable(rows := contrast_of(target)):
        return np.eye(len(terms)), test
    if rows.shape[1] != len(terms):
        raise DataError(f"A contrast has {rows.shape[1]} entries, but the terms are {listing(terms, 12)}.")
    return rows, test


def written_null(target: Target) -> float | None:
    """Without knowing the terms. None where the text is more than a name, a sign and a number."""
    text = " ".join(_texts(target.contrast))
    if not re.search("[<>]", text):
        return float(target.null)
    found = re.fullmatch(r"[^<>]*[A-Za-z\])]\w*\s*[<>]=?\s*([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\s*", text)
    return float(found[1]) if found else None


def shapes_of(draws: Draws) -> ModelData:
    return eqx.filter_eval_shape(lambda: draws.data(np.uint32(0)))


def layout_of(model: Model, shapes: ModelData) -> Layout:
    return eqx.filter_eval_shape(lambda data: bind(model, data, False)[0].layout, shapes)


def _test_of(target: Target) -> Test:
    if not (is_number(target.null) and np.isfinite(target.null)):
        raise DataError(f"A target's null must be a finite number, not {target.null!r}.")
    return Test(float(target.null), side_of(target.alternative))


def _texts(contrast: object) -> list[str]:
    parts = list(contrast) if isinstance(contrast, list | tuple) else [contrast]
    return list(map(str, parts)) if all(isinstance(part, str) for part in parts) else []


def _parsed(texts: list[str], terms: Sequence[str], target: Target) -> tuple[np.ndarray, Test]:
    hypothesis = parse_hypothesis(texts, terms)
    if hypothesis.is_one_sided:
        if target.null:
            raise DataError(f"The target {hypothesis.title!r} has its null value already. Leave null= out.")
        side = hypothesis.against(target.alternative).side
        return hypothesis.contrasts, Test(float(hypothesis.values[0]) + 0.0, side)
    for name, value in zip(hypothesis.names, hypothesis.values, strict=True):
        bare = name
        for term in sorted(terms, key=len, reverse=True):  # a label may hold "=" itself
            bare = bare.replace(term, "")
        if "=" in bare or value:
            raise DataError(
                f"The target {name!r} has a right-hand side or a constant. Name the quantity alone, and give its true "
                "value as truth=, and any other value to test as null=."
            )
    return hypothesis.contrasts, _test_of(target)


def _with_treatment(aim: Aim, named: str | None, model: Model, layout: Layout, data: ModelData) -> Test:
    if not (isinstance(model, System) and isinstance(data, Clusters)):
        raise DataError("The method 'permutation' is not for joint models. Make each part an estimator.")
    assert not isinstance(aim.contrast, Effect | MarginalEffect)
    treatment = _treatment(aim.contrast, named, model, layout, data)
    if aim.test.null and not treatment.offset:
        raise DataError(
            "The method 'permutation' tests a null other than 0 through an offset, so the target must be the "
            "coefficient of the treatment's own column in a regression."
        )
    return aim.test._replace(treatment=treatment)


def _treatment(
    contrast: Numbers | ArrayFunction, named: str | None, model: System, layout: Layout, data: Clusters
) -> Treatment:
    columns, regressions = (
        data.columns,
        [p.name for p, each in members_of(model).items() if not isinstance(each, Equation)],
    )
    if named is not None and (named not in columns or columns[named].ndim != 2):
        raise unknown("treatment column", named, [name for name, each in columns.items() if each.ndim == 2])
    takes_offset = is_plain_gee(model) or type(model) is Cox
    if is_built_in(model) and not takes_offset:
        raise DataError(
            f"The method 'permutation' cannot reassign the design of {type(model).__name__}. Use a formula."
        )
    if not callable(contrast) and np.count_nonzero(contrast) == 1 and contrast.shape[1] == len(layout.reported):
        place, weight = int(np.flatnonzero(contrast)[0]), float(contrast.sum())
        block = layout.blocks[layout.owners[layout.reported[place]]]
        term = parameter_labels(layout)[layout.reported[place]].removeprefix(f"{block.name}.")
        if block.name in regressions:
            if term in columns and named in (None, term):
                return Treatment(term, None, shift_column(model, block.name + PRIVATE), weight)
            named = named or next((name for name in columns if term.startswith(f"C({name})[")), None)
        elif (takes_offset or named is None) and "x" in columns and columns["x"].shape[2:] == contrast.shape[1:]:
            return Treatment("x", place, shift_column(model, "") if takes_offset else "", weight)
    if named is None or takes_offset:
        fix = "Make it one coefficient." if takes_offset else "Name the treatment, as in Target(..., treatment='arm')."
        raise DataError(f"The method 'permutation' reassigns the target's column, and this target has none. {fix}")
    return Treatment(named)
