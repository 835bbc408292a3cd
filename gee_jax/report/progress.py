"""Says how long work is getting on: a bar for many replicates, and a line for one long fit."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from gee_jax.errors import counted
from gee_jax.threads import threaded

Result = TypeVar("Result")

QUIET_SECONDS = 3.0


def in_batches(
    fn: Callable[[int], Result],
    count: int,
    width: int,
    description: str,
    *,
    workers: int | None = None,
    is_compiled: bool = False,
) -> Iterator[Result]:
    """Calls `fn(start)` for each batch. The first runs alone if it has yet to compile."""
    with progress(description, count) as advance:
        if not is_compiled:
            yield fn(0)
        for result in threaded(fn, range(0 if is_compiled else width, count, width), workers):
            advance(width)
            yield result


@contextmanager
def progress(description: str, total: int, shown: bool | None = None) -> Iterator[Callable[[int], None]]:
    """A bar on standard error: always, never, or by default once the work has lasted a few seconds."""
    began, done, update = time.monotonic(), 0, None
    with ExitStack() as stack:

        def advance(count: int) -> None:
            nonlocal done, update
            done = min(total, done + count)
            if update is None and (shown or (shown is None and time.monotonic() - began > QUIET_SECONDS)):
                update = _open_bar(stack, description, total)
            if update is not None:
                update(done)

        advance(0)
        yield advance
        if update is not None:
            update(total)


def _open_bar(stack: ExitStack, description: str, total: int) -> Callable[[int], None]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True, force_jupyter=False)
    bar = stack.enter_context(Progress(*columns, console=console, redirect_stdout=False, redirect_stderr=False))
    task = bar.add_task(description, total=total)
    return lambda done: bar.update(task, completed=done)


class Activity:
    """A line on standard error, once the work has lasted a few seconds and then at ever longer intervals."""

    def __init__(self, shown: bool = True) -> None:
        self._stage, self._evaluations, self._began, self._due = "", 0, 0.0, QUIET_SECONDS if shown else math.inf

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
