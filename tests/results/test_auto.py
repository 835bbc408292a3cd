"""The recommended method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples

D = samples.visits()
FIRTH = {"cluster": "id", "family": "binomial", "firth": True}
KINDS = {
    "gee": (samples.poisson_fit, "kc", "satterthwaite"),
    "effects": (lambda: samples.poisson_fit().effects("a"), "kc", "satterthwaite"),
    "cox": (lambda: samples.fit_model("cox", D), "kc", "satterthwaite"),
    "weights": (lambda: samples.fit_model("glm", D, sampling_weights="w"), "kc_stack", "welch"),
    "stack": (samples.stack_fit, "kc_stack", "welch"),
    "firth, though not sparse": (lambda: gj.gee("event ~ x + a", D, corr="exchangeable", **FIRTH), "model", "normal"),
    "multiway": (lambda: gj.glm("y ~ 1", D.eval("rater = index % 7"), cluster=["id", "rater"]), "sandwich", "design"),
    "pooled": (lambda: gj.pool([samples.poisson_fit()] * 2), "kc", "satterthwaite"),
}


@pytest.mark.parametrize(("make", "cov", "df"), KINDS.values(), ids=KINDS)
def test_the_kind_of_fit_decides_and_the_table_says_so(make, cov, df, tmp_path):
    fit = make()
    fit.save(tmp_path / "fit.gj")
    for each in (fit, gj.load(tmp_path / "fit.gj")):
        table = each.summary("auto")
        assert_allclose(table.frame, fit.summary(cov, df).frame)
        assert_allclose(each.se("auto"), fit.se(cov))
        assert f"df: {df} (auto)" in repr(table) and not any("cov=" in note for note in table.notes)


def test_every_question_takes_it():
    fit, chosen = samples.poisson_fit(), ("kc", "satterthwaite")
    for ask in (
        lambda *method: fit.test("a", *method),
        lambda *method: fit.score_test("a", *method),
        lambda *method: fit.simultaneous(None, *method),
        lambda *method: fit.compare("a", [method]),
        lambda *method: fit.predict(D[:2], *method),
    ):
        assert_allclose(*(getattr(each, "frame", each) for each in (ask("auto"), ask(*chosen))))
    assert_allclose(fit.joint_test("a, x", "auto").frame, fit.joint_test("a, x", "kc", "hotelling").frame)
    assert_allclose(fit.anova("auto").frame, fit.anova("kc", "hotelling").frame)
    assert_allclose(fit.summary("auto", "clusters").frame, fit.summary("kc", "clusters").frame)
    assert "auto is kc/satterthwaite." in fit.compare("a", ["auto"]).notes
    solution = gj.solve(gj.models.GLM("poisson"), samples.counts())
    assert_allclose(gj.covariance(solution, "auto"), gj.covariance(solution, "kc"))
    assert gj.degrees_of_freedom(solution, [0, 1], cov="auto") == gj.degrees_of_freedom(solution, [0, 1], *chosen[::-1])


def test_under_firths_penalty_it_warns_that_independence_ignores_the_clusters():
    with pytest.warns(gj.InferenceWarning, match="ignores the clusters"):
        gj.glm("event ~ x + a", D, **FIRTH).summary("auto")


def test_a_study_chooses_for_each_estimator(tmp_path):
    own = gj.Equation(lambda theta, row: row["x"] * (row["y"] - row["x"] @ theta), np.zeros(2))
    methods = {"gee": ["auto", "kc/satterthwaite"], "own": ["auto", "kc_stack/welch"]}
    models = {"gee": gj.models.GEE(corr="exchangeable"), "own": own}
    gj.Study(gj.generators.cluster_trial, models, {"arm": gj.Target([0, 1])}, methods).run(8, out=tmp_path)
    result = gj.read_run(tmp_path)
    rows = result.replicates()
    assert_allclose(*(rows.loc[(rows["method"] == "auto") == flag, ["variance", "df"]] for flag in (True, False)))
    assert any("'own': auto is kc_stack/welch" in note for note in result.summary().notes)
