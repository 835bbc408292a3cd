"""One scenario of a study: sorts its estimators into compiled ones and others, and plans or replays them."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

import jax
import numpy as np
import pandas as pd

from gee_jax.blocks.pilot import bases_of
from gee_jax.blocks.regression import members_of
from gee_jax.blocks.specification import Specification
from gee_jax.engine.equation import System
from gee_jax.engine.joint_problem import ModelData
from gee_jax.errors import DataError
from gee_jax.processes import WorkerDied, packed
from gee_jax.results.fit import Fit
from gee_jax.solver.solve import Solver
from gee_jax.studies.aims import shapes_of
from gee_jax.studies.answers import FitOnTable, OwnTable, Questions, Tested
from gee_jax.studies.effects import may_be_compiled, with_effects
from gee_jax.studies.estimators import (
    Entry,
    Methods,
    Models,
    Targets,
    adapted_recipe,
    entries_of,
    explained_as_a_fit,
    makers,
)
from gee_jax.studies.external import (
    CLUSTER,
    Call,
    External,
    Failure,
    Generator,
    Job,
    Rows,
    drawn,
    estimated,
    keeping_random_state,
)
from gee_jax.studies.replay import as_fit, root_by_search
from gee_jax.studies.scenario_plan import UNDRAWN, Outside, ScenarioPlan, as_tested
from gee_jax.studies.scenarios import Parameters, as_arguments, in_scenario, require_used, takes
from gee_jax.studies.steps import with_found_steps
from gee_jax.studies.tables import Shape, columns_of, slots_in
from gee_jax.sweep.plan import Plan
from gee_jax.sweep.replicate import Draws, Estimator, Recipe, StoredDraws, blaming, stream, with_keywords
from gee_jax.sweep.snapshot import Snapshot
from gee_jax.sweep.targets import Target, truth_of
from gee_jax.sweep.undrawn import refuse_undrawn
from gee_jax.tracing.trace import Outline

_LIKELY_RUNS = 4  # with other seeds or other numbers, which reuse what was compiled
_FIRST_REPLICATES = 20  # in one of which a function of the user's must succeed
_MOST_PILOTS, _FEWEST_PILOTS, _PILOT_ROWS = 32, 3, 2**20
_MOST_PADDING, _FREE_PADDING = 16, 2**16  # in padded rows for each real one, and in all


class How(NamedTuple):
    """The part of a `Plan` that the call decides."""

    seed: int
    snapshot: Snapshot
    replicates: int = 1
    width: int | None = None
    runs_here: bool = False
    likely_runs: int = _LIKELY_RUNS
    room: Callable[[int], int] | None = None  # from the number of clusters


@dataclass(frozen=True)
class Scenario:
    """
    Attributes:
        generate: With its parameters.
        estimators: Under a JAX generator, those of the entries that may be compiled.
    """

    name: str
    parameters: Parameters
    entries: Mapping[str, Entry]
    generate: Draws | External
    estimators: Mapping[str, Estimator]
    solver: Solver
    level: float

    @property
    def cluster(self) -> str:
        return (isinstance(self.generate, External) and self.generate.cluster) or CLUSTER

    def draws(self, seed: int) -> Draws:
        assert isinstance(self.generate, Draws)
        return replace(self.generate, stream=stream(seed, self.name))

    def plan(self, how: How, *, checked: bool = True) -> ScenarioPlan:
        """Tracing checks a scenario, and takes seconds. One that will not run needs it only to size its targets."""
        with in_scenario(self.name):
            job, shape, notes = self._job(how.seed), None, list[str]()
            if job.generator:
                compiled, shape, notes = self._on_tables(job, how)
            else:
                names, recipe = self.on_arrays(how.seed, how.snapshot)
                compiled = names, self._plan(recipe, how._replace(runs_here=how.runs_here and checked))
            names, plan = compiled or ([], None)
            if plan:
                plan = replace(plan, truths=self._truths_of(plan, names, checked))
            job = job._replace(returns_rows=shape is not None)
            found = ScenarioPlan(
                self.name, self.level, plan, job, (), tuple(e not in names for e in self.entries), shape
            )
            outside = tuple(self._outside(entry, found) for name, entry in self.entries.items() if name not in names)
        job = job._replace(calls=tuple(each.call for each in outside))
        return replace(found, job=job, outside=outside, notes=tuple(notes))

    def on_arrays(self, seed: int, snapshot: Snapshot) -> tuple[list[str], Recipe]:
        """Under a JAX generator: the estimators that are compiled, and their recipe."""
        return self._adapted(self.estimators, self.draws(seed), snapshot)

    def _adapted(
        self, estimators: Mapping[str, Estimator], draws: Draws, snapshot: Snapshot
    ) -> tuple[list[str], Recipe]:
        first, found = functools.cache(lambda: snapshot.data(draws, 0)), dict[str, Estimator]()
        for name, estimator in estimators.items():
            with blaming(estimator.name):
                if ready := with_effects(estimator, first()) if self.entries[name].effects else estimator:
                    found[name] = ready
        recipe = Recipe(draws, tuple(found.values()), self.solver)
        return list(found), with_found_steps(adapted_recipe(recipe, snapshot), snapshot)

    def _plan(self, recipe: Recipe, how: How) -> Plan:
        options = how.width, how.replicates, root_by_search, how.runs_here, how.likely_runs
        plan = Plan(recipe, [], self.level, how.snapshot, *options)
        return replace(plan, room=how.room(slots_in(plan.drawing.example[0]))) if how.room else plan

    def _truths_of(self, plan: Plan, names: Sequence[str], checked: bool) -> list[list[np.ndarray]]:
        rows = [[0 if callable(each) else len(each) for each in own.contrasts] for own in plan.source.estimators]
        if checked or not all(map(all, rows)):
            rows = plan.program.rows
        return [self._truths(self.entries[name], counts) for name, counts in zip(names, rows, strict=True)]

    def _truths(self, entry: Entry, rows: Sequence[int]) -> list[np.ndarray]:
        def truth(target: Target, count: int) -> np.ndarray:
            given = takes(target.truth, self.parameters) if callable(target.truth) else self.parameters
            return truth_of(target, given, count)

        return list(map(truth, entry.targets.values(), rows))

    def _job(self, seed: int) -> Job:
        external = self.generate if isinstance(self.generate, External) else None
        generator = Generator(_sent(external.fn, "The generator"), external.cluster) if external else None
        return Job(tuple(stream(seed, self.name).tolist()), generator, ())

    def _on_tables(self, job: Job, how: How) -> tuple[tuple[list[str], Plan] | None, Shape | None, list[str]]:
        """Under an `External` generator: the estimators that arrays can express, their usual shape, and notes."""
        tables = _pilots(job, self.cluster)
        notes = [_OWN_CLUSTERS] * (tables[0][self.cluster].is_unique and not job.generator.cluster)  # type: ignore[union-attr]
        shape, fitting = Shape.usual(pilots := [Rows.of(each, self.cluster) for each in tables]), dict[str, Estimator]()
        pilots = [each for each in pilots if shape.holding(each) == shape]
        systems = {name: each for name, each in self.entries.items() if not isinstance(each.model, External)}
        cells, rows = shape.clusters * shape.width, np.mean([len(each.cluster) for each in pilots])
        if not systems or not shape.types or cells > max(_FREE_PADDING, _MOST_PADDING * rows):
            return None, None, notes + [_by_fit(each, "the sizes of the clusters differ widely") for each in systems]
        draws = StoredDraws(shape.batch(pilots), np.arange(len(pilots), dtype=np.uint32))
        for name, entry in systems.items():
            try:
                if may_be_compiled(entry) and not _lacks_times(entry):
                    with jax.enable_x64(how.snapshot.x64), in_scenario(self.name):
                        own = {name: entry.estimator(functools.partial(shapes_of, draws), self.level)}
                        _ = self._plan(self._adapted(own, draws, how.snapshot)[1], how).program
                    fitting |= own
            except DataError:  # if a table will not do either, its own error says why
                notes.append(_by_fit(name, "it needs text, or levels or numbers that are learnt from the data"))
        names, recipe = self._adapted(fitting, draws, how.snapshot)
        return ((names, self._plan(recipe, how)), shape, notes) if names else (None, None, notes)

    def _function(self, entry: Entry) -> Callable[..., object]:
        if not isinstance(entry.model, External):
            return FitOnTable(entry.model, self.solver, self.cluster, was_arrays=isinstance(self.generate, Draws))
        if entry.model.cluster not in (None, self.cluster):
            raise DataError(f"cluster= is for a generator. An estimator finds its clusters in {self.cluster!r}.")
        return entry.model.fn

    def _outside(self, entry: Entry, plan: ScenarioPlan) -> Outside:
        """Only a result tells which methods and how many rows it has."""
        questions, failures = Questions(entry.targets, entry.methods, self.level), []
        with blaming(entry.name):
            call = Call(_sent(self._function(entry), "The function"), _sent(questions, "A target or a method"))
            for number in range(_FIRST_REPLICATES):
                (replicate,) = plan.in_workers(plan.job._replace(calls=(call,), returns_rows=False), number, number + 1)
                if isinstance(tested := as_tested(replicate.answers[0], OwnTable(entry.targets)), Tested):
                    return Outside(entry.name, call, questions, tested, self._truths(entry, tested.rows))
                failures.append(tested)
            _refuse("It", [each for each in failures if each != UNDRAWN] or failures)

    def data(self, seed: int, replicate: int, snapshot: Snapshot) -> ModelData | pd.DataFrame:
        if isinstance(self.generate, Draws):
            return snapshot.data_by_jax(self.draws(seed), replicate)
        job = self._job(seed)
        _require_survival(job.tables([replicate])[0])
        with keeping_random_state():
            return drawn(self.generate.fn, self.generate.cluster, job.stream, replicate)

    def table(self, seed: int, replicate: int, snapshot: Snapshot) -> pd.DataFrame:
        if isinstance(self.generate, External):
            return self.data(seed, replicate, snapshot)
        data = jax.tree.map(lambda each: np.asarray(each)[None], self._drawn(self.draws(seed), replicate, snapshot))
        return pd.DataFrame(columns_of(data, 0))

    def _drawn(self, draws: Draws, replicate: int, snapshot: Snapshot) -> ModelData:
        with in_scenario(self.name), jax.enable_x64(snapshot.x64):
            refuse_undrawn(snapshot.draws(draws), replicate)
            return snapshot.data(draws, replicate)

    def replay(
        self, estimator: str, replicate: int, seed: int, snapshot: Snapshot, heading: str, run: ScenarioPlan | None
    ) -> Fit | pd.DataFrame:
        """With a run's own snapshot, this gives that run's replicate whatever JAX functions have read since."""
        if estimator not in self.estimators or self.entries[estimator].effects:
            return self._replay_on_table(self.entries[estimator], replicate, seed, snapshot)
        with in_scenario(self.name):
            if run and run.compiled:
                recipe, place = run.compiled.source, run.place_of(list(self.entries).index(estimator))
            else:
                names, recipe = self.on_arrays(seed, snapshot)
                place = names.index(estimator)
            as_run = snapshot.of(recipe) if snapshot.x64 == jax.enable_x64.value else recipe
        data = self._drawn(recipe.draws, replicate, snapshot)
        with explained_as_a_fit(model := recipe.estimators[place].model, data):
            return as_fit(as_run.estimators[place].model, recipe.solver, data, heading, bases_of(model))

    def _replay_on_table(self, entry: Entry, replicate: int, seed: int, snapshot: Snapshot) -> Fit | pd.DataFrame:
        """In this process, so that an exception is the function's own, and a debugger can follow it."""
        table, function, job = self.table(seed, replicate, snapshot), self._function(entry), self._job(seed)
        if isinstance(entry.model, External):
            trial = Job(job.stream, None, (Call(_sent(function, "The function"), packed(id)),))
            _require_survival(trial.run([replicate], [table])[0].answers[0])
        with keeping_random_state():
            return estimated(function, table, job.stream, replicate)  # type: ignore[return-value]


