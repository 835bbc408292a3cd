"""Truths, marginal effects and limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gee_jax as gj
from gee_jax.generators import cluster_trial, normal_mean


def means(targets, mean=1.5):
    return gj.Study(normal_mean, gj.models.GLM(), targets, ["kc/clusters"], {"shifted": {"mean": mean}})


def test_without_a_truth_there_is_no_bias_or_coverage(tmp_path, close_figures):
    result = means({"none": gj.Target([1], None, null=1.3), "known": gj.Target([1], 1.5, null=1.3)}).run(
        200, out=tmp_path
    )
    none, known = (row for _, row in gj.read_run(tmp_path).summary().frame.iterrows())
    absent = [name + end for name in ("bias", "mse", "coverage") for end in ("", "_mcse")]
    assert none[absent].isna().all() and known[absent].notna().all()
    assert none.drop([*absent, "target"]).equals(known.drop([*absent, "target"]))
    assert result.replicates().groupby("target", observed=True)["covered"].count().to_dict() == {
        "none": 0,
        "known": 200,
    }
    alone = means({"none": gj.Target([1], None)}).run(200)
    assert "mean_estimate" in repr(alone) and "coverage" not in repr(alone) and "Rejection" in alone.plot().get_xlabel()
    with pytest.raises(gj.DataError, match="no truth"):
        alone.zip_plot()


def test_a_truth_that_was_left_out_is_zero_and_is_pointed_out_when_missed():
    unstated, stated = (
        means({"m": gj.Target([1])}).run(200).summary(),
        means({"m": gj.Target([1], 0.0)}).run(200).summary(),
    )
    assert unstated.frame.equals(stated.frame) and unstated.frame["coverage"].item() == 0
    assert "was given no truth" in repr(unstated) and "no truth" not in repr(stated)
    assert "no truth" not in repr(means({"m": gj.Target([1])}, mean=0.0).run(200))


def confounded(key, clusters=30, effect=0.4):
    u, noise, error = jax.random.normal(key, (3, clusters, 1))
    a = u + noise
    return gj.Clusters({"u": u, "a": a, "y": effect * a + u + error})


def test_limits_match_closed_forms():
    """Leaving u out adds cov(a, u)/var(a) = ½, and leaves a residual variance of 1½ beside var(a) = 2."""
    models = {"crude": gj.Regression("y ~ a"), "adjusted": gj.Regression("y ~ a + u")}
    targets = {"a": gj.Target("a", "effect"), "margin": gj.Target("a > 0.1", None)}
    frame = gj.Study(confounded, models, targets, grid={"effect": [0.4]}).limits().frame
    limits, errors = np.repeat([0.9, 0.4], 2), np.sqrt(np.repeat([0.75, 1], 2) / 30)
    assert (abs(frame["limit"] - limits) < 3 * frame["limit_mcse"]).all()
    assert_allclose(frame["std_error"], errors, rtol=0.02)
    assert_allclose(frame["limit_mcse"], errors / 2000**0.5, rtol=0.02)
    power = stats.norm.sf(np.tile(stats.norm.isf([0.025, 0.05]), 2) - (limits - [0, 0.1] * 2) / errors)
    assert_allclose(frame["power"], power, atol=0.03)
    assert_allclose(frame["limiting_bias"], [0.5, np.nan, 0, np.nan], atol=0.012)
    assert frame["effect"].eq(0.4).all()


def test_a_small_samples_bias_is_not_in_the_limit():
    def moments(theta, row):
        return jnp.stack([row["y"] - theta[0], (row["y"] - theta[0]) ** 2 - theta[1]])

    target = {"variance": gj.Target([0, 1], 1.0)}
    study = gj.Study(normal_mean, gj.Equation(moments, np.array([0.0, 1.0])), target, scenarios={"s": {"clusters": 5}})
    limit, summary = study.limits().frame.iloc[0], study.run(2000).summary().frame.iloc[0]
    assert abs(limit["limiting_bias"]) < 3 * limit["limit_mcse"] < 0.05
    assert abs(summary["bias"] + 1 / 5) < 3 * summary["bias_mcse"]


def slope(table):
    line = stats.linregress(table["a"], table["y"])
    return pd.DataFrame({"estimate": [line.slope], "std_error": [line.stderr]}, index=["a"])


@pytest.mark.slow
def test_a_limit_serves_as_the_truth_whatever_the_seed():
    models = {"oracle": gj.Regression("y ~ a + u"), "crude": gj.Regression("y ~ a"), "scipy": gj.External(slope)}
    study = gj.Study(confounded, models, {"a": gj.Target("a", gj.Limit("oracle", 200))})
    limits, summary = study.limits(200).frame.set_index("estimator"), study.run(100, seed=5).summary()
    pooled = pd.concat([study.data(replicate=number, table=True) for number in range(5)])
    assert_allclose(study.limits(5, estimators="crude").frame["limit"], slope(pooled)["estimate"])
    assert_allclose(limits.loc["scipy", "limit"], limits.loc["crude", "limit"])
    frame, (truth, error) = summary.frame, limits.loc["oracle", ["limit", "limit_mcse"]]
    assert_allclose(frame["truth"], truth)
    assert_allclose(frame["bias"], frame["mean_estimate"] - truth)
    assert_allclose(frame["bias_mcse"], np.hypot(frame["mean_estimate_mcse"], error))
    assert frame["coverage"][0] > 0.85 > 0.5 > frame["coverage"][1] and "limit of 'oracle'" in repr(summary)


def test_a_failed_limit_says_why():
    models = {"flat": gj.Regression("y ~ a + I(0 * u)")}
    with pytest.warns(gj.InferenceWarning, match="'flat' failed on the pool"):
        assert gj.Study(confounded, models, {"a": gj.Target("a")}).limits(20).frame["limit"].isna().all()
    with pytest.raises(gj.DataError, match="has no limit"):
        gj.Study(confounded, models, {"a": gj.Target("a", gj.Limit("flat", 20))}).run(10)
    with pytest.raises(gj.DataError, match="Did you mean 'flat'"):
        gj.Study(confounded, models, {"a": gj.Target("a", gj.Limit("flats"))})
    with pytest.raises(gj.DataError, match="fewer replicates"):
        gj.Study(confounded, models, {"a": gj.Target("a")}).limits(10**9)


def trial(key):
    x, shared, chance, size = jax.random.uniform(key, (4, 18, 6))
    dose = jnp.broadcast_to((jnp.arange(18) % 3.0)[:, None], x.shape)
    columns = {"arm": 1.0 * (dose > 0), "dose": dose, "x": 3 * x, "w": 0.5 + size, "keep": size < 0.9}
    y = chance < jax.nn.sigmoid(0.4 * dose + 3 * x + shared[:, :1] - 2.4)
    return gj.Clusters({**columns, "y": 1.0 * y}, size > 0.1)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("formula", "options", "effect", "methods"),
    [
        ("y ~ arm * x", {}, gj.Effect("arm"), ["auto", "sandwich/fg", "model/normal"]),
        ("y ~ arm + x", {"corr": "exchangeable"}, gj.Effect("arm", "odds_ratio"), ["md/residual", "cr2/satterthwaite"]),
        ("y ~ arm + I(x + 2000)", {"weights": "w", "where": "keep"}, gj.Effect("arm", "ratio"), ["auto", "cr1"]),
        ("y ~ C(dose, levels=[1, 0, 2]) + x", {"where": "dose < 9"}, gj.Effect("dose"), ["kc/satterthwaite"]),
        ("y ~ arm + x", {}, gj.Effect("x"), ["auto"]),
    ],
)
def test_an_effect_is_that_of_a_fit(formula, options, effect, methods):
    model = gj.Regression(formula, family="binomial", **options)
    study = gj.Study(trial, model, {"effect": gj.Target(effect, None)}, methods)
    found = study.run(3).replicates().set_index(["replicate", "method"])
    for number, method in found.index:
        effects = gj.fit(model, study.data(replicate=number, table=True), cluster="cluster").effects(
            effect.term, kind=effect.kind
        )
        table, own = effects.summary(*method.split("/")).frame, found.loc[number, method]
        assert own["df"] == pytest.approx(table["df"].min(), rel=1e-6)
        if len(table) == 1:
            assert_allclose(
                [own["estimate"], own["variance"] ** 0.5], [effects.coef.item(), table["std_error"].item()], 1e-6
            )
    assert_allclose(study.replay(replicate=2).effects(effect.term, kind=effect.kind).coef, effects.coef)


def test_an_effect_needs_a_formula():
    with pytest.raises(gj.DataError, match="needs a formula"):
        gj.Study(cluster_trial, gj.models.GLM(), {"arm": gj.Target(gj.Effect("arm"))})
    with pytest.raises(gj.DataError, match="Did you mean 'ratio'"):
        gj.Effect("arm", "ratios")


def test_mcse_adds_replicates_until_every_rate_is_that_precise(tmp_path):
    target, grid = {"mean": gj.Target([1], "mean")}, {"mean": [0.0, 0.45]}
    study = gj.Study(normal_mean, gj.models.GLM(), target, ["kc/clusters"], grid=grid)
    frame = study.run(mcse=0.01).summary().frame
    assert frame[["rejection_mcse", "coverage_mcse"]].max(axis=1).between(0.008, 0.01).all()
    assert frame["replicates"][0] < 800 and frame["replicates"][1] >= 2400
    assert study.run(3000, out=tmp_path, mcse=0.01).summary().frame["replicates"].eq(3000).all()
    pd.testing.assert_frame_equal(study.run(out=tmp_path, mcse=0.01).summary().frame, frame)
    with pytest.raises(gj.DataError, match=r"Try 0\.005"):
        study.run(mcse=1)
