"""A `Regression` that is fitted alone answers as `gee`, `glm` and statsmodels do."""

import functools
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import gee_jax as gj
from tests import samples

D = samples.visits(1, 40).assign(n=lambda d: d["count"] + 2, kept=lambda d: d.groupby("id").cumcount() != 1)
D["year"] = D["x"] + 2000
CASES = {
    "offset": ("count ~ x + a", {"family": "poisson", "offset": "log(w)", "corr": "exchangeable"}),
    "trials": ("count ~ x + a", {"family": "binomial", "trials": "n", "scale": "estimate"}),
    "weights": ("y ~ x * a", {"weights": "w", "at": {"treated": {"a": 1}}}),
    "where": ("y ~ year + I(year**2) + a", {"where": "kept", "corr": "ar1", "time": "t"}),
}


@functools.cache
def fits(case):
    """The block is named where it has rows to leave out. The other fit is given only the rows used."""
    formula, options = CASES[case]
    block = gj.Regression(formula, **options)
    data = D.assign(y=D["y"].where(D["kept"])) if "where" in options else D
    plain = {name.replace("weights", "sampling_weights"): each for name, each in options.items()}
    plain = {name: each for name, each in plain.items() if name not in ("where", "at")}
    alone = gj.fit(gj.stack(out=block) if "where" in options else block, D, cluster="id")
    return alone, gj.gee(formula, data, cluster="id", **plain)


def same(first, second):
    pd.testing.assert_frame_equal(first.frame, second.frame, rtol=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_every_question_has_the_answer_of_gee(case):
    block, plain = fits(case)
    same(block.predict(D.head(6), "kc"), plain.predict(D.head(6), "kc"))
    same(block.predict(), plain.predict(D))
    for kind in ("response", "pearson"):
        pd.testing.assert_series_equal(block.residuals(kind), plain.residuals(kind), atol=1e-6)
    assert_allclose(block.qic(), plain.qic(), rtol=1e-6)
    same(block.anova(type=3), plain.anova(type=3))
    same(block.means("a", by="t").summary("kc"), plain.means("a", by="t").summary("kc"))
    same(block.effects("a", over="grid").summary(), plain.effects("a", over="grid").summary())


def test_a_subset_equals_statsmodels_even_where_clusters_are_emptied():
    used = D[D["x"] > 0]
    assert used["id"].nunique() < D["id"].nunique()
    fit = gj.fit(gj.Regression("count ~ x + a", family="poisson", offset="w", where="x > 0"), D, cluster="id")
    peer = smf.gee("count ~ x + a", "id", used, family=sm.families.Poisson(), offset=used["w"]).fit(ctol=1e-12)
    assert_allclose(fit.predict().frame["estimate"], peer.predict(D, offset=D["w"]), rtol=1e-6)
    assert_allclose(fit.residuals("pearson").dropna(), peer.resid_pearson, atol=1e-6)
    wanted = [peer.predict(used.assign(a=arm), offset=used["w"]).mean() for arm in (0, 1)]
    assert_allclose(fit.means("a").coef, wanted, rtol=1e-6)
    plain = gj.glm("count ~ x + a", used, family="poisson", offset="w", cluster="id")
    assert_allclose(fit.effects("x").se(), plain.effects("x").se(), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The fitted correlation could not be matched")
@pytest.mark.parametrize("case", ["offset", "where"])
def test_calibrate_simulates_as_gee_does(case):
    block, plain = fits(case)
    own, theirs = (fit.calibrate("a", 40, methods=["sandwich/normal"]) for fit in (block, plain))
    assert own.notes[0] == theirs.notes[0] and own.frame["failed"].iloc[0] == 0
    if case == "offset":
        same(own, theirs)
        assert_allclose(own.data(3)["count"], theirs.data(3)["y"])
    else:
        assert ((own.data(3)["y"] != D["y"]) == D["kept"]).all()


def test_theta_keeps_the_names_of_the_block_and_a_pickle_still_predicts():
    block = fits("where")[0]
    assert list(block.theta) == ["out", "out.scale", "out.corr"] and block.coef.index[0] == "Intercept"
    same(pickle.loads(pickle.dumps(block)).predict(), block.predict())


def test_weights_that_are_a_function_refuse_what_would_ignore_them():
    fit = gj.fit(gj.Regression("y ~ x * a", weights=lambda theta, row: jnp.asarray(row["w"])), D, cluster="id")
    same(fit.predict(), fits("weights")[1].predict())
    same(fit.means("a", over="grid").summary(), fits("weights")[1].means("a", over="grid").summary())
    for question in (lambda: fit.means("a"), lambda: fit.calibrate("a")):
        with pytest.raises(gj.DataError, match="weights are a function"):
            question()
    with pytest.raises(gj.DataError, match="QIC is not defined"):
        fit.qic()


def test_calibrate_refuses_a_response_that_it_cannot_redraw():
    fit = gj.fit(gj.Regression("np.abs(y) ~ x * a", weights="w"), D, cluster="id")
    assert np.isfinite(fit.qic())
    with pytest.raises(gj.DataError, match="plain column of numbers"):
        fit.calibrate("a")
