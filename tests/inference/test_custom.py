"""A user's copies of kc, fg and satterthwaite give the built-in numbers wherever a method is accepted."""

import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.engine import solution as solutions
from gee_jax.inference import custom, record
from gee_jax.inference.df import DEGREES_OF_FREEDOM
from gee_jax.sweep import padding
from tests import dense, samples


@dataclass
class Power(gj.Covariance):
    exponent: float = -0.5

    def adjustment(self, cluster, solution):
        return cluster.power(self.exponent)


class Diagonal(gj.Covariance):
    def __init__(self, bound=0.75):
        self.bound = bound

    def adjustment(self, cluster, solution):
        return jnp.diag((1 - jnp.minimum(self.bound, jnp.diag(cluster.leverage))) ** -0.5)


class CribariNeto(gj.Covariance):
    def adjustment(self, cluster, solution):
        share = (solution.sizes > 0).sum() * jnp.trace(cluster.leverage) / len(cluster.score)
        return cluster.power(-jnp.minimum(4, share) / 2) * cluster.size / cluster.size  # NaN for an empty cluster


class ByScipy(gj.Covariance):
    def adjustment(self, cluster, solution):
        return scipy.linalg.fractional_matrix_power(np.eye(len(cluster.score)) - cluster.leverage, -0.5)


def satterthwaite(solution, contrast, adjustments):
    inverse = jnp.linalg.inv(solution.bread)
    m = jnp.einsum("a,ab,kbc->kc", contrast, inverse, adjustments)
    u, v = jnp.einsum("ka,kab,bc->kc", m, solution.omegas, inverse), jnp.einsum("kab,kb->ka", solution.omegas, m)
    s = jnp.diag((m * v).sum(1)) - u @ v.T - v @ u.T + u @ solution.bread @ u.T
    return jnp.maximum(1, jnp.trace(s) ** 2 / jnp.trace(s @ s))


class Satterthwaite(gj.DegreesOfFreedom):
    def degrees(self, solution, contrast, adjustments):
        return satterthwaite(solution, contrast, adjustments)


@dataclass
class Fewer(gj.DegreesOfFreedom):
    by: float = 1.0

    def degrees(self, solution, contrast, adjustments):
        return len(solution.scores) - self.by


def with_adjustment(function):
    return type("Own", (gj.Covariance,), {"adjustment": lambda self, cluster, solution: function(cluster)})()


def numbers(table):
    return table.frame.select_dtypes("number").to_numpy(float)


def assert_pairs_agree(values, rtol=1e-7):
    assert np.isfinite(values).all()
    assert_allclose(values[::2], values[1::2], rtol=rtol)


def other_fit():
    return gj.gee("count ~ x + a", samples.visits().assign(x=lambda d: d["x"] + 0.1 * d["w"]), **samples.POISSON)


def by_year():
    """The solver conditions this design."""
    return gj.gee("count ~ x + a", samples.visits().assign(x=lambda d: 20_240 + d["x"]), **samples.POISSON)


QUESTIONS = {
    "summary": lambda fit, *method: fit.summary(*method),
    "test": lambda fit, *method: fit.test("x - a = 0.1", *method),
    "joint_test": lambda fit, *method: fit.joint_test(["x", "a"], *method),
    "anova": lambda fit, *method: fit.anova(*method),
    "score_test": lambda fit, *method: fit.score_test("a", *method),
    "simultaneous": lambda fit, *method: fit.simultaneous(["x", "a"], *method),
    "predict": lambda fit, *method: fit.predict(samples.visits().head(3), *method),
    "means": lambda fit, *method: fit.means("a").summary(*method),
    "effects": lambda fit, *method: fit.effects("a").score_test(np.ones(1), *method),
    "transform": lambda fit, *method: fit.transform(lambda theta: jnp.exp(theta["mean"][1:])).summary(*method),
    "pool": lambda fit, *method: gj.pool([fit, other_fit()]).summary(*method),
    "side_by_side": lambda fit, *method: gj.side_by_side([fit, fit], *method),
    "compare": lambda fit, *method: fit.compare("a", [method]),
    "conditioned": lambda fit, *method: by_year().summary(*method),
}


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize(("own", "name"), [(Power(), "kc"), (Diagonal(), "fg")])
def test_copies_answer_every_question_alike(question, own, name):
    ask, fit = QUESTIONS[question], samples.poisson_fit()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The Fay-Graubard bound")
        expected = numbers(ask(fit, name, "satterthwaite"))
    for method in ((own, "satterthwaite"), (own, Satterthwaite())):
        assert_allclose(numbers(ask(fit, *method)), expected, rtol=1e-5 if question == "conditioned" else 1e-8)


