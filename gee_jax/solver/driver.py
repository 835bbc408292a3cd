"""What runs the solver's step: a compiled loop on JAX arrays, or a Python loop on NumPy's."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.problem import Linearization

State = TypeVar("State")


class Equations(Protocol):
    """All that Newton steps need."""

    def linearize(self, flat: Array) -> Linearization: ...

    def total(self, flat: Array) -> Array: ...


class Loop(Protocol):
    def __call__(self, going: Callable[[State], Array], step: Callable[[State], State], state: State, /) -> State: ...


class Driver(NamedTuple):
    """The step is written once, in the words that JAX and NumPy share. Its annotations say `Array` for both."""

    xp: ModuleType
    loop: Loop


def _python_loop(going: Callable[[State], Array], step: Callable[[State], State], state: State, /) -> State:
    with np.errstate(all="ignore"):  # the step reads NaN and infinity as signs of trouble
        while going(state):
            state = step(state)
    return state


COMPILED = Driver(jnp, jax.lax.while_loop)
ON_HOST = Driver(np, _python_loop)
