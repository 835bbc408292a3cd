import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gee_jax as gj
from gee_jax.generators import cluster_trial, normal_mean

SCENARIOS = {"null": {"clusters": 8, "mean": 0}, "shifted": {"clusters": 8, "mean": 0.8}}


def t_test(scenarios=SCENARIOS, **options):
    return gj.Study(
        normal_mean, gj.models.GLM(), {"mean": gj.Target([1], "mean")}, ["cr1/clusters"], scenarios, **options
    )


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_size_and_power_of_the_t_test(precision):
    null, shifted = t_test(precision=precision).run(20_000).summary().frame.itertuples()
    critical = stats.t.ppf(0.975, 7)
    power = 1 - stats.nct.cdf(critical, 7, 0.8 * 8**0.5) + stats.nct.sf(critical, 7, -0.8 * 8**0.5)
    assert null.failed == shifted.failed == 0
    assert abs(null.rejection - 0.05) < 3 * null.rejection_mcse
    assert abs(shifted.rejection - power) < 3 * shifted.rejection_mcse
    assert abs(shifted.coverage - 0.95) < 3 * shifted.coverage_mcse
    assert abs(null.empirical_variance - 1 / 8) < 3 * null.empirical_variance_mcse
    assert_allclose(null.empirical_sd_mcse, null.empirical_sd / np.sqrt(2 * 20_000), rtol=0.05)


def test_measures_equal_those_of_the_replicates(close_figures):
    result = t_test().run(500)
    rows, summary = result.replicates().query("scenario == 'shifted'"), result.summary().frame.iloc[1]
    error = np.sqrt(rows["variance"])
    expected = {
        "bias": rows["estimate"].mean() - 0.8,
        "bias_mcse": rows["estimate"].sem(),
        "empirical_sd": rows["estimate"].std(),
        "mean_se": error.mean(),
        "mean_variance_mcse": rows["variance"].sem(),
        "width": 2 * stats.t.ppf(0.975, 7) * error.mean(),
        "rejection": (2 * stats.t.sf(np.abs(rows["estimate"] / error), 7) < 0.05).mean(),
    }
    assert_allclose(summary[list(expected)].astype(float), list(expected.values()), rtol=1e-9)
    assert_allclose(result.plot().containers[1][0].get_xdata().astype(float), summary["coverage"])


def test_a_replicate_depends_only_on_seed_scenario_and_number(compilations):
    whole = (
        t_test().run(100, seed=3).replicates().query("scenario == 'shifted' and replicate < 37").reset_index(drop=True)
    )
    compilations.clear()
    t_test({"other": {"clusters": 8, "mean": 5.5}}).run(10)
    assert not compilations
    alone = t_test({"shifted": SCENARIOS["shifted"]}).run(37, seed=3, batch_width=16).replicates()
    pd.testing.assert_frame_equal(whole.iloc[:, 1:], alone.iloc[:, 1:], rtol=1e-10)
    assert_allclose(t_test().replay("shifted", 30, seed=3).se("cr1") ** 2, whole["variance"][30])
    assert t_test().run(1, seed=4).replicates()["estimate"][1] != whole["estimate"][0]


@pytest.mark.slow
def test_failures_are_counted_by_cause_and_never_redrawn():
    scenario = {"rare": {"family": "binomial", "clusters": 6, "size": 4, "intercept": -2.0}}
    study = gj.Study(cluster_trial, gj.models.GLM("binomial"), {"arm": gj.Target([0, 1])}, ["model/normal"], scenario)
    result = study.run(100)
    empty_arm = [
        (np.asarray(study.data(replicate=r).columns["y"]).reshape(2, -1).sum(1) == 0).any() for r in range(100)
    ]
    assert list(result.replicates()["failure"] != "") == empty_arm
    row = result.summary().frame.iloc[0]
    assert row["replicates"] == 100 and row["failed"] == sum(empty_arm) and row["failed_diverged"] > 10
    with pytest.raises(gj.ConvergenceError):
        result.replay(replicate=empty_arm.index(True))


@pytest.mark.slow
def test_own_stack_covariance_and_simultaneous_target():
    def generate(key, broken):
        return gj.Clusters({"y": jnp.where(broken > 0, jnp.nan, 1 + jax.random.normal(key, (400, 1, 3)))})

    def doubled(solution):
        return 4 * gj.covariance(solution)

    system = gj.stack(mean=gj.Equation(lambda t, row: row["y"] - t["mean"], np.zeros(3)))
    targets = {"all": gj.Target(np.eye(3), 1), "square": gj.Target(lambda t: t["mean"][0] ** 2, 1)}
    study = gj.Study(generate, system, targets, ["cr1/clusters", (doubled, "normal")], grid={"broken": [0, 1]})
    frame = study.run(2000).summary().frame
    assert_allclose(frame["coverage"][[0, 2]], 0.95, atol=0.015)
    assert_allclose(frame["mean_se"][[2, 3]], [0.1, 0.2], rtol=0.01)
    assert (frame["failed_invalid_data"][4:] == 2000).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scenarios": {"s": {"clusterz": 8}}}, "Did you mean 'clusters'"),
        ({"targets": {"t": gj.Target([1, 0])}}, "2 entries, but the model has 1"),
        ({"methods": ["model/fg"]}, "does not apply"),
        ({"generate": lambda key: {"y": 1}}, "gj.Clusters"),
        ({"generate": lambda key: jnp.ones(int(jax.random.uniform(key)))}, "fixed shape with a mask"),
        ({"targets": {"t": gj.Target(lambda theta: theta["scale"])}}, "nuisance"),
    ],
)
def test_faulty_studies(changes, message):
    arguments = {"generate": normal_mean, "model": gj.models.GLM(), "targets": {"t": gj.Target([1])}} | changes
    with pytest.raises(gj.DataError, match=message):
        gj.Study(**arguments).run(4)
