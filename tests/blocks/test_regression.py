import pickle

import cloudpickle
import formulaic
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples
from tests.samples import mean_of

D = samples.visits(1, 40)
D["g"] = np.random.default_rng(0).choice(["u", "v", "w"], len(D))
D["n"] = D["count"] + 2
ARMS = {"one": {"a": 1}, "zero": {"a": 0}}
SHOWN = ["estimate", "std_error", "df"]


def average(regression, key="out", data=D):
    return gj.fit(gj.stack(out=regression, mean=mean_of(key)), data, cluster="id").coef["mean"]


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ x + g", {"family": "poisson", "corr": "exchangeable", "offset": "log(w)"}),
        ("y ~ ns(x, knots=[0], boundary_knots=[-2, 2])", {"corr": "ar1", "time": "t"}),
        ("y ~ x * a", {"corr": "car1", "time": "exit_time"}),
        ("event ~ x", {"family": "binomial", "link": "probit", "corr": "m-dependent", "m": 2, "time": "t"}),
        ("cbind(count, n - count) ~ I(x + 2000) + I((x + 2000)**2)", {"family": "binomial", "corr": 0.2}),
        ("positive ~ x", {"family": gj.Family(lambda mu: mu**2, jnp.log), "corr": "unstructured", "time": "t"}),
    ],
)
def test_a_subset_equals_gee_on_those_rows(formula, options):
    data = D.assign(exit_time=D["t"] ** 1.5, kept=(D.index % 7 > 0) | (D["x"].abs() > 1))
    block = gj.fit(gj.Regression(formula, where="kept", **options), data, cluster="id")
    plain = gj.gee(formula, data[data["kept"]], cluster="id", **options)
    for cov, df in (("sandwich", "fg"), ("kc", "satterthwaite"), ("model", "normal")):
        pd.testing.assert_frame_equal(block.summary(cov, df).frame, plain.summary(cov, df).frame, rtol=1e-6)
    assert_allclose(block.theta.get("corr", 0), plain.theta.get("corr", 0), rtol=1e-6)


def test_a_column_of_weights_is_sampling_weights():
    block = gj.fit(gj.Regression("event ~ x", family="binomial", weights="w"), D, cluster="id")
    plain = gj.glm("event ~ x", D, family="binomial", sampling_weights="w", cluster="id")
    assert_allclose(block.summary("md").frame[SHOWN], plain.summary("md").frame[SHOWN])
    with pytest.raises(gj.DataError, match="does not apply"):
        block.cov("model")


def test_a_saturated_table_fits_alone_as_in_glm_but_not_in_a_stack():
    table, options = {"a": [0, 1], "y": [3, 6], "n": [10, 10]}, {"family": "binomial", "trials": "n"}
    alone = gj.fit(gj.Regression("y ~ a", **options), table)
    assert_allclose(alone.se("model")["a"], np.sqrt(1 / 3 + 1 / 7 + 1 / 6 + 1 / 4))
    mean = gj.Equation(lambda theta, row: row["out"] - theta["mean"], 0.0)
    with pytest.raises(gj.DataError, match="no residuals"):
        gj.fit(gj.stack(out=gj.Regression("y ~ a", **options, nuisance=True), mean=mean), table)


def test_fitted_means_are_those_of_predict():
    options = {"family": "poisson", "offset": "w"}
    block = gj.Regression("count ~ bs(x, df=4) + a * g", at={"set": {"a": 1, "g": "v", "w": 0}}, **options)
    plain = gj.glm("count ~ bs(x, df=4) + a * g", D, **options)
    assert_allclose(average(block), plain.predict().frame["estimate"].mean())
    assert_allclose(average(block, "out.set"), plain.predict(D.assign(a=1, g="v", w=0)).frame["estimate"].mean())


def test_a_spline_reaches_the_rows_outside_the_subset():
    data = D.assign(y=D["y"].where(D["x"] < 1))
    basis = np.asarray(formulaic.model_matrix("bs(x, df=4)", D))
    seen = data["y"].notna()
    expected = (basis @ np.linalg.lstsq(basis[seen], data["y"][seen])[0]).mean()
    assert_allclose(average(gj.Regression("y ~ bs(x, df=4)", where="y.notna()"), data=data), expected)


@pytest.mark.parametrize(
    "where", ["flag", "g.notna() & (g != 'w')", lambda row: row["g"] < 2, lambda theta, row: row["flag"]]
)
def test_every_kind_of_where_picks_the_same_rows(where):
    data = D.assign(g=D["g"].mask(D.index % 9 == 0))
    data["flag"] = data["g"].isin(["u", "v"])
    fit = gj.fit(gj.Regression("y ~ x", where=where), data, cluster="id")
    assert_allclose(fit.coef, np.polyfit(*data.loc[data["flag"], ["x", "y"]].to_numpy().T, 1)[::-1])


