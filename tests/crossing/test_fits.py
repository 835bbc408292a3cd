"""Every question, on every model, with every feature: the right number, or a refusal with its reason."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import dense
from tests.crossing import questions, table
from tests.crossing.cases import CLUSTERS, case

PAIRS = [(model, feature) for model in table.MODELS for feature in ("plain", *table.FEATURES) if feature != "study"]
HAS = [(model, feature) for model, feature in PAIRS if feature == "plain" or model in table.FEATURES[feature][1]]
# A function's own code says how it treats these, so there is no argument to refuse.
UNSAID = [*product(table.WITHOUT_A_FORMULA, ("weights", "offset", "trials", "spline")), ("stack", "weights")]


def test_the_manual_shows_this_table():
    assert table.PAGE.read_text("utf-8") == table.page()


@pytest.mark.parametrize(("model", "feature"), [pair for pair in PAIRS if pair not in HAS + UNSAID])
def test_a_feature_that_a_model_lacks_is_refused(model, feature):
    reasons = {"missing": "missing", "multiway": "[Mm]ultiway"}
    reasons |= {"trials": "applies to the binomial"} if model == "negative_binomial" else {}
    with pytest.raises(
        gj.DataError, match=reasons.get(feature, f"takes no \\w*{feature}=|not defined with|cannot take")
    ):
        case(model, feature)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The multiway covariance is not positive definite")
@pytest.mark.parametrize(("model", "feature"), HAS)
def test_every_question(model, feature):
    own = case(model, feature)
    for question in table.QUESTIONS:
        ask = getattr(questions, question)
        if table.works(model, feature, question):
            assert_allclose(*ask(own), rtol=2e-6, atol=1e-9, err_msg=question)
        else:
            with pytest.raises(gj.DataError, match=r"\. (Use|Fit|Leave|Cluster|In a stack)"):
                ask(own)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "feature"), [pair for pair in HAS if pair[1] != "plain"])
def test_no_feature_is_ignored_and_none_does_more_than_it_should(model, feature):
    own, plain = case(model, feature), case(model, "plain")
    found, before = (each.fit.test(each.weights, df="normal").frame[["estimate", "std_error"]] for each in (own, plain))
    slack = [0.1 * before["std_error"].min(), 0] if model == "steps" else 0  # a crossing is only so precise
    slack = [0, 0.05 * before["std_error"].max()] if (model, feature) == ("quantile", "spline") else slack
    is_same = np.isclose(found, before, rtol=1e-6, atol=slack).all(0).tolist()
    assert is_same == {"multiway": [True, False]}.get(feature, [feature in ("missing", "spline", "saved")] * 2)
    if model in table.GEES and feature != "multiway":
        weights = (own.data["w"] if feature == "weights" else 0 * own.data["w"] + 1).to_numpy().reshape(CLUSTERS, -1)
        scores = [d.T @ dense.inv(v) @ (w * r) for (d, v, r), w in zip(questions.parts(own), weights, strict=True)]
        assert_allclose(own.fit.scores, scores, atol=1e-8)


def test_other_programs_names_get_ours():
    with pytest.raises(TypeError, match="calls that corr="):
        gj.gee("y ~ x", {}, cluster="id", corstr="ar1")
    with pytest.raises(gj.DataError, match="Did you mean 'family'"):
        gj.glm("y ~ x", {}, famly="poisson")
