"""Equations that delicatessen has built in, each beside the same equation for one row in JAX."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from delicatessen import estimating_equations as ee
from jax import Array
from jax.scipy.special import digamma, gammaln, log_ndtr
from scipy.special import expit

Row = dict[str, Array]
Table = dict[str, np.ndarray]


class Case(NamedTuple):
    size: int
    ours: Callable[[Array, Row], Array]
    peer: Callable[[np.ndarray, Table], np.ndarray]


def table(seed: int, n: int = 200) -> Table:
    rng = np.random.default_rng(seed)
    z, w = rng.binomial(1, 0.5, n), rng.normal(size=n)
    a = rng.binomial(1, expit(-0.8 + 1.5 * z + 0.6 * w))
    x, height = np.c_[np.ones(n), a, w], rng.normal(170, 8, n)
    eta, dose = x @ [1.5, 0.5, 0.2], np.resize([0, 1, 3, 10, 30, 100, 200.0], n)
    time, censored = np.exp(eta) * rng.weibull(1.5, n), rng.exponential(15, n)
    truth, sampled, variance = rng.binomial(1, 0.3, n), rng.binomial(1, 0.5, n), rng.uniform(0.05, 0.5, n)
    columns = {
        "x": x, "a": a, "z": z, "w": x[:, ::2], "dose": dose, "tall": np.c_[np.ones(n), height], "variance": variance,
        "y": 20 + 3 * a + 2 * w + rng.normal(0, 4, n),
        "weight": -60 + 0.75 * height + 2 * rng.standard_t(3, n),
        "binary": rng.binomial(1, expit(eta - 2)),
        "count": rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
        "cost": rng.gamma(2, np.exp(eta + 3) / 2),
        "share": rng.beta(10 * expit(eta - 2), 10 * expit(2 - eta)),
        "floored": np.maximum(0, eta - 1 + rng.normal(0, 2, n)),
        "choice": np.eye(3)[(rng.gumbel(size=(n, 3)) + np.outer(w, [0, 0.5, -0.5])).argmax(1)],
        "response": 10 + 60 * dose / (20 + dose) + rng.normal(0, 4, n),
        "time": np.minimum(time, censored), "event": time < censored,
        "effect": rng.normal(0.4, np.sqrt(0.3 + variance)),
        "truth": truth, "sampled": sampled, "test": rng.binomial(1, np.where(truth, 0.85, 0.1)),
    }  # fmt: skip
    return {name: np.asarray(column, float) for name, column in columns.items()}


def join(*parts: Array) -> Array:
    return jnp.concatenate([jnp.atleast_1d(part) for part in parts])


def logistic(beta: Array, x: Array, y: Array) -> Array:
    return (y - jax.nn.sigmoid(x @ beta)) * x


def per_scale(score: Array, log_scale: Array) -> Array:
    """The last equation as a derivative in the scale itself, though the parameter is its logarithm."""
    return score.at[-1].divide(jnp.exp(log_scale))


def probit(t: Array, r: Row) -> Array:
    return log_ndtr((2 * r["binary"] - 1) * (r["x"] @ t))


def gamma(t: Array, r: Row) -> Array:
    ratio = r["cost"] / jnp.exp(r["x"] @ t[:3])
    return join((ratio - 1) * r["x"], 1 - ratio + jnp.log(ratio) + t[3] - digamma(jnp.exp(t[3])))


def negative_binomial(t: Array, r: Row) -> Array:
    mean, k, y = jnp.exp(r["x"] @ t[:3]), jnp.exp(-t[3]), r["count"]
    return gammaln(y + k) - gammaln(k) + k * jnp.log(k / (k + mean)) + y * jnp.log(mean / (k + mean))


def beta(t: Array, r: Row) -> Array:
    mean, precision = jax.nn.sigmoid(r["x"] @ t[:3]), jnp.exp(t[3])
    p, q = mean * precision, (1 - mean) * precision
    return gammaln(precision) - gammaln(p) - gammaln(q) + p * jnp.log(r["share"]) + q * jnp.log1p(-r["share"])


def tobit(t: Array, r: Row) -> Array:
    z = (r["floored"] - r["x"] @ t[:3]) / jnp.exp(t[3])
    return jnp.where(r["floored"] > 0, -(z**2) / 2 - t[3], log_ndtr(z))


def multinomial(t: Array, r: Row) -> Array:
    residual = r["choice"] - jax.nn.softmax(join(0.0, t.reshape(2, 3) @ r["x"]))
    return jnp.outer(residual[1:] + residual[0], r["x"]).ravel()


def tukey(t: Array, r: Row) -> Array:
    e = r["floored"] - r["x"] @ t
    return jnp.where(jnp.abs(e) <= 6, e * (1 - (e / 6) ** 2) ** 2, 0) * r["x"]


def expectile(t: Array, r: Row) -> Array:
    e = r["y"] - r["x"] @ t
    return jnp.where(e >= 0, 0.8, 0.2) * e * r["x"]


def weighting(t: Array, r: Row) -> Array:
    p = jax.nn.sigmoid(r["w"] @ t[3:])
    arms = jnp.array([r["a"] / p, (1 - r["a"]) / (1 - p)]) * r["y"] - t[1:3]
    return join(t[1] - t[2] - t[0], arms, logistic(t[3:], r["w"], r["a"]))


def standardising(t: Array, r: Row) -> Array:
    arms = jax.nn.sigmoid(jnp.stack([r["x"].at[1].set(1), r["x"].at[1].set(0)]) @ t[3:]) - t[1:3]
    return join(t[1] - t[2] - t[0], arms, logistic(t[3:], r["x"], r["binary"]))


def doubly_robust(t: Array, r: Row) -> Array:
    p, fitted = jax.nn.sigmoid(r["w"] @ t[3:5]), jnp.stack([r["x"].at[1].set(1), r["x"].at[1].set(0)]) @ t[5:]
    arms = fitted + jnp.array([r["a"] / p, (1 - r["a"]) / (1 - p)]) * (r["y"] - fitted) - t[1:3]
    return join(t[1] - t[2] - t[0], arms, logistic(t[3:5], r["w"], r["a"]), (r["y"] - r["x"] @ t[5:]) * r["x"])


def g_estimation(t: Array, r: Row) -> Array:
    untreated = r["count"] * jnp.exp(-t[0] * r["a"])
    return join((r["a"] - jax.nn.sigmoid(r["w"] @ t[1:])) * untreated, logistic(t[1:], r["w"], r["a"]))


def two_stages(t: Array, r: Row) -> Array:
    first = join(r["z"], r["w"])
    second = join(first @ t[3:], r["w"])
    return join((r["y"] - second @ t[:3]) * second, (r["a"] - first @ t[3:]) * first)


def misclassified(t: Array, r: Row) -> Array:
    checked = (1 - r["sampled"]) * jnp.array(
        [r["truth"] * (r["test"] - t[2]), (1 - r["truth"]) * (1 - r["test"] - t[3])]
    )
    return join(t[0] * (t[2] + t[3] - 1) - (t[1] + t[3] - 1), r["sampled"] * (r["test"] - t[1]), checked)


def emax(t: Array, r: Row) -> Array:
    return -((r["response"] - t[0] - t[1] * r["dose"] / (t[2] + r["dose"])) ** 2) / 2


def log_logistic(t: Array, r: Row) -> Array:
    dose = jnp.maximum(r["dose"], 1e-9)
    score = jax.grad(lambda t: -((r["response"] - t[0] - (t[1] - t[0]) / (1 + (dose / t[2]) ** t[3])) ** 2) / 2)(t)
    return score.at[3].multiply(-1)


def weibull(t: Array, r: Row) -> Array:
    cumulative, log_time = r["time"] ** t[1], jnp.log(r["time"])
    return join(r["event"] / t[0] - cumulative, r["event"] * (1 / t[1] + log_time) - t[0] * cumulative * log_time)


def accelerated(t: Array, r: Row) -> Array:
    z = (jnp.log(r["time"]) - r["x"] @ t[:3]) * jnp.exp(t[3])
    excess = jnp.exp(z) - r["event"]
    return jnp.exp(t[3]) * join(excess * r["x"], excess * z - r["event"])


def random_effects(t: Array, r: Row) -> Array:
    e, variance = r["effect"] - t[0], r["variance"] + jnp.exp(t[1])
    return join(e / variance, e**2 / variance - 199 / 200)


def arms(d: Table) -> dict[str, np.ndarray]:
    return {"X": d["x"], "X1": d["x"] * [1, 0, 1] + [0, 1, 0], "X0": d["x"] * [1, 0, 1]}


CASES = {
    "mean and variance": Case(
        2, lambda t, r: join(r["y"] - t[0], (r["y"] - t[0]) ** 2 - t[1]), lambda t, d: ee.ee_mean_variance(t, d["y"])
    ),
    "geometric mean": Case(1, lambda t, r: jnp.log(r["cost"] / t), lambda t, d: ee.ee_mean_geometric(t, d["cost"])),
    "Huber mean": Case(
        1, lambda t, r: jnp.clip(r["y"] - t, -6, 6), lambda t, d: ee.ee_mean_robust(t, d["y"], 6, "huber")
    ),
    "logistic": Case(
        3,
        lambda t, r: logistic(t, r["x"], r["binary"]),
        lambda t, d: ee.ee_regression(t, d["x"], d["binary"], "logistic"),
    ),
    "Poisson, large means": Case(
        3,
        lambda t, r: (r["cost"] - jnp.exp(r["x"] @ t)) * r["x"],
        lambda t, d: ee.ee_regression(t, d["x"], d["cost"], "poisson"),
    ),
    "probit": Case(3, jax.grad(probit), lambda t, d: ee.ee_glm(t, d["x"], d["binary"], "binomial", "probit")),
    "gamma": Case(4, gamma, lambda t, d: ee.ee_glm(t, d["x"], d["cost"], "gamma", "log")),
    "negative binomial": Case(
        4,
        lambda t, r: per_scale(jax.grad(negative_binomial)(t, r), t[3]),
        lambda t, d: ee.ee_glm(t, d["x"], d["count"], "nb", "log"),
    ),
    "beta": Case(
        4, lambda t, r: per_scale(jax.grad(beta)(t, r), t[3]), lambda t, d: ee.ee_beta_regression(t, d["x"], d["share"])
    ),
    "tobit": Case(
        4, lambda t, r: per_scale(jax.grad(tobit)(t, r), t[3]), lambda t, d: ee.ee_tobit(t, d["x"], d["floored"], 0)
    ),
    "multinomial": Case(6, multinomial, lambda t, d: ee.ee_mlogit(t, d["x"], d["choice"])),
    "Huber regression": Case(
        2,
        lambda t, r: jnp.clip(r["weight"] - r["tall"] @ t, -1.345, 1.345) * r["tall"],
        lambda t, d: ee.ee_robust_regression(t, d["tall"], d["weight"], "linear", 1.345),
    ),
    "Tukey regression": Case(
        3, tukey, lambda t, d: ee.ee_robust_regression(t, d["x"], d["floored"], "linear", 6, "tukey")
    ),
    "expectile": Case(3, expectile, lambda t, d: ee.ee_expectile_regression(t, d["x"], d["y"], "linear", 0.8)),
    "ridge logistic": Case(
        3,
        lambda t, r: logistic(t, r["x"], r["binary"]) - 5 * t / 200,
        lambda t, d: ee.ee_ridge_regression(t, d["x"], d["binary"], "logistic", 5.0),
    ),
    "weighting": Case(5, weighting, lambda t, d: ee.ee_ipw(t, d["y"], d["a"], d["w"])),
    "g-formula": Case(6, standardising, lambda t, d: ee.ee_gformula(t, d["binary"], **arms(d))),
    "doubly robust": Case(8, doubly_robust, lambda t, d: ee.ee_aipw(t, d["y"], d["a"], d["w"], **arms(d))),
    "g-estimation": Case(
        3,
        g_estimation,
        lambda t, d: ee.ee_gestimation_snmm(t, d["count"], d["a"], d["w"], d["w"][:, :1], model="poisson"),
    ),
    "instrument": Case(
        2,
        lambda t, r: join(r["y"] - t[0] * r["a"], 1.0) * (r["z"] - t[1]),
        lambda t, d: ee.ee_iv_causal(t, d["y"], d["a"], d["z"]),
    ),
    "two-stage least squares": Case(6, two_stages, lambda t, d: ee.ee_2sls(t, d["y"], d["a"], d["z"][:, None], d["w"])),
    "Rogan-Gladen": Case(4, misclassified, lambda t, d: ee.ee_rogan_gladen(t, d["truth"], d["test"], d["sampled"])),
    "Emax": Case(3, jax.grad(emax), lambda t, d: ee.ee_emax(t, d["dose"], d["response"])),
    "log-logistic curve": Case(4, log_logistic, lambda t, d: ee.ee_loglogistic(t, d["dose"], d["response"])),
    "Weibull": Case(2, weibull, lambda t, d: ee.ee_survival_model(t, d["time"], d["event"], "weibull")),
    "Weibull regression": Case(4, accelerated, lambda t, d: ee.ee_aft(t, d["x"], d["time"], d["event"], "weibull")),
    "random-effects meta-analysis": Case(
        2, random_effects, lambda t, d: ee.ee_meta_random(t, d["effect"], d["variance"])
    ),
}