def test_functions_see_the_reported_coefficients_of_an_ill_conditioned_design():
    data = D.assign(year=2010 + D["x"])
    slope = gj.Equation(lambda theta, row: theta["out"][2] - theta["copy"], 0.0)
    fit = gj.fit(gj.stack(out=gj.Regression("y ~ year + I(year**2)"), copy=slope), data, cluster="id")
    plain = gj.glm("y ~ x + I(x**2)", data, cluster="id")
    assert_allclose([fit.coef["copy"], fit.se()["copy"]], [plain.coef.iloc[2], plain.se().iloc[2]], rtol=1e-6)


def test_a_formula_keeps_the_variables_of_its_declaration():
    blocks = [gj.Regression("y ~ I(x**power)") for power in (2, 3)]
    assert_allclose(
        [gj.fit(b, D).coef.iloc[1] for b in blocks], [np.polyfit(D["x"] ** k, D["y"], 1)[0] for k in (2, 3)]
    )


@pytest.mark.parametrize("level", ["cluster", "sample"])
def test_every_level_reads_fitted_means(level):
    def fn(theta, rows, mask):
        each = jnp.where(mask, jax.vmap(lambda row: row["out.one"])(rows) - theta["mean"], 0)
        return each.sum() if level == "cluster" else each

    out = gj.Regression("y ~ a * x", at=ARMS, nuisance=True)
    fits = [
        gj.fit(gj.stack(out=out, mean=m), D, cluster="id")
        for m in (gj.Equation(fn, 0, level=level), mean_of("out.one"))
    ]
    assert_allclose(*(fit.summary().frame[SHOWN] for fit in fits))


def weighted(weights=lambda theta, row: row["event"] / row["ps"] + (1 - row["event"]) / (1 - row["ps"])):
    ps = gj.Regression("event ~ x + C(g, levels=['u', 'v', 'w'])", family="binomial", nuisance=True)
    return gj.stack(ps=ps, msm=gj.Regression("y ~ event", weights=weights))


@pytest.mark.slow
def test_refits_estimate_the_weights_again():
    data = D[D["id"] < 16]
    fit = gj.fit(weighted(), data, cluster="id")

    def by_hand(rows):
        chance = gj.glm("event ~ x + g", rows, family="binomial").predict().frame["estimate"]
        weights = rows["event"] / chance + (1 - rows["event"]) / (1 - chance)
        return np.polyfit(rows["event"], rows["y"], 1, w=weights**0.5)[::-1]

    changes = [by_hand(data[data["id"] != label]) - by_hand(data) for label in range(16)]
    assert_allclose(fit.influence(refit=True).frame.filter(like="change"), changes, atol=1e-8)
    assert np.isfinite(fit.compare("event").frame["p_value"]).all()
    assert 0 < fit.score_test("event").frame["p_value"][0] < 1


def test_new_declarations_compile_nothing(compilations):
    gj.fit(weighted(), D, cluster="id")
    compilations.clear()
    gj.fit(weighted(), D.assign(y=D["y"] + 1), cluster="id")
    assert not compilations


