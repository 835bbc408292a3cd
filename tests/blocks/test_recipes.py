"""The manual's recipes, run as printed, against equations written out in NumPy."""

import contextlib
import io
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from delicatessen import MEstimator
from delicatessen.estimating_equations import ee_2sls, ee_aipw, ee_emax, ee_gestimation_snmm, ee_gformula, ee_ipw
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import multivariate_normal, norm

import gee_jax as gj
from tests.dense import columns, m_estimate

ROOT = Path(__file__).parents[2]
SETUP, *RECIPES, _RESULTS = re.findall(r"^```python\n(.*?)^```", (ROOT / "docs/recipes.md").read_text(), re.M | re.S)


def run(recipes, names):
    with contextlib.chdir(ROOT), contextlib.redirect_stdout(io.StringIO()):
        exec("\n".join(recipes), names)
    return names


@pytest.fixture(scope="module")
def page():
    return run([SETUP, *RECIPES[:8]], {})


@pytest.fixture(scope="module")
def rest(page):
    return run(RECIPES[8:], page)


def assert_matches(fit, psi, size, cluster, start=None):
    """The reported parameters come last."""
    theta, errors = m_estimate(psi, np.zeros(size) if start is None else start, cluster)
    count = len(fit.coef)
    assert_allclose([fit.coef, fit.se()], [theta[-count:], errors[-count:]], rtol=1e-6)


def test_the_recipes_are_short():
    assert len(RECIPES) == 17  # one only makes data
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_weighted_cox(rest):
    d = rest["d"].sort_values("years")
    a, died, w = d["a"].to_numpy(), d["died"].to_numpy(), columns(1, d["age"])

    def psi(t):
        """Lin and Wei's score residuals. No events are tied."""
        p = expit(w @ t[:2])
        weights, risk = a / p + (1 - a) / (1 - p), np.exp(a * t[2])
        at_risk, treated = (np.cumsum((weights * risk * each)[::-1])[::-1] for each in (1, a))
        mean, steps = treated / at_risk, weights * died / at_risk
        residuals = died * (a - mean) - risk * (a * np.cumsum(steps) - np.cumsum(steps * mean))
        return np.hstack([w * columns(a - p), columns(weights * residuals)])

    assert_matches(rest["weighted_cox"], psi, 3, d["clinic"])


@pytest.mark.slow
def test_g_estimation_and_two_stages_match_delicatessen(rest):
    d, e, w = rest["d"], rest["e"], columns(1, rest["d"]["age"])
    order = [2, 3, 0, 1]
    assert_matches(
        rest["g_estimation"], lambda t: ee_gestimation_snmm(t[order], d["y"], d["a"], w, w).T, 4, d["clinic"]
    )
    z, one = e[["z1", "z2"]], np.ones((len(e), 1))
    assert_matches(
        rest["two_stage"], lambda t: ee_2sls(t[[4, 3, 0, 1, 2]], e["y"], e["dose"], z, one).T, 5, None, np.ones(5)
    )


@pytest.mark.slow
def test_the_dose_response_curve_matches_delicatessen(rest):
    doses, grid = rest["doses"], rest["grid"]

    def psi(t):
        gains = np.tile(t[1] * grid / (t[2] + grid) - t[3:], (len(doses), 1))
        return np.hstack([ee_emax(t[:3], doses["dose"], doses["y"]).T, gains])

    assert_matches(rest["dose_response"], psi, 6, None, [3, 10, 20, 0, 0, 0])


@pytest.mark.slow
def test_cross_fitting(rest):
    d = rest["d"]
    y, a = (d[name] - d[f"{name}_hat"] for name in "ya")
    assert_matches(rest["cross_fitted"], lambda t: columns(a * (y - t[0] * a)), 1, d["clinic"])
    assert abs(rest["cross_fitted"].coef.iloc[0] - 1.2) < 2 * rest["cross_fitted"].se().iloc[0]


@pytest.mark.slow
def test_iterated_g_computation(rest):
    wide = rest["wide"]

    def psi(t):
        response, parts = wide["y"].to_numpy(), []
        for visit, beta in zip((2, 1, 0), t[:9].reshape(3, 3), strict=True):
            x = columns(1, wide[f"a{visit}"], wide[f"ill{visit}"])
            parts.append(x * columns(response - expit(x @ beta)))
            response = expit(columns(1, 1, wide[f"ill{visit}"]) @ beta)
        return np.hstack([*parts, columns(response - t[9])])

    assert_matches(rest["iterated"], psi, 10, None)
    truth = norm.cdf(-0.5 * (1 + 0.7 + 0.49) / np.sqrt(0.49**3 + 0.49 * (1 + 0.49 + 0.49**2)))
    assert abs(rest["iterated"].coef.iloc[0] - truth) < 2 * rest["iterated"].se().iloc[0]


@pytest.mark.slow
def test_the_marginal_structural_model(rest):
    wide = rest["wide"]
    a, x = wide[["a0", "a1", "a2"]].to_numpy(), columns(1, wide["treatments"])
    ill = wide[["ill0", "ill1", "ill2"]].to_numpy()

    def psi(t):
        p = expit(t[0] + t[1] * ill)
        weights = (0.5 / np.where(a == 1, p, 1 - p)).prod(1)
        return columns(
            (a - p).sum(1), (ill * (a - p)).sum(1), *(x.T * weights * (wide["y"].to_numpy() - expit(x @ t[2:])))
        )

    assert_matches(rest["over_time"], psi, 4, None)


@pytest.mark.slow
def test_the_risk_curve_and_its_bands(rest):
    wide, fit = rest["wide"], rest["risk_curve"]
    x, treated = (columns(1, arm, wide["ill0"]) for arm in (wide["a0"], 1))
    first, second = (1.0 * (wide[name] > 1) for name in ("ill1", "ill2"))

    def psi(t):
        hazards = [x * columns(first - expit(x @ t[:3])), x * columns((1 - first) * (second - expit(x @ t[3:6])))]
        return np.hstack([*hazards, 1 - np.cumprod(expit(-treated @ t[:6].reshape(2, 3).T), 1) - t[6:]])

    assert_matches(fit, psi, 8, None)
    bands = fit.simultaneous(df="normal").frame
    reach = (bands["conf_high"] - bands["estimate"]).to_numpy()
    assert_allclose(multivariate_normal(cov=fit.cov()).cdf(reach, lower_limit=-reach), 0.95, atol=1e-3)
