"""Logistic regression on the discordant pairs of each cluster (Andraca Carrera, 2008)."""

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
from gee_jax.models.mean import linear, zero_coefficients
from gee_jax.models.resampling import Resamplable, draw_row


class PairedGEE(Resamplable):
    """U_i = w_i Σ Δ(1 − expit(Δ'β)) over the pairs with y_j = 1 and y_k = 0, where Δ = x_j − x_k.

    Reads `"y"` (0 or 1) and `"x"`, which has no intercept.

    Args:
        weighting: `"pair"` has w_i = 1 (UWGEE). `"cluster"` has w_i = 1/(number of pairs) (CWGEE).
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
        return jax.vmap(draw_row)(jax.random.split(key), eligible), eligible.any(1)
