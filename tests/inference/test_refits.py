import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples

FRAME = samples.visits()


@pytest.mark.parametrize("model", ["gee", "gee3", "cox"])
def test_jackknife_equals_a_loop_of_separate_refits(model):
    fit = samples.fit_model(model, FRAME)
    changes = np.array([samples.fit_model(model, FRAME[FRAME["id"] != i]).coef - fit.coef for i in fit.clusters])
    count, p = changes.shape
    assert_allclose(fit.cov("jackknife"), (count - p) / count * changes.T @ changes, rtol=1e-6, atol=1e-12)


def test_one_step_jackknife_sweeps_block_after_block():
    y = FRAME["y"].to_numpy()
    system = gj.stack(
        mean=gj.Equation(lambda t, row: row["y"] - t["mean"], 0),
        log_variance=gj.Equation(lambda t, row: (row["y"] - t["mean"]) ** 2 - np.e ** t["log_variance"], 0),
    )
    kept = [y[FRAME["id"] != i] for i in FRAME["id"].unique()]
    changes = np.array([(rest.mean() - y.mean(), rest.var() / y.var() - 1) for rest in kept])
    assert_allclose(gj.fit(system, FRAME, cluster="id").cov("1-SJ"), (len(kept) - 2) / len(kept) * changes.T @ changes)


def test_bootstrap_of_a_mean_approaches_its_exact_variance():
    y = FRAME["y"].to_numpy()
    fit = gj.fit(gj.Equation(lambda t, row: row["y"] - t, 0), {"y": y})
    assert_allclose(fit.cov(gj.Bootstrap(4000, seed=1)), y.var() / len(y), rtol=3 * (2 / 4000) ** 0.5)


@pytest.mark.slow
def test_order_and_padding_change_no_covariance():
    clusters, model = samples.counts(), gj.models.GEE("poisson", corr=0.2)
    order = np.random.default_rng(0).permutation(15)

    def moved(array, fill):
        return np.pad(array, [(0, 3), (1, 1), *[(0, 0)] * (array.ndim - 2)], constant_values=fill)[order]

    other = gj.Clusters({name: moved(c, np.nan) for name, c in clusters.columns.items()}, moved(clusters.mask, False))
    first, second = gj.solve(model, clusters), gj.solve(model, other)
    for cov in ("fg", "mbn", "hc4_smooth", gj.Bootstrap(20)):
        assert np.isfinite(gj.covariance(first, cov)).all()
        assert_allclose(gj.covariance(first, cov), gj.covariance(second, cov), rtol=1e-7)
    for df in ("fg", "pan_wall"):
        assert_allclose(gj.degrees_of_freedom(first, [0, 1], df), gj.degrees_of_freedom(second, [0, 1], df))


def test_failed_refits_are_counted_and_named():
    frame = FRAME.assign(count=FRAME["count"].where(FRAME["a"] == 0, 4 * (FRAME["id"] == 5)))
    fit = gj.glm("count ~ x + a", frame, cluster="id", family="poisson")
    with pytest.warns(gj.InferenceWarning, match=r"1 jackknife refit failed \(1 diverged\), without cluster 5"):
        assert fit.se("jackknife").isna().all()
    with pytest.warns(gj.InferenceWarning, match=r"\d+ of 40 bootstrap refits failed"):
        assert fit.se(gj.Bootstrap(40)).max() < 3


def test_given_scores_cannot_be_refitted():
    fit = samples.poisson_fit()
    given = gj.from_scores(fit.coef, fit.scores, fit.omegas)
    assert_allclose(given.summary().frame, fit.summary().frame)
    with pytest.raises(gj.DataError, match="jackknife_approx"):
        given.se("jackknife")
