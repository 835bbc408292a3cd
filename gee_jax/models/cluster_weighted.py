"""Cluster-weighted GEE, for informative cluster size (Williamson, Datta and Satten, 2003)."""

from collections.abc import Mapping

from jax import Array

from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation, System
from gee_jax.engine.layout import Blocks
from gee_jax.models.families import FamilyLike
from gee_jax.models.gee import GLM
from gee_jax.models.links import LinkLike
from gee_jax.models.resampling import Resamplable, draw_row


class ClusterWeightedGEE(GLM, Resamplable):
    """Independence GEE with weight 1/n_i: U_i = D'V⁻¹(y − μ)/n_i. Reads the columns of `GEE`.

    Args:
        family: A family's name or a `gj.Family`.
        link: Replaces the family's link.
    """

    def __init__(self, family: FamilyLike = "gaussian", link: LinkLike | None = None) -> None:
        super().__init__(family, link)

    def blocks(self) -> Mapping[str, Equation]:
        mean = Equation(self._mean, self._start_mean, level="cluster", prepare=self._prepare)
        return {**super().blocks(), "mean": mean}

    def _mean(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        return super()._mean(theta, rows, mask) / mask.sum()

    def unit_model(self) -> System:
        return GLM(self.family)

    def draw_unit(self, key: Array, rows: Rows, mask: Array) -> tuple[Array, Array]:
        return draw_row(key, mask)[None], mask.any()[None]
