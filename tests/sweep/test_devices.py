"""Everything lowers to CUDA without calling back to the host. No GPU is needed for that."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.generators import GENERATORS, cluster_trial
from gee_jax.inference.analysis import Analysis
from gee_jax.inference.covariances import COVARIANCES
from gee_jax.inference.dependent_clusters import Crossing, Multiway
from gee_jax.inference.df import DEGREES_OF_FREEDOM
from gee_jax.inference.matrices import LowRank
from gee_jax.inference.pairs import Method
from gee_jax.inference.record import Record
from gee_jax.sweep import refits
from gee_jax.sweep.side_by_side import stages_on
from tests import samples
from tests.crossing.cases import BLOCKS
from tests.samples import plan_of

KEY, ONES, m = jax.random.key(0), np.ones((6, 7)), gj.models


def assert_exports(fn, *args):
    assert_stays_on_device(jax.export.export(jax.jit(fn), platforms=["cuda"])(*args).mlir_module())


def assert_stays_on_device(text):
    assert not [name for name in re.findall(r"custom_call @(\w+)", text) if "callback" in name or "lapack" in name]


def test_the_check_fails_on_a_host_callback():
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_exports(lambda x: jax.pure_callback(np.sin, x, x), 1.0)


SYSTEMS = {
    "GEE": [m.GEE("poisson", corr=corr) for corr in ("exchangeable", "ar1", "unstructured", "m-dependent")]
    + [m.GEE("binomial", corr="nested", firth=True)],
    "GLM": [m.GLM("binomial", "probit"), m.GLM("gamma", jnp.log)],
    "GEE3": [m.GEE3(corr="unstructured")],
    "AugmentedGEE": [m.AugmentedGEE()],
    "Clogit": [m.Clogit()],
    "ClusterWeightedGEE": [m.ClusterWeightedGEE()],
    "Cox": [m.Cox(sampling_weights=True)],
    "OrdinalGEE": [m.OrdinalGEE(3)],
    "MultinomialGEE": [m.MultinomialGEE(3)],
    "PairedGEE": [m.PairedGEE()],
    "Joint": [m.Joint({"one": m.GLM()})],
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", m.__all__)
def test_every_model_exports(name):
    columns = dict.fromkeys(["y", "a", "time", "event", "entry", "period"], ONES) | dict.fromkeys(
        ["x", "outcome_x"], np.ones((6, 7, 2))
    )
    clusters = gj.Clusters(columns | ({"sampling_weights": ONES} if name == "Cox" else {}), ONES)
    for system in SYSTEMS[name]:
        assert_exports(
            lambda data, system=system: gj.covariance(gj.solve(system, data)),
            {"one": clusters} if name == "Joint" else clusters,
        )


@pytest.mark.slow
@pytest.mark.parametrize("corr", ["mmrm", "stationary", "decay", "cohort"])
def test_the_models_of_trials_export(corr):
    system = m.GEE("gaussian" if corr == "mmrm" else "negative_binomial", corr=corr)
    columns = dict.fromkeys(["y", "time", "period", "subject"], ONES) | {"x": np.ones((6, 7, 2))}
    assert_exports(lambda data: gj.covariance(gj.solve(system, data)), gj.Clusters(columns, ONES))


def test_ready_blocks_export():
    system = gj.stack(
        ps=gj.Regression("a ~ C(g, levels=[0, 1])", family="binomial", at={"set": {"g": 1}}),
        msm=gj.Regression("y ~ a", corr="ar1", where="y.notna()", weights=lambda theta, row: 1 / row["ps"]),
        gmm=gj.Moments(lambda theta, row: jnp.array([row["ps.set"], row["y"]]) - theta["gmm"], 0.0),
    )
    assert_exports(lambda data: gj.covariance(gj.solve(system, data)), gj.Clusters(dict.fromkeys("agy", ONES)))


@pytest.mark.slow
@pytest.mark.parametrize("name", BLOCKS)
def test_every_regression_exports(name):
    make, response = BLOCKS[name]
    system = make(f"{response} ~ x", weights=gj.cumulative(lambda theta, row: row["w"], "exit"))
    clusters = gj.Clusters(dict.fromkeys(["y", "x", "w", "exit", "event", "grade"], ONES))
    assert_exports(lambda data: gj.covariance(gj.solve(system, data)), clusters)


@pytest.mark.slow
def test_equations_with_steps_export():
    system = gj.stack(
        mean=gj.Equation(lambda theta, row: row["y"] - theta["mean"], 0.0),
        deviation=gj.Equation(
            lambda theta, row: (abs(row["y"] - theta["mean"]) <= theta["deviation"]) - 0.5, 0.0, smooth=False
        ),
    )
    assert_exports(lambda data: gj.covariance(gj.solve(system, data), "kc"), gj.Clusters({"y": ONES}))


@pytest.mark.slow
def test_every_covariance_and_df_method_exports():
    def everything(clusters):
        solution = gj.solve(m.GLM("poisson"), clusters)
        matrices = [gj.covariance(solution, cov) for cov in COVARIANCES]
        matrices += [gj.covariance(solution, cov) for cov in (gj.NeweyWest(2), gj.Stratified(list("aabbcc")))]
        crossing = Crossing([jnp.arange(6) % 2, jnp.arange(6) // 2, jnp.arange(6)], jnp.array([1, 1, -1]), 2)
        matrices += [Multiway().matrix(Record(solution, given={Multiway(): crossing}))]
        matrices += [gj.degrees_of_freedom(solution, np.eye(3), df, "cr2") for df in ("satterthwaite", "hotelling")]
        return matrices, [gj.degrees_of_freedom(solution, np.eye(3), df, "kc") for df in DEGREES_OF_FREEDOM]

    assert_exports(everything, gj.Clusters({"y": ONES, "x": np.ones((6, 7, 3))}))


def test_every_generator_exports():
    arguments = {
        "correlated_binary": (ONES / 2, 0.1),
        "correlated_ordinal": (np.ones((3, 4)) / 4, 0.1),
        "correlated_normal": (np.eye(3),),
        "gaussian_copula": (np.eye(3),),
    }
    arguments |= {"split": (), "poisson": (3,), "survival_times": (1,), "beta_binomial": (3, 0.5, 0.1)}
    for name in gj.random.__all__:
        assert_exports(lambda key, name=name: getattr(gj.random, name)(key, *arguments.get(name, (3, 0.5))), KEY)
    assert_exports(lambda key: gj.random.correlated_binary(key, ONES / 2, 0.1, copula=True), KEY)
    for family in ("binomial", "poisson"):
        assert_exports(lambda key, family=family: gj.generators.stepped_wedge(key, family=family), KEY)
    for options in ({"decay": 0.8}, {"subject_correlation": 0.3}):
        assert_exports(partial(gj.generators.stepped_wedge, **options), KEY)
    for generate in GENERATORS.values():
        assert_exports(generate, KEY)


@pytest.mark.slow
def test_a_whole_batched_sweep_exports():
    study = gj.Study(cluster_trial, m.GEE(corr="exchangeable"), {"arm": gj.Target([0, 1])}, ["kc/fg", "wild"])
    for stage in stages_on(jax.devices()[0], plan_of(study, "default", 1, 256).recipe, 256):
        assert_stays_on_device(stage.traced.lower(lowering_platforms=("cuda",)).as_text())


def test_thin_factors_export():
    def summary(clusters):
        analysis = Analysis(Record(gj.solve(m.GLM(), clusters), LowRank(1)), jnp.eye(8))
        return analysis.matrix(COVARIANCES["kc"]), analysis.df(Method.parse("kc/fg"))

    assert_exports(summary, gj.Clusters({"y": ONES[:, :1], "x": np.ones((6, 1, 8))}))


@pytest.mark.slow
def test_no_product_may_use_tf32():
    def generate(key):
        x = jax.random.normal(key, (30, 4, 6)) @ jnp.eye(6)
        return gj.Clusters({"x": x, "y": x.sum(2)})

    own = gj.Equation(lambda theta, row: (row["y"] - row["x"] @ theta) * row["x"], np.zeros(6))
    texts = []
    for model in (m.GEE(corr="unstructured"), own):
        study = gj.Study(generate, model, {"b": gj.Target(np.eye(6)[0])}, ["kc/fg"], precision="float32")
        recipe = plan_of(study, "default", 1, 4).recipe
        with jax.enable_x64(False):
            texts.append("".join(stage.traced.lower().as_text() for stage in stages_on(jax.devices()[0], recipe, 4)))
    solved = jax.jit(lambda clusters: gj.degrees_of_freedom(gj.solve(own, clusters), np.ones(6), "fg", "kc"))
    for text in (*texts, solved.lower(generate(KEY)).as_text()):
        products = [line for line in text.splitlines() if "dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_float32_matches_float64():
    def rates(precision):
        scenario = {"s": {"family": "poisson", "size_cv": 0.5, "correlation": 0.2, "intercept": 1.0}}
        model, targets = m.GEE("poisson", corr="exchangeable"), {"arm": gj.Target([0, 1])}
        return (
            gj.Study(cluster_trial, model, targets, ["kc/fg"], scenario, precision=precision)
            .run(2000)
            .summary()
            .frame.iloc[0]
        )

    single, double = rates("float32"), rates("float64")
    assert abs(single["rejection"] - double["rejection"]) < 3 * 2**0.5 * double["rejection_mcse"]
    assert single["failed"] <= double["failed"] + 10
    model, exact = m.GEE("poisson", corr="exchangeable"), samples.counts()
    with jax.enable_x64(False):
        rough = gj.solve(model, exact).coef
    assert rough.dtype == np.float32
    assert_allclose(rough, gj.solve(model, exact).coef, rtol=1e-4)


def test_a_permutation_tests_refit(monkeypatch):
    stages, stage_for = [], refits.stage_for
    monkeypatch.setattr(refits, "stage_for", lambda *given: stages.append(given) or stage_for(*given))
    fit = samples.fit_model("glm", samples.visits())
    for each in (fit, fit.effects("a")):
        each.permutation_test("a", resamples=19, interval=False)
    for function, refit, example in stages:
        assert_exports(partial(function, refit), jax.tree.map(lambda each: each[0], example))
    assert len(stages) == 2
