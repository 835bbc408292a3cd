import re
from functools import cache

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.inference import cr2
from gee_jax.inference.record import Record
from gee_jax.results.fit import estimates_of
from tests import dense, samples

FRAME, CONTRAST = samples.visits(), np.array([0.0, 0.3, 1.0])
BALANCED = FRAME.groupby("id").filter(lambda rows: len(rows) == 4).sample(frac=1, random_state=0)


def assert_is_cr2(fit, parts, contrast):
    row = fit.test(contrast, "cr2").frame.iloc[0]
    assert_allclose([row["std_error"] ** 2, row["df"]], dense.cr2(parts, contrast), rtol=1e-7)


def test_cr2_equals_its_definition():
    fit = samples.poisson_fit()
    assert_is_cr2(fit, dense.exchangeable_poisson(FRAME, samples.design(FRAME), fit.theta), CONTRAST)
    assert_allclose(fit.joint_test(CONTRAST, "cr2", "hotelling").frame["df"], fit.test(CONTRAST, "cr2").frame["df"])
    assert_allclose(fit.test(CONTRAST, "cr2", "fg").frame["df"], fit.test(CONTRAST, "kc", "fg").frame["df"])


@cache
def an_effect_for_each_cluster():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(5), [3, 9, 20, 40, 70])})
    frame["x"] = rng.normal(size=len(frame))
    frame["count"] = rng.poisson(np.exp(1 + frame["x"] / 2))
    fit = gj.glm("count ~ 0 + x + C(id)", frame, cluster="id", family="poisson")
    x = np.column_stack([frame["x"], np.eye(5)[frame["id"]]])
    return fit, dense.exchangeable_poisson(frame, x, {**fit.theta, "scale": 1, "corr": 0}), np.eye(6)[0]


def test_cr2_with_an_effect_for_each_of_some_very_unequal_clusters():
    assert_is_cr2(*an_effect_for_each_cluster())


def long_correlated_clusters():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"id": np.repeat(np.arange(6), [2, 34, 36, 38, 39, 40])})
    frame["x"], frame["a"] = rng.normal(size=len(frame)), frame["id"] % 2
    frame["count"] = rng.poisson(np.exp(1 + frame["x"] + rng.normal(size=6)[frame["id"]] / 3))
    fit = gj.gee("count ~ x + a", frame, **samples.POISSON)
    return fit, dense.exchangeable_poisson(frame, samples.design(frame), fit.theta), CONTRAST


@pytest.mark.parametrize("case", [an_effect_for_each_cluster, long_correlated_clusters])
def test_cr2_as_an_accelerator_computes_it(monkeypatch, case):
    fit, parts, contrast = case()
    monkeypatch.setattr(cr2, "_by_svd", cr2._by_products)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    estimates = estimates_of(fit)

    def influences(solution):
        record = Record(solution)
        return cr2.CR2().influences(record) @ (record.unit * (contrast @ estimates.reported_basis))

    found = eqx.filter_jit(influences)(estimates.solution)
    assert_allclose(found @ found, dense.cr2(parts, contrast)[0], rtol=1e-7)


def test_cuda_gets_no_factorisation_that_takes_long_clusters_in_turn():
    def variances(clusters):
        solution = gj.solve(gj.models.GLM("poisson"), clusters)
        return gj.covariance(solution, "cr2"), gj.covariance(solution, "wang_long")

    clusters = gj.Clusters({"y": np.ones((4, 40)), "x": np.ones((4, 40, 2))})
    traced = jax.jit(variances).trace(clusters)
    for platform, is_expected in (("cpu", True), ("cuda", False)):
        calls = re.findall(r"custom_call @(\w+)", traced.lower(lowering_platforms=(platform,)).as_text())
        assert any(re.search("svd|gesdd|syev|eigh", name) for name in calls) == is_expected


def test_cr2_has_no_limit_under_constant_variance_and_a_stated_one_elsewhere():
    rng = np.random.default_rng(0)
    frame = {"id": np.repeat(np.arange(4), 2100), "x": rng.normal(size=8400), "y": rng.poisson(2, 8400)}
    fit = gj.glm("y ~ x", frame, cluster="id")
    assert_allclose(fit.summary("cr2").frame, fit.summary("kc", "satterthwaite").frame)
    with pytest.raises(gj.DataError, match="2,000 rows"):
        gj.glm("y ~ x", frame, cluster="id", family="poisson").se("cr2")


def test_pooled_covariances_equal_their_definitions_in_any_order_of_rows():
    fit = gj.gee("count ~ x + a", BALANCED.assign(t="visit " + BALANCED["t"].astype(str)), time="t", **samples.POISSON)
    ordered = BALANCED.sort_values(["id", "t"])
    parts = dense.exchangeable_poisson(ordered, samples.design(ordered), fit.theta)
    for cov in ("pan", "gosho", "wang_long"):
        assert_allclose(fit.cov(cov), dense.pooled(parts, cov), rtol=1e-8)
    assert_allclose(fit.summary("wang_long").frame["df"], fit.summary("md").frame["df"])


def test_a_regression_block_offers_its_residuals():
    frame = pd.concat([BALANCED, BALANCED.head(5).assign(t=9, count=np.nan)])
    block = gj.Regression("count ~ x + a", family="poisson", corr="exchangeable", time="t", where="t < 9")
    fit, plain = gj.fit(block, frame, cluster="id"), gj.gee("count ~ x + a", BALANCED, time="t", **samples.POISSON)
    for cov in ("cr2", "pan"):
        assert_allclose(fit.se(cov), plain.se(cov), rtol=1e-7)


@pytest.mark.parametrize(
    ("fitted", "cov", "message"),
    [
        (samples.poisson_fit, "pan", "time="),
        (lambda: gj.gee("count ~ x + a", FRAME, time="t", **samples.POISSON), "gosho", "same visits"),
        (lambda: gj.glm("y ~ x", FRAME, cluster="id", sampling_weights="w"), "cr2", "sampling weights"),
        (samples.stack_fit, "cr2", "kc_stack"),
    ],
)
def test_refusals_give_the_reason(fitted, cov, message):
    with pytest.raises(gj.DataError, match=message):
        fitted().se(cov)


def test_under_a_restriction_the_general_cr2_is_still_kc_for_constant_variance():
    fit = gj.gee("y ~ x + a", FRAME, cluster="id", corr=0.0)
    assert_allclose(fit.score_test("a", "cr2").frame, fit.score_test("a", "kc", "satterthwaite").frame)
