"""Replicates side by side give what they give alone, in batches that fit the device."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import gee_jax as gj
from gee_jax.generators import cluster_trial, normal_mean
from gee_jax.sweep import plan as plans, runner, side_by_side
from gee_jax.sweep.side_by_side import RUNS_AT_ONCE, widest_that_fits
from gee_jax.tracing.compilation import compiler_options
from tests.samples import plan_of

ARM = {"arm": gj.Target([0, 1])}


def hard_gee():
    scenario = {"family": "binomial", "clusters": 8, "size": 5, "size_cv": 0.6, "intercept": -1.0}
    return gj.Study(cluster_trial, gj.models.GEE("binomial", corr="exchangeable"), ARM, ["kc/fg"], {"s": scenario})


def joint():
    def generate(key):
        return {name: cluster_trial(own) for name, own in zip("ab", jax.random.split(key), strict=True)}

    model = gj.models.Joint({"a": gj.models.GLM(), "b": gj.models.GEE(corr="exchangeable")})
    return gj.Study(generate, model, {"gap": gj.Target([0, 1, 0, -1])}, ["md/fg"])


def own_equation():
    weights = np.linspace(1, 2, 3)
    equation = gj.Equation(lambda theta, row: jnp.sum(weights * jnp.tanh(row["y"] - theta)), init=1.5)
    return gj.Study(normal_mean, equation, {"centre": gj.Target([1])}, ["jackknife/clusters"], optimizer=optax.sgd(0.1))


@pytest.mark.slow
@pytest.mark.parametrize("make", [hard_gee, joint, own_equation])
def test_a_batch_equals_its_replicates_alone(make):
    study = make()
    alone, batched = (study.run(150, batch_width=width).replicates() for width in (1, 64))
    pd.testing.assert_frame_equal(alone, batched, rtol=1e-6)
    assert (alone["failure"] == "").sum() > 75 and (alone["failure"] != "").any() == (make is hard_gee)


@pytest.mark.slow
def test_a_replicate_does_not_depend_on_its_neighbours():
    plan = plan_of(hard_gee(), "s", 1, 64)
    first, shifted = plan.run(0, 150), plan.run(37, 150)
    for name in ("estimate", "variance", "df", "failure"):
        np.testing.assert_array_equal(getattr(first, name)[37:], getattr(shifted, name))


def test_the_first_width_follows_free_memory():
    memories = [{"bytes_limit": 2**34, "bytes_in_use": used} for used in (0, 2**33 + 2**32, 2**34)]
    assert [widest_that_fits(20_000, memory, 10**6) for memory in memories] == [4096, 1024, 1]


def pretend_memory(monkeypatch, limit):
    monkeypatch.setattr(plans, "has_own_memory", lambda device: True)
    monkeypatch.setattr(side_by_side, "memory_of", lambda device: {"bytes_limit": limit})


@pytest.mark.slow
def test_a_batch_is_narrowed_until_the_compiled_program_fits(monkeypatch):
    def generate(key):  # needs far more room than the data it returns
        return gj.Clusters({"y": jnp.sort(jax.random.normal(key, (8, 1, 4000)))[..., 2000], "x": np.ones((8, 1, 1))})

    pretend_memory(monkeypatch, limit := 2**24)
    study = gj.Study(generate, gj.models.GLM(), {"median": gj.Target([1])}, ["cr1/clusters"])
    plan, device = plan_of(study, "default", 1, None, replicates=10**6), jax.devices()[0]
    width = plan.width_on(device)
    assert 1 < width < widest_that_fits(8 * 17, {"bytes_limit": limit}, 10**6)
    for stage in side_by_side.stages_on(device, plan.recipe, width):
        assert RUNS_AT_ONCE * stage.compiled.memory_analysis().temp_size_in_bytes <= limit
    pretend_memory(monkeypatch, 2**16)
    with pytest.raises(gj.DataError, match=r"One replicate needs .* JAX_PLATFORMS=cpu"):
        study.run(10)


@pytest.mark.slow
def test_every_device_gets_its_share_of_a_short_run():
    script = """
import jax, numpy as np, gee_jax as gj
from gee_jax.sweep import plan, runner, side_by_side
study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])}, ["cr1/clusters"])
alone, batches, run = study.run(2000).replicates(), [], side_by_side.Batches._run
plan.has_own_memory = runner.has_own_memory = lambda device: True
side_by_side.memory_of = lambda device: {"bytes_limit": 60 * 10**9}
side_by_side.Batches._run = lambda self, first: batches.append((self._device.id, self.width)) or run(self, first)
np.testing.assert_allclose(study.run(2000).replicates()["variance"], alone["variance"], rtol=1e-10)
assert sorted(batches) == [(device, 512) for device in range(4)], batches
"""
    subprocess.run([sys.executable, "-c", script], env={**os.environ, "JAX_NUM_CPU_DEVICES": "4"}, check=True)


def test_a_gpu_is_told_to_add_in_a_fixed_order(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert all(compiler_options.__wrapped__(use)["xla_gpu_deterministic_ops"] for use in ("once", "repeated"))


@pytest.mark.slow
def test_a_worker_sizes_its_own_batches(monkeypatch):
    pretend_memory(monkeypatch, 2**29)
    lengths, run_elsewhere = [], runner._run_elsewhere

    def recorded(payload, task):
        done = run_elsewhere(payload, task)
        lengths.append((task.stop - task.start, done.width))
        return done

    monkeypatch.setattr(runner, "_run_elsewhere", recorded)
    study = gj.Study(normal_mean, gj.models.GLM(), {"mean": gj.Target([1])}, ["md/clusters"])
    with ThreadPoolExecutor(1) as workers:
        spread = study.run(40_000, executor=workers).replicates()
    (first, width), (later, _) = lengths[0], lengths[-2]
    assert width > 1 and first % width != 0 and later % width == 0
    pd.testing.assert_frame_equal(spread, study.run(40_000, batch_width=1).replicates(), rtol=1e-9)
