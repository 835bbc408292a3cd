"""A large problem is cut into shards, and its programs are compiled while others are traced."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.engine import data_problem, packing, shards
from gee_jax.results.fit import estimates_of
from tests import samples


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
