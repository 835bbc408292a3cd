import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from delicatessen import MEstimator
from numpy.testing import assert_allclose
from scipy.special import expit

import gee_jax as gj
from gee_jax.engine import chunks, data_problem, solution
from tests import dense, samples

DATA = samples.observational()


def test_stack_equals_delicatessen():
    x, a, y = DATA["x"], DATA["a"], DATA["y"]

    def psi(theta):
        p = expit(x @ theta[:3])
        rest = [(1 - a) / (1 - p) * (y - theta[3]), a / p * (y - theta[4]), 0 * y + theta[4] - theta[3] - theta[5]]
        return np.vstack([(a - p) * x.T, *rest])

    peer = MEstimator(psi, init=np.zeros(6))
    peer.estimate(solver="lm", tolerance=1e-13, deriv_method="capprox", dx=1e-5)
    fit = gj.fit(samples.weighting_stack(), DATA)
    assert_allclose(fit.coef, peer.theta, rtol=1e-6)
    assert_allclose(fit.cov(), peer.variance, rtol=1e-6, atol=1e-10)
    assert list(fit.coef.index[2:]) == ["propensity[2]", "means.control", "means.treated", "effect"]


def test_blocks_above_the_diagonal_are_exactly_zero():
    fit = samples.stack_fit()
    assert not fit.omegas[:, :3, 3:].any() and not fit.omegas[:, 3:5, 5].any()
    assert fit.bread[3:5, :3].all()


def test_derived_omega_of_a_gee_is_the_expected_information():
    fit, frame = samples.poisson_fit(), samples.visits()
    parts = dense.exchangeable_poisson(frame, samples.design(frame), fit.theta)
    assert_allclose(fit.omegas, [d.T @ np.linalg.solve(v, d) for d, v, _ in parts], atol=1e-12)
    assert_allclose(fit.scores, [d.T @ np.linalg.solve(v, r) for d, v, r in parts], atol=1e-12)


def test_profiling_a_nuisance_block_leaves_the_sandwich_unchanged():
    fit, whole = gj.fit(samples.weighting_stack(nuisance=True), DATA, cluster="site"), samples.stack_fit()
    assert_allclose(fit.cov(), whole.cov().iloc[3:, 3:], rtol=1e-9)
    assert_allclose(fit.theta["propensity"], whole.theta["propensity"])


def test_blocks_may_depend_on_each_other_both_ways():
    def residual(theta, row):
        return row["y"] - theta["intercept"] - theta["slope"] * row["a"]

    system = gj.stack(
        intercept=gj.Equation(residual, 0), slope=gj.Equation(lambda theta, row: residual(theta, row) * row["a"], 0)
    )
    assert_allclose(gj.fit(system, DATA).coef, np.polyfit(DATA["a"], DATA["y"], 1)[::-1])


@pytest.mark.parametrize(
    "equation",
    [
        gj.Equation(lambda t, rows, mask: jnp.where(mask, rows["y"] - t, 0).sum(), 0, level="cluster"),
        gj.Equation(lambda t, rows, mask: rows["y"] - t, 0, level="sample"),
        gj.Equation.from_loss(lambda t, rows, mask: (rows["y"] - t) ** 2 / 2, 0, level="sample"),
    ],
)
def test_levels_agree_on_a_mean(equation):
    fit = gj.fit(equation, DATA, cluster="site")
    assert_allclose(fit.theta, DATA["y"].mean())
    assert_allclose(fit.scores[:, 0], np.bincount(DATA["site"], DATA["y"] - DATA["y"].mean()))


