"""One-sided and equivalence tests."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.weightstats import ttost_ind

import gee_jax as gj
from tests import samples
from tests.inference.test_wild import linear_scores

D = samples.visits()
ENDS = ["p_value", "conf_low", "conf_high"]
TREATED, CONTROL = (D["y"][D["a"] == arm] for arm in (1, 0))
POOLED_T = {"cov": "model", "df": "rows"}


@pytest.mark.parametrize(("alternative", "sign"), [("greater", ">"), ("less", "<")])
def test_one_side_is_scipys_t_test(alternative, sign):
    fit, peer = gj.glm("y ~ a", D), stats.ttest_ind(TREATED + 0.3, CONTROL, alternative=alternative)
    turned = {">": "<", "<": ">"}[sign]
    for table in (
        fit.test("a = -0.3", alternative=alternative, **POOLED_T),
        fit.test(f"a{sign}-0.3", **POOLED_T),
        fit.test(f"-0.3 {turned} a", **POOLED_T),
    ):
        assert_allclose(table.frame[ENDS].iloc[0], [peer.pvalue, *np.array(peer.confidence_interval()) - 0.3])
        assert f"one-sided, {alternative}" in repr(table)


def test_a_label_wins_over_an_inequality_and_sides_may_differ_by_row():
    fit = gj.glm("y ~ a + Q('x > 0')", D.assign(**{"x > 0": 1.0 * (D["x"] > 0)}))
    named = gj.from_scores(fit.coef, fit.scores, fit.omegas, names=["x", "a", "x > 0"])
    assert_allclose(named.test("x > 0").frame.iloc[0], named.summary().frame.loc["x > 0"])
    mixed = named.test(["a < 0", "a", "`x` > 0"]).frame
    assert_allclose(2 * mixed["p_value"].iloc[0], mixed["p_value"].iloc[1])
    assert np.isinf(mixed[ENDS[1:]]).to_numpy().tolist() == [[True, False], [False, False], [False, True]]


def test_equivalence_is_statsmodels_tost_and_agrees_with_its_interval():
    fit = gj.glm("y ~ a", D)
    for margin, limits in (((-1.2, 0.1), (-1.2, 0.1)), (0.9, (-0.9, 0.9))):
        row = fit.equivalence_test("a", margin, **POOLED_T).frame.iloc[0]
        assert_allclose(row["p_value"], ttost_ind(TREATED, CONTROL, *limits)[0])
    ends = row[ENDS[1:]].tolist()
    assert_allclose(ends, stats.ttest_ind(TREATED, CONTROL).confidence_interval(0.9))
    assert_allclose(fit.equivalence_test("a", ends, **POOLED_T).frame["p_value"], 0.05)


def test_a_margin_for_a_ratio_is_a_ratio():
    fit = samples.poisson_fit()
    in_logs = fit.test(f"a > {np.log(0.5)}").frame.iloc[0]
    ratio = fit.effects("a", kind="ratio")
    for table in (fit.test("a > 0.5", exponentiate=True), ratio.test("a > 0.5")):
        assert_allclose(table.frame[ENDS].iloc[0], [in_logs["p_value"], np.exp(in_logs["conf_low"]), np.inf], 1e-6)
    expected = fit.equivalence_test("a", np.log(3)).frame["p_value"]
    for table in (ratio.equivalence_test("a", 3), fit.equivalence_test("a", (1 / 3, 3), exponentiate=True)):
        assert_allclose(table.frame["p_value"], expected, 1e-6)
    for ask in (fit.score_test, fit.wild_test):
        assert_allclose(ask("a > 0.7", exponentiate=True).frame["p_value"], ask(f"a > {np.log(0.7)}").frame["p_value"])
    assert_allclose(fit.test("a", exponentiate=True).frame, fit.summary(exponentiate=True).frame.loc[["a"]])
    # As released, a two-sided hypothesis on ratios is on the log scale.
    assert_allclose(ratio.test(f"{ratio.coef.index[0]} = 0.5").frame["p_value"], fit.test("a = 0.5").frame["p_value"])


def test_means_transforms_and_pooled_fits_have_sides():
    fit = samples.poisson_fit()
    other = samples.fit_model("gee", D.assign(x=D["x"].mask(D.index % 5 == 0, 0.0)))
    for each in (fit.means("a"), fit.transform(lambda theta: theta["mean"] ** 2), gj.pool([fit, other])):
        row, first = each.summary("auto").frame.iloc[0], np.eye(len(each.coef))[0]
        t = stats.t(row["df"], row["estimate"], row["std_error"])
        assert_allclose(
            each.test(first, "auto", alternative="less").frame[ENDS].iloc[0], [t.sf(0), -np.inf, t.ppf(0.95)]
        )
        assert_allclose(each.equivalence_test(first, (-1, t.ppf(0.8)), "auto").frame["p_value"], 0.2)


def test_the_one_sided_score_test_is_the_signed_root():
    x, y = samples.design(D), D["event"].to_numpy()
    chance = sm.Logit(y, x[:, :2]).fit(disp=0).predict()
    z = x[:, 2] @ (y - chance) * np.linalg.inv(x.T * chance * (1 - chance) @ x)[2, 2] ** 0.5
    fit = gj.glm("event ~ x + a", D, family="binomial")
    assert_allclose(fit.score_test("a > 0", "model").frame[["statistic", "p_value"]].iloc[0], [z, stats.norm.sf(z)])
    assert_allclose(fit.score_test("a", "model", alternative="less").frame["p_value"], stats.norm.cdf(z))


def test_the_one_sided_wild_bootstrap_counts_one_tail():
    frame, signs = samples.visits(clusters=10), np.array(list(itertools.product([1, -1], repeat=10)))
    fit, free = samples.fit_model("glm", frame), [0, 2]

    def p_values(value):
        scores, omegas = linear_scores(frame, np.eye(3)[1:2], [value])
        bread = omegas.sum(0)
        others = (bread - omegas)[:, free][:, :, free]
        adjusted = scores + (omegas[:, :, free] @ np.linalg.solve(others, scores[:, free, None]))[..., 0]

        def t(each):
            step = np.linalg.solve(bread, each.sum(0))
            return step[1] / np.linalg.norm((each - omegas @ step) @ np.linalg.inv(bread)[1])

        drawn = np.array([t(row[:, None] * adjusted) for row in signs])
        return (drawn >= t(scores)).mean(), (drawn <= t(scores)).mean()

    greater, less = (fit.wild_test(f"x {sign} 0.4").frame.iloc[0] for sign in "><")
    assert_allclose([greater["p_value"], less["p_value"]], p_values(0.4))
    assert p_values(greater["conf_low"] - 1e-5)[0] < 0.05 <= p_values(greater["conf_low"] + 1e-5)[0]
    assert greater["conf_high"] == np.inf and less["conf_low"] == -np.inf


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda fit: fit.test("a >= 0"), "could mean the null"),
        (lambda fit: fit.test("-1 < a < 1"), "equivalence_test"),
        (lambda fit: fit.test("a > 0", alternative="less"), "contradicts"),
        (lambda fit: fit.test("a", alternative="above"), "greater"),
        (lambda fit: fit.test("a > -0.3", exponentiate=True), "write 0.7408"),
        (lambda fit: fit.test("a > 0", level=0.05), "above 0.5"),
        (lambda fit: fit.effects("a").test("a", exponentiate=True), "nothing to exponentiate"),
        (lambda fit: fit.joint_test("a > 0"), "has no sides"),
        (lambda fit: fit.simultaneous("a > 0"), "has no sides"),
        (lambda fit: fit.compare("a > 0"), "has no sides"),
        (lambda fit: fit.score_test("a, x", alternative="less"), "has no sides"),
        (lambda fit: fit.equivalence_test("a = 1", 1), "go in margin"),
        *((lambda fit, m=m: fit.equivalence_test("a", m), "margin must") for m in (0, -1, (1, -1), "1", (0, np.inf))),
        *((lambda fit, m=m: fit.equivalence_test("a", m, exponentiate=True), "a ratio") for m in (1, (-0.2, 0.2))),
    ],
)
def test_mistakes_are_explained(ask, words):
    with pytest.raises(gj.DataError, match=words):
        ask(samples.poisson_fit())


def test_an_open_interval_is_drawn_to_the_edge_with_its_margin(close_figures):
    ax = samples.poisson_fit().test("a > 0.5", exponentiate=True).plot()
    assert [line.get_xdata()[0] for line in ax.lines if line.get_marker() == ">"] == [ax.get_xlim()[1]]
    assert ax.collections[1].get_segments()[0][0, 0] == pytest.approx(0.5)


@pytest.mark.slow
def test_a_study_decides_as_the_fit_does():
    targets = {"text": gj.Target("mean[1] > -0.2", 0.1), "named": gj.Target([0, 1], 0.1, 0.4, "less")}
    scenarios = {"small": {"clusters": 10, "size": 4, "effect": 0.1}}
    study = gj.Study(gj.generators.cluster_trial, gj.models.GEE(), targets, ["auto", "wild"], scenarios, level=0.7)
    rows = study.run(12).replicates()
    assert rows.groupby(["target", "method"], observed=True)["rejected"].nunique().eq(2).all()
    for row in rows.itertuples():
        fit, text = (
            study.replay(replicate=row.replicate),
            {"text": "mean[1] > -0.2", "named": "mean[1] < 0.4"}[row.target],
        )
        own = fit.test(text, "auto", level=0.7) if row.method == "auto" else fit.wild_test(text, level=0.7)
        p_value, low, high = own.frame[ENDS].iloc[0]
        assert (row.rejected, row.covered) == (p_value < 0.3, low <= 0.1 <= high)
