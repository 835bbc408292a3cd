"""Several estimators on the same data, and the tables and plots that compare them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj

MODELS = {
    "crude": gj.Regression("y ~ a"),
    "adjusted": gj.Regression("y ~ a + x"),
    "logistic": gj.Regression("I(y > 1.5) ~ a", family="binomial"),
}
METHODS = ["sandwich/normal", "kc/residual"]
GRID = {"effect": [0, 0.5, 1], "width": [1.0, 2.0]}


def generate(key, effect, width):
    x, noise = jax.random.normal(key, (2, 24, 1))
    a = jnp.arange(24)[:, None] % 2.0
    return gj.Clusters({"a": a, "x": x, "y": effect * a + width * x + noise})


def study(models=MODELS):
    truth = {"crude": "effect", "adjusted": "effect", "logistic": 0.0} if models is MODELS else "effect"
    return gj.Study(generate, models, {"a": gj.Target("a", truth)}, METHODS, grid=GRID)


@functools.cache
def result():
    return study().run(600)


def rows_of(estimator, frame=None):
    frame = result().replicates() if frame is None else frame
    return frame[frame["estimator"] == estimator].drop(columns="estimator").reset_index(drop=True)


@pytest.mark.slow
def test_each_gives_just_what_it_gives_alone():
    pd.testing.assert_frame_equal(
        rows_of("adjusted"), rows_of("default", study(MODELS["adjusted"]).run(600).replicates())
    )
    assert (rows_of("logistic")["failure"] == "diverged").any() and (rows_of("crude")["failure"] == "").all()
    assert [rows_of(name)["df"].min() for name in ("crude", "adjusted")] == [22, 21]


@pytest.mark.slow
def test_a_batch_gives_the_same():
    first = "effect=0, width=1"
    batched = study().run(40, scenarios=[first], batch_width=16).replicates()
    pd.testing.assert_frame_equal(
        batched, result().replicates().iloc[: len(batched)], rtol=1e-6, check_categorical=False
    )


@pytest.mark.slow
def test_replay_takes_the_estimator():
    row = rows_of("adjusted").iloc[2 * 7]
    assert_allclose(result().replay(row["scenario"], 7, estimator="adjusted").coef["a"], row["estimate"])
    with pytest.raises(gj.DataError, match="several estimators"):
        result().replay(row["scenario"], 7)


def test_paired_measures_and_their_errors():
    chosen = "scenario == 'effect=0.5, width=1' and method == 'kc/residual'"
    own, crude = (rows_of(name).query(chosen) for name in ("adjusted", "crude"))
    row = rows_of("adjusted", result().summary().frame).query(chosen).iloc[0]
    data = np.stack([own["estimate"], own["variance"], crude["estimate"]])

    def measures(estimate, variance, rival):
        se_error = 100 * (variance.mean() ** 0.5 / estimate.std(ddof=1) - 1)
        return [np.mean((estimate - 0.5) ** 2), se_error, 100 * (rival.var() / estimate.var() - 1)]

    names = ["mse", "relative_se_error", "relative_precision"]
    jackknife = np.std([measures(*np.delete(data, left_out, axis=1)) for left_out in range(600)], axis=0) * 599**0.5
    assert_allclose(row[names].astype(float), measures(*data))
    assert_allclose(row[[f"{name}_mcse" for name in names]].astype(float), jackknife, rtol=0.02)
    turned = rows_of("crude", result().summary(reference="adjusted").frame).query(chosen).iloc[0]
    assert_allclose((1 + turned["relative_precision"] / 100) * (1 + row["relative_precision"] / 100), 1)


def test_grid_parameters_are_columns_and_tables_go_wide():
    frame = result().summary().frame
    assert set(frame["effect"]) == {0, 0.5, 1} and set(frame["grid.width"]) == {1, 2}
    expected = frame.pivot(index=["effect", "grid.width"], columns=["estimator", "method"], values="rejection")
    wide = result().wide("rejection").frame.set_index(["effect", "grid.width"])
    assert list(wide) == [", ".join(each) for each in expected] and np.array_equal(wide, expected)
    both = result().wide(["bias", "mse"], "effect", only={"width": 2, "estimator": "crude"}, mcse=True)
    crude = frame.query("`grid.width` == 2 and estimator == 'crude' and method == 'kc/residual'")
    assert_allclose(both.frame.set_index("measure"), crude[["bias", "mse"]].T)
    assert f"{crude['bias'].iloc[0]:.3f} ({crude['bias_mcse'].iloc[0]:.3f})" in both.to_markdown()


def test_the_plots_show_the_summarys_numbers(close_figures):
    frame = result().summary().frame
    assert [text.get_text() for text in result().plot().texts] == [f"{rate:.3f}" for rate in frame["coverage"]]
    panels = result().panels("mean_se", only={"estimator": ["crude", "adjusted"]}).axes
    assert [ax.get_title() for ax in panels][-1] == "width = 2.0\nadjusted" and len(panels) == 4
    last = frame.query("`grid.width` == 2 and estimator == 'adjusted' and method == 'kc/residual'")
    assert_allclose(panels[-1].lines[-1].get_xydata(), last[["effect", "mean_se"]])
    curve = result().power_curve(only={"method": "kc/residual"}).axes[-1]
    assert_allclose(curve.lines[-2].get_ydata(), last["rejection"])
    zips = result().zip_plot("effect=1, width=2").axes
    intervals = np.array(zips[3].collections[0].get_segments())[:, :, 0]
    assert abs(((intervals[:, 0] < 1) & (intervals[:, 1] > 1)).mean() - last["coverage"].iloc[-1]) < 0.005
    assert len(result().panels("bias", "scenario").axes) == 1


@pytest.mark.parametrize(
    ("targets", "methods", "message"),
    [
        (gj.Target({"crud": "a"}), METHODS, "Unknown estimator 'crud'"),
        (gj.Target({"crude": "a"}), METHODS, "Estimator 'adjusted': It has no target"),
        (gj.Target("a", {"crude": 0}), METHODS, "Estimator 'adjusted': The dict of truth"),
        (gj.Target("x"), METHODS, "Estimator 'crude': Unknown term 'x'"),
        (gj.Target("a"), {"crude": METHODS}, "Estimator 'adjusted': The dict of methods"),
    ],
)
def test_faults_name_the_estimator(targets, methods, message):
    with pytest.raises(gj.DataError, match=message):
        gj.Study(generate, MODELS, {"a": targets}, methods, grid=GRID)
