"""The permutation test, beside loops of refits."""

import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.inference.allocations import rearrangements
from gee_jax.results import reassigned
from gee_jax.sweep import padding
from tests import samples

D = samples.visits(2, 8).eval("half = id // 4")
ARMS = np.arange(8) % 2
EVERY = np.array(sorted(set(itertools.permutations(ARMS))))


@pytest.fixture(autouse=True)
def table_fits(monkeypatch):
    """Counts the fits that the model's reader makes, which on the stages are few."""
    calls, fitted = [], reassigned.Refits._fitted
    monkeypatch.setattr(reassigned.Refits, "_fitted", lambda *given: calls.append(1) or fitted(*given))
    return calls


def least_squares_t(frame, treated, value=0.0, others=("x",)):
    x = np.column_stack([np.ones(len(frame)), treated, *(frame[name] for name in others)])
    y = (frame["y"] - value * frame["a"]).to_numpy()
    beta = np.linalg.lstsq(x, y)[0]
    return beta[1] / np.linalg.norm(np.bincount(frame["id"], np.linalg.pinv(x)[1] * (y - x @ beta)))


def dense_p(frame, allocations, value=0.0, size=abs, **options):
    each = [least_squares_t(frame, own[frame["id"]], value, **options) for own in allocations]
    return np.mean(size(np.array(each)) >= size(least_squares_t(frame, frame["a"], value, **options)) - 1e-9)


def row_of(table):
    return table.frame.iloc[0]


@pytest.mark.parametrize(("sign", "size"), [("=", abs), (">", np.positive), ("<", np.negative)])
def test_every_allocation_gives_the_dense_p_value_and_the_ends_have_theirs(sign, size):
    table = samples.fit_model("glm", D).permutation_test("a", f"a {sign} -0.2", level=0.9)
    assert "all 70 allocations" in repr(table)
    assert_allclose(row_of(table)["p_value"], dense_p(D, EVERY, -0.2, size))
    for end, outward, is_open in (("conf_low", -1e-4, sign == "<"), ("conf_high", 1e-4, sign == ">")):
        if is_open:
            assert row_of(table)[end] == outward * np.inf
        else:
            outside, inside = (dense_p(D, EVERY, row_of(table)[end] + step, size) for step in (outward, -outward))
            assert outside <= 0.1 < inside


@pytest.mark.slow
def test_the_ends_of_a_logistic_interval_have_their_p_value_under_statsmodels():
    frame = samples.visits(3, 14).assign(year=lambda d: 2010 + d["x"])
    frame = pd.concat([frame, frame.assign(event=samples.visits(4, 30)["event"])], ignore_index=True)
    fit = gj.glm("event ~ a + year", frame, cluster="id", family="binomial")
    rows = rearrangements(np.arange(14) % 2, np.zeros(14, int), 399, 5).rows

    def p_value(value):
        def t(arms):
            x = np.column_stack([np.ones(len(frame)), arms[frame["id"]], frame["x"]])
            model = sm.GLM(frame["event"].to_numpy(), x, sm.families.Binomial(), offset=value * frame["a"].to_numpy())
            return model.fit(cov_type="cluster", cov_kwds={"groups": frame["id"].to_numpy()}, tol=1e-12).tvalues[1]

        each = np.abs(list(map(t, rows)))
        return np.mean(each >= each[0] - 1e-7)

    table = fit.permutation_test("a", resamples=399, seed=5, exponentiate=True)
    assert "399 random allocations of 3,432, seed 5" in repr(table)
    assert row_of(table)["p_value"] == p_value(0)
    for end, outward in zip(np.log(row_of(table)[["conf_low", "conf_high"]].astype(float)), (-1e-3, 1e-3), strict=True):
        assert p_value(end + outward) <= 0.05 < p_value(end - outward)


def test_among_many_allocations_the_ends_are_those_of_the_whole_test():
    fit = samples.fit_model("glm", samples.visits())
    row = row_of(fit.permutation_test("a"))
    for end, outward in ((row["conf_low"], -2e-5), (row["conf_high"], 2e-5)):
        outside, inside = (
            fit.permutation_test("a", f"a = {end + step}", interval=False) for step in (outward, -outward)
        )
        assert row_of(outside)["p_value"] <= 0.05 < row_of(inside)["p_value"]


