import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples

RNG = np.random.default_rng(0)
MAIN, CHECK = RNG.normal(5, 1, 60), RNG.normal(1, 1, 6)
DATA = {"s": np.r_[np.ones(60), np.zeros(6)], "y": np.r_[MAIN, CHECK]}


def less_a_mean(nuisance):
    return gj.stack(
        bias=gj.Equation(lambda t, r: (1 - r["s"]) * (r["y"] - t["bias"]), 0.0, nuisance=nuisance),
        mean=gj.Equation(lambda t, r: r["s"] * (r["y"] - t["bias"] - t["mean"]), 0.0),
    )


@pytest.fixture(scope="module")
def hidden():
    return gj.fit(less_a_mean(True), DATA)


def test_two_samples_get_their_textbook_errors_and_nearly_welchs_df(hidden):
    a, b = MAIN.var(ddof=1) / 60, CHECK.var(ddof=1) / 6
    row = hidden.summary("kc_stack").frame.iloc[0]
    assert_allclose(row["std_error"] ** 2, a + b)
    assert_allclose(row["df"], (a + b) ** 2 / (a**2 / 59 + b**2 / 5), rtol=0.02)
    assert_allclose(hidden.se("md_stack") ** 2, a * 60 / 59 + b * 6 / 5)


def test_hiding_a_block_changes_no_result_on_the_whole_stack(hidden):
    shown = gj.fit(less_a_mean(False), DATA)
    for df in ("welch", "fg", "residual"):
        assert_allclose(hidden.test("mean", "kc_stack", df).frame, shown.test("mean", "kc", df).frame)
    assert_allclose(hidden.score_test("mean = 4", "md_stack").frame, shown.score_test("mean = 4", "md", "welch").frame)
    assert_allclose(hidden.wild_test("mean = 4").frame, shown.wild_test("mean = 4").frame)
    assert "cov='auto'" in shown.summary("kc").notes[-1]


def test_released_names_say_what_they_leave_out(hidden):
    for arguments, advice in {(): "auto", ("md",): "md_stack", ("kc", "normal"): "df='normal'"}.items():
        (note,) = hidden.summary(*arguments).notes
        assert "nuisance" in note and advice in note
    assert not hidden.summary("kc_stack").notes and not hidden.summary("sandwich", "normal").notes


def test_the_default_warns_of_few_clusters_and_not_of_many():
    few, many = (gj.glm("y ~ a", samples.visits(clusters=count), cluster="id") for count in (10, 120))
    assert "cov='auto'" in few.summary().notes[-1] and len(few.summary("kc").notes) == len(many.summary().notes) == 1


def test_working_factors_stay_out_of_the_stack():
    fit = samples.poisson_fit()
    for df in ("satterthwaite", "residual"):
        assert_allclose(fit.summary("kc_stack", df).frame, fit.summary("kc", df).frame)


def test_a_block_counts_even_where_its_sum_in_the_bread_is_zero():
    data = {"a": np.tile([1.0, -1.0], 8), "y": np.random.default_rng(1).exponential(size=16)}

    def fitted(nuisance):
        centre = gj.Equation(lambda t, r: r["y"] - t["centre"], 0.0, nuisance=nuisance)
        gap = gj.Equation(lambda t, r: r["a"] * (r["y"] - t["centre"]) - t["gap"], 0.0)
        return gj.fit(gj.stack(centre=centre, gap=gap), data)

    hidden = fitted(True)
    assert_allclose(hidden.se("md_stack")["gap"], fitted(False).se("md")["gap"])
    assert abs(hidden.se("md_stack")["gap"] / hidden.se("md")["gap"] - 1) > 0.01


@pytest.mark.parametrize("seed", range(3))
def test_welch_does_not_depend_on_how_equations_are_combined(seed):
    fit, mixing = samples.stack_fit(), np.random.default_rng(seed).normal(size=(6, 6))
    mixed = gj.from_scores(fit.coef, fit.scores @ mixing.T, mixing @ fit.omegas)
    assert_allclose(mixed.summary("kc", "welch").frame, fit.summary("kc", "welch").frame, rtol=1e-6)
