"""Estimators and generators in plain Python. The functions that workers need are defined here, and travel by value."""

import importlib
import json
import os
import shutil
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import gee_jax as gj
from gee_jax.cli.config import load_study
from gee_jax.generators import cluster_trial
from gee_jax.processes import WorkerDied
from gee_jax.studies.planning import Room
from gee_jax.studies.scenario import How
from gee_jax.sweep import runner
from gee_jax.sweep.snapshot import Snapshot

ARM, PLANNED = {"arm": gj.Target("arm", truth="effect")}, {"planned": {"effect": 0.5}}
VERSION_3 = Path(__file__).parent / "version_3"
SHIFT = 0.0


def t_test(table):
    means = table.groupby("cluster")[["arm", "y"]].mean()
    line = stats.linregress(means["arm"], means["y"])
    return pd.DataFrame({"estimate": line.slope + SHIFT, "std_error": line.stderr, "df": len(means) - 2}, ["arm"])


def first_row(table):
    return pd.DataFrame({"term": ["arm"], "estimate": [table["y"].iloc[0]], "std_error": [1.0]})


def clinics(rng, effect, largest=9):
    sizes = rng.integers(3, largest, rng.integers(10, 13))
    sizes[0] *= 1 + 4 * (rng.random() < 0.02)
    clinic = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x, shared = rng.normal(size=len(clinic)), rng.normal(size=len(sizes))[clinic]
    y = effect * (clinic % 2) + x + 0.5 * shared + rng.normal(size=len(clinic))
    labels = {"clinic": [f"c{each:02}" for each in clinic], "group": np.where(clinic % 2, "treated", "control")}
    return pd.DataFrame({**labels, "arm": clinic % 2, "x": x, "y": y})


CLINICS = gj.External(clinics, cluster="clinic")


def rows(result, estimator):
    frame = result.replicates()
    return frame[frame["estimator"] == estimator].reset_index(drop=True)


def test_an_external_estimator_gets_the_compiled_ones_data():
    """With equal clusters the corrected test is the t test of their means."""
    models = {"t": gj.External(t_test), "gee": gj.Regression("y ~ arm")}
    study = gj.Study(cluster_trial, models, ARM, ["kc/satterthwaite"], PLANNED)
    result = study.run(60)
    theirs, ours = rows(result, "t"), rows(result, "gee")
    numbers = ["estimate", "variance", "df", "width", "rejected", "covered"]
    assert_frame_equal(theirs[numbers], ours[numbers], rtol=1e-8)
    assert list(result.summary().frame["method"]) == ["own", "kc/satterthwaite"] and 0 < ours["rejected"].mean() < 1
    assert result.replay(replicate=7, estimator="t")["estimate"].item() == pytest.approx(theirs["estimate"][7])
    assert list(study.data(table=True)) == ["arm", "x0", "x1", "y", "cluster"]


@pytest.mark.slow
def test_compiled_estimators_on_tables_of_any_size_equal_fits():
    model = gj.Regression("y ~ arm + x", corr="exchangeable")
    study = gj.Study(CLINICS, {"gee": model, "first": gj.External(first_row)}, ARM, ["auto"], PLANNED)
    result = study.run(150)
    tables = [study.data(replicate=number) for number in range(150)]
    assert_allclose(rows(result, "first")["estimate"], [table["y"][0] for table in tables])
    outgrown = [number for number, table in enumerate(tables) if table["clinic"].value_counts().max() > 14]
    assert max(outgrown) > 32 and not any("in turn" in note for note in result.summary().notes)
    for number in (0, 149, max(outgrown)):
        fit = gj.gee("y ~ arm + x", tables[number], cluster="clinic", corr="exchangeable").test("arm", "auto").frame
        found = rows(result, "gee").loc[number]
        assert_allclose([found["estimate"], found["variance"] ** 0.5, found["df"]], fit.iloc[0, [0, 1, 3]], rtol=1e-7)


