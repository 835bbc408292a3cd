"""Sorts a study's models, targets and methods out by estimator, for one scenario."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import numpy as np

from gee_jax.engine.binding import Model, bind
from gee_jax.engine.equation import System
from gee_jax.engine.joint_problem import Joint
from gee_jax.errors import DataError, listing, unknown
from gee_jax.fits.hypothesis import parse_hypothesis
from gee_jax.inference.pairs import WILD, Method, MethodLike
from gee_jax.report.labels import parameter_labels
from gee_jax.simulation.replicate import Draws, Estimator, blaming
from gee_jax.simulation.targets import Target, contrast_of
from gee_jax.studies.description import UNNAMED
from gee_jax.studies.scenarios import Parameters, takes

T = TypeVar("T")
_OneModel: TypeAlias = Model | Callable[..., Model]
Models: TypeAlias = _OneModel | Mapping[str, _OneModel] | Callable[..., Model | Mapping[str, Model]]
Targets: TypeAlias = Mapping[str, Target] | Callable[..., Mapping[str, Target]]
Methods: TypeAlias = Sequence[MethodLike] | Mapping[str, Sequence[MethodLike]]


class Entry(NamedTuple):
    """One estimator as the user gave it. `name` is None for a model that was given alone."""

    name: str | None
    model: Model
    targets: dict[str, Target]
    methods: tuple[Method, ...]

    def estimator(self, draws: Draws, level: float) -> Estimator:
        with blaming(self.name):
            texts = [(target, _texts(target.contrast)) for target in self.targets.values()]
            terms = _terms(self.model, draws) if any(own for _, own in texts) else []
            contrasts = tuple(_parsed(own, terms) if own else contrast_of(target) for target, own in texts)
        has_wild = any(method is WILD for method in self.methods)
        return Estimator(self.model, contrasts, self.methods, name=self.name, level=level if has_wild else None)


def makers(models: Models) -> Iterator[Callable[..., object]]:
    """The functions among them, which take scenario parameters."""
    for each in models.values() if isinstance(models, Mapping) else [models]:
        if callable(each) and not isinstance(each, System | Joint):
            yield each


def entries_of(models: Models, targets: Targets, methods: Methods, parameters: Parameters) -> dict[str, Entry]:
    def made(given: object) -> object:
        is_maker = callable(given) and not isinstance(given, System | Joint)
        return given(**takes(given, parameters)) if callable(given) and is_maker else given

    systems, aims = made(models), made(targets)
    if not (isinstance(aims, Mapping) and aims and all(isinstance(each, Target) for each in aims.values())):
        raise DataError('targets must name at least one gj.Target, as in {"slope": gj.Target("x")}.')
    if isinstance(systems, Mapping) and not systems:
        raise DataError('Name at least one estimator, as in {"crude": system}.')
    named = {str(key): each for key, each in systems.items()} if isinstance(systems, Mapping) else {UNNAMED: systems}
    for given in (methods, *(part for target in aims.values() for part in (target.contrast, target.truth))):
        if isinstance(given, Mapping) and (strangers := [key for key in given if str(key) not in named]):
            raise unknown("estimator", strangers[0], named)
    entries = {}
    for name, system in named.items():
        with blaming(shown := name if isinstance(systems, Mapping) else None):
            own = {
                str(label): Target(_own(target.contrast, name, "contrast"), _own(target.truth, name, "truth"))
                for label, target in aims.items()
                if not isinstance(target.contrast, Mapping) or name in map(str, target.contrast)
            }
            if not own:
                raise DataError(f"It has no target. Name it in the contrast of {listing(aims)}.")
            # Binding checks what the system is.
            entries[name] = Entry(shown, made(system), own, Method.parse_all(_own(methods, name, "methods")))  # type: ignore[arg-type]
    return entries


def _own(given: T | Mapping[str, T], estimator: str, what: str) -> T:
    if not isinstance(given, Mapping):
        return given
    for key, value in given.items():
        if str(key) == estimator:
            return value
    raise DataError(f"The dict of {what} has no entry for it. Add one.")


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
