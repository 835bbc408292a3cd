"""`fit.block` and `fit.fitted`."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples

D = samples.visits().assign(year=lambda d: d["x"] + 2018).set_axis(samples.visits().index[::-1] + 100)


def system(power=1):
    return gj.stack(
        ps=gj.Regression("event ~ year + C(t)", family="binomial", at={"late": {"t": 4}}, nuisance=True),
        msm=gj.Regression("y ~ a", where="event", weights=lambda theta, row: row["ps"] ** -power),
    )


@functools.cache
def weighted():
    return gj.fit(system(), D, cluster="id")


QUESTIONS = [
    lambda fit: fit.summary("kc", "satterthwaite").frame,
    lambda fit: fit.summary("model").frame,
    lambda fit: fit.anova().frame,
    lambda fit: fit.predict(D.head(3)).frame,
    lambda fit: fit.effects("t").summary().frame,
]


@pytest.mark.slow
def test_a_nuisance_regression_is_its_own_fit():
    block, alone = weighted().block("ps"), gj.glm("event ~ year + C(t)", D, cluster="id", family="binomial")
    for ask in [*QUESTIONS, lambda fit: fit.cov("cr2"), lambda fit: fit.residuals().to_frame()]:
        pd.testing.assert_frame_equal(ask(block), ask(alone), rtol=1e-6)
    pd.testing.assert_frame_equal(block.block("msm").cov(), weighted().cov())


def test_one_of_several_blocks_keeps_its_variance():
    fit = samples.stack_fit()
    for name, terms in {"means": ["control", "treated"], "effect": ["effect"]}.items():
        block, own = fit.block(name), fit.coef.index.str.startswith(name)
        assert block.coef.index.tolist() == terms
        assert_allclose([block.coef, block.se()], [fit.coef[own], fit.se()[own]])


@pytest.mark.slow
def test_blocks_of_built_in_joint_and_pooled_fits():
    gee = samples.poisson_fit()
    assert_allclose(gee.block("corr").se(), gee.transform(lambda theta: theta["corr"]).se())
    assert_allclose(gee.fitted()["mean"], gee.block("mean").predict().frame["estimate"])
    both = gj.joint({"counts": gee, "weighted": weighted()})
    pd.testing.assert_frame_equal(both.block("counts").anova().frame, gee.anova().frame)
    assert_allclose(both.block("weighted.ps").se(), weighted().block("ps").se())
    others = gj.fit(system(), D.assign(year=D["year"] + 0.1 * D["w"]), cluster="id")
    pooled = gj.pool([weighted(), others]).block("ps")
    assert_allclose(pooled.cov(), gj.pool([weighted().block("ps"), others.block("ps")]).cov())


def test_fitted_means_and_weights_keep_the_tables_rows_and_the_fits_variables():
    powers = [1]
    own = gj.Regression("y ~ a", where="event", weights=lambda theta, row: row["ps"] ** -powers[0])
    fit = gj.fit(gj.stack(ps=system().members["ps"], msm=own), D, cluster="id")
    powers[0], ps = 2, gj.glm("event ~ year + C(t)", D, family="binomial")
    p, late = (ps.predict(each).frame["estimate"] for each in (D, D.assign(t=4)))
    means = {"ps": p, "ps.late": late, "msm": fit.coef.iloc[0] + fit.coef["a"] * D["a"]}
    wanted = pd.DataFrame({**means, "msm.weights": (1 / p).where(D["event"] == 1)})
    pd.testing.assert_frame_equal(fit.fitted(), wanted, rtol=1e-7, check_names=False)


@pytest.mark.slow
def test_they_survive_saving_and_pickling(tmp_path):
    weighted().save(tmp_path / "fit.gj")
    weighted().block("ps").save(tmp_path / "block.gj")
    copies = gj.load(tmp_path / "fit.gj"), pickle.loads(pickle.dumps(weighted()))
    for copy in copies:
        pd.testing.assert_frame_equal(copy.fitted(), weighted().fitted())
    for block in (gj.load(tmp_path / "block.gj"), *(copy.block("ps") for copy in copies)):
        for ask in QUESTIONS:
            pd.testing.assert_frame_equal(ask(block), ask(weighted().block("ps")), rtol=1e-6)


def test_refusals():
    given = gj.from_scores([2.0], [[-1.0], [0.0], [1.0]], np.ones((3, 1, 1)))
    refused = {
        "Did you mean 'ps'": lambda: weighted().block("p"),
        "no regression with fitted means": samples.stack_fit().fitted,
        "no regression": given.fitted,
        "the fit that they came from": lambda: weighted().block("ps").means("t").block("ps"),
        "needs one fit": gj.pool([weighted(), weighted()]).fitted,
    }
    for message, ask in refused.items():
        with pytest.raises(gj.DataError, match=message):
            ask()
