"""Run folders, interruptions, devices and Dask."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal

import gee_jax as gj
from gee_jax.cli.config import load_study
from gee_jax.studies.folder import Folder

VERSION_1 = Path(__file__).parent / "version_1"
CONFIG = str(VERSION_1.with_suffix(".toml"))


def study():
    return load_study(CONFIG)[0]


def summary(result):
    return result.summary().frame


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def simulate(*options, **environment):
    command = [sys.executable, "-m", "gee_jax", "simulate", CONFIG, "--no-cache", *map(str, options)]
    return subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_version_1_folder_opens_whole_and_extends(tmp_path):
    stored = pd.read_csv(VERSION_1 / "summary.csv")
    assert_frame_equal(summary(gj.read_run(VERSION_1)).iloc[:, : stored.shape[1]], stored, rtol=1e-9)
    assert len(gj.read_run(VERSION_1).replicates()) == 2 * 2 * 8
    copy = shutil.copytree(VERSION_1, tmp_path / "run")
    assert_frame_equal(summary(study().run(50, out=copy)), summary(study().run(50)), rtol=1e-9)
    assert_frame_equal(
        summary(study().run(20, out=copy, scenarios=["zero"])), summary(study().run(20, scenarios=["zero"]))
    )
    assert list(pd.read_csv(copy / "summary.csv")["replicates"]) == [50] * 4
    manifest = json.loads((copy / "manifest.json").read_text())
    assert manifest["version"] == 3 and set(manifest["fingerprints"]) == {"zero", "one"}
    assert manifest["earlier_libraries"] == [json.loads((VERSION_1 / "manifest.json").read_text())["libraries"]]


def test_a_version_2_folder_opens_whole_and_extends(tmp_path):
    folder = VERSION_1.with_name("version_2")
    stored, config = pd.read_csv(folder / "summary.csv"), tmp_path / "study.toml"
    assert_frame_equal(summary(gj.read_run(folder))[list(stored)], stored, rtol=1e-9)
    config.write_text(Folder(folder).manifest()["config"])
    again = load_study(str(config))[0]
    assert_frame_equal(summary(again.run(20, out=shutil.copytree(folder, tmp_path / "run"))), summary(again.run(20)))


def test_another_study_is_refused_and_the_folder_untouched(tmp_path):
    copy = shutil.copytree(VERSION_1, tmp_path / "run")
    before = contents(copy)
    with pytest.raises(gj.DataError, match="seed is 1, not 2"):
        study().run(20, seed=2, out=copy)
    changed = tmp_path / "changed.toml"
    changed.write_text(Path(CONFIG).read_text().replace('name = "glm"', 'name = "glm", link = "log"'))
    with pytest.raises(gj.DataError, match="generator or model has changed"):
        load_study(str(changed))[0].run(20, out=copy)
    with pytest.raises(gj.DataError, match="holds other files"):
        study().run(20, out=tmp_path)
    assert contents(copy) == before


@pytest.mark.parametrize("failed", [3, 8])
def test_a_corrected_verdict_is_counted_and_nothing_stored_changes(tmp_path, failed):
    copy = shutil.copytree(VERSION_1, tmp_path / "run")
    for path in (copy / "replicates").rglob("*.parquet"):
        rows, schema = pd.read_parquet(path), pq.read_schema(path)
        lost = rows["replicate"] < failed
        rows["failure"] = rows["failure"].astype(str).mask(lost, "diverged")
        rows.loc[lost, ["estimate", "variance", "df", "width"]] = float("nan")
        rows.loc[lost, ["rejected", "covered"]] = False
        pq.write_table(pa.Table.from_pandas(rows, schema), path)
    before = contents(copy / "replicates")
    if failed == 8:
        with pytest.raises(gj.DataError, match="generator or model has changed"):  # nothing is left to compare
            study().run(20, out=copy)
    else:
        with pytest.warns(gj.InferenceWarning, match="of 8 stored replicates that were run again, 3 now get another"):
            assert list(summary(study().run(20, out=copy))["failed"]) == [3] * 4
    assert before.items() <= contents(copy / "replicates").items()


def test_damage_a_newer_format_and_a_second_writer_are_named(tmp_path):
    copy = shutil.copytree(VERSION_1, tmp_path / "run")
    with Folder(copy).writing(), pytest.raises(gj.DataError, match="Another run"):
        study().run(20, out=copy)
    next(copy.rglob("*.parquet")).write_bytes(b"broken")
    with pytest.raises(gj.DataError, match="damaged"):
        gj.read_run(copy).summary()
    (copy / "manifest.json").write_text(json.dumps(Folder(copy).manifest() | {"version": 4}))
    with pytest.raises(gj.DataError, match="newer gee-jax"):
        gj.read_run(copy)


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path):
    process = simulate("--replicates", 40_000, "--out", tmp_path)
    wait_for(lambda: any(tmp_path.rglob("*.parquet")))
    process.kill()
    assert process.wait() == -signal.SIGKILL and not (tmp_path / "summary.csv").exists()
    assert_frame_equal(summary(study().run(40_000, out=tmp_path)), summary(study().run(40_000)), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # Dask warns as it replaces the worker
def test_dask_with_a_worker_killed_midway(tmp_path, optimised):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client:
        victim, done_at_kill = next(iter(client.run(os.getpid).values())), []

        def kill():
            wait_for(lambda: any((tmp_path / "a").rglob("*.parquet")))
            os.kill(victim, signal.SIGKILL)
            done_at_kill.append((tmp_path / "a" / "summary.csv").exists())

        (killer := threading.Thread(target=kill)).start()
        result = study().run(40_000, out=tmp_path / "a", executor=client)
        killer.join()
        assert (
            simulate("--replicates", 300, "--out", tmp_path / "b", "--scheduler", cluster.scheduler_address).wait() == 0
        )
    assert done_at_kill == [False]
    assert_frame_equal(summary(result), summary(study().run(40_000)), rtol=1e-9)
    assert_frame_equal(summary(gj.read_run(tmp_path / "b")), summary(study().run(300)), rtol=1e-9)
