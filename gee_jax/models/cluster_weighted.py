"""Cluster-weighted GEE, for informative cluster size (Williamson, Datta and Satten, 2003)."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.equation import Equation, System
from gee_jax.models.gee import GLM


class ClusterWeightedGEE(GLM):
    """Independence GEE with weight 1/n_i: U_i = D'V⁻¹(y − μ)/n_i. Reads the columns of `GEE`.

    Args:
        family: A family's name or a `gj.Family`.
        link: Replaces the family's link.
    """

    def __init__(self, family: Any = "gaussian", link: Any = None) -> None:
        super().__init__(family, link)

    def blocks(self) -> Mapping[str, Equation]:
        mean = Equation(self._mean, self._start_mean, level="cluster", prepare=self._prepare)
        return {**super().blocks(), "mean": mean}

    def _mean(self, theta: Any, rows: Any, mask: Array) -> Array:
        return super()._mean(theta, rows, mask) / mask.sum()

    def _unit_model(self) -> System:
        """The model that within-cluster resampling fits."""
        return GLM(self.family)

    def _draw_unit(self, key: Array, rows: Any, mask: Array) -> tuple[Array, Array]:
        """The rows of one cluster that a resample keeps, and whether each exists."""
        return draw_row(key, mask)[None], mask.any()[None]


def draw_row(key: Array, eligible: Array) -> Array:
    return jnp.argmax(jnp.cumsum(eligible) > jax.random.uniform(key) * eligible.sum())
