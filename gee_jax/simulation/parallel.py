"""Runs tasks on every core, with a progress bar when that takes long."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

QUIET_SECONDS = 3.0


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(submit: Callable[[Task], Future], tasks: Iterable[Task], window: int) -> Iterator:
    """Yields results in order, with at most `window` tasks under way so that memory stays flat."""
    pending: deque[Future] = deque()
    try:
        for task in tasks:
            pending.append(submit(task))
            if len(pending) >= window:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def threaded(fn: Callable[[Task], Result], tasks: Iterable[Task], workers: int | None = None) -> Iterator[Result]:
    """Compiled programs release the GIL, so threads share one compilation and still use every core."""
    workers = workers or cores()
    with ThreadPoolExecutor(workers) as pool:
        yield from in_order(lambda task: pool.submit(fn, task), tasks, 2 * workers)


def in_batches(fn: Callable[[int], Result], count: int, width: int, description: str) -> Iterator[Result]:
    """Calls `fn(start)` for each batch. The first runs alone, since it compiles."""
    with progress(description, count) as advance:
        yield fn(0)
        for result in threaded(fn, range(width, count, width)):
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
