"""A system as it is now: every function of the user's in it is replaced by its trace."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial, singledispatch
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.clusters import Clusters
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import (
    Assembly,
    Composite,
    Declared,
    Draft,
    Equation,
    ReadyEquation,
    ReadyFunction,
    Start,
    System,
    all_blocks,
    is_built_in,
    is_start_function,
    lone_block,
    with_fields,
)
from gee_jax.engine.joint_problem import Joint, JointProblem, Model, ModelData, bind
from gee_jax.engine.problem import Problem
from gee_jax.errors import DataError
from gee_jax.tracing.marks import holding_working_factors
from gee_jax.tracing.operations import repairs
from gee_jax.tracing.trace import Trace
from gee_jax.tracing.traced import Frozen, Traced, recorded, to_trace
from gee_jax.types import ArrayFunction, Theta

SomeModel = TypeVar("SomeModel", bound=Model)
_FUNCTIONS = ("fn", "adjustment", "prepare", "penalty", "loss", "exact_form", "fill")


def traced(system: SomeModel, data: ModelData, exact: bool) -> SomeModel:
    """Traces the system's functions for these data. A fault in one of them is raised here."""
    return recorded(
        (to_be_traced(beside(system, data)), data), lambda pair: call_everything(*pair, exact), (traced, exact)
    )[0]


def beside(system: SomeModel, data: ModelData) -> SomeModel:
    """`System.beside`, for any model. Binding will say if the data do not suit it."""
    if isinstance(system, Joint) and isinstance(data, Mapping) and set(data) == set(system.names):
        parts = zip(system.systems, system.names, strict=True)
        return with_fields(system, {"systems": tuple(beside(part, data[name]) for part, name in parts)})
    if isinstance(system, System) and isinstance(data, Clusters):
        return cast(SomeModel, system.beside(data.groups[0].columns))
    return system


def to_be_traced(system: SomeModel) -> SomeModel:
    if isinstance(system, Joint):
        return with_fields(system, {"systems": tuple(map(to_be_traced, system.systems))})
    if not isinstance(system, System):  # binding it will say so
        return system
    if is_built_in(system):
        settings = {each.name: getattr(system, each.name) for each in dataclasses.fields(system)}
        return with_fields(system, {name: frozen(setting) for name, setting in settings.items()})
    return cast(SomeModel, _with_equations(system, lambda name, each: changing(each, partial(_to_be_traced, name))))


def users_traces(tree: PyTree) -> list[Trace]:
    """Those of functions that a user wrote."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, ReadyEquation | Trace))
    return [node for node in nodes if isinstance(node, Trace)]


def with_functions(system: System, change: Callable[[ArrayFunction], ArrayFunction]) -> System:
    return _with_equations(system, lambda _, equation: changing(equation, lambda _, function: change(function)))


def changing(equation: Equation, change: Callable[[str, ArrayFunction], ArrayFunction]) -> Equation:
    """`change` gets each of the equation's functions, after the name of its argument."""
    names = [name for name in _FUNCTIONS if getattr(equation, name) is not None]
    names += ["init"] if is_start_function(equation.init) else []

    def changed(name: str, function: ArrayFunction) -> ArrayFunction:
        return function.changed(partial(change, "fn")) if isinstance(function, Assembly) else change(name, function)

    return with_fields(equation, {name: changed(name, getattr(equation, name)) for name in names})


def with_forward_losses(system: System) -> System:
    return _with_equations(system, lambda _, equation: with_fields(equation, {"forward_mode": True}))


def with_steps(system: System, blocks: Collection[str]) -> System:
    """Those blocks as if they had `smooth=False`. Regressions stay declared."""

    def marked(name: str, equation: Equation) -> Equation:
        return with_fields(equation, {"smooth": False}) if name in blocks else equation

    def member(name: str, block: Equation | Declared) -> Equation | Declared:
        return marked(name, block) if isinstance(block, Equation) else block.with_steps() if name in blocks else block

    if not blocks:
        return system
    if isinstance(system, Draft):
        return dataclasses.replace(system, parts=tuple(map(member, system.names, system.parts)))
    return system.with_steps() if isinstance(system, Declared) else _with_equations(system, marked)


def starting_from(system: System, theta: Mapping[str, Theta]) -> System:
    return _with_equations(system, lambda name, equation: with_fields(equation, {"init": theta[name]}))


def _with_equations(system: System, change: Callable[[str, Equation], Equation]) -> System:
    """Where possible without the system, whose functions would then be part of every cache key."""
    system = system.resolved()
    blocks = system.blocks()
    equations = tuple(change(*block) for block in blocks.items())
    if isinstance(system, Composite):
        return dataclasses.replace(system, equations=equations)
    if isinstance(system, Equation):
        return Composite(tuple(blocks), equations, lone_block)
    exposing = all_blocks if type(system).expose is System.expose else system.expose
    separating = () if type(system).separable is System.separable else (system.separable,)
    offering = () if type(system).mean_models is System.mean_models else (system.mean_models,)
    return Composite(tuple(blocks), equations, exposing, separating, offering)


def _to_be_traced(block: str, argument: str, function: ArrayFunction) -> ArrayFunction:
    if isinstance(function, Traced | ReadyFunction):
        return function
    return to_trace(partial(_start, function) if argument == "init" else function, repairs(f"block {block!r}"))


def _start(init: ArrayFunction, *arguments: Theta) -> Start:
    return Start.of(init(*arguments))


def call_everything(system: Model, data: ModelData, exact: bool) -> None:
    """Calls each function with every shape that solving and refitting will."""
    with holding_working_factors(not exact):  # for a derivative that the function takes itself
        problem, start = bind(system, data, exact)
        problem.scores(start)
        _call_regressions(problem, start)
        with suppress(DataError):  # a function may be written for one number of rows
            call_as_bootstrap(problem, start)


def call_as_bootstrap(problem: Problem, flat: Array) -> None:
    """A bootstrap sample has another number of rows, which a sample-level function or a penalty sees."""
    if problem.has_sample_level or problem.has_penalty:
        counts = jnp.ones_like(problem.sizes())
        problem.repeating(counts, len(counts)).scores(flat)


def _call_regressions(problem: Problem, flat: Array) -> None:
    """Their functions that no score needs."""
    if isinstance(problem, JointProblem):
        for part in problem.split(flat):
            _call_regressions(*part)
    elif isinstance(problem, DataProblem):
        for block in problem.blocks:
            if block.equation.loss is not None:
                problem.objective(flat, block.number, flat[block.span])
            if block.equation.exact_form is not None:
                problem.exact_form(block, problem.layout.split(flat))


@singledispatch
def frozen(setting: object) -> Any:
    """A built-in model's setting, as it is now. Kinds that can hold a user's function register here."""
    return setting


@dataclasses.dataclass(frozen=True)
class FrozenElementwise:
    """A function of one number, such as a variance function, for arrays of any shape."""

    on_one: Frozen

    @classmethod
    def of(cls, function: ArrayFunction) -> "FrozenElementwise":
        if isinstance(function, cls):
            return function
        repair = repairs("the link or the variance function")
        return cls(
            Frozen.of(lambda value: jnp.asarray(function(value), float).reshape(()), np.zeros(1), rewrite=repair)
        )

    def __call__(self, values: Array) -> Array:
        dtype = self.on_one.trace.program.arguments.shapes[0].dtype
        return jax.vmap(self.on_one)(jnp.asarray(values, dtype).reshape(-1, 1)).reshape(jnp.shape(values))
