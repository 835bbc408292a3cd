"""What a regression may offer beyond U_i, for the covariances that are defined on its residuals."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from gee_jax.engine.clusters import PRIVATE, Rows
from gee_jax.types import Theta

# The column that numbers the visits, where the working correlation has no use for their times.
VISIT = f"{PRIVATE}visit"


class MeanParts(NamedTuple):
    """One cluster's U_i = D'V⁻¹r, with V = A^½ R A^½. Rows that are not used may hold anything."""

    slopes: Float[Array, "n p"]  # D
    deviations: Float[Array, " n"]  # the diagonal of A^½
    correlation: Float[Array, "n n"]  # R, of which only the part above the diagonal is read
    residuals: Float[Array, " n"]


class MeanModel(NamedTuple):
    """
    Attributes:
        block: The block that holds its coefficients.
        parts: Takes `theta`, and one cluster's rows and mask.
        used: The rows that count.
        visits: Equal for rows of the same visit. None where they are known only by their position.
        is_spherical: Whether V is one multiple of I in every cluster.
    """

    block: str
    parts: Callable[[Theta, Rows, Array], MeanParts]
    used: Bool[Array, "K n"]
    visits: Float[Array, "K n"] | None
    is_spherical: bool
