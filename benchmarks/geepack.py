"""Runs R's geepack, where it is installed."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Measured

_SCRIPT = """
suppressMessages(library(geepack)); d <- read.csv(commandArgs(TRUE)[1])
time <- system.time(answer <- {%s})
cat(time[["elapsed"]], sum(gc()[, 6]) / 1000, time[["user.self"]] / time[["elapsed"]], format(answer, digits = 12))
"""


def measure_geepack(frame: pd.DataFrame, expression: str) -> Measured | None:
    """`expression` sees the table as `d`. The memory is R's own count, without that of the compiled code."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(geepack)"], capture_output=True).returncode
    ):
        print("geepack: skipped, since R or the package is not installed")
        return None
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(data := Path(folder) / "data.csv", index=False)
        (script := Path(folder) / "run.R").write_text(_SCRIPT % expression)
        output = subprocess.run(["Rscript", script, data], check=True, stdout=subprocess.PIPE, text=True).stdout
    seconds, gigabytes, cores, *answer = map(float, output.split())
    return Measured(seconds, np.nan, gigabytes, cores, answer)
