"""Saved files and pickles from other releases. The archives in stored/ must always pass."""

import datetime
import decimal
import functools
import io
import json
import lzma
import os
import pickle
import re
import sys
import warnings
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee_jax as gj
from gee_jax.results import archive, pickles
from tests import samples
from tests.results.stored.write import ALWAYS, CASES, answer

# The questions that need a refit or a user's function, by their first words.
REFUSED = {
    "family": ("fit.residuals", "fit.qic"),
    "link": ("fit.residuals", "fit.qic", "fit.predict", "fit.effects"),
    "function": ("fit.predict(NEW", "fit.means"),
    "cluster_resampled": ("fit.se('kc')",),
    "own": ("fit.se('jackknife')", "fit.score_test"),
}
# The first release did not store what these functions gave.
REFUSED_FIRST = REFUSED | {
    "stack": ("fit.summary('kc_stack')", "fit.transform"),
    "moments": ("fit.overidentification",),
    "transform_late": ("fit.",),
}
LATER_NOTES = ("The model has no interaction",)  # which no stored answer has
QUICK = {"gee", "factors", "function", "cox", "stack", "dropout", "from_scores", "means", "transform", "moments"}


@functools.cache
def stored(name):
    return zipfile.ZipFile(io.BytesIO(lzma.decompress((Path(__file__).parent / f"stored/{name}.zip.xz").read_bytes())))


def cases(names, quick=QUICK):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def cases_in(name):
    return cases(each.removesuffix(".json") for each in stored(name).namelist() if each.endswith(".json"))


def advising_auto(note):
    """The default's note once named the method that "auto" now stands for."""
    return re.sub(r"use cov='(kc', df='satterthwaite|kc_stack', df='welch)' \(", "use cov='auto' (", note)


def assert_answers(fit, answers, refused=()):
    for question, wanted in answers.items():
        found = answer(question, fit)
        if question.startswith(refused) or wanted is None:
            assert found is None, question
        else:
            assert found is not None, question
            words = [each for each in found["words"] if each in wanted["words"] or not each.startswith(LATER_NOTES)]
            assert words == list(map(advising_auto, wanted["words"])), question
            assert_allclose(found["numbers"], wanted["numbers"], rtol=1e-6, atol=1e-9, err_msg=question)


def saved(fit, folder):
    fit.save(folder / "fit.gj")
    return gj.load(folder / "fit.gj")


@pytest.mark.parametrize("name", cases_in("first_release"))
def test_pickles_of_the_first_release(name, tmp_path):
    fit = pickle.loads(stored("first_release").read(f"{name}.pickle"))
    answers, refused = json.loads(stored("first_release").read(f"{name}.json")), REFUSED_FIRST.get(name, ())
    if name == "stack":  # the note that compares the default with kc_stack needs the function too
        words = answers["fit.summary()"]["words"]
        words[:] = [each for each in words if "kc_stack" not in each]
    if name.startswith("transform") and answer("fit.coef", fit) is None:
        # A lambda runs only under the Python and the JAX that traced it.
        is_as_written = sys.version_info[:2] == (3, 11) and jax.__version__ == "0.10.2"
        assert name == "transform_late" or (not is_as_written and name != "transform_asked")
        refused, answers = ("fit.",), {each: answers[each] for each in ALWAYS}
    assert_answers(fit, answers, refused)
    if "fit." not in refused:
        assert repr(saved(fit, tmp_path).summary()) == repr(pickle.loads(pickle.dumps(fit)).summary())


@pytest.mark.parametrize("name", cases_in("version_1"))
def test_files_and_pickles_of_version_1(name, tmp_path, monkeypatch):
    monkeypatch.setattr(pickles, "release", lambda: "a later one")
    files = stored("version_1")
    answers = json.loads(files.read(f"{name}.json"))
    fit = gj.load(files.extract(f"{name}.gj", tmp_path))
    assert_answers(fit, answers, REFUSED.get(name, ()))
    assert repr(pickle.loads(files.read(f"{name}.pickle")).summary()) == repr(fit.summary())


