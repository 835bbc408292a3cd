"""Equations with steps, against linear programming, the closed form of their smoothed derivative, and theory."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsmodels.regression.quantile_regression import QuantReg

import gee_jax as gj
from gee_jax.engine import data_problem

Y = np.random.default_rng(0).normal(10, 1, 2001)


def regression_data(seed=1, clusters=40, size=5):
    rng, rows = np.random.default_rng(seed), clusters * size
    x = np.column_stack([np.ones(rows), rng.normal(size=rows), rng.uniform(size=rows)])
    g = np.repeat(np.arange(clusters), size)
    return {"x": x, "y": x.sum(1) + 0.4 * rng.normal(size=clusters)[g] + rng.exponential(size=rows), "g": g}


def quantile_equation(q, **options):
    return gj.Equation(lambda beta, row: (q - (row["y"] <= row["x"] @ beta)) * row["x"], np.zeros(3), **options)


def median(**options):
    return gj.Equation(lambda theta, row: (row["y"] <= theta) - 0.5, 0.0, **options)


@functools.cache
def quartile_fit():
    return gj.fit(quantile_equation(0.25, smooth=False), regression_data(), cluster="g")


def by_linear_programming(x, y, q):
    return -optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=(q - 1, q)).eqlin.marginals


def smoothed_omegas(data, fit):
    """Σφ(r/s)/s · xx', with s² = h²x'Vx at the fixed point."""
    x, meat, sandwich = data["x"], fit.scores.T @ fit.scores, np.asarray(fit.cov())
    for _ in range(50):
        width = 1.25 * np.sqrt(((x @ sandwich) * x).sum(1))
        density = stats.norm.pdf(data["y"], x @ fit.coef.to_numpy(), width)
        rows = density[:, None, None] * x[:, :, None] * x[:, None, :]
        inverse = np.linalg.inv(rows.sum(0))
        sandwich = inverse @ meat @ inverse
    return np.array([rows[data["g"] == label].sum(0) for label in np.unique(data["g"])]), sandwich


@pytest.mark.parametrize(("seed", "origin", "unit"), [(1, 0, 1), (2, 2000, 1e4), (3, 50, 1e-6), (4, 0, 1e8)])
def test_quantile_regression_from_zeros(seed, origin, unit):
    data = regression_data(seed)
    data |= {"x": data["x"] + np.array([0, origin, 0]), "y": data["y"] + 100}
    fit = gj.fit(quantile_equation(0.25, smooth=False), data | {"y": unit * data["y"]}, cluster="g")
    exact = unit * by_linear_programming(data["x"], data["y"], 0.25)
    assert (np.abs(fit.coef - exact) < 0.1 * fit.se()).all()
    omegas, sandwich = smoothed_omegas(data | {"y": unit * data["y"]}, fit)
    assert_allclose(fit.se(), np.sqrt(np.diag(sandwich)), rtol=0.05)
    leverages = [np.trace(each @ np.linalg.inv(each.sum(0)), axis1=1, axis2=2) for each in (fit.omegas, omegas)]
    assert_allclose(*leverages, atol=0.012)


def test_scores_are_as_written_and_results_repeat():
    data, fit = regression_data(), quartile_fit()
    rows = (0.25 - (data["y"] <= data["x"] @ fit.coef.to_numpy()))[:, None] * data["x"]
    assert_allclose(fit.scores, rows.reshape(40, 5, 3).sum(1), atol=1e-12)
    assert_array_equal(gj.fit(quantile_equation(0.25, smooth=False), data, cluster="g").omegas, fit.omegas)
    assert "smoothing" not in str(fit.summary())


def test_the_origin_and_units_of_a_covariate_change_no_test():
    data = regression_data()
    moved = gj.fit(
        quantile_equation(0.25, smooth=False), data | {"x": data["x"] * [1, 7, 1] + [0, 300, 0]}, cluster="g"
    )
    ours, theirs = (fit.summary("kc_stack", "welch").frame[["statistic", "df"]][1:] for fit in (moved, quartile_fit()))
    assert_allclose(ours, theirs, rtol=0.04)


def check_loss(beta, row):
    residual = row["y"] - row["x"] @ beta
    return jnp.maximum(0.25 * residual, -0.75 * residual)


def by_sizes(beta, row):
    residual = row["y"] - row["x"] @ beta
    return (residual / jnp.sqrt(residual**2) / 2 - 0.25) * row["x"]


def by_cluster(beta, rows, mask):
    return (mask * (0.25 - (rows["y"] <= rows["x"] @ beta))) @ rows["x"]


UNDECLARED = {
    "row": quantile_equation(0.25),
    "loss": gj.Equation.from_loss(check_loss, np.zeros(3)),
    "cluster": gj.Equation(by_cluster, np.zeros(3), level="cluster"),
    "without a comparison": gj.Equation(by_sizes, np.zeros(3)),
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", UNDECLARED)
def test_undeclared_steps_are_found_and_noted(name):
    fit = gj.fit(UNDECLARED[name], regression_data(), cluster="g")
    assert "induced smoothing" in " ".join(str(fit.summary()).split())
    assert_allclose([fit.coef, fit.se("kc")], [quartile_fit().coef, quartile_fit().se("kc")], rtol=1e-6)


def test_smooth_rows_of_a_block_with_steps_stay_exact():
    def equations(theta, row):
        mean, share, middle, gap = theta
        return [row["y"] - mean, (row["y"] > mean) - share, (row["y"] <= middle) - 0.5, mean - middle - gap]

    fit = gj.fit(gj.Equation(equations, [0, 0, 0, 0], smooth=False), {"y": Y})
    assert_allclose(fit.coef[:2], [Y.mean(), (Y.mean() < Y).mean()], rtol=1e-10)
    assert abs(fit.coef.iloc[2] - np.median(Y)) < 0.01 * fit.se().iloc[2]
    variances = np.array([1, 1 / 4 - 1 / (2 * np.pi), np.pi / 2, np.pi / 2 - 1])
    assert_allclose(fit.se(), np.sqrt(variances / len(Y)), rtol=0.2)
    assert_allclose(fit.se().iloc[0], Y.std() / len(Y) ** 0.5, rtol=1e-8)


@pytest.mark.slow
def test_a_trimmed_mean_between_smooth_blocks():
    def kept(theta, row):
        return (row["y"] - theta["centre"] > theta["cut"][0]) & (row["y"] - theta["centre"] <= theta["cut"][1])

    system = gj.stack(
        log=gj.Equation(lambda theta, row: jnp.log(theta["trimmed"]) - theta["log"], 0.0),
        centre=gj.Equation(lambda theta, row: row["y"] - theta["centre"], 0.0),
        cut=gj.Equation(
            lambda theta, row: (row["y"] - theta["centre"] <= theta["cut"]) - jnp.array([0.1, 0.9]),
            [0, 0],
            nuisance=True,
        ),
        trimmed=gj.Equation(lambda theta, row: kept(theta, row) * (row["y"] - theta["trimmed"]), 0.0),
    )
    y = np.exp(Y / 2)
    fit, error = gj.fit(system, {"y": y}), stats.mstats.trimmed_stde(y, (0.1, 0.1))
    assert abs(fit.coef["trimmed"] - stats.trim_mean(y, 0.1)) < 0.1 * error
    assert_allclose(fit.se("kc_stack")[["trimmed", "log"]], [error, error / fit.coef["trimmed"]], rtol=0.03)
    assert_allclose(fit.omegas[:, 1], np.tile([0, 1, 0], (len(y), 1)), atol=1e-9)


@pytest.mark.slow
def test_a_weighted_median_allows_for_its_propensity_model():
    rng = np.random.default_rng(3)
    x = rng.normal(size=3000)
    table = pd.DataFrame({"x": x, "a": 1.0 * (rng.logistic(size=3000) < x / 2), "y": 2 * x + rng.normal(size=3000)})
    weighted = gj.Equation(lambda theta, row: row["a"] / row["ps"] * (0.5 - (row["y"] <= theta["median"])), 0.0)
    fit = gj.fit(gj.stack(ps=gj.Regression("a ~ x", family="binomial", nuisance=True), median=weighted), table)
    chance = table["a"] - gj.glm("a ~ x", table, family="binomial").residuals()
    exact = np.quantile(table["y"], 0.5, weights=table["a"] / chance, method="inverted_cdf")
    assert abs(fit.coef.iloc[0] - exact) < 0.1 * fit.se().iloc[0]
    own = table["a"] / chance * (0.5 - (table["y"] <= exact))
    design = np.column_stack([np.ones(3000), x])
    through = np.linalg.solve((design.T * (chance * (1 - chance)).to_numpy()) @ design, design.T @ (own * (1 - chance)))
    influence = own - (table["a"] - chance) * (design @ through)
    assert_allclose(fit.scores[table["y"] != exact, 0], influence[table["y"] != exact], atol=0.03)


@pytest.mark.slow
def test_a_rank_estimator():
    """Hodges and Lehmann's, with each row's U_i its share of the projection."""

    def signed_ranks(theta, rows, mask):
        above = rows["y"][:, None] + rows["y"][None, :] > 2 * theta
        return ((above - 0.5) * mask[None, :]).sum(1) / mask.sum()

    y = Y[:201]
    with pytest.warns(gj.InferenceWarning, match="affect each other.*bootstrap"):
        fit = gj.fit(gj.Equation(signed_ranks, 0.0, level="sample"), {"y": y})
    error = (np.pi / 3 / len(y)) ** 0.5
    assert abs(fit.coef.iloc[0] - np.median(np.add.outer(y, y) / 2)) < 0.1 * error
    assert_allclose(fit.se(gj.Bootstrap(100)), error, rtol=0.25)


def test_a_kink_keeps_its_own_derivative():
    fit = gj.fit(gj.Equation(lambda theta, row: jnp.clip(row["y"] - theta, -1, 1), 0.0), {"y": Y})
    assert_array_equal(fit.omegas.ravel(), np.abs(Y - fit.coef.iloc[0]) < 1)
    assert "smoothing" not in str(fit.summary())


@pytest.mark.parametrize("mean", [3, 0.3])
def test_ties_name_the_bootstrap(mean):
    y = 1.0 * np.random.default_rng(0).poisson(mean, len(Y))
    with pytest.warns(gj.InferenceWarning, match="tied.*cov='bootstrap'"):
        fit = gj.fit(median(), {"y": y})
    assert_allclose(fit.coef, np.median(y), rtol=1e-9)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_regression_that_lies_on_a_ceiling_names_the_bootstrap(seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(200), rng.integers(20, 70, 200), rng.normal(size=200)])
    with pytest.warns(gj.InferenceWarning, match="tied.*cov='bootstrap'"):
        gj.fit(quantile_equation(0.9, smooth=False), {"x": x, "y": np.minimum(rng.lognormal(10, 0.5, 200), 30_000)})


def test_a_rare_category_names_the_bootstrap():
    data = regression_data()

    def fit(rows):
        x = np.column_stack([data["x"][:, :2], np.arange(200) < rows])
        return gj.fit(quantile_equation(0.5, smooth=False), {"x": x, "y": data["y"]})

    fit(30)
    with pytest.warns(gj.InferenceWarning, match=r"too few rows.*on 'theta\[2\]' may"):
        fit(4)


@pytest.mark.filterwarnings("ignore:.*tied at the root")
def test_a_trimmed_mean_of_whole_numbers():
    y = np.random.default_rng(1).integers(20, 70, 400)
    system = gj.stack(
        low=gj.Equation(lambda t, r: 0.1 - (r["y"] <= t["low"]), 0),
        high=gj.Equation(lambda t, r: 0.9 - (r["y"] <= t["high"]), 0),
        mean=gj.Equation(lambda t, r: ((r["y"] > t["low"]) & (r["y"] <= t["high"])) * (r["y"] - t["mean"]), 0),
    )
    low, high, mean = gj.fit(system, {"y": y}).coef
    assert_allclose(low, np.quantile(y, 0.1), atol=0.01)
    assert (y <= high).mean() == 0.9
    with_ties, without = (y[(y > round(low) + side) & (y <= high)].mean() for side in (-0.5, 0.5))
    assert with_ties - 1e-6 <= mean <= without + 1e-6


def test_a_far_quantile_names_the_bootstrap():
    def fit(q):
        return gj.fit(gj.Equation(lambda theta, row: (row["y"] <= theta) - q, 0.0, smooth=False), {"y": Y})

    assert_allclose(fit(0.99).coef, np.quantile(Y, 0.99, method="inverted_cdf"), rtol=1e-4)
    with pytest.warns(gj.InferenceWarning, match="too few rows.*cov='bootstrap'"):
        fit(0.9993)


@pytest.mark.parametrize("smooth", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_equations_that_never_cross_zero_are_refused(smooth):
    with pytest.raises(gj.DataError, match=r"'theta'.*No single point.*both signs"):
        gj.fit(gj.Equation(lambda theta, row: (row["y"] <= theta) - 1.5, 0.0, smooth=smooth), {"y": Y})
    data = regression_data()
    with pytest.raises(gj.DataError, match=r"No single point.*redundant"):
        gj.fit(quantile_equation(0.25, smooth=smooth), data | {"x": data["x"][:, [0, 1, 1]]}, cluster="g")


@pytest.mark.sampled
@pytest.mark.parametrize("smooth", [False, True])
def test_separation_is_not_taken_for_a_step(smooth):
    def equations(theta, row):
        residual = row["y"] - jax.nn.sigmoid(row["x"] @ theta[:3])
        return jnp.append(residual * row["x"], (row["z"] <= theta[3]) - 0.5)

    for seed in (1, 2):
        rng = np.random.default_rng(seed)
        x = np.column_stack([np.ones(200), rng.integers(0, 2, 200), rng.normal(size=200)])
        events, z = rng.integers(0, 2, 200), rng.normal(size=200)
        for y in (np.maximum(events, x[:, 1]), np.maximum(events, 1 - x[:, 1]), np.minimum(events, x[:, 1])):
            with pytest.raises(gj.ConvergenceError):
                gj.fit(gj.Equation(equations, np.zeros(4), smooth=smooth), {"x": x, "y": y, "z": z})


@pytest.mark.slow
def test_the_blame_goes_to_the_block_without_a_root():
    impossible = gj.Equation(lambda theta, row: jnp.exp(theta["first"]) + row["y"], 0.0)
    middle = gj.Equation(lambda theta, row: (row["y"] <= theta["middle"] + theta["first"]) - 0.5, 0.0, smooth=False)
    with pytest.raises((gj.DataError, gj.ConvergenceError), match=r"^In block 'first',"):
        gj.fit(gj.stack(first=impossible, middle=middle), {"y": Y})


@pytest.mark.slow
def test_refits_cross_zero_too():
    data, fit = regression_data(), quartile_fit()
    without = [by_linear_programming(data["x"][data["g"] != g], data["y"][data["g"] != g], 0.25) for g in range(40)]
    changes = np.array(without) - fit.coef.to_numpy()
    with pytest.warns(gj.InferenceWarning, match="jackknife is not consistent.*bootstrap"):
        assert_allclose(fit.se("jackknife"), np.sqrt(37 / 40 * np.square(changes).sum(0)), rtol=0.05)
    assert_allclose(fit.se(gj.Bootstrap(200)), fit.se("kc"), rtol=0.3)
    assert_allclose(fit.se("jackknife_one_step"), fit.se("jackknife_approx"), rtol=0.15)


@pytest.mark.slow
def test_a_score_test_refits_under_the_hypothesis():
    data, fit = regression_data(), quartile_fit()
    x, y = data["x"], data["y"]
    restricted = np.append(by_linear_programming(x[:, :2], y, 0.25), 0)
    scores = ((0.25 - (y <= x @ restricted))[:, None] * x).reshape(40, 5, 3).sum(1)
    influences = scores @ np.linalg.inv(fit.bread)[2]
    statistic = influences.sum() ** 2 / np.square(influences).sum()
    assert_allclose(fit.score_test("theta[2]").frame["statistic"], statistic, rtol=0.25)
    wald, wild = fit.test("theta[1]", cov="kc", df="welch").frame, fit.wild_test("theta[1] = 1").frame
    assert_allclose(*(each["conf_high"] - each["conf_low"] for each in (wild, wald)), rtol=0.2)


@pytest.mark.slow
def test_a_large_fit_takes_the_same_derivative_in_chunks(monkeypatch):
    expected = quartile_fit()
    monkeypatch.setattr(data_problem, "SINGLE_PASS_WORK", 0)
    fit = gj.fit(quantile_equation(0.25, smooth=False, names=list("abc")), regression_data(), cluster="g")
    assert_allclose(fit.omegas, expected.omegas, atol=1e-8)
    assert_allclose(fit.bread, expected.bread)


@pytest.mark.slow
@pytest.mark.parametrize("is_hidden", [False, True], ids=["plain", "a term that the pilot cannot see"])
def test_many_clusters_start_from_a_pilot(is_hidden):
    data = regression_data(clusters=30_000, size=1)
    if is_hidden:
        data["x"][:, 2] = np.arange(30_000) % 17 == 5
    fit = gj.fit(quantile_equation(0.25, smooth=False), data)
    assert (np.abs(fit.coef - QuantReg(data["y"], data["x"]).fit(0.25).params) < 0.1 * fit.se()).all()
    assert_allclose(fit.se(), np.sqrt(np.diag(smoothed_omegas(data | {"g": np.zeros(30_000)}, fit)[1])), rtol=0.05)


@pytest.mark.slow
def test_stored_and_joined_fits_keep_the_smoothing(tmp_path):
    fit = quartile_fit()
    fit.save(tmp_path / "fit")
    for stored in (gj.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(stored.se("kc_stack"), fit.se("kc_stack"))
    data = regression_data()
    both = gj.joint({"quartile": fit, "mean": gj.gee("y ~ 1", {"y": data["y"], "g": data["g"]}, cluster="g")})
    assert_allclose(both.se("kc")[:3], fit.se("kc"))
    assert_allclose(both.se(gj.Bootstrap(100))[:3], fit.se("kc"), rtol=0.35)


@pytest.mark.slow
def test_solve_gives_a_fit_s_numbers_and_refuses_a_gradient():
    data = regression_data()

    def solution(y):
        clusters = gj.Clusters({"y": y.reshape(40, 5), "x": data["x"].reshape(40, 5, 3)})
        return gj.solve(quantile_equation(0.25, smooth=False), clusters)

    assert_allclose(solution(data["y"]).omegas, quartile_fit().omegas, atol=1e-8)
    with pytest.raises(RuntimeError, match="cannot pass through equations with steps"):
        jax.grad(lambda y: solution(y).coef[0])(data["y"])


def generate(key):
    x, noise = jax.random.normal(key, (2, 30, 3))
    return gj.Clusters({"x": jnp.stack([jnp.ones_like(x), x, x**2], -1), "y": 5 + x + noise})


@pytest.mark.slow
@pytest.mark.parametrize("width", [None, 4])
def test_a_study_finds_the_steps_and_equals_its_fits(width):
    study = gj.Study(generate, quantile_equation(0.5), {"x": gj.Target([0, 1, 0], 1.0)}, ["kc_stack/welch"])
    result = study.run(4, batch_width=width)
    assert "induced smoothing" in " ".join(str(result.summary()).split())
    for replicate, row in enumerate(result.replicates().itertuples()):
        columns = {name: np.concatenate(each) for name, each in study.data(replicate=replicate).columns.items()}
        fit = gj.fit(quantile_equation(0.5, smooth=False), columns | {"g": np.repeat(np.arange(30), 3)}, cluster="g")
        expected = fit.summary("kc_stack", "welch").frame.iloc[1]
        assert_allclose(
            [row.estimate, row.variance**0.5, row.df], expected[["estimate", "std_error", "df"]].astype(float)
        )


@pytest.mark.slow
def test_a_study_warns_of_the_jackknife_and_joins_models_with_steps():
    def two(key):
        return {"a": generate(key), "b": generate(key)}

    model = gj.models.Joint({"a": median(), "b": gj.Equation(lambda theta, row: row["y"] - theta, 0.0)})
    study = gj.Study(two, model, {"a": gj.Target([1, 0], 5.0)}, ["jackknife/normal", "wild"])
    with pytest.warns(gj.InferenceWarning, match="jackknife is not consistent"):
        first = study.run(2).replicates().iloc[0]
    y = np.sort(study.data()["a"].columns["y"], None)
    assert y[44] <= first["estimate"] <= y[45]
