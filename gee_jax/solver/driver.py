"""What runs the solver's step: a compiled loop on JAX arrays, or a Python loop on NumPy's."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import numpy as np
from jax import Array

from gee_jax.engine.problem import Linearization

State = TypeVar("State")


class Equations(Protocol):
    """All that Newton steps need."""

    def linearize(self, flat: Array) -> Linearization: ...

    def total(self, flat: Array) -> Array: ...


def loop(going: Callable[[State], Array], step: Callable[[State], State], state: State) -> State:
    if isinstance(jax.tree.leaves(state)[0], Array):
        return jax.lax.while_loop(going, step, state)
    with np.errstate(all="ignore"):  # the step reads NaN and infinity as signs of trouble
        while going(state):
            state = step(state)
    return state
