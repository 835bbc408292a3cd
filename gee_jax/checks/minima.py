"""Refuses a root at which a loss has no minimum."""

import numpy as np

from gee_jax.engine.layout import Layout
from gee_jax.errors import ConvergenceError, listing
from gee_jax.solver.minima import off_a_minimum


def require_minima(layout: Layout, bread: np.ndarray) -> None:
    if blocks := blocks_off_a_minimum(layout, bread):
        raise ConvergenceError(
            f"The gradient of block {listing(blocks)} vanishes at a saddle point or a maximum of its loss, not at a "
            "minimum. Check the sign of the loss, or try another init or optimizer."
        )


def blocks_off_a_minimum(layout: Layout, bread: np.ndarray) -> list[str]:
    return [name for name, flag in off_a_minimum(layout, bread).items() if flag]  # type: ignore[arg-type]