@pytest.mark.parametrize("name", cases(CASES, quick={"from_scores"}))
def test_a_saved_fit_answers_as_the_fit_does(name, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        fit = CASES[name][0]()
    loaded = saved(saved(fit, tmp_path), tmp_path)
    assert type(loaded) is type(fit)
    assert_answers(loaded, {each: answer(each, fit) for each in CASES[name][1]}, REFUSED.get(name, ()))


def test_anova_needs_no_rows(tmp_path):
    formula = "exit ~ C(grade, [[1, 0], [0, 1], [-1, -1]]) + 2:x + bs(w, df=4, include_intercept=True)"
    fit = gj.cox(formula, samples.visits(), event="event", cluster="id")
    assert repr(saved(fit, tmp_path).anova()) == repr(fit.anova())


def test_whatever_refits_is_refused(tmp_path):
    fit = saved(samples.poisson_fit(), tmp_path)
    for each, term in ((fit, "a"), (gj.joint({"m": samples.poisson_fit(), "n": fit}), "n.a")):
        questions = ["se('jackknife')", "se(gj.Bootstrap(9))", "influence(True)"]
        for question in questions + [f"{name}({term!r})" for name in ("score_test", "wild_test", "calibrate")]:
            with pytest.raises(gj.DataError, match=r"needs a refit.*Fit again"):
                eval(f"fit.{question}", {"fit": each, "gj": gj})


@pytest.mark.parametrize(
    "values",
    [
        pd.Series(["a", None, "é"]),
        pd.Series([1, "1", (2, "b"), 2**70, 1.5, np.inf, b"x"]),
        pd.Series([1, None], dtype="Int64"),
        pd.Series(["a", None], dtype="string"),
        pd.Series(pd.cut([1, 5], [0, 2, 9])),
        pd.Series(pd.date_range("2020-03-28", periods=3, tz="Europe/Oslo")),
        pd.Series(pd.period_range("2020-01", periods=2, freq="M")),
        pd.Series(pd.to_timedelta([1, 2], "D"), pd.MultiIndex.from_tuples([(1, "a"), (2, "b")], names=["i", "j"])),
        pd.Series([datetime.date(2020, 1, 2), decimal.Decimal("1.10"), pd.Timestamp("2020-01-01", tz="UTC")]),
    ],
)
def test_labels_keep_their_types(values):
    found = archive.decoded(*archive.encoded({"values": values, "index": pd.Index(values)}), "")
    assert found["values"].equals(values) and found["values"].index.names == values.index.names
    assert found["index"].equals(pd.Index(values)) and found["index"].dtype == pd.Index(values).dtype


def edited(path, change):
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, data in members.items():
            new.writestr(name, change(data.decode()) if name == "fit.json" else data)
    return path


@pytest.mark.parametrize(
    "term",
    [
        "open('made', 'w')",
        "x.to_csv('made')",
        "x.apply('to_csv', path_or_buf='made')",
        "np.savetxt('made', x)",
        "_q6f70656e_q('made', 'w')",
        "(lambda: open('made', 'w'))()",
        "x.map(eval)",
    ],
)
def test_a_file_cannot_choose_code_to_run(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = stored("version_1").extract("splines.gj", tmp_path)
    fit = gj.load(edited(path, lambda text: text.replace('"ns(x, df=2)"', json.dumps(term))))
    with pytest.raises(gj.DataError, match="needs a function that a stored fit does not hold"):
        fit.predict(samples.visits())
    assert os.listdir(tmp_path) == ["splines.gj"]


def test_damaged_foreign_and_newer_files(tmp_path):
    whole, path = stored("version_1").read("from_scores.gj"), tmp_path / "fit.gj"
    np.savez(arrays := io.BytesIO(), x=[1])
    bad = {b"": "is empty", whole[:-40]: "damaged", pickle.dumps(1): "pickle.load", b"a,b": "not written by fit.save"}
    for data, message in (bad | {arrays.getvalue(): "not written by fit.save"}).items():
        path.write_bytes(data)
        with pytest.raises(gj.DataError, match=message):
            gj.load(path)
    path.write_bytes(whole)
    wanted = gj.load(path).cov("kc")
    for place in range(2, len(whole), 97):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            assert gj.load(path).cov("kc").equals(wanted)  # that byte was a date, or the like
        except gj.DataError as error:
            assert "damaged" in str(error)
    path.write_bytes(whole)
    with pytest.raises(gj.DataError, match=r"format version 2.*Upgrade"):
        gj.load(edited(path, lambda text: text.replace('"version": 1', '"version": 2')))


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    fit = samples.poisson_fit()
    (path := tmp_path / "fit.gj").write_bytes(b"old")

    def full(_):
        raise OSError(28, "No space left on device")

    with pytest.raises(FileNotFoundError, match=r"absent.fit\.gj"):
        fit.save(tmp_path / "absent" / "fit.gj")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert path.read_bytes() == b"old" and os.listdir(tmp_path) == ["fit.gj"]
