"""The manual's recipes, run as printed, against equations written out in NumPy."""

import contextlib
import io
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from delicatessen import MEstimator
from delicatessen.estimating_equations import ee_aipw, ee_gformula, ee_ipw
from numpy.testing import assert_allclose
from scipy.special import expit

import gee_jax as gj
from tests.dense import m_estimate

ROOT = Path(__file__).parents[2]
SETUP, *RECIPES, _RESULTS = re.findall(r"^```python\n(.*?)^```", (ROOT / "docs/recipes.md").read_text(), re.M | re.S)


@pytest.fixture(scope="module")
def page():
    names = {}
    with contextlib.chdir(ROOT), contextlib.redirect_stdout(io.StringIO()):
        exec("\n".join([SETUP, *RECIPES]), names)
    return names


def columns(*parts):
    return np.column_stack(np.broadcast_arrays(*parts)).astype(float)


def assert_matches(fit, psi, size, cluster, start=None):
    """The reported parameters come last."""
    theta, errors = m_estimate(psi, np.zeros(size) if start is None else start, cluster)
    count = len(fit.coef)
    assert_allclose([fit.coef, fit.se()], [theta[-count:], errors[-count:]], rtol=1e-6)


def test_there_are_eight_short_recipes():
    assert len(RECIPES) == 8
    assert max(len(code.splitlines()) for code in RECIPES) < 12


@pytest.mark.slow
def test_weighting_g_computation_and_doubly_robust_match_delicatessen(page):
    d = page["d"]
    y, a, w = d["y"].to_numpy(), d["a"].to_numpy(), columns(1, d["age"])
    x, x1, x0 = (columns(1, arm, d["age"], arm * d["age"]) for arm in (a, 1, 0))
    horvitz_thompson = gj.Equation(lambda t, r: page["inverse_chance"](t, r) * (2 * r["a"] - 1) * r["y"] - t["e"], 0.0)
    cases = [
        (gj.stack(ps=page["ps"], e=horvitz_thompson), lambda theta: ee_ipw(theta, y, a, w), 5),
        (gj.stack(out=page["out"], effect=page["effect"]), lambda theta: ee_gformula(theta, y, x, x1, x0), 7),
        (page["aipw"], lambda theta: ee_aipw(theta, y, a, w, x, x1, x0), 9),
    ]
    for system, psi, size in cases:
        peer, fit = MEstimator(psi, init=np.zeros(size)), gj.fit(system, d)
        peer.estimate(solver="hybr")
        assert_allclose([*fit.coef, *fit.se()], [peer.theta[0], peer.variance[0, 0] ** 0.5], rtol=1e-5)


def test_weighting(page):
    d = page["d"]
    a, w, x = d["a"].to_numpy(), columns(1, d["age"]), columns(1, d["a"])

    def psi(t):
        p = expit(w @ t[:2])
        return np.hstack([w * columns(a - p), x * columns((a / p + (1 - a) / (1 - p)) * (d["y"] - x @ t[2:]))])

    assert_matches(page["weighting"], psi, 4, d["clinic"])


def test_marginal_structural_gee(page):
    trial, fit = page["trial"], page["structural"]
    a, w, x = trial["a"].to_numpy(), columns(1, trial["age"], trial["baseline"]), columns(1, trial["a"], trial["visit"])
    mu = expit(x @ fit.coef.to_numpy())
    sd = np.sqrt(mu * (1 - mu))
    pearson = ((trial["good"].to_numpy() - mu) / sd).reshape(-1, 4)
    scale = np.square(pearson).sum() / (444 - 3)
    alpha = (np.square(pearson.sum(1)).sum() - np.square(pearson).sum()) / 2 / (scale * (6 * 111 - 3))
    assert_allclose([fit.theta["msm.scale"], fit.theta["msm.corr"]], [scale, alpha])
    inverse = np.kron(np.eye(111), np.linalg.inv(alpha + (1 - alpha) * np.eye(4)))
    working = inverse @ (x * sd[:, None]) / sd[:, None]

    def psi(t):
        p = expit(w @ t[:3])
        weighted = (a / p + (1 - a) / (1 - p)) * (trial["good"] - expit(x @ t[3:]))
        return np.hstack([w * columns((a - p) * (trial["visit"] == 1)), working * columns(weighted)])

    assert_matches(fit, psi, 6, trial["patient"])


