import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples

FRAME = samples.visits()
MEAN = gj.Equation(lambda t, row: row["y"] - t, 0, names=["level"])


def test_calibration_agrees_with_a_plain_loop(close_figures):
    frame = FRAME.sample(frac=1, random_state=0)
    methods = ["sandwich/normal", "md/fg"]
    table = gj.gee("count ~ x + a", frame, **samples.POISSON).calibrate("a", 60, methods=methods, level=0.7)
    fits = [gj.gee("count ~ x + a", frame.assign(count=table.data(r)["y"]), **samples.POISSON) for r in range(60)]
    rejected = [fit.compare("a", methods).frame["p_value"] < 0.3 for fit in fits]
    assert_allclose(table.frame["rejection"], np.mean(rejected, axis=0))
    assert "negative binomial" in table.notes[0]
    assert [label.get_text() for label in table.plot().get_yticklabels()] == methods


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a", {}),
        ("event ~ a", {"family": "binomial"}),
        ("count ~ a", {"family": "binomial", "trials": "n"}),
        ("count ~ a", {"family": "poisson"}),
        ("positive ~ a", {"family": "gamma", "link": "log"}),
    ],
)
def test_simulated_responses_keep_the_null_mean_dispersion_and_correlation(formula, options):
    frame = samples.visits(clusters=100).assign(n=40)
    options = options | {"cluster": "id", "corr": "exchangeable"}
    fit = gj.gee(formula, frame, **options)
    table = fit.calibrate("a", 1, methods=["model/normal"])
    fits = [gj.gee("simulated ~ a", frame.assign(simulated=table.data(r)["y"]), **options).theta for r in range(80)]
    found = np.array([[theta["mean"][1], theta["scale"], theta["corr"]] for theta in fits])
    error = found.std(0) / np.sqrt(80)
    assert (np.abs(found.mean(0) - [0, fit.theta["scale"], fit.theta["corr"]]) < 4 * error + [0, 0.01, 0]).all()


def test_a_correlation_that_cannot_be_matched_is_a_warning():
    frame = FRAME.assign(event=FRAME["y"] + 2 * FRAME["x"] > 0)
    fit = gj.gee("event ~ x + a", frame, cluster="id", family="binomial", corr=0.6)
    with pytest.warns(gj.InferenceWarning) as caught:
        fit.calibrate("a", 8, methods=["sandwich/normal"])
    assert any("could not be matched" in str(each.message) for each in caught)


def test_any_fit_can_bring_its_own_generator():
    fit = gj.fit(MEAN, FRAME.iloc[:8])
    with pytest.raises(gj.DataError, match="generate="):
        fit.calibrate("level")

    def generate(key, theta, clusters):
        return {"y": theta + jax.random.normal(key, clusters.mask.shape)}

    for own, term in ((fit, "level = 2"), (fit.transform(lambda t: 3 * jnp.asarray(t)), "value = 6")):
        row = own.calibrate(term, 4000, methods=["cr1/clusters"], generate=generate).frame.iloc[0]
        assert abs(row["rejection"] - 0.05) < 3 * row["rejection_mcse"]


def test_calibrated_p_values_count_the_replicates_that_are_as_extreme():
    frame, methods = samples.visits(), ["kc/satterthwaite", ("sandwich", "normal")]
    table = samples.fit_model("glm", frame).calibrate("a = -0.2", 9, methods=methods)
    refits = (samples.fit_model("glm", frame.assign(y=table.data(number)["y"])) for number in range(9))
    simulated = np.array([each.compare("a = -0.2", methods).frame["p_value"] for each in refits])
    expected = (1 + (simulated <= table.frame["p_value"].to_numpy()).sum(0)) / 10
    assert_allclose(table.frame["calibrated_p_value"], expected)
    assert 0.1 < expected[0] < 1
