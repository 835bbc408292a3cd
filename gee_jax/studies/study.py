"""A simulation study."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import jax

from gee_jax.engine.binding import Model, ModelData
from gee_jax.engine.equation import System
from gee_jax.engine.joint_problem import Joint
from gee_jax.errors import DataError, choose, confidence_level, unknown, whole_number
from gee_jax.fits.fit import Fit
from gee_jax.inference.analysis import Method, MethodLike
from gee_jax.simulation.outcomes import Outcomes
from gee_jax.simulation.program import program_for
from gee_jax.simulation.progress import progress as progress_bar
from gee_jax.simulation.replicate import Draws, Recipe, stream, with_keywords
from gee_jax.simulation.runner import MOST_REPLICATES, Executor, Plan, run_spans
from gee_jax.simulation.snapshot import Snapshot
from gee_jax.simulation.targets import Target, truth_of
from gee_jax.solver.solve import MAX_STEPS, TOL, Solver
from gee_jax.solver.warm_start import Optimizer
from gee_jax.studies.contrasts import contrasts_of
from gee_jax.studies.description import plain, require_same_results, require_same_study
from gee_jax.studies.folder import Folder
from gee_jax.studies.replay import as_fit
from gee_jax.studies.result import StudyResult, cells_of, stored_result
from gee_jax.studies.scenarios import as_arguments, expand, require_used, takes


class Study:
    """Generates, fits and tests many data sets in one compiled program.

    Replicate r of a scenario depends only on the seed, the scenario and r.

    Args:
        generate: A pure function `generate(key, **parameters)` that returns `Clusters`.
        model: A system, or a function of scenario parameters that returns one.
        targets: A `Target` for each name, or a function of scenario parameters that returns such a dict.
        methods: Each is `"cov/df"`, or a `(cov, df)` pair where `cov` may be an object or your own function.
        scenarios: Parameters for each scenario's name.
        grid: Instead, a list of values for each parameter. Every combination is a scenario.
        level: Of the intervals. Tests are at 1 − level.
        precision: `"float64"` or `"float32"`. The default is JAX's setting.
        derivative: As in `solve`.
        optimizer: As in `solve`.
        tol: As in `solve`.
        max_steps: As in `solve`.
    """

    def __init__(
        self,
        generate: Callable[..., ModelData],
        model: Model | Callable[..., Model],
        targets: Mapping[str, Target] | Callable[..., Mapping[str, Target]],
        methods: Sequence[MethodLike] = ("sandwich/fg",),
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
        self._x64 = (
            choose("precision", precision, {"float64": True, "float32": False}) if precision else jax.enable_x64.value
        )
        self._config: str | None = None
        parsed, solver = Method.parse_all(methods), Solver(derivative, optimizer, tol, max_steps)
        make_model = None if isinstance(model, System | Joint) or not callable(model) else model
        self._targets, own = {}, {}
        models: dict[str, Any] = {}  # binding checks what each is
        for name, parameters in self._scenarios.items():
            with _in_scenario(name):
                self._targets[name] = _checked(targets(**takes(targets, parameters)) if callable(targets) else targets)
                truths = [target.truth for target in self._targets[name].values()]
                users = [(f, 0) for f in (make_model, targets, *truths) if callable(f)]
                require_used(parameters, [(generate, 1), *users], [truth for truth in truths if isinstance(truth, str)])
                models[name] = make_model(**takes(make_model, parameters)) if make_model else model
                own[name] = takes(generate, parameters, skip=1)
        self._recipes, draw = {}, partial(with_keywords, generate)
        for name, arguments in as_arguments(generate, own).items():
            draws = Draws(draw, arguments, stream(0, name))
            with _in_scenario(name), jax.enable_x64(self._x64):
                contrasts = contrasts_of(self._targets[name].values(), models[name], draws)
            self._recipes[name] = Recipe(draws, models[name], solver, contrasts, parsed)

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
            replicates: For each scenario.
            seed: Fixes every draw.
            out: A run folder. Replicates already there are kept, so the same call resumes or extends a run.
            executor: A Dask client, to spread the work over several machines.
            scenarios: The names of those to run. The default is all.
            batch_width: Replicates computed side by side. The default depends on the device and its free memory.
            progress: Whether to show a bar. The default shows one once the run has lasted a few seconds.
        """
        replicates, seed = whole_number("replicates", replicates, 1), whole_number("seed", seed, 0)
        if replicates > MOST_REPLICATES:
            raise DataError(f"replicates is limited to {MOST_REPLICATES:,} for each scenario.")
        width = None if batch_width is None else whole_number("batch_width", batch_width, 1)
        chosen = [scenarios] if isinstance(scenarios, str) else scenarios or self._scenarios
        names = list(dict.fromkeys(map(self._name, chosen)))
        snapshot = Snapshot(self._x64)
        everything = {name: self._plan(name, seed, width, name in names, snapshot) for name in self._scenarios}
        plans, description = {name: everything[name] for name in names}, self._describe(everything, seed)
        replay = partial(self._replay, {name: plan.source for name, plan in everything.items()}, snapshot, seed)
        if out is None:
            kept: dict[str, list[Outcomes]] = {name: [] for name in names}
            _run(plans, {name: [(0, replicates)] for name in names}, executor, progress, lambda n, b: kept[n].append(b))
            return StudyResult(description, {name: blocks.copy for name, blocks in kept.items()}, replay)

        folder, cells = Folder(out), {name: cells_of(description, name) for name in self._scenarios}
        if manifest := folder.manifest():
            require_same_study(folder, manifest["study"], description)
            for name in (name for name in self._scenarios if folder.spans(name)):
                require_same_results(folder, name, everything[name], next(folder.read(name, len(cells[name]))))
        with folder.writing():
            if folder.manifest() != manifest:
                raise DataError(f"Another run has just started in {folder.path}. Choose another folder.")
            if manifest is None:
                folder.write_manifest(description, self._config)
            missing = {name: _gaps(folder.spans(name), replicates) for name in names}
            _run(plans, missing, executor, progress, lambda name, block: folder.write(name, cells[name], block))
            blocks = {name: partial(folder.read, name, len(cells[name]), replicates) for name in names}
            result = StudyResult(description, blocks, replay)
            stored = {name: spans[-1][1] for name in self._scenarios if (spans := folder.spans(name))}
            whole = result if stored == dict.fromkeys(names, replicates) else stored_result(folder, description)
            folder.write_text("summary.csv", whole.summary().to_csv())
        return result

    def data(self, scenario: str | None = None, replicate: int = 0, seed: int = 1) -> ModelData:
        """The `Clusters` of one replicate."""
        recipe = self._seeded(self._name(scenario), whole_number("seed", seed, 0))
        return Snapshot(self._x64).data(recipe.draws, whole_number("replicate", replicate, 0))

    def replay(self, scenario: str | None = None, replicate: int = 0, seed: int = 1) -> Fit:
        """One replicate as a `Fit`. For a failed one this raises the error that explains it."""
        name, seed = self._name(scenario), whole_number("seed", seed, 0)
        return self._replay({name: self._seeded(name, seed)}, Snapshot(self._x64), seed, name, replicate)

    def _replay(
        self, recipes: Mapping[str, Recipe], snapshot: Snapshot, seed: int, scenario: str | None, replicate: int
    ) -> Fit:
        """With a run's own snapshot, this gives that run's replicate whatever has changed since."""
        name = self._name(scenario)
        recipe, heading = recipes[name], f"Replicate {replicate} of {name}, seed {seed}"
        with _in_scenario(name):
            data = snapshot.data(recipe.draws, whole_number("replicate", replicate, 0))
            model = snapshot.of(recipe).model if snapshot.x64 == jax.enable_x64.value else recipe.model
        return as_fit(model, recipe.solver, data, heading)

    def _seeded(self, name: str, seed: int) -> Recipe:
        recipe = self._recipes[name]
        return replace(recipe, draws=replace(recipe.draws, stream=stream(seed, name)))

    def _name(self, scenario: str | None) -> str:
        if scenario is None and len(self._scenarios) == 1:
            return next(iter(self._scenarios))
        if scenario not in self._scenarios:
            raise unknown("scenario", scenario, self._scenarios)
        return scenario

    def _plan(
        self, name: str, seed: int, width: int | None, checked: bool = True, snapshot: Snapshot | None = None
    ) -> Plan:
        """Tracing checks a scenario, and takes seconds. One that will not run needs it only to size its targets."""
        recipe, parameters, snapshot = self._seeded(name, seed), self._scenarios[name], snapshot or Snapshot(self._x64)
        with _in_scenario(name):
            rows = [len(contrast) for contrast in recipe.contrasts if not callable(contrast)]
            if checked or len(rows) < len(recipe.contrasts):
                rows = program_for(snapshot.of(recipe), self._x64, width).rows
            truths = [
                truth_of(target, takes(target.truth, parameters) if callable(target.truth) else parameters, count)
                for target, count in zip(self._targets[name].values(), rows, strict=True)
            ]
        return Plan(recipe, truths, self._level, snapshot, width)

    def _describe(self, plans: Mapping[str, Plan], seed: int) -> dict[str, Any]:
        scenarios = {}
        for name, plan in plans.items():
            targets = zip(self._targets[name], plan.source.contrasts, plan.truths, strict=True)
            scenarios[name] = {
                "parameters": plain(self._scenarios[name]),
                "targets": {
                    n: {"contrast": "function" if callable(c) else plain(c), "truth": t.tolist()} for n, c, t in targets
                },
            }
        methods = [method.name for method in next(iter(plans.values())).source.methods]
        precision = "float64" if self._x64 else "float32"
        return {"seed": seed, "level": self._level, "precision": precision, "methods": methods, "scenarios": scenarios}


