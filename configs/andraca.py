"""The simulation designs of Andraca Carrera (2008)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import gee_jax as gj

QUANTILES = {"uniform": stats.uniform, "normal": stats.norm, "laplace": stats.laplace, "exponential": stats.expon}
DRAWS = {"normal": jax.random.normal, "laplace": jax.random.laplace, "exponential": jax.random.exponential}


def regression(y: Array, *covariates: Array, mask: Array | None = None, **columns: Array) -> gj.Clusters:
    design = jnp.stack([jnp.broadcast_to(column, y.shape) for column in (1.0, *covariates)], axis=-1)
    return gj.Clusters({"y": y, "x": design, **columns}, mask)


def linear(key: Array, n: int, errors: str, law: str) -> gj.Clusters:
    """y = x + σε, at fixed centred quantiles x."""
    x = QUANTILES[law].ppf(np.arange(1, n + 1) / (n + 1))[:, None]
    x = x - x.mean()
    sd = {"model1": 0.2, "model2": 0.2 + np.exp(x / 2) / 2, "model3": np.sqrt(0.1 + x**2)}[errors]
    return regression(x + sd * jax.random.normal(gj.random.split(key)[0], x.shape), x)


def poisson(key: Array, n: int, b: float) -> gj.Clusters:
    """Counts with mean λ and variance λ(1 + b), and x = log λ."""
    mean = jnp.linspace(0.2, 5, n)[:, None]
    return regression(gj.random.negative_binomial(key, mean, b / mean), jnp.log(mean))


def correlated(key: Array, k: int, rho: float, law: str) -> gj.Clusters:
    """y = x₁ + x₂ + ε in clusters of four, with x₁ drawn per cluster and x₂ per row."""
    for_x1, for_x2, for_errors = gj.random.split(key, 3)
    x1, x2 = jax.random.normal(for_x1, (k, 1)), DRAWS[law](for_x2, (k, 4))
    return regression(gj.random.correlated_normal(for_errors, rho, mean=x1 + x2), x1, x2)


def cluster_size(key: Array, k: int) -> gj.Clusters:
    """Clusters whose chance is above their arm's mean tend to be small."""
    for_chances, for_sizes, for_rows = gj.random.split(key, 3)
    x = (np.arange(k) % 2.0)[:, None]
    mean, rho = 0.25 + 0.1 * x, 0.15 + 0.1 * x
    chance = gj.random.beta(for_chances, mean * (1 / rho - 1), (1 - mean) * (1 / rho - 1))
    small, large = (stats.binom.logpmf(np.arange(2, 8), 9, g)[None, :] for g in (0.25, 0.75))
    sizes = 2 + jax.random.categorical(for_sizes, jnp.where(chance > mean, small, large))
    y = jax.random.uniform(for_rows, (k, 7)) < chance
    return regression(y.astype(float), x, mask=jnp.arange(7)[None, :] < sizes[:, None])


def beta_binomial(key: Array, n: int, rho: float, lowest_x: float) -> gj.Clusters:
    """Overdispersed proportions, with logit π = x spread evenly over one unit."""
    for_trials, for_counts = gj.random.split(key)
    weights = stats.nbinom.logpmf(np.arange(11), 1.12**2 / 3.0, 1.12 / 4.12)
    trials = 2 + jax.random.categorical(for_trials, weights[None, None, :], shape=(n, 1))
    x = lowest_x + jnp.linspace(0, 1, n)[:, None]
    return regression(gj.random.beta_binomial(for_counts, trials, jax.nn.sigmoid(x), rho), x, trials=trials)


def binary(key: Array, k: int, largest: int, law: str) -> gj.Clusters:
    """Correlated binary rows with pairwise odds ratios. Half the clusters have 4 rows, and half have `largest`."""
    for_x1, for_x2, for_rows = gj.random.split(key, 3)
    x1, x2 = jax.random.normal(for_x1, (k, 1)), DRAWS[law](for_x2, (k, largest))
    mask = np.arange(largest)[None, :] < np.where(np.arange(k) % 2, largest, 4)[:, None]
    mean = jax.nn.sigmoid(-1 + 0.4 * x1 + 0.1 * x2)
    a, b = mean[:, :, None], mean[:, None, :]
    ratio = jnp.exp(0.1 + 0.3 * jnp.abs(x1)[:, :, None] - 0.2 * jnp.abs(x2[:, :, None] - x2[:, None, :]).clip(max=1))
    middle = 1 + (a + b) * (ratio - 1)
    both = 2 * ratio * a * b / (middle + jnp.sqrt(middle**2 - 4 * ratio * (ratio - 1) * a * b))
    correlation = (both - a * b) / jnp.sqrt(a * (1 - a) * b * (1 - b)) * (mask[:, :, None] & mask[:, None, :])
    y = gj.random.correlated_binary(for_rows, mean, jnp.where(np.eye(largest)[None], 1, correlation))
    return regression(y, x1, x2, mask=mask)
