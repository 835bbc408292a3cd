"""Measures one side of a comparison in a process of its own, so that first calls and peak memory are real."""

import importlib
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.released import FIRST, ROOT, released

Work = Callable[[], Any]


class Measured(NamedTuple):
    first: float
    warm: float  # the median of the later calls; NaN if there were none
    gigabytes: float
    cores: float  # processor time over elapsed time
    answer: list[float]

    @property
    def best(self) -> float:
        return float(np.nanmin([self.first, self.warm]))

    def __str__(self) -> str:
        warm = "" if np.isnan(self.warm) else f", warm {self.warm:.3g} s"
        return f"first {self.first:.3g} s{warm}, {self.gigabytes:.2f} GB, {self.cores:.1f} cores"


def measure(side: Callable[..., Work], *args: Any, repeats: int = 3, root: Path = ROOT) -> Measured:
    """`side(*args)` imports and builds the data, untimed. It returns the work, which returns its answer."""
    command = [sys.executable, "-m", __name__, side.__module__, side.__name__, json.dumps(args), str(repeats)]
    output = subprocess.run(command, cwd=root, check=True, stdout=subprocess.PIPE, text=True).stdout
    return Measured(**json.loads(output.splitlines()[-1]))


def compare(
    title: str, ours: Measured, name: str, peer: Measured, rtol: float = 1e-4, *, compiles: bool = False
) -> None:
    """A peer that `compiles` too is compared like for like. Any other has only its best time."""
    np.testing.assert_allclose(ours.answer, peer.answer, rtol=rtol, err_msg=f"{title}: the answers differ")
    first = (peer.first if compiles else peer.best) / ours.first
    warm = "" if np.isnan(ours.warm) else f", {peer.best / ours.warm:.1f}x warm"
    print(f"{title}\n  gee-jax: {ours}\n  {name}: {peer}\n  ratio: {first:.1f}x first call{warm}", flush=True)


def beside_released(
    title: str, side: Callable[..., Work], *args: Any, repeats: int = 3, commit: str = FIRST
) -> Measured:
    ours, before = (measure(side, *args, repeats=repeats, root=root) for root in (ROOT, released(commit)))
    compare(title, ours, commit, before, rtol=1e-6, compiles=True)
    return ours


def _run(module: str, side: str, args: str, repeats: str) -> None:
    work, seconds = getattr(importlib.import_module(module), side)(*json.loads(args)), []
    processor = time.process_time()
    for _ in range(1 + int(repeats)):
        began = time.perf_counter()
        answer = np.ravel(work()).tolist()
        seconds.append(time.perf_counter() - began)
    cores = (time.process_time() - processor) / sum(seconds)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(json.dumps(Measured(seconds[0], float(np.median(seconds[1:] or [np.nan])), peak, cores, answer)._asdict()))


if __name__ == "__main__":
    _run(*sys.argv[1:])