def test_ar1_falls_back_as_in_gee():
    rng, times = np.random.default_rng(0), np.tile([0, 1, 1.5, 2.2, 2.9], 30)
    y = (
        np.outer(rng.normal(size=30), [1, -1, 0, 0, 0]).ravel()
        + rng.normal(size=150)
        + rng.normal(size=30).repeat(5) / 2
    )
    data, options = {"y": y, "t": times, "id": np.arange(150) // 5}, {"corr": "ar1", "time": "t"}
    fit = gj.fit(gj.Regression("y ~ t", **options), data, cluster="id")
    assert "impossible correlation" in fit.summary().notes[0]
    assert_allclose(fit.se(), gj.gee("y ~ t", data, cluster="id", **options).se())


def test_calibrate_follows_a_new_response_and_refuses_a_new_covariate():
    fit = gj.fit(gj.Regression("y ~ x"), D, cluster="id")

    def generate(key, theta, clusters, column="y"):
        return {column: theta["mean"][0] + jax.random.normal(key, clusters.mask.shape)}

    table = fit.calibrate("x", 400, methods=["kc/satterthwaite"], generate=generate)
    assert 0.02 < table.frame["rejection"].iloc[0] < 0.09
    with pytest.raises(gj.DataError, match="replaces 'x'"):
        fit.calibrate("x", 10, generate=lambda key, theta, clusters: generate(key, theta, clusters, "x"))


def reading(other):
    return gj.Regression("positive ~ x", family="gamma", link="log", weights=lambda theta, row: row[other])


MISSING_X = D.assign(x=D["x"].mask(D.index == 7))
FAULTS = {
    "Block 'mean': Unknown column 'out.on'. Did you mean 'out.one'": (
        {"out": gj.Regression("y ~ a", at=ARMS), "mean": mean_of("out.on")},
        D,
    ),
    "Block 'mean'.*could mean the fitted mean": ({"g": gj.Regression("y ~ a"), "mean": mean_of("g")}, D),
    "Block 'mean'.*no Regression": ({"out": gj.Regression("y ~ a"), "mean": mean_of("mean")}, D),
    "Block 'two'.*cycle, two → one → two": ({"one": reading("two"), "two": reading("one")}, D),
    "Block 'one'.*cycle, one → one": ({"one": reading("one")}, D),
    "Block 'out': The weight 'x' is -": ({"out": gj.Regression("y ~ a", weights="x")}, D),
    "Block 'out': The weight 'w' is nan in row 3": (
        {"out": gj.Regression("y ~ a", weights="w")},
        D.assign(w=D["w"].mask(D.index == 3)),
    ),
    "Block 'two': the weight is -": ({"one": gj.Regression("y ~ x"), "two": reading("one")}, D),
    "Block 'out': the weight is zero": ({"out": gj.Regression("y ~ x", weights=lambda t, r: 0 * r["a"])}, D),
    "Block 'out'.*compared with 'u'": ({"out": gj.Regression("y ~ x", weights=lambda t, r: 1 + (r["g"] == "u"))}, D),
    "Block 'out'.*compared with 'v'": ({"out": gj.Regression("y ~ x", where=lambda r: r["g"] != "v")}, D),
    "Block 'mean'.*compared with 'w'": (
        {"out": gj.Regression("y ~ x"), "mean": gj.Equation(lambda t, r: (r["g"] == "w") + r["out"] - t["mean"], 0.0)},
        D,
    ),
    "Block 'out': the weight is inf": ({"out": gj.Regression("y ~ x", weights=lambda t, r: 1 / r["a"])}, D),
    r"Block 'out'.*missing values in 'x' \(row 7\)": ({"out": gj.Regression("y ~ x")}, MISSING_X),
    "Block 'out'.*missing values in 'x'.*where=": ({"out": gj.Regression("x ~ a")}, MISSING_X),
    "Block 'mean' reads row.'out'., which block 'out' cannot give in row 7": (
        {"out": gj.Regression("y ~ x", where="x.notna()"), "mean": mean_of("out")},
        MISSING_X,
    ),
    "cannot give.*level that the block never saw": (
        {"out": gj.Regression("y ~ g", where="g != 'w'"), "mean": mean_of("out")},
        D,
    ),
    "Block 'out': Unknown covariate in at= 'a'": ({"out": gj.Regression("y ~ x", at=ARMS)}, D),
    "Block 'out'.*level 'z', which the fit never saw": ({"out": gj.Regression("y ~ g", at={"s": {"g": "z"}})}, D),
    "Block 'out': where must be true or false": ({"out": gj.Regression("y ~ x", where="t")}, D),
    "Block 'out'.*holds in no row": ({"out": gj.Regression("y ~ x", where="t > 9")}, D),
    "Block 'out'.*collinear": ({"out": gj.Regression("y ~ a", where="a == 1")}, D),
    "Block 'two'.*is a block and no column": ({"mean": mean_of("x"), "two": gj.Regression("y ~ mean")}, D),
    "Block 'out'.*not positive definite": ({"out": gj.Regression("y ~ x", corr=-0.5)}, D),
    "Block 'm' is a GEE.*Regression": ({"m": gj.models.GEE()}, D),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_name_their_block(message):
    blocks, data = FAULTS[message]
    with pytest.raises(gj.DataError, match=message):
        gj.fit(gj.stack(**blocks), data, cluster="id")


@pytest.mark.parametrize("corr", ["independence", "exchangeable"])
def test_separation_names_the_block_and_the_term(corr):
    ps = gj.Regression("event ~ x + a", family="binomial", corr=corr, nuisance=True)
    with pytest.raises(gj.ConvergenceError, match=r"block 'ps', 'a' ran away.*separation"):
        gj.fit(gj.stack(ps=ps, mean=mean_of("ps")), D.assign(event=D["event"] * (1 - D["a"])), cluster="id")


@pytest.mark.parametrize(
    "options", [{"at": {"a": 1}}, {"at": {"s": {"a": [0, 1]}}}, {"weights": np.ones(3)}, {"weights": lambda row: 1}]
)
def test_a_wrong_argument_is_refused_at_once(options):
    with pytest.raises(gj.DataError, match=r"at |setting|weights"):
        gj.Regression("y ~ a", **options)


def generate(key):
    x, u, v, noise = jax.random.uniform(key, (4, 30, 4))
    columns = {"x": x + 0.5, "a": u < 0.5, "g": (3 * v).astype(int), "t": jnp.broadcast_to(jnp.arange(4), (30, 4))}
    return gj.Clusters(
        {**columns, "y": jnp.where(noise < 0.1, jnp.nan, x + u + noise[::-1] + noise[:, :1])}, v != v.max()
    )


@pytest.mark.sampled
@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ a * C(g, contr.sum, levels=[2, 0, 1]) + log(x)", "weights": "x"},
        {"formula": "sqrt(y) ~ 0 + C(g, levels=range(3)) + a:I(x^2 - shift) + I((x > 1) & (g != 1))", "corr": "ar1"},
        {"formula": "y ~ a + offset(x) + pmax(x, 1)", "family": "gamma", "link": "log", "corr": "exchangeable"},
    ],
)
def test_a_study_gives_what_a_table_does(options):
    shift = 0.3  # noqa: F841  (a formula reads it)
    out = gj.Regression(**options, time="t", where="y.notna()", at={"set": {"a": 1, "x": 0.7}})
    system = gj.stack(out=out, mean=mean_of("out.set"))
    study = gj.Study(generate, pickle.loads(cloudpickle.dumps(system)), {"m": gj.Target("2 * mean")}, ["md/fg"])
    data = study.data(replicate=1)
    table = pd.DataFrame({name: column[data.mask] for name, column in data.columns.items()})
    fit = gj.fit(system, table.assign(id=np.nonzero(data.mask)[0]), cluster="id")
    pd.testing.assert_frame_equal(study.replay(replicate=1).summary().frame, fit.summary().frame, rtol=1e-6)
    row = study.run(2).replicates().iloc[1]
    assert_allclose(
        [row["estimate"], row["variance"] ** 0.5, row["df"]], fit.test("2 * mean", "md").frame[SHOWN].iloc[0]
    )


