import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples

FRAME = samples.visits()


@functools.cache
def imputations():
    noise = np.random.default_rng(0).normal(size=(4, len(FRAME)))
    return [FRAME.assign(x=FRAME["x"].where(FRAME.index % 4 > 0, each)) for each in noise]


@functools.cache
def fits():
    return [gj.gee("count ~ x + a", each, **samples.POISSON) for each in imputations()]


def rubin(frames):
    estimates, errors, complete = np.array([frame[["estimate", "std_error", "df"]] for frame in frames]).T
    m, complete = len(frames), complete.mean(1)
    between = (1 + 1 / m) * estimates.var(1, ddof=1)
    total = (errors**2).mean(1) + between
    old, observed = (m - 1) * (total / between) ** 2, (complete + 1) / (complete + 3) * complete * (1 - between / total)
    return np.column_stack([estimates.mean(1), np.sqrt(total), old * observed / (old + observed)])


def test_against_mice():
    """mice::pool.scalar(Q, U, n=12, k=2)."""
    signs, pairs = np.tile([[1.0], [-1.0]], (6, 1)), zip([1.0, 1.3, 0.8, 1.15], [0.04, 0.05, 0.045, 0.06], strict=True)
    pooled = gj.pool(gj.from_scores([q], signs * (12 * u) ** 0.5, np.ones((12, 1, 1))) for q, u in pairs)
    found = pooled.summary(df=10).frame[["estimate", "std_error", "df", "fmi"]]
    assert_allclose(found, [[1.0625, 0.10578125**0.5, 2.830205614, 0.697236064]])
    assert_allclose(pooled.summary(df="normal").frame["df"], 3 * (0.10578125 / (0.10578125 - 0.04875)) ** 2)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.summary("kc", "satterthwaite"),
        lambda fit: fit.test("x - a", "md"),
        lambda fit: fit.compare("x", ["sandwich/fg", "cr2"]),
        lambda fit: fit.effects("a").summary(),
        lambda fit: fit.means("a", over="grid").summary(),
        lambda fit: fit.transform(lambda theta: theta["x"] * theta["a"]).summary(),
        lambda fit: fit.predict(FRAME.head(3), scale="link"),
    ],
)
def test_each_question_is_asked_of_each_fit_and_then_pooled(ask):
    found = ask(gj.pool(fits())).frame[["estimate", "std_error", "df"]]
    assert_allclose(found, rubin([ask(fit).frame for fit in fits()]), rtol=1e-7)


def test_joint_tests_use_the_total_covariance():
    pooled, coefs = gj.pool(fits()), np.array([fit.coef for fit in fits()])
    total = np.mean([fit.cov() for fit in fits()], axis=0) + 1.25 * np.cov(coefs.T)
    assert_allclose(pooled.cov(), total)
    assert_allclose(pooled.theta["mean"], coefs.mean(0))
    row, own = pooled.joint_test("x, a").frame.iloc[0], coefs.mean(0)[1:]
    assert_allclose(row["statistic"], own @ np.linalg.solve(total[1:, 1:], own) / 2)
    assert_allclose(row["df"], pooled.summary().frame["df"][1:].min())
    assert_allclose(pooled.anova().frame["p_value"], pooled.summary().frame["p_value"][1:])
    pd.testing.assert_frame_equal(gj.pool(fits()[::-1]).simultaneous().frame, pooled.simultaneous().frame)


def test_ratios_are_pooled_as_logarithms():
    each = [fit.effects("a", kind="ratio") for fit in fits()]
    assert_allclose(gj.pool(each).summary().frame["estimate"], np.exp(np.mean([fit.coef for fit in each])))
    with pytest.raises(gj.DataError, match="estimate different things"):
        gj.pool([each[0], fits()[1].effects("a")])


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.scores,
        lambda fit: fit.bread,
        lambda fit: fit.score_test("x"),
        lambda fit: fit.wild_test("x"),
        lambda fit: fit.calibrate("x"),
        lambda fit: fit.influence(),
        lambda fit: fit.residuals(),
        lambda fit: fit.qic(),
        lambda fit: fit.joint_test("x, a", "kc", "hotelling"),
        lambda fit: gj.joint({"a": fit, "b": fit}),
        lambda fit: gj.pool([fit, fit]),
    ],
)
def test_what_needs_one_fit_is_refused(ask):
    with pytest.raises(gj.DataError, match="pooled"):
        ask(gj.pool(fits()))


def test_unlike_fits_are_refused():
    others = {
        "different terms: only one has 'a', 'w'": gj.gee("count ~ x + w", FRAME, **samples.POISSON),
        "different clusters: only one has 0, 24": gj.gee("count ~ x + a", FRAME.eval("id = id + 1"), **samples.POISSON),
        "estimate different things": gj.glm("count ~ x + a", FRAME, cluster="id"),
        "two or more fits": "text",
    }
    for message, other in others.items():
        with pytest.raises(gj.DataError, match=message):
            gj.pool([fits()[0], other])


def test_a_basis_that_moves_between_imputations_is_noticed():
    with pytest.warns(gj.InferenceWarning, match="other knots or centres"):
        pooled = gj.pool(gj.gee("count ~ scale(x) + a", each, **samples.POISSON) for each in imputations())
    assert_allclose(pooled.effects("x").summary().frame, gj.pool(fits()).effects("x").summary().frame, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("answer ~ x", {"family": "binomial"}, "event is yes in one and no in the other"),
        ("y ~ C(answer, contr.poly)", {}, "code a factor differently"),
    ],
)
def test_levels_in_another_order_are_refused(formula, options, message):
    orders = (["no", "yes"], ["yes", "no"])
    tables = [FRAME.assign(answer=pd.Categorical(np.where(FRAME["event"], "yes", "no"), each)) for each in orders]
    with pytest.raises(gj.DataError, match=message):
        gj.pool(gj.glm(formula, table, cluster="id", **options) for table in tables)


def test_an_offset_in_one_fit_only_is_refused():
    with pytest.raises(gj.DataError, match="offset is False in one"):
        gj.pool([fits()[0], gj.gee("count ~ x + a", FRAME, offset="w", **samples.POISSON)])


def test_rows_in_another_order_are_not_matched_by_position():
    other = gj.gee("count ~ x + a", imputations()[1][::-1].reset_index(drop=True), **samples.POISSON)
    pooled = gj.pool([fits()[0], other])
    assert_allclose(pooled.effects("a", by="t").coef, gj.pool(fits()[:2]).effects("a", by="t").coef)
    for ask in (lambda: pooled.effects("a", by=FRAME["t"].to_numpy()), pooled.predict):
        with pytest.raises(gj.DataError, match="another order"):
            ask()
