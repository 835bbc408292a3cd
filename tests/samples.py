"""Data and systems that many tests share. Equal shapes keep the number of compilations down."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

import gee_jax as gj
from gee_jax.studies.scenario import How
from gee_jax.sweep.snapshot import Snapshot


def visits(seed=0, clusters=24):
    """Unequal clusters with skipped visits, and a response of every kind."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.repeat(np.arange(clusters), 4), "t": np.tile([1, 2, 3, 4], clusters)})
    frame["a"] = frame["id"] % 2
    frame["x"] = rng.normal(size=len(frame))
    eta = 0.3 + 0.5 * frame["x"] - 0.4 * frame["a"] + 0.6 * rng.normal(size=clusters)[frame["id"]]
    frame["y"] = eta + rng.normal(size=len(frame))
    frame["count"] = rng.poisson(np.exp(eta + 0.5))
    frame["event"] = (rng.random(len(frame)) < expit(eta)).astype(int)
    frame["positive"] = rng.gamma(4, np.exp(eta / 2) / 4)
    frame["w"] = rng.uniform(0.5, 2, len(frame))
    frame["exit"] = np.ceil(10 * rng.exponential(np.exp(-eta)))
    frame["grade"] = np.digitize(frame["y"], [-0.4, 0.7])
    return frame[(rng.random(len(frame)) < 0.85) | (frame["id"] == 0)].reset_index(drop=True)


def design(frame):
    return np.column_stack([np.ones(len(frame)), frame["x"], frame["a"]])


def propensity(theta, row):
    return (row["a"] - jax.nn.sigmoid(row["x"] @ theta["propensity"])) * row["x"]


def means(theta, row):
    p = jax.nn.sigmoid(row["x"] @ theta["propensity"])
    return jnp.array([(1 - row["a"]) / (1 - p), row["a"] / p]) * (row["y"] - theta["means"])


def effect(theta, row):
    return theta["means"][1] - theta["means"][0] - theta["effect"]


def weighting_stack(nuisance=False):
    return gj.stack(
        propensity=gj.Equation(propensity, init=np.zeros(3), nuisance=nuisance),
        means=gj.Equation(means, init=np.zeros(2), names=["control", "treated"]),
        effect=gj.Equation(effect, init=0.0),
    )


def observational(seed=0, rows=120):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))])
    a = (rng.random(rows) < expit(x @ [0.1, 0.6, -0.4])).astype(float)
    site = np.sort(rng.integers(0, 20, rows))
    return {"x": x, "a": a, "y": x @ [1, 1, 0.5] + a + rng.normal(size=rows), "site": site}


def counts(seed=0, clusters=12, size=4):
    """Padded arrays for the pure layer, with NaN in the padding."""
    rng = np.random.default_rng(seed)
    x = np.stack([np.ones((clusters, size)), rng.normal(size=(clusters, size))], axis=-1)
    y = rng.poisson(np.exp(1 + 0.4 * x[..., 1] + 0.3 * rng.normal(size=(clusters, 1)))).astype(float)
    mask = np.arange(size) < rng.integers(2, size + 1, (clusters, 1))
    return gj.Clusters({"y": np.where(mask, y, np.nan), "x": x}, mask)


POISSON = {"cluster": "id", "family": "poisson", "corr": "exchangeable"}


@functools.cache
def poisson_fit():
    return gj.gee("count ~ x + a", visits(), **POISSON)


@functools.cache
def stack_fit():
    return gj.fit(weighting_stack(), observational(), cluster="site")


# Every formula model, as (function, formula, options).
MODELS = {
    "gee": (gj.gee, "count ~ x + a", POISSON),
    "glm": (gj.glm, "y ~ x + a", {"cluster": "id"}),
    "gee3": (gj.gee3, "y ~ x + a", {"cluster": "id", "time": "t"}),
    "clogit": (gj.clogit, "event ~ x + w", {"strata": "id"}),
    "cox": (gj.cox, "exit ~ x + a", {"event": "event", "cluster": "id"}),
    "augmented_gee": (gj.augmented_gee, "y ~ a", {"cluster": "id", "treatment": "a", "outcome_model": "~ x"}),
    "cluster_weighted_gee": (gj.cluster_weighted_gee, "y ~ x + a", {"cluster": "id"}),
    "paired_gee": (gj.paired_gee, "event ~ x + w", {"cluster": "id"}),
    "ordinal_gee": (gj.ordinal_gee, "grade ~ x + a", {"cluster": "id", "time": "t"}),
    "multinomial_gee": (gj.multinomial_gee, "grade ~ x + a", {"cluster": "id", "association": "independence"}),
}


def with_terms(model, terms):
    """The terms go where that model has its covariates."""
    if model == "augmented_gee":
        return {"outcome_model": f"~ {terms}"}
    return {"formula": f"{MODELS[model][1].split('~')[0]} ~ {terms}"}


def mean_of(key):
    return gj.Equation(lambda theta, row: row[key] - theta["mean"], 0.0)


def normal_loss(y, eta, row):
    return eta["log_sd"] + ((y - eta["mean"]) / jnp.exp(eta["log_sd"])) ** 2 / 2


def fit_model(name, data, formula=None, **changes):
    function, own_formula, options = MODELS[name]
    return function(formula or own_formula, data, **(options | changes))


def plan_of(study, scenario, seed, width, checked=True, replicates=1):
    return study._each[scenario].plan(How(seed, Snapshot(study._x64), replicates, width), checked=checked).compiled
