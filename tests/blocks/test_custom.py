"""`CustomRegression`, beside `Regression` and equations written out in NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import gee_jax as gj
from tests import samples
from tests.dense import inv, m_estimate
from tests.samples import normal_loss

D = samples.visits(1, 40).assign(g=lambda d: np.array(["u", "v", "w"])[d.index % 3], year=lambda d: d["x"] + 2018)
X, Y = samples.design(D), D["y"].to_numpy()
POISSON = {
    "loss": {"loss": lambda y, eta, row: jnp.exp(eta) - y * eta, "information": True},
    "residual": {"residual": lambda y, eta, row: y - jnp.exp(eta)},
}


@pytest.mark.sampled
@pytest.mark.parametrize("form", POISSON)
def test_it_answers_as_a_regression_does(form):
    formula, options = "count ~ g * a + year + offset(log(w))", {"where": "y < 2", "at": {"on": {"a": 1}}}
    custom = gj.fit(gj.CustomRegression(formula, mean=jnp.exp, **POISSON[form], **options), D, cluster="id")
    ready = gj.fit(gj.Regression(formula, family="poisson", **options), D, cluster="id")
    questions = [
        lambda fit: fit.summary("kc", "satterthwaite" if form == "loss" else "fg").frame,
        lambda fit: fit.predict().frame,
        lambda fit: fit.anova(type=3).frame,
        lambda fit: fit.means("g", over="grid").summary().frame,
        lambda fit: fit.effects("year", by="a").summary().frame,
        lambda fit: fit.fitted().assign(residual=fit.residuals()),
        lambda fit: pickle.loads(pickle.dumps(fit)).effects("a").summary("jackknife").frame,
    ]
    for ask in questions:
        pd.testing.assert_frame_equal(ask(custom), ask(ready), rtol=1e-6)
    for refused in (custom.qic, lambda: custom.residuals("pearson"), lambda: custom.calibrate("a")):
        with pytest.raises(gj.DataError, match=r"QIC is not|no Pearson|generate="):
            refused()


@pytest.mark.slow
def test_a_mean_of_several_predictors(tmp_path):
    def mean(eta):
        return jnp.exp(eta["mean"] + jnp.exp(2 * eta["log_sd"]) / 2)

    model = gj.CustomRegression("y ~ x + a", loss=normal_loss, predictors={"log_sd": "~ 0 + g + g:x"}, mean=mean)
    fit = gj.fit(model, D, cluster="id")
    assert fit.coef.index[[0, 3, 8]].tolist() == ["Intercept", "log_sd.g[u]", "log_sd.g[w]:x"]

    def designs(d):
        levels = 1.0 * np.equal.outer(d["g"].to_numpy(), ["u", "v", "w"])
        return samples.design(d), np.hstack([levels, levels * d[["x"]].to_numpy()])

    def dense_mean(t, d):
        x, z = designs(d)
        return np.exp(x @ t[:3] + np.exp(2 * z @ t[3:9]) / 2)

    def psi(t):
        sd, z = np.exp(designs(D)[1] @ t[3:9]), designs(D)[1]
        gain = dense_mean(t, D.assign(g="v")) - dense_mean(t, D.assign(g="u")) - t[9]
        slope = (dense_mean(t, D.eval("x = x + 1e-4")) - dense_mean(t, D.eval("x = x - 1e-4"))) / 2e-4 - t[10]
        residual = ((Y - X @ t[:3]) / sd)[:, None]
        return np.column_stack([X * residual / sd[:, None], z * (residual**2 - 1), gain, slope])

    theta, errors = m_estimate(psi, [*fit.coef + 0.02, 0, 0], D["id"])
    fits = [fit, fit.effects("g", at={"g": ["u", "v"]}), fit.effects("x")]
    assert_allclose(np.hstack([[each.coef, each.se()] for each in fits]), [theta, errors], 2e-5)

    slopes = np.array([dense_mean(theta + h, D) - dense_mean(theta - h, D) for h in 1e-6 * np.eye(11)[:9]]).T / 2e-6
    wanted = np.column_stack([dense_mean(theta, D), np.sqrt(np.diag(slopes @ fit.cov().to_numpy() @ slopes.T))])
    fit.save(tmp_path / "fit.gj")
    loaded = gj.load(tmp_path / "fit.gj")
    for data in (None, D):
        assert_allclose(fit.predict(data).frame[["estimate", "std_error"]], wanted, 1e-6)
        assert_allclose(loaded.predict(data, scale="link").frame["estimate"], X @ theta[:3], 1e-6)
    assert_allclose(fit.effects("a", scale="link").coef, theta[2], 1e-6)
    with pytest.raises(gj.DataError, match="own functions"):
        loaded.predict()


@pytest.mark.slow
def test_a_residual_reads_its_row_and_a_later_block():
    def residual(y, eta, row):
        return {"mean": (y - eta["mean"]) * row["ps"], "spread": (y - eta["mean"]) ** 2 - row["w"] * eta["spread"]}

    own = gj.CustomRegression("y ~ a", residual=residual, predictors={"spread": "~ 1"}, weights=lambda t, r: r["ps"])
    fit = gj.fit(gj.stack(own=own, ps=gj.Regression("event ~ x", family="binomial")), D, cluster="id")

    def psi(t):
        p, e = expit(X[:, :2] @ t[3:]), Y - X[:, ::2] @ t[:2]
        own = np.column_stack([X[:, ::2] * (e * p)[:, None], e**2 - D["w"] * t[2]]) * p[:, None]
        return np.hstack([own, X[:, :2] * (D["event"] - p).to_numpy()[:, None]])

    assert_allclose([fit.coef, fit.se()], m_estimate(psi, np.zeros(5), D["id"]), 1e-6)


@pytest.mark.slow
def test_it_starts_from_uncentred_data_without_a_search():
    d = D.assign(y=3000 + 500 * D["y"], count=1000 * D["count"])
    wide = gj.fit(gj.CustomRegression("y ~ year", loss=normal_loss, predictors={"log_sd": "~ 1"}), d)
    counts = gj.fit(gj.CustomRegression("count ~ year", **POISSON["residual"]), d)
    assert_allclose(wide.coef[:2], gj.glm("y ~ year", d).coef, 1e-7)
    assert_allclose(counts.coef, gj.glm("count ~ year", d, family="poisson").coef, 1e-7)
    assert "Newton steps failed" not in f"{wide.summary()} {counts.summary()}"


@pytest.mark.slow
def test_many_rows_with_a_rare_category_and_a_discarded_nan():
    rng, rows = np.random.default_rng(0), 60_000
    d = pd.DataFrame({"x": rng.normal(size=rows), "rare": np.arange(rows) % 9000 == 1, "seen": rng.random(rows) < 0.9})
    d = d.assign(y=(d["x"] + rng.normal(size=rows)).where(d["seen"]), w=rng.uniform(1, 2, rows))
    d["w"] = d["w"].where(d["seen"])
    own = gj.CustomRegression(
        "y ~ x + rare", loss=lambda y, eta, row: row["w"] / row["ps"] * (y - eta) ** 2, where="seen"
    )
    ready = gj.Regression("y ~ x + rare", weights=lambda theta, row: row["w"] / row["ps"], where="seen")
    ps = gj.Regression("seen ~ x", family="binomial", nuisance=True)
    first, second = (gj.fit(gj.stack(ps=ps, out=each), d) for each in (own, ready))
    assert_allclose([first.coef, first.se()], [second.coef, second.se()], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
def test_steps_are_declared_or_found_in_a_fit_and_in_a_study(smooth):
    model = gj.CustomRegression("y ~ x", loss=lambda y, eta, row: abs(y - eta), smooth=smooth)
    fit, exact = gj.fit(model, D), gj.fit(gj.equations.Quantile("y ~ x"), D)
    assert np.abs((fit.coef - exact.coef) / exact.se()).max() < 0.2
    assert_allclose(fit.se(), exact.se(), 0.1)

    def generate(key):
        x, noise = jax.random.normal(key, (2, 100, 1))
        return gj.Clusters({"x": x + 2018, "y": x + noise})

    row = gj.Study(generate, model, {"x": gj.Target("x", 1)}).run(200).summary().frame.iloc[0]
    assert row["failed"] == 0 and abs(row["bias"]) < 3 * row["bias_mcse"] and row["coverage"] > 0.88


@pytest.mark.slow
def test_separation_and_a_maximum_are_no_estimates():
    logistic = gj.CustomRegression("I(event * a) ~ a + x", loss=lambda y, eta, row: jnp.logaddexp(0, eta) - y * eta)
    with pytest.raises(gj.ConvergenceError, match="ran away"):
        gj.fit(logistic, D)
    with pytest.raises(gj.ConvergenceError, match="sign of the loss"):
        gj.fit(gj.CustomRegression("y ~ x", loss=lambda y, eta, row: -((y - eta) ** 2)), D)


@pytest.mark.slow
def test_calibrate_redraws_its_response():
    def generate(key, theta, clusters):
        return {"y": jax.random.normal(key, clusters.mask.shape)}

    fit = gj.fit(gj.CustomRegression("y ~ x", loss=lambda y, eta, row: (y - eta) ** 2), D, cluster="id")
    assert 0.02 < fit.calibrate("x", 400, methods=["kc/fg"], generate=generate).frame["rejection"].iloc[0] < 0.09


def test_the_sandwich_of_a_loss_uses_its_exact_derivative():
    probit = gj.CustomRegression(
        "event ~ x + a", loss=lambda y, eta, row: -jax.scipy.special.log_ndtr((2 * y - 1) * eta)
    )
    fit, peer = gj.fit(probit, D), gj.glm("event ~ x + a", D, family="binomial", link="probit", derivative="exact")
    assert_allclose(inv(fit.bread), inv(peer.bread), 1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either loss= or residual="),
        ({"loss": normal_loss, "residual": normal_loss}, "either loss= or residual="),
        ({"loss": lambda y, eta: y}, r"function of \(y, eta, row\)"),
        ({"loss": normal_loss, "predictors": {"mean": "~ 1"}}, "main one"),
        ({"loss": normal_loss, "init": [0, 0]}, "one number"),
        ({"loss": normal_loss, "predictors": {"logsd": "~ 1"}}, "Block 'mean'.*Did you mean 'logsd'"),
        ({"loss": normal_loss}, "Block 'mean'.*predictors="),
        ({"loss": lambda y, eta, row: y - eta, "predictors": {"s": "~ 1"}}, "Block 'mean'.*eta is a dict"),
        ({"residual": lambda y, eta, row: y - eta["mean"], "predictors": {"s": "~ 1"}}, "dict with a number for each"),
        ({"residual": lambda y, eta, row: (y - eta) * jnp.ones(2)}, "one number for each row"),
        ({"residual": lambda y, eta, row: y - np.exp(eta)}, "Use jax.numpy"),
        ({"residual": lambda y, eta, row: y - eta, "mean": np.exp}, "jax.numpy"),
        ({"residual": lambda y, eta, row: y - eta + (row["g"] == "u")}, "compared with 'u'"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(gj.DataError, match=message):
        gj.fit(gj.CustomRegression("y ~ x", **options), D)
