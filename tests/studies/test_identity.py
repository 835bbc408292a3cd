"""A run folder knows its study and its own bytes, and a cluster runs the code that was meant."""

import importlib
import json
import sys
from concurrent.futures import Future

import jax
import jax.numpy as jnp
import optax
import pytest
from pandas.testing import assert_frame_equal

import gee_jax as gj
from gee_jax.sweep import runner

MEAN, FIRST = gj.Equation(lambda t, r: r["y"] - t, 0.0), {"mean": gj.Target([1])}


def study(outlier=5.0, twice=False, model=MEAN, **options):
    def generate(key):
        y = jax.random.normal(key, (8, 1))
        y = jnp.where(y > 3.4, outlier, y)  # in about one replicate of 400
        return gj.Clusters({"y": 2 * y / 2 if twice else y, "x": jnp.ones((8, 1, 1))})

    return gj.Study(generate, model, FIRST, **options)


def pretend_other_libraries(folder):
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["libraries"]["jax"] = "0.0.1"
    (folder / "manifest.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ({}, {"max_steps": 50}, "max_steps is 100, not 50"),
        ({}, {"outlier": 6.0}, "computes something else"),
        ({"model": gj.models.GLM(scale=1)}, {"model": gj.models.GLM(scale=2)}, "computes something else"),
        ({"optimizer": optax.sgd(0.1)}, {"optimizer": optax.sgd(0.2)}, "computes something else"),
    ],
)
def test_any_change_is_refused(tmp_path, before, after, message):
    study(**before).run(8, out=tmp_path)
    study(**before).run(16, out=tmp_path)
    with pytest.raises(gj.DataError, match=message):
        study(**after).run(24, out=tmp_path)


def test_under_other_libraries_the_results_decide(tmp_path):
    study().run(2000, out=tmp_path)
    pretend_other_libraries(tmp_path)
    with pytest.raises(gj.DataError, match=r"gives other results.*jax 0\.0\.1 to"):
        study(outlier=6.0).run(2000, out=tmp_path)
    assert_frame_equal(study(twice=True).run(2100, out=tmp_path).replicates(), study().run(2100).replicates())
    with pytest.raises(gj.DataError, match="computes something else"):
        study(outlier=6.0, twice=True).run(2100, out=tmp_path)


def test_no_damage_reads_as_other_numbers(tmp_path):
    whole = study().run(16, out=tmp_path).replicates()
    first, second = sorted(tmp_path.rglob("*.parquet"))
    sound, refused = first.read_bytes(), 0
    for place in range(0, len(sound), 7):
        first.write_bytes(sound[:place] + bytes([sound[place] ^ 0x11]) + sound[place + 1 :])
        try:
            assert_frame_equal(gj.read_run(tmp_path).replicates(), whole)
        except gj.DataError:
            refused += 1
    assert refused > 50
    first.write_bytes(second.read_bytes())
    with pytest.raises(gj.DataError, match="damaged"):
        gj.read_run(tmp_path).summary()


class Cluster:
    """Has no workers until work arrives, and then 64 threads."""

    def __init__(self):
        self.waiting = self.most = 0

    def nthreads(self):
        return {"worker": 64} if self.most else {}

    def submit(self, fn, *arguments):
        def result():
            self.waiting -= 1
            return fn(*arguments)

        self.waiting += 1
        self.most, future = max(self.most, self.waiting), Future()
        future.result = result
        return future


def test_workers_that_join_late_get_work():
    cluster = Cluster()
    assert_frame_equal(study().run(4000, executor=cluster).replicates(), study().run(4000).replicates())
    assert cluster.most == 4 * 64


def test_a_worker_with_an_old_copy_of_the_code_refuses(tmp_path, monkeypatch):
    code = (
        "import gee_jax as gj, jax\ndef generate(key): return gj.Clusters({'y': %s + jax.random.normal(key, (8, 1))})"
    )
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "edited.py").write_text(code % "0.0")
    old = importlib.import_module("edited")
    (tmp_path / "edited.py").write_text(code % "5.000")
    monkeypatch.delitem(sys.modules, "edited")
    new, run_elsewhere = importlib.import_module("edited"), runner._run_elsewhere

    def on_old_worker(*arguments):
        with monkeypatch.context() as worker:
            worker.setitem(sys.modules, "edited", old)
            return run_elsewhere(*arguments)

    monkeypatch.setattr(runner, "_run_elsewhere", on_old_worker)
    with pytest.raises(gj.DataError, match="restart the workers"):
        gj.Study(new.generate, MEAN, FIRST).run(8, executor=Cluster())
