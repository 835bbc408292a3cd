"""Spreads blocks of replicates over this machine's cores and devices, or over a cluster."""

import functools
import itertools
import math
import pickle
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax

from gee_jax.errors import DataError
from gee_jax.sweep.outcomes import Outcomes
from gee_jax.sweep.plan import device_for
from gee_jax.sweep.replicate import Recipe
from gee_jax.sweep.side_by_side import RUNS_AT_ONCE, has_own_memory
from gee_jax.threads import cores, in_order, threaded
from gee_jax.tracing.stages.stage import Stage
from gee_jax.tracing.traced import fingerprint

_NUMPY_WORKERS = 4  # for more, a short run's batches would be too small to keep threads out of each other's way
MOST_REPLICATES = 2**31
_LEAST_QUEUED = 64  # an adaptive cluster grows only if it sees work waiting
_RECOUNT_SECONDS = 1.0


class Executor(Protocol):
    """A Dask client."""

    @property
    def submit(self) -> Callable[..., Any]: ...


class Runnable(Protocol):
    """A `Plan`, which explains these, or one that holds a plan among other work."""

    @property
    def recipe(self) -> Recipe | None: ...
    @property
    def stages(self) -> list[Stage]: ...
    @property
    def width(self) -> int | None: ...
    @property
    def least_worth_running(self) -> int: ...
    def most_at_once(self, seconds: float | None) -> int: ...
    def width_on(self, device: jax.Device) -> int: ...
    def sharing(self, uses: Mapping[Stage, int], devices: int | None) -> Self: ...
    def untraced(self) -> Self: ...
    def run(self, start: int, stop: int, turn: int = 0) -> Outcomes: ...


class _Parcel(NamedTuple):
    """A plan for another process, which makes its own trace and compares."""

    plan: Runnable
    fingerprint: str

    @classmethod
    def of(cls, plan: Runnable) -> "_Parcel":
        return cls(plan.untraced(), fingerprint(plan.recipe))

    def opened(self) -> Runnable:
        if fingerprint(self.plan.recipe) != self.fingerprint:
            raise DataError(
                "On a worker, the generator, the model or a target computes something else than here. If you have "
                "edited your code, restart the workers. Or it may read a module's variable that was set only here: "
                "pass that as a scenario parameter. Install the same versions of JAX and of your code everywhere."
            )
        return self.plan


class Task(NamedTuple):
    plan: int
    start: int
    stop: int
    turn: int


class _Done(NamedTuple):
    plan: int
    outcomes: Outcomes
    width: int  # of the batches that it ran in
    seconds: float  # for each replicate


def run_spans(
    plans: Sequence[Runnable], spans: Sequence[Sequence[tuple[int, int]]], executor: Executor | None = None
) -> Generator[tuple[int, Outcomes], None, None]:
    """Runs each plan's spans of replicates, and yields the plan's number with each block, in order."""
    workers, widths, least_queued = _Workers(executor), [plan.width or 1 for plan in plans], 0
    uses, seconds = Counter(stage for plan in plans for stage in plan.stages), dict[int, float]()
    plans = [plan.sharing(uses, None if executor is None else workers.count) for plan in plans]

    def tasks() -> Iterator[Task]:
        """Enough to keep every worker busy, and for an interruption to lose little. Each fills a batch."""
        turns = itertools.count()
        for number, own in enumerate(spans):
            total = sum(stop - start for start, stop in own)
            for start, stop in own:
                while start < stop:
                    share = max(8, total // (8 * workers.count))
                    if executor is None:
                        widths[number] = plans[number].width_on(device_for(0))
                        each = -(-total // min(workers.count, _NUMPY_WORKERS))
                        share = max(share, min(plans[number].least_worth_running, each))
                    width, most = widths[number], plans[number].most_at_once(seconds.get(number))
                    length = min(width * -(-min(share, most) // width), stop - start)
                    yield Task(number, start, start + length, next(turns))
                    start += length

    if executor is None:
        results = threaded(lambda task: _done(plans[task.plan], task), tasks(), workers.count)
    else:
        import cloudpickle

        payloads = [cloudpickle.dumps(_Parcel.of(plan)) for plan in plans]
        results = in_order(
            lambda task: executor.submit(_run_elsewhere, payloads[task.plan], task),
            tasks(),
            lambda: max(least_queued, 4 * workers.count),
        )
    for done in results:
        widths[done.plan] = max(widths[done.plan], done.width)  # only a worker knows its own device
        seconds[done.plan] = done.seconds
        least_queued = _LEAST_QUEUED  # not before, or many tasks would be cut to the wrong width
        yield done.plan, done.outcomes


def _done(plan: Runnable, task: Task) -> _Done:
    began, outcomes = time.monotonic(), plan.run(task.start, task.stop, task.turn)
    seconds = (time.monotonic() - began) / (task.stop - task.start)
    return _Done(task.plan, outcomes, plan.width_on(device_for(task.turn)), seconds)


class _Workers:
    """A cluster's workers come and go, so they are counted again now and then."""

    def __init__(self, executor: Executor | None) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise DataError(f"executor must be a Dask client, such as Client('tcp://host:8786'), not {executor!r}.")
        self._executor, self._threads, self._counted = executor, 0, -math.inf

    @property
    def count(self) -> int:
        if self._executor is None:
            devices = jax.local_devices()
            return RUNS_AT_ONCE * len(devices) if has_own_memory(devices[0]) else max(cores(), len(devices))
        if not self._threads or time.monotonic() > self._counted + _RECOUNT_SECONDS:
            ask = getattr(self._executor, "nthreads", None)
            self._threads, self._counted = sum(ask().values()) if ask else cores(), time.monotonic()
        return max(2, self._threads)


@functools.lru_cache(maxsize=32)  # so that a worker traces once
def _opened(payload: bytes) -> Runnable:
    return pickle.loads(payload).opened()


def _run_elsewhere(payload: bytes, task: Task) -> _Done:
    return _done(_opened(payload), task)
