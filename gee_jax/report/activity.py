"""Says what a long fit is doing."""

import sys
import time

from gee_jax.errors import counted
from gee_jax.simulation.progress import QUIET_SECONDS


class Activity:
    """A line on standard error, once the work has lasted a few seconds and then at ever longer intervals."""

    def __init__(self) -> None:
        self._stage, self._evaluations, self._began, self._due = "", 0, 0.0, QUIET_SECONDS

    def begin(self, stage: str) -> None:
        self._stage = stage

    def evaluated(self) -> None:
        self._evaluations += 1
        if self._evaluations <= 2:  # these wait for the compiler, which is no sign of a long fit
            self._began = time.monotonic()
        if (elapsed := time.monotonic() - self._began) >= self._due:
            self._due = min(2 * elapsed, elapsed + 30)
            done = counted(self._evaluations, "evaluation")
            print(f"Solving: {self._stage}; {done} in {elapsed:.0f} s. Ctrl-C stops.", file=sys.stderr, flush=True)
