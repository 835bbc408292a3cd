"""A fit goes on by itself when Newton steps fail, and says only what it has evidence for."""

import os
import signal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import gee_jax as gj
from benchmarks import starts
from benchmarks.peer_equations import CASES, logistic, table
from gee_jax.report import progress

DATA = table(0)


@pytest.mark.parametrize("name", CASES)
def test_the_compared_equations_are_delicatessens(name):
    case = CASES[name]
    theta = np.linspace(0.3, 0.7, case.size)
    ours = jax.jit(jax.vmap(case.ours, (None, 0)))(theta, DATA)
    assert_allclose(ours, np.atleast_2d(case.peer(theta, DATA)).T, rtol=1e-8, atol=1e-10)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("name", "start"),
    [("negative binomial", 0), ("tobit", 1), ("Huber regression", 0), ("Tukey regression", 1), ("Emax", 1)],
)
def test_naive_starts_reach_a_root_of_delicatessens_function(name, start):
    assert starts.finds_root("gee-jax", name, start, seed=0)


def test_the_host_takes_the_steps_of_the_compiled_loop():
    equation = gj.Equation(CASES["gamma"].ours, np.ones(4))
    solution = gj.solve(equation, gj.Clusters({name: column[:, None] for name, column in DATA.items()}))
    fit = gj.fit(equation, DATA)
    assert fit._estimates.solution.steps == solution.steps > 2
    assert_allclose(fit.coef, solution.coef, rtol=1e-9)


def arm_means(means, row):
    return jnp.array([1 - row["a"], row["a"]]) * (row["binary"] - means)


MEANS = gj.Equation(lambda t, r: arm_means(t["means"], r), [0, 0])
RATIO = gj.Equation(lambda t, r: jnp.log(t["means"][1] / t["means"][0]) - t["ratio"], 0)


@pytest.mark.parametrize(
    "system",
    [
        gj.stack(means=MEANS, ratio=RATIO),
        gj.stack(ratio=RATIO, means=MEANS),
        gj.Equation(lambda t, r: jnp.append(arm_means(t[:2], r), jnp.log(t[1] / t[0]) - t[2]), [0, 0, 0]),
    ],
)
def test_a_log_ratio_starts_from_zeros_in_any_order(system):
    fit, arms = gj.fit(system, DATA), [DATA["binary"][DATA["a"] == arm] for arm in (0, 1)]
    ratio = "ratio" if "ratio" in fit.coef else "theta[2]"
    assert_allclose(fit.coef[ratio], np.log(arms[1].mean() / arms[0].mean()))
    assert_allclose(fit.se()[ratio] ** 2, sum(1 / arm.sum() - 1 / len(arm) for arm in arms))
    assert "block after block" in fit.summary().notes[0]


def test_calibrate_starts_where_the_search_ended():
    def generate(key, theta, clusters):
        return {"binary": 1.0 * jax.random.bernoulli(key, 0.4, clusters.mask.shape)}

    fit = gj.fit(gj.stack(means=MEANS, ratio=RATIO), DATA)
    assert not fit.calibrate("ratio", 50, generate=generate, methods=["sandwich/normal"]).frame["failed"].any()


def test_descent_takes_an_adjustment_for_a_penalty():
    def residuals(t, x, y):
        return y - t[0] * jnp.tanh(t[1] * x + t[2])

    x, y, start = DATA["x"][:, 2], DATA["y"] - 21, np.array([0.1, 0.1, 0.0])
    equation = gj.Equation.from_loss(lambda t, r: residuals(t, r["x"], r["y"]) ** 2 / 2, start, adjustment=lambda t: -t)
    fit = gj.fit(equation, {"x": x, "y": y})
    expected = least_squares(lambda t: np.append(residuals(t, x, y), t), start, xtol=1e-14, ftol=1e-14)
    assert_allclose(fit.coef, expected.x, rtol=1e-5)
    assert "descent" in fit.summary().notes[0]


