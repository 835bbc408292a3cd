"""A simulation study."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd

from gee_jax.blocks.pilot import bases_of
from gee_jax.engine.joint_problem import ModelData
from gee_jax.errors import DataError, chance, choose, confidence_level, is_number, listing, unknown, whole_number
from gee_jax.inference.alternatives import NAMES
from gee_jax.inference.pairs import Method
from gee_jax.report.table import Table
from gee_jax.results.fit import Fit
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver
from gee_jax.solver.warm_start import Optimizer
from gee_jax.studies.aims import shapes_of
from gee_jax.studies.estimators import Methods, Models, Targets, adapted_recipe, entries_of, explained_as_a_fit, makers
from gee_jax.studies.folder import Folder
from gee_jax.studies.manifest import Description, EstimatorDescription, ScenarioDescription, TargetDescription, plain
from gee_jax.studies.planning import smallest
from gee_jax.studies.replay import as_fit, root_by_search
from gee_jax.studies.result import StudyResult
from gee_jax.studies.running import Run
from gee_jax.studies.scenarios import as_arguments, expand, in_scenario, require_used, takes
from gee_jax.studies.steps import with_found_steps
from gee_jax.sweep.plan import Plan
from gee_jax.sweep.replicate import Contrast, Draws, Recipe, stream, with_keywords
from gee_jax.sweep.runner import MOST_REPLICATES, Executor
from gee_jax.sweep.snapshot import Snapshot
from gee_jax.sweep.targets import Target, Test, truth_of
from gee_jax.sweep.undrawn import refuse_undrawn
from gee_jax.tracing.trace import Outline

_IS_DOUBLE = {"float64": True, "float32": False}
_LIKELY_RUNS = 4  # with other seeds or other numbers, which reuse what was compiled


class Study:
    """A simulation study: generates, fits and tests many data sets when you call `run`.

    Replicate r of a scenario depends only on the seed, the scenario and r, up to rounding.

    Args:
        generate: A pure function `generate(key, **parameters)` of a JAX random key that returns `Clusters`.
            `gj.generators` has some.
        model: A system, such as an `Equation` or `gj.models.GEE()`, or a dict of them by the name of the estimator,
            which all get the same data. Each may be a function of scenario parameters that returns it.
        targets: A `Target` for each name, or a function of scenario parameters that returns such a dict.
        methods: The tests to compare. Each is `"auto"`, `"cov/df"` with the names of `Fit.summary`, a `(cov, df)`
            pair, `"wild"` for `Fit.wild_test`, or `"permutation"` for `Fit.permutation_test` with 999 resamples, or
            with another number as in `"permutation(199)"`. In a pair, `cov` and `df` may be objects or functions,
            your own `gj.Covariance` and `gj.DegreesOfFreedom` included. A dict gives each estimator its own list.
        scenarios: A dict of parameters for each scenario's name.
        grid: Instead, a list of values for each parameter. Every combination is a scenario.
        level: The confidence level. Tests are at 1 − level.
        precision: `"float64"` or `"float32"`. The default is JAX's setting.
        derivative: `"working"` holds factors marked by `gj.working` constant in the bread, and `"exact"` does not.
        optimizer: An optax transformation that brings a poor start close before Newton steps finish.
        tol: The convergence tolerance: the largest Newton step that may remain, in standard errors.
        max_steps: The maximum number of steps the solver can take.

    Examples:
        >>> import gee_jax as gj
        >>> targets, grid = {"mean": gj.Target([1], truth="mean")}, {"mean": [0.0, 0.5]}
        >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), targets, ["kc/clusters"], grid=grid, level=0.9)
        >>> study.run(replicates=10_000).summary().frame["rejection"].round(1).tolist()  # size, then power
        [0.1, 0.7]
    """

    def __init__(
        self,
        generate: Callable[..., ModelData],
        model: Models,
        targets: Targets,
        methods: Methods = ("sandwich/fg",),
        scenarios: Mapping[str, Mapping[str, object]] | None = None,
        grid: Mapping[str, Sequence[object]] | None = None,
        *,
        level: float = 0.95,
        precision: str | None = None,
        derivative: str = "working",
        optimizer: Optimizer | None = None,
        tol: float = TOL,
        max_steps: int = MAX_STEPS,
    ) -> None:
        if not callable(generate):
            raise DataError("A Study needs a function generate(key, ...) first, and the model second.")
        self._scenarios, self._level = expand(scenarios, grid), confidence_level(level)
        self._x64 = choose("precision", precision, _IS_DOUBLE) if precision else jax.enable_x64.value
        self._config: str | None = None
        self._grid = None if grid is None else list(grid)
        solver = Solver(derivative, optimizer, tol, max_steps)
        self._settings = {"derivative": "exact" if solver.exact else "working", "tol": tol, "max_steps": max_steps}
        options = {"precision": "float64" if self._x64 else "float32", "optimizer": optimizer, **self._settings}
        self._with_scenarios = partial(Study, generate, model, targets, methods, level=level, **options)  # type: ignore[arg-type]
        self._entries, own = {}, {}
        for name, parameters in self._scenarios.items():
            with in_scenario(name):
                self._entries[name] = entries_of(model, targets, methods, parameters)
                truths = self._truths(name)
                users = [(f, 0) for f in (*makers(model), targets, *truths) if callable(f)]
                require_used(parameters, [(generate, 1), *users], [truth for truth in truths if isinstance(truth, str)])
                own[name] = takes(generate, parameters, skip=1)
        self._recipes, draw = {}, partial(with_keywords, generate)
        alike: dict[Outline, Callable[[], ModelData]] = {}  # scenarios that differ only in numbers
        for name, arguments in as_arguments(generate, own).items():
            draws = Draws(draw, arguments, stream(0, name))
            with in_scenario(name), jax.enable_x64(self._x64):
                shapes = alike.setdefault(Outline.of(arguments), functools.cache(partial(shapes_of, draws)))
                estimators = tuple(entry.estimator(shapes, self._level) for entry in self._entries[name].values())
            self._recipes[name] = Recipe(draws, estimators, solver)

    def run(
        self,
        replicates: int = 10_000,
        seed: int = 1,
        out: str | os.PathLike[str] | None = None,
        executor: Executor | None = None,
        *,
        scenarios: Sequence[str] | None = None,
        batch_width: int | None = None,
        progress: bool | None = None,
    ) -> StudyResult:
        """Runs the study on every core and local device.

        Args:
            replicates: The number of data sets for each scenario.
            seed: The random seed.
            out: A run folder. Replicates already there are kept, so the same call resumes or extends a run.
            executor: A Dask client, to spread the work over several machines.
            scenarios: The names of those to run. The default is all.
            batch_width: How many replicates to compute at once. The default depends on the device and its free memory.
            progress: Whether to show a bar. The default shows one once the run has lasted a few seconds.

        Returns:
            A `StudyResult`.

        Examples:
            >>> import gee_jax as gj
            >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])})
            >>> len(study.run(replicates=1000, seed=2).replicates())
            1000
        """
        replicates, seed = whole_number("replicates", replicates, 1), whole_number("seed", seed, 0)
        if replicates > MOST_REPLICATES:
            raise DataError(f"replicates is limited to {MOST_REPLICATES:,} for each scenario.")
        width = None if batch_width is None else whole_number("batch_width", batch_width, 1)
        chosen = [scenarios] if isinstance(scenarios, str) else self._scenarios if scenarios is None else scenarios
        if not (names := list(dict.fromkeys(map(self._name, chosen)))):
            raise DataError("scenarios is empty. Name at least one, or leave it out to run them all.")
        snapshot = Snapshot(self._x64)
        plan = partial(self._plan, seed=seed, width=width, snapshot=snapshot, replicates=replicates)
        plans = {name: plan(name, checked=name in names, is_local=executor is None) for name in self._scenarios}
        replay = partial(self._replay, {name: plan.source for name, plan in plans.items()}, snapshot, seed)
        run = Run(self._describe(plans, seed), plans, names, replicates, executor, progress, replay)
        return run.in_memory() if out is None else run.into(Folder(out), self._config)

    def smallest(
        self,
        parameter: str,
        values: Iterable[float],
        power: float = 0.8,
        *,
        null: Mapping[str, object] | None = None,
        scenario: str | None = None,
        replicates: int = 2000,
        seed: int = 1,
        executor: Executor | None = None,
    ) -> Table:
        """Finds the smallest value of a parameter at which each test reaches a power, and the test's real size there.

        It bisects `values`, so power must grow or fall steadily with them. Where it falls, as with a negative effect,
        the result is the largest value.

        Args:
            parameter: The name of the parameter to vary, such as `"clusters"`.
            values: The values to choose from, such as `range(6, 61, 2)`.
            power: The rejection rate to reach.
            null: The parameters that make the hypothesis true, such as `{"effect": 0}`. The default sets to zero those
                that the targets name as their `truth`.
            scenario: The one that gives the other parameters, if there are several.
            replicates: The number of data sets for each value that is tried.
            seed: The random seed.
            executor: As in `run`.

        Returns:
            A `Table` of the value that each test needs, with the range that Monte Carlo error allows.

        Examples:
            >>> import gee_jax as gj
            >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])})
            >>> study.smallest("mean", [0.25, 0.5, 0.75], null={"mean": 0.0}, replicates=1000).frame["value"].tolist()
            [0.75]
        """
        name = self._name(scenario)
        candidates = sorted(set(values)) if isinstance(values, Iterable) else []
        if len(candidates) < 2 or not all(map(is_number, candidates)):
            raise DataError("values must hold at least two numbers to choose from, as range(6, 61, 2) does.")
        power = chance("power", power, 0.8)
        null = {truth: 0.0 for truth in self._truths(name) if isinstance(truth, str)} if null is None else null
        if not null or not isinstance(null, Mapping):
            raise DataError(
                "The test's size needs a scenario in which nothing is to be found. Give null={'effect': 0}."
            )

        @functools.cache
        def study_at(value: float) -> Study:
            own = {**self._scenarios[name], parameter: value.item() if isinstance(value, np.generic) else value}
            return self._with_scenarios(scenarios={name: own, f"{name}, null": {**own, **null}})

        def simulate(value: float, under_null: bool) -> pd.DataFrame:
            chosen = f"{name}, null" if under_null else name
            return study_at(value).run(replicates, seed, executor=executor, scenarios=[chosen]).summary().frame

        tests = f"{100 * (1 - self._level):g}% tests; {replicates:,} replicates at each value tried; seed {seed}"
        return smallest(simulate, parameter, candidates, power, f"Smallest {parameter} for {power:.0%} power: {tests}")

    def data(self, scenario: str | None = None, replicate: int = 0, seed: int = 1) -> ModelData:
        """Generates the data of one replicate.

        Args:
            scenario, replicate, seed: As in `replay`.

        Returns:
            The `Clusters` that the generator returns.

        Examples:
            >>> import gee_jax as gj
            >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])})
            >>> study.data(replicate=7).columns["y"].shape
            (20, 1)
        """
        recipe = self._seeded(self._name(scenario), whole_number("seed", seed, 0))
        return Snapshot(self._x64).data_by_jax(recipe.draws, whole_number("replicate", replicate, 0))

    def replay(
        self, scenario: str | None = None, replicate: int = 0, seed: int = 1, estimator: str | None = None
    ) -> Fit:
        """Fits one replicate alone. For a failed one this raises the error that explains it.

        Args:
            scenario: The scenario's name, if there are several.
            replicate: The replicate's number, from 0.
            seed: The seed of the run.
            estimator: The estimator's name, if there are several.

        Returns:
            A `Fit`.

        Examples:
            >>> import gee_jax as gj
            >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])})
            >>> study.replay(replicate=7).scores.shape
            (20, 1)
        """
        name, seed = self._name(scenario), whole_number("seed", seed, 0)
        snapshot = Snapshot(self._x64)
        return self._replay({name: self._adapted(name, seed, snapshot)}, snapshot, seed, name, replicate, estimator)

    def _replay(
        self,
        recipes: Mapping[str, Recipe],
        snapshot: Snapshot,
        seed: int,
        scenario: str | None,
        replicate: int,
        estimator: str | None,
    ) -> Fit:
        """With a run's own snapshot, this gives that run's replicate whatever has changed since."""
        name, replicate = self._name(scenario), whole_number("replicate", replicate, 0)
        recipe, names = recipes[name], list(self._entries[name])
        place = names.index(_one_of("estimator", estimator, names))
        with in_scenario(name):
            data = snapshot.data(recipe.draws, replicate)
            as_run = snapshot.of(recipe) if snapshot.x64 == jax.enable_x64.value else recipe
            with jax.enable_x64(snapshot.x64):
                refuse_undrawn(snapshot.draws(recipe.draws), replicate)
        heading = f"Replicate {replicate} of {name}, seed {seed}" + f": {estimator}" * bool(estimator)
        with explained_as_a_fit(model := recipe.estimators[place].model, data):
            return as_fit(as_run.estimators[place].model, recipe.solver, data, heading, bases_of(model))

    def _truths(self, scenario: str) -> list[object]:
        return [target.truth for entry in self._entries[scenario].values() for target in entry.targets.values()]

    def _seeded(self, name: str, seed: int) -> Recipe:
        recipe = self._recipes[name]
        return replace(recipe, draws=replace(recipe.draws, stream=stream(seed, name)))

    def _adapted(self, name: str, seed: int, snapshot: Snapshot) -> Recipe:
        with in_scenario(name):
            return with_found_steps(adapted_recipe(self._seeded(name, seed), snapshot), snapshot)

    def _name(self, scenario: str | None) -> str:
        return _one_of("scenario", scenario, list(self._scenarios))

    def _plan(
        self,
        name: str,
        seed: int,
        width: int | None,
        checked: bool = True,
        snapshot: Snapshot | None = None,
        replicates: int = 1,
        is_local: bool = False,
    ) -> Plan:
        """Tracing checks a scenario, and takes seconds. One that will not run needs it only to size its targets."""
        parameters, snapshot = self._scenarios[name], snapshot or Snapshot(self._x64)
        recipe = self._adapted(name, seed, snapshot)

        def truth(target: Target, rows: int) -> np.ndarray:
            return truth_of(target, takes(target.truth, parameters) if callable(target.truth) else parameters, rows)

        plan = Plan(
            recipe, [], self._level, snapshot, width, replicates, root_by_search, checked and is_local, _LIKELY_RUNS
        )
        with in_scenario(name):
            rows = [[0 if callable(each) else len(each) for each in own.contrasts] for own in recipe.estimators]
            if checked or not all(map(all, rows)):
                rows = plan.program.rows
            entries = zip(self._entries[name].values(), rows, strict=True)
            truths = [list(map(truth, entry.targets.values(), counts)) for entry, counts in entries]
        return replace(plan, truths=truths)

    def _describe(self, plans: Mapping[str, Plan], seed: int) -> Description:
        return Description(
            seed=seed,
            level=self._level,
            precision="float64" if self._x64 else "float32",
            settings={key: plain(value) for key, value in self._settings.items()},
            grid=self._grid,
            scenarios={name: self._describe_scenario(name, plan) for name, plan in plans.items()},
        )

    def _describe_scenario(self, name: str, plan: Plan) -> ScenarioDescription:
        estimators: dict[str, EstimatorDescription] = {}
        parts = zip(self._entries[name].items(), self._recipes[name].estimators, plan.truths, strict=True)
        for (label, entry), estimator, truths in parts:
            estimators[label] = {"methods": [each.name for each in entry.methods], "targets": {}}
            aims = zip(entry.targets, estimator.contrasts, truths, estimator.tests, strict=True)
            for target, contrast, truth, test in aims:
                estimators[label]["targets"][target] = _describe_target(contrast, truth, test, entry.methods)
        parameters = {str(key): plain(value) for key, value in self._scenarios[name].items()}
        return {"parameters": parameters, "estimators": estimators}


def _describe_target(contrast: Contrast, truth: np.ndarray, test: Test, methods: Sequence[Method]) -> TargetDescription:
    """Defaults are left out, as they are in the folders of earlier releases."""
    if len(truth) > 1 and (test.side or test.treatment):
        what = "A one-sided test" if test.side else "The method 'permutation'"
        raise DataError(f"{what} gives no simultaneous intervals. Make each contrast a target of its own.")
    described: TargetDescription = {
        "contrast": "function" if callable(contrast) else plain(contrast),
        "truth": truth.tolist(),
    }
    if test.null or test.side:
        described["test"] = {"null": test.null, "alternative": NAMES[test.side]}
    if test.treatment:
        described["treatment"] = test.treatment.description
        if not test.can_permute(truth):
            described["without_coverage"] = [method.name for method in methods if method.is_permutation]
    return described


def _one_of(kind: str, given: str | None, names: Sequence[str]) -> str:
    if given is None and len(names) > 1:
        raise DataError(f"There are several {kind}s. Choose one with {kind}=: {listing(names, 30)}.")
    if given is not None and given not in names:
        raise unknown(kind, given, names)
    return names[0] if given is None else given
