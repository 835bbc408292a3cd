import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import gee_jax as gj
from gee_jax.inference.covariances import COVARIANCES
from gee_jax.inference.max_t import MaxT, many_tails
from tests import dense, samples

FRAME = samples.visits()
PARENTS = ["sandwich", "kc", "md", "hc4", "fg"]


@pytest.mark.parametrize(
    ("cov", "delta", "smoothing"),
    [
        ("CR0", 0, 0),
        ("hc2", 1, 0),
        ("HC3", 2, 0),
        ("Cribari-Neto", None, 0),
        ("kc_smooth", 1, 1),
        ("md_smooth", 2, 1),
        ("hc4_smooth", None, 1),
        (gj.Leverage(power=2.6, smoothing=3), 2.6, 3),
    ],
)
def test_covariances_equal_their_hat_matrix_definitions(cov, delta, smoothing):
    fit = samples.poisson_fit()
    parts = dense.exchangeable_poisson(FRAME, samples.design(FRAME), fit.theta)
    assert_allclose(fit.cov(cov), dense.hat_matrix_covariance(parts, delta, smoothing), rtol=1e-9)


@pytest.mark.parametrize("fitted", [samples.poisson_fit, samples.stack_fit])
def test_every_kernel_equals_the_dense_definition(fitted):
    fit = fitted()
    contrast = np.eye(len(fit.coef))[-1] + 0.3 * np.eye(len(fit.coef))[-2]
    kernels = ["fg", "fg_empirical", "pan_wall", "welch", *["satterthwaite"] * (fitted is samples.poisson_fit)]
    table = fit.compare(contrast, [(cov, df) for cov in PARENTS for df in kernels]).frame
    for method, row in table.iterrows():
        cov, df = method.split("/")
        assert_allclose(row["std_error"] ** 2, contrast @ dense.covariance(fit.scores, fit.omegas, cov) @ contrast)
        assert_allclose(row["df"], dense.degrees_of_freedom(fit.scores, fit.omegas, contrast, cov, df), rtol=1e-8)


def test_scaled_sandwiches_and_counted_df():
    fit, n = samples.poisson_fit(), len(FRAME)
    (k, p), bread = fit.scores.shape, np.linalg.inv(fit.bread)
    plain, c = dense.covariance(fit.scores, fit.omegas, "sandwich"), (n - 1) * k / ((n - p) * (k - 1))
    deleted = np.array([np.linalg.solve(fit.bread - o, u) for o, u in zip(fit.omegas, fit.scores, strict=True)])
    expected = {
        "model/normal": (bread, np.inf),
        "cr1/clusters": (plain * k / (k - 1), k - 1),
        "hc1/residual": (plain * k / (k - p), k - p),
        "mbn/rows": (c * plain + min(0.5, p / (k - p)) * max(1, c * np.trace(plain @ fit.bread) / p) * bread, n - p),
        "jackknife_approx/7.5": ((k - p) / k * deleted.T @ deleted, 7.5),
    }
    table = fit.compare("a", list(expected)).frame
    assert_allclose(table["std_error"] ** 2, [matrix[2, 2] for matrix, _ in expected.values()])
    assert_allclose(table["df"], [df for _, df in expected.values()])


def test_hotelling_equals_the_dense_definition():
    fit, contrasts = samples.poisson_fit(), np.array([[0, 1, 0], [0, 1, 2.0]])
    eta, estimate = dense.hotelling_eta(fit.omegas, contrasts), contrasts @ fit.coef
    form = estimate @ np.linalg.solve(contrasts @ fit.cov("kc").to_numpy() @ contrasts.T, estimate)
    row = fit.joint_test(contrasts, "kc", "hotelling").frame.iloc[0]
    statistic = (eta - 1) * form / (2 * eta)
    assert_allclose(row[["statistic", "df", "p_value"]], [statistic, eta - 1, stats.f.sf(statistic, 2, eta - 1)])


def test_minque_and_heteroscedastic_errors_of_least_squares():
    fit, x = gj.glm("y ~ x + a", FRAME), samples.design(FRAME)
    peer, solver = sm.OLS(FRAME["y"], x).fit(), np.linalg.pinv(x)
    variances = np.linalg.solve((np.eye(len(x)) - x @ solver) ** 2, peer.resid**2)
    assert_allclose(fit.cov("minque"), solver * variances @ solver.T)
    assert_allclose(fit.se("HC3"), peer.HC3_se)
    assert_allclose(fit.influence().frame["cooks_distance"], peer.get_influence().cooks_distance[0])


def test_negative_minque_variance_is_named():
    data = {"x": [0.0, 0.1, 0.2, 0.1, 0.0, 3.0, 3.2], "y": [3.0, -3, 2, -2, 0, 1, 1.0]}
    data["z"] = np.array(data["x"]) - 3.1
    data["y"][5:] = np.polyval(np.polyfit(data["x"][:5], data["y"][:5], 0), data["x"][5:])
    x = np.column_stack([np.ones(7), data["z"]])
    solver = np.linalg.pinv(x)
    residuals = data["y"] - x @ solver @ data["y"]
    assert (solver**2 @ np.linalg.solve((np.eye(7) - x @ solver) ** 2, residuals**2))[0] < 0
    with pytest.warns(gj.InferenceWarning, match="negative for 'Intercept'"):
        assert np.isnan(gj.glm("y ~ z", data).se("minque")["Intercept"])


