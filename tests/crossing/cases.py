"""One balanced trial, and each model's fit to it under each feature."""

import functools
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

import gee_jax as gj
from tests.crossing.table import WITHOUT_A_FORMULA

CLUSTERS, VISITS = 40, 4
BINOMIAL = {"family": "binomial", "time": "t"}
FIRTH = {"family": "binomial", "firth": True}

# The function, the response and the options.
CALLS = {
    "gee": (gj.gee, "event", {**BINOMIAL, "corr": "exchangeable"}),
    "nested": (gj.gee, "event", {**BINOMIAL, "corr": "nested", "subcluster": "half"}),
    "car1": (gj.gee, "event", {**BINOMIAL, "corr": "car1"}),
    "mmrm": (gj.gee, "event", {**BINOMIAL, "corr": "mmrm"}),
    "decay": (gj.gee, "event", {**BINOMIAL, "corr": "decay", "subcluster": "t"}),
    "cohort": (gj.gee, "event", {**BINOMIAL, "corr": "cohort", "subcluster": "half", "subject": "side"}),
    "negative_binomial": (gj.gee, "count", {"family": "negative_binomial", "time": "t", "corr": "exchangeable"}),
    "glm": (gj.glm, "event", {"family": "binomial"}),
    "firth": (gj.glm, "event", FIRTH),
    "gee3": (gj.gee3, "y", {"time": "t"}),
    "ordinal_gee": (gj.ordinal_gee, "grade", {"time": "t"}),
    "multinomial_gee": (gj.multinomial_gee, "grade", {"association": "independence"}),
    "clogit": (gj.clogit, "event", {"strata": "id"}),
    "cox": (gj.cox, "exit", {"event": "event"}),
    "augmented_gee": (gj.augmented_gee, "y", {"treatment": "a"}),
    "cluster_weighted_gee": (gj.cluster_weighted_gee, "y", {}),
    "paired_gee": (gj.paired_gee, "event", {}),
    "dropout_gee": (gj.dropout_gee, "seen_event", {**BINOMIAL, "dropout": "~ previous(x)"}),
}
OPTIONS = {
    "weights": {"sampling_weights": "w"},
    "offset": {"offset": "shift"},
    "trials": {"trials": "n"},
    "multiway": {"cluster": ["id", "rater"]},
}


