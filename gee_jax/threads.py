"""Runs tasks on every core. Compiled programs and NumPy's loops release the GIL."""

import contextvars
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(submit: Callable[[Task], Future], tasks: Iterable[Task], window: Callable[[], int]) -> Iterator:
    """Yields results in order, with at most `window()` tasks under way so that memory stays flat."""
    pending: deque[Future] = deque()
    try:
        for task in tasks:
            pending.append(submit(task))
            while len(pending) >= window():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def threaded(fn: Callable[[Task], Result], tasks: Iterable[Task], workers: int | None = None) -> Iterator[Result]:
    """Each task sees the caller's context variables, such as `np.errstate`."""
    if isinstance(tasks, Sized) and len(tasks) == 1:
        yield from map(fn, tasks)
        return
    workers = workers or cores()
    with ThreadPoolExecutor(workers) as pool:
        yield from in_order(
            lambda task: pool.submit(contextvars.copy_context().run, fn, task), tasks, lambda: 2 * workers
        )
