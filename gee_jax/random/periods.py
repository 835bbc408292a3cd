"""Responses of clusters over periods, with any correlation between the periods, and a further one within subjects.

Each sampler takes a key; the means on the link scale, `[clusters, periods]`; the correlation of two subjects' rows,
`[periods, periods]`; what a subject's own rows have beyond that; and the subjects in a cluster. It gives
`[clusters, periods, subjects]`, or NaN where the means do not allow those correlations.
"""

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.random.correlated import latent_correlation
from gee_jax.random.stream import split
from gee_jax.random.univariate import gamma, poisson

_NEGLIGIBLE = 0.005  # of a latent variance


def _normal(key: Array, covariance: Array, count: int) -> tuple[Array, Array]:
    """`[clusters, periods, count]`, and their variances. A covariance that is nearly semi-definite is made so."""
    values, vectors = jnp.linalg.eigh(covariance)
    lengths = jnp.sqrt(jnp.where(values > -_NEGLIGIBLE * (1 + values[:, -1:]), jnp.maximum(values, 0), jnp.nan))
    root = (vectors * lengths[:, None, :]) @ vectors.mT  # symmetric, and so the same whichever vectors are picked
    return root @ jax.random.normal(key, (*values.shape, count)), jnp.square(root).sum(2, keepdims=True)


def _standard(key: Array, between: Array, within: Array, size: int) -> Array:
    """Normals with the correlation `within` for one subject, and `between` for two."""
    for_clusters, for_subjects = split(key)
    (shared, first), (own, second) = _normal(for_clusters, between, 1), _normal(for_subjects, within - between, size)
    return (shared + own) / jnp.sqrt(first + second)


def _of_one_subject(between: Array, own: Array) -> Array:
    return jnp.where(jnp.eye(len(between), dtype=bool), 1, between + own)


def gaussian(key: Array, eta: Array, between: Array, own: Array, size: int) -> Array:
    matrices = (jnp.broadcast_to(each, (len(eta), *each.shape)) for each in (between, _of_one_subject(between, own)))
    return eta[..., None] + _standard(key, next(matrices), next(matrices), size)


def binomial(key: Array, eta: Array, between: Array, own: Array, size: int) -> Array:
    """Cuts normals whose correlations are solved to give these (Emrich and Piedmonte, 1991)."""
    mean, within, periods = jnp.tile(jax.nn.sigmoid(eta), (1, 2)), _of_one_subject(between, own), eta.shape[1]
    cut, sd = jax.scipy.special.ndtri(mean), jnp.sqrt(mean * (1 - mean))
    of_two = jnp.block([[within, between], [between, within]])[None] * sd[:, :, None] * sd[:, None, :]
    latent = latent_correlation(cut, of_two)[:, :periods]
    normals = _standard(key, latent[..., periods:], latent[..., :periods], size)
    return jnp.where(jnp.isnan(normals), jnp.nan, normals < cut[:, :periods, None])


def counts(key: Array, eta: Array, between: Array, own: Array, size: int) -> Array:
    """Poisson, at a log-normal rate for the cluster's period plus a gamma one for the subject."""
    for_clusters, for_subjects, for_rows = split(key, 3)
    mean, total = jnp.exp(eta), between[0, 0] + own
    sd, share = jnp.sqrt(mean / (1 - total)), jnp.where(own > 0, own / total, 0)
    spread = jnp.where(share < 1, sd / (mean * (1 - share)), 0)
    logs, variances = _normal(for_clusters, jnp.log1p(between[None] * spread[:, :, None] * spread[:, None, :]), 1)
    # One standardised gamma draw serves all of a subject's periods, and is skewed enough to keep every rate positive.
    unit = jnp.where(own > 0, jnp.sqrt(own) * sd / (share * mean), 1).max(1)[:, None, None]
    frailty = (gamma(for_subjects, unit**-2, unit, (len(eta), 1, size)) - 1 / unit) * (jnp.sqrt(own) * sd)[..., None]
    rate = mean[..., None] * (share + (1 - share) * jnp.exp(logs - variances / 2)) + frailty
    return poisson(for_rows, jnp.maximum(rate, 0))


SAMPLERS = {"gaussian": gaussian, "binomial": binomial, "poisson": counts}
