import inspect
import math
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from delicatessen import GMMEstimator, MEstimator, estimating_equations as ee
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import gee_jax as gj
from benchmarks import peer_equations
from tests.estimators import delicatessen_cases as cases

pytestmark = pytest.mark.filterwarnings("ignore:The estimating equation:UserWarning")  # delicatessen's own

RNG, N = np.random.default_rng(0), 120
CLINIC = RNG.permutation(np.arange(N) % 12)
ONE, Z, YEAR, INCOME = np.ones(N), RNG.normal(size=N), 1.0 * RNG.integers(1995, 2020, N), RNG.uniform(1e4, 1e5, N)
X = np.c_[ONE, Z]
A = 1.0 * (RNG.random(N) < expit(Z))
Y = 1 + A + Z + RNG.normal(size=12)[CLINIC] + RNG.normal(size=N)
COUNT = 1.0 * RNG.poisson(np.exp(1 + 0.3 * Z))
TABLE = {"y": Y, "a": A, "z": Z, "count": COUNT, "clinic": CLINIC}


def poisson(theta):
    return (COUNT - np.exp(X @ theta)) * X.T


def weighted(theta):
    """The propensity's two coefficients lie on either side of the mean of the treated."""
    chance = expit(theta[0] + theta[2] * Z)
    return A - chance, A / chance * (Y - theta[1]), (A - chance) * Z


def surplus(theta):
    return (Y - X @ theta) * np.c_[X, Z**3].T


@pytest.fixture(scope="module")
def ours():
    return gj.from_psi(weighted, [0, 0, 0], cluster=CLINIC, names=["b0", "mean", "b1"], nuisance=[0, 2])


@pytest.fixture(scope="module")
def traced():
    def chance(theta, row):
        return 1 / (1 + jnp.exp(-theta["b"][0] - theta["b"][1] * row["z"]))

    system = gj.stack(
        b=gj.Equation(lambda t, r: (r["a"] - chance(t, r)) * jnp.array([1, r["z"]]), [0, 0], nuisance=True),
        mean=gj.Equation(lambda t, r: r["a"] / chance(t, r) * (r["y"] - t["mean"]), 0.0),
    )
    return gj.fit(system, TABLE, cluster="clinic")


def assert_same_table(found, expected, rtol=1e-6):
    assert_allclose(*(each.frame.select_dtypes("number").to_numpy() for each in (found, expected)), rtol, 1e-9)


SLOW_IN_DELICATESSEN = ("probit", "tobit", "beta")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW_IN_DELICATESSEN)) for name in cases.SMOOTH]
)
def test_delicatessen_gives_the_same_for_its_own_equations(name):
    psi, init = cases.SMOOTH[name]
    peer = MEstimator(lambda theta: psi(theta), np.array(init, float))
    peer.estimate(deriv_method="capprox", dx=1e-6)
    fit, errors = gj.from_psi(psi, init), np.sqrt(peer.variance.diagonal())
    assert_allclose((fit.coef - peer.theta) / errors, 0, atol=1e-6)
    assert_allclose(fit.cov() / np.outer(errors, errors), peer.variance / np.outer(errors, errors), atol=1e-6)


def test_every_built_in_equation_is_among_the_cases():
    text = inspect.getsource(cases) + inspect.getsource(peer_equations)
    assert [name for name in dir(ee) if name.startswith("ee_") and f"ee.{name}(" not in text] == []


