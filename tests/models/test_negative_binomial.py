import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import nbinom
from statsmodels.discrete.discrete_model import NegativeBinomial

import gee_jax as gj
from gee_jax.models.negative_binomial import alpha_equation
from tests import samples

FRAME = samples.visits().eval("count = count * (1 + 2 * event)")
OPTIONS = {"cluster": "id", "family": "negative_binomial"}


def test_a_glm_is_maximum_likelihood():
    fit, x = gj.glm("count ~ x + a", FRAME, **OPTIONS), samples.design(FRAME)
    peer = NegativeBinomial(FRAME["count"].to_numpy(), x).fit(method="newton", disp=0)
    assert_allclose([*fit.coef, fit.theta["alpha"]], peer.params, rtol=1e-6)
    mu = np.exp(x @ fit.coef)
    variance = mu + peer.params[-1] * mu**2
    assert_allclose(fit.cov("model"), np.linalg.inv((x.T * mu**2 / variance) @ x), rtol=1e-6)
    assert_allclose(fit.residuals("pearson"), (FRAME["count"] - mu) / variance**0.5, rtol=1e-5)


def test_without_overdispersion_it_is_poisson_with_a_note():
    fit = gj.glm("count ~ x + a", frame := FRAME.eval("count = 1 + event"), **OPTIONS)
    assert fit.theta["alpha"] == 0 and "no more than Poisson's" in fit.summary().notes[0]
    x = samples.design(frame)
    assert_allclose(x.T @ (frame["count"] - np.exp(x @ fit.coef)), 0, atol=1e-6)
    with pytest.raises(gj.DataError, match="its bound"):
        fit.block("alpha")


def test_the_score_keeps_its_digits_down_to_zero():
    alphas, (y, mu) = (
        np.array([0, 1e-12, 1e-6, 1e-3, 0.1249, 0.1251, 3, 50]),
        np.array([[0, 1, 7, 300.0], [0.2, 4, 7, 90]]),
    )
    found = jax.jit(jax.vmap(alpha_equation, (0, None, None)))(jnp.asarray(alphas), y, mu)
    for alpha, own in zip(alphas.astype(np.longdouble), found, strict=True):
        sums = np.array([(np.arange(count) / (1 + alpha * np.arange(count))).sum() for count in y])
        small = alpha * mu < 1e-4
        with np.errstate(all="ignore"):
            rest = np.log1p(alpha * mu) / alpha**2 - mu / (alpha * (1 + alpha * mu))
        rest = np.where(small, mu**2 * (1 / 2 - 2 * alpha * mu / 3 + 3 * (alpha * mu) ** 2 / 4), rest)
        assert_allclose(own, (sums + rest - y * mu / (1 + alpha * mu)).astype(float), rtol=1e-9)


@pytest.mark.slow
def test_under_a_working_correlation_alpha_solves_the_weighted_score():
    fit = gj.gee("count ~ x + a", FRAME, **OPTIONS, corr="exchangeable", sampling_weights="w")
    mu, alpha = fit.predict().frame["estimate"], float(fit.theta["alpha"])

    def score(at):
        up, down = (
            FRAME["w"] @ nbinom.logpmf(FRAME["count"], 1 / each, 1 / (1 + each * mu))
            for each in at + np.array([1e-5, -1e-5])
        )
        return up - down

    assert_allclose(alpha, brentq(score, 0.05, 9), rtol=1e-6)
    given = gj.gee(
        "count ~ x + a",
        FRAME,
        cluster="id",
        family=gj.Family.negative_binomial(alpha),
        corr="exchangeable",
        sampling_weights="w",
    )
    assert_allclose(fit.summary("kc").frame, given.summary("kc").frame, rtol=1e-6)
    block = gj.Regression(
        "count ~ x + a", family="negative_binomial", corr="exchangeable", weights=lambda _, row: row["w"]
    )
    assert_allclose(gj.fit(block, FRAME, cluster="id").theta["alpha"], alpha, rtol=1e-6)


@pytest.mark.slow
def test_calibrate_draws_that_variance():
    fit = gj.glm("count ~ a", FRAME, **OPTIONS)
    table = fit.calibrate("a", 1, methods=["kc/fg"])
    y = np.ravel([table.data(number)["y"] for number in range(150)])
    dispersion = (fit.residuals("pearson") ** 2).sum() / (len(FRAME) - 2)
    assert_allclose(y.var(), dispersion * y.mean() * (1 + fit.theta["alpha"] * y.mean()), rtol=0.12)


def test_models_that_cannot_estimate_it_say_so():
    for model, options in ((gj.gee3, {}), (gj.augmented_gee, {"treatment": "a", "outcome_model": "~ x"})):
        with pytest.raises(gj.DataError, match=r"negative_binomial\(0.5\)"):
            model("count ~ a", FRAME, **OPTIONS, **options)