@pytest.mark.parametrize("df", DEGREES_OF_FREEDOM)
def test_the_same_adjustment_gets_the_same_df(df):
    fit = samples.poisson_fit()
    for own in (Power(), ByScipy()):
        assert_allclose(numbers(fit.joint_test(["x", "a"], own, df)), numbers(fit.joint_test(["x", "a"], "kc", df)))


def test_hotellings_test_is_not_given_for_a_biased_adjustment():
    with pytest.warns(gj.InferenceWarning, match="df='hotelling' does not exist"):
        assert np.isnan(samples.poisson_fit().joint_test(["x", "a"], Power(-1), "hotelling").frame["p_value"]).all()


def test_an_adjustment_equals_the_dense_definition_with_nuisance_blocks():
    fit = gj.fit(samples.weighting_stack(nuisance=True), samples.observational(), cluster="site")
    for own, name in ((Power(), "kc"), (Diagonal(), "fg"), (CribariNeto(), "hc4")):
        assert_allclose(fit.cov(own), dense.covariance(fit.scores, fit.omegas, name))


def test_joined_fits_take_them_too():
    fit = gj.joint({"one": samples.poisson_fit(), "two": other_fit()})
    for own, name in ((Power(), "kc"), (Diagonal(), "fg")):
        assert_allclose(numbers(fit.summary(own, "welch")), numbers(fit.summary(name, "welch")))
        expected = [dense.degrees_of_freedom(fit.scores, fit.omegas, row, name, "satterthwaite") for row in np.eye(6)]
        assert_allclose(fit.summary(own, satterthwaite).frame["df"], expected)


def test_a_large_fit_is_taken_in_chunks(monkeypatch):
    for module in (record, solutions):
        monkeypatch.setattr(module, "matrices_at_once", lambda _: 7)
    monkeypatch.setattr(custom, "_ONE_BY_ONE", 0)
    fit, methods = samples.poisson_fit(), [(Diagonal(), satterthwaite), "fg/satterthwaite", ByScipy(), "kc"]
    assert_pairs_agree(numbers(fit.compare("a", methods)))
    solution = gj.solve(gj.models.GLM("poisson"), samples.counts())
    assert_allclose(
        gj.degrees_of_freedom(solution, [0, 1], "welch", Diagonal()),
        gj.degrees_of_freedom(solution, [0, 1], "welch", "fg"),
    )


def test_a_leverage_of_one_is_treated_as_by_kc():
    fit = gj.glm("y ~ x + a", samples.visits().assign(a=lambda d: 1.0 * (d["id"] == 0)), cluster="id")
    with pytest.warns(gj.InferenceWarning, match="Leverage of one"):
        own, built_in = fit.summary(Power()), fit.summary("kc")
    assert np.isnan(own.frame.loc["a", "std_error"])
    assert_allclose(numbers(own), numbers(built_in))


@pytest.mark.slow
def test_a_resampled_fit_follows_the_settings():
    fit, own = samples.fit_model("cluster_weighted_gee", samples.visits(), resamples=20), Power(-1)
    for own.exponent, name in ((-1, "md"), (-0.5, "kc")):
        assert_allclose(numbers(fit.summary(own)), numbers(fit.summary(name)))


