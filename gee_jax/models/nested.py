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
        most: A bound on the subclusters of a cluster, which saves work. The default is its rows.
    """

    column: str | None = None
    most: int | None = None
    name = "nested"
    estimated = True

    def prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        labels = rows[self.column or ("period" if "period" in rows and SUBCLUSTER not in rows else SUBCLUSTER)]
        ordered = jnp.sort(labels)
        member = jnp.pad(jnp.cumsum(ordered[1:] != ordered[:-1]), (1, 0))[jnp.searchsorted(ordered, labels)]
        sizes = jax.ops.segment_sum(only(mask, jnp.where(jnp.isnan(labels), jnp.nan, 1.0)), member, len(mask))
        return {"member": member, "subcluster_sizes": sizes}

    def _by_subcluster(self, rows: Rows, e: Array) -> tuple[Array, Array]:
        """Their sums of e, and their sizes."""
        sizes = rows["subcluster_sizes"][: self.most]
        return jax.ops.segment_sum(e, rows["member"], len(sizes)), sizes

    def start(self, rows: Rows) -> Array:
        return jnp.zeros(2)

    def solve(self, alpha: Array, rows: Rows, mask: Array, e: Array) -> Array:
        (within, between), (sums, sizes) = alpha, self._by_subcluster(rows, e)
        inflation = jnp.where(sizes == 0, 1, 1 - within + (within - between) * sizes)
        overall = 1 + between * (sizes / inflation).sum()
        # Adding α₁11' can make up for one block that is not positive definite.
        faults = (inflation < 0).sum()
        is_definite = jnp.where(faults == 0, overall > 0, (faults == 1) & (between > 0) & (overall < 0)) & (within < 1)
        shared = jnp.where(is_definite, between / overall, jnp.nan) * (sums / inflation).sum()
        shifts = ((within - between) / (1 - within) * sums + shared) / inflation
        return only(mask, e / (1 - within) - shifts[rows["member"]])

    def matrix(self, alpha: Array, rows: Rows, mask: Array) -> Array:
        return jnp.where(rows["member"][:, None] == rows["member"][None, :], alpha[0], alpha[1])

    def moments(self, rows: Rows, mask: Array, e: Array) -> tuple[Array, Array]:
        def over_pairs(sums: Array, squares: Array) -> Array:
            together = (sums**2).sum()
            return jnp.stack([together - squares, sums.sum() ** 2 - together]) / 2

        sums, sizes = self._by_subcluster(rows, e)
        pairs = over_pairs(sizes, sizes.sum())
        return only(pairs != 0, over_pairs(sums, (e**2).sum())), pairs  # rounding must not pass for a product
