"""An optax run that brings a poor start close, before Newton steps finish."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.problem import Problem

_STEPS = 2000


def warm_start(problem: Problem, start: Array, optimizer: Any) -> Array:
    """Minimises each block in turn: its loss if it has one, otherwise the squared mean of its equations."""
    for block in range(len(problem.layout.blocks)):
        start = _minimise_block(problem, start, block, optimizer)
    return start


def _minimise_block(problem: Problem, flat: Array, block: int, optimizer: Any) -> Array:
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    span = problem.layout.spans[block]

    @jax.jit
    def objective(own: Array) -> Array:
        return problem.objective(flat.at[span].set(own), block)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, own, state, best, least = carry
        value, gradient = jax.value_and_grad(objective)(own)
        updates, state = optimizer.update(gradient, state, own, value=value, grad=gradient, value_fn=objective)
        moving = jnp.isfinite(value) & (jnp.abs(updates) > 1e-9 * jnp.abs(own)).any()
        best, least = jnp.where(value < least, own, best), jnp.where(value < least, value, least)
        # A schedule may start from a learning rate of zero.
        return count + 1, moving | (count < 10), own + updates, state, best, least

    own = flat[span]
    carry = (0, True, own, optimizer.init(own), own, jnp.asarray(jnp.inf, own.dtype))
    return flat.at[span].set(jax.lax.while_loop(lambda c: c[1] & (c[0] < _STEPS), step, carry)[4])
