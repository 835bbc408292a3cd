"""Ordinary jobs with one's own equations: factors, booleans, missing values, zero doses and given scores."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import gee_jax as gj
from gee_jax.engine import data_problem

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "site": ["north", "east", "west"] * 20,
        "x": RNG.normal(size=60),
        "y": RNG.normal(3, 1, 60),
        "before": RNG.random(60) < 0.3,
        "after": RNG.random(60) < 0.6,
    }
)
BY_SITE = gj.Equation(lambda t, r: jax.nn.one_hot(r["site"], 3) * (r["y"] - t), np.zeros(3))
DECLARED = ["west", "north", "east"]


def mean_of(fn, data=FRAME):
    return gj.fit(gj.Equation(lambda t, r: fn(r) - t, 0), data).theta


@pytest.mark.parametrize(
    ("data", "order"),
    [
        (FRAME, sorted(DECLARED)),
        (FRAME.astype({"site": "string"}), sorted(DECLARED)),
        (FRAME.to_dict("list"), sorted(DECLARED)),
        (pl.from_pandas(FRAME), sorted(DECLARED)),
        (FRAME.astype({"site": pd.CategoricalDtype(DECLARED)}), DECLARED),
        (pl.from_pandas(FRAME).cast({"site": pl.Enum(DECLARED)}), DECLARED),
    ],
)
def test_text_and_categories_arrive_as_codes(data, order):
    fit = gj.fit(BY_SITE, data)
    assert_allclose(fit.coef, FRAME.groupby("site")["y"].mean()[order])
    assert fit.summary().notes == [f"Column 'site' is coded {order[0]} = 0, {order[1]} = 1, {order[2]} = 2."]


def test_numeric_levels_stay_values_and_a_missing_level_is_nan():
    assert_allclose(mean_of(lambda r: r["dose"], {"dose": pd.Series([10, 50] * 30, dtype="category")}), 30)
    assert_allclose(mean_of(lambda r: jnp.isnan(r["site"]), {"site": ["a", None, "b"] * 20}), 1 / 3)


def test_a_frame_of_mixed_dummies_is_a_matrix():
    x = pd.get_dummies(FRAME[["x", "site"]])
    fit = gj.fit(gj.Equation(lambda t, r: (r["y"] - r["x"] @ t) * r["x"], np.zeros(4)), {"x": x, "y": FRAME["y"]})
    assert_allclose(fit.coef, np.linalg.lstsq(x.to_numpy(float), FRAME["y"])[0])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1", "2", "10"] * 20, "numbers as text"),
        ([*map(str, range(59)), "n/a"], "except for 'n/a'"),
        (pd.date_range("2020-01-01", periods=60), "dates"),
        (["2020-01-01", "2020-03-01"] * 30, "dates as text"),
        (FRAME[["x", "site"]], "get_dummies"),
        ([[1], [1, 2]] * 30, "one shape"),
    ],
)
def test_a_column_that_codes_would_misrepresent_is_refused(column, message):
    with pytest.raises(gj.DataError, match=message):
        mean_of(lambda r: r["c"], {"c": column})


@pytest.mark.parametrize(
    "equation",
    [
        gj.Equation(lambda t, r: r["y"] * (r["site"] != "west") - t, 0),
        gj.Equation(lambda t, r: jnp.where(r["site"] in ("west", "east"), r["y"], 0) - t, 0),
        gj.Equation(lambda t, r, mask: r["y"][0] + (r["site"][0] == "west") - t, 0, level="cluster"),
    ],
)
def test_codes_are_never_compared_with_text_in_silence(equation):
    with pytest.raises(gj.DataError, match=r"Block 'theta'.*compared with 'west'.*west = 2"):
        gj.fit(equation, FRAME)


def test_a_misspelt_text_column_is_suggested():
    with pytest.raises(gj.DataError, match="Did you mean 'site'"):
        mean_of(lambda r: r["sight"])


def test_boolean_arithmetic():
    before, after = FRAME["before"], FRAME["after"]
    assert_allclose(mean_of(lambda r: r["after"] - r["before"]), after.mean() - before.mean())
    assert_allclose(mean_of(lambda r: -r["after"]), -after.mean())
    assert_allclose(mean_of(lambda r: r["after"] | ~r["before"]), (after | ~before).mean())
    assert_allclose(mean_of(lambda r: jnp.logical_or(r["after"], r["before"])), (after | before).mean())
    with pytest.warns(gj.InferenceWarning, match="True . True is True"):
        mean_of(lambda r: r["after"] + r["before"])
    for fn in (lambda r: (r["y"] > 3) - (r["x"] > 0), lambda r: r["after"] - ~r["before"]):
        with pytest.raises(gj.DataError, match=r"subtracts or negates booleans.*1\.0 \*"):
            mean_of(fn)


def test_a_product_of_boolean_dummies_counts():
    def normal_equations(t, rows, mask):
        x = rows["x"] * mask[:, None]
        return x.T @ rows["y"] - x.T @ x @ t

    data = {"x": pd.get_dummies(FRAME["site"]), "y": FRAME["y"], "id": np.arange(60) // 10}
    fit = gj.fit(gj.Equation(normal_equations, np.zeros(3), level="cluster"), data, cluster="id")
    assert_allclose(fit.coef, FRAME.groupby("site")["y"].mean())


def test_masked_values_are_missing_and_series_in_other_orders_are_aligned():
    assert_allclose(mean_of(lambda r: jnp.isnan(r["y"]), {"y": np.ma.masked_equal([1, 2, -99] * 20, -99)}), 1 / 3)
    product = mean_of(lambda r: r["x"] * r["y"], {"x": FRAME["x"], "y": FRAME["y"].sort_values()})
    assert_allclose(product, (FRAME["x"] * FRAME["y"]).mean())


def test_a_loss_may_hold_a_while_loop_but_an_equation_no_custom_vjp():
    def square_root(t):
        return jax.lax.while_loop(lambda x: jnp.abs(x * x - t) > 1e-13, lambda x: (x + t / x) / 2, t + 1)

    loss = gj.Equation.from_loss(lambda t, r: (r["y"] - square_root(t)) ** 2, 8)
    assert_allclose(gj.fit(loss, FRAME).theta, FRAME["y"].mean() ** 2)
    same = jax.custom_vjp(lambda t: t)
    same.defvjp(lambda t: (t, None), lambda _, slope: (slope,))
    with pytest.raises(gj.DataError, match="custom_jvp"):
        gj.fit(gj.Equation(lambda t, r: r["y"] - same(t), 0), FRAME)


SEEN = FRAME.assign(y=FRAME["y"].where(FRAME["after"]))


def test_missing_outcomes_under_where_fit_at_any_size(monkeypatch):
    def guarded(t, r):
        return jnp.where(r["after"], jnp.array([r["y"] - t[0], (r["y"] - t[0]) / t[0] * r["x"] - t[1]]), 0)

    small = gj.fit(gj.Equation(guarded, [1, 0]), SEEN)
    monkeypatch.setattr(data_problem, "SINGLE_PASS_WORK", 0)
    large = gj.fit(gj.Equation(guarded, [1, 0], names=["a", "b"]), SEEN)  # other names make another program
    assert_allclose(large.coef["a"], SEEN["y"].mean())
    assert_allclose(large.cov(), small.cov())
    clusters = gj.Clusters({name: SEEN[name].to_numpy()[:, None] for name in ("x", "y", "after")})
    assert_allclose(gj.solve(gj.Equation(guarded, [1, 0]), clusters).coef, small.coef)


def test_missing_outcomes_under_where_in_a_loss():
    loss = gj.Equation.from_loss(lambda t, r: jnp.where(r["after"], (r["y"] - t) ** 2, 0), 0)
    assert_allclose(gj.fit(loss, SEEN).theta, SEEN["y"].mean())


@pytest.mark.parametrize("slope", [0.7, 1.0, 1.3, 2.0])
def test_a_dose_of_zero_under_a_fitted_power(slope):
    dose = np.resize([0, 1, 3, 10, 30, 100.0], 60)
    y = 25 - 20 / (1 + (dose / 8) ** slope) + FRAME["x"].to_numpy()

    def residual(t, y, dose):
        return y - t[0] + t[1] / (1 + (dose / t[2]) ** t[3])

    loss = gj.Equation.from_loss(lambda t, r: residual(t, r["y"], r["dose"]) ** 2, [25, 20, 8, slope])
    fit, nearly = gj.fit(loss, {"y": y, "dose": dose}), gj.fit(loss, {"y": y, "dose": dose + 1e-30})
    assert_allclose(fit.coef, least_squares(residual, loss.init, args=(y, dose), xtol=1e-14, ftol=1e-14).x, rtol=1e-5)
    assert_allclose(fit.cov(), nearly.cov(), rtol=1e-6)


@pytest.mark.parametrize("level", ["row", "cluster"])
def test_a_derivative_that_is_not_finite_names_the_rows(level):
    x = np.where(np.isin(np.arange(60), [4, 11]), 0, FRAME["x"] ** 2)
    equation = gj.Equation(lambda t, r, *_: (r["y"] - jnp.sqrt(t * r["x"])).sum(), 1, level=level)
    with pytest.raises(gj.DataError, match=r"derivative of block 'theta' is not finite.*rows 4, 11 \("):
        gj.fit(equation, {"x": x, "y": FRAME["y"]})


def given(columns=("const", "x"), rows=slice(None), **options):
    x = np.c_[np.ones(60), FRAME["x"]]
    coef = pd.Series(np.linalg.lstsq(x, FRAME["y"])[0], ["const", "x"])
    scores = pd.DataFrame(x * (FRAME["y"].to_numpy() - x @ coef)[:, None], [f"id{k}" for k in range(60)], coef.index)
    return gj.from_scores(coef, scores[list(columns)].iloc[rows], (x[:, :, None] * x[:, None, :])[rows], **options)


def test_labelled_scores_are_matched_by_label_or_refused():
    together = gj.joint({"one": given(), "two": given(rows=slice(None, None, -1))}).cov()
    assert_allclose(together.loc["one.x", "two.x"], gj.glm("y ~ x", FRAME).cov().loc["x", "x"])
    with pytest.warns(gj.InferenceWarning, match="repeats labels"):
        given(rows=[*range(60), *range(60)])
    backwards = [f"id{k}" for k in range(59, -1, -1)]
    faults = [{"columns": ["x", "const"]}, {"names": ["x", "const"]}, {"clusters": backwards}]
    for fault in [*faults, {"sizes": pd.Series(1, backwards)}]:
        with pytest.raises(gj.DataError, match="Put them in one order"):
            given(**fault)


@pytest.mark.parametrize("system", [gj.models.GEE(), gj.models.Clogit(), gj.models.OrdinalGEE(3)])
def test_a_built_in_system_asks_for_a_design_matrix(system):
    with pytest.raises(gj.DataError, match="needs a vector for each row"):
        gj.fit(system, {"y": [0, 1, 1, 0], "x": [1.0, 2, 3, 4], "id": [1, 1, 2, 2]}, cluster="id")
