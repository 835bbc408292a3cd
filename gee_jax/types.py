"""Names for the kinds of value that pass between folders."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jax import Array
from jaxtyping import PyTree

Numbers: TypeAlias = Array | np.ndarray
# What `any` or `all` along an axis gives. NumPy's annotations cannot tell that from a single flag.
Flags: TypeAlias = np.ndarray | np.bool_
# Parameters in the structure of their `init`. Only the user knows that structure.
Theta: TypeAlias = PyTree
# An estimating function, a loss, or another function of the user's that returns arrays.
ArrayFunction: TypeAlias = Callable[..., PyTree]
