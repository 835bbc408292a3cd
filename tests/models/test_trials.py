"""Augmented, cluster-weighted and paired GEE."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import gee_jax as gj
from configs import andraca, stephens
from tests import samples

FRAME = samples.visits()


def test_augmented_estimate_and_variance_equal_the_influence_function():
    def estimate(weights):
        """Under independence and an identity link, each arm's mean is the average of its fitted outcome model."""
        w, x = weights[FRAME["id"]], samples.design(FRAME)[:, :2]
        arms = [sm.WLS(FRAME["y"], x, w * (FRAME["a"] == a)).fit().predict(x) @ w / w.sum() for a in (0, 1)]
        return arms[1] - arms[0]

    with np.errstate(divide="ignore"):
        slopes = [(estimate(1 + h) - estimate(1 - h)) / 2e-5 for h in 1e-5 * np.eye(24)]
    fit = samples.fit_model("augmented_gee", FRAME)
    assert_allclose([fit.coef["a"], fit.se()["a"]], [estimate(np.ones(24)), np.linalg.norm(slopes)], rtol=1e-6)
    known = samples.fit_model("augmented_gee", FRAME, nuisance="known")
    x, y, a = samples.design(FRAME)[:, :2], FRAME["y"], FRAME["a"]
    f0, f1 = (x @ known.theta[f"outcome_{arm}"] for arm in (0, 1))
    terms = 2 * a * (y - f1) - 2 * (1 - a) * (y - f0) + f1 - f0 - known.coef["a"]
    assert_allclose(known.se()["a"], np.linalg.norm(np.bincount(FRAME["id"], terms)) / len(y))


@pytest.mark.slow
def test_augmentation_adds_no_bias_and_lowers_the_variance():
    scenarios = {
        name: {"k": 60, "analysis": analysis, "outcome_model": name}
        for name, analysis in {"plain": "standard", "good": "estimated", "wrong": "estimated"}.items()
    }
    targets = {"arm": gj.Target([0, 1], stephens.marginal_effect())}
    study = gj.Study(stephens.trial, stephens.model, targets, ["sandwich/normal"], scenarios)
    frame = study.run(400).summary().frame.set_index("scenario")
    assert (frame["bias"].abs() < 3 * frame["bias_mcse"]).all()
    assert frame.loc["good", "empirical_variance"] < 0.7 * frame.loc["plain", "empirical_variance"]


def test_cluster_weighting_is_unbiased_where_plain_gee_is_not():
    models = {"weighted": gj.models.ClusterWeightedGEE("binomial"), "plain": gj.models.GEE("binomial")}
    targets = {"intercept": gj.Target([1, 0], logit(0.25))}
    study = gj.Study(
        andraca.cluster_size,
        lambda name: models[name],
        targets,
        ["sandwich/normal"],
        grid={"k": [500], "name": list(models)},
    )
    weighted, plain = study.run(200).summary().frame.itertuples()
    assert abs(weighted.bias) < 3 * weighted.bias_mcse
    assert_allclose(plain.mean_estimate, -1.37, atol=0.025)


@pytest.mark.sampled
@pytest.mark.parametrize(("model", "options"), [("cluster_weighted_gee", {}), ("paired_gee", {"weighting": "cluster"})])
def test_resampling_approaches_the_weighted_equation(model, options, optimised):
    frame = samples.visits(clusters=500)
    weighted, resampled = (samples.fit_model(model, frame, **options, **extra) for extra in ({}, {"resamples": 600}))
    assert (np.abs(resampled.coef - weighted.coef) < 0.25 * weighted.se()).all()
    assert_allclose(resampled.summary().frame["std_error"], weighted.se(), rtol=0.15)
    assert samples.fit_model(model, frame, **options, resamples=600).coef.equals(resampled.coef)


def test_negative_resampling_variance_advises_the_weighted_equation():
    frame = samples.visits(clusters=500)
    frame["y"] -= frame.groupby("id")["y"].transform("mean")  # all of the variance is within clusters
    with pytest.warns(gj.InferenceWarning, match="negative.*weighted equation"):
        errors = [samples.fit_model("cluster_weighted_gee", frame, resamples=600, seed=s).se() for s in range(4)]
    assert np.isnan(errors).any()


def paired_target(slopes, weighting, size=4):
    """The root of the expected equation, over every possible cluster."""
    patterns = np.array(list(itertools.product([0.0, 1.0], repeat=2 * size)))
    x, y = patterns[:, :size], patterns[:, size:]
    chances = sum(np.abs(1 - y - expit(logit(0.25) + slope * x)).prod(1) for slope in slopes)
    clusters = gj.Clusters({"y": y, "x": x[..., None], "chance": chances[:, None] + 0 * y})
    return gj.solve(EXPECTED[weighting], clusters).coef[0]


def expected_equation(weighting):
    loss = gj.models.PairedGEE(weighting).blocks()["mean"].fn
    return gj.stack(
        mean=gj.Equation.from_loss(
            lambda t, rows, mask: rows["chance"][0] * loss(t, rows, mask), jnp.zeros(1), level="cluster"
        )
    )


EXPECTED = {weighting: expected_equation(weighting) for weighting in ("pair", "cluster")}


def test_table_2_1_of_andraca_carrera_by_enumeration():
    slopes = [
        (0.3, -0.3),
        (1.5, -0.3),
        (2, -0.3),
        (1.2, -1.2),
        (2, -2),
        (0.992, -2.5),
        (1.026, -2.9),
        (0.934, -1.8),
        (1.046, -2.5),
    ]
    printed = [0.01990, 0.67050, 0.89470, 0.26340, 0.54799, -0.03677, -0.04004, -0.00017, -0.00223]
    assert_allclose([paired_target(pair, "cluster") for pair in slopes], printed, atol=5e-5)
    assert_allclose(paired_target((-2.5, 1.25), "pair"), 0.16506, atol=5e-5)


@pytest.mark.parametrize(
    ("model", "columns", "options", "message"),
    [
        ("augmented_gee", {"a": FRAME["t"] % 2}, {}, "varies within cluster"),
        ("augmented_gee", {"a": FRAME["id"] < 2, "x": FRAME["id"]}, {}, "too few clusters"),
        ("augmented_gee", {}, {"propensity": 1}, r"in \(0, 1\)"),
        ("augmented_gee", {}, {"outcome_model": "~ x + a"}, "must not contain 'a'"),
        ("paired_gee", {"event": FRAME["a"]}, {}, "no discordant pairs"),
        ("paired_gee", {"w": FRAME["a"]}, {}, "'w' never varies within a discordant pair"),
    ],
)
def test_bad_input(model, columns, options, message):
    with pytest.raises(gj.DataError, match=message):
        samples.fit_model(model, FRAME.assign(**columns), **options)
