"""Spreads blocks of replicates over this machine's cores and devices, or over a cluster."""

import functools
import pickle
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from gee_jax.errors import DataError
from gee_jax.simulation.outcomes import Outcomes, decide
from gee_jax.simulation.parallel import cores, in_order, threaded
from gee_jax.simulation.program import Program, program_for
from gee_jax.simulation.replicate import Recipe

MOST_REPLICATES = 2**31


@dataclass(frozen=True)
class Plan:
    """A scenario, ready to run anywhere."""

    recipe: Recipe
    truths: Sequence[np.ndarray]
    level: float
    x64: bool
    width: int | None = None

    @functools.cached_property
    def program(self) -> Program:
        return program_for(self.recipe, self.x64, self.width)

    def run(self, start: int, stop: int, turn: int = 0) -> Outcomes:
        devices, program = jax.local_devices(), self.program
        spans = [(first, min(stop, first + program.capacity)) for first in range(start, stop, program.capacity)]
        raws = [program.run(self.recipe, *span, devices[turn % len(devices)]) for span in spans]
        return decide(jax.tree.map(lambda *parts: np.concatenate(parts), *raws), start, self.truths, self.level)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "program"}


class Task(NamedTuple):
    plan: int
    start: int
    stop: int
    turn: int


def run_spans(
    plans: Sequence[Plan], spans: Sequence[Sequence[tuple[int, int]]], executor: Any = None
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

        payload = cloudpickle.dumps(tuple(plans))
        results = in_order(lambda task: executor.submit(_run_elsewhere, payload, *task), tasks, 4 * workers)
    yield from zip((task.plan for task in tasks), results, strict=True)


def _workers(executor: Any) -> int:
    if executor is None:
        devices = jax.local_devices()
        return max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
    if not hasattr(executor, "submit"):
        raise DataError(f"executor must be a Dask client, such as Client('tcp://host:8786'), not {executor!r}.")
    return max(2, sum(executor.nthreads().values()) if hasattr(executor, "nthreads") else cores())


_unpickled = functools.lru_cache(maxsize=4)(pickle.loads)  # the same objects again, so a worker compiles once


def _run_elsewhere(payload: bytes, plan: int, start: int, stop: int, turn: int) -> Outcomes:
    return _unpickled(payload)[plan].run(start, stop, turn)
