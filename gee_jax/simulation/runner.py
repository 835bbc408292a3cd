"""Spreads blocks of replicates over this machine's cores and devices, or over a cluster."""

import functools
import pickle
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from gee_jax.engine.tracing import fingerprint
from gee_jax.errors import DataError
from gee_jax.simulation.outcomes import Outcomes, decide
from gee_jax.simulation.parallel import cores, in_order, threaded
from gee_jax.simulation.program import Program, program_for
from gee_jax.simulation.replicate import Recipe
from gee_jax.simulation.snapshot import Snapshot

MOST_REPLICATES = 2**31


class Executor(Protocol):
    """A Dask client."""

    @property
    def submit(self) -> Callable[..., Any]: ...


@dataclass(frozen=True)
class Plan:
    """A scenario, ready to run anywhere."""

    source: Recipe
    truths: Sequence[np.ndarray]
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
        devices, program = jax.local_devices(), self.program
        spans = [(first, min(stop, first + program.capacity)) for first in range(start, stop, program.capacity)]
        raws = [program.run(self.recipe, *span, devices[turn % len(devices)]) for span in spans]
        return decide(jax.tree.map(lambda *parts: np.concatenate(parts), *raws), start, self.truths, self.level)


class _Parcel(NamedTuple):
    """A plan for another process. A trace does not pickle, so the worker makes its own and compares."""

    source: Recipe
    truths: Sequence[np.ndarray]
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
                "On a worker, the generator, the model or a target computes something else than here. It may read a "
                "module's variable that was set only here, or draw from NumPy's random numbers. Pass such values as "
                "scenario parameters, and install the same versions of JAX and of your code everywhere."
            )
        return plan


class Task(NamedTuple):
    plan: int
    start: int
    stop: int
    turn: int


def run_spans(
    plans: Sequence[Plan], spans: Sequence[Sequence[tuple[int, int]]], executor: Executor | None = None
) -> Generator[tuple[int, Outcomes], None, None]:
    """Runs each plan's spans of replicates, and yields the plan's number with each block, in order."""
    workers = _workers(executor)
    tasks: list[Task] = []
    for number, (plan, own) in enumerate(zip(plans, spans, strict=True)):
        # Enough blocks to keep every worker busy, and for an interruption to lose little.
        total, program = sum(stop - start for start, stop in own), plan.program
        length = int(np.clip(total // (8 * workers), max(8, program.width), program.capacity))
        for start, stop in own:
            for first in range(start, stop, length):
                tasks.append(Task(number, first, min(stop, first + length), len(tasks)))
    if executor is None:
        results = threaded(lambda task: plans[task.plan].run(*task[1:]), tasks, workers)
    else:
        import cloudpickle

        payloads = [cloudpickle.dumps(_Parcel.of(plan)) for plan in plans]
        results = in_order(
            lambda task: executor.submit(_run_elsewhere, payloads[task.plan], *task[1:]), tasks, 4 * workers
        )
    yield from zip((task.plan for task in tasks), results, strict=True)


def _workers(executor: Executor | None) -> int:
    if executor is None:
        devices = jax.local_devices()
        return max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
    if not hasattr(executor, "submit"):
        raise DataError(f"executor must be a Dask client, such as Client('tcp://host:8786'), not {executor!r}.")
    return max(2, sum(executor.nthreads().values()) if hasattr(executor, "nthreads") else cores())


@functools.lru_cache(maxsize=32)  # so that a worker traces once
def _opened(payload: bytes) -> Plan:
    return pickle.loads(payload).opened()


def _run_elsewhere(payload: bytes, start: int, stop: int, turn: int) -> Outcomes:
    return _opened(payload).run(start, stop, turn)
