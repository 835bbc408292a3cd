"""The method "permutation" in a study."""

import numpy as np
import pandas as pd
import pytest

import gee_jax as gj

TRIAL = {"trial": {"clusters": 12, "size": 5, "size_cv": 0.3, "effect": 0.5}}


def table_of(data):
    cluster, row = np.nonzero(data.mask)
    return pd.DataFrame(
        {"id": cluster, **{name: np.asarray(data.columns[name])[cluster, row] for name in ("y", "arm")}}
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", [gj.models.GEE(), gj.Regression("y ~ arm")], ids=["design", "formula"])
def test_each_replicate_decides_as_the_fit_does(model):
    targets = {"both": gj.Target([0, 1], "effect"), "margin": gj.Target([0, 1], "effect", 0.3, "greater")}
    study = gj.Study(gj.generators.cluster_trial, model, targets, ["permutation(49)"], TRIAL, level=0.7)
    rows = study.run(10).replicates()
    assert rows.groupby("target", observed=True)[["rejected", "covered"]].nunique().eq(2).all(axis=None)
    for row in rows.itertuples():
        fit = gj.glm("y ~ arm", table_of(study.data(replicate=row.replicate)), cluster="id")
        sign, null = {"both": ("=", 0), "margin": (">", 0.3)}[row.target]
        options = {"resamples": 49, "seed": row.replicate, "interval": False}
        at_null, at_truth = (fit.permutation_test("arm", f"arm {sign} {each}", **options) for each in (null, 0.5))
        assert row.rejected == (at_null.frame["p_value"].item() <= 0.3)
        assert row.covered == (at_truth.frame["p_value"].item() > 0.3)


def difference():
    out = gj.Regression("y ~ arm", at={"on": {"arm": 1}, "off": {"arm": 0}}, nuisance=True)
    return gj.stack(
        out=out, effect=gj.Equation(lambda theta, row: row["out.on"] - row["out.off"] - theta["effect"], 0.0)
    )


@pytest.mark.slow
def test_it_is_exact_with_three_clusters_in_an_arm_and_has_no_coverage_without_an_offset(tmp_path):
    scenarios = {f"effect {each}": {"clusters": 10, "treated": 0.3, "effect": each} for each in (0.0, 1.0)}
    targets = {"effect": gj.Target("effect", "effect", treatment="arm")}
    study = gj.Study(gj.generators.cluster_trial, difference(), targets, ["permutation"], scenarios)
    study.run(100, out=tmp_path)
    study.run(4000, out=tmp_path)
    result = gj.read_run(tmp_path)
    size, power = (row for _, row in result.summary().frame.iterrows())
    assert abs(size["rejection"] - 0.05) < 3 * size["rejection_mcse"] and power["rejection"] > 0.5
    assert size["coverage"] == 1 - size["rejection"] and np.isnan(power["coverage"])
    assert result.replicates()["covered"].isna().sum() == 4000
    with pytest.raises(gj.DataError, match="No method keeps"):
        result.zip_plot()


@pytest.mark.parametrize(
    ("generate", "model", "target", "words"),
    [
        (gj.generators.cluster_trial, difference(), gj.Target("effect"), "treatment='arm'"),
        (gj.generators.cluster_trial, difference(), gj.Target("effect", treatment="a"), "treatment column 'a'"),
        (gj.generators.cluster_trial, difference(), gj.Target("effect > 1", treatment="arm"), "through an offset"),
        (gj.generators.cluster_trial, gj.models.GEE(), gj.Target([1, 1]), "one coefficient"),
        (gj.generators.cluster_trial, gj.models.GEE(), gj.Target([1, 0]), "same in every cluster"),
        (gj.generators.stepped_wedge, gj.Regression("y ~ treated"), gj.Target("treated"), "varies within a cluster"),
    ],
)
def test_what_cannot_be_reassigned_is_refused(generate, model, target, words):
    with pytest.raises(gj.DataError, match=words):
        gj.Study(generate, model, {"effect": target}, ["permutation"]).run(2)
