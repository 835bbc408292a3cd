"""An optax run that brings a poor start close, before Newton steps finish."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.problem import Problem
from gee_jax.tracing.compilation import Compiled

_MOST_STEPS = 2000
_LEAST_STEPS = 10  # a schedule may start from a learning rate of zero


class Optimizer(Protocol):
    """An optax transformation."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., PyTree]: ...


class _Descent(NamedTuple):
    steps: Array
    going: Array
    own: Array
    memory: PyTree  # the optimizer's state
    best: Array
    least: Array


def warm_start(problem: Problem, start: Array, optimizer: Optimizer) -> Array:
    """Minimises each block in turn: its loss if it has one, otherwise the squared mean of its equations."""
    for block, span in enumerate(problem.layout.spans):

        def step(descent: _Descent, block: int = block, start: Array = start) -> _Descent:
            return _step(problem, block, optimizer, start, descent)

        last = jax.lax.while_loop(lambda descent: descent.going, step, _begin(optimizer, start[span]))
        start = start.at[span].set(last.best)
    return start


def warm_start_on_host(
    problem: Problem, start: np.ndarray, optimizer: Optimizer, on_step: Callable[[], None]
) -> np.ndarray:
    flat = start.copy()
    for block, span in enumerate(problem.layout.spans):
        step, descent = _compiled_step.given(problem, block, optimizer), _compiled_begin(optimizer, flat[span])
        while descent.going:
            descent = step(flat, descent)
            on_step()
        flat[span] = descent.best
    return flat


def _begin(optimizer: Optimizer, own: Array) -> _Descent:
    descent = _Descent(jnp.int32(0), jnp.asarray(True), own, optimizer.init(own), own, jnp.asarray(jnp.inf, own.dtype))
    return _strongly_typed(descent)


def _step(problem: Problem, block: int, optimizer: Optimizer, start: Array, descent: _Descent) -> _Descent:
    import optax

    span, own = problem.layout.spans[block], descent.own

    @jax.jit
    def objective(own: Array) -> Array:
        return problem.objective(start.at[span].set(own), block, start[span])

    value, gradient = jax.value_and_grad(objective)(own)
    update = optax.with_extra_args_support(optimizer).update
    change, memory = update(gradient, descent.memory, own, value=value, grad=gradient, value_fn=objective)
    moving = jnp.isfinite(value) & (jnp.abs(change) > 1e-9 * jnp.abs(own)).any()
    going = (moving | (descent.steps < _LEAST_STEPS)) & (descent.steps + 1 < _MOST_STEPS)
    lower = value < descent.least
    best, least = jnp.where(lower, own, descent.best), jnp.where(lower, value, descent.least)
    return _strongly_typed(_Descent(descent.steps + 1, going, own + change, memory, best, least))


def _strongly_typed(descent: _Descent) -> _Descent:
    """Or the second step on the host would compile again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(jnp.result_type(leaf)), descent)


_compiled_begin, _compiled_step = Compiled(_begin), Compiled(_step)
