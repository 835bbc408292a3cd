"""A table says that a fit has a penalty, and that K counts clusters without weight."""

import pickle

import numpy as np
import pandas as pd
import pytest

import gee_jax as gj

ROWS = pd.DataFrame({"g": np.arange(40) // 4, "h": np.arange(40) % 4, "x": np.arange(40.0) % 3})
ROWS = ROWS.assign(y=np.sin(np.arange(40.0)) + ROWS["x"], w=1.0 * (ROWS["g"] > 1), some=1.0 * (ROWS["h"] > 0))


def mean(theta, row):
    return row["y"] - theta


RIDGE = gj.Equation(mean, 0.0, penalty=lambda theta, _: -5 * theta)


def says(table, words):
    return any(words in note for note in table.notes)


def test_every_table_of_a_penalised_fit_says_so(tmp_path):
    fit, plain = (gj.fit(each, ROWS, cluster="g") for each in (RIDGE, gj.Equation(mean, 0.0)))
    assert fit.coef.iloc[0] == pytest.approx(ROWS["y"].sum() / 45)
    fit.save(tmp_path / "fit.gj")
    fits = [fit, gj.load(tmp_path / "fit.gj"), pickle.loads(pickle.dumps(fit)), fit.transform(lambda theta: 2 * theta)]
    for each in [*fits, gj.joint({"a": fit, "b": plain}), gj.pool([fit, fit])]:
        assert says(each.summary(), "penalty")
    assert says(fit.joint_test(list(fit.coef.index)), "penalty")
    assert not says(plain.summary(), "penalty")


def test_a_stack_and_a_study_name_the_penalty():
    block = gj.Equation(lambda theta, row: row["y"] - theta["m"], 0.0, penalty=lambda theta, _: -theta["m"])
    assert says(gj.fit(gj.stack(line=gj.Regression("y ~ x"), m=block), ROWS).summary(), "penalty in block 'm'")
    study = gj.Study(gj.generators.normal_mean, RIDGE, {"mean": gj.Target([1.0], 0.0)})
    assert says(study.run(4, seed=0).summary(), "penalty")


@pytest.mark.slow
def test_a_study_of_joint_models_names_the_part_with_a_penalty():
    def generate(key):
        return dict.fromkeys("ab", gj.generators.normal_mean(key))

    joint = gj.models.Joint({"a": gj.Equation(mean, 0.0), "b": RIDGE})
    assert says(gj.Study(generate, joint, {"mean": gj.Target([0, 1])}).run(4).summary(), "b: A penalty")


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore:The multiway covariance")
@pytest.mark.parametrize(
    ("weights", "cluster", "words"),
    [
        ("w", "g", "K counts 2 clusters with"),
        ("w", None, "K counts 8 rows with"),
        ("w", ["g", "h"], "K counts 2 clusters of g with"),
        (lambda _, row: row["w"], "g", "K counts 2 clusters with"),
    ],
)
def test_clusters_without_weight_count_in_k_and_the_table_says_so(weights, cluster, words):
    fit = gj.fit(gj.Regression("y ~ x", weights=weights), ROWS, cluster=cluster)
    assert says(fit.summary(), words)
    assert not says(fit.summary(), "of h with")
    if cluster == "g":
        dropped = gj.glm("y ~ x", ROWS, cluster="g", sampling_weights="w")
        np.testing.assert_allclose(fit.cov("cr1"), dropped.cov("cr1") * (10 / 9) / (8 / 7))


def test_a_zero_weight_beside_others_needs_no_note():
    assert not says(gj.fit(gj.Regression("y ~ x", weights="some"), ROWS, cluster="g").summary(), "K counts")
