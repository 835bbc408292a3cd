"""Models for informative cluster size, and what within-cluster resampling needs of them.

They are the weighted GEE of Williamson, Datta and Satten (2003), and Andraca Carrera's (2008) for discordant pairs.
"""

import abc
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation, System
from gee_jax.engine.layout import Blocks
from gee_jax.errors import choose
from gee_jax.models.clogit import Clogit
from gee_jax.models.families import FamilyLike
from gee_jax.models.gee import GLM
from gee_jax.models.links import LinkLike
from gee_jax.models.mean import linear, zero_coefficients


class Resamplable(System):
    """A weighted equation that has a resampled form, which fits one random unit from each cluster."""

    @abc.abstractmethod
    def unit_model(self) -> System:
        """The model that each resample fits."""

    @abc.abstractmethod
    def draw_unit(self, key: Array, rows: Rows, mask: Array) -> tuple[Array, Array]:
        """The rows of one cluster that a resample keeps, and whether each exists."""


class ClusterWeightedGEE(GLM, Resamplable):
    """Independence GEE with weight 1/n_i: U_i = D'V⁻¹(y − μ)/n_i. Reads the columns of `GEE`.

    Args:
        family: A family's name or a `gj.Family`.
        link: A link's name or a function, in place of the family's own.

    Examples:
        >>> import gee_jax as gj
        >>> data = gj.Clusters({"y": [[1.0, 3.0], [8.0, 0.0]], "x": [[[1.0]] * 2] * 2}, mask=[[1, 1], [1, 0]])
        >>> print(gj.solve(gj.models.ClusterWeightedGEE(), data).coef.round(2))  # the mean of 2 and 8
        [5.]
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
        return _draw_row(key, mask)[None], mask.any()[None]


class PairedGEE(Resamplable):
    """U_i = w_i Σ Δ(1 − expit(Δ'β)) over the pairs with y_j = 1 and y_k = 0, where Δ = x_j − x_k.

    Reads `"y"` (0 or 1) and `"x"`, which has no intercept.

    Args:
        weighting: `"pair"` has w_i = 1 (UWGEE). `"cluster"` has w_i = 1/(number of pairs) (CWGEE).

    Examples:
        >>> import gee_jax as gj
        >>> data = gj.Clusters({"y": [[0, 1], [0, 1], [0, 1], [1, 0]], "x": [[[0.0], [1.0]]] * 4})
        >>> print(gj.solve(gj.models.PairedGEE(), data).coef.round(3))  # log(3/1)
        [1.099]
    """

    by_cluster: bool = eqx.field(static=True)

    def __init__(self, weighting: str = "pair") -> None:
        self.by_cluster = choose("weighting", weighting, {"pair": False, "cluster": True})

    def blocks(self) -> Mapping[str, Equation]:
        return {"mean": Equation.from_loss(self._loss, zero_coefficients, level="cluster")}

    def _loss(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        eta = linear(rows["x"], theta["mean"])
        discordant = (mask & (rows["y"] == 1))[:, None] & (mask & (rows["y"] == 0))[None, :]
        loss = only(discordant, jax.nn.softplus(eta[None, :] - eta[:, None])).sum()
        return loss / jnp.maximum(discordant.sum(), 1) if self.by_cluster else loss

    def unit_model(self) -> System:
        return Clogit()

    def draw_unit(self, key: Array, rows: Rows, mask: Array) -> tuple[Array, Array]:
        eligible = mask[None, :] & (rows["y"][None, :] == jnp.array([[1], [0]]))  # one case and one control
        return jax.vmap(_draw_row)(jax.random.split(key), eligible), eligible.any(1)


def _draw_row(key: Array, eligible: Array) -> Array:
    return jnp.argmax(jnp.cumsum(eligible) > jax.random.uniform(key) * eligible.sum())
