import functools
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import gee_jax as gj
from configs.effects_coverage import coverage
from tests import dense, samples
from tests.estimators.test_dropout import OPTIONS, trial

PUPS = gj.datasets.load("rat_pups")
FRAME = samples.visits().assign(late=lambda d: d["t"] > 2)
BINARY = {"cluster": "id", "family": "binomial"}


@functools.cache
def risks():
    return gj.glm("event ~ a * x", FRAME, **BINARY)


def both(fit, cov="sandwich"):
    return np.array([fit.coef, fit.se(cov)])


def design(a, x):
    return np.column_stack(np.broadcast_arrays(1, a, x, a * x))


def test_grid_against_emmeans():
    """emmeans, regrid and emtrends with sandwich::vcovCL(type="HC0", cadjust=FALSE)."""
    fit = gj.glm("weight ~ dose * sex + log(litter_size)", PUPS, cluster="litter", family="gamma", link="log")
    expected = [[6.322699079, 5.567640743, 5.942777582], [0.11729273795, 0.13798305678, 0.08525105134]]
    assert_allclose(both(fit.means("dose", over="grid")), expected, rtol=1e-6)
    cells = fit.means("dose", "sex", {"litter_size": 10}, "grid", "link")
    assert cells.coef.index[4] == "dose[high]:sex[male]:litter_size[10]"
    assert_allclose(both(cells)[:, [1, 3]], [[1.756186812, 1.922896547], [0.02208333247, 0.02425053263]], rtol=1e-6)
    assert_allclose(
        both(fit.effects("litter_size", over="grid", scale="link")), [[-0.01343695], [0.0021975]], rtol=1e-5
    )


@pytest.mark.parametrize(("kind", "scale"), [("difference", lambda m: m), ("ratio", np.log), ("odds_ratio", logit)])
def test_weighted_effects_by_group_against_the_stacked_equations(kind, scale):
    d, groups = FRAME, np.column_stack([~FRAME["late"], FRAME["late"]])

    def psi(theta):
        means, x = theta[4:8].reshape(2, 2), design(d["a"], d["x"])
        parts = [x * (d["event"].to_numpy() - expit(x @ theta[:4]))[:, None]]
        parts += [groups * (expit(design(a, d["x"]) @ theta[:4])[:, None] - means[a][None]) for a in (0, 1)]
        parts.append(np.tile(scale(means[1]) - scale(means[0]) - theta[8:], (len(d), 1)))
        return np.hstack(parts) * d[["w"]].to_numpy()

    expected = np.array(dense.m_estimate(psi, [0] * 4 + [0.5] * 4 + [0, 0], d["id"]))
    fit = gj.glm("event ~ a * x", d, sampling_weights="w", **BINARY)
    effects = fit.effects("a", by="late", kind=kind)
    assert list(effects.coef.index) == ["a[1 vs 0]:late[False]", "a[1 vs 0]:late[True]"]
    assert_allclose(both(effects), expected[:, 8:], rtol=1e-6)
    assert_allclose(both(fit.means("a", by=d["late"].to_numpy())), expected[:, [4, 6, 5, 7]], rtol=1e-6)
    shown = expected[0, 8:] if kind == "difference" else np.exp(expected[0, 8:])
    for table in (effects.summary(), effects.test("a"), effects.simultaneous(), effects.summary(exponentiate=False)):
        assert_allclose(table.frame["estimate"], shown, rtol=1e-6)


def test_slope_against_the_stacked_equations():
    d = FRAME

    def psi(theta):
        x = np.column_stack([np.ones(len(d)), np.log(d["w"]), d["x"] * d["w"] ** 2])
        mu = np.exp(x @ theta[:3] + np.log(d["t"]))
        slope = mu * (theta[1] / d["w"] + 2 * theta[2] * d["x"] * d["w"])
        return np.column_stack([x * (d["count"] - mu).to_numpy()[:, None], slope - theta[3]])

    fit = gj.glm("count ~ log(w) + x:I(w**2) + offset(log(t))", d, cluster="id", family="poisson")
    assert_allclose(
        both(fit.effects("w")).ravel(), np.array(dense.m_estimate(psi, np.zeros(4), d["id"]))[:, 3], rtol=1e-6
    )
    rates = fit.means("w", at={"w": 1, "x": 0, "t": 1})
    assert_allclose(rates.coef, np.exp(fit.coef["Intercept"]))