def test_fay_graubard_at_its_bound_warns():
    fit = gj.gee("count ~ x + a", FRAME.assign(x=FRAME["x"] + 2000), **samples.POISSON)
    with pytest.warns(gj.InferenceWarning, match="Centre the covariates"):
        matrix = fit.cov("fg")
    assert_allclose(matrix, dense.covariance(fit.scores, fit.omegas, "fg"), rtol=1e-5)


def test_leverage_of_one_spares_the_estimable_contrasts():
    alone = FRAME.assign(a=FRAME["id"] == 0, id="c" + FRAME["id"].astype(str))
    fit, x = gj.glm("y ~ x + a", alone, cluster="id"), samples.design(alone)
    solver, variance = np.linalg.pinv(x), 0
    for rows in alone.groupby("id").indices.values():
        rest = np.eye(len(rows)) - x[rows] @ solver[:, rows]
        variance += (solver[1, rows] @ np.linalg.pinv(rest, 1e-10) @ fit.residuals().to_numpy()[rows]) ** 2
    with pytest.warns(gj.InferenceWarning, match="'a' cannot be estimated without cluster 'c0'"):
        table = fit.compare("a", ["sandwich/normal", "kc/fg"]).frame
        errors, refitted = fit.se("md"), fit.se("jackknife")
    assert table["p_value"].isna().all() and np.isnan(errors["a"]) and np.isnan(refitted["a"])
    assert_allclose(errors["x"] ** 2, variance)
    assert_allclose(refitted["x"] ** 2, variance * 21 / 24)


def test_own_covariance_function_sees_exactly_the_clusters():
    def scaled(solution):
        return gj.covariance(solution) * len(solution.scores) / (len(solution.scores) - 1)

    assert_allclose(samples.poisson_fit().cov(scaled), samples.poisson_fit().cov("cr1"))


@pytest.mark.parametrize(
    ("fitted", "cov", "df", "message"),
    [
        (samples.poisson_fit, "model", "fg", "spread of a sandwich"),
        (samples.poisson_fit, "kc", "hotelling", "joint_test"),
        (samples.poisson_fit, "minque", "fg", "one row per cluster"),
        (samples.poisson_fit, "sandwhich", "fg", "Did you mean 'sandwich'"),
        (samples.poisson_fit, "md", -1, "positive number"),
        (samples.stack_fit, "model", "normal", "information=True"),
        (samples.stack_fit, "kc", "satterthwaite", "information=True"),
    ],
)
def test_senseless_pairings_are_refused_with_the_reason(fitted, cov, df, message):
    with pytest.raises(gj.DataError, match=message):
        fitted().summary(cov, df)


def test_model_covariance_defaults_to_the_normal():
    assert np.isinf(samples.poisson_fit().summary("model").frame["df"]).all()


NEED_MORE = ("minque", "jackknife", "jackknife_one_step", "bootstrap", "cr2", "pan", "gosho", "wang_long")
FROM_SCORES = [name for name in COVARIANCES if name not in NEED_MORE]


@settings(max_examples=8)
@given(st.integers(0, 2**32))
def test_reordering_and_linear_change_of_parameters(seed):
    fit, rng = samples.poisson_fit(), np.random.default_rng(seed)
    change = (np.eye(3) + 0.3 * rng.normal(size=(3, 3))) * 10.0 ** rng.integers(-5, 5, 3)
    order, contrast = rng.permutation(len(fit.scores)), rng.normal(size=3)
    methods = [f"{cov}/{'normal' if cov == 'model' else 'fg'}" for cov in FROM_SCORES if cov != "fg"]

    def results(change, order):
        scores, omegas = fit.scores[order] @ change, change.T @ fit.omegas[order] @ change
        other = gj.from_scores(np.linalg.solve(change, fit.coef), scores, omegas, information=True)
        return other.compare(contrast @ change, methods).frame

    assert_allclose(results(change, order), results(np.eye(3), np.sort(order)), rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("df", [np.inf, 6])
def test_max_t_of_independent_and_of_pairwise_contrasts(df):
    pairwise = np.array([np.eye(4)[j] - np.eye(4)[k] for j in range(4) for k in range(j)])
    quantile = MaxT.of(pairwise @ pairwise.T / 2, df, 0.95).quantile(0.95)
    assert_allclose(quantile, stats.studentized_range.ppf(0.95, 4, df) / 2**0.5, atol=1e-3)
    assert_allclose(
        many_tails(np.array([quantile]), (pairwise @ pairwise.T / 2)[None], np.array([df])), 0.05, atol=1e-3
    )


def test_simultaneous_intervals_for_independent_contrasts_equal_sidak():
    scores = np.vstack([np.eye(4), -np.eye(4)] * 2)
    fit = gj.from_scores([1, 2, 3, 5.0], scores, np.tile(np.eye(4) / 16, (16, 1, 1)))
    table, single = fit.simultaneous(df="normal").frame, 2 * stats.norm.sf(fit.coef / 2)
    assert_allclose((table["conf_high"] - table["estimate"]) / 2, stats.norm.ppf((1 + 0.95**0.25) / 2), atol=1e-3)
    assert_allclose(table["p_value"], 1 - (1 - single) ** 4, atol=5e-4)
    stepped = fit.simultaneous(df="normal", adjust="step_down").frame["p_value"]
    assert_allclose(stepped, 1 - (1 - single) ** np.arange(1, 5), atol=5e-4)
