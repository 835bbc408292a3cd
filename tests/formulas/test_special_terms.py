"""`offset`, `strata` and `cluster` where they are subtracted, crossed or repeated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.blocks.array_inputs import formula_on_arrays
from tests import samples

FRAME = samples.visits().assign(
    arm=lambda d: np.where(d["x"] > 0, "drug", "control"),
    sex=lambda d: np.where(d["a"] == 1, "m", "f"),
    late=lambda d: 1 * (d["t"] > 2),
    drug=lambda d: 1 * (d["x"] > 0),
    drug_m=lambda d: d["drug"] * d["a"],
    drug_f=lambda d: d["drug"] * (1 - d["a"]),
)


def assert_same(fit, other):
    assert_allclose([fit.coef, fit.se()], [other.coef, other.se()], rtol=1e-7)


@pytest.mark.parametrize(
    "terms",
    [
        "x - offset(w)",
        "-offset(w) + x",
        "x + -offset(w)",
        "x - (a + offset(w))",
        "x + offset(w) - offset(w)",
        "x - x:offset(w)",
        "x - I(offset(w))",
        ". - offset(w)",
    ],
)
def test_a_subtracted_offset_is_refused(terms):
    with pytest.raises(gj.DataError, match=r"write \+ offset\(-w\)"):
        gj.glm(f"count ~ {terms}", FRAME, family="poisson")


@pytest.mark.parametrize(
    "call",
    [
        lambda: gj.gee("y ~ x - cluster(id)", FRAME, cluster="t"),
        lambda: gj.cox("Surv(exit, event) ~ x - strata(a)", FRAME),
        lambda: gj.ordinal_gee("grade ~ x - offset(w)", FRAME, cluster="id"),
        lambda: gj.gee3("y ~ x", FRAME, cluster="id", scale="~ a - offset(w)"),
        lambda: gj.dropout_gee("y ~ x", FRAME, cluster="id", time="t", dropout="~ a - offset(w)"),
        lambda: gj.Regression("y ~ x - offset(w)"),
    ],
)
def test_no_formula_ignores_a_subtracted_special_term(call):
    with pytest.raises(gj.DataError, match="would be ignored"):
        call()


def test_a_subtraction_in_the_response_is_refused():
    with pytest.raises(gj.DataError, match=r"I\(y - z\)"):
        gj.glm("y - w ~ x", FRAME)


def test_the_advised_offset_is_subtracted_and_other_terms_can_still_be_removed():
    expected = np.linalg.lstsq(FRAME[["x"]], FRAME["y"] + FRAME["w"] + FRAME["t"])[0]
    with pytest.raises(gj.DataError, match=r"\+ offset\(-\(w \+ t\)\)"):
        gj.glm("y ~ x - offset(w + t)", FRAME)
    for terms in ("x - 1 + offset(-(w + t))", "offset(-w) + x + log(w) - log(w) - 1 + offset(-t)"):
        assert_allclose(gj.glm(f"y ~ {terms}", FRAME).coef, expected)


@pytest.mark.parametrize(
    "terms", ["x * offset(w)", "a / offset(w)", "(x + offset(w))^2", "2:offset(w)", "x:cluster(id)"]
)
def test_a_crossed_offset_or_cluster_is_refused_on_tables_and_on_arrays(terms):
    with pytest.raises(gj.DataError, match="a term of its own"):
        gj.glm(f"y ~ {terms}", FRAME)
    with pytest.raises(gj.DataError, match="a term of its own"):
        formula_on_arrays(gj.Regression(f"y ~ {terms}").specification)


@pytest.mark.parametrize(
    ("terms", "by_hand"),
    [
        ("arm * strata(sex)", "drug + drug_m"),
        ("arm * strata(a)", "drug + drug_m"),
        ("arm * sex - sex + strata(sex)", "drug + drug_m"),
        ("arm + arm:a + strata(sex)", "drug + drug_m"),
        ("arm:sex + strata(sex)", "drug_f + drug_m"),
        ("arm:strata(sex)", "drug_f + drug_m"),
        ("strata(sex) / arm", "drug_f + drug_m"),
        ("drug * strata(sex)", "drug + drug_m"),
    ],
)
def test_a_treatment_crossed_with_the_strata(terms, by_hand):
    fit = gj.cox(f"Surv(exit, event) ~ {terms}", FRAME)
    assert_same(fit, gj.cox(f"Surv(exit, event) ~ {by_hand}", FRAME, strata="sex"))


@pytest.mark.slow
@pytest.mark.parametrize(("model", "options"), [(gj.clogit, {"strata": "id"}), (gj.paired_gee, {"cluster": "id"})])
def test_a_treatment_crossed_with_what_the_sets_are_matched_on(model, options):
    assert_same(model("event ~ arm + arm:sex", FRAME, **options), model("event ~ drug + drug_m", FRAME, **options))


def test_a_main_effect_of_the_strata_is_refused_with_a_spelling_that_fits():
    with pytest.raises(gj.DataError, match=r"never varies.*arm \* sex - sex"):
        gj.cox("Surv(exit, event) ~ arm * sex + strata(sex)", FRAME)


def test_terms_beside_absorbed_columns_are_tested_whole_also_when_loaded(tmp_path):
    fit = gj.cox("Surv(exit, event) ~ arm * strata(sex) + w", FRAME)
    assert list(fit.coef.index) == ["arm[T.drug]", "w", "arm[T.drug]:C(sex)[T.m]"]
    fit.save(tmp_path / "fit.gj")
    weights, cov = np.array([[1, 0, 0.5], [0, 1, 0], [0, 0, 1]]), fit.cov().to_numpy()
    for each in (fit, gj.load(tmp_path / "fit.gj")):
        frame = each.anova(type=3).frame
        assert list(frame.index) == ["arm", "w", "arm:C(sex)"]
        assert_allclose(frame["statistic"], (weights @ fit.coef) ** 2 / np.diag(weights @ cov @ weights.T))


@pytest.mark.sampled
@pytest.mark.parametrize(("model", "left"), [(gj.cox, "Surv(exit, event)"), (gj.clogit, "event")])
def test_several_strata_terms_are_crossed(model, left):
    expected = model(f"{left} ~ x", FRAME, strata=2 * FRAME["a"] + FRAME["late"])
    for terms in ("strata(sex) * strata(late)", "strata(sex, late) + strata(sex)", "strata(sex) + strata(t > 2)"):
        assert_same(model(f"{left} ~ x + {terms}", FRAME), expected)


def test_two_cluster_terms_get_both_spellings():
    with pytest.raises(gj.DataError, match=r"cluster=\['id', 't'\].*cluster\(id, t\)"):
        gj.glm("y ~ x + cluster(id) + cluster(t)", FRAME)
