"""What resampled fits and refits take over from the fit."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj

RNG = np.random.default_rng(1)
X = RNG.normal(size=120)
DATA = {"x": X, "y": 1 * (RNG.logistic(size=120) < X), "id": np.arange(120) // 4, "row": np.arange(120)}


@pytest.mark.sampled
@pytest.mark.parametrize(("model", "options"), [(gj.cluster_weighted_gee, {"family": "binomial"}), (gj.paired_gee, {})])
@pytest.mark.filterwarnings("ignore:.*of the resamples failed")
def test_the_tolerance_reaches_the_resamples(model, options):
    loose, tight = (
        model("y ~ x", DATA, cluster="id", resamples=20, tol=tol, **options).coef["x"] for tol in (0.5, 1e-9)
    )
    assert 1e-6 < abs(loose - tight) < 0.5


@pytest.mark.slow
def test_the_step_limit_reaches_the_resamples():
    options = {"cluster": "id", "family": "binomial", "tol": 0.5, "max_steps": 0}
    gj.cluster_weighted_gee("y ~ x", DATA, **options)
    with pytest.raises((gj.InferenceWarning, gj.ConvergenceError), match="step_limit"):
        gj.cluster_weighted_gee("y ~ x", DATA, resamples=20, **options)


class Diagonal(gj.Covariance):
    def adjustment(self, cluster, solution):
        return jnp.diag(1 + jnp.minimum(0.75, abs(jnp.diag(cluster.leverage))))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The Fay-Graubard bound")
@pytest.mark.parametrize("cov", ["fg", Diagonal(), lambda solution: jnp.diag(1 / jnp.diag(solution.bread))])
def test_resamples_are_corrected_in_the_users_coordinates(cov):
    """With one row in each cluster, every resample is the plain fit."""
    data = DATA | {"x": X + 1e4}
    resampled = gj.cluster_weighted_gee("y ~ x", data, cluster="row", family="binomial", resamples=2)
    assert_allclose(resampled.se(cov), gj.glm("y ~ x", data, family="binomial").se(cov), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_resample_that_is_fitted_exactly_counts(level):
    y = level + np.array([0, 0, 0, 0, 1.0])
    fit = gj.glm("y ~ 1", {"y": y})
    assert_allclose(fit.se(gj.Bootstrap(1000)), y.std() / 5**0.5, rtol=0.07)
    assert_allclose(fit.se("jackknife"), y.std(ddof=1) / 5**0.5, rtol=1e-6)
