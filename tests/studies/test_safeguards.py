"""A study checks what a fit checks, and draws what its generator would by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.sweep.replicate import stream
from tests.samples import plan_of

MEAN, FIRST = gj.Equation(lambda t, r: r["y"] - t, 0.0), {"mean": gj.Target([1])}


def ragged(key):
    y = jax.random.normal(key, (30, 4))
    return gj.Clusters(
        {"y": y, "g": 1 + (y > 0), "up": y > 0, "far": y > 1}, np.arange(4) < 2 + np.arange(30)[:, None] % 3
    )


@pytest.mark.parametrize(
    ("system", "target", "message"),
    [
        (gj.Equation(lambda t, rows, mask: (rows["y"] - t).sum(), 0.0, level="cluster"), [1], "ignores its mask"),
        (gj.Equation(lambda t, r: 2 ** -r["g"] - t, 0.0), [1], "negative power"),
        (gj.Equation(lambda t, r: r["y"] - t, [0.0]), lambda theta: theta[jnp.array(1)], "out of range"),
    ],
)
def test_what_a_fit_refuses(system, target, message):
    with pytest.raises(gj.DataError, match=f"Estimator 'mine'.*{message}"):
        gj.Study(ragged, {"mine": system}, {"t": gj.Target(target)}).run(4)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda t, r: jnp.array([1.0, 2.0])[r["g"]] + r["y"] - t, "out of range"),
        (lambda t, r: jnp.tanh((r["y"] - t) / 0.002), "step in the parameters"),
        (lambda t, r: (r["up"] + r["far"]) - t, "adds boolean columns"),
    ],
)
def test_what_a_fit_warns_of_stays_with_the_run(fn, message, tmp_path):
    with pytest.warns(gj.InferenceWarning, match=message):
        gj.Study(ragged, gj.Equation(fn, 0.0), FIRST).run(4, out=tmp_path)
    assert message in " ".join(gj.read_run(tmp_path).summary().notes)


@pytest.mark.slow
def test_every_maximum_of_a_loss_fails():
    def generate(key):
        return gj.Clusters({"y": jax.random.normal(key, (8, 1)), "bend": jax.random.normal(key, (8, 1)) + 0.2})

    study = gj.Study(generate, gj.Equation.from_loss(lambda t, r: r["bend"] * (r["y"] - t) ** 2, 0.0), FIRST)
    failures = study.run(12).replicates()["failure"]
    bends_down = [study.data(replicate=r).columns["bend"].sum() < 0 for r in range(12)]
    assert (failures == "not_a_minimum").tolist() == bends_down and any(bends_down)
    with pytest.raises(gj.ConvergenceError, match="maximum of its loss"):
        study.replay(replicate=bends_down.index(True))


def rates(key):
    return 2.5 + jax.random.normal(jax.random.fold_in(key, 1), (20, 2))


def counts(key):
    return gj.random.poisson(key, rates(key))


def in_a_loop(key):
    return jax.lax.scan(lambda _, rate: (None, gj.random.poisson(key, rate)), None, rates(key))[1]


@pytest.mark.slow
@pytest.mark.parametrize("width", [1, 16])
@pytest.mark.parametrize(
    "hide", [counts, lambda key: counts(key) == 1, lambda key: jax.jit(counts)(key) > 3, in_a_loop]
)
def test_a_row_that_could_not_be_drawn_fails_the_replicate(hide, width):
    """Unless it is only padding."""
    mask = np.arange(2) <= np.arange(20)[:, None] % 2

    def generate(key):
        return gj.Clusters({"y": hide(key), "rate": rates(key)}, mask)

    study = gj.Study(generate, gj.Equation(lambda t, r: jnp.nan_to_num(1.0 * r["y"]) - t, 0.0), FIRST)
    negative = np.array([study.data(replicate=r).columns["rate"] < 0 for r in range(40)])
    spoilt = (negative & mask).any((1, 2))
    assert 0 < spoilt.sum() < negative.any((1, 2)).sum()
    assert list(study.run(40, batch_width=width).replicates()["failure"] == "invalid_data") == list(spoilt)
    with pytest.raises(gj.DataError, match=r"could not draw some rows of 'y'.*Poisson rate is negative"):
        study.replay(replicate=int(spoilt.argmax()))


def test_values_missing_by_design_fail_nothing():
    def generate(key):
        y, seen = jax.random.uniform(key, (2, 30, 1)) < jnp.array([0.15, 0.8])[:, None, None]
        return gj.Clusters({"arm": jnp.arange(30)[:, None] % 2.0, "y": jnp.where(seen, 1.0 * y, jnp.nan)})

    models = {
        "handled": gj.Regression("y ~ arm", family="binomial", where="y.notna()"),
        "not": gj.Regression("y ~ arm"),
    }
    result = gj.Study(generate, models, {"arm": gj.Target("arm")}).run(50)
    assert result.replicates().groupby("estimator", observed=True)["failure"].agg(
        lambda f: sorted(set(f))
    ).tolist() == [
        ["", "diverged", "non_finite"],  # the last where there is no event at all
        ["invalid_data", "non_finite"],
    ]
    with pytest.raises(gj.DataError, match="missing by design"):
        result.replay(estimator="not")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda key: np.random.default_rng().normal(size=(9, 1)), "does not use its key"),
        (lambda key: jax.random.normal(jax.random.key(0), (9, 1)), "does not use its key"),
        (lambda key: jax.random.normal(key, (9, 1)) + np.random.default_rng().normal(), "other data each time"),
    ],
)
def test_a_generator_must_draw_from_its_key(draw, message):
    with pytest.raises(gj.DataError, match=message):
        gj.Study(lambda key: gj.Clusters({"y": draw(key)}), MEAN, FIRST).run(4)


@pytest.mark.parametrize(
    ("make", "values"),
    [
        (lambda noise, k: 2**-k + noise, [1, 2]),
        (lambda noise, k: 10**k / 1e20 + noise, [2, 20]),
        (lambda noise, k: k * k / 1e20 + noise, [2, 10**10]),
        (lambda noise, k: noise * jnp.asarray(2 * k)[None, :], [[0.1], [0.2]]),
        (lambda noise, k: noise + k if isinstance(k, float) else noise, [0.5, 2.5]),
    ],
)
def test_scenario_values_act_as_they_do_by_hand(make, values):
    def with_noise(key, k):
        noise = jax.random.normal(key, (5, 1))
        y = make(noise, k)
        return gj.Clusters({"y": y, "noise": jnp.broadcast_to(noise, y.shape)})

    study = gj.Study(with_noise, MEAN, FIRST, scenarios={str(k): {"k": k} for k in values})
    for k in values:
        columns = study.data(str(k)).columns
        assert_allclose(columns["y"], make(columns["noise"][:, :1], k))


def test_plain_numbers_and_lists_still_share_a_compilation():
    def generate(key, k, beta):
        return gj.Clusters({"y": k / 2 + (jax.random.normal(key, (9, 1, 2)) @ beta)})

    study = gj.Study(generate, MEAN, FIRST, grid={"k": [1, 2], "beta": [[0, 1], [1, 2]]})
    assert len({plan_of(study, name, 1, None).program for name in study._scenarios}) == 1


def test_no_scenarios_does_not_mean_all():
    with pytest.raises(gj.DataError, match="scenarios is empty"):
        gj.Study(ragged, MEAN, FIRST).run(4, scenarios=[])


def test_a_target_that_wants_printed_names_is_told_what_it_gets():
    means = gj.Equation(lambda theta, row: row["y"] - theta, [0, 0], names=["treated", "control"])
    with pytest.raises(gj.DataError, match=r"shapes \(2,\), and not the names"):
        gj.Study(ragged, means, {"ratio": gj.Target(lambda theta: theta["treated"] / theta["control"])}).run(4)


def test_two_covariances_from_one_factory_are_two_methods():
    def inflated(factor):
        return lambda solution: factor * solution.scores.T @ solution.scores / solution.bread**2

    once = inflated(1.0)
    frame = gj.Study(ragged, MEAN, FIRST, [(once, "normal"), (inflated(4.0), "normal")]).run(4).summary().frame
    assert list(frame["method"]) == ["<lambda>/normal", "<lambda>/normal (2)"]
    assert frame["mean_se"].iloc[1] == pytest.approx(2 * frame["mean_se"].iloc[0])
    with pytest.raises(gj.DataError, match="none twice"):
        gj.Study(ragged, MEAN, FIRST, [(once, "normal"), (once, "normal")])


def test_a_study_draws_by_the_present_threefry_setting():
    def generate(key):
        return gj.Clusters({"y": jax.random.normal(key, (10, 2))})

    found = {}
    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            found[setting] = gj.Study(generate, MEAN, FIRST, ["sandwich/normal"]).run(1).replicates()["estimate"][0]
            key = jax.random.fold_in(jax.random.wrap_key_data(stream(1, "default")), 0)
            assert found[setting] == pytest.approx(generate(key).columns["y"].mean())
    assert found[True] != found[False]