def scenarios_of(
    scenarios: Mapping[str, Parameters],
    generate: Callable[..., ModelData] | External,
    analyses: tuple[Models, Targets, Methods],
    solver: Solver,
    level: float,
) -> dict[str, Scenario]:
    function, entries, own = generate.fn if isinstance(generate, External) else generate, {}, {}
    for name, parameters in scenarios.items():
        with in_scenario(name):
            entries[name] = entries_of(*analyses, parameters)
            truths = [target.truth for entry in entries[name].values() for target in entry.targets.values()]
            users = [(f, 0) for f in (*makers(analyses[0]), analyses[1], *truths) if callable(f)]
            require_used(parameters, [(function, 1), *users], [truth for truth in truths if isinstance(truth, str)])
            own[name] = takes(function, parameters, skip=1)
    if isinstance(generate, External):
        given = {name: replace(generate, fn=functools.partial(function, **own[name])) for name in scenarios}
        return {n: Scenario(n, scenarios[n], entries[n], given[n], {}, solver, level) for n in scenarios}
    found, draw = {}, functools.partial(with_keywords, generate)
    alike: dict[Outline, Callable[[], ModelData]] = {}  # scenarios that differ only in numbers
    for name, arguments in as_arguments(generate, own).items():
        draws = Draws(draw, arguments, stream(0, name))
        shapes = alike.setdefault(Outline.of(arguments), functools.cache(functools.partial(shapes_of, draws)))
        systems = {label: each for label, each in entries[name].items() if not isinstance(each.model, External)}
        with in_scenario(name):
            estimators = {
                label: each.estimator(shapes, level) for label, each in systems.items() if may_be_compiled(each)
            }
        found[name] = Scenario(name, scenarios[name], entries[name], draws, estimators, solver, level)
    return found


