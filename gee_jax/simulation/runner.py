"""Spreads blocks of replicates over this machine's cores and devices, or over a cluster."""

import functools
import itertools
import math
import pickle
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from gee_jax.engine.threads import cores, in_order, threaded
from gee_jax.engine.tracing import fingerprint
from gee_jax.errors import DataError
from gee_jax.simulation.batch_width import RUNS_AT_ONCE, has_own_memory
from gee_jax.simulation.missing import blamed_on_nan
from gee_jax.simulation.outcomes import Outcomes, decide
from gee_jax.simulation.program import Program, capacity, program_for
from gee_jax.simulation.replicate import Raw, Recipe
from gee_jax.simulation.snapshot import Snapshot
from gee_jax.simulation.undrawn import spoilt_among

MOST_REPLICATES = 2**31
_LEAST_QUEUED = 64  # an adaptive cluster grows only if it sees work waiting
_RECOUNT_SECONDS = 1.0


class Executor(Protocol):
    """A Dask client."""

    @property
    def submit(self) -> Callable[..., Any]: ...


@dataclass(frozen=True)
class Plan:
    """A scenario, ready to run anywhere."""

    source: Recipe
    truths: Sequence[Sequence[np.ndarray]]  # by estimator and target
    level: float
    snapshot: Snapshot
    width: int | None = None

    @property
    def recipe(self) -> Recipe:
        return self.snapshot.of(self.source)

    @property
    def x64(self) -> bool:
        return self.snapshot.x64

    @functools.cached_property
    def program(self) -> Program:
        return program_for(self.recipe, self.x64, self.width)

    def run(self, start: int, stop: int, turn: int = 0) -> Outcomes:
        raws = self.program.run(self.recipe, start, stop, _device(turn))
        with jax.enable_x64(self.x64):
            self._settle_invalid(raws, start)
        return decide(raws, start, self.truths, self.level)

    def _settle_invalid(self, raws: Sequence[Raw[np.ndarray]], start: int) -> None:
        """The compiled replicate raises only suspicions, which cost it next to nothing."""
        draws, doubtful = self.recipe.draws, np.flatnonzero(raws[0].doubtful)
        spoilt = doubtful[spoilt_among(draws, start + doubtful)] if len(doubtful) else doubtful
        for raw, estimator in zip(raws, self.recipe.estimators, strict=True):
            if len(suspects := np.setdiff1d(np.flatnonzero(raw.invalid), spoilt)):
                raw.invalid[suspects] = blamed_on_nan(estimator.model, draws, start + suspects)
            raw.invalid[spoilt] = True


def _device(turn: int) -> jax.Device:
    return jax.local_devices()[turn % jax.local_device_count()]


class _Parcel(NamedTuple):
    """A plan for another process. A trace does not pickle, so the worker makes its own and compares."""

    source: Recipe
    truths: Sequence[Sequence[np.ndarray]]
    level: float
    x64: bool
    width: int | None
    fingerprint: str

    @classmethod
    def of(cls, plan: Plan) -> "_Parcel":
        return cls(plan.source, plan.truths, plan.level, plan.x64, plan.width, fingerprint(plan.recipe))

    def opened(self) -> Plan:
        plan = Plan(self.source, self.truths, self.level, Snapshot(self.x64), self.width)
        if fingerprint(plan.recipe) != self.fingerprint:
            raise DataError(
                "On a worker, the generator, the model or a target computes something else than here. If you have "
                "edited your code, restart the workers. Or it may read a module's variable that was set only here: "
                "pass that as a scenario parameter. Install the same versions of JAX and of your code everywhere."
            )
        return plan


class Task(NamedTuple):
    plan: int
    start: int
    stop: int
    turn: int


class _Done(NamedTuple):
    plan: int
    outcomes: Outcomes
    width: int  # of the batches that it ran in


def run_spans(
    plans: Sequence[Plan], spans: Sequence[Sequence[tuple[int, int]]], executor: Executor | None = None
) -> Generator[tuple[int, Outcomes], None, None]:
    """Runs each plan's spans of replicates, and yields the plan's number with each block, in order."""
    workers, widths, least_queued = _Workers(executor), [plan.width or 1 for plan in plans], 0

    def tasks() -> Iterator[Task]:
        """Enough to keep every worker busy, and for an interruption to lose little. Each fills a batch."""
        turns = itertools.count()
        for number, own in enumerate(spans):
            total = sum(stop - start for start, stop in own)
            for start, stop in own:
                while start < stop:
                    if executor is None:
                        widths[number] = plans[number].program.width_on(_device(0))
                    width, share = widths[number], total // (8 * workers.count)
                    length = min(width * -(-max(8, share) // width), capacity(width), stop - start)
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
        least_queued = _LEAST_QUEUED  # not before, or many tasks would be cut to the wrong width
        yield done.plan, done.outcomes


def _done(plan: Plan, task: Task) -> _Done:
    return _Done(task.plan, plan.run(task.start, task.stop, task.turn), plan.program.width_on(_device(task.turn)))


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
def _opened(payload: bytes) -> Plan:
    return pickle.loads(payload).opened()


def _run_elsewhere(payload: bytes, task: Task) -> _Done:
    return _done(_opened(payload), task)
