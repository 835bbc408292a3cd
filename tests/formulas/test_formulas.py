"""What a formula means: against formulaic on a clean table, against R, and on new rows."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.formulas.sample import read_sample
from tests import samples
from tests.samples import MODELS, fit_model

RNG = np.random.default_rng(0)
FRAME = samples.visits(3, 48).assign(
    g=lambda d: RNG.choice(list("abc"), len(d)),
    h=lambda d: RNG.choice(list("uv"), len(d)),
    u=lambda d: RNG.random(len(d)) < 0.5,
    v=lambda d: RNG.random(len(d)) < 0.5,
    stage=lambda d: pd.Categorical(RNG.choice(["late", "early"], len(d)), ["late", "early"], ordered=True),
)
FACTORS = [
    *("x", "w", "g", "h", "stage", "C(t)", "C(g, contr.sum)", "C(g, contr.treatment('b'))", "C(g + h)", "np.log(w)"),
    *("I(x**2)", "center(x)", "scale(w)", "poly(x, 2)", "bs(w, df=4)", "cr(x, df=3, constraints='center')"),
    *("I(u & v)", "I(~u)", "I(stage >= 'early')", "I(g.map({'a': 0, 'b': 1, 'c': 5}))", "I(x > 0)", "I(g == 'a')"),
]
TERM = st.lists(st.sampled_from(FACTORS), min_size=1, max_size=2, unique=True).flatmap(
    lambda factors: st.sampled_from([":", " * "]).map(lambda operator: operator.join(factors))
)
RIGHT = st.builds(
    lambda start, terms: start + " + ".join(terms),
    st.sampled_from(["", "0 + "]),
    st.lists(TERM, min_size=1, max_size=3),
)


def built(formula, data=FRAME):
    sample = read_sample(formula, data, {}, "drop")
    return sample.build(sample.formula.right)


def fit_terms(model, terms, data=FRAME, **changes):
    return fit_model(model, data, **samples.with_terms(model, terms), **changes)


def predicted(fit, data=None):
    return fit.predict(data, df="normal").frame["estimate"].to_numpy()


@settings(max_examples=150)
@given(RIGHT)
def test_generated_formulas_equal_formulaic(right):
    design, matrix = built(f"y ~ {right}")
    expected = formulaic.model_matrix(right, FRAME)
    assert design.names == list(expected.columns)
    assert_allclose(matrix, expected.to_numpy(float), atol=1e-12)


REMEMBERED = [
    *FACTORS,
    *("I(x - x.mean())", "I(x / np.std(x))", "I(w > w.median())", "I(center(x) * center(x))", "ns(x, df=3)"),
    *("I(center(`a b`) * center(`a-b`))", "C(pd.cut(w, [0, 1, 1.5, 2]))", "factor(t)", "interaction(g, h)"),
]
QUOTED = FRAME.assign(**{"a b": FRAME["w"] + 5, "a-b": FRAME["x"] - 3})


@pytest.mark.slow
@settings(max_examples=80)
@given(st.sampled_from(REMEMBERED), st.lists(st.integers(0, len(FRAME) - 1), min_size=1, max_size=12))
def test_any_subset_of_the_fitted_rows_gets_its_fitted_values(term, rows):
    fit = gj.glm(f"y ~ a + {term}", QUOTED)
    assert_allclose(predicted(fit, QUOTED.iloc[rows]), predicted(fit)[rows], atol=1e-10)


def standardize(values):
    return (values - values.mean()) / (2 * values.std())


@pytest.mark.sampled
@pytest.mark.parametrize(
    "term",
    [
        "I(x.rank())",
        "C(pd.qcut(x, 3))",
        "I(x.pipe(lambda v: v / v.sum()))",
        "I(x.cumsum())",
        "I(x.groupby(id).transform('mean'))",
    ],
)
@pytest.mark.parametrize("model", ["gee", "glm", "gee3", "cluster_weighted_gee"])
def test_a_term_of_the_whole_column_is_refused_on_other_rows(model, term):
    fit = fit_terms(model, term)
    assert_allclose(predicted(fit, FRAME), predicted(fit))
    with pytest.raises(gj.DataError, match=r"whole column.*center\(\)"):
        fit.predict(FRAME.tail(9))


def test_the_callers_function_wins():
    assert_allclose(built("y ~ standardize(x)")[1][:, 1], standardize(FRAME["x"]))
    with pytest.raises(gj.DataError, match="whole column"):
        gj.glm("y ~ standardize(x)", FRAME).predict(FRAME.tail(9))


@pytest.mark.sampled
@pytest.mark.parametrize("model", MODELS)
def test_a_missing_computed_category_is_a_missing_value(model):
    term, inside = "x + C(pd.cut(w, [0, 1, 1.8]))", FRAME["w"] <= 1.8
    fit = fit_terms(model, term)
    assert_allclose(fit.coef, fit_terms(model, term, FRAME[inside]).coef)
    assert f"Dropped {(~inside).sum()} rows" in " ".join(fit.summary(df="normal").notes)
    with pytest.raises(gj.DataError, match="missing values"):
        fit_terms(model, term, missing="raise")


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("terms", "data", "message"),
    [
        ("x + x^2", FRAME, r"I\(x\*\*2\)"),
        ("x + np.log(w)**3", FRAME, r"I\(np.log\(w\)\*\*3\)"),
        ("x + I(2^t)", FRAME, r"write \*\* and not"),
        ("x + (1|id)", FRAME, "cluster="),
        ("cr(x, df=3)", FRAME, "constraints='center'"),
        ("s(x)", FRAME, r"ns\(x"),
        ("C(g)", FRAME.assign(g=FRAME["g"].replace("a", "1").where(FRAME["u"], 1)), "print alike"),
        ("g * h", FRAME[(FRAME["g"] != "c") | (FRAME["h"] != "v")], r"g = c with h = v.*no row.*interaction\(g, h\)"),
        ("C(np.round(x, 9)):C(np.round(w, 9))", FRAME, "limit of 2,000"),
    ],
)
def test_what_cannot_be_fitted_gets_a_spelling_that_works(model, terms, data, message):
    with pytest.raises(gj.DataError, match=message):
        fit_terms(model, terms, data)


def test_the_advice_on_an_empty_cell_works():
    data = FRAME[(FRAME["g"] != "c") | (FRAME["h"] != "v")]
    assert_allclose(predicted(gj.glm("y ~ interaction(g, h)", data)), data.groupby(["g", "h"])["y"].transform("mean"))


def test_a_level_without_weight_is_named():
    with pytest.raises(gj.DataError, match="'c' of g has no row with sampling_weights above zero"):
        gj.gee("y ~ g", FRAME.assign(w=1.0 * (FRAME["g"] != "c")), cluster="id", sampling_weights="w")


COUNTS = FRAME.assign(
    n=FRAME["count"] + 3, status=FRAME["event"] + 1, start=FRAME["exit"] // 2, **{"base.line": FRAME["x"]}
)


@pytest.mark.parametrize(
    ("function", "spelt", "plain", "options"),
    [
        (gj.glm, "y ~ as.factor(t) + sqrt(w) + I(x^2)", "y ~ C(t) + np.sqrt(w) + I(x**2)", {}),
        (gj.glm, "y ~ relevel(factor(t), ref='4')", "y ~ C(t, contr.treatment(4))", {}),
        (gj.glm, "y ~ scale(base.line) + relevel(factor(g), 'b')", "y ~ scale(x) + C(g, contr.treatment('b'))", {}),
        (gj.glm, "y ~ (x + w)^2", "y ~ x * w", {}),
        (gj.glm, "y ~ x + offset(log(w))", "y ~ x", {"offset": np.log(FRAME["w"])}),
        (gj.cox, "Surv(exit, status) ~ x + strata(g)", "exit ~ x", {"event": "event", "strata": "g"}),
        (
            gj.cox,
            "Surv(start, exit, status == 2) ~ x + cluster(id)",
            "exit ~ x",
            {"event": "event", "entry": "start", "cluster": "id"},
        ),
        (gj.clogit, "event ~ x + strata(id)", "event ~ x", {"strata": "id"}),
    ],
)
def test_spellings_of_r(function, spelt, plain, options):
    fit, expected = function(spelt, COUNTS), function(plain, COUNTS, **options)
    assert_allclose([fit.coef, fit.se()], [expected.coef, expected.se()])


def test_cbind_and_the_dot():
    expected = gj.gee("count ~ x + g", COUNTS, cluster="id", family="binomial", trials="n")
    fit = gj.gee("cbind(count, n - count) ~ .", COUNTS[["count", "n", "x", "id", "g"]], cluster="id", family="binomial")
    assert_allclose(fit.coef, expected.coef)


def test_ns_equals_that_of_r():
    # R: splines::ns(c(1, 2, 4, 7, 11, 16), df = 3)[3, ]
    assert_allclose(
        built("y ~ 0 + ns(x, df=3)", {"x": [1, 2, 4, 7, 11, 16], "y": [0] * 6})[1][2],
        [-0.1043395173, 0.5497936009, -0.3422642909],
        rtol=1e-8,
    )


@pytest.mark.sampled
@pytest.mark.parametrize("model", [name for name in MODELS if name != "augmented_gee"])
def test_calendar_years_with_a_square_and_an_interaction(model):
    data = FRAME[FRAME["t"] < 4]
    far, near = (fit_terms(model, "u * (t + I(t**2))", data.assign(t=data["t"] + start)) for start in (2017, -2))
    tested = [term for term in far.coef.index if "u" in term.split(".")[-1]]
    assert_allclose(far.summary().frame.loc[tested[-1]], near.summary().frame.loc[tested[-1]], rtol=1e-4)
    for test in ("joint_test", "score_test"):
        found, expected = (getattr(fit, test)(tested, df="normal").frame["statistic"] for fit in (far, near))
        assert_allclose(found, expected, rtol=1e-4)


def test_a_true_relation_among_years_is_still_collinear():
    with pytest.raises(gj.DataError, match="collinear"):
        gj.glm("y ~ u * (t + I(t**2))", FRAME.assign(t=2018 + FRAME["t"] % 2))


@pytest.mark.parametrize(
    ("term", "signs"), [("(x > 0) + (t > 2)", (1, 1)), ("(x > 0) - (t > 2)", (1, -1)), ("-(x > 0)", (-1, 0))]
)
def test_conditions_count_as_numbers_in_arithmetic(term, signs):
    frame = samples.visits()
    count = signs[0] * (frame["x"] > 0).to_numpy(int) + signs[1] * (frame["t"] > 2).to_numpy(int)
    assert_allclose(gj.glm(f"y ~ I({term})", frame).coef, np.polyfit(count, frame["y"], 1)[::-1])
