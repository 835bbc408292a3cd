"""Newton steps for a batch of problems, in two rounds.

Under a plain `vmap` every member would wait for the slowest. Here the whole batch gets a short fixed budget, and then
the unsettled take turns in a few lanes. Each takes the steps that it would take alone, and the round in which it takes
one depends on nothing but its own path.
"""

from collections.abc import Callable
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.arrays import either
from gee_jax.engine.equation import System
from gee_jax.engine.problem import Problem
from gee_jax.engine.solution import Root, Settings
from gee_jax.solver.newton import State, first_state, newton_step
from gee_jax.solver.secant import advance_shortcut

T = TypeVar("T")

# An ordinary GEE needs a derivative, about ten evaluations, and another derivative.
_FIRST_DERIVATIVES, _FIRST_EVALUATIONS = 2, 11
_MEMBERS_PER_LANE = 32


class Batch(eqx.Module):
    """Problems that differ only in their data."""

    shared: Problem
    own: Problem  # its arrays have a leading axis

    @classmethod
    def of(cls, pose: Callable[[PyTree], tuple[Problem, T]], data: PyTree) -> tuple[Self, T]:
        def parts(own_data: PyTree) -> tuple[Problem, Problem, T]:
            problem, extra = pose(own_data)
            own, shared = eqx.partition(problem, eqx.is_array, is_leaf=lambda node: isinstance(node, System))
            return shared, own, extra

        shared, own, extras = eqx.filter_vmap(parts, out_axes=(None, 0, 0))(data)
        return cls(shared, own), extras

    def map(self, fn: Callable[..., T], *items: PyTree) -> T:
        """`fn(problem, *items)` for every member."""
        return jax.vmap(lambda own, *rest: fn(eqx.combine(own, self.shared), *rest))(self.own, *items)

    def taking(self, members: Array) -> "Batch":
        return Batch(self.shared, _taken(self.own, members))


def find_roots(batch: Batch, starts: Array, settings: Settings) -> Root:
    def derivative(problem: Problem, state: State) -> State:
        return either(_is_due(state), newton_step(problem, state, settings), state)

    states = _first_round(batch, batch.map(first_state, starts), derivative)
    return _second_round(batch, states, derivative).root


_Step = Callable[[Problem, State], State]


def _is_due(state: State) -> Array:
    return state.is_running & ~state.shortcut.going


def _evaluation(problem: Problem, state: State) -> State:
    advanced = advance_shortcut(problem, state.point, state.shortcut)
    return state._replace(shortcut=either(state.shortcut.going, advanced, state.shortcut))


def _first_round(batch: Batch, states: State, derivative: _Step) -> State:
    def step(number: Array, states: State) -> State:
        def within_budget(states: State) -> Array:
            going = states.shortcut.going & (states.shortcut.steps < _FIRST_EVALUATIONS)
            return going.any() & (number + 1 < _FIRST_DERIVATIVES)

        return jax.lax.while_loop(
            within_budget, lambda each: batch.map(_evaluation, each), batch.map(derivative, states)
        )

    return jax.lax.fori_loop(0, _FIRST_DERIVATIVES, step, states)


def _second_round(batch: Batch, states: State, derivative: _Step) -> State:
    """Two queues, one for each kind of step. One is served while it fills the lanes, or while the other is shorter."""
    width = len(states.status)
    lanes = -(-width // _MEMBERS_PER_LANE)

    def serve(step: _Step, queue: Callable[[State], Array], other: Callable[[State], Array], states: State) -> State:
        def turn(states: State) -> State:
            # Spare lanes get members that are not waiting, which a step leaves as they are.
            members = jax.lax.top_k(queue(states).astype(jnp.float32), lanes)[1]
            moved = batch.taking(members).map(step, _taken(states, members))
            return jax.tree.map(lambda old, new: old.at[members].set(new, unique_indices=True), states, moved)

        return jax.lax.while_loop(lambda each: queue(each).sum() >= other(each).sum().clip(1, lanes), turn, states)

    def going(states: State) -> Array:
        return states.shortcut.going

    def both(states: State) -> State:
        return serve(derivative, _is_due, going, serve(_evaluation, going, _is_due, states))

    return jax.lax.while_loop(lambda states: states.is_running.any(), both, states)


def _taken(tree: T, members: Array) -> T:
    return jax.tree.map(lambda array: array[members], tree)