@pytest.mark.slow
def test_a_fit_gets_the_studys_methods_and_text_falls_back_to_tables():
    models = {
        "compiled": gj.Regression("y ~ arm + x"),
        "fit": gj.External(lambda table: gj.glm("y ~ arm + x", table, cluster="clinic")),
        "text": gj.Regression("y ~ group + center(x)"),
    }
    contrast = {"compiled": "arm > 0.1", "fit": "arm > 0.1", "text": "group[T.treated] > 0.1"}
    ratio = dict.fromkeys(("compiled", "fit"), lambda theta: theta["mean"][1] / theta["mean"][2])
    targets = {"arm": gj.Target(contrast, 0.5), "ratio": gj.Target(ratio, 0.5)}
    result = gj.Study(CLINICS, models, targets, ["auto", "md/residual", "wild"], PLANNED).run(6)
    numbers = ["estimate", "variance", "df", "rejected", "covered"]
    compiled, fit, text = (rows(result, name) for name in models)
    solved = compiled["failure"] != "null_fit"  # a fit has more ways to solve under the hypothesis
    assert_frame_equal(fit[numbers][solved], compiled[numbers][solved], rtol=1e-6)
    assert_allclose(fit["width"][solved], compiled["width"][solved], rtol=0.05)
    assert solved.mean() > 0.9
    assert_frame_equal(text[numbers], compiled[compiled["target"] == "arm"][numbers].reset_index(drop=True), rtol=1e-6)
    assert any("'text' is fitted to each table in turn" in note for note in result.summary().notes)


@pytest.mark.slow
def test_permutation_on_tables_agrees_between_the_stages_and_a_fit():
    def few(rng):
        clinic = np.arange(32) // 4
        return pd.DataFrame({"cluster": clinic, "arm": clinic % 2, "y": 0.8 * (clinic % 2) + rng.normal(size=32)})

    models = {"a": gj.Regression("y ~ arm"), "b": gj.External(lambda t: gj.glm("y ~ arm", t, cluster="cluster"))}
    result = gj.Study(gj.External(few), models, {"arm": gj.Target("arm", 0.8)}, ["permutation"]).run(12)
    assert rows(result, "a")["rejected"].equals(rows(result, "b")["rejected"])  # all 70 allocations are tried
    assert 0 < rows(result, "a")["rejected"].sum() < 12
    assert result.summary().frame["coverage"].isna().tolist() == [False, True]


def faulty(table):
    first = table["y"].iloc[0]
    table["y"] = 0.0
    warnings.warn("An old habit", FutureWarning, stacklevel=1)
    if first > 1.5:
        raise ZeroDivisionError("too large")
    if first < -1:
        warnings.warn("too small", RuntimeWarning, stacklevel=1)
    if 0.5 < first < 0.6:
        os._exit(1)
    return first if 0 < first < 0.2 else first_row(table)


def test_a_fault_costs_its_replicate_alone_and_is_reported(tmp_path):
    study = gj.Study(cluster_trial, {"faulty": gj.External(faulty), "sound": gj.External(first_row)}, ARM, [], PLANNED)
    result = study.run(100, out=tmp_path)
    first = rows(result, "sound")["estimate"]
    faults = [first > 1.5, first < -1, first.between(0.5, 0.6), first.between(0, 0.2)]
    causes = ["ZeroDivisionError", "RuntimeWarning", "WorkerDied", "DataError"]
    assert all(each.any() for each in faults) and first.all()
    assert list(rows(result, "faulty")["failure"]) == list(np.select(faults, causes, ""))
    summary = gj.read_run(tmp_path).summary()
    assert summary.frame[[f"failed_{cause}" for cause in causes]].to_numpy().tolist() == [[*map(sum, faults)], [0] * 4]
    assert f"ZeroDivisionError came from 'faulty' in replicate {faults[0].argmax()} of 'planned': too" in repr(summary)
    with pytest.raises(ZeroDivisionError, match="too large"), pytest.warns(FutureWarning):
        result.replay(replicate=faults[0].argmax(), estimator="faulty")
    with pytest.raises(WorkerDied):
        result.replay(replicate=faults[2].argmax(), estimator="faulty")


def test_a_generators_fault_fails_every_estimator_of_that_replicate():
    def generate(rng, effect):
        if rng.random() < 0.2:
            raise OverflowError
        return {"y": np.random.normal(effect, size=8)}

    models = {"mean": gj.Regression("y ~ 1"), "first": gj.External(first_row)}
    target = {"t": gj.Target({"mean": "Intercept", "first": "arm"}, "effect")}
    summary = gj.Study(gj.External(generate), models, target, scenarios=PLANNED).run(50).summary()
    assert (
        0 < summary.frame["failed"][0] < 25
        and (summary.frame["failed_OverflowError"] == summary.frame["failed"][0]).all()
    )
    assert any("Each row is its own cluster" in note for note in summary.notes)


