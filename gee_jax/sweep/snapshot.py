"""A recipe as it is when a run begins: every function of the user's in it is replaced by its trace."""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from gee_jax.engine.joint_problem import Model, ModelData, bind
from gee_jax.engine.traced_system import call_everything, to_be_traced
from gee_jax.errors import DataError
from gee_jax.inference.analysis import frozen
from gee_jax.inference.auto import decided
from gee_jax.inference.pairs import Method
from gee_jax.sweep.replicate import Contrast, Draws, Estimator, Recipe, StoredDraws, blaming, draw
from gee_jax.sweep.targets import values_of
from gee_jax.tracing.compilation import jitted
from gee_jax.tracing.dependence import reads_first_argument
from gee_jax.tracing.operations import repairs
from gee_jax.tracing.stages.stage import stage_for
from gee_jax.tracing.trace import Outline, Trace
from gee_jax.tracing.traced import Traced, recorded, to_trace

_FIRST = np.uint32(0)
_data = jitted(Draws.data)


class Snapshot:
    """Traces each recipe once, and each generator once for all scenarios that differ only in numbers."""

    def __init__(self, x64: bool, *known: tuple[Recipe, Recipe]) -> None:
        self.x64 = x64
        self._generators: dict[Outline, Traced] = {}
        self._recipes = {id(pair[0]): pair for pair in known}  # holding the source keeps its id from being reused

    def of(self, recipe: Recipe) -> Recipe:
        if id(recipe) not in self._recipes:
            with jax.enable_x64(self.x64):
                self._recipes[id(recipe)] = (
                    recipe,
                    _with_traced_estimators(replace(recipe, draws=self.draws(recipe.draws))),
                )
        return self._recipes[id(recipe)][1]

    def data(self, draws: Draws, replicate: int) -> ModelData:
        with jax.enable_x64(self.x64):
            draws, index = self.draws(draws), np.full(2, replicate, np.uint32)
            batch = stage_for(draw, draws, index).once(draws, index)[0]
            return jax.tree.map(lambda array: jax.device_put(np.array(array[0])), batch)

    def data_by_jax(self, draws: Draws, replicate: int) -> ModelData:
        """Slower to start, but the same to the last digit as the generator's own."""
        with jax.enable_x64(self.x64):
            return _data(self.draws(draws), np.asarray(replicate, np.uint32))

    def draws(self, draws: Draws) -> Draws:
        if isinstance(draws, StoredDraws):
            return draws
        kind = Outline.of((draws.generate, draws.parameters))
        if kind not in self._generators:
            pending = replace(draws, generate=to_trace(draws.generate))
            generate = recorded(pending, lambda each: each.data(_FIRST)).generate
            assert isinstance(generate, Traced)
            (trace,) = generate.traces
            _require_drawn_from_key(trace, Trace.of(draws.generate, trace.program.arguments))
            self._generators[kind] = generate
        return replace(draws, generate=self._generators[kind])


def _require_drawn_from_key(first: Trace, second: Trace) -> None:
    """A generator runs only while it is traced, so whatever it draws by other means is the same in every replicate."""
    advice = (
        "Draw everything from the key, with jax.random or gj.random. Make any fixed design outside the generator. Or, "
        "to draw with NumPy, use gj.External."
    )
    if not reads_first_argument(first):
        raise DataError(f"The generator does not use its key, so every replicate would be the same. {advice}")
    if first.fingerprint.text != second.fingerprint.text:
        raise DataError(
            "The generator gives other data each time that it is called with the same key, as when it draws with "
            f"NumPy. Those draws would be made once, and repeated in every replicate. {advice}"
        )


def _with_traced_estimators(recipe: Recipe) -> Recipe:
    estimators = []
    for estimator in recipe.estimators:
        with blaming(estimator.name):
            estimators.append(_traced(estimator, recipe))
    return replace(recipe, estimators=tuple(estimators))


def _traced(estimator: Estimator, recipe: Recipe) -> Estimator:
    def use(pending: tuple[PyTree, tuple[Contrast, ...]]) -> None:
        (model, contrasts), data = pending, recipe.data(_FIRST)
        call_everything(model, data, recipe.solver.exact)
        if functions := list(filter(callable, contrasts)):
            problem, start = bind(model, data, recipe.solver.exact)
            for function in functions:
                function(estimator.theta(problem, start))

    repair = repairs("a target")
    targets = tuple(to_trace(partial(values_of, c), repair) if callable(c) else c for c in estimator.contrasts)
    model, contrasts = recorded((to_be_traced(estimator.model), targets), use)
    estimator = replace(estimator, model=model, contrasts=contrasts, methods=_decided(estimator.methods, model, recipe))
    if not any(method.cov.is_users or method.df.is_users for method in estimator.methods):
        return estimator
    solution = eqx.filter_eval_shape(lambda: recipe.solver(model, recipe.data(_FIRST)))
    return replace(estimator, methods=tuple(frozen(method, solution) for method in estimator.methods))


def _decided(methods: tuple[Method, ...], model: Model, recipe: Recipe) -> tuple[Method, ...]:
    def on_problem() -> tuple[Method, ...]:
        problem = bind(model, recipe.data(_FIRST), recipe.solver.exact)[0]
        return tuple(decided(method, problem.layout, problem) for method in methods)

    return eqx.filter_eval_shape(on_problem) if any(method.is_undecided for method in methods) else methods
