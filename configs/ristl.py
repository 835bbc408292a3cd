"""The actinic keratosis trial of Ristl et al. (2020, supplement)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logit, ndtri

import gee_jax as gj

CLEARANCE, PAIN = np.array([0.7, 0.7, 0.6, 0.4]), np.array([5.5, 4.5, 4.5, 3.5])


def keratosis(key: Array, k: int) -> dict[str, gj.Clusters]:
    """Each patient has four patches, each with four lesions and a pain score: 20 correlated normals."""
    patch, is_pain = np.append(np.arange(16) // 4, np.arange(4)), np.arange(20) >= 16
    same, pains = patch[:, None] == patch, is_pain[:, None].astype(int) + is_pain
    correlation = np.choose(pains, [np.where(same, 0.7, 0.5), np.where(same, 0.25, 0), 0.6])
    np.fill_diagonal(correlation, 1)
    z = gj.random.correlated_normal(key, correlation, (k, 20))
    x = jnp.broadcast_to(np.column_stack([np.ones(20), np.eye(4)[patch, 1:]]), (k, 20, 4))
    cleared = z[:, :16] > ndtri(1 - CLEARANCE)[None, patch[:16]]
    return {
        "clearance": gj.Clusters({"y": cleared.astype(float), "x": x[:, :16]}),
        "pain": gj.Clusters({"y": PAIN[None, :] + z[:, 16:], "x": x[:, 16:]}),
    }


def log_odds(theta: Any) -> Array:
    return jnp.concatenate([theta["clearance"]["mean"][1:], theta["pain"]["mean"][1:]])


def proportions(theta: Any) -> Array:
    beta = theta["clearance"]["mean"]
    return jnp.concatenate([jax.nn.sigmoid(beta[0] + beta[1:]) - jax.nn.sigmoid(beta[0]), theta["pain"]["mean"][1:]])


TRUE_LOG_ODDS = np.append(logit(CLEARANCE[1:]) - logit(CLEARANCE[0]), PAIN[1:] - PAIN[0])
TRUE_PROPORTIONS = np.append(CLEARANCE[1:] - CLEARANCE[0], PAIN[1:] - PAIN[0])