def test_a_module_whose_loss_is_flat_at_the_start():
    layer = eqx.nn.Linear(1, "scalar", key=jax.random.key(0))

    def huber(net, row):
        size = jnp.abs(row["weight"] - net(row["tall"][1:]) + 500)
        return jnp.where(size < 2, size**2 / 2, 2 * size - 2)

    fit = gj.fit(gj.Equation.from_loss(huber, layer), DATA)
    residual = DATA["weight"] + 500 - DATA["tall"] @ fit.coef[["bias[0]", "weight[0,0]"]]
    assert_allclose(np.clip(residual, -2, 2) @ DATA["tall"], 0, atol=1e-5)


def test_strategies_that_disagree_are_reported():
    with pytest.warns(gj.InferenceWarning, match=r"more than one root.*theta\[2\] is -74.69 and not 17.1"):
        gj.fit(gj.Equation(CASES["Emax"].ours, np.ones(3)), table(3))


def test_a_root_through_a_few_far_rows_is_reported():
    with pytest.warns(gj.InferenceWarning) as caught:
        gj.fit(gj.Equation(CASES["Tukey regression"].ours, np.full(3, 99.0)), DATA)
    assert any("of 200 clusters count" in str(warning.message) for warning in caught)


def cross_entropy(t, row):
    return jax.nn.softplus(row["x"] @ t) - row["y"] * (row["x"] @ t)


@pytest.mark.slow
@pytest.mark.parametrize(
    "equation",
    [
        gj.Equation(lambda t, r: logistic(t, r["x"], r["y"]), np.zeros(3)),
        gj.Equation(lambda t, r: -logistic(t, r["x"], r["y"]), np.ones(3)),
        gj.Equation.from_loss(cross_entropy, np.zeros(3)),
    ],
)
def test_separation_is_refused_by_every_strategy(equation):
    for data in map(table, range(4)):
        complete, partial = 1.0 * (data["x"][:, 2] > 0.2), np.maximum(data["binary"], data["a"])
        for y in (complete, partial, 1 - partial):
            with pytest.raises(gj.ConvergenceError, match="separation"):
                gj.fit(equation, {"x": data["x"], "y": y})


def test_a_group_without_events_is_separation():
    poisson = gj.Equation(lambda t, r: (r["count"] * (1 - r["a"]) - jnp.exp(r["x"] @ t)) * r["x"], np.zeros(3))
    with pytest.raises(gj.ConvergenceError, match=r"'theta\[1\]' ran away.*separation"):
        gj.fit(poisson, DATA)


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        (gj.Equation(CASES["Weibull regression"].ours, np.zeros(4)), "ran away from the start 0"),
        (gj.Equation(lambda t, r: 1 + r["a"] + jnp.clip(t - 9, 0, 1), 2), "from the start 2, where the derivative is"),
        (gj.Equation(CASES["Tukey regression"].ours, [99, 0, 0]), "could not move from the start 99"),
        (gj.Equation(lambda t, r: jnp.log(t) - r["y"], 0), "starting value.*Choose an init"),
    ],
)
def test_without_evidence_the_start_is_named(equation, message):
    with pytest.raises(gj.ConvergenceError, match=message) as caught:
        gj.fit(equation, DATA)
    assert not any(claim in str(caught.value) for claim in ("separation", "step function", "missing"))


def test_a_kink_of_a_loss_at_its_minimum_leaves_no_density():
    loss = gj.Equation.from_loss(lambda t, r: (r["y"] - t) ** 2 + 100 * jnp.abs(t - 20), 0)
    with pytest.warns(gj.InferenceWarning, match="no density"):
        assert_allclose(gj.fit(loss, DATA).coef, 20)


def test_a_long_fit_shows_progress_and_stops_on_ctrl_c(monkeypatch, capsys):
    evaluated, calls = progress.Activity.evaluated, []

    def interrupt_the_fifth(self):
        calls.append(evaluated(self))
        if len(calls) == 5:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(progress.Activity, "evaluated", interrupt_the_fifth)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            gj.fit(gj.Equation(CASES["gamma"].ours, np.ones(4)), DATA)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(calls) == 5 and "Solving: Newton steps" in capsys.readouterr().err