@functools.cache
def trial():
    rng, rows = np.random.default_rng(5), CLUSTERS * VISITS
    d = pd.DataFrame(
        {"id": np.arange(rows) // VISITS, "t": np.arange(rows) % VISITS, "x": rng.uniform(-1.5, 1.5, rows)}
    )
    d = d.assign(a=d["id"] % 2, half=d["t"] // 2, g=rng.integers(0, 3, rows), rater=rng.integers(0, 30, rows))
    d = d.assign(w=rng.uniform(0.5, 2, rows), shift=rng.normal(0, 0.3, rows), n=rng.integers(1, 4, rows))
    eta = 0.5 * d["x"] + 0.3 * (d["g"] == 1) + rng.normal(size=CLUSTERS)[d["id"]]
    d = d.assign(
        y=eta + rng.normal(size=rows), event=rng.binomial(1, expit(eta)), cases=rng.binomial(d["n"], expit(eta))
    )
    stays = ((d["t"] == 0) | (rng.random(rows) < 0.85)).groupby(d["id"]).cummin()
    d = d.assign(seen_event=d["event"].where(stays), seen_cases=d["cases"].where(stays))
    d = d.assign(grade=np.digitize(d["y"], [-0.5, 0.7]), exit=rng.exponential(np.exp(-eta)))
    return d.assign(side=d["t"] % 2, count=rng.poisson(np.exp(eta + 0.5)))


def weighted(formula, **options):
    def inverse_chance(theta, row):
        return row["a"] / row["ps"] + (1 - row["a"]) / (1 - row["ps"])

    return gj.stack(
        ps=gj.Regression("a ~ x", family="binomial", nuisance=True),
        out=gj.Regression(formula, family="binomial", weights=inverse_chance, **options),
    )


def chained(formula, **options):
    """The fitted mean is an offset, so that the terms are those of the other models."""
    return gj.stack(
        first=gj.Regression("y ~ w", nuisance=True),
        out=gj.Regression(f"{formula} + offset(first)", family="binomial", **options),
    )


def logistic(y, eta, row):
    return jnp.logaddexp(0, eta) - y * eta


# What declares each block, and its response.
BLOCKS = {
    "custom": (functools.partial(gj.CustomRegression, loss=logistic, mean=jax.nn.sigmoid), "event"),
    "quantile": (gj.equations.Quantile, "y"),
    "robust": (gj.equations.Robust, "y"),
    "tobit": (functools.partial(gj.equations.Tobit, lower=-1), "I(y.clip(-1))"),
    "aft": (gj.equations.AFT, "Surv(exit, event)"),
    "beta": (gj.equations.Beta, "I(exit / (1 + exit))"),
    "balance": (gj.equations.Balance, "event"),
    "multinomial": (gj.equations.Multinomial, "C(grade, levels=[0, 1, 2])"),
    "cox_block": (gj.equations.Cox, "Surv(exit, event)"),
    "chain": (chained, "event"),
}


def block(model, feature, terms):
    make, response = BLOCKS[model]
    response = "cbind(cases, n - cases)" if feature == "trials" else response
    terms += " + offset(shift)" * (feature == "offset")
    return make(f"{response} ~ {terms}", weights="w" if feature == "weights" else None)


def instrumented(theta, row):
    return (row["y"] - theta[0] - theta[1] * row["x"]) * jnp.array([1, row["x"], row["w"]])


MOMENTS = gj.Moments(instrumented, [0, 0], names=["Intercept", "x"])
QUANTILE = gj.Equation(
    lambda theta, row: (0.4 - (row["y"] <= theta[0] + theta[1] * row["x"])) * jnp.array([1, row["x"]]),
    [0, 0],
    names=["Intercept", "x"],
    smooth=False,
)
EQUATIONS = {"moments": MOMENTS, "steps": QUANTILE}
TERMS = "C(g, levels=[0, 1, 2]) + x + I(x**2)"


class Case(NamedTuple):
    model: str
    feature: str
    fit: gj.Fit
    data: pd.DataFrame

    @property
    def term(self):
        return "x" if self.model in WITHOUT_A_FORMULA else "a" if self.model == "augmented_gee" else "g"

    @property
    def weights(self):
        """That term's coefficients, as contrasts."""
        own = [name == self.term or name.startswith("C(g") or ".C(g" in name for name in self.fit.coef.index]
        return np.eye(len(own))[own]


def fitted(model, feature, data):
    options = {"cluster": "id", **OPTIONS.get(feature, {})}
    terms = TERMS.replace("x + I(x**2)", "bs(x, degree=2)") if feature == "spline" else TERMS
    if feature == "missing" and model == "dropout_gee":
        data = data.assign(x=data["x"].mask(data.index == 7))
    elif feature == "missing":
        data = pd.concat([data.tail(3).assign(x=np.nan, t=9), data, data.head(2).assign(id=-1, x=np.nan)])
    if model in EQUATIONS:
        return gj.fit(EQUATIONS[model], data, cluster=options["cluster"])
    if model in BLOCKS:
        return gj.fit(block(model, feature, terms), data, cluster=options["cluster"])
    if model == "psi":
        x, y = np.array([np.ones(len(data)), data["x"]]), data["event"].to_numpy()
        return gj.from_psi(
            lambda theta: (y - expit(theta @ x)) * x, [0, 0], cluster=data[options["cluster"]], names=["Intercept", "x"]
        )
    if model == "stack":
        cluster = options.pop("cluster")
        return gj.fit(
            weighted(f"{'cases' if feature == 'trials' else 'event'} ~ {terms}", **options), data, cluster=cluster
        )
    function, response, own = CALLS[model]
    response = response.replace("event", "cases") if feature == "trials" else response
    if model == "augmented_gee":
        return function(f"{response} ~ a", data, outcome_model=f"~ {terms}", **own, **options)
    return function(f"{response} ~ {terms}", data, **own, **options)


@functools.cache
def case(model, feature):
    if feature == "saved":
        return Case(model, feature, pickle.loads(pickle.dumps(case(model, "plain").fit)), trial())
    return Case(model, feature, fitted(model, feature, trial()), trial())
