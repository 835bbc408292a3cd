"""Iterated GMM weights the moments by their own spread, which can hide that they do not hold."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import chdtrc

from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.psi_problem import PsiProblem
from gee_jax.tracing.compilation import Compiled
from gee_jax.tracing.marks import holding_working_factors
from gee_jax.types import Flags, Numbers


def moments_and_slope(problem: DataProblem, flat: Numbers, number: int) -> tuple[Numbers, Numbers]:
    """g_i, and the derivative of their sum in every parameter."""
    return problem.surplus(flat) if isinstance(problem, PsiProblem) else _moments_and_slope(problem, flat, number)


@Compiled
def _moments_and_slope(problem: DataProblem, flat: Array, number: int) -> tuple[Array, Array]:
    def total(flat: Array) -> tuple[Array, Array]:
        moments = problem.moments(problem.blocks[number], problem.layout.split(flat))[0]
        return moments.sum(0), moments

    with holding_working_factors():
        return jax.jacfwd(total, has_aux=True)(flat)[::-1]


class Surplus(NamedTuple):
    """A block with more moments than parameters."""

    name: str
    df: int
    basis: np.ndarray  # orthonormal, of the g_i over slots
    clusters: int

    @property
    def statistic(self) -> float:
        """Hansen's J."""
        return np.square(self.basis.sum(0)).sum()

    @property
    def is_rejected(self) -> bool:
        return chdtrc(self.df, self.statistic) < 1e-3

    @property
    def is_unmet(self) -> bool:
        """Far from the data every g_i is alike, so that J nears its ceiling of K, and the equations may vanish."""
        return self.is_rejected and self.statistic > self.clusters / 2

    @property
    def lone_clusters(self) -> Flags:
        """Those outside which some combination of the moments is zero."""
        return np.square(self.basis).sum(1) > 1 - 1e-10


def surplus_moments(problem: DataProblem, flat: np.ndarray) -> list[Surplus]:
    found = []
    for block in (block for block in problem.blocks if block.is_moments):
        moments = np.asarray(moments_and_slope(problem, flat, block.number)[0])
        surplus, reach = moments.shape[1] - block.block.size, np.abs(moments).max(0)
        if surplus and np.isfinite(reach).all() and reach.all() and moments.any(1).sum() > len(reach):
            basis, values, _ = np.linalg.svd(moments / reach, full_matrices=False)
            clusters = int(np.count_nonzero(problem.sizes()))
            found.append(Surplus(block.block.name, surplus, basis[:, values > 1e-10 * values[0]], clusters))
    return found
