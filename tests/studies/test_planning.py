import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import gee_jax as gj
from gee_jax.generators import cluster_trial, stepped_wedge
from gee_jax.studies.planning import smallest


def exact_power(clusters, effect):
    """With equal clusters the corrected test is the t test of their means."""
    df, shift = clusters - 2, effect / np.sqrt(4 * (0.05 + 0.95 / 10) / clusters)
    return stats.nct.sf(stats.t.ppf(0.975, df), df, shift) + stats.nct.sf(stats.t.ppf(0.975, df), df, -shift)


def trial():
    target = {"arm": gj.Target([0, 1], "effect")}
    return gj.Study(cluster_trial, gj.models.GLM(), target, ["kc/residual"], {"planned": {"effect": 0.65}})


def test_the_number_of_clusters_is_that_of_the_closed_form(close_figures):
    table = trial().smallest("clusters", range(8, 22, 2), replicates=4000)
    row = table.frame.iloc[0]
    assert exact_power(12, 0.65) < 0.78 and exact_power(14, 0.65) > 0.82
    assert row["value"] == 14 and row["value_low"] <= 14 <= row["value_high"]
    assert abs(row["power"] - exact_power(14, 0.65)) < 3 * row["power_mcse"]
    assert abs(row["size"] - 0.05) < 3 * row["size_mcse"]
    assert 14 in table.plot().lines[-1].get_xdata()


def test_the_range_for_an_effect_holds_the_exact_one(optimised):
    effects = np.arange(0.3, 0.8, 0.005)
    row = trial().smallest("effect", effects).frame.iloc[0]
    assert row["value_low"] <= effects[np.argmax(exact_power(20, effects) >= 0.8)] <= row["value_high"]
    assert 0 < row["value_high"] - row["value_low"] < 0.04 and abs(row["size"] - 0.05) < 0.015
    with pytest.warns(gj.InferenceWarning, match="even 0.2 falls short"):
        assert np.isnan(trial().smallest("effect", [0.1, 0.2]).frame["value"]).all()


@pytest.mark.sampled
@pytest.mark.parametrize(("family", "inverse"), [("gaussian", np.array), ("binomial", expit), ("poisson", np.exp)])
def test_a_stepped_wedge_has_its_means_and_correlations(family, inverse):
    options = {"clusters": 3, "periods": 4, "size": 2, "family": family, "intercept": -0.5, "effect": 0.6}
    keys = jax.random.split(jax.random.key(0), 60_000)
    data = jax.jit(jax.vmap(lambda key: stepped_wedge(key, **options, correlation=0.2, autocorrelation=0.5)))(keys)
    y, treated = np.asarray(data.columns["y"]), np.asarray(data.columns["treated"][0])
    assert treated[:, ::2].tolist() == [[0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1]]
    assert_allclose(y.mean(0), inverse(-0.5 + 0.6 * treated), atol=0.02)
    correlations = np.corrcoef(y[:, 1].T)
    assert_allclose(correlations[[0, 4, 0, 4], [1, 5, 2, 6]], [0.2, 0.2, 0.1, 0.1], atol=0.018)
    assert 0.06 < correlations[0, 6] < 0.115
    assert np.isfinite(stepped_wedge(keys[0], **options, trend=-0.2, correlation=0.0).columns["y"]).all()


@pytest.mark.sampled
@pytest.mark.parametrize("effects", [np.arange(0.3, 1.2, 0.02), np.arange(0.02, 0.7, 0.02)])
def test_a_negative_effect_is_searched_from_zero_outwards(effects, optimised):
    row = trial().smallest("effect", -effects).frame.iloc[0]
    assert row["value_low"] - 0.021 <= -effects[np.argmax(exact_power(20, effects) >= 0.8)] <= row["value_high"] + 0.021
    assert row["value_low"] <= row["value"] <= row["value_high"] < row["value_low"] + 0.07


def test_failures_do_not_pass_for_falling_power():
    system = gj.Regression("y ~ treated + C(period, levels=range(5))")
    study = gj.Study(
        stepped_wedge, system, {"t": gj.Target("treated", "effect")}, scenarios={"s": {"effect": 0.3, "periods": 7}}
    )
    with pytest.raises(gj.DataError, match="must also list every value"):
        study.replay()

    def simulate(periods, under_null):
        row = {"rejection": 0.5, "failed": 0} if periods == 5 else {"rejection": np.nan, "failed": 1000}
        return pd.DataFrame([{"estimator": "", "target": "t", "method": "m", "replicates": 1000, **row}])

    with pytest.warns(gj.InferenceWarning, match="even 7 falls short"):
        assert smallest(simulate, "periods", [5, 6, 7], 0.6, "").frame["failed"][0] == 1000