def test_sample_level_sees_rows_in_the_callers_order():
    running = gj.Equation(lambda t, rows, mask: jnp.cumsum(jnp.where(mask, rows["y"], 0)) - t, 0, level="sample")
    with pytest.warns(gj.InferenceWarning, match="rows affect each other"):
        fit = gj.fit(running, {"y": DATA["y"], "g": np.arange(120) % 7}, cluster="g")
    assert_allclose(fit.theta, np.cumsum(DATA["y"]).mean())


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05)])
def test_module_parameters_with_a_warm_start(optimizer):
    layer = eqx.nn.Linear(2, "scalar", key=jax.random.key(0))
    loss = gj.Equation.from_loss(lambda net, row: (row["y"] - net(row["x"][1:])) ** 2, layer)
    fit = gj.fit(loss, DATA, optimizer=optimizer)
    expected = np.linalg.lstsq(DATA["x"], DATA["y"])[0]
    assert_allclose(fit.coef[["bias[0]", "weight[0,0]", "weight[0,1]"]], expected)
    assert isinstance(fit.theta, eqx.nn.Linear)


def test_adjustment_gives_ridge_regression():
    ridge = gj.Equation(lambda b, row: (row["y"] - row["x"] @ b) * row["x"], [0, 0, 0], adjustment=lambda b: -5 * b)
    x = DATA["x"]
    assert_allclose(gj.fit(ridge, DATA).coef, np.linalg.solve(x.T @ x + 5 * np.eye(3), x.T @ DATA["y"]))


def test_working_mode_reaches_into_a_jitted_helper():
    weight = jax.jit(lambda t: gj.working(jnp.exp(t)))
    equation = gj.Equation(lambda t, row: weight(t * row["a"]) * (row["y"] - t), 1.0)
    held, exact = gj.fit(equation, DATA), gj.fit(equation, DATA, derivative="exact")
    w = np.exp(held.theta * DATA["a"])
    assert_allclose(held.bread, w.sum())
    assert_allclose(exact.bread, (w * (1 - DATA["a"] * (DATA["y"] - held.theta))).sum())


def test_new_data_of_a_similar_size_compile_nothing(compilations):
    samples.poisson_fit().summary()
    gj.fit(samples.weighting_stack(), DATA).summary()
    compilations.clear()
    gj.gee("count ~ x + a", samples.visits(seed=5, clusters=31), **samples.POISSON).summary()
    gj.fit(samples.weighting_stack(), samples.observational(seed=1, rows=111)).summary()
    assert not compilations
    jax.jit(lambda x: x + 1)(1)
    assert compilations


@pytest.mark.slow
def test_chunks_and_series_give_the_numbers_of_one_pass(monkeypatch):
    frame = samples.visits(clusters=2100)
    expected = gj.gee("count ~ x + a", frame, **samples.POISSON)
    monkeypatch.setattr(data_problem, "SINGLE_PASS_WORK", 0)
    monkeypatch.setattr(solution, "MOST_STORED", 0)
    monkeypatch.setattr(chunks.chunk_length, "__defaults__", (2**16,))
    lazy = gj.gee("count ~ x + a", frame, **samples.POISSON, link=jnp.log)  # a new link forces a new trace
    assert lazy._estimates.solution.stored_omegas is None
    assert_allclose(lazy.omegas, expected.omegas, rtol=1e-7, atol=1e-12)
    table = lazy.summary("kc").frame
    assert_allclose(
        table["std_error"] ** 2, np.diag(dense.covariance(expected.scores, expected.omegas, "kc")), rtol=1e-8
    )
    assert_allclose(table["df"], expected.summary("kc").frame["df"], rtol=1e-8)


@pytest.mark.parametrize(
    ("columns", "mask", "message"),
    [
        ({"y": np.ones(3)}, None, r"shape \(3,\), but needs the two axes"),
        ({"y": np.ones((3, 2))}, np.ones(3), r"mask has shape \(3,\)"),
        ({"y": np.ones((3, 2)), "x": np.ones((3, 1))}, None, r"'x' has shape \(3, 1\).*has \(3, 2\)"),
    ],
)
def test_clusters_say_which_shape_is_wrong(columns, mask, message):
    with pytest.raises(gj.DataError, match=message):
        gj.Clusters(columns, mask)
