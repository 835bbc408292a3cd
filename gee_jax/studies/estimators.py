"""Sorts a study's models, targets and methods out by estimator, for one scenario."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from scipy.linalg import block_diag

from gee_jax.blocks.pilot import adapted, bases_of, why_refused
from gee_jax.blocks.regression import members_of
from gee_jax.engine.equation import System
from gee_jax.engine.joint_problem import Joint, Model, ModelData
from gee_jax.engine.layout import Blocks, Layout
from gee_jax.errors import ConvergenceError, DataError, SeparationError, UnsolvableError, listing, unknown
from gee_jax.inference.pairs import Method, MethodLike
from gee_jax.studies.aims import aims_of, layout_of, shapes_of
from gee_jax.studies.answers import OWN
from gee_jax.studies.external import External
from gee_jax.studies.manifest import UNNAMED
from gee_jax.studies.scenarios import Parameters, takes
from gee_jax.sweep.effects import MarginalEffect
from gee_jax.sweep.replicate import Contrast, Draws, Estimator, Recipe, blaming
from gee_jax.sweep.snapshot import Snapshot
from gee_jax.sweep.targets import Effect, Limit, Target
from gee_jax.types import ArrayFunction, Theta

T = TypeVar("T")
_ON_A_TABLE = " If it is an estimator that takes a table, wrap it in gj.External."
_OneModel: TypeAlias = Model | External | Callable[..., Model | External]
Models: TypeAlias = _OneModel | Mapping[str, _OneModel] | Callable[..., Model | External | Mapping[str, _OneModel]]
Targets: TypeAlias = Mapping[str, Target] | Callable[..., Mapping[str, Target]]
Methods: TypeAlias = Sequence[MethodLike] | Mapping[str, Sequence[MethodLike]]


class Entry(NamedTuple):
    """One estimator as the user gave it. `name` is None for a model that was given alone."""

    name: str | None
    model: Model | External
    targets: dict[str, Target]
    methods: tuple[Method, ...]

    @property
    def effects(self) -> list[Effect]:
        return [each.contrast for each in self.targets.values() if isinstance(each.contrast, Effect)]

    def estimator(self, shapes: Callable[[], ModelData], level: float) -> Estimator:
        """Any `Effect` still stands among its contrasts."""
        assert not isinstance(self.model, External)
        with blaming(self.name):
            is_permuted = any(method.is_permutation for method in self.methods)
            contrasts, tests = zip(*aims_of(list(self.targets.values()), self.model, shapes, is_permuted), strict=True)
        has_wild = any(method.is_wild for method in self.methods)
        return Estimator(self.model, contrasts, tests, self.methods, name=self.name, level=level if has_wild else None)


def makers(models: Models) -> Iterator[Callable[..., object]]:
    """The functions among them, which take scenario parameters."""
    for each in models.values() if isinstance(models, Mapping) else [models]:
        if callable(each) and not isinstance(each, System | Joint):
            yield each


def entries_of(models: Models, targets: Targets, methods: Methods, parameters: Parameters) -> dict[str, Entry]:
    def made(given: object) -> object:
        is_maker = callable(given) and not isinstance(given, System | Joint)
        return given(**takes(given, parameters, hint=_ON_A_TABLE)) if callable(given) and is_maker else given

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
                str(label): replace(
                    target, contrast=_own(target.contrast, name, "contrast"), truth=_own(target.truth, name, "truth")
                )
                for label, target in aims.items()
                if not isinstance(target.contrast, Mapping) or name in map(str, target.contrast)
            }
            if not own:
                raise DataError(f"It has no target. Name it in the contrast of {listing(aims)}.")
            model = made(system)  # binding checks what a system is
            entries[name] = Entry(shown, model, own, _methods(methods, name, model))  # type: ignore[arg-type]
            if entries[name].effects and not (isinstance(model, External) or _has_a_formula(model)):
                raise DataError("An Effect needs a formula, as in gj.Regression('y ~ arm', family='binomial').")
    for entry in entries.values():
        for label, target in entry.targets.items():
            if isinstance(limit := target.truth, Limit) and limit.estimator not in entries:
                raise unknown("estimator", limit.estimator, entries)
            if isinstance(limit, Limit) and label not in entries[limit.estimator].targets:
                raise DataError(f"The truth of {label!r} is the limit of {limit.estimator!r}, which lacks that target.")
    return entries


def _has_a_formula(model: object) -> bool:
    return isinstance(model, System) and len(members_of(model)) == 1


def _methods(methods: Methods, estimator: str, model: object) -> tuple[Method, ...]:
    """An `External` estimator needs none if it returns a table, and only running it will tell."""
    if not isinstance(model, External):
        return Method.parse_all(_own(methods, estimator, "methods"))
    given = {str(k): v for k, v in methods.items()}.get(estimator, OWN) if isinstance(methods, Mapping) else methods
    return () if given in (OWN, [OWN], (OWN,), [], ()) else Method.parse_all(given)


def _own(given: T | Mapping[str, T], estimator: str, what: str) -> T:
    if not isinstance(given, Mapping):
        return given
    for key, value in given.items():
        if str(key) == estimator:
            return value
    raise DataError(f"The dict of {what} has no entry for it. Add one.")


Bases = Mapping[str, np.ndarray]  # by a block's path


def adapted_recipe(recipe: Recipe, snapshot: Snapshot) -> Recipe:
    draw, estimators = cache(partial(snapshot.data, recipe.draws)), []
    for estimator in recipe.estimators:
        with blaming(estimator.name), jax.enable_x64(snapshot.x64):
            estimators.append(_having(estimator, adapted(estimator.model, draw), recipe.draws))
    return replace(recipe, estimators=tuple(estimators))


def _having(estimator: Estimator, model: Model, draws: Draws) -> Estimator:
    """Where a design is conditioned, the targets must follow it into the solver's coordinates."""
    if not (bases := bases_of(model)):
        return replace(estimator, model=model)
    layout = layout_of(model, shapes_of(draws))
    full = full_basis(layout, bases)
    basis = full[np.ix_(layout.reported, layout.reported)]

    def rotated(contrast: Contrast) -> Contrast:
        if isinstance(contrast, MarginalEffect):  # it reads the solver's own design
            return contrast
        if callable(contrast):
            return partial(_of_solvers_theta, contrast, bases)
        return contrast @ basis if contrast.shape[1] == len(basis) else contrast  # a wrong length is refused later

    return replace(estimator, model=model, contrasts=tuple(map(rotated, estimator.contrasts)), basis=full)


def full_basis(layout: Layout, bases: Bases) -> np.ndarray:
    return block_diag(*(bases.get(block.path, np.eye(block.size)) for block in layout.blocks))


def _of_solvers_theta(function: ArrayFunction, bases: Bases, theta: Theta) -> Theta:
    def as_reported(node: Theta, *path: str) -> Theta:
        if isinstance(node, Blocks):
            return Blocks({name: as_reported(each, *path, name) for name, each in node.items()})
        return node if (basis := bases.get(".".join(path))) is None else basis @ node

    return function(as_reported(theta))


@contextmanager
def explained_as_a_fit(model: Model, data: ModelData) -> Iterator[None]:
    """Puts what a fit would say of a replicate's data before the solver's complaint."""
    try:
        yield
    except ConvergenceError as error:
        if isinstance(error, SeparationError) or (reason := why_refused(model, data)) is None:
            raise
        raise UnsolvableError(f"{reason} In the study it ended thus: {error}") from None
