"""Exact, fast draws for simulation. Each takes a JAX key and works under `jax.jit` and `jax.vmap`.

Counts come back as floats, so that a parameter out of range can give NaN.
"""

from gee_jax.random.correlated import correlated_binary, correlated_normal, correlated_ordinal, gaussian_copula
from gee_jax.random.stream import split
from gee_jax.random.univariate import beta, beta_binomial, binomial, gamma, negative_binomial, poisson, survival_times

__all__ = [
    "beta",
    "beta_binomial",
    "binomial",
    "correlated_binary",
    "correlated_normal",
    "correlated_ordinal",
    "gamma",
    "gaussian_copula",
    "negative_binomial",
    "poisson",
    "split",
    "survival_times",
]