def test_slopes_at_the_end_of_a_spline_at_a_kink_and_of_a_skewed_covariate():
    d = FRAME.assign(size=np.floor(np.exp(4 * FRAME["x"])))
    cubic, spline = (gj.glm(f"y ~ {terms}", d, cluster="id") for terms in ("w + I(w**2) + I(w**3)", "bs(w, df=3)"))
    assert_allclose(spline.effects("w").coef, (cubic.coef[1:] @ [1, 2 * d["w"].mean(), 3 * (d["w"] ** 2).mean()]))
    kinked = gj.glm("y ~ np.maximum(t - 2, 0)", d, cluster="id")
    assert_allclose(kinked.effects("t").coef, kinked.coef.iloc[1] * (np.sign(d["t"] - 2).mean() + 1) / 2, rtol=1e-6)
    skewed = gj.glm("y ~ log(size + 1)", d, cluster="id")
    assert_allclose(skewed.effects("size").coef, skewed.coef.iloc[1] * (1 / (d["size"] + 1)).mean(), rtol=1e-5)


@pytest.mark.parametrize(
    "terms", ["I(t > 2)", "t + I(t > 2.5)", "pd.cut(t, [0, 2, 5])", "floor(t / 2)", "I(t * (t >= 3))"]
)
def test_a_step_has_no_slope(terms):
    with pytest.raises(gj.DataError, match="not smooth"):
        gj.glm(f"y ~ {terms}", FRAME, cluster="id").effects("t")


def influences(fit):
    """The derivative of the risk difference, and each cluster's part in it through x."""
    mean = [expit(design(a, FRAME["x"]) @ fit.coef.to_numpy()) for a in (0, 1)]
    slopes = [(mean[a] * (1 - mean[a])) @ design(a, FRAME["x"]) / len(FRAME) for a in (0, 1)]
    each = mean[1] - mean[0]
    return slopes[1] - slopes[0], np.bincount(FRAME["id"], each - each.mean()) / len(FRAME)


@pytest.mark.parametrize("cov", ["sandwich", "kc", "md", "fg", "hc4", "kc_stack"])
def test_each_correction_adjusts_the_regressions_part_alone(cov):
    fit, (slope, sampled) = risks(), influences(risks())
    adjusted = np.einsum("kab,kb->ka", dense.adjustments(fit.omegas, cov.removesuffix("_stack")), fit.scores)
    found = fit.effects("a").summary(cov, "welch").frame
    assert_allclose(found["std_error"], np.linalg.norm(adjusted @ np.linalg.inv(fit.bread).T @ slope + sampled))
    assert_allclose(found["df"], fit.test(slope, cov, "welch").frame["df"])