def unlucky(table):
    return table["no_such_column"]


@pytest.mark.parametrize(
    ("generate", "model", "message"),
    [
        (cluster_trial, gj.External(unlucky), r"first 20 replicates.*KeyError(?s:.*)in unlucky"),
        (cluster_trial, gj.External(lambda table: table.describe()), "lacks 'estimate', 'std_error'"),
        (cluster_trial, gj.External(lambda table: first_row(table).assign(term="arms")), "Did you mean 'arms'"),
        (cluster_trial, gj.External(lambda t: warnings.warn("x", stacklevel=1) or first_row(t)), "silence it inside"),
        (cluster_trial, gj.External(lambda table, lock=threading.Lock(): None), "cannot be sent"),  # noqa: B008
        (cluster_trial, gj.External(first_row, cluster="clinic"), "cluster= is for a generator"),
        (cluster_trial, gj.External(lambda table: first_row(table).assign(DF=3)), "name it 'df'"),
        (CLINICS, gj.Regression("y ~ arm", corr="ar1"), "Give time="),
        (cluster_trial, first_row, "wrap it in gj.External"),
        (clinics, gj.Regression("y ~ arm"), r"wrap it in gj.External\(generate"),
        (gj.External(clinics, cluster="clinics"), gj.External(first_row), "Did you mean 'clinic'"),
        (gj.External(lambda rng, effect: [1]), gj.External(first_row), "must return a DataFrame"),
        (gj.External(lambda rng, effect: clinics(np.random.default_rng(), 0)), gj.External(first_row), "other data"),
        (gj.External(lambda rng, effect: clinics(np.random.default_rng(0), 0)), gj.External(first_row), "same data"),
    ],
)
def test_what_cannot_work_stops_the_run_with_its_cause(generate, model, message):
    with pytest.raises(gj.DataError, match=message):
        gj.Study(generate, model, ARM, scenarios=PLANNED).run(50)


def test_a_replicate_that_lacks_a_tested_factors_reference_fails():
    def by_level(table):
        levels = ["g[T.b]", "g[T.c]"][int(table["y"].iloc[0] > 2) :]
        return pd.DataFrame({"estimate": table["y"].iloc[0], "std_error": 1.0}, levels)

    study = gj.Study(CLINICS, gj.External(by_level), {"c": gj.Target("g[T.c]", None)}, scenarios=PLANNED)
    result = study.run(60)
    assert result.replicates()["estimate"].max() < 2 and "levels of a tested factor" in " ".join(result.summary().notes)


def test_planning_keeps_every_cluster_of_a_table_that_outgrows_the_others():
    def generate(rng, clusters, effect):
        count = clusters * (1 + 7 * (rng.random() < 0.01))
        return {"cluster": np.arange(count), "y": effect + rng.normal(size=count)}

    target, scenario = {"mean": gj.Target("Intercept", "effect")}, {"s": {"clusters": 4, "effect": 0.5}}
    study = gj.Study(gj.External(generate), gj.Regression("y ~ 1"), target, ["kc/clusters"], scenario)
    plan = study._each["s"].plan(How(5, Snapshot(True), room=Room()))
    assert sorted(np.unique(plan.run(0, 200).df)) == [3, 31] and plan.compiled.room < 32


def test_every_table_says_that_rows_stand_for_clusters():
    study = gj.Study(gj.External(clinics), gj.External(first_row), ARM, scenarios=PLANNED)
    tables = study.limits(5), study.smallest("effect", [-50, -20], power=0.3, replicates=20)
    assert all("Each row is its own cluster" in " ".join(table.notes) for table in tables)


def random_folds(table):
    return first_row(table.iloc[np.random.permutation(len(table))])


