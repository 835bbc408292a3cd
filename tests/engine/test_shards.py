"""A large problem is cut into shards, and its programs are compiled while others are traced."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.engine import data_problem, packing, shards
from gee_jax.results.fit import estimates_of
from gee_jax.solver import host
from tests import samples


@pytest.mark.slow
def test_shards_of_ragged_clusters_give_the_numbers_of_the_whole(monkeypatch):
    monkeypatch.setattr(packing, "_GROUP_COST", 50)
    frame = samples.visits(clusters=300)
    frame["id"] = np.where(frame["id"] < 100, -(frame["id"] // 5) - 1, frame["id"])
    whole = gj.gee("count ~ x + a", frame, **samples.POISSON)
    for module in (data_problem, shards):
        monkeypatch.setattr(module, "SINGLE_PASS_WORK", 0)
    cut = gj.gee("count ~ x + a", frame, **samples.POISSON)
    problem = estimates_of(cut).data_problem
    assert len(problem.groups) > 1 and len(shards.shards_of(problem)) > 1
    assert_allclose(cut.scores, whole.scores, atol=1e-8)
    assert_allclose(cut.omegas, whole.omegas, rtol=1e-7, atol=1e-10)
    pd.testing.assert_frame_equal(cut.score_test("a").frame, whole.score_test("a").frame, rtol=1e-7)


def test_a_small_fit_compiles_its_start_and_its_derivative_once(compilations):
    frame = samples.visits()
    samples.poisson_fit()
    compilations.clear()
    family = gj.Family(lambda mu: mu + jnp.sqrt(mu), "log")
    gj.gee("count ~ x + a", frame, **samples.POISSON | {"family": family}).score_test("a")
    assert len(compilations) == 2


def test_omegas_that_wait_for_a_question_change_no_answer(monkeypatch):
    frame = samples.visits(clusters=300).eval("rare = id == 7")
    whole = gj.gee("count ~ x + a", frame, **samples.POISSON)
    for module in (data_problem, shards):
        monkeypatch.setattr(module, "SINGLE_PASS_WORK", 0)
    monkeypatch.setattr(host, "_MANY_CLUSTERS", 0)
    cut = gj.gee("count ~ x + a", frame, **samples.POISSON)
    assert_allclose(cut.se(), whole.se(), 1e-7)
    assert estimates_of(cut).solution.stored_omegas is None
    pd.testing.assert_frame_equal(cut.summary("auto").frame, whole.summary("auto").frame, rtol=1e-7)
    assert estimates_of(cut).solution.stored_omegas is not None
    with pytest.warns(gj.InferenceWarning, match="Leverage of one"):
        gj.glm("y ~ x + rare", frame, cluster="id").se()


def test_a_start_that_is_already_the_root_still_gives_every_score(monkeypatch):
    frame = samples.visits(clusters=300)
    whole = gj.glm("y ~ x + a", frame, cluster="id", scale=1)
    for module in (data_problem, shards):
        monkeypatch.setattr(module, "SINGLE_PASS_WORK", 0)
    cut = gj.glm("y ~ x + a", frame, cluster="id", scale=1)
    assert estimates_of(cut).solution.steps == 0
    assert_allclose(cut.scores, whole.scores, atol=1e-9)
