"""Firth's (1993) penalty for a GEE, ½ ∂ log det(ΣD'V⁻¹D)/∂β at fixed φ and α (Mondol and Rahman, 2019).

With s = (dμ/dη)/√v(μ) and Z = diag(s) X, that is Σ h_j x_j d(log s_j)/dη, where h is the diagonal of
Z (ΣZ'R⁻¹Z)⁻¹ Z'R⁻¹. The leverages h are working factors, which leaves a derivative that is cheap and good enough to
solve by.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import AllClusters, Rows
from gee_jax.engine.linalg import invert, matmul
from gee_jax.models.families import Family
from gee_jax.models.mean import combine, fitted, fitted_at, linear
from gee_jax.tracing.marks import working

_FINITE = {"binomial": ("logit", "probit", "cloglog"), "poisson": ("log",)}


def keeps_estimates_finite(family: Family) -> bool:
    """Whether the penalty does so under any separation."""
    return family.link.name in _FINITE.get(family.name, ())


def firth_penalty(
    family: Family, beta: Array, solve: Callable[[Rows, Array, Array], Array], clusters: AllClusters
) -> Array:
    """`solve(rows, mask, e)` gives R⁻¹e."""
    held = working(beta)

    def designs(rows: Rows, mask: Array) -> tuple[Array, Array]:
        fit = fitted(family, held, rows)
        scaled = only(mask, (fit.slope * fit.precision)[:, None] * rows["x"])
        return scaled, jax.vmap(lambda column: solve(rows, mask, column), 1, 1)(scaled)

    inverse = invert(clusters.sum(lambda rows, mask: jnp.einsum("na,nb->ab", *designs(rows, mask))))[0]

    def share(rows: Rows, mask: Array) -> Array:
        def log_scale(eta: Array) -> Array:
            fit = fitted_at(family, eta, rows)
            return jnp.log(jnp.abs(fit.slope)) + jnp.log(fit.precision)

        scaled, solved = designs(rows, mask)
        eta = linear(rows["x"], beta) + rows.get("offset", 0)
        rate = jax.jvp(log_scale, (eta,), (jnp.ones_like(eta),))[1]
        return combine(rows["x"], only(mask, (matmul(scaled, inverse) * solved).sum(1) * rate))

    return clusters.sum(share)