def test_results_depend_on_neither_the_workers_nor_the_other_estimators(monkeypatch):
    state = np.random.get_state()[1].copy()
    alone = gj.Study(CLINICS, {"folds": gj.External(random_folds)}, ARM, scenarios=PLANNED)
    beside = gj.Study(CLINICS, {"a": gj.External(random_folds), "folds": gj.External(random_folds)}, ARM, [], PLANNED)
    expected = rows(alone.run(70), "folds")["estimate"]
    monkeypatch.setattr(runner, "cores", lambda: 1)
    assert expected.is_unique and rows(beside.run(40), "folds")["estimate"].equals(expected[:40])
    assert alone.replay(replicate=55)["estimate"].item() == expected[55] and (np.random.get_state()[1] == state).all()
    assert not rows(alone.run(40, seed=2), "folds")["estimate"].isin(expected).any()


def test_a_run_folder_extends_and_notices_a_changed_function(tmp_path, monkeypatch):
    def study(function=t_test):
        return gj.Study(cluster_trial, gj.External(function), ARM, scenarios=PLANNED)

    study().run(40, out=tmp_path)
    reworded = study(lambda table: t_test(table.copy()))
    assert_frame_equal(reworded.run(60, out=tmp_path).summary().frame, study().run(60).summary().frame)
    with pytest.raises(gj.DataError, match="now gives other results"):
        study(lambda table: t_test(table) if table["y"].iloc[0] < 2 else 1 / 0).run(80, out=tmp_path)
    monkeypatch.setitem(globals(), "SHIFT", 0.01)
    with pytest.raises(gj.DataError, match="now gives other results"):
        study().run(80, out=tmp_path)
    assert len(gj.read_run(tmp_path).replicates()) == 60


def test_a_function_sees_the_present_values_in_the_users_other_files(tmp_path, monkeypatch):
    (tmp_path / "users_settings.py").write_text("SHIFT = 0.0")
    monkeypatch.syspath_prepend(tmp_path)
    settings = importlib.import_module("users_settings")
    shifted = gj.External(lambda table: first_row(table).assign(estimate=settings.SHIFT))
    for settings.SHIFT in (1.0, 2.0):
        found = gj.Study(CLINICS, shifted, ARM, scenarios=PLANNED).run(5).replicates()
        assert found["estimate"].eq(settings.SHIFT).all()


def test_a_version_3_folder_from_a_config_opens_whole_and_extends(tmp_path):
    stored, study = pd.read_csv(VERSION_3 / "summary.csv"), load_study(str(VERSION_3.with_suffix(".toml")))[0]
    summary = gj.read_run(VERSION_3).summary()
    assert_frame_equal(summary.frame, stored, rtol=1e-9, check_dtype=False)
    assert stored["failed_ValueError"].any() and any("ValueError came from 'median'" in n for n in summary.notes)
    copy = shutil.copytree(VERSION_3, tmp_path / "run")
    assert_frame_equal(study.run(20, out=copy).summary().frame, study.run(20).summary().frame, rtol=1e-9)
    assert json.loads((copy / "manifest.json").read_text())["version"] == 3


@pytest.mark.slow
@pytest.mark.parametrize("dask", ["", "processes=True"])
def test_a_script_needs_no_main_guard_and_dask_survives_a_crash(tmp_path, dask):
    script = """
import os, pandas as pd, gee_jax as gj
def first(table):
    if table["y"].iloc[0] > 1.7:
        os._exit(1)
    return pd.DataFrame({"estimate": [table["y"].iloc[0]], "std_error": 1.0}, index=["Intercept"])
def generate(rng):
    return pd.DataFrame({"y": rng.normal(size=9), "cluster": range(9)})
models = {"first": gj.External(first), "mean": gj.Regression("y ~ 1")}
study = gj.Study(gj.External(generate), models, {"mean": gj.Target("Intercept")})
"""
    script += "here = study.run(40).summary().frame\nprint(here['failed_WorkerDied'].tolist())\n"
    if dask:  # Dask's own processes do need the guard
        client = "Client(n_workers=1, threads_per_worker=2, dashboard_address=None, host='127.0.0.1')"
        script = script.partition("here =")[0] + (
            f"if __name__ == '__main__':\n  from distributed import Client\n  with {client} as client:\n"
            "    there = study.run(40, executor=client).summary().frame\n"
            "  pd.testing.assert_frame_equal(there, study.run(40).summary().frame)\n"
            "  print(there['failed_WorkerDied'].tolist())\n"
        )
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    died, spared = json.loads(done.stdout)
    assert died > 0 and spared == 0
