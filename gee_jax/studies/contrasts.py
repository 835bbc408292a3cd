"""Turns a study's targets into contrasts, once the model's terms are known."""

from collections.abc import Iterable, Sequence

import equinox as eqx
import numpy as np

from gee_jax.engine.binding import Model, bind
from gee_jax.errors import DataError
from gee_jax.fits.hypothesis import parse_hypothesis
from gee_jax.report.labels import parameter_labels
from gee_jax.simulation.replicate import Contrast, Draws
from gee_jax.simulation.targets import Target, contrast_of


def contrasts_of(targets: Iterable[Target], model: Model, draws: Draws) -> tuple[Contrast, ...]:
    texts = [(target, _texts(target.contrast)) for target in targets]
    terms = _terms(model, draws) if any(own for _, own in texts) else []
    return tuple(_parsed(own, terms) if own else contrast_of(target) for target, own in texts)


def _texts(contrast: object) -> list[str]:
    parts = list(contrast) if isinstance(contrast, list | tuple) else [contrast]
    return list(map(str, parts)) if all(isinstance(part, str) for part in parts) else []


def _terms(model: Model, draws: Draws) -> list[str]:
    layout = eqx.filter_eval_shape(lambda: bind(model, draws.data(np.uint32(0)), False)[0].layout)
    labels = parameter_labels(layout)
    return [labels[index] for index in layout.reported]


def _parsed(texts: list[str], terms: Sequence[str]) -> np.ndarray:
    hypothesis = parse_hypothesis(texts, terms)
    for name, value in zip(hypothesis.names, hypothesis.values, strict=True):
        bare = name
        for term in sorted(terms, key=len, reverse=True):  # a label may hold "=" itself
            bare = bare.replace(term, "")
        if "=" in bare or value:
            raise DataError(
                f"The target {name!r} has a right-hand side or a constant. Name the quantity alone, and give its true "
                "value as truth=."
            )
    return hypothesis.contrasts
