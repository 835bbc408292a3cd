import copy
import importlib
import pickle
import subprocess
import sys
import threading

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.results import pickles
from tests import samples
from tests.estimators.test_dropout import OPTIONS, trial

FRAME = samples.visits()


def reloaded(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.slow
def test_fits_with_lambdas_and_splines_open_in_another_process(tmp_path):
    def bent(x):
        return abs(x) ** 1.5

    spline = gj.glm("positive ~ a * ns(x, df=2) + bent(w)", FRAME, cluster="id", link=lambda mu: jnp.log(mu))
    blocks = gj.stack(
        out=gj.Regression("y ~ bs(x, df=3)", nuisance=True),
        spread=gj.Equation(lambda theta, row: bent(row["y"] - row["out"]) - theta["spread"], 1.0),
    )
    fits = [spline, gj.fit(blocks, FRAME, cluster="id").transform(lambda theta: jnp.sqrt(theta["spread"]))]
    answers = "[*a.effects('x').se('kc'), *a.se('kc'), *b.se('kc_stack'), *b.wild_test('value = 1').frame.iloc[0]]"
    script = f"import pickle, sys; a, b = pickle.load(sys.stdin.buffer); print(*{answers})"
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(fits), capture_output=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr.decode()
    assert_allclose([float(word) for word in done.stdout.split()], eval(answers, dict(zip("ab", fits, strict=True))))


@pytest.mark.parametrize("model", samples.MODELS)
def test_every_model_and_its_tables(model):
    fit = samples.fit_model(model, FRAME)
    assert repr(reloaded(reloaded(fit)).summary("kc_stack")) == repr(reloaded(fit.summary("kc_stack")))


def test_fits_made_of_other_fits(close_figures):
    fit = samples.poisson_fit()
    others = [
        gj.joint({"a": fit.effects("a", kind="ratio"), "b": fit}),
        gj.pool([fit, fit]).means("a"),
        gj.dropout_gee("y ~ t + x", trial(), **OPTIONS),
        gj.from_scores(fit.coef, fit.scores, fit.omegas),
    ]
    for each in others:
        assert repr(reloaded(each).summary("md")) == repr(copy.deepcopy(each).summary("md")) == repr(each.summary("md"))
    for table in (fit.compare("a"), fit.influence(), gj.side_by_side([fit])):
        assert repr(reloaded(table)) == repr(table) and reloaded(table).plot()


def test_a_value_that_changed_before_pickling_does_not_change_the_equations():
    shift = [1.0]
    fit = gj.fit(gj.Equation(lambda theta, row: row["y"] * shift[0] - theta, 0.0), FRAME, cluster="id")
    shift[0] = 5.0
    assert_allclose(reloaded(fit).se("jackknife"), fit.se("jackknife_approx"))


def test_an_edited_or_missing_function_keeps_its_scores_but_does_not_refit(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (source := tmp_path / "edited_later.py").write_text("def mean(theta, row): return row['y'] ** 3 - theta")
    fit = gj.fit(gj.Equation(importlib.import_module("edited_later").mean, 0.0), FRAME, cluster="id")
    payload = pickle.dumps(fit)
    edits = {"has changed": lambda: source.write_text("def mean(theta, row): return row['y'] - theta")}
    for message, edit in (edits | {"cannot be loaded": source.unlink}).items():
        edit()
        del sys.modules["edited_later"]
        loaded = pickle.loads(payload)
        assert repr(loaded.summary("md")) == repr(fit.summary("md"))
        with pytest.raises(gj.DataError, match=message):
            loaded.se("jackknife")


def test_a_function_that_cannot_be_pickled_costs_only_the_refits():
    lock = threading.Lock()
    fit = gj.fit(gj.Equation(lambda theta, row: row["y"] - theta + lock.locked(), 0.0), FRAME, cluster="id")
    with pytest.warns(gj.InferenceWarning, match="cannot refit"):
        loaded = reloaded(fit)
    assert_allclose(loaded.se("kc"), fit.se("kc"))


def test_a_pickle_holds_no_column_that_the_model_did_not_use():
    table = FRAME.assign(name="Confidential")
    fit = gj.gee("count ~ x + a", table, **samples.POISSON)
    assert b"Confidential" not in pickle.dumps(fit) + pickle.dumps(fit.effects("a"))
    with pytest.raises(gj.DataError, match=r"by=data\['t'\]"):
        reloaded(fit).effects("a", by="t")
    assert reloaded(fit).effects("a", by=table["t"]).coef.equals(fit.effects("a", by="t").coef)


def test_a_pickle_refits_in_its_own_release_and_keeps_its_results_in_another(monkeypatch):
    fit = samples.poisson_fit()
    payload = pickle.dumps(fit)
    assert_allclose(pickle.loads(payload).score_test("a").frame, fit.score_test("a").frame)
    monkeypatch.setattr(pickles, "release", lambda: "9.9")
    later = reloaded(pickle.loads(payload))
    assert repr(later.summary("cr2")) == repr(fit.summary("cr2"))
    with pytest.raises(gj.DataError, match="needs a refit"):
        later.score_test("a")


def test_a_pickle_holds_each_array_once():
    rng = np.random.default_rng(0)
    fit = gj.from_scores(np.zeros(4), rng.normal(size=(1000, 4)), np.eye(4) + rng.normal(size=(1000, 4, 4)))
    assert len(pickle.dumps(fit)) < 1.3 * (fit.scores.nbytes + fit.omegas.nbytes)
