import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import gee_jax as gj
from gee_jax.inference.wild import patterns
from tests import dense, samples

WEBB = np.outer([1, -1], np.sqrt([0.5, 1, 1.5])).ravel()


def linear_scores(frame, contrasts, values):
    """U_i and Ω_i of restricted least squares."""
    x, y, free = samples.design(frame), frame["y"].to_numpy(), null_space(contrasts)
    origin = np.linalg.pinv(contrasts) @ values
    residuals = y - x @ (origin + free @ np.linalg.lstsq(x @ free, y - x @ origin)[0])
    clusters = list(frame.groupby("id").indices.values())
    return np.array([x[own].T @ residuals[own] for own in clusters]), np.array([x[own].T @ x[own] for own in clusters])


@pytest.mark.parametrize(("clusters", "weights"), [(10, [1, -1]), (4, WEBB)])
def test_all_patterns_give_the_dense_p_value_and_the_interval_inverts_it(clusters, weights):
    frame, every = samples.visits(clusters=clusters), np.array(list(itertools.product(weights, repeat=clusters)))
    fit = samples.fit_model("glm", frame)

    def p_value(contrasts, *values):
        return dense.wild_p_value(*linear_scores(frame, contrasts, values), contrasts, every)

    row, slope = fit.wild_test("x = 0.2", level=0.9).frame.iloc[0], np.eye(3)[1:2]
    assert_allclose(row["p_value"], p_value(slope, 0.2))
    for end, outward in ((row["conf_low"], -1e-5), (row["conf_high"], 1e-5)):
        assert p_value(slope, end + outward) < 0.1 <= p_value(slope, end - outward)
    if clusters == 10:
        assert_allclose(fit.wild_test(["x", "a"]).frame["p_value"], p_value(np.eye(3)[1:], 0, 0))


def test_draws_are_seeded_and_a_share_of_zero_prints_as_a_bound():
    fit = samples.poisson_fit()
    first, again, other = (fit.wild_test("a", 999, seed).frame["p_value"].item() for seed in (0, 0, 1))
    assert first == again != other and abs(first - other) < 0.06
    assert "<0.0011" in repr(samples.fit_model("glm", samples.visits()).wild_test("x = 9", 999))
    draws = np.concatenate(list(patterns(8, 6000, 0)))
    assert draws.shape == (6000, 8) and abs(draws.mean()) < 0.02 and len(np.unique(draws)) == 6


def test_limits_are_reported():
    frame = samples.visits()
    with pytest.warns(gj.InferenceWarning, match="Leverage of one"):
        table = samples.fit_model("glm", frame.assign(a=1.0 * (frame["id"] == 0))).wild_test("a")
    assert table.frame["p_value"].isna().all()
    with pytest.warns(gj.InferenceWarning, match="linearised"):
        samples.poisson_fit().wild_test("Intercept = -1")
    with pytest.raises(gj.DataError, match="wild_test"):
        samples.poisson_fit().summary("wild")


def generate(key, present):
    x, noise = jax.random.normal(key, (2, 15, 3))
    y = jnp.floor(jnp.exp(1 + 0.15 * x + 0.5 * noise))
    mask = jnp.broadcast_to(jnp.arange(15)[:, None] >= 15 - present, y.shape)
    return gj.Clusters({"y": y, "x": jnp.stack([jnp.ones_like(x), x], -1)}, mask)


@pytest.mark.slow
def test_a_study_gives_what_its_replayed_fits_give(recwarn):
    strata = gj.Stratified([0, 1] * 7 + [0])
    methods = ["wild", "cr2", "wang_long", "md_stack", "NeweyWest(2)", strata]
    targets = {"slope": gj.Target([0, 1], 0.15), "ratio": gj.Target(lambda t: jnp.exp(t["mean"][1]) - 1, 0.16)}
    study = gj.Study(generate, gj.models.GLM("poisson"), targets, methods, grid={"present": [5, 8, 11, 15]})
    result = study.run(1)
    for scenario, rows in result.summary().frame.groupby("scenario"):
        fit = result.replay(scenario, 0)
        tables = [fit.wild_test([0, 1]), *(fit.test([0, 1], cov) for cov in methods[1:])]
        tables.append(fit.transform(lambda t: jnp.exp(t["mean"][1]) - 1).wild_test([1]))
        found = np.array([table.frame[["p_value", "conf_low", "conf_high"]].iloc[0] for table in tables])
        assert_allclose(rows["width"][:7], found[:, 2] - found[:, 1], rtol=1e-4)
        assert list(rows["rejection"][:7]) == list(found[:, 0] < 0.05)


def test_too_few_draws_for_the_level_are_pointed_out():
    with pytest.warns(gj.InferenceWarning, match="9 draws are too few"):
        samples.fit_model("glm", samples.visits()).wild_test("a", resamples=9)
