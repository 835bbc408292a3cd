import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import gee_jax as gj
from gee_jax.generators import cluster_trial, stepped_wedge
from gee_jax.report.table import Table
from gee_jax.studies.planning import Gap, smallest


def exact_power(clusters, effect):
    """With equal clusters the corrected test is the t test of their means."""
    df, shift = clusters - 2, effect / np.sqrt(4 * (0.05 + 0.95 / 10) / clusters)
    return stats.nct.sf(stats.t.ppf(0.975, df), df, shift) + stats.nct.sf(stats.t.ppf(0.975, df), df, -shift)


def summary_of(**row):
    labels = {"estimator": "e", "target": "t", "method": "m", "replicates": 10**4, "failed": 0}
    estimates = {"mean_estimate": 0, "mean_estimate_mcse": 0.01, "empirical_sd": 1, "null": 0}
    return Table(pd.DataFrame([labels | estimates | row]), [])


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
        return summary_of(replicates=1000, **row)

    with pytest.warns(gj.InferenceWarning, match="even 7 falls short"):
        assert smallest(simulate, "periods", [5, 6, 7], 0.6, "").frame["failed"][0] == 1000


def normal_power(tried):
    def simulate(clusters, under_null):
        tried.extend([clusters] * (not under_null))
        rate = 0.05 if under_null else stats.norm.cdf(0.3 * (clusters - 3) ** 0.5 - 1.96)
        return summary_of(rejection=rate)

    return simulate


@pytest.mark.parametrize("slope", [0.3, 0.2, 0.9])
def test_the_search_stays_near_a_good_guess_and_recovers_from_a_bad_one(slope):
    blind, guided, values = [], [], list(range(4, 400, 2))
    expected = smallest(normal_power(blind), "k", values, 0.8, "").frame
    found = smallest(normal_power(guided), "k", values, 0.8, "", lambda k: {("e", "t"): Gap(slope, 0, k**-0.5)}).frame
    assert found.equals(expected) and found["value"].item() == 92
    assert slope != 0.3 or (len(guided) <= 4 < len(blind) and max(abs(k - 92) for k in guided) <= 4)


def test_a_noisy_limit_does_not_turn_the_search_round():
    def gaps(k):
        return {("e", "t"): Gap(0.5 if k < 200 else 0.2, 0.1, k**-0.5)}

    assert smallest(normal_power([]), "k", list(range(4, 400, 2)), 0.8, "", gaps).frame["value"].item() == 92


def test_a_search_says_what_is_amiss():
    arms = {"planned": {"control_mean": 1.0, "treated_mean": 1.65}}
    study = gj.Study(cluster_trial, gj.models.GLM(), {"arm": gj.Target([0, 1], None)}, ["kc/residual"], arms)
    with pytest.warns(gj.InferenceWarning, match="size is a power"):
        study.smallest("clusters", np.linspace(12, 20, 3), null={"effect": 0}, replicates=200)
    wrong_side = gj.Study(cluster_trial, gj.models.GLM(), {"arm": gj.Target([0, 1], None, 0, "less")}, scenarios=arms)
    with pytest.warns(gj.InferenceWarning, match="even 16 falls short"):
        wrong_side.smallest("clusters", range(8, 18, 2), replicates=200)


def test_an_open_bound_is_put_in_words():
    table = smallest(normal_power([]), "k", [80, 91], 0.8, "")
    assert np.isnan(table.frame["value_high"].item()) and "above 91" in repr(table) and "nan" not in repr(table)
    assert "leaves it open whether even 91 suffices" in " ".join(table.notes)


@pytest.mark.parametrize("generator", [cluster_trial, stepped_wedge])
@pytest.mark.parametrize(
    ("kind", "family", "link"), [("risk", "binomial", logit), ("rate", "poisson", np.log), ("mean", "gaussian", float)]
)
@pytest.mark.sampled
def test_arms_by_their_means_draw_what_the_link_scale_does(generator, kind, family, link):
    key = jax.random.key(0)
    expected = generator(key, family=family, intercept=link(0.3), effect=link(0.45) - link(0.3)).columns["y"]
    assert_allclose(generator(key, **{f"control_{kind}": 0.3, f"treated_{kind}": 0.45}).columns["y"], expected)
    assert_allclose(generator(key, effect=link(0.45) - link(0.3), **{f"control_{kind}": 0.3}).columns["y"], expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"control_risk": 30, "treated_risk": 20}, "strictly between 0 and 1"),
        ({"treated_risk": 0.2}, "needs control_risk"),
        ({"control_risk": 0.3, "treated_risk": 0.2, "effect": 0.5}, "in place of effect"),
        ({"control_risk": 0.3, "treated_rate": 0.2}, "only one of"),
        ({"control_risk": 0.3, "family": "poisson"}, "make the family binomial"),
    ],
)
def test_arms_that_contradict_are_refused(given, message):
    with pytest.raises(gj.DataError, match=message):
        gj.Study(cluster_trial, gj.Regression("y ~ arm"), {"arm": gj.Target("arm")}, scenarios={"s": given}).run(10)


@pytest.mark.parametrize(
    ("target", "scenario"),
    [
        (gj.Target("arm", None), {"control_mean": 1.0, "treated_mean": 1.5}),
        (gj.Target("arm > -0.5", "effect"), {"effect": 0.0}),
        (gj.Target(gj.Effect("arm"), None, 5, "less"), {"control_mean": 140.0, "treated_mean": 140.0, "sd": 10}),
    ],
)
@pytest.mark.sampled
def test_the_size_is_found_where_the_hypothesis_holds(target, scenario):
    study = gj.Study(cluster_trial, gj.Regression("y ~ arm"), {"arm": target}, ["auto"], {"planned": scenario})
    row = study.smallest("correlation", [0.02, 0.05, 0.2, 0.4], replicates=1000).frame.iloc[0]
    assert row["power"] >= 0.8 and abs(row["size"] - 0.05) < 0.025
