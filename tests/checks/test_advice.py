"""What is said of a step that is smoothed too little, of a known value, and of a stack without a root."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.report.progress import Activity

RNG = np.random.default_rng(1)
X, Y = RNG.normal(size=(2, 201))
DATA = {
    "x": X,
    "y": Y,
    "age": RNG.uniform(62, 80, 201),
    "site": np.arange(201) % 15,
    "a": 1.0 * (RNG.random(201) < 0.5),
}


def median(h, y=Y):
    return gj.Equation(lambda t, r: jnp.tanh((r["y"] - t) / h), float(np.median(y)))


@pytest.mark.parametrize("seed", range(4))
def test_a_narrow_tanh_warns_and_a_wide_one_is_about_right(seed):
    y = np.random.default_rng(seed).normal(size=201)
    for h in (0.001, 0.005):
        with pytest.warns(gj.InferenceWarning, match="wide enough to take in many rows"):
            gj.fit(median(h, y), {"y": y})
    assert_allclose(gj.fit(median(0.3, y), {"y": y}).se(), np.sqrt(np.pi / 2 / 201), rtol=0.35)


def weighted_median(theta, row):
    return row["a"] / row["ps"] * jnp.tanh((row["y"] - theta["median"]) / 0.003)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "cluster"),
    [
        (median(0.002), "site"),
        (gj.Equation(lambda t, r: jnp.clip(r["y"] - t, -0.002, 0.002), float(np.median(Y))), None),
        (gj.Equation.from_loss(lambda t, r: jnp.sqrt((r["y"] - t) ** 2 + 1e-6), 0.0), None),
        (
            gj.Equation(
                lambda t, r: (jax.nn.sigmoid((r["y"] - t[0] - t[1] * r["x"]) / 0.005) - 0.25) * jnp.array([1, r["x"]]),
                [0, 0],
            ),
            None,
        ),
        (
            gj.stack(
                ps=gj.Regression("a ~ x", family="binomial", nuisance=True), median=gj.Equation(weighted_median, 0)
            ),
            None,
        ),
    ],
)
def test_other_narrow_bands(system, cluster):
    with pytest.warns(gj.InferenceWarning, match="wide enough to take in many rows"):
        gj.fit(system, DATA, cluster=cluster)


def test_a_row_of_high_leverage_is_no_narrow_band():
    def poisson(beta, row):
        return (row["y"] - jnp.exp(beta[0] + beta[1] * row["x"])) * jnp.array([1, row["x"]])

    gj.fit(gj.Equation(poisson, [0, 0]), {"x": np.append(X[1:], 9), "y": np.append(np.round(np.exp(Y[1:])), 40)})


TIMES = jnp.array([0.0, 0.5, 2.0])


@pytest.mark.sampled
@pytest.mark.parametrize(
    "system",
    [
        gj.Equation(lambda t, r: (jnp.exp(r["y"]) <= TIMES) - t, [0.5] * 3),
        gj.Equation(lambda t, r: (jnp.exp(r["y"]) > TIMES) - jnp.exp(-t), [0.5] * 3),
        gj.stack(
            ps=gj.Regression("a ~ age", family="binomial", nuisance=True),
            survival=gj.Equation(lambda t, r: r["a"] / r["ps"] * ((jnp.exp(r["y"]) > TIMES) - t["survival"]), [0] * 3),
        ),
    ],
)
def test_a_curve_from_time_zero_needs_no_other_start(system, monkeypatch):
    stages = []
    monkeypatch.setattr(Activity, "begin", lambda _, stage: stages.append(stage))
    with pytest.warns(gj.InferenceWarning, match="known value") as caught:
        gj.fit(system, DATA)
    assert stages == ["Newton steps"] and "init" not in str(caught[0].message)


def tilt(theta, row):
    return jnp.exp(theta["balance"][0] + theta["balance"][1] * (row["age"] - 70))


# No weights can move ages of 62 to 80 to a mean of 50.
BALANCE = gj.Equation(lambda t, r: tilt(t, r) * jnp.array([1, r["age"]]) - jnp.array([1, 50]), [0, 0], nuisance=True)
SCALE = gj.Equation(lambda t, r: r["y"] ** 2 + jnp.exp(t["scale"]), 0)
RATIO = gj.Equation(lambda t, r: r["x"] - jnp.exp(t["scale"]) * t["ratio"], 0.0)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("blocks", "culprit"),
    [
        ({"ratio": RATIO, "scale": SCALE}, "scale"),
        ({"balance": BALANCE, "outcome": gj.Regression("y ~ age", weights=tilt)}, "balance"),
        ({"scale": SCALE, "outcome": gj.Regression("y ~ 1", weights=lambda t, r: 1 + t["scale"])}, "scale"),
    ],
)
def test_the_first_block_without_a_root_is_blamed(blocks, culprit):
    with pytest.raises((gj.ConvergenceError, gj.DataError), match=f"^In block '{culprit}', '{culprit}") as caught:
        gj.fit(gj.stack(**blocks), DATA)
    assert not [name for name in blocks if name != culprit and f"'{name}" in str(caught.value)]
