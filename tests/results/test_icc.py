import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t

import gee_jax as gj
from configs.icc_coverage import simulated
from tests import dense, samples

FRAME = samples.visits()
PAIRS = np.equal.outer(*[FRAME["id"].to_numpy()] * 2) & ~np.eye(len(FRAME), dtype=bool)


def test_the_adjustment_is_preissers_and_the_interval_fishers():
    fit, x = samples.poisson_fit(), samples.design(FRAME)
    mu = np.exp(x @ fit.coef)
    weights = np.linalg.inv(np.sqrt(np.outer(mu, mu)) * (np.eye(len(mu)) + fit.theta["corr"] * PAIRS))
    slopes, residuals = mu[:, None] * x, FRAME["count"].to_numpy() - mu
    leverage = slopes @ np.linalg.solve(slopes.T @ weights @ slopes, slopes.T @ weights) * (PAIRS + np.eye(len(mu)))
    products = np.outer(np.linalg.solve(np.eye(len(mu)) - leverage, residuals), residuals) / np.sqrt(np.outer(mu, mu))
    row = fit.icc().summary().frame.loc["icc"]
    assert_allclose(row["estimate"], products[PAIRS].mean() / np.diag(products).mean(), rtol=1e-6)

    others, rho = PAIRS.sum() / len(mu), row["estimate"]
    reach = t.ppf(0.975, row["df"]) * row["std_error"] * (others / (1 + others * rho) + 1 / (1 - rho))
    ratios = (1 + others * rho) / (1 - rho) * np.exp([-reach, reach])
    assert_allclose(row[["conf_low", "conf_high"]], (ratios - 1) / (ratios + others), rtol=1e-6)
    assert_allclose(fit.icc().test(f"icc = {row['conf_low']}").frame["p_value"], 0.05, rtol=1e-6)


@pytest.mark.slow
def test_the_error_allows_for_the_mean():
    fit, x, y = gj.gee("event ~ x + a", FRAME, cluster="id", family="binomial"), samples.design(FRAME), FRAME["event"]
    icc, belongs = fit.icc(adjust=False), np.eye(24)[FRAME["id"]].T

    def psi(theta):
        mu, (phi, rho) = 1 / (1 + np.exp(-x @ theta[:3])), theta[3:]
        e = (y.to_numpy() - mu) / np.sqrt(mu * (1 - mu))
        products = belongs @ (e * (PAIRS @ e) - PAIRS.sum(1) * phi * rho) / 2 + 3 * phi * rho / 24
        return np.vstack(
            [(belongs @ (x * (y.to_numpy() - mu)[:, None])).T, belongs @ (e**2 - phi) + 3 * phi / 24, products]
        )

    estimate, errors = dense.m_estimate(lambda theta: psi(theta).T, [*fit.coef, 1, 0.1])
    assert_allclose([icc.coef["icc"], icc.se()["icc"]], [estimate[-1], errors[-1]], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "labels"),
    [
        ({"corr": "ar1", "time": "t"}, ["lag 1"]),
        ({"corr": "car1", "time": "t"}, ["lag 1"]),
        ({"corr": "unstructured", "time": "week"}, ["7:14", "7:21", "7:28", "14:21", "14:28", "21:28"]),
        ({"corr": "mmrm", "time": "week"}, ["7:14", "7:21", "7:28", "14:21", "14:28", "21:28"]),
        ({"corr": "nested", "subcluster": "half"}, ["within", "between"]),
    ],
)
def test_each_working_correlation_has_its_labels(options, labels, tmp_path):
    frame = samples.visits(clusters=60).eval("week = 7 * t").eval("half = t // 3")
    fit = gj.fit(gj.Regression("y ~ x + a", **options), frame, cluster="id")
    assert fit.icc(adjust=False).coef.to_dict() == pytest.approx(
        dict(zip(labels, np.ravel(fit.theta["corr"]), strict=True))
    )
    fit.save(tmp_path / "fit.gj")
    fit.icc().save(tmp_path / "icc.gj")
    for loaded in (gj.load(tmp_path / "fit.gj").icc(), gj.load(tmp_path / "icc.gj")):
        assert_allclose(loaded.summary("auto").frame, fit.icc().summary("auto").frame, rtol=1e-6)


@pytest.mark.slow
def test_with_twenty_clusters_it_covers_and_adjusting_lessens_the_bias():
    found = simulated("Gaussian, clusters of 20", 120)
    assert 0.9 < found["auto"] < 0.99
    assert abs(found["adjusted"] - 0.05) < 0.005 < 0.05 - found["unadjusted"]


def test_fits_without_a_correlation_are_refused():
    with pytest.raises(gj.DataError, match="needs a fit of gee"):
        samples.stack_fit().icc()
    with pytest.raises(gj.DataError, match="too few pairs"):
        gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}).icc()
