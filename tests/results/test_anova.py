import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples

PUPS = gj.datasets.load("rat_pups")
FRAME = samples.visits().assign(g=lambda d: np.array(list("pqr"))[(d["id"] // 2 + d["t"]) % 3])


def pups(formula):
    return gj.glm(f"weight ~ {formula}", PUPS, cluster="litter")


@pytest.mark.parametrize(
    ("kind", "expected"),
    [(2, [33.18640, 37.23349, 88.90630, 0.38091, 4.81411]), ("III", [2.53515, 23.14616, 59.13167, 0.38091, 4.81411])],
)
def test_against_car(kind, expected):
    """car::Anova with sandwich::vcovCL(type="HC0", cadjust=FALSE), and for type 3 contr.sum."""
    table = pups("dose * sex + dose * litter_size").anova(df="clusters", type=kind)
    assert list(table.frame.index) == ["dose", "sex", "litter_size", "dose:sex", "dose:litter_size"]
    assert_allclose(table.frame["statistic"], expected, rtol=2e-5)
    assert any("where litter_size is zero" in note for note in table.notes) == (kind != 2)


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize("method", [("sandwich", "fg"), ("kc", "satterthwaite"), ("cr2", "hotelling"), ("md", "welch")])
def test_the_coding_changes_neither_statistic_nor_df(kind, method):
    codings = ["dose", "relevel(dose, 'low')", "C(dose, contr.helmert)", "C(dose, contr.poly)"]
    first, *others = (pups(f"{each} * sex + poly(litter_size, 2)").anova(*method, kind).frame for each in codings)
    for other in others:
        assert_allclose(other, first, rtol=1e-6)


def test_a_spline_in_an_interaction_is_one_term_whatever_its_basis():
    first, second = (
        pups(f"sex * {each}").anova().frame for each in ("poly(litter_size, 2)", "bs(litter_size, degree=2)")
    )
    assert_allclose(first, second, rtol=1e-6)


def test_a_factors_name_gives_its_row():
    fit = pups("C(dose) * sex + litter_size")
    rows = fit.anova("kc", "satterthwaite").frame
    for name, row in {"dose": "C(dose)", "C(dose)": "C(dose)", "sex:dose": "C(dose):sex"}.items():
        assert_allclose(fit.joint_test(name, "kc", "satterthwaite").frame.iloc[0], rows.loc[row])
    every = [term for term in fit.coef.index if "dose" in term]
    for names in (["dose", "dose:sex"], "dose, dose:sex"):
        assert_allclose(fit.joint_test(names, df="normal").frame, fit.joint_test(every, df="normal").frame)
    with pytest.raises(gj.DataError, match="use joint_test or anova"):
        fit.test("dose")


def test_a_coefficients_name_wins():
    fit = pups("dose * litter_size")
    assert_allclose(fit.joint_test("litter_size").frame["p_value"], fit.test("litter_size").frame["p_value"])
    with pytest.raises(gj.DataError, match="could be any of the terms"):
        pups("log(litter_size) + I(litter_size**2)").joint_test("litter_size")


def test_score_and_wild_tests_take_a_factors_name():
    fit, both = pups("dose + sex"), ["dose[T.high]", "dose[T.low]"]
    assert_allclose(fit.score_test("dose", df="normal").frame, fit.score_test(both, df="normal").frame)
    assert_allclose(fit.wild_test("dose", 999).frame, fit.wild_test(both, 999).frame)
    assert_allclose(fit.wild_test("sex", 999).frame, fit.wild_test("sex[T.male]", 999).frame)


@pytest.mark.parametrize("model", [name for name in samples.MODELS if name != "augmented_gee"])
def test_every_model_tests_the_coefficients_of_a_term(model):
    fit = samples.fit_model(model, FRAME, **samples.with_terms(model, "x + g"))
    for kind in (2, 3):
        rows = fit.anova(df="normal", type=kind).frame
        assert [name.removeprefix("mean.") for name in rows.index] == ["x", "g"]
        own = fit.joint_test([term for term in fit.coef.index if "g[T." in term], df="normal").frame
        assert_allclose(rows.iloc[1], own.iloc[0])


def test_terms_of_stacks_and_joint_fits():
    expected = gj.glm("y ~ x + g", FRAME, cluster="id")
    stacked = gj.fit(gj.stack(first=gj.Regression("w ~ x"), out=gj.Regression("y ~ x + g")), FRAME, cluster="id")
    for fit in (stacked, gj.joint({"first": samples.poisson_fit(), "out": expected})):
        assert_allclose(fit.anova(df="normal").frame.loc["out.g"], expected.anova(df="normal").frame.loc["g"])


def test_a_term_too_wide_for_its_clusters_leaves_the_others():
    with pytest.warns(gj.InferenceWarning, match=r"'C\(t\)' has no test"):
        rows = gj.glm("y ~ x + C(t)", FRAME.assign(id=FRAME["id"] % 3), cluster="id").anova().frame
    assert rows["p_value"].isna().tolist() == [False, True]


def test_what_anova_says_and_refuses():
    assert any("all zero, not equal" in note for note in pups("0 + dose + sex").anova().notes)
    with pytest.raises(gj.DataError, match="type must be 2 or 3"):
        pups("dose").anova(type=1)
    with pytest.raises(gj.DataError, match="formula's terms"):
        samples.stack_fit().anova()


def test_calendar_years_give_the_tests_of_centred_ones():
    years = FRAME.assign(year=2000 + FRAME["t"] + FRAME["w"])
    formula = "y ~ g * year + I(year**2)"
    far, near = (
        gj.glm(formula, each, cluster="id").anova().frame for each in (years, years.eval("year = year - 2003"))
    )
    pd.testing.assert_frame_equal(far.drop("year"), near.drop("year"), rtol=1e-5)


@pytest.mark.parametrize("cov", ["sandwich", "kc", "md", "cr2"])
def test_no_correction_hides_that_contrasts_outnumber_the_clusters(cov):
    noise = pd.DataFrame(np.random.default_rng(4).normal(size=(96, 6)), columns=list("yabcde"))
    fit = gj.glm("y ~ a + b + c + d + e", noise, cluster=np.arange(96) % 4)
    for test in (fit.joint_test, fit.score_test):
        with pytest.raises(gj.DataError, match="4 contrasts cannot be tested together"):
            test(list("abcd"), cov)
    assert any("rejects too often" in note for note in fit.joint_test(list("abc"), cov).notes)
    assert fit.joint_test(list("abcd"), "model").frame["p_value"][0] > 0.05
    assert not any("too often" in note for note in pups("dose + sex").joint_test("dose", cov).notes)


@pytest.mark.parametrize("term", ["late", "I(t > 2)"])
def test_type_3_takes_a_logical_column_for_a_factor_as_r_does(term):
    frame = FRAME.assign(late=FRAME["t"] > 2)
    found, expected = (gj.glm(f"y ~ (g + x) * {each}", frame, cluster="id").anova(type=3) for each in (term, "C(late)"))
    assert_allclose(found.frame, expected.frame)
