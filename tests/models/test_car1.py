import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import gee_jax as gj


def visits(gaps, alpha, seed=0):
    rng = np.random.default_rng(seed)
    days = gaps(rng, (40, 5)).cumsum(1)
    noise = [np.linalg.cholesky(alpha ** np.abs(t[:, None] - t)) @ rng.normal(size=5) for t in days]
    frame = pd.DataFrame({"id": np.repeat(np.arange(40), 5), "day": days.ravel(), "x": rng.normal(size=200)})
    return frame.assign(y=1 + 0.5 * frame["x"] + np.concatenate(noise))


def dense(frame):
    x, y, day, person = np.column_stack([np.ones(len(frame)), frame["x"]]), *frame[["y", "day", "id"]].to_numpy().T
    paired, corr = np.diff(person) == 0, np.eye(len(y))
    for _ in range(60):
        weighted = np.linalg.solve(corr, x)
        e = y - x @ (beta := np.linalg.solve(weighted.T @ x, weighted.T @ y))
        first, second, gap = e[:-1][paired], e[1:][paired], np.diff(day)[paired]

        def equation(log_rate, first=first, second=second, gap=gap):
            return (first * second - np.exp(-np.exp(log_rate) * gap) * (first**2 + second**2) / 2).sum()

        rate = np.exp(brentq(equation, -40, 40, xtol=1e-14)) if first @ second > 0 else 1e300
        corr = np.exp(-rate * np.minimum(np.abs(day[:, None] - day), 1e8)) * (person[:, None] == person)
    return [*beta, np.exp(-rate)]


def car1(frame, corr="car1"):
    return gj.gee("y ~ x", frame, cluster="id", corr=corr, time="day")


def weeks(rng, shape):
    return rng.integers(20, 70, shape)


@pytest.mark.parametrize(
    ("gaps", "alpha"),
    [
        (weeks, 0.99),
        (weeks, 0.93),
        (lambda rng, shape: np.full(shape, 0.1), 0.01),
        (lambda rng, shape: np.ones(shape), 0.999),
        (lambda rng, shape: rng.lognormal(0, 3, shape).clip(1e-2), 0.5),
        (lambda rng, shape: np.where(rng.random(shape) < 0.01, 1e5, 1), 0.6),
        (weeks, 0.1),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_car1_equals_dense_matrices(gaps, alpha, seed):
    frame = visits(gaps, alpha, seed)
    fit = car1(frame)
    assert_allclose([*fit.coef, fit.theta["corr"]], dense(frame), rtol=1e-6)


def test_negative_neighbours_give_independence_and_a_note():
    frame = visits(weeks, 0.99)
    frame["y"] = (frame["y"] - 1 - frame["x"] / 2) * (-1) ** frame.index.to_numpy()
    fit = car1(frame)
    assert fit.theta["corr"] == 0
    assert "not positively correlated" in " ".join(fit.summary().notes)
    assert_allclose(fit.se(), gj.glm("y ~ x", frame, cluster="id").se())


def test_ar1_keeps_its_estimator_only_where_that_is_sound():
    unit_gaps = visits(lambda rng, shape: rng.integers(1, 5, shape), 0.7)
    assert "car1" not in str(car1(unit_gaps, "ar1").summary())
    few = visits(lambda rng, shape: rng.integers(1, 30, shape), 0.95)
    growing = visits(lambda rng, shape: np.ones(shape), 0.9999).assign(
        y=lambda d: (d["y"] - 1 - d["x"] / 2) * (3 - abs(d["day"] - 3))
    )
    for frame, reason in ((few, "Too few neighbouring"), (growing, "impossible correlation")):
        fit = car1(frame, "ar1")
        assert_allclose([*fit.coef, fit.theta["corr"]], dense(frame), rtol=1e-6)
        assert any(reason in note and "car1" in note for note in fit.summary().notes)


@pytest.mark.slow
def test_car1_in_the_pure_layer_in_refits_and_in_a_simulation():
    frame = visits(weeks, 0.99)
    fit, system = car1(frame), gj.models.GEE(corr="car1")
    x = np.stack([np.ones((40, 5)), frame["x"].to_numpy().reshape(40, 5)], axis=2)
    y, day = (frame[name].to_numpy().reshape(40, 5) for name in ("y", "day"))
    solve = jax.vmap(lambda unit: gj.solve(system, gj.Clusters({"y": y, "x": x, "time": day / unit})).theta["corr"])
    assert_allclose(solve(jnp.array([1.0, 30.0])), fit.theta["corr"] ** np.array([1, 30]))
    changes = np.array([car1(frame[frame["id"] != left_out]).coef - fit.coef for left_out in range(40)])
    assert_allclose(fit.cov("jackknife"), 38 / 40 * changes.T @ changes, rtol=1e-6)
    table = fit.calibrate("x", 300, methods=["md/clusters"])
    residuals = np.array([table.data(k)["y"].to_numpy().reshape(40, 5) for k in range(30)]).reshape(-1, 5)
    assert (
        abs(np.corrcoef(residuals[:, 0], residuals[:, 1])[0, 1] - np.mean(fit.theta["corr"] ** np.diff(day)[:, 0]))
        < 0.06
    )
    assert table.frame["failed"].iloc[0] == 0


def test_gee3_fits_ar1_in_any_unit():
    frame = visits(weeks, 0.99)
    days, months = (
        gj.gee3("y ~ x", frame.assign(day=frame["day"] / unit), cluster="id", corr="ar1", time="day")
        for unit in (1, 30)
    )
    assert_allclose(days.coef.iloc[:3], months.coef.iloc[:3], rtol=1e-6)
