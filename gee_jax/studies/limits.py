"""What each estimator tends to as the clusters grow in number: its root on the pooled clusters of many replicates."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from gee_jax.engine.joint_problem import ModelData
from gee_jax.engine.solution import Status
from gee_jax.errors import DataError, warn
from gee_jax.inference.alternatives import both_ways
from gee_jax.inference.pairs import Method
from gee_jax.limits import require_memory
from gee_jax.processes import packed
from gee_jax.report.table import Table
from gee_jax.studies.answers import OwnTable
from gee_jax.studies.estimators import Entry
from gee_jax.studies.external import Failure, Job, Rows
from gee_jax.studies.manifest import UNNAMED, Description, grid_of
from gee_jax.studies.planning import Gap
from gee_jax.studies.scenario_plan import Outside, ScenarioPlan, as_tested
from gee_jax.studies.summary import as_label
from gee_jax.studies.tables import Shape, columns_of, pooled, slots_in
from gee_jax.sweep.plan import Plan
from gee_jax.sweep.replicate import Recipe, StoredDraws
from gee_jax.sweep.snapshot import Snapshot
from gee_jax.sweep.targets import Test, Unstated
from gee_jax.threads import threaded

_PLAIN = (Method.resolve("sandwich", "normal"),)
_TABLES_AT_ONCE, _WORKING_COPIES = 100, 6
_PLANNING_SLOTS, _PLANNING_ROWS = 2**10, 2**15
_COLUMNS = ("limit", "limit_mcse", "std_error", "power", "truth", "limiting_bias")


class Limiting(NamedTuple):
    """For the rows of one target. Where the pooled fit fails they are NaN, and `failure` says why."""

    values: np.ndarray
    mcse: np.ndarray
    std_error: np.ndarray  # at the scenario's own size
    test: Test
    failure: str = ""

    @property
    def gap(self) -> np.ndarray:
        """From the null value, towards the alternative."""
        return (
            self.test.side * (self.values - self.test.null) if self.test.side else np.abs(self.values - self.test.null)
        )

    @np.errstate(all="ignore")
    def power(self, level: float) -> np.ndarray:
        critical, distance = special.ndtri((1 + both_ways(level, self.test.side)) / 2), self.gap / self.std_error
        return special.ndtr(distance - critical) + (not self.test.side) * special.ndtr(-distance - critical)


class Pool:
    """The first replicates of a scenario as one data set. `slots` cuts it short, so that pools can share stages."""

    def __init__(self, plan: ScenarioPlan, replicates: int, slots: int | None = None) -> None:
        self._plan, self._replicates, self._slots = plan, replicates, slots

    def limits(self, estimator: int) -> list[Limiting]:
        """By target."""
        plan, place = self._plan, self._plan.place_of(estimator)
        if plan.is_outside[estimator]:
            return self._of_outside(plan.outside[place])
        assert plan.compiled is not None
        return self._of_compiled(plan.compiled, place)

    def _of_compiled(self, plan: Plan, place: int) -> list[Limiting]:
        (data, count), estimator = self._arrays, replace(plan.source.estimators[place], methods=_PLAIN, level=None)
        recipe = Recipe(StoredDraws(data, np.zeros(1, np.uint32)), (estimator,), plan.source.solver)
        alone = Plan(recipe, [], plan.level, Snapshot(plan.x64), 1, 1, plan.search)
        (raw,) = alone.raws(0, 1)
        failure = Status(raw.status[0]).name.lower() if raw.status[0] else "not_a_minimum" * bool(raw.off_minimum[0])
        failure = "invalid_data" if raw.invalid[0] else failure
        return _by_target(raw.estimate[0], raw.matrices[0, 0], alone.program.rows[0], estimator.tests, count, failure)

    def _of_outside(self, estimator: Outside) -> list[Limiting]:
        (table, count), example = self._table, estimator.example
        call = estimator.call._replace(questions=packed(replace(estimator.questions, methods=_PLAIN)))
        (answer,) = Job(self._plan.job.stream, None, (call,)).run([0], [table])[0].answers
        tested = as_tested(answer, OwnTable(estimator.questions.targets), example)
        failure = f"{tested.name}: {tested.message.rstrip('.')}" if isinstance(tested, Failure) else ""
        tested = example if isinstance(tested, Failure) else tested
        return _by_target(tested.estimate, tested.matrices[0], example.rows, example.tests, count, failure)

    @functools.cached_property
    def _arrays(self) -> tuple[ModelData, float]:
        """With the number of replicates that they hold."""
        if generator := self._plan.job.generator:
            table, count = self._table
            rows = Rows.of(table, generator.column)
            return Shape.of(rows).batch([rows]), count
        plan = self._plan.compiled
        assert plan is not None
        self._require_room(plan.drawn_bytes)
        batches = list(plan.drawn(0, self._replicates))
        if not (count := sum((~spoilt).sum() for _, spoilt in batches)):
            raise DataError("The generator could not draw any replicate. To see why, use study.replay.")
        data = pooled([jax.tree.map(lambda each, kept=~spoilt: each[kept], own) for own, spoilt in batches])
        share = min(1, (self._slots or slots_in(data)) / slots_in(data))
        return jax.tree.map(lambda each: each[:, : self._slots], data), count * share

    @functools.cached_property
    def _table(self) -> tuple[pd.DataFrame, float]:
        if not (generator := (job := self._plan.job).generator):
            data, count = self._arrays
            return pd.DataFrame(columns_of(data, 0, relabels=True)), count
        tables, total, step = list[pd.DataFrame](), 0, min(_TABLES_AT_ONCE, self._plan.most_at_once(0))
        spans = [range(1), *(range(at, min(at + step, self._replicates)) for at in range(1, self._replicates, step))]
        for table in (each for span in threaded(job.tables, spans) for each in span if not isinstance(each, Failure)):
            if not tables:
                self._require_room(int(table.memory_usage().sum()))
            codes, labels = pd.factorize(table[generator.column], sort=True)
            tables.append(table.assign(**{generator.column: total + codes}))
            total += len(labels)
        if not tables:
            raise DataError("The generator failed in every one of these replicates. Pool more of them.")
        return pd.concat(tables, ignore_index=True), len(tables)

    def _require_room(self, each: int) -> None:
        what = f"Pooling {self._replicates:,} replicates"
        require_memory(_WORKING_COPIES * each * self._replicates, what, "Give limits, or gj.Limit, fewer replicates.")


def _by_target(
    estimate: np.ndarray, matrix: np.ndarray, rows: Sequence[int], tests: Sequence[Test], count: float, failure: str
) -> list[Limiting]:
    numbers = np.stack([estimate, np.sqrt(np.abs(matrix.diagonal()))]) * (np.nan if failure else 1)
    found = []
    for (values, errors), test in zip(np.split(numbers, np.cumsum(rows)[:-1], axis=1), tests, strict=True):
        why = failure or "variance" * (not np.isfinite([values, errors]).all())
        found.append(Limiting(values, errors, errors * count**0.5, test, why))
    return found


def gaps_in(plan: ScenarioPlan, entries: Mapping[str, Entry]) -> dict[tuple[str, ...], Gap]:
    """Roughly, for planning, by estimator and target. The user's own Python may be slow on a pool, and is left out."""
    if not plan.compiled:
        return {}
    shapes = [each.shape for each in jax.tree.leaves(plan.compiled.drawing.example[0])]
    clusters, width = shapes[0][1], max(shape[2] for shape in shapes)
    slots = max(clusters, min(_PLANNING_SLOTS, _PLANNING_ROWS // width))
    pool, found = Pool(plan, -(-slots // clusters), slots), dict[tuple[str, ...], Gap]()
    for place, (name, entry) in enumerate(entries.items()):
        limits = [] if plan.is_outside[place] else pool.limits(place)
        for (label, target), each, truth in zip(entry.targets.items(), limits, plan.truths[place], strict=False):
            # So small a pool is rough, and a truth that it does not contradict is exact.
            is_true = (np.abs(each.values - truth) < 3 * each.mcse) & (not isinstance(target.truth, Unstated))
            own = each._replace(values=np.where(is_true, truth, each.values), mcse=each.mcse * ~is_true)
            row = np.argmax(own.gap / own.std_error)
            found[name, label] = Gap(own.gap[row], own.mcse[row], own.std_error[row])
    return found


def limits_table(
    description: Description, found: Mapping[tuple[str, str], Sequence[Limiting]], count: int, notes: Sequence[str]
) -> Table:
    """`found` is by scenario and estimator."""
    rows, concerns, grid = [], [], grid_of(description)
    for (scenario, estimator), own in found.items():
        targets = description["scenarios"][scenario]["estimators"][estimator]["targets"]
        for (name, target), limiting in zip(targets.items(), own, strict=True):
            if limiting.failure:
                concerns.append(f"Scenario {scenario!r}: {estimator!r} failed on the pool, with {limiting.failure}.")
                warn(concerns[-1])
            truth = np.array(target["truth"], float) * (np.nan if target.get("is_unstated") else 1)
            numbers = *limiting[:3], limiting.power(description["level"]), truth, limiting.values - truth
            for row, values in enumerate(zip(*numbers, strict=True)):
                labels = {"scenario": scenario, "estimator": estimator, "target": name + f"[{row}]" * (len(truth) > 1)}
                rows.append(labels | dict(zip(_COLUMNS, values, strict=True)))
    frame = pd.DataFrame(rows)
    shown = [name for name in frame.columns if name not in _COLUMNS[4:] or frame["truth"].notna().any()]
    shown = [name for name in shown if name != "estimator" or set(frame[name]) != {UNNAMED}]
    for name, given in grid.items():
        frame[f"grid.{name}" if name in frame.columns else name] = [as_label(given[s]) for s in frame["scenario"]]
    key = (
        "std_error is the sandwich's at the scenario's own size, and power is that of a normal test with it. Bias "
        "beyond limiting_bias is a small sample's. Clusters must be independent, with no draw that they all share."
    )
    heading = f"Large-sample limits: {count:,} replicates pooled; seed {description['seed']}"
    return Table(
        frame, [f"{heading}; {100 * (1 - description['level']):g}% tests"], [key, *notes, *concerns], shown=shown
    )