def test_a_matrix_may_build_on_the_adjustment_and_keeps_its_df():
    class Doubled(Power):
        default_df = "satterthwaite"

        def matrix(self, solution):
            return 2 * super().matrix(solution)

    fit = samples.poisson_fit()
    own, kc = fit.summary(Doubled()).frame, fit.summary("kc", "satterthwaite").frame
    assert_allclose(own["std_error"], 2**0.5 * kc["std_error"])
    assert_allclose(own["df"], kc["df"])
    solution = gj.solve(gj.models.GLM("poisson"), samples.counts())
    assert_allclose(gj.covariance(solution, Doubled()), 2 * gj.covariance(solution, "kc"))


@pytest.mark.parametrize("cov", ["model", "sandwich", "md_stack", gj.NeweyWest(1)])
def test_a_df_method_sees_exactly_the_clusters_under_any_covariance(cov):
    assert (samples.poisson_fit().summary(cov, Fewer()).frame["df"] == 23).all()


def test_on_arrays_and_under_jit_settings_are_followed():
    solution, cov, df = gj.solve(gj.models.GLM("poisson"), samples.counts()), Diagonal(), Fewer()
    for cov.bound, df.by in ((0.75, 1.0), (0.05, 3.0)):
        assert_allclose(gj.covariance(solution, cov), gj.covariance(solution, gj.FayGraubard(cov.bound)))
        assert gj.degrees_of_freedom(solution, [0, 1], df) == 12 - df.by

    def both(cov, df):
        return jax.jit(lambda each: (gj.covariance(each, cov), gj.degrees_of_freedom(each, np.eye(2), df, cov)))

    assert_allclose(*(np.vstack(both(*each)(solution)) for each in ((Power(), satterthwaite), ("kc", "satterthwaite"))))
    exported = jax.export.export(both(Power(), Fewer()), platforms=["cuda"])(solution)
    assert "callback" not in exported.mlir_module()


def test_a_fit_follows_the_settings_and_names_them():
    fit, own = samples.poisson_fit(), Power()
    for own.exponent, name in ((-0.5, "kc"), (-1, "md")):
        table = fit.compare("a", [(own, Fewer(2)), (name, 22), (Diagonal(), satterthwaite), "fg/satterthwaite"])
        assert_pairs_agree(numbers(table))
        assert list(table.frame.index[::2]) == [f"Power(exponent={own.exponent})/Fewer(by=2)", "Diagonal/satterthwaite"]


def trial(key):
    """Its design needs conditioning, and some clusters are empty."""
    x, noise, chance = jax.random.normal(key, (3, 11, 3))
    return gj.Clusters({"x": 20_240 + x, "y": x + noise}, (chance > -1) & (chance[:, :1] > -1))


def study(methods):
    return gj.Study(trial, gj.Regression("y ~ x"), {"x": gj.Target("x", truth=1)}, methods)


def test_a_study_gives_the_built_in_numbers():
    methods = [(Power(), satterthwaite), "kc/satterthwaite", (Diagonal(), "welch"), "fg/welch", CribariNeto(), "hc4"]
    assert_pairs_agree(study(methods).run(6).replicates()[["variance", "df"]].to_numpy(), 1e-5)


@pytest.mark.parametrize("group_rows", [padding._GROUP_ROWS, 1])
def test_a_studys_padding_does_not_reach_a_df_method(monkeypatch, group_rows):
    def generate(key):
        y, x = jax.random.normal(key, (2, 11, 9))
        mask = np.arange(9)[None, :] < np.array([2, 9, 2, 2, 2, 9, 2, 2, 2, 2, 2])[:, None]
        return gj.Clusters({"y": y, "x": jnp.stack([jnp.ones_like(x), x], axis=2)}, mask)

    monkeypatch.setattr(padding, "_GROUP_ROWS", group_rows)
    methods = [("kc_stack", Fewer()), "kc_stack/clusters", ("kc", satterthwaite), "kc/satterthwaite"]
    found = gj.Study(generate, gj.models.GEE(), {"x": gj.Target([0, 1])}, methods).run(4).replicates()
    assert_pairs_agree(found["df"].to_numpy())


def test_calibrate_gives_the_built_in_numbers():
    methods = [(Power(), Satterthwaite()), "kc/satterthwaite", Diagonal(), "fg"]
    table = samples.poisson_fit().calibrate("a", 20, methods=methods)
    assert_pairs_agree(table.frame[["rejection", "width", "p_value", "calibrated_p_value"]].to_numpy())


