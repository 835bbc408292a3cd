"""Runs tasks on every core, or one thread at a time. Compiled programs and NumPy's loops release the GIL."""

import contextvars
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

_TURN = threading.RLock()
if hasattr(os, "register_at_fork"):  # or a child could inherit it from a thread that it does not have
    os.register_at_fork(before=_TURN.acquire, after_in_parent=_TURN.release, after_in_child=_TURN.release)


def in_turn(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a short function in which pandas converts types, and which runs none of the user's code.

    Pandas swaps the process's warning filters meanwhile. Two threads that did so at once would leave the wrong ones.
    """

    @functools.wraps(fn)
    def waiting(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with _TURN:
            return fn(*args, **kwargs)

    return waiting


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
    workers = workers or cores()
    with ThreadPoolExecutor(workers) as pool:
        yield from _on(pool, workers, fn, tasks)


def briefly(fn: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """`threaded`, for tasks of milliseconds that start no others. Starting threads would take as long as they do."""
    return _on(_standing_pool(os.getpid(), workers := cores()), workers, fn, tasks)


@functools.cache
def _standing_pool(process: int, workers: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads."""
    return ThreadPoolExecutor(workers)


def _on(
    pool: ThreadPoolExecutor, workers: int, fn: Callable[[Task], Result], tasks: Iterable[Task]
) -> Iterator[Result]:
    if isinstance(tasks, Sized) and len(tasks) == 1:
        return map(fn, tasks)
    return in_order(lambda task: pool.submit(contextvars.copy_context().run, fn, task), tasks, lambda: 2 * workers)
