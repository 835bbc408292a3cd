"""The simulation designs of Fay and Graubard (2001)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import gee_jax as gj

CAP = 40  # on each of a cluster's two counts of rows; a gamma draw passes it once in 60,000
GUIDE_TERMS = ["female", "age", "dayacc", "severe", "toilet"]


def poisson(key: Array, treatments: str, tau: float, clusters: int = 20) -> gj.Clusters:
    """Counts with mean 10·exp(x·b_i), where a cluster has `"one"` or `"both"` of x = 1 and x = −1."""
    for_sizes, for_slopes, for_counts = gj.random.split(key, 3)
    if treatments == "one":
        x = np.where(np.arange(clusters) < clusters // 2, -1.0, 1.0)[:, None, None]
    else:
        x = np.tile([[1.0], [-1.0]], (clusters, 1, 1))
    sizes = jnp.ceil(gj.random.gamma(for_sizes, 5.0, 2.0, x.shape))
    slopes = tau * jax.random.normal(for_slopes, (clusters, 1, 1))
    y = gj.random.poisson(for_counts, 10 * jnp.exp(x * slopes), (*x.shape[:2], CAP))
    design = np.stack([np.ones(y.shape), np.broadcast_to(x, y.shape)], axis=-1).reshape(clusters, -1, 2)
    mask = jnp.arange(CAP)[None, None, :] < sizes
    return gj.Clusters({"y": y.reshape(clusters, -1), "x": design}, mask.reshape(clusters, -1))


def fit_guide(data: Any, without: str) -> dict[str, np.ndarray]:
    """Runs once per scenario, on the file given by --data: the chances fitted without one term."""
    fit = gj.glm(f"bothered ~ {' + '.join(t for t in GUIDE_TERMS if t != without)}", data, family="binomial")
    practices = list(data.groupby("practice").indices.values())
    width = max(map(len, practices))
    rows = np.array([np.resize(own, width) for own in practices])
    design = np.column_stack([np.ones(len(data)), data[GUIDE_TERMS]])
    chance = (data["bothered"] - fit.residuals()).to_numpy()
    return {
        "x": design[rows],
        "chance": chance[rows],
        "mask": np.array([np.arange(width) < len(own) for own in practices]),
    }


def guide(key: Array, x: Array, chance: Array, mask: Array) -> gj.Clusters:
    return gj.Clusters({"y": jax.random.bernoulli(key, chance).astype(float), "x": x}, mask)


def cox(key: Array, truth: str, subjects: int) -> gj.Clusters:
    """Proportional hazards, or models 10 and 11 of Lin and Wei (1989). No time is censored."""
    for_covariates, for_noise = gj.random.split(key)
    z = jax.random.truncated_normal(for_covariates, -5, 5, (subjects, 1, 2))
    z1, z2 = z[..., 0], z[..., 1]
    if truth == "ph":
        time = jnp.exp(z2) * jax.random.exponential(for_noise, z1.shape)
    else:
        noise = jax.random.normal(for_noise, z1.shape) / 2
        time = {"model10": jnp.exp(-z2 / 2 - z1**2 + noise), "model11": jnp.exp(-z2 / 2) + noise}[truth]
    return gj.Clusters({"time": time, "event": jnp.ones_like(time), "x": z})


def clogit(key: Array, strata: int, informative: int, slope_sd: float) -> gj.Clusters:
    """Two groups of 30 in each stratum. x₁ differs between them in the first `informative`, and x₂ in the others."""
    for_effects, for_counts = gj.random.split(key)
    x1_varies, group = (jnp.arange(strata) < informative)[:, None], jnp.array([[0.0, 1.0]])
    x = jnp.stack([x1_varies * group, ~x1_varies * group], axis=-1)
    effects = jax.random.normal(for_effects, (strata, 1, 3))
    slopes = jnp.array([[[0.0, 0.5]]]) + slope_sd * effects[..., 1:]
    chance = jax.nn.sigmoid(0.5 * effects[..., 0] + (x * slopes).sum(-1))
    return gj.Clusters({"y": gj.random.binomial(for_counts, 30, chance), "trials": np.full((strata, 2), 30), "x": x})
