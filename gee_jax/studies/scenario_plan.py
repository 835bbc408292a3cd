"""A scenario with any mixture of compiled and `External` parts, ready to run anywhere."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np

from gee_jax.errors import DataError
from gee_jax.studies.answers import OWN, OwnTable, Questions, Tested, raw_of
from gee_jax.studies.external import Answer, Call, Failure, Job, Replicate, Rows, Terms
from gee_jax.studies.tables import Shape, columns_of
from gee_jax.sweep.outcomes import ARRAYS, CAUSES, Outcomes, Raised, decide
from gee_jax.sweep.plan import Plan
from gee_jax.sweep.replicate import Estimator, Recipe, StoredDraws
from gee_jax.sweep.snapshot import Snapshot
from gee_jax.tracing.stages.stage import Stage

T = TypeVar("T")
_FIRST_BLOCK, _LONGEST_BLOCK, _BLOCK_SECONDS, _BLOCK_BYTES = 16, 512, 2.0, 2**26
_RARE = 20  # replicates for each one that outgrows the usual shape, or more
UNDRAWN = Failure("invalid_data", "The generator could not draw some rows.")


class Outside(NamedTuple):
    """An estimator that runs in a worker. `example` is its first result, whose form all others must have."""

    label: str | None
    call: Call
    questions: Questions
    example: Tested
    truths: Sequence[np.ndarray] = ()

    @property
    def methods(self) -> list[str]:
        return [OWN] if self.example.is_own else [method.name for method in self.questions.methods]

    def outcomes(self, answers: Sequence[Answer], start: int, level: float) -> tuple[Outcomes, dict[int, Failure]]:
        """With the failures by row, which are not yet marked in it."""
        read, example = OwnTable(self.questions.targets), self.example
        tested = [as_tested(answer, read, example) for answer in answers]
        failures = {row: each for row, each in enumerate(tested) if isinstance(each, Failure)}
        blank = example._replace(estimate=np.nan * example.estimate)
        whole = [blank if isinstance(each, Failure) else each for each in tested]
        methods = () if example.is_own else self.questions.methods
        outcomes = decide([raw_of(whole, methods)], start, [self.truths], [example.tests], level)
        for place in (place for place, method in enumerate(methods) if method.is_permutation):
            cells, p_values = np.s_[:, place :: len(methods)], np.stack([each.resampled[0, place] for each in whole])
            outcomes.failure[cells][np.isnan(p_values) & (outcomes.failure[cells] == 0)] = CAUSES.index("null_fit")
            outcomes.rejected[cells] = (p_values <= 1 - level + 1e-12) & (outcomes.failure[cells] == 0)
            outcomes.df[cells], outcomes.width[cells], outcomes.covered[cells] = np.nan, np.nan, False
        return outcomes, failures


def as_tested(answer: Answer, read: OwnTable, example: Tested | None = None) -> Tested | Failure:
    try:
        tested = read(answer) if isinstance(answer, Terms) else answer
    except DataError as error:
        return Failure(type(error).__name__, str(error))
    if example and isinstance(tested, Tested) and tested.form != example.form:
        message = "Its result differs from the first replicate's in kind, in size, or in the levels of a tested factor."
        return Failure(DataError.__name__, message)
    return tested


@dataclass(frozen=True)
class ScenarioPlan:
    """
    Attributes:
        name: The scenario's.
        compiled: The stages' part. Under an `External` generator it holds the first data sets, or is None.
        job: The workers' part, with a call for each of `outside`.
        is_outside: For each estimator, in the study's order.
        shape: The usual one of an `External` generator's tables, where the stages read those.
        notes: For the study's table.
    """

    name: str
    level: float
    compiled: Plan | None
    job: Job
    outside: tuple[Outside, ...]
    is_outside: tuple[bool, ...]
    shape: Shape | None = None
    notes: tuple[str, ...] = ()

    @property
    def uses_workers(self) -> bool:
        return bool(self.job.generator or self.outside)

    @property
    def recipe(self) -> Recipe | None:
        return self.compiled.recipe if self.compiled else None

    @property
    def stages(self) -> list[Stage]:
        return self.compiled.stages if self.compiled else []

    @property
    def width(self) -> int | None:
        return None if self.uses_workers or not self.compiled else self.compiled.width

    @property
    def least_worth_running(self) -> int:
        return self.compiled.least_worth_running if self.compiled else 1

    def most_at_once(self, seconds: float | None) -> int:
        """The user's Python may take any time, and an interruption should still lose little."""
        if self.compiled and not self.uses_workers:
            return self.compiled.most_at_once(seconds)
        longest = min(_LONGEST_BLOCK, _BLOCK_BYTES // self._bytes)
        return max(1, min(longest, _FIRST_BLOCK if seconds is None else int(_BLOCK_SECONDS / max(seconds, 1e-6))))

    @functools.cached_property
    def _bytes(self) -> int:
        """Of one replicate's data in this process."""
        if self.job.generator or not self.compiled:
            return self.shape.bytes if self.shape else 1
        return self.compiled.drawn_bytes

    def width_on(self, device: jax.Device) -> int:
        return 1 if self.uses_workers or not self.compiled else self.compiled.width_on(device)

    def sharing(self, uses: Mapping[Stage, int], devices: int | None) -> Self:
        return replace(self, compiled=self.compiled and self.compiled.sharing(uses, devices))

    def untraced(self) -> Self:
        return replace(self, compiled=self.compiled and self.compiled.untraced())

    def by_estimator(self, compiled: Sequence[T], outside: Sequence[T]) -> list[T]:
        """Merges what each of the two kinds has into the study's order."""
        kinds = iter(compiled), iter(outside)
        return [next(kinds[is_outside]) for is_outside in self.is_outside]

    def place_of(self, estimator: int) -> int:
        """Among those of its own kind."""
        return self.is_outside[:estimator].count(self.is_outside[estimator])

    @property
    def estimators(self) -> tuple[Estimator, ...]:
        """The compiled ones."""
        return self.compiled.source.estimators if self.compiled else ()

    @property
    def truths(self) -> list[Sequence[np.ndarray]]:
        return self.by_estimator(self.compiled.truths if self.compiled else (), [each.truths for each in self.outside])

    def with_truths(self, truths: Sequence[Sequence[np.ndarray]]) -> Self:
        theirs = zip(self.outside, itertools.compress(truths, self.is_outside), strict=True)
        own = [each for each, is_outside in zip(truths, self.is_outside, strict=True) if not is_outside]
        outside = tuple(estimator._replace(truths=each) for estimator, each in theirs)
        return replace(self, compiled=self.compiled and replace(self.compiled, truths=own), outside=outside)

    @property
    def cells(self) -> list[int]:
        """How many each estimator has."""
        return self.by_estimator(
            [len(each.contrasts) * len(each.methods) for each in self.estimators],
            [len(each.example.rows) * len(each.methods) for each in self.outside],
        )

    def run(self, start: int, stop: int, turn: int = 0) -> Outcomes:
        if self.compiled and not self.uses_workers:
            return self.compiled.run(start, stop, turn)
        replicates, table = self.in_workers(self.job, start, stop), _Filling(start, stop, self.cells)
        cells = [table.cells_of(place) for place in range(len(self.is_outside))]
        own = [cell for each, is_outside in zip(cells, self.is_outside, strict=True) if not is_outside for cell in each]
        for row, replicate in enumerate(replicates):
            if isinstance(replicate.rows, Failure):
                table.fail(row, slice(None), replicate.rows, f"the generator in replicate {start + row}")
        for rows, outcomes in self._compiled_outcomes(replicates, start, turn) if own else ():
            if isinstance(outcomes, Outcomes):
                table.put(rows, own, outcomes)
            for row in rows if isinstance(outcomes, Failure) else ():
                table.fail(row, own, outcomes, f"replicate {start + row}")  # type: ignore[arg-type]
        theirs = (each for each, is_outside in zip(cells, self.is_outside, strict=True) if is_outside)
        for place, (estimator, own) in enumerate(zip(self.outside, theirs, strict=True)):
            outcomes, failures = estimator.outcomes([each.answers[place] for each in replicates], start, self.level)
            table.put([row for row in range(stop - start) if row not in failures], own, outcomes, is_whole=True)
            for row, failure in failures.items():
                whose = f"{estimator.label!r} in " * bool(estimator.label)
                table.fail(row, own, failure, f"{whose}replicate {start + row}")
        return table.outcomes(self.name)

    def in_workers(self, job: Job, start: int, stop: int) -> list[Replicate]:
        if job.generator:
            return job.run(range(start, stop))
        assert self.compiled is not None
        batches = self.compiled.drawn(start, stop)
        tables = [None if bad else columns_of(data, at) for data, spoilt in batches for at, bad in enumerate(spoilt)]
        drawn = {number: table for number, table in enumerate(tables, start) if table is not None}
        found = dict(zip(drawn, job.run(list(drawn), list(drawn.values())), strict=True))
        return [found.get(number) or Replicate(UNDRAWN, [UNDRAWN] * len(job.calls)) for number in range(start, stop)]

    def _compiled_outcomes(
        self, replicates: Sequence[Replicate], start: int, turn: int
    ) -> Iterator[tuple[Sequence[int], Outcomes | Failure]]:
        """Each with the rows that it is for."""
        assert self.compiled is not None
        if self.shape is None:
            yield range(len(replicates)), self.compiled.run(start, start + len(replicates), turn)
            return
        alike = defaultdict[Shape, dict[int, Rows]](dict)
        for row, (rows, _) in enumerate(replicates):
            if isinstance(rows, Rows):
                alike[self.shape.holding(rows)][row] = rows
        for shape, tables in alike.items():
            held = np.resize(list(tables), 1 << (len(tables) - 1).bit_length())  # each length is traced anew
            try:
                draws = StoredDraws(shape.batch([tables[row] for row in held]), (start + held).astype(np.uint32))
                yield list(tables), self._traced_for(shape, draws).given(draws).run(0, len(tables), turn)
            except DataError as error:
                if shape == self.shape:
                    raise
                yield list(tables), Failure(type(error).__name__, str(error))

    def _traced_for(self, shape: Shape, draws: StoredDraws) -> Plan:
        plan = self.compiled
        assert plan is not None
        if shape != self.shape and shape not in self._other_shapes:
            source, rare = replace(plan.source, draws=draws), -(-plan.replicates // _RARE)
            self._other_shapes[shape] = replace(plan, source=source, snapshot=Snapshot(plan.x64), replicates=rare)
        return self._other_shapes.get(shape, plan)

    @functools.cached_property
    def _other_shapes(self) -> dict[Shape, Plan]:
        return {}


class _Filling:
    """A block's `Outcomes`, put together from its parts."""

    def __init__(self, start: int, stop: int, cells: Sequence[int]) -> None:
        self._start, self._ends = start, np.cumsum([0, *cells])
        blanks = (*[np.nan] * 4, False, False, np.int16(0))
        shape = (stop - start, self._ends[-1])
        self._arrays = {name: np.full(shape, blank) for name, blank in zip(ARRAYS, blanks, strict=True)}
        self._raised: dict[str, tuple[int, str, str]] = {}  # the earliest of each type: its row, place and message

    def cells_of(self, estimator: int) -> list[int]:
        return list(range(*self._ends[estimator : estimator + 2]))

    def put(self, rows: Sequence[int], cells: list[int], outcomes: Outcomes, *, is_whole: bool = False) -> None:
        for name, array in outcomes.arrays.items():
            self._arrays[name][np.ix_(rows, cells)] = array[rows] if is_whole else array

    def fail(self, row: int, cells: list[int] | slice, failure: Failure, where: str) -> None:
        if failure == UNDRAWN:
            self._arrays["failure"][row, cells] = CAUSES.index(failure.name)
            return
        if failure.name not in self._raised or row < self._raised[failure.name][0]:
            self._raised[failure.name] = row, where, failure.message
        self._arrays["failure"][row, cells] = -1 - list(self._raised).index(failure.name)

    def outcomes(self, scenario: str) -> Outcomes:
        raised = (Raised(name, f"{where} of {scenario!r}: {text}") for name, (_, where, text) in self._raised.items())
        return Outcomes(self._start, **self._arrays, raised=tuple(raised))