def test_covariances_that_are_no_plain_sum_of_squares():
    fit, (slope, sampled) = risks(), influences(risks())
    effect, each = fit.effects("a"), fit.scores @ np.linalg.inv(fit.bread) @ slope + sampled
    assert_allclose(effect.scores[:, 0], each)
    assert_allclose(effect.cov("cr1"), [[each @ each * 24 / 23]])
    assert_allclose(effect.cov("model"), [[slope @ fit.cov("model") @ slope + sampled @ sampled]])
    assert_allclose(effect.cov(gj.NeweyWest(1)), [[each @ each + each[1:] @ each[:-1]]])
    halves = each.reshape(2, 12)
    assert_allclose(effect.cov(gj.Stratified(np.arange(24) // 12)), [[12 * halves.var(1, ddof=1).sum()]])
    deleted = fit.influence(refit=True).frame.filter(like="change").to_numpy() @ slope - sampled
    assert_allclose(effect.cov("jackknife"), [[deleted @ deleted * 20 / 24]], rtol=1e-6)


def test_resampling_sees_the_covariates_too():
    """The effect is 3x exactly, so nearly all of its variance comes from x."""
    fit = gj.glm("y ~ a * x", FRAME.assign(y=0.01 * FRAME["y"] + 3 * FRAME["a"] * FRAME["x"]), cluster="id")
    effect = fit.effects("a")
    assert_allclose(effect.se(gj.Bootstrap(400)), effect.se(), rtol=0.1)
    assert_allclose(effect.wild_test("a").frame.iloc[0, -2:], effect.summary().frame.iloc[0, -2:], atol=0.06)
    assert effect.score_test(f"{effect.coef.index[0]} = {effect.coef.iloc[0] + 0.02}").frame["p_value"][0] > 0.5


def test_multiway_clusters():
    fits = [gj.glm("event ~ a * x", FRAME, cluster=c, family="binomial") for c in (["id", "t"], "id", "t", None)]
    two_way, *each = (fit.effects("a").cov().iloc[0, 0] for fit in fits)
    assert_allclose(two_way, each[0] + each[1] - each[2])


def test_without_covariates_the_effect_is_the_coefficient_under_every_method():
    fit = gj.gee("y ~ a", FRAME, cluster="id", corr="exchangeable")
    assert_allclose(fit.effects("a").compare("a").frame, fit.compare("a").frame, rtol=1e-7)
    assert_allclose(fit.effects("a").wild_test("a").frame, fit.wild_test("a").frame, rtol=1e-7)
    assert_allclose(fit.effects("a").score_test("a").frame, fit.score_test("a").frame, rtol=1e-7)


@pytest.mark.slow
def test_the_interval_covers_the_populations_risk_difference():
    found = coverage(30, 150)
    assert 0.9 <= found["kc/satterthwaite"] <= 0.99 and found["the last, with x held fixed"] < 0.85


def test_trials_count_as_their_subjects_would():
    grouped = FRAME.assign(n=FRAME["t"] + 1, cases=np.minimum(FRAME["count"], FRAME["t"]))
    expanded = grouped.loc[grouped.index.repeat(grouped["n"])]
    expanded = expanded.assign(cases=1 * (expanded.groupby(level=0).cumcount() < expanded["cases"]))
    fits = gj.glm("cases ~ a * x", grouped, trials="n", **BINARY), gj.glm("cases ~ a * x", expanded, **BINARY)
    assert_allclose(*(both(fit.effects("a"), "kc") for fit in fits), rtol=1e-6)


@pytest.mark.parametrize(
    "model", ["gee", "gee3", "augmented_gee", "cluster_weighted_gee", "ordinal_gee", "multinomial_gee"]
)
def test_each_model_averages_its_predictions(model):
    fit = samples.fit_model(model, FRAME)
    weights = 1 / FRAME.groupby("id")["id"].transform("size") if model == "cluster_weighted_gee" else None
    each = [fit.predict(FRAME.assign(a=a)).frame["estimate"].to_numpy().reshape(len(FRAME), -1) for a in (0, 1)]
    assert_allclose(fit.means("a").coef, np.average(each, axis=1, weights=weights).T.ravel())
    point = pd.DataFrame({"a": [1], "x": [0.3]})
    at_point = fit.means("a", at={"a": 1} | ({} if model == "augmented_gee" else {"x": 0.3}))
    assert_allclose(both(at_point, "kc").T, fit.predict(point, "kc").frame[["estimate", "std_error"]])


def test_dropout_averages_over_all_planned_visits():
    d = trial()
    fit = gj.dropout_gee("y ~ t + x", d, **OPTIONS)
    assert_allclose(fit.means("t").coef, fit.coef @ np.array(np.broadcast_arrays(1, np.arange(4), d["x"].mean())))


def test_levels_follow_the_formula():
    def labels(term, **options):
        return list(gj.glm(f"weight ~ {term}", PUPS, cluster="litter").effects("dose", **options).coef.index)

    assert labels("relevel(dose, 'low')") == ["dose[control vs low]", "dose[high vs low]"]
    assert labels("C(dose, levels=['high', 'low', 'control'])") == ["dose[low vs high]", "dose[control vs high]"]
    assert labels("dose", pairs="all") == ["dose[high vs control]", "dose[low vs control]", "dose[low vs high]"]
    assert labels("dose", at={"dose": ["low", "high"]}) == ["dose[high vs low]"]


def test_transform_and_joint_keep_the_sampling_of_covariates():
    means, ratio = risks().means("a"), risks().effects("a", kind="ratio")
    assert_allclose(both(means.transform(lambda m: jnp.log(m["a[1]"] / m["a[0]"])), "md"), both(ratio, "md"))
    joined = gj.joint({"other": samples.poisson_fit(), "ratio": ratio})
    assert_allclose(both(joined, "md")[:, -1:], both(ratio, "md"))
    assert any("tests a ratio of 2.718" in note for note in ratio.test("a[1 vs 0] = 1").notes)


def test_effects_that_the_model_makes_equal_have_no_test():
    effects = gj.glm("y ~ a + x", FRAME, cluster="id").effects("a", by="late")
    row = effects.test([-1, 1]).frame.iloc[0]
    assert row["std_error"] == 0 and np.isnan(row["p_value"])


def test_later_changes_to_the_table_do_no_harm():
    table, columns = FRAME.copy(), {name: column.to_numpy().copy() for name, column in FRAME.items()}
    first, second = (gj.glm("event ~ a * x", each, **BINARY) for each in (table, columns))
    with warnings.catch_warnings(action="ignore"):  # pandas is retiring this way to change a table
        table.sort_values("x", inplace=True)
    columns["x"][:] = 0
    assert_allclose(first.effects("a", by="late").coef, risks().effects("a", by="late").coef)
    assert_allclose(second.effects("a").coef, risks().effects("a").coef)
    with pytest.raises(gj.DataError, match="has changed since the fit"):
        second.effects("a", by="late")


def test_a_function_that_has_changed_is_refused():
    power = [1]

    def shaped(x):
        return x ** power[0]

    fit = gj.glm("event ~ a * shaped(w)", FRAME, **BINARY)
    power[0] = 2
    for ask in (lambda: fit.effects("a"), lambda: fit.predict(FRAME)):
        with pytest.raises(gj.DataError, match="has changed since the fit"):
            ask()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.means("w"), "must be a column that the formula reads"),
        (lambda fit: fit.means("x"), "too many to take each"),
        (lambda fit: fit.means("a", at={"x": np.nan}), "Give one value"),
        (lambda fit: fit.means("a", at={"x": "high"}), "a finite number"),
        (lambda fit: fit.means("a", at={"x": [1, 1]}), "none twice"),
        (lambda fit: fit.means("a", by="late", over="grid"), "no rows to split"),
        (lambda fit: fit.means("a", by=[0, 1, 0]), "Unknown column"),
        (lambda fit: fit.effects("x", kind="ratio"), "is continuous"),
        (lambda fit: fit.effects("a", kind="ratio", scale="link"), "leave scale out"),
        (lambda fit: fit.effects("a", at={"a": 1}), "nothing to compare"),
        (lambda fit: fit.effects("a").calibrate("a"), "holds the covariates fixed"),
        (lambda fit: samples.poisson_fit().effects("a", kind="odds_ratio"), "between 0 and 1"),
        (lambda fit: samples.fit_model("cox", FRAME).means("a"), "no baseline"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(gj.DataError, match=message):
        ask(risks())


def test_a_grid_weights_the_groups_of_a_cut_number_equally():
    expected = gj.glm("y ~ a + g", FRAME.assign(g=pd.cut(FRAME["w"], [0, 0.8, 1.2, 3])), cluster="id")
    found = gj.glm("y ~ a + pd.cut(w, [0, 0.8, 1.2, 3])", FRAME, cluster="id")
    assert_allclose(*(both(fit.means("a", over="grid")) for fit in (found, expected)))


def test_the_slope_of_a_logarithm_over_twelve_orders_of_magnitude():
    d = FRAME.assign(v=np.exp(6 * FRAME["x"]))
    fit = gj.glm("y ~ log(v)", d, cluster="id")
    assert_allclose(fit.effects("v").coef, fit.coef.iloc[1] * (1 / d["v"]).mean(), rtol=1e-5)


def test_only_logarithms_are_exponentiated():
    difference, ratio = risks().effects("a"), risks().effects("a", kind="ratio")
    with pytest.raises(gj.DataError, match="nothing to exponentiate"):
        difference.summary(exponentiate=True)
    table = gj.side_by_side([difference, ratio], exponentiate=True)
    assert_allclose(table.frame["estimate"], [difference.coef.iloc[0], np.exp(ratio.coef.iloc[0])])
    logged = gj.glm("log(positive + 2) ~ a + x", FRAME, cluster="id")
    assert_allclose(logged.effects("a").summary(exponentiate=True).frame["estimate"], np.exp(logged.coef["a"]))
    with pytest.warns(gj.InferenceWarning, match="geometric means"):
        logged.effects("a", kind="ratio")


def test_rows_of_no_weight_stay_out_of_the_grid():
    inside = FRAME["x"] > 0
    fits = (
        gj.glm("y ~ a * x", FRAME, cluster="id", sampling_weights=1.0 * inside),
        gj.glm("y ~ a * x", FRAME[inside], cluster="id"),
    )
    assert_allclose(*(both(fit.effects("a", over="grid")) for fit in fits))


def test_cells_of_a_table_are_not_taken_for_sampled_groups_in_silence():
    cells = {"a": [0, 1] * 3, "s": [0, 0, 1, 1, 2, 2], "n": [500] * 6, "y": [20, 40, 60, 100, 110, 170]}
    with pytest.warns(gj.InferenceWarning, match="give each subject a row"):
        gj.glm("y ~ a + C(s)", cells, family="binomial", trials="n").means("a")
    assert_allclose(gj.glm("y ~ a", cells, family="binomial", trials="n").means("a").coef, [190 / 1500, 310 / 1500])