@pytest.mark.slow
def test_text_levels_are_their_places_in_the_list():
    fits = [
        gj.solve(
            gj.stack(
                out=gj.Regression(f"x ~ C(g, levels={levels})", at={"s": {"g": levels[1]}}), mean=mean_of("out.s")
            ),
            generate(jax.random.key(0)),
        )
        for levels in ([0, 1, 2], ["w", "u", "v"])
    ]
    assert_allclose(fits[0].coef, fits[1].coef)


@pytest.mark.parametrize(
    ("formula", "target", "message"),
    [
        ("x ~ ns(t, 2)", "Intercept", r"Block 'mean'.*cannot hold ns\(t, 2\)"),
        ("x ~ I(t - t.mean())", "Intercept", r"cannot hold t.mean\(\)"),
        ("x ~ C(g)", "Intercept", "list its levels"),
        ("x ~ age", "Intercept", "Block 'mean': Unknown column 'age'"),
        ("x ~ t", "t = 0", "truth="),
        ("x ~ t", "t - 1", "truth="),
        ("x ~ t", "tt", "Unknown term 'tt'"),
    ],
)
def test_a_study_refuses_what_it_cannot_evaluate(formula, target, message):
    with pytest.raises(gj.DataError, match=message):
        gj.Study(generate, gj.Regression(formula), {"b": gj.Target(target)})


def test_a_treatment_that_functions_read_in_another_coding_is_noticed():
    frame = samples.visits()
    system = gj.stack(
        ps=gj.Regression("a ~ x", family="binomial", nuisance=True),
        mean=gj.Equation(lambda theta, row: row["a"] / row["ps"] * (row["y"] - theta["mean"]), 0.0),
    )
    plain = gj.fit(system, frame, cluster="id")
    labels = np.where(frame["a"], "drug", "control")
    assert_allclose(gj.fit(system, frame.assign(a=labels), cluster="id").coef, plain.coef)
    others = {
        "0 for its event and 1": pd.Categorical(frame["a"], [1, 0]),
        "2 for its event and 1": pd.Categorical(frame["a"] + 1),
        "2 for its event and 0": pd.Categorical(labels, ["control", "unused", "drug"]),
    }
    for message, column in others.items():
        with pytest.warns(gj.InferenceWarning, match=message):
            gj.fit(system, frame.assign(a=column), cluster="id")
    gj.fit(gj.Regression("a ~ x", family="binomial"), frame.assign(a=column), cluster="id")  # nothing reads it


def test_a_negated_condition_that_takes_in_missing_values_is_noticed():
    frame = samples.visits().assign(smoker=lambda d: d["event"].mask(d["t"] == 2))
    with pytest.warns(gj.InferenceWarning, match="rows where 'smoker' is missing"):
        gj.fit(gj.Regression("y ~ x", where="smoker != 1"), frame, cluster="id")
    fit = gj.fit(gj.Regression("y ~ x", where="(smoker != 1) & smoker.notna()"), frame, cluster="id")
    assert_allclose(fit.coef, gj.glm("y ~ x", frame[frame["smoker"] == 0]).coef)