def test_strata_pairs_and_a_list_of_allocations():
    frame = D.assign(pair=D["id"] // 2, arm=D["a"].map({0: "usual", 1: "new"}))
    fit = gj.glm("y ~ x + arm", frame, cluster="id")
    for width, strata in (
        (2, "pair"),
        (2, ["half", "pair"]),
        (4, frame.groupby("id")["half"].first()),
        (4, np.arange(8) // 4),
    ):
        allowed = EVERY[(2 * EVERY.reshape(70, -1, width).sum(2) == width).all(1)]
        assert_allclose(row_of(fit.permutation_test("arm", strata=strata, level=0.8))["p_value"], dense_p(D, allowed))
    balanced = EVERY[abs((2 * EVERY - 1) @ np.arange(8)) <= 4]
    named = np.where(balanced, "new", "usual")
    backwards = pd.DataFrame(named).rename(columns=str).iloc[:, ::-1]
    for given in (named, backwards, pl.DataFrame(backwards.to_dict("list"))):
        table = fit.permutation_test("arm", allocations=given, level=0.8)
        assert f"all {len(balanced)} allocations" in repr(table)
        assert_allclose(row_of(table)["p_value"], dense_p(D, balanced))


def test_a_stepped_wedge_reassigns_whole_sequences_even_where_visits_are_missing(table_fits):
    starts = np.array([2, 2, 3, 3, 4, 4])
    frame = pd.DataFrame(itertools.product(range(6), range(1, 5), range(2)), columns=["id", "t", "row"])
    frame["a"] = 1 * (frame["t"] >= starts[frame["id"]])
    frame["y"] = 0.3 * frame["t"] + frame["a"] + np.random.default_rng(0).normal(size=48)
    frame.loc[(frame["id"] == 2) & (frame["t"] == 3), "y"] = np.nan  # its row still tells the sequence
    frame = frame[(frame["id"] != 0) | (frame["t"] != 4)]
    used, every = frame.dropna(), np.array(sorted(set(itertools.permutations(starts))))

    def p_value(rows):
        each = [least_squares_t(used, used["t"] >= own[used["id"]], others=["t"]) for own in (starts, *rows)]
        return np.mean(np.abs(each[1:]) >= abs(each[0]) - 1e-9)

    fit = gj.glm("y ~ a + t", frame, cluster="id")
    assert_allclose(row_of(fit.permutation_test("a", time="t"))["p_value"], p_value(every))
    assert_allclose(row_of(fit.permutation_test("a", time="t", allocations=every[:50]))["p_value"], p_value(every[:50]))
    assert len(table_fits) < 15
    with pytest.raises(gj.DataError, match=r"varies within cluster.*give time="):
        fit.permutation_test("a")
    with pytest.raises(gj.DataError, match=r"Cluster 2 lacks some times.*sequence unclear"):
        gj.glm("y ~ a + t", used, cluster="id").permutation_test("a", time="t")


def test_a_missing_period_never_takes_a_neighbours_sequence():
    frame = pd.DataFrame(itertools.product(range(5), range(6)), columns=["id", "t"]).eval("a = 1 * (t > id)")
    frame["y"] = np.random.default_rng(0).normal(size=30)
    with pytest.raises(gj.DataError, match="sequence unclear"):
        gj.glm("y ~ a + t", frame.query("id != 2 or t != 3"), cluster="id").permutation_test("a", time="t")


def test_clusters_that_are_grouped_by_size_keep_their_arms(monkeypatch):
    monkeypatch.setattr(padding, "_GROUP_ROWS", 1)
    frame = pd.concat([D, *(samples.visits(seed, 8).query("id in (1, 2, 6)") for seed in range(5))], ignore_index=True)
    fit = samples.fit_model("glm", frame)
    for each in (fit, fit.effects("a")):
        table = each.permutation_test("a", interval=False)
        assert_allclose(row_of(table)["p_value"], dense_p(frame, EVERY))
        assert not any("from the table" in note for note in table.notes)


def standardised(frame):
    out = gj.Regression("count ~ a * x", family="poisson", at={"on": {"a": 1}, "off": {"a": 0}}, nuisance=True)
    effect = gj.Equation(lambda theta, row: row["out.on"] - row["out.off"] - theta["effect"], 0.0)
    return gj.fit(gj.stack(out=out, effect=effect), frame, cluster="id")


def weighted(frame):
    def weights(theta, row):
        return row["a"] / row["ps"] + (1 - row["a"]) / (1 - row["ps"])

    ps = gj.Regression("a ~ x", family="binomial", nuisance=True)
    return gj.fit(gj.stack(ps=ps, out=gj.Regression("y ~ a", weights=weights)), frame, cluster="id")


def own_equation(frame):
    def residual(theta, row):
        return (row["y"] - theta[0] - theta[1] * row["a"]) * row["a"] ** np.arange(2)

    return gj.fit(gj.Equation(residual, np.zeros(2), names=["base", "a"]), frame, cluster="id")


def model(name, **changes):
    return lambda frame: samples.fit_model(name, frame, **changes)


def block(regression):
    return lambda frame: gj.fit(regression, frame, cluster="id")


# How to fit, the coefficient, and whether there is an interval.
KINDS = {
    "gee": (model("gee", formula="count ~ I(x + 2000) + C(a)", offset="w"), -1, True),
    "effects": (lambda d: model("gee", formula="count ~ a * x")(d).effects("a", kind="ratio"), 0, False),
    "stack": (standardised, 0, False),
    "effects on a grid": (lambda d: model("glm", formula="y ~ a * x")(d).effects("a", over="grid"), 0, False),
    "transform": (lambda d: model("glm")(d).transform(lambda theta: theta["mean"][2] / theta["scale"]), 0, False),
    "cox": (model("cox"), -1, True),
    "firth": (model("glm", formula="event ~ a", family="binomial", firth=True), -1, True),
    "gee3": (model("gee3"), 2, None),
    "augmented": (model("augmented_gee"), -1, None),
    "cluster weights": (model("cluster_weighted_gee"), -1, None),
    "ordinal": (model("ordinal_gee", association="independence"), -1, None),
    "estimated weights": (weighted, -1, True),
    "own equation": (own_equation, -1, False),
    "regression on some rows": (block(gj.Regression("y ~ x + a", where="t > 1", offset="w")), -1, True),
    "custom": (block(gj.CustomRegression("y ~ a", loss=lambda y, eta, row: (y - eta) ** 4)), -1, True),
    "failure time": (block(gj.equations.AFT("Surv(exit, event) ~ a")), 1, True),
    "cox block": (block(gj.equations.Cox("Surv(exit, event) ~ a")), -1, True),
}


@pytest.mark.filterwarnings("ignore::gee_jax.InferenceWarning")
@pytest.mark.parametrize("kind", [pytest.param(k, marks=[pytest.mark.slow] * (n > 2)) for n, k in enumerate(KINDS)])
def test_each_kind_of_fit_agrees_with_a_loop_of_fits(kind, table_fits):
    (make, place, has_interval), frame = KINDS[kind], samples.visits(1, 24)

    def t(arms):
        try:
            fit = make(frame.assign(a=arms[frame["id"]]))
        except gj.ConvergenceError:
            return np.inf
        return abs(fit.coef.iloc[place] / fit.se().iloc[place])

    each = np.array(list(map(t, rearrangements(np.arange(24) % 2, np.zeros(24, int), 39, 0).rows)))
    row = row_of(make(frame).permutation_test("a", resamples=39, level=0.8))
    assert_allclose([abs(row["statistic"]), row["p_value"]], [each[0], np.mean(each >= each[0])])
    assert len(table_fits) < 6 and has_interval in (None, row["conf_low"] < row["estimate"] < row["conf_high"])


def test_a_term_that_reads_other_clusters_arms_is_refitted_from_the_table(table_fits):
    frame = D.assign(a=1 * (D["id"] < 3))
    table = gj.glm("y ~ x + center(a)", frame, cluster="id").permutation_test("a")
    every = np.array(sorted(set(itertools.permutations(1 * (np.arange(8) < 3)))))
    assert_allclose(row_of(table)["p_value"], dense_p(frame, every))
    assert len(table_fits) > 56


def test_three_arms_get_one_wald_test():
    frame = samples.visits(0, 9).assign(a=lambda d: d["id"] % 3)
    fit = gj.glm("y ~ C(a)", frame, cluster="id")

    def wald(arms):
        x = np.column_stack([np.ones(len(frame)), np.eye(3)[arms[frame["id"]], 1:]])
        beta = np.linalg.lstsq(x, frame["y"])[0]
        influences = np.eye(9)[frame["id"]].T @ (np.linalg.pinv(x)[1:] * (frame["y"].to_numpy() - x @ beta)).T
        return beta[1:] @ np.linalg.solve(influences.T @ influences, beta[1:])

    every = rearrangements(np.arange(9) % 3, np.zeros(9, int), 9999, 0).rows
    assert len(np.unique(every, axis=0)) == 1680 and (np.sort(every) == np.repeat([0, 1, 2], 3)).all()
    each = np.array(list(map(wald, every)))
    row = row_of(fit.permutation_test("a"))
    assert_allclose(row[["statistic", "p_value"]], [each[0], np.mean(each >= each[0] * (1 - 1e-9))])
    assert any("C(a)[T.2]" in note for note in fit.permutation_test("a", "C(a)[T.1]", interval=False).notes)


def test_too_few_allocations_give_an_infinite_interval():
    with pytest.warns(gj.InferenceWarning, match=r"20 allocations are too few.*below 0.1"):
        row = row_of(samples.fit_model("glm", D[D["id"] < 6]).permutation_test("a"))
    assert (row["conf_low"], row["conf_high"]) == (-np.inf, np.inf)
    assert np.isfinite(row_of(samples.fit_model("glm", D[D["id"] < 6]).permutation_test("a", "a > 0"))["conf_low"])


def test_failed_refits_are_counted_as_extreme():
    frame = D.assign(event=1 * (D["id"] < 2) * (D["t"] > 2))  # with both in one arm, the other has no event
    with pytest.warns(gj.InferenceWarning, match="30 of the 70 refits failed.*Without them"):
        table = gj.glm("event ~ a", frame, cluster="id", family="binomial").permutation_test("a", interval=False)
    assert row_of(table)["failed"] == 30 and row_of(table)["p_value"] > 30 / 70


def test_a_term_that_is_no_effect_of_the_treatment_gets_a_warning():
    with pytest.warns(gj.InferenceWarning, match="Check that 'mean' measures the effect of 'a'"):
        samples.fit_model("glm", D).transform(lambda theta: theta["mean"][1], "mean").permutation_test("a")


def test_a_table_that_has_changed_is_noticed():
    data = {name: column.to_numpy(copy=True) for name, column in D.items()}
    fit = samples.fit_model("glm", data)
    data["y"][0] += 1
    with pytest.raises(gj.DataError, match="changed since the fit"):
        fit.permutation_test("a")


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda fit: fit.permutation_test("x"), "varies within cluster"),
        (lambda fit: fit.permutation_test("arm"), "Unknown column"),
        (lambda fit: fit.permutation_test("id", "a"), "labels the clusters"),
        (lambda fit: fit.permutation_test("half", "a"), "does not read 'half'"),
        (lambda fit: fit.permutation_test("half"), "with term="),
        (lambda fit: fit.permutation_test("a", "x"), "does not involve 'a'"),
        (lambda fit: fit.permutation_test("a > 0"), "comes first"),
        (lambda fit: fit.permutation_test("a", strata="a"), "same throughout each stratum"),
        (lambda fit: fit.permutation_test("a", strata="t"), "no single value"),
        (lambda fit: fit.permutation_test("a", strata={0: 1}), "no stratum for cluster"),
        (lambda fit: fit.permutation_test("a", allocations=EVERY[:5]), "not among"),
        (lambda fit: fit.permutation_test("a", allocations=EVERY.T), "a column for each"),
        (lambda fit: fit.permutation_test("a", allocations=EVERY + 1), "holds 2"),
        (lambda fit: fit.permutation_test("a", allocations=EVERY, strata="a"), "Leave it out"),
        (lambda fit: fit.effects("a").permutation_test("a", "a[1 vs 0] = 1"), "needs an offset"),
        (lambda fit: pickle.loads(pickle.dumps(fit)).permutation_test("a"), "was pickled"),
        (lambda fit: gj.pool([fit, fit]).permutation_test("a"), "pooled"),
        (lambda fit: fit.summary("permutation"), "no covariance"),
    ],
)
def test_mistakes_are_explained(ask, words):
    with pytest.raises(gj.DataError, match=words):
        ask(samples.fit_model("glm", D))