def _checked(targets: object) -> dict[str, Target]:
    if not (isinstance(targets, Mapping) and targets and all(isinstance(each, Target) for each in targets.values())):
        raise DataError('targets must name at least one gj.Target, as in {"slope": gj.Target(contrast=[0, 1])}.')
    return {str(name): target for name, target in targets.items()}


@contextmanager
def _in_scenario(name: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"Scenario {name!r}: {error}") from None
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise DataError(
            f"Scenario {name!r}: the generator or a target uses a random value in Python or NumPy code. Write it with "
            "jax.numpy, and for random cluster sizes use a fixed shape with a mask."
        ) from error


def _gaps(spans: Sequence[tuple[int, int]], total: int) -> list[tuple[int, int]]:
    starts, stops = [0, *(stop for _, stop in spans)], [*(start for start, _ in spans), total]
    return [(start, min(stop, total)) for start, stop in zip(starts, stops, strict=True) if start < min(stop, total)]


def _run(
    plans: Mapping[str, Plan],
    spans: Mapping[str, Sequence[tuple[int, int]]],
    executor: Executor | None,
    shown: bool | None,
    keep: Callable[[str, Outcomes], None],
) -> None:
    names, total = list(plans), sum(stop - start for own in spans.values() for start, stop in own)
    blocks = run_spans(list(plans.values()), list(spans.values()), executor)
    with progress_bar("Simulating", total, shown) as advance, closing(blocks):
        for number, block in blocks:
            keep(names[number], block)
            advance(block.stop - block.start)