def test_instruments(page):
    e, fit = page["e"], page["instruments"]
    x, z, y, weight = columns(1, e["dose"]), columns(1, e["z1"], e["z2"]), e["y"].to_numpy(), np.eye(3)
    for _ in range(50):
        information = x.T @ z @ weight @ z.T @ x
        beta = np.linalg.solve(information, x.T @ z @ weight @ z.T @ y)
        g = z * (y - x @ beta)[:, None]
        weight = np.linalg.inv(g.T @ g)
    assert_allclose([fit.coef, fit.se()], [beta, np.diag(np.linalg.inv(information)) ** 0.5], rtol=1e-7)
    assert_allclose(fit.overidentification().frame["statistic"], g.sum(0) @ weight @ g.sum(0), rtol=1e-7)


def test_mediation(page):
    d = page["d"]
    a, m, age = (d[name].to_numpy() for name in ("a", "m", "age"))

    def psi(t):
        def outcome(a, m):
            return columns(1, a, m, age, a * m, a * age)

        def mean(treatment, mediated_by):
            return outcome(treatment, expit(columns(1, mediated_by, age) @ t[:3])) @ t[3:9]

        w, x = columns(1, a, age), outcome(a, m)
        effects = columns(mean(1, 0) - mean(0, 0), mean(1, 1) - mean(1, 0)) - t[9:]
        return np.hstack([w * columns(m - expit(w @ t[:3])), x * columns(d["y"] - x @ t[3:9]), effects])

    assert_matches(page["mediation"], psi, 11, d["clinic"])


def test_transport(page):
    d = page["pooled"].fillna(0)
    x = columns(1, d["a"], d["age"], d["a"] * d["age"])

    def psi(t):
        effect = (1 - d["study"]) * (t[1] + t[3] * d["age"] - t[4])
        return np.hstack([x * columns(d["study"] * (d["y"] - x @ t[:4])), columns(effect)])

    assert_matches(page["transport"], psi, 5, d["clinic"])


def test_misclassification(page):
    d = page["d"]

    def psi(t):
        rates = [(d["ill"] == state) * (d["test"] - t[state]) for state in (0, 1)]
        return columns(*rates, d["test"] - t[0] - t[2] * (t[1] - t[0]))

    assert_matches(page["misclassified"], psi, 3, d["clinic"], [0.1, 0.9, 0.5])


@pytest.mark.slow
def test_the_doubly_robust_recipe_is_unbiased_if_either_model_is_right(page):
    def generate(key, bend_treatment, bend_outcome):
        age, noise = jax.random.normal(key, (2, 600, 1))
        curve = abs(age) - 0.8
        a = jax.random.bernoulli(jax.random.fold_in(key, 1), jax.nn.sigmoid(0.5 * age + bend_treatment * curve))
        return gj.Clusters({"age": age, "a": a, "y": a + age + bend_outcome * curve + noise})

    grid = {"bend_treatment": [0.0, 1.0], "bend_outcome": [0.0, 1.0]}
    study = gj.Study(generate, page["aipw"], {"effect": gj.Target("effect", 1.0)}, ["sandwich/normal"], grid=grid)
    frame = study.run(400).summary().frame
    *some_right, both_wrong = (frame["bias"] / frame["bias_mcse"]).abs()
    assert max(some_right) < 3.5 and both_wrong > 30
    assert frame["coverage"][:3].between(0.915, 0.985).all()
