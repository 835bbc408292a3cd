import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.engine.clusters import Rows
from gee_jax.models.correlations.periods import Nested
from tests import dense, samples

FRAME = samples.visits().assign(site=lambda frame: frame["id"] // 3, period=lambda frame: frame["id"] % 3)
NESTED = {"cluster": "site", "corr": "nested", "subcluster": "period"}


def test_the_fit_equals_its_dense_definition():
    fit, x = gj.gee("y ~ x + a", FRAME, **NESTED), samples.design(FRAME)
    e, (within, between) = fit.residuals().to_numpy(), fit.theta["corr"]
    site, patient = (np.equal.outer(*[FRAME[name].to_numpy()] * 2) for name in ("site", "id"))
    for alpha, pairs in ((within, np.triu(patient, 1)), (between, np.triu(site & ~patient))):
        assert_allclose(alpha, e @ pairs @ e / (e @ e / (len(e) - 3) * (pairs.sum() - 3)))
    weights = x.T @ dense.inv(between * site + (within - between) * patient + (1 - within) * np.eye(len(e)))
    assert_allclose(fit.coef, np.linalg.solve(weights @ x, weights @ FRAME["y"]))
    block = gj.fit(gj.Regression("y ~ x + a", corr="nested", subcluster="period"), FRAME, cluster="site")
    assert_allclose(block.se("cr2"), fit.se("cr2"))


def test_the_inverse_exists_just_where_the_matrix_is_positive_definite():
    rng, corr = np.random.default_rng(0), Nested()
    mask, labels = np.arange(9) < 8, np.array([7.0, 2, 7, 7, 2, 7, 7, 5, 7])
    rows, e = Rows(corr.prepare(Rows({"subcluster": jnp.asarray(labels)}), mask)), rng.normal(size=9) * mask
    alphas = rng.uniform(-0.5, 1.1, (400, 2))
    for alpha, found in zip(alphas, jax.vmap(lambda alpha: corr.solve(alpha, rows, mask, e))(alphas), strict=True):
        matrix = np.where(np.eye(8), 1, np.where(np.equal.outer(labels[:8], labels[:8]), *alpha))
        expected = np.linalg.solve(matrix, e[:8]) if np.linalg.eigvalsh(matrix)[0] > 0 else np.full(8, np.nan)
        assert_allclose(np.asarray(found)[:8], expected, rtol=1e-8)


def test_large_clusters_fit_and_give_back_their_correlations():
    rng, site, period = np.random.default_rng(0), np.arange(240_000) // 20_000, np.arange(240_000) // 100
    y = 0.3**0.5 * rng.normal(size=2400)[period] + 0.7**0.5 * rng.normal(size=len(site))
    fit = gj.gee("y ~ 1", pd.DataFrame({"y": y, "site": site, "period": period}), **NESTED)
    assert_allclose(fit.theta["corr"], [0.3, 0], atol=0.02)


def test_calibrate_simulates_both_correlations():
    fit = gj.gee("y ~ x + a", FRAME, **NESTED)
    table = fit.calibrate("a", 1, methods=["kc/fg"])
    covariance = np.cov([table.data(number)["y"] for number in range(250)], rowvar=False) / fit.theta["scale"]
    site, patient = (np.equal.outer(*[FRAME[name].to_numpy()] * 2) for name in ("site", "id"))
    found = [covariance[np.triu(patient, 1)].mean(), covariance[site & ~patient].mean()]
    assert_allclose(found, fit.theta["corr"], atol=0.035)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME, {"subcluster": None}, "needs subcluster="),
        (FRAME, {"corr": "exchangeable"}, "only to corr='nested'"),
        (FRAME.assign(period=FRAME["period"].mask(FRAME.index == 3)), {}, "subcluster label 'period' is missing"),
        (FRAME.assign(y=FRAME["y"] - FRAME.groupby("id")["y"].transform("mean")), {}, "not positive definite.*bounds"),
    ],
)
def test_what_cannot_work_is_explained(frame, options, message):
    with pytest.raises(gj.DataError, match=message):
        gj.gee("y ~ x + a", frame, **(NESTED | options))


def test_one_subcluster_for_each_cluster_is_exchangeable():
    nested, plain = (
        gj.gee("y ~ x", FRAME, cluster="site", **more)
        for more in ({"corr": "nested", "subcluster": "site"}, {"corr": "exchangeable"})
    )
    assert_allclose(nested.summary().frame, plain.summary().frame)