_OWN_CLUSTERS = "Each row is its own cluster. If that is not meant, name the column in gj.External(generate, cluster=)."


def _lacks_times(entry: Entry) -> bool:
    """Arrays would take a row's position for its time, which a table's order need not be."""
    members = members_of(entry.model).values() if isinstance(entry.model, System) else ()
    return any(isinstance(each, Specification) and each.corr.needs_time and not each.time for each in members)


def _by_fit(estimator: str, reason: str) -> str:
    return f"Estimator {estimator!r} is fitted to each table in turn, which is slower, because {reason}."


def _sent(function: object, what: str) -> bytes:
    try:
        return packed(function)
    except Exception as error:  # a user's __reduce__ may raise anything
        raise DataError(
            f"{what} cannot be sent to another process: {error}. Open any file, lock or connection inside the function."
        ) from None


def _pilots(job: Job, cluster: str) -> list[pd.DataFrame]:
    """The first tables that the generator gives, which also show whether it uses `rng`."""
    failures = []
    for first in range(_FIRST_REPLICATES):
        table, again = job.tables([first, first])
        if not isinstance(table, Failure):
            break
        failures.append(table)
    else:
        _refuse("The generator", failures)
    advice = "Draw everything from rng, its first argument."
    if not table.equals(again):
        raise DataError(f"The generator gives other data each time that it is called for one replicate. {advice}")
    count = np.clip(_PILOT_ROWS // len(table), _FEWEST_PILOTS, _MOST_PILOTS)
    later = [each for each in job.tables(range(first + 1, first + count)) if not isinstance(each, Failure)]
    if later and all(map(table.equals, later)):
        raise DataError(f"The generator gives the same data in every replicate. {advice}")
    return [table, *later]


def _refuse(who: str, failures: Sequence[Failure]) -> NoReturn:
    first = failures[0]
    fix = " A warning fails its replicate. If it is harmless, silence it inside the function."
    raise DataError(
        f"{who} failed in each of the first {_FIRST_REPLICATES} replicates, at first with {first.name}: "
        f"{first.message}{fix * first.name.endswith('Warning')}\n\n{first.traceback}".rstrip()
    )


def _require_survival(result: object) -> None:
    if isinstance(result, Failure) and result.name == WorkerDied.__name__:
        raise WorkerDied(f"{result.message} It was not run in this one, which it would end too.")
