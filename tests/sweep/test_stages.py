"""However the stages are run, shared or padded, a replicate is what `gj.solve` makes of its data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.generators import cluster_trial
from gee_jax.sweep.pieces import InPieces
from gee_jax.tracing.stages.stage import Costs
from tests.samples import plan_of

ARM, PAIRS = {"arm": gj.Target([0, 1])}, [("kc", "satterthwaite"), ("fg", "fg"), ("mbn", "residual"), ("cr2", "rows")]


def with_holes(key, clusters):
    """Some clusters are empty, first rows are hidden, and what is hidden is NaN."""
    data = cluster_trial(key, clusters, size=6, family="poisson", intercept=1.0)
    mask = jax.random.bernoulli(key, 0.7, (clusters, 6)) & (jnp.arange(clusters) % 5 > 0)[:, None]
    x = jnp.where((jnp.arange(clusters) % 5 > 0)[:, None, None], data.columns["x"], jnp.nan)
    return gj.Clusters({"y": jnp.where(mask, data.columns["y"], jnp.nan), "x": x}, mask)


@pytest.mark.slow
def test_numpy_kernels_and_empty_slots_all_give_the_same(monkeypatch):
    model = gj.models.GEE("poisson", corr="exchangeable")
    study = gj.Study(with_holes, model, ARM, PAIRS, {"s": {"clusters": 14}})
    assert plan_of(study, "s", 1, None, replicates=40).program.estimators[0].arrangement[0].slots == 64
    rows = study.run(40).replicates()
    solution, own = gj.solve(model, study.data(replicate=3)), rows[rows["replicate"] == 3]
    assert_allclose(own["variance"], [gj.covariance(solution, cov)[1, 1] for cov, _ in PAIRS], rtol=1e-8)
    assert_allclose(own["df"], [gj.degrees_of_freedom(solution, [0, 1], df, cov) for cov, df in PAIRS], rtol=1e-8)
    monkeypatch.setattr(Costs, "is_worth_compiling", lambda *_: True)
    monkeypatch.setattr("gee_jax.sweep.padding._SPARE_ROWS", 0)
    pd.testing.assert_frame_equal(study.run(40).replicates(), rows, rtol=1e-8)


@pytest.mark.slow
def test_clusters_of_fixed_sizes_are_grouped_by_size(monkeypatch):
    def generate(key):
        mask = np.arange(30)[None, :] < np.array([3, 30, 4, 0, 2, 28, 5, 3, 4, 5])[:, None]
        return gj.Clusters(cluster_trial(key, 10, size=30).columns, mask & (np.arange(30) != 1)[None, :])

    study = gj.Study(generate, gj.models.GEE(corr="ar1"), ARM, PAIRS)
    as_drawn = study.run(20).replicates()
    monkeypatch.setattr("gee_jax.sweep.padding._GROUP_ROWS", 0)
    rectangles = plan_of(study, "default", 1, None, replicates=20).program.estimators[0].arrangement
    assert [(each.slots, each.width) for each in rectangles] == [(8, 5), (2, 30)]
    pd.testing.assert_frame_equal(study.run(20).replicates(), as_drawn, rtol=1e-7)
    assert (as_drawn["failure"] == "").mean() > 0.9


def test_a_short_study_compiles_nothing_and_its_sizes_share_their_stages(compilations):
    study = gj.Study(cluster_trial, gj.models.GEE(corr="exchangeable"), ARM, ["kc/fg"], grid={"clusters": [9, 12, 21]})
    gj.Study(cluster_trial, gj.models.GLM(), ARM).run(2)
    compilations.clear()
    assert (study.run(200).summary().frame["failed"] < 50).all() and not compilations
    programs = [plan_of(study, name, 1, None, replicates=200).program for name in study._scenarios]
    assert len({program.draw for program in programs}) == 3 and len({tuple(each.stages[1:]) for each in programs}) == 1


@pytest.mark.parametrize("method", [gj.Bootstrap(20), gj.Stratified([0, 1] * 5)])
def test_clusters_that_are_known_by_their_place_get_no_empty_slots(method):
    study = gj.Study(cluster_trial, gj.models.GLM(), ARM, [(method, "normal")], {"s": {"clusters": 10}})
    expected = gj.covariance(gj.solve(gj.models.GLM(), study.data()), method)[1, 1]
    assert_allclose(study.run(2).replicates()["variance"].iloc[0], expected, rtol=1e-8)


@pytest.mark.slow
def test_large_clusters_run_unless_they_cannot_fit_in_memory():
    def study(corr, size):
        return gj.Study(
            cluster_trial, gj.models.GEE(corr=corr), ARM, ["cr1/clusters"], {"s": {"clusters": 4, "size": size}}
        )

    assert np.isfinite(study("exchangeable", 200_000).run(2).replicates()["estimate"]).any()
    with pytest.raises(gj.DataError, match=r"needs about [\d,.]+ GB"):
        study("m-dependent", 200_000).run(2)


@pytest.mark.parametrize("model", [gj.models.GEE("poisson"), gj.models.GLM("poisson", sampling_weights=True)])
def test_independent_rows_of_very_unequal_clusters_are_solved_in_pieces(model, monkeypatch):
    mask = np.arange(150)[None, :] < np.array([3, 150, 40, 0, 2, 33, 5, 32, 4, 9])[:, None]

    def generate(key):
        x, noise = jax.random.normal(key, (2, *mask.shape))
        columns = {"y": jnp.round(jnp.exp(1 + 0.3 * noise)), "x": jnp.stack([1 + 0 * x, x], axis=2)}
        weights = {"sampling_weights": 1 + x**2} if model.sampling_weights else {}
        return gj.Clusters(columns | weights, mask & (np.arange(150) != 1)[None, :])

    study = gj.Study(generate, model, ARM, ["sandwich/fg", "kc_stack/welch", "md/rows"])
    whole = study.run(10).replicates()
    monkeypatch.setattr("gee_jax.sweep.pieces._FEWEST_ROWS", 0)
    cuts, solve = [], InPieces.__call__
    monkeypatch.setattr(InPieces, "__call__", lambda self, *given: cuts.append(self) or solve(self, *given))
    monkeypatch.setattr("gee_jax.sweep.padding._SPARE_ROWS", -1)
    pd.testing.assert_frame_equal(study.run(10).replicates(), whole, rtol=1e-7)
    assert cuts == [InPieces((1, 5, 2, 1, 1, 2, 1, 1, 1, 1), 32)] and (whole["failure"] == "").all()
