"""The working correlation of periods or subclusters within a cluster."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.models.correlations import Correlation

SUBCLUSTER = "subcluster"


@dataclass(frozen=True)
class Nested(Correlation):
    """α₀ within a subcluster, and α₁ between two. R is α₁11' plus exchangeable blocks, so its inverse needs only sums.

    Attributes:
        column: That of the subclusters. The default is `"subcluster"`, or else `"period"`.
    """

    column: str | None = None
    name = "nested"
    estimated = True

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        labels = rows[self.column or ("period" if "period" in rows and SUBCLUSTER not in rows else SUBCLUSTER)]
        member = jnp.searchsorted(jnp.sort(labels), labels)
        return {"member": member, "members": jnp.where(jnp.isnan(labels), jnp.nan, _totals(member, 1.0 * mask))}

    def start(self, rows: Rows) -> Array:
        return jnp.zeros(2)

    def solve(self, alpha: Array, rows: Rows, mask: Array, e: Array) -> Array:
        (within, between), members = alpha, jnp.maximum(rows["members"], 1)
        inflation = 1 - within + (within - between) * members
        spread = jnp.where(members > 1, (e - _totals(rows["member"], e) / members) / (1 - within), 0)
        by_blocks, of_ones = spread + _totals(rows["member"], e) / (members * inflation), only(mask, 1 / inflation)
        overall = 1 + between * of_ones.sum()
        # Adding α₁11' can make up for one block that is not positive definite.
        faults = jnp.round(only(mask & (inflation < 0), 1 / members).sum())
        is_definite = jnp.where(faults == 0, overall > 0, (faults == 1) & (between > 0) & (overall < 0)) & (within < 1)
        shrink = jnp.where(is_definite, between / overall, jnp.nan)
        return only(mask, by_blocks - shrink * of_ones * only(mask, by_blocks).sum())

    def matrix(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        return jnp.where(rows["member"][:, None] == rows["member"][None, :], alpha[0], alpha[1])

    def moments(self, rows: Rows, mask: Array, e: Array) -> tuple[Array, Array]:
        def over_pairs(values: Array, totals: Array) -> Array:
            together = (values * totals).sum()
            return jnp.stack([together - (values**2).sum(), values.sum() ** 2 - together]) / 2

        pairs = over_pairs(1.0 * mask, rows["members"])
        return only(
            pairs != 0, over_pairs(e, _totals(rows["member"], e))
        ), pairs  # rounding must not pass for a product


def _totals(member: Array, values: Array) -> Array:
    """For each row, the sum over its subcluster."""
    return jax.ops.segment_sum(values, member, len(member))[member]