@pytest.mark.parametrize("mean", [np.exp, expit])
@pytest.mark.parametrize(
    "columns",
    [[YEAR, Z, YEAR * Z], [YEAR, YEAR**2], [INCOME, INCOME**2], [1e-9 * Z], [1e10 * Z], [1e12 * Z], [1e4 + Z]],
)
def test_scale_and_centre_do_not_matter(mean, columns):
    design, y = np.column_stack([ONE, *columns]), COUNT if mean is np.exp else A
    fit = gj.from_psi(lambda theta: (y - mean(design @ theta)) * design.T, np.zeros(design.shape[1]))
    size, fitted = np.abs(design).max(0), mean(design @ fit.theta)
    q, r = np.linalg.qr(design / size)
    bread = (q.T * (fitted if mean is np.exp else fitted * (1 - fitted))) @ q
    influences = np.linalg.solve(r, np.linalg.solve(bread, (y - fitted) * q.T)) / size[:, None]
    assert_allclose(fit.se(), np.linalg.norm(influences, axis=1), 2e-4)
    assert_allclose(influences.sum(1) / fit.se(), 0, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_kink_has_its_exact_derivative_from_a_start_where_every_row_is_clipped(unit):
    y, design = unit * (Y + 100), np.c_[ONE, YEAR]
    fit = gj.from_psi(lambda theta: np.clip(y - design @ theta, -unit, unit) * design.T, [0, 0])
    inside = np.abs(y - design @ fit.theta) < unit
    assert_allclose(fit.omegas, inside[:, None, None] * design[:, :, None] * design[:, None, :], 1e-6)


def test_steps_recover_from_a_wild_trial():
    """The first Newton step overshoots so far that one row outweighs the rest, and two columns look alike."""
    table = peer_equations.table(4)
    fit = gj.from_psi(lambda theta: peer_equations.CASES["Poisson, large means"].peer(theta, table), [0, 0, 0])
    assert_allclose(np.exp(table["x"] @ fit.theta) @ table["x"], table["cost"] @ table["x"])


def test_a_ratio_waits_for_its_means_and_an_exception_marks_the_edge_of_the_domain():
    def psi(theta):
        return INCOME - theta[0], COUNT - theta[1], ONE * (np.log(theta[0] / theta[1]) - theta[2])

    assert_allclose(gj.from_psi(psi, [0, 0, 0]).theta[2], np.log(INCOME.mean() / COUNT.mean()))
    assert_allclose(gj.from_psi(lambda theta: Z - math.log(theta[0]), [50]).theta, np.exp(Z.mean()))


BUFFER = np.empty((2, N))


@pytest.mark.parametrize(
    "form",
    [
        tuple,
        lambda values: values.tolist(),
        lambda values: [values[:1], pd.Series(values[1], index=np.arange(N)[::-1])],
        pd.DataFrame,
        np.asfortranarray,
        np.ma.masked_invalid,
        lambda values: np.add(values, 0, out=BUFFER),
    ],
)
def test_the_result_may_have_any_form(form):
    assert_allclose(gj.from_psi(lambda theta: form(poisson(theta)), (0, 0)).cov(), gj.from_psi(poisson, [0, 0]).cov())


def test_a_small_fit_and_its_corrections_compile_nothing(compilations):
    fit = gj.from_psi(weighted, pd.Series({"b0": 0, "mean": 0, "b1": 0}), cluster=CLINIC, nuisance=["b0", "b1"])
    fit.summary(), fit.summary("kc_stack"), fit.influence(), fit.score_test("mean = 2"), fit.se("jackknife")
    gj.from_psi(surplus, [0, 0]).overidentification()
    assert not compilations


def test_corrections_are_those_of_the_same_stack_in_jax(ours, traced):
    assert_allclose(ours.theta, [traced.theta["b"][0], traced.theta["mean"], traced.theta["b"][1]])
    assert list(ours.coef.index) == ["mean"]
    assert_same_table(ours.compare("mean"), traced.compare("mean"))
    assert_same_table(ours.influence(), traced.influence())
    assert_same_table(ours.score_test("mean = 2", "md"), traced.score_test("mean = 2", "md"))
    assert_same_table(ours.wild_test("mean = 2"), traced.wild_test("mean = 2"))
    ratios = ours.transform(lambda t: t[1] / t["b1"] if isinstance(t, dict) else t[1] / t[2])
    assert_same_table(ratios.summary("kc"), traced.transform(lambda t: t["mean"] / t["b"][1]).summary("kc"))


def test_a_jackknife_is_that_of_fits_without_each_cluster():
    def without(clinic):
        return np.linalg.lstsq(X[clinic != CLINIC], Y[clinic != CLINIC])[0]

    fit = gj.from_psi(lambda theta: (Y - X @ theta) * X.T, [0, 0], cluster=CLINIC)
    changes = np.array([without(clinic) - without(None) for clinic in range(12)])
    for name in ("jackknife", "jackknife_one_step"):
        assert_allclose(fit.cov(name), changes.T @ changes * 10 / 12, 1e-6)
    assert any("reweight the rows" in note for note in fit.summary("jackknife").notes)


@pytest.mark.slow
@pytest.mark.parametrize("cov", ["jackknife", "jackknife_one_step", gj.Bootstrap(30)])
def test_refits_are_those_of_the_same_stack_in_jax_alone_and_joined(ours, traced, cov):
    assert_allclose(ours.se(cov), traced.se(cov), 1e-6)
    other = gj.glm("count ~ z", pd.DataFrame(TABLE).query("clinic > 0"), family="poisson", cluster="clinic")
    assert_allclose(*(gj.joint({"a": each, "b": other}).cov(cov) for each in (ours, traced)), 1e-5)


@pytest.mark.slow
def test_a_joint_fit_is_that_of_the_same_stack_in_jax(ours, traced, tmp_path):
    other = gj.glm("count ~ z", pd.DataFrame(TABLE).query("clinic > 0"), family="poisson", cluster="clinic")
    found, expected = (gj.joint({"a": each, "b": other}) for each in (ours, traced))
    found.save(tmp_path / "joint.gj")
    for each in (found, gj.load(tmp_path / "joint.gj"), pickle.loads(pickle.dumps(found))):
        assert_same_table(each.summary("kc_stack"), expected.summary("kc_stack"))
    assert_same_table(found.score_test("a.mean = 8 * b.z"), expected.score_test("a.mean = 8 * b.z"))
    assert_same_table(found.wild_test("a.mean = 8 * b.z"), expected.wild_test("a.mean = 8 * b.z"))


def test_rows_of_a_sorted_table_keep_their_labels():
    table = pd.DataFrame(TABLE)
    other = table.sort_values("z")
    fits = {name: gj.from_psi(lambda t, d=d: d["y"] - t[0], [0]) for name, d in {"a": table, "b": other}.items()}
    assert_allclose(gj.joint(fits).cov(), np.full((2, 2), Y.var() / N))
    with pytest.raises(gj.DataError, match="and cluster have the same row labels in different orders"):
        gj.from_psi(lambda t: other["y"] - t[0], [0], cluster=table["clinic"])
    with pytest.raises(gj.DataError, match="another part of it have the same row labels"):
        gj.from_psi(lambda t: (other["y"] - t[0], table["z"] - t[1]), [0, 0])


def test_clusters_may_have_any_labels_and_several_ways():
    expected = gj.from_psi(poisson, [0, 0], cluster=CLINIC).se("md")
    text = pd.Series([f"site {each}" for each in CLINIC], index=np.arange(N)[::-1])
    for labels in (
        text,
        text.astype("category"),
        list(text),
        pd.to_datetime(CLINIC, unit="D"),
        list(zip(CLINIC, text, strict=True)),
    ):
        assert_allclose(gj.from_psi(poisson, [0, 0], cluster=labels).se("md"), expected)
    ways = pd.DataFrame({"clinic": CLINIC, "year": YEAR})
    each = [gj.from_psi(poisson, [0, 0], cluster=labels).cov() for labels in (CLINIC, YEAR, CLINIC + 100 * YEAR)]
    assert_allclose(gj.from_psi(poisson, [0, 0], cluster=ways).cov(), each[0] + each[1] - each[2])


def test_surplus_equations_are_solved_by_iterated_gmm(tmp_path):
    peer, fit = (
        GMMEstimator(surplus, [0.0, 0.0], overid_maxiter=50, overid_tolerance=1e-7),
        gj.from_psi(surplus, [0, 0]),
    )
    with pytest.warns():  # BFGS stops short of its own tolerance
        peer.estimate()
    assert_allclose(fit.coef, peer.theta, 1e-5)
    moments, slope = surplus(fit.theta), np.c_[X, Z**3].T @ X
    weight = np.linalg.inv(moments @ moments.T)
    assert_allclose(fit.cov(), np.linalg.inv(slope.T @ weight @ slope), 1e-7)
    profiled = gj.from_psi(surplus, [0, 0], nuisance=0)
    profiled.save(tmp_path / "moments.gj")
    for each in (fit, profiled, gj.load(tmp_path / "moments.gj")):
        assert_allclose(
            each.overidentification().frame[["statistic", "df"]], [[moments.sum(1) @ weight @ moments.sum(1), 1]]
        )
        assert_allclose(each.se().iloc[-1], fit.se().iloc[-1])


@pytest.mark.slow
def test_refits_of_surplus_equations_weight_them_afresh():
    moments = gj.Moments(lambda t, r: (r["y"] - t[0] - t[1] * r["z"]) * jnp.array([1, r["z"], r["z"] ** 3]), [0, 0])
    fits = gj.from_psi(surplus, [0, 0], cluster=np.arange(N) % 40), gj.fit(moments, TABLE, cluster=np.arange(N) % 40)
    for cov in ("kc", "jackknife", gj.Bootstrap(20)):
        assert_allclose(*(fit.se(cov) for fit in fits), 1e-5)


def test_a_saved_fit_keeps_its_corrections_and_a_pickled_one_its_refits(ours, tmp_path):
    ours.save(tmp_path / "psi.gj")
    loaded, unpickled = gj.load(tmp_path / "psi.gj"), pickle.loads(pickle.dumps(ours))
    for each in (loaded, unpickled):
        assert_allclose(each.theta, ours.theta)
        assert_same_table(each.summary("kc_stack"), ours.summary("kc_stack"))
    assert_same_table(unpickled.score_test("mean = 2"), ours.score_test("mean = 2"))
    with pytest.raises(gj.DataError, match="needs a refit"):
        loaded.se("jackknife")


def test_a_fit_outlives_a_change_in_the_data_but_does_not_refit():
    y = Y.copy()
    fit, same = (gj.from_psi(lambda t, y=y: (y - X @ t) * X.T, [0, 0], nuisance=slice(1)) for y in (y, Y))
    y[:] = y[::-1]
    assert_same_table(fit.summary("kc_stack"), same.summary("kc_stack"))
    for question in (lambda: fit.se("jackknife"), lambda: fit.wild_test("theta[1]")):
        with pytest.raises(gj.DataError, match="changed since the fit"):
            question()


def test_what_needs_more_than_psi_is_refused(ours):
    for question, reason in [
        (lambda: ours.se("model"), "model's variance"),
        (lambda: ours.se("cr2"), "residuals of one GEE"),
        (lambda: ours.calibrate("mean", generate=lambda *_: {}), "psi holds its own data"),
        (ours.overidentification, "more equations than parameters"),
        (ours.anova, "formula"),
    ]:
        with pytest.raises(gj.DataError, match=reason):
            question()


@pytest.mark.parametrize(
    "rough",
    [
        lambda theta: poisson(theta).round(5),
        lambda theta: poisson(theta.astype("float32")),
        lambda theta: poisson(theta).astype("float32"),
        lambda theta: poisson(theta) + 1e-4 * np.sin(1e9 * theta.sum() + np.arange(N)),
    ],
)
def test_slightly_noisy_values_get_longer_steps(rough):
    assert_allclose(gj.from_psi(rough, [0, 0]).se(), gj.from_psi(poisson, [0, 0]).se(), 2e-3)


def test_a_percentile_is_found_and_smoothed():
    psi, init = cases.STEPPED["percentile"]
    found, declared = gj.from_psi(psi, init), gj.from_psi(psi, init, smooth=False)
    assert np.mean(found.theta >= cases.Y) == 0.75
    assert ["induced smoothing" in " ".join(each.summary().notes) for each in (found, declared)] == [True, False]
    assert_same_table(found.summary("kc"), declared.summary("kc"))
    width = 1.25 * found.se().iloc[0]
    assert_allclose(found.bread, stats.norm.pdf(cases.Y, found.theta[0], width).sum(), 0.05)


def test_only_the_equations_with_steps_are_smoothed():
    psi, init = cases.STEPPED["positive mean deviation"]
    fit = gj.from_psi(psi, init)
    beyond = fit.theta[1] < cases.Y
    assert_allclose([beyond.mean(), fit.theta[0]], [0.5, 2 * np.mean(beyond * (cases.Y - fit.theta[1]))], 1e-8)
    assert_allclose(fit.omegas[:, 0], np.c_[np.ones(len(beyond)), 2 * beyond], atol=1e-6)
    assert not fit.omegas[:, 1, 0].any()


def test_a_step_is_found_beside_a_root_that_newton_steps_reach():
    fit = gj.from_psi(lambda theta: (Y - theta[0], (theta[0] < Y) - theta[1]), [0, 0])
    density = stats.norm.pdf(Y, Y.mean(), 1.25 * Y.std() / N**0.5).sum()
    assert_allclose(fit.theta, [Y.mean(), np.mean(Y.mean() < Y)])
    assert_allclose(fit.bread, [[N, 0], [density, N]], 0.05)


def test_a_difference_of_medians_follows_from_them():
    def medians(theta):
        return A * (0.5 - (theta[0] >= Y)), (1 - A) * (0.5 - (theta[1] >= Y))

    both = gj.from_psi(lambda theta: (*medians(theta), ONE * (theta[0] - theta[1] - theta[2])), [0, 0, 0])
    assert_allclose(both.se().iloc[2], gj.from_psi(medians, [0, 0]).test([1, -1]).frame["std_error"], 0.02)


def test_ties_at_a_step_are_warned_of():
    with pytest.warns(gj.InferenceWarning, match="tied.*bootstrap"):
        assert_allclose(gj.from_psi(lambda theta: 0.5 - (theta >= COUNT), [0]).theta, np.median(COUNT), atol=0.02)


@pytest.mark.slow
def test_steps_give_what_they_give_in_jax():
    median = gj.Equation(
        lambda t, r: (0.5 - (r["y"] <= t[0] + t[1] * r["z"])) * jnp.array([1, r["z"]]), [0, 0], smooth=False
    )
    expected = gj.fit(median, TABLE, cluster=np.arange(N) % 40)
    found = gj.from_psi(lambda theta: (0.5 - (X @ theta >= Y)) * X.T, [0, 0], cluster=np.arange(N) % 40)
    assert_allclose((found.theta - expected.theta) / found.se(), 0, atol=0.1)
    for cov in ("kc", "jackknife_one_step"):
        assert_allclose(found.se(cov), expected.se(cov), 0.03)
    assert_allclose(*(each.score_test("theta[1] = 1").frame["p_value"] for each in (found, expected)), atol=0.03)
    assert_allclose(found.se(gj.Bootstrap(30)), expected.se(gj.Bootstrap(30)), 0.1)


def changes_theta(theta):
    theta[0] = np.exp(theta[0])
    return COUNT - theta[0]


def changes_data(theta, y=Y.copy()):  # noqa: B008
    y -= theta[0]
    return y


@pytest.mark.parametrize(
    ("psi", "init", "options", "message"),
    [
        (lambda t: poisson(t).T, [0, 0], {}, "transposed"),
        (lambda t: surplus(t).T, [0, 0], {}, "transposed"),
        (lambda t: (Y - t)[:, None], [0], {}, "transposed"),
        (lambda t: poisson(t).sum(1), [0, 0], {}, "do not sum"),
        (lambda t: (Y - t[0], t[0] - t[1]), [0, 0], {}, "np.full"),
        (lambda t: Y - t[0], [0, 0], {}, "1 equation on 120 rows, and init has 2"),
        (lambda t: (Y - t)[t - 1 < Y], [0], {}, "rows must stay the same"),
        (lambda t: None, [0], {}, "returns None"),
        (
            lambda t: (Z - t[0], np.where(np.arange(N) % 70 == 3, np.nan, Y) - t[1]),
            [0, 0],
            {},
            "rows 3, 73 of equations 1",
        ),
        (lambda t: np.log(INCOME / t), [0], {}, "at init, in every row"),
        (changes_theta, [0], {}, "changes its argument"),
        (changes_data, [0], {}, "changes the data"),
        (lambda t: Y - t * RNG.normal(1, 0.1, N), [0], {}, "random numbers"),
        (lambda t: poisson(t) + 0.3 * np.sin(1e9 * t.sum() + np.arange(N)), [0, 0], {}, "does not settle.* digit"),
        (lambda t: Y - t + 0.1 * np.sin(1e8 * t), [0], {}, "does not settle.* digit"),
        (lambda t: (A - expit(t[0] + t[1] * Z + t[2] * (Z + 1))) * np.c_[X, Z + 1].T, [0] * 3, {}, "told apart"),
        (lambda t: (Z - t[1], Y - t[0]), [0, 0], {"nuisance": [1]}, "in the order of theta"),
        (lambda t: (0.5 - (t >= Y), 0.5 - (t >= Y + Z)), [0], {}, "need a derivative"),
        (lambda t: (Y - t, 0.5 - (t >= Y)), [0], {}, "need a derivative"),
        (surplus, [0, 0], {"smooth": False}, "need a derivative"),
        (poisson, [0, np.nan], {}, "finite numbers"),
        (poisson, [0, 0], {"names": ["a"]}, "2 distinct names"),
        (poisson, [0, 0], {"nuisance": [2]}, "from 0 to 1"),
        (poisson, [0, 0], {"nuisance": [True, True]}, "Every parameter"),
        (poisson, [0, 0], {"cluster": "clinic"}, "each of the 120 rows"),
        (poisson, [0, 0], {"cluster": CLINIC[1:]}, "each of the 120 rows"),
        (poisson, [0, 0], {"cluster": np.where(CLINIC, CLINIC, np.nan)}, "is missing in 10 rows"),
        (surplus, [0, 0], {"cluster": {"a": CLINIC, "b": YEAR}}, "Multiway"),
    ],
)
def test_a_fault_is_named(psi, init, options, message):
    with pytest.raises(gj.DataError, match=message):
        gj.from_psi(psi, init, **options)


@pytest.mark.parametrize(("design", "y"), [(X, Z > 0), (np.c_[X, Z > 1], np.maximum(A, Z > 1))])
def test_separation_is_named(design, y):
    with pytest.raises(gj.ConvergenceError, match="separation"):
        gj.from_psi(lambda theta: (y - expit(design @ theta)) * design.T, np.zeros(design.shape[1]))


@pytest.mark.parametrize("function", [np.exp, math.exp])
def test_an_equation_that_calls_numpy_is_shown_both_ways_on(function):
    with pytest.raises(gj.DataError, match=r"jax\.numpy.*gj\.from_psi"):
        gj.fit(gj.Equation(lambda theta, row: row["y"] - function(theta), 0.0), TABLE)
