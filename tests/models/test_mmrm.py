import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import dense, samples

FRAME = samples.visits()
MMRM = {"cluster": "id", "time": "t", "corr": "mmrm"}


def reml(frame, x, covariance):
    """The restricted log likelihood, and the estimate with its model-based covariance."""
    visit, same = np.unique(frame["t"], return_inverse=True)[1], np.equal.outer(*[frame["id"].to_numpy()] * 2)
    weights = np.linalg.inv(same * covariance[np.ix_(visit, visit)])
    information = x.T @ weights @ x
    beta = np.linalg.solve(information, x.T @ weights @ frame["y"])
    e = frame["y"].to_numpy() - x @ beta
    value = np.linalg.slogdet(weights)[1] - np.linalg.slogdet(information)[1] - e @ weights @ e
    return value / 2, beta, np.linalg.inv(information)


def assert_is_reml(fit, frame, x):
    covariance, rng = dense.unstructured(fit.theta["corr"], fit.theta["variances"]), np.random.default_rng(0)
    best, beta, matrix = reml(frame, x, covariance)
    assert_allclose(fit.coef, beta, rtol=1e-6)
    assert_allclose(fit.cov("model"), matrix, rtol=1e-6)
    root = np.linalg.cholesky(covariance)
    for change in 1e-4 * rng.normal(size=(6, *covariance.shape)):
        up, down = (reml(frame, x, covariance + side * root @ (change + change.T) @ root.T)[0] for side in (1, -1))
        assert max(up, down) < best and abs(up - down) < 0.01 * (2 * best - up - down)


def test_a_gaussian_fit_maximises_the_restricted_likelihood():
    fit = gj.gee("y ~ x + a", FRAME, **MMRM)
    assert_is_reml(fit, FRAME, samples.design(FRAME))
    lines = fit.summary().notes[0].splitlines()
    assert lines[1].split() == ["visit", "1", "2", "3", "4"]
    assert lines[5].split()[:2] == ["4", f"{fit.theta['corr'][2]:.3f}"]
    assert lines[6].split()[0] == "variance" and "\n  variance" in repr(fit.summary())


@pytest.mark.slow
def test_a_block_in_a_stack_gives_the_same():
    gapped = FRAME.assign(y=FRAME["y"].mask(FRAME.index % 9 == 4))
    fit, block = (
        gj.gee("y ~ x + a", gapped, **MMRM),
        gj.Regression("y ~ x + a", corr="mmrm", time="t", where="y.notna()"),
    )
    stacked = gj.fit(gj.stack(out=block, mean=samples.mean_of("out")), gapped, cluster="id")
    assert_allclose(stacked.block("out").se("cr2"), fit.se("cr2"), rtol=1e-6)
    assert_allclose(stacked.theta["out.variances"], fit.theta["variances"], rtol=1e-6)
    assert "penalty" not in repr(stacked.summary())


def growing(seed=0, clusters=24):
    rng, cluster, t = np.random.default_rng(seed), np.arange(4 * clusters) // 4, np.arange(4 * clusters) % 4
    y = (1 + t) * (0.9 * rng.normal(size=clusters)[cluster] + 0.4 * rng.normal(size=len(t)))
    return pd.DataFrame({"id": cluster, "t": t, "a": cluster % 2, "x": rng.normal(size=len(t)), "y": y})


@pytest.mark.slow
@pytest.mark.parametrize("as_block", [False, True])
@pytest.mark.parametrize(
    ("frame", "terms", "reason"),
    [
        (growing(), "x + a", "not positive definite"),
        (growing().query("t < 3 or id < 11"), "a * C(t) + x * C(t)", "11 pairs"),
    ],
)
def test_unstructured_gives_way_where_it_has_no_estimate(frame, terms, reason, as_block):
    options = {"corr": "unstructured", "time": "t"}
    if as_block:
        fit = gj.fit(gj.Regression(f"y ~ {terms}", **options), frame, cluster="id")
    else:
        fit = gj.gee(f"y ~ {terms}", frame, cluster="id", **options)
    assert_allclose(fit.coef, gj.gee(f"y ~ {terms}", frame, **MMRM).coef, rtol=1e-6)
    assert any(reason in note and "as corr='mmrm'" in note for note in fit.summary().notes)


@pytest.mark.slow
def test_a_ridge_that_stalls_newton_steps_is_climbed():
    rng, cluster, t = np.random.default_rng(0), np.arange(240) // 6, np.arange(240) % 6
    y = 30 * np.tanh(t - 2) + (1 + t) * rng.normal(size=40)[cluster] + 0.3 * rng.normal(size=(40, 6)).cumsum(1).ravel()
    frame = pd.DataFrame({"id": cluster, "t": t, "y": y})
    with pytest.raises(gj.ConvergenceError):
        gj.gee("y ~ t", frame, **MMRM, max_steps=99)  # which allows Newton steps alone
    assert_is_reml(gj.gee("y ~ t", frame, **MMRM), frame, np.column_stack([np.ones(240), t]))


@pytest.mark.slow
def test_dropout_at_random_biases_independence_and_not_mmrm():
    frame = growing(clusters=1500)
    frame = frame[(frame["t"] < 2) | (frame["a"] == 0) | (frame.groupby("id")["y"].transform("first") > -0.8)]
    fits = (gj.gee("y ~ a * C(t)", frame, **(MMRM | {"corr": corr})) for corr in ("independence", "mmrm"))
    biased, sound = (fit.effects("a", at={"t": 3}).summary().frame["statistic"].iloc[0] for fit in fits)
    assert biased > 4 and abs(sound) < 2


@pytest.mark.slow
def test_a_singular_covariance_is_explained():
    change = FRAME["y"].where(FRAME["t"] > 1, 0)
    with pytest.raises(gj.DataError, match="change from baseline"):
        gj.gee("y ~ C(t)", FRAME.assign(y=change), **MMRM)


def test_independence_is_never_called_valid():
    with pytest.raises(gj.DataError, match="unless visits are missing") as error:
        gj.gee("y ~ x + a", FRAME, cluster="id", corr=-0.5)
    assert "valid" not in str(error.value)


@pytest.mark.slow
def test_an_m_dependent_correlation_with_few_pairs_turns_to_statas_estimator():
    """From statsmodels' tests. With four pairs at lag 2, "− p" doubles that correlation, and its only root is 1.25."""
    frame = pd.DataFrame({"y": [4, 2, 3, 1, 4, 5, 6, 7, 8, 3, 2, 4], "x": [2, 3, 1, 4, 3, 2, 5, 4, 5, 6, 3, 2]})
    frame = frame.assign(id=frame.index // 3, t=frame.index % 3)
    fit = gj.gee("y ~ x", frame, cluster="id", time="t", corr="m-dependent", m=2)
    assert_allclose(fit.coef, [4.46396924, -0.03866805], rtol=1e-6)  # R's gee
    assert_allclose(fit.theta["corr"], [0.7039222, 0.3238326], rtol=1e-6)
    assert_allclose(fit.se("cr1"), [0.5217202, 0.2800333], rtol=1e-5)  # Stata's xtgee
    assert "as corr='stationary'" in " ".join(fit.summary().notes)