def test_a_run_folder_notices_a_changed_setting(tmp_path):
    class Counted(gj.DegreesOfFreedom):
        by = 1.0
        degrees = Fewer.degrees

    cov, df = Diagonal(), Counted()
    own = study([(cov, df)])
    first = own.run(4, out=tmp_path)
    assert_allclose(own.run(4, out=tmp_path).replicates()["df"], first.replicates()["df"])
    for cov.bound, df.by in ((0.1, 1.0), (0.75, 2.0)):
        with pytest.raises(gj.DataError, match="computes something else"):
            own.run(8, out=tmp_path)
    assert_allclose(own.run(4).replicates()["df"], first.replicates()["df"] - 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # Dask warns as it closes
def test_a_dask_worker_runs_them():
    from distributed import Client, LocalCluster

    own = study([(Power(), satterthwaite), "kc/satterthwaite"])
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client:
        assert_pairs_agree(own.run(6, executor=client).replicates()[["variance", "df"]].to_numpy(), 1e-5)


class Misnamed(gj.Covariance):
    def adjustment(self, leverage):
        return leverage


@pytest.mark.parametrize(
    ("cov", "df", "message"),
    [
        (Power, "fg", r"cov needs an instance, not a class: call Power\("),
        ("kc", Fewer, r"df needs an instance, not a class: call Fewer\("),
        (gj.Covariance(), "fg", "must define adjustment"),
        ("kc", gj.DegreesOfFreedom(), "must define degrees"),
        (Misnamed(), "fg", r"Misnamed.adjustment must be a function that takes \(cluster, solution\)"),
        ("kc", lambda solution: 3, r"takes \(solution, contrast, adjustments\)"),
        (with_adjustment(lambda cluster: cluster.score), "fg", r"of 'Own' returned shape \(3,\), not \(3, 3\)"),
        (with_adjustment(lambda cluster: None), "fg", "returned nothing"),
        (with_adjustment(lambda cluster: "kc"), "fg", "must return numbers"),
        (lambda solution: np.eye(2), "fg", r"returned shape \(2, 2\), not \(3, 3\)"),
        ("kc", lambda solution, contrast, adjustments: contrast, "not one number"),
        (Fewer(), "fg", "is a df method"),
        ("kc", Power(), "df must be"),
    ],
)
def test_mistakes_are_named(cov, df, message):
    with pytest.raises(gj.DataError, match=message):
        samples.poisson_fit().summary(cov, df)


@pytest.mark.parametrize(
    ("cov", "df", "message"),
    [
        (with_adjustment(lambda cluster: jnp.log(cluster.leverage - 1)), "fg", "adjustment is not finite"),
        (with_adjustment(lambda cluster: 1j * np.eye(3)), "fg", "adjustment is not finite"),
        (lambda solution: np.full((3, 3), np.nan), "fg", "not finite"),
        ("kc", Fewer(24), "does not exist"),
        ("kc", Fewer(np.nan), "does not exist"),
    ],
)
def test_a_missing_number_is_nan_with_a_warning(cov, df, message):
    with pytest.warns(gj.InferenceWarning, match=message):
        assert samples.poisson_fit().summary(cov, df).frame["p_value"].isna().all()


def test_rounding_in_the_users_coordinates_gives_no_wrong_number():
    frame = samples.visits().assign(year=lambda d: 2024 + d["x"])
    fit = gj.glm("y ~ year + I(year**2) + I(year**3)", frame, cluster="id")
    with pytest.warns(gj.InferenceWarning, match="centre the covariates"):
        assert fit.se(ByScipy()).isna().all()
    with pytest.warns(gj.InferenceWarning, match="df='satterthwaite' does not exist"):
        assert fit.summary("kc", satterthwaite).frame["df"].isna().all()
    assert (fit.summary("kc", Fewer()).frame["df"] == 23).all()


def test_numpy_is_refused_where_the_code_is_compiled():
    with pytest.raises(gj.DataError, match=r"'ByScipy' is compiled here\. Write it with jax\.numpy"):
        study([ByScipy()]).run(2)
