"""Fay and Graubard's one_poisson design: generation and seven tests, beside statsmodels fitting alone."""

import functools
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Work, beside_released, compare, measure
from benchmarks.released import ROOT, SECOND, released

CONFIG = Path(__file__).parents[1] / "configs" / "fay_graubard_poisson.toml"
REPLICATES, PEER_REPLICATES = 100_000, 300
COMMAND_REPLICATES, BATCH_REPLICATES, GPU_REPLICATES = 300_000, 8192, 1_000_000


@functools.cache  # a config that is loaded again is compiled again, which would spoil the warm time
def study() -> Any:
    from gee_jax.cli.config import load_study

    whole = load_study(str(CONFIG))[0]
    whole._scenarios = {"one_poisson": whole._scenarios["one_poisson"]}
    return whole


def ours(replicates: int, saved: bool, width: int | None = None) -> Work:
    import gee_jax.cli.config  # noqa: F401  (imports are not timed, on either side)

    def work() -> Any:
        with tempfile.TemporaryDirectory() as folder:
            result = study().run(replicates, out=folder if saved else None, batch_width=width, progress=False)
            result.summary()
            return [] if saved else first_estimates(result)

    return work


def first_estimates(result: Any) -> np.ndarray:
    return np.concatenate([block.estimate[:, 0] for block in result._blocks["one_poisson"]()])[:PEER_REPLICATES]


def whole_command(root: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        options = ["--scenario", "one_poisson", "--replicates", str(COMMAND_REPLICATES), "--out", folder, "--no-cache"]
        began = time.perf_counter()
        command = [sys.executable, "-m", "gee_jax", "simulate", CONFIG.relative_to(ROOT), *options]
        subprocess.run(command, cwd=root, check=True, capture_output=True)
        return time.perf_counter() - began


def statsmodels() -> Work:
    import statsmodels.api as sm

    warnings.simplefilter("ignore")
    source, sets = study(), []
    for replicate in range(PEER_REPLICATES):
        clusters = source.data(replicate=replicate)
        mask = np.asarray(clusters.mask)
        sets.append((*(np.asarray(clusters.columns[name])[mask] for name in "yx"), np.nonzero(mask)[0]))

    def slope(data: tuple[np.ndarray, ...]) -> float:
        """NaN where statsmodels returns a number without converging, or at an impossible correlation."""
        fit = sm.GEE(*data, family=sm.families.Poisson(), cov_struct=sm.cov_struct.Exchangeable()).fit()
        possible = fit.cov_struct.dep_params > -1 / (np.bincount(data[2]).max() - 1)
        return fit.params[1] if fit.converged and possible else np.nan

    return lambda: [slope(data) for data in sets]


def run() -> None:
    mine, peer = measure(ours, REPLICATES, False, repeats=1), measure(statsmodels, repeats=1)
    agree = np.isclose(mine.answer, peer.answer, atol=1e-5)[np.isfinite(peer.answer)]
    assert agree.all() and len(agree) > 0.9 * PEER_REPLICATES, "the answers differ"
    each = peer.best / PEER_REPLICATES
    print(f"Sweep: {REPLICATES:,} replicates\n  gee-jax: {mine}")
    print(f"  statsmodels: {1000 * each:.1f} ms per fit, {peer.cores:.1f} cores; {agree.sum()} of {len(agree)} agree")
    print(f"  ratio: {each * REPLICATES / mine.first:.0f}x with compilation, {each * REPLICATES / mine.warm:.0f}x warm")
    now, before = whole_command(ROOT), whole_command(released(SECOND))
    print(f"The whole command, {COMMAND_REPLICATES:,} replicates\n  gee-jax: {now:.3g} s\n  {SECOND}: {before:.3g} s")
    print(f"  ratio: {each * COMMAND_REPLICATES / now:.0f}x statsmodels, {before / now:.1f}x {SECOND}", flush=True)


def run_batch() -> None:
    title = f"Sweep: {BATCH_REPLICATES:,} replicates at batch_width=256"
    batched = beside_released(title, ours, BATCH_REPLICATES, False, 256, repeats=1)
    single = measure(ours, BATCH_REPLICATES, False, 1)
    print(f"  at width 1: {single}\n  warm, width 256 costs {batched.warm / single.warm:.2f}x as much")


def on_the_cpu(replicates: int) -> Work:
    import jax

    jax.config.update("jax_platforms", "cpu")
    return ours(replicates, False)


def run_gpu() -> None:
    name = [sys.executable, "-c", "import jax; print(jax.devices('gpu')[0].device_kind)"]
    if (device := subprocess.run(name, capture_output=True, text=True)).returncode:
        print("JAX finds no GPU here.")
        return
    gpu, cpu = measure(ours, GPU_REPLICATES, False, repeats=1), measure(on_the_cpu, GPU_REPLICATES, repeats=1)
    compare(f"Sweep: {GPU_REPLICATES:,} replicates on {device.stdout.strip()}", gpu, "its CPU", cpu, compiles=True)


def run_memory() -> None:
    small, large = (measure(ours, count, True, repeats=0) for count in (REPLICATES, 10 * REPLICATES))
    print(
        f"Sweep with out=\n  100,000: {small}\n  1,000,000: {large}\n  memory: {large.gigabytes / small.gigabytes:.2f}x"
    )
