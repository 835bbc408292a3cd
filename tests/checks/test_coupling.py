"""Sample-level functions: their padding, rows that affect each other, and data read from outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj

RNG = np.random.default_rng(0)
COUNT = 128  # which needs no padding, so that an array from outside fits
CASE, X, WEIGHT = np.arange(COUNT) % 2, RNG.normal(size=COUNT), RNG.uniform(1, 3, COUNT)
Y = RNG.normal(size=COUNT) + 0.5 * CASE + 1
DATA = {"case": CASE, "x": X, "y": Y, "site": np.arange(COUNT) // 4}


def on_all_rows(fn, init=0.0, **options):
    return gj.Equation(fn, init, level="sample", **options)


def auc(theta, rows, mask):
    control = mask & (rows["case"] == 0)
    return rows["case"] * (((rows["y"][:, None] > rows["y"][None]) & control[None]).sum(1) / control.sum() - theta)


def test_ranks_are_sent_to_the_jackknife_which_agrees_with_delong():
    with pytest.warns(gj.InferenceWarning, match=r"block 'theta', rows affect each other.*too small.*'jackknife'"):
        fit = gj.fit(on_all_rows(auc), DATA)
    wins = Y[CASE == 1][:, None] > Y[CASE == 0]
    table = fit.summary("jackknife")
    assert_allclose(table.frame["std_error"], np.sqrt((wins.mean(0).var() + wins.mean(1).var()) / 64), rtol=0.02)
    assert not table.notes
    for table in (fit.summary(), fit.summary("kc_stack", "welch"), fit.compare("theta"), fit.joint_test("theta")):
        assert sum("rows affect each other" in note for note in table.notes) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "cluster", "message"),
    [
        (on_all_rows(auc), "site", "rows affect each other"),
        # Gini's mean difference, whose influence is twice a row's own term
        (
            on_all_rows(lambda t, r, m: abs(r["y"][:, None] - r["y"][None]).mean(1, where=m[None]) - t),
            None,
            "small.* 5.%",
        ),
        (on_all_rows(lambda t, r, m: r["y"] / (r["y"] + 0.2 * r["x"]).mean(where=m) - t), None, "too large"),
        (
            gj.stack(
                auc=on_all_rows(lambda t, r, m: auc(t["auc"], r, m), nuisance=True),
                gini=gj.Equation(lambda t, r: 2 * t["auc"] - 1 - t["gini"], 0.0),
            ),
            None,
            "block 'auc'.*error of 'gini'",
        ),
        (
            on_all_rows(
                lambda t, r, m: r["case"] * (r["rank"] - t),
                prepare=lambda r, m: {"rank": (r["y"][:, None] > r["y"][None]).mean(1, where=m[None])},
            ),
            None,
            "too large",
        ),
    ],
)
def test_other_ways_in_which_rows_affect_each_other(system, cluster, message):
    with pytest.warns(gj.InferenceWarning, match=message):
        gj.fit(system, DATA, cluster=cluster)


@pytest.mark.sampled
@pytest.mark.parametrize(
    "fn",
    [
        lambda t, r, m: (x := r["x"] - r["x"].mean(where=m)) * (r["y"] - r["y"].mean(where=m) - t * x),
        lambda t, r, m: (r["y"] - t) / m.sum(),
        lambda t, r, m: jnp.exp(r["x"] - r["x"].max()) * (r["y"] - t),
    ],
)
def test_an_effect_that_leaves_the_error_alone_is_no_concern(fn):
    assert not gj.fit(on_all_rows(fn), DATA).summary(df="normal").notes


@pytest.mark.slow
def test_a_study_is_told_too():
    def generate(key):
        return gj.Clusters({"case": CASE[:, None], "y": jax.random.normal(key, (COUNT, 1))})

    def run(fn, method):
        gj.Study(generate, on_all_rows(fn), targets={"auc": gj.Target([1], 0.5)}, methods=[method]).run(2)

    with pytest.warns(gj.InferenceWarning, match="rows affect each other"):
        run(auc, "sandwich/normal")
    run(auc, "jackknife/normal")
    with pytest.raises(gj.DataError, match="bootstrap cannot resample"):
        run(lambda t, r, m: WEIGHT * (r["y"] - t), "bootstrap/normal")


@pytest.mark.sampled
@pytest.mark.parametrize("count", [20, COUNT])
@pytest.mark.parametrize(
    "summary",
    [jnp.std, jnp.mean, jnp.median, lambda y: (y > 1).mean(), lambda y: jnp.linalg.norm(y) / len(y) ** 0.5],
)
def test_a_summary_of_the_padded_rows_is_refused(summary, count):
    with pytest.raises(gj.DataError, match=r"ignores its mask.*where=mask"):
        gj.fit(on_all_rows(lambda t, r, m: r["y"] / summary(r["y"]) - t), {"y": Y[:count]})


def test_a_penalty_must_heed_the_mask():
    def penalty(theta, clusters):
        return -theta * clusters.sum(lambda rows, mask: rows["x"].std())

    with pytest.raises(gj.DataError, match="ignores its mask"):
        gj.fit(
            gj.Equation(lambda t, r: r["y"] - t, 0.0, penalty=penalty), DATA | {"g": np.arange(128) % 9}, cluster="g"
        )


@pytest.mark.sampled
@pytest.mark.parametrize("fn", [lambda t, r, m: WEIGHT * (Y - t), lambda t, r, m: WEIGHT * (r["y"] - t)])
def test_data_from_outside_cannot_be_resampled(fn):
    fit = gj.fit(on_all_rows(fn), DATA)
    for each in (fit, gj.joint({"a": fit, "b": fit})):
        with pytest.raises(gj.DataError, match=r"'theta' reads an array.*outside"):
            each.se(gj.Bootstrap(20))
    without = ((WEIGHT * Y).sum() - WEIGHT * Y) / (WEIGHT.sum() - WEIGHT) - np.average(Y, weights=WEIGHT)
    assert_allclose(fit.se("jackknife"), np.sqrt(127 / 128 * np.square(without).sum()))


@pytest.mark.slow
def test_a_table_from_outside_is_resampled_through_its_index():
    data = DATA | {"row": np.arange(COUNT)}
    looked_up = gj.fit(on_all_rows(lambda t, r, m: jnp.asarray(Y)[r["row"]] - t), data)
    assert_allclose(looked_up.se(gj.Bootstrap(400)), Y.std() / COUNT**0.5, rtol=0.15)


@pytest.mark.slow
def test_refits_warn_where_the_place_of_a_row_matters():
    fit = gj.fit(on_all_rows(lambda t, r, m: jnp.arange(len(m)) * (r["y"] - t)), DATA)
    with pytest.warns(gj.InferenceWarning, match="depends on where its rows stand"):
        fit.se(gj.Bootstrap(20))


def test_ranks_among_a_copy_of_the_column_are_named():
    with pytest.warns(gj.InferenceWarning, match="copy of column 'y'"):
        gj.fit(gj.Equation(lambda t, r: r["case"] * ((r["y"] > Y).mean() - t), 0.0), DATA)
    assert not gj.fit(gj.Equation(lambda t, r: r["case"] * ((r["y"] > Y + 1).mean() - t), 0.0), DATA).summary().notes
