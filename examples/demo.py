"""Does progabide reduce seizures? One trial (Thall and Vail, 1990), fitted from a formula and from equations."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import gee_jax as gj

trial = gj.datasets.load("epil")

fit = gj.gee("seizures ~ progabide + log(baseline)", trial, cluster="patient", family="poisson", corr="exchangeable")
print(fit.summary(), end="\n\n\n")


def regression(theta: dict[str, Array], row: dict[str, Array]) -> Array:
    x = jnp.array([1, row["progabide"], jnp.log(row["baseline"])])
    return (row["seizures"] - jnp.exp(x @ theta["regression"])) * x


def means(theta: dict[str, Array], row: dict[str, Array]) -> Array:
    """Each arm's mean count, had every patient been in it."""
    intercept, effect, slope = theta["regression"]
    return jnp.exp(intercept + effect * jnp.arange(2) + slope * jnp.log(row["baseline"])) - theta["means"]


def difference(theta: dict[str, Array], row: dict[str, Array]) -> Array:
    return theta["means"][1] - theta["means"][0] - theta["difference"]


system = gj.stack(
    regression=gj.Equation(regression, np.zeros(3), names=["Intercept", "progabide", "log(baseline)"]),
    means=gj.Equation(means, np.zeros(2), names=["placebo", "progabide"]),
    difference=gj.Equation(difference, 0.0),
)
print(gj.fit(system, trial, cluster="patient").summary())
