"""A step that is smoothed too little, as in tanh((y − θ)/0.001), has a derivative only in a narrow band of rows.

The bread then estimates a density from the row or two that happen to lie there.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jax import Array

from gee_jax.checks.candidate import Candidate
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.problem import HostLinearization
from gee_jax.engine.psi_problem import PsiProblem
from gee_jax.solver.host import HostProblem
from gee_jax.tracing.compilation import Compiled
from gee_jax.tracing.marks import holding_working_factors

_FEW = 10  # clusters, which leave a density uncertain by a third
_MINORITY = 0.3  # of the clusters behind the estimate
_SPIKE, _GAP = 0.6, 1.3  # the slope over two standard errors, where the bread's is one


def narrow_bands(candidate: Candidate, spread: np.ndarray) -> list[str]:
    """`spread` has the standard errors, and is infinite where there is none."""
    problem, resolution, host = candidate.problem, candidate.resolution, HostProblem(candidate.problem)
    is_users = np.array([not block.is_ready_made for block in problem.blocks])[problem.layout.owners]
    narrow = is_users & np.isfinite(spread) & resolution.inverse[problem.layout.reported].any(0)
    for place in np.flatnonzero(narrow):
        direction, weights = (each[place] / spread[place] for each in (resolution.covariance, resolution.inverse))
        line = _Line(candidate, host, direction.astype(candidate.flat.dtype), weights)
        narrow[place] = line.rests_on_a_band() or line.misses_a_band()
    if not narrow.any():
        return []
    return [
        f"The derivative of block {candidate.blocks(narrow)} rests on the few rows in a narrow band, as with too small "
        f"an h in jnp.tanh((y - θ) / h). So the standard error of {candidate.terms(narrow)} is largely chance, and "
        "may be several times too small or too large. Make h wide enough to take in many rows."
    ]


@dataclass(frozen=True)
class _Line:
    """One parameter moves by standard errors, and the others follow. The clusters' slopes add up to one at the root."""

    candidate: Candidate
    host: HostProblem
    direction: np.ndarray
    weights: np.ndarray  # turn scores into influences on the parameter

    def _at(self, errors: int) -> np.ndarray:
        return self.candidate.flat + errors * self.direction

    def _linear(self, errors: int) -> HostLinearization:
        return self.host.linearize(self._at(errors)) if errors else self.candidate.linear

    def _slopes(self, errors: int) -> np.ndarray:
        if isinstance(problem := self.candidate.problem, PsiProblem):
            return np.asarray(problem.linearize(self._at(errors)).omegas) @ self.direction @ self.weights
        if self.candidate.linear.omegas is None:
            return np.asarray(_omegas_times(self.candidate.problem, self._at(errors), self.direction)) @ self.weights
        return np.asarray(self._linear(errors).omegas) @ self.direction @ self.weights

    @cached_property
    def _secants(self) -> list[float]:
        """The whole slope, over two standard errors on each side."""
        return [-self.host.total(self._at(errors)) @ self.weights / errors for errors in (2, -2)]

    @property
    def _live(self) -> np.ndarray:
        return np.asarray(self.candidate.linear.scores.any(1))

    @property
    def _minority(self) -> float:
        return _MINORITY * _carriers(np.abs(self.candidate.linear.scores @ self.weights))

    def rests_on_a_band(self) -> bool:
        """A cluster of high leverage has much of the slope too, but keeps it as the parameter moves."""
        slopes = self._slopes(0)
        count = max(_carriers(slopes), _carriers(np.abs(slopes - np.median(slopes[self._live]))))
        if not (count < _FEW and (count < self._minority or max(self._secants) < _SPIKE)):
            return False
        fleeting = np.maximum(np.abs(self._slopes(-4)), np.abs(self._slopes(4))) < np.abs(slopes) / 2
        return bool(np.square(slopes[fleeting]).sum() > np.square(slopes).sum() / 2)

    def misses_a_band(self) -> bool:
        """Where no row lies in it at the root, a few cross it on either side, and the rest keep to their slopes."""
        if not min(self._secants) > _GAP:
            return False
        gaps = np.abs((self._linear(-2).scores - self._linear(2).scores) @ self.weights / 4 - self._slopes(0))
        return bool(np.count_nonzero(gaps > 1e-3 * gaps.max()) < self._minority)


@Compiled
def _omegas_times(problem: DataProblem, flat: Array, direction: Array) -> Array:
    with holding_working_factors(not problem.exact):
        return -jax.jvp(problem.scores, (flat,), (direction,))[1]


def _carriers(terms: np.ndarray) -> float:
    """The number of equal terms that would have the same sum, and the same sum of squares."""
    return float(terms.sum() ** 2 / np.square(terms).sum())
