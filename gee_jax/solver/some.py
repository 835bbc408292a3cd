"""Some of a system's equations in their own parameters, with the others held. It takes NumPy's arrays or JAX's."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import PyTree

from gee_jax.engine.smoothing import spread_over


@dataclass(frozen=True)
class Some:
    """It offers whichever of these members `equations` does."""

    equations: PyTree
    held: PyTree
    chosen: np.ndarray

    @property
    def start(self) -> PyTree:
        return self._own(self.held)

    def _own(self, values: PyTree) -> PyTree:
        return values if self.chosen.all() else values[..., np.flatnonzero(self.chosen)]

    def whole(self, own: PyTree) -> PyTree:
        return spread_over(self.chosen, own, self.held)

    def linearize(self, flat: PyTree) -> PyTree:
        linear = self.equations.linearize(self.whole(flat))
        return type(linear)(self._own(linear.scores), self._own(self._own(linear.bread).T).T, None)

    def total(self, flat: PyTree) -> PyTree:
        return self._own(self.equations.total(self.whole(flat)))

    def totals(self, points: PyTree) -> PyTree:
        return self._own(self.equations.totals(self.whole(points)))

    def scores(self, flat: PyTree) -> PyTree:
        return self._own(self.equations.scores(self.whole(flat)))
