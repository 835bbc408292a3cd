"""A cluster-randomised trial with baseline covariates, after Stephens, Tchetgen Tchetgen and De Gruttola (2012)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit, logit

import gee_jax as gj

EFFECT, SLOPES, INTERCEPT_SD = 0.5, (1.0, 0.7), 0.4


def trial(key: Array, k: int, outcome_model: str) -> gj.Clusters:
    """Binary rows in clusters of 20, from a logistic model with a random intercept. Half the clusters are treated."""
    for_clusters, for_rows, for_outcomes = gj.random.split(key, 3)
    (site, intercept), person = jax.random.normal(for_clusters, (2, k, 1)), jax.random.normal(for_rows, (k, 20))
    arm, ones = jnp.broadcast_to((jnp.arange(k) % 2.0)[:, None], person.shape), jnp.ones_like(person)
    eta = EFFECT * arm + SLOPES[0] * person + SLOPES[1] * site + INTERCEPT_SD * intercept
    covariates = [ones, person**2, jnp.abs(site) * ones] if outcome_model == "wrong" else [ones, person, site * ones]
    y = jax.random.bernoulli(for_outcomes, jax.nn.sigmoid(eta)).astype(float)
    return gj.Clusters({"y": y, "a": arm, "x": jnp.stack([ones, arm], -1), "outcome_x": jnp.stack(covariates, -1)})


def model(analysis: str) -> Any:
    if analysis == "standard":
        return gj.models.GEE("binomial", corr="exchangeable")
    return gj.models.AugmentedGEE("binomial", corr="exchangeable", nuisance=analysis)


def marginal_effect() -> float:
    """The control arm's marginal chance is a half, so this is the treated arm's log odds."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    return logit(np.average(expit(EFFECT + np.linalg.norm([*SLOPES, INTERCEPT_SD]) * nodes), weights=weights))
