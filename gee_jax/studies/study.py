"""A simulation study."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
from scipy import special

from gee_jax.engine.joint_problem import ModelData
from gee_jax.errors import (
    DataError,
    chance,
    choose,
    confidence_level,
    is_number,
    listing,
    unknown,
    whole_number,
)
from gee_jax.report.table import Table
from gee_jax.results.fit import Fit
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver
from gee_jax.solver.warm_start import Optimizer
from gee_jax.studies.description import described, limits_in, with_limits
from gee_jax.studies.estimators import Methods, Models, Targets
from gee_jax.studies.external import External
from gee_jax.studies.folder import Folder
from gee_jax.studies.limits import Limiting, Pool, gaps_in, limits_table
from gee_jax.studies.manifest import Description, cells_of, plain
from gee_jax.studies.planning import Gap, Room, null_of, smallest
from gee_jax.studies.result import StudyResult
from gee_jax.studies.running import Run
from gee_jax.studies.scenario import How, scenarios_of
from gee_jax.studies.scenario_plan import ScenarioPlan
from gee_jax.studies.scenarios import expand, in_scenario
from gee_jax.studies.summary import target_notes
from gee_jax.sweep.runner import MOST_REPLICATES, Executor
from gee_jax.sweep.snapshot import Snapshot

_IS_DOUBLE = {"float64": True, "float32": False}
_LIMIT_SEED = 1  # a truth does not depend on the seed of the run
_FIRST_ROUND = 200


class _Unasked(int):
    """A number that is only the default."""


_REPLICATES = _Unasked(10_000)


class Study:
    """A simulation study: generates, fits and tests many data sets when you call `run`.

    Replicate r of a scenario depends only on the seed, the scenario and r, up to rounding.

    Args:
        generate: A pure function `generate(key, **parameters)` of a JAX random key that returns `Clusters`.
            `gj.generators` has some. Or any Python that returns a DataFrame, as an `External`.
        model: A system, such as an `Equation` or `gj.models.GEE()`, or an `External`. Or a dict of them by the name of
            the estimator, which all get the same data. Each may be a function of scenario parameters that returns it.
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
        generate: Callable[..., ModelData] | External,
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
        if not (callable(generate) or isinstance(generate, External)):
            raise DataError("A Study needs a function generate(key, ...) first, and the model second.")
        self._scenarios, self._level = expand(scenarios, grid), confidence_level(level)
        self._x64 = choose("precision", precision, _IS_DOUBLE) if precision else jax.enable_x64.value
        self._config: str | None = None
        self._generate = generate.fn if isinstance(generate, External) else generate
        self._grid = None if grid is None else list(grid)
        solver = Solver(derivative, optimizer, tol, max_steps)
        self._settings = {"derivative": "exact" if solver.exact else "working", "tol": tol, "max_steps": max_steps}
        options = {"precision": "float64" if self._x64 else "float32", "optimizer": optimizer, **self._settings}
        self._with_scenarios = partial(Study, generate, model, targets, methods, level=level, **options)  # type: ignore[arg-type]
        with jax.enable_x64(self._x64):
            self._each = scenarios_of(self._scenarios, generate, (model, targets, methods), solver, self._level)

    def run(
        self,
        replicates: int = _REPLICATES,
        seed: int = 1,
        out: str | os.PathLike[str] | None = None,
        executor: Executor | None = None,
        *,
        scenarios: Sequence[str] | None = None,
        batch_width: int | None = None,
        progress: bool | None = None,
        mcse: float | None = None,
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
            mcse: Add replicates to each scenario until no rejection rate or coverage has a larger Monte Carlo standard
                error. It starts from `replicates` if you give that, and otherwise from 200.

        Returns:
            A `StudyResult`.

        Examples:
            >>> import gee_jax as gj
            >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])})
            >>> len(study.run(replicates=1000, seed=2).replicates())
            1000
        """
        if mcse is not None and not (is_number(mcse) and 1e-4 <= mcse < 0.5):
            raise DataError(f"mcse is the standard error of a rate, from 0.0001 to below 0.5. Try 0.005, not {mcse!r}.")
        is_open = mcse is not None and isinstance(replicates, _Unasked)
        count, seed = (
            whole_number("replicates", _FIRST_ROUND if is_open else replicates, 1),
            whole_number("seed", seed, 0),
        )
        if count > MOST_REPLICATES:
            raise DataError(f"replicates is limited to {MOST_REPLICATES:,} for each scenario.")
        width = None if batch_width is None else whole_number("batch_width", batch_width, 1)
        names, expected = self._chosen(scenarios), max(count, math.ceil(0.1 / mcse**2) if mcse else 0)
        how = How(seed, Snapshot(self._x64), expected, width, runs_here=executor is None)
        description, plans = self._planned(list(self._scenarios) if out is not None else names, names, how)
        run = Run(description, plans, names, count, mcse, executor, progress, partial(self._replay, plans, how))
        return run.in_memory() if out is None else run.into(Folder(out), self._config)

    def limits(
        self,
        replicates: int = 2000,
        seed: int = 1,
        *,
        scenarios: Sequence[str] | None = None,
        estimators: Sequence[str] | None = None,
    ) -> Table:
        """Finds what each estimator tends to as the clusters grow in number, and its large-sample power.

        Each is solved once, on the pooled clusters of many replicates. That takes clusters to be independent, so the
        generator must make no draw that they all share.

        Args:
            replicates: How many to pool.
            seed: The random seed.
            scenarios, estimators: The names of those to solve. The default is all.

        Returns:
            A `Table` with the `limit` and its `limit_mcse`, the sandwich `std_error` at the scenario's own size, and
                the `power` of a normal test. `limiting_bias` is the limit less the `truth`.

        Examples:
            >>> import gee_jax as gj
            >>> target, scenario = {"mean": gj.Target([1], truth="mean")}, {"shifted": {"mean": 0.5}}
            >>> limits = gj.Study(gj.generators.normal_mean, gj.models.GLM(), target, scenarios=scenario).limits()
            >>> limits.frame[["limit", "std_error", "power"]].round(1).to_dict("records")
            [{'limit': 0.5, 'std_error': 0.2, 'power': 0.6}]
        """
        count, seed = whole_number("replicates", replicates, 1), whole_number("seed", seed, 0)
        names, how = self._chosen(scenarios), How(seed, Snapshot(self._x64))
        known = list(dict.fromkeys(estimator for name in names for estimator in self._each[name].entries))
        wanted = [estimators] if isinstance(estimators, str) else known if estimators is None else estimators
        if not (wanted := [_one_of("estimator", each, known) for each in wanted]):
            raise DataError("estimators is empty. Name at least one, or leave it out to solve them all.")
        (description, plans), found = self._planned(names, names, how), dict[tuple[str, str], list[Limiting]]()
        for name in names:
            with in_scenario(name):
                pool, entries = Pool(plans[name], count), enumerate(self._each[name].entries)
                found |= {(name, each): pool.limits(place) for place, each in entries if each in wanted}
        return limits_table(description, found, count, [note for name in names for note in plans[name].notes])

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

        It starts where the large-sample power of `limits` points, and simulates outwards from there. So power must grow
        or fall steadily with the values. Where it falls, as with a negative effect, the result is the largest value.

        Args:
            parameter: The name of the parameter to vary, such as `"clusters"`.
            values: The values to choose from, such as `range(6, 61, 2)`.
            power: The rejection rate to reach.
            null: The parameters that make the hypothesis true, such as `{"effect": 0}`. The default gives those that
                the targets name as their `truth` the null value, or else sets a ready generator's treated arm.
            scenario: The one that gives the other parameters, if there are several.
            replicates: The number of data sets for each value that is tried.
            seed: The random seed.
            executor: As in `run`.

        Returns:
            A `Table` of the value that each test needs, with the range that Monte Carlo error allows. In its `frame`,
                NaN stands for beyond the last of the values.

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
        if self._counts(name, parameter) and all(float(each).is_integer() for each in candidates):
            candidates = list(map(int, candidates))  # as from np.linspace
        power = chance("power", power, 0.8)
        replicates, seed = whole_number("replicates", replicates, 1), whole_number("seed", seed, 0)
        if not (null is None or (null and isinstance(null, Mapping))):
            raise DataError(f"null must give some parameters their values, as in {{'effect': 0}}, not {null!r}.")

        room = Room() if all(isinstance(each, numbers.Integral) for each in candidates) else None

        @functools.cache
        def study_at(value: float, under_null: bool) -> Study:
            own = {**self._scenarios[name], parameter: value.item() if isinstance(value, np.generic) else value}
            if under_null:
                own |= null or null_of(self._each[name].entries, own)
            return self._with_scenarios(scenarios={name + ", null" * under_null: own})

        def how() -> How:
            return How(seed, Snapshot(self._x64), replicates, runs_here=executor is None, room=room)

        def simulate(value: float, under_null: bool) -> Table:
            return Study._rates(study_at(value, under_null), how(), executor)

        def gaps(value: float) -> dict[tuple[str, ...], Gap]:
            return Study._gaps(study_at(value, False), How(seed, Snapshot(self._x64), likely_runs=1))

        if null is None:
            null_of(self._each[name].entries, {**self._scenarios[name], parameter: candidates[0]})  # refuses early
        Study._compile_ahead(study_at(candidates[len(candidates) // 2], False), how())
        tests = f"{100 * (1 - self._level):g}% tests; {replicates:,} replicates at each value tried; seed {seed}"
        heading, critical = f"Smallest {parameter} for {power:.0%} power: {tests}", special.ndtri((1 + self._level) / 2)
        return smallest(simulate, parameter, candidates, power, heading, gaps, critical)

    def data(
        self, scenario: str | None = None, replicate: int = 0, seed: int = 1, *, table: bool = False
    ) -> ModelData | pd.DataFrame:
        """Generates the data of one replicate.

        Args:
            scenario, replicate, seed: As in `replay`.
            table: Give the DataFrame that an `External` estimator gets.

        Returns:
            The `Clusters` that the generator returns, or an `External` one's DataFrame.

        Examples:
            >>> import gee_jax as gj
            >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])})
            >>> study.data(replicate=7).columns["y"].shape
            (20, 1)
        """
        own, seed = self._each[self._name(scenario)], whole_number("seed", seed, 0)
        return (own.table if table else own.data)(seed, whole_number("replicate", replicate, 0), Snapshot(self._x64))

    def replay(
        self, scenario: str | None = None, replicate: int = 0, seed: int = 1, estimator: str | None = None
    ) -> Fit | pd.DataFrame:
        """Fits one replicate alone. For a failed one this raises the error that explains it.

        Args:
            scenario: The scenario's name, if there are several.
            replicate: The replicate's number, from 0.
            seed: The seed of the run.
            estimator: The estimator's name, if there are several.

        Returns:
            A `Fit`, or whatever an `External` estimator returns.

        Examples:
            >>> import gee_jax as gj
            >>> study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])})
            >>> study.replay(replicate=7).scores.shape
            (20, 1)
        """
        return self._replay({}, How(whole_number("seed", seed, 0), Snapshot(self._x64)), scenario, replicate, estimator)

    def _replay(
        self, plans: Mapping[str, ScenarioPlan], how: How, scenario: str | None, replicate: int, estimator: str | None
    ) -> Fit | pd.DataFrame:
        own, replicate = self._each[self._name(scenario)], whole_number("replicate", replicate, 0)
        heading = f"Replicate {replicate} of {own.name}, seed {how.seed}" + f": {estimator}" * bool(estimator)
        chosen = _one_of("estimator", estimator, list(own.entries))
        return own.replay(chosen, replicate, how.seed, how.snapshot, heading, plans.get(own.name))

    def _name(self, scenario: str | None) -> str:
        return _one_of("scenario", scenario, list(self._scenarios))

    def _counts(self, scenario: str, parameter: str) -> bool:
        """Whether the scenario, or else the generator's default, has a whole number there."""
        slot = inspect.signature(self._generate).parameters.get(parameter)
        return type(self._scenarios[scenario].get(parameter, slot and slot.default)) is int

    def _chosen(self, scenarios: Sequence[str] | None) -> list[str]:
        chosen = [scenarios] if isinstance(scenarios, str) else self._scenarios if scenarios is None else scenarios
        if not (names := list(dict.fromkeys(map(self._name, chosen)))):
            raise DataError("scenarios is empty. Name at least one, or leave it out to run them all.")
        return names

    def _planned(
        self, names: Sequence[str], checked: Sequence[str], how: How, *, finds_limits: bool = True
    ) -> tuple[Description, dict[str, ScenarioPlan]]:
        plans, scenarios = {}, {name: described(self._each[name]) for name in self._scenarios}
        for name in names:
            own = self._each[name]
            plan = own.plan(how, checked=name in checked)
            for_limits = functools.cache(partial(own.plan, How(_LIMIT_SEED, how.snapshot), checked=False))
            limits = limits_in(own, for_limits) if finds_limits else None
            with in_scenario(name):
                plans[name] = with_limits(own, plan, limits) if limits else plan
                scenarios[name] = described(own, plans[name], limits)
        description = Description(
            seed=how.seed,
            level=self._level,
            precision="float64" if self._x64 else "float32",
            settings={key: plain(value) for key, value in self._settings.items()},
            grid=self._grid,
            scenarios=scenarios,
        )
        return description, plans

    def _rates(self, how: How, executor: Executor | None) -> Table:
        """For planning, which needs no truth, and so none of the notes on one."""
        names = list(self._scenarios)
        description, plans = self._planned(names, names, how, finds_limits=False)
        summary = Run(description, plans, names, how.replicates, None, executor, None, None).in_memory().summary()
        nulls = [cell.described.get("test", {}).get("null", 0.0) for cell in cells_of(description, names[0])]
        idle = target_notes(description, summary.frame)
        notes = [note for note in summary.notes if note not in idle and not note.startswith("The Monte Carlo")]
        return Table(summary.frame.assign(null=nulls), [], notes)

    def _compile_ahead(self, how: How) -> None:
        """For planning, on a core that would be idle while the large-sample power is found."""
        (scenario,) = self._each.values()
        if scenario.estimators and (plan := scenario.plan(how, checked=False).compiled):
            replace(plan, runs_here=how.runs_here).compile_solvers()

    def _gaps(self, how: How) -> dict[tuple[str, ...], Gap]:
        (scenario,) = self._each.values()
        return gaps_in(scenario.plan(how, checked=False), scenario.entries)


def _one_of(kind: str, given: str | None, names: Sequence[str]) -> str:
    if given is None and len(names) > 1:
        raise DataError(f"There are several {kind}s. Choose one with {kind}=: {listing(names, 30)}.")
    if given is not None and given not in names:
        raise unknown(kind, given, names)
    return names[0] if given is None else given
