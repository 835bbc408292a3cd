"""Describes a planned scenario for its manifest, once any truth that is a limit has been found."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from gee_jax.errors import DataError
from gee_jax.inference.alternatives import NAMES
from gee_jax.inference.pairs import Method
from gee_jax.studies.limits import Limiting, Pool
from gee_jax.studies.manifest import EstimatorDescription, Json, ScenarioDescription, TargetDescription, plain
from gee_jax.studies.scenario import Scenario
from gee_jax.studies.scenario_plan import ScenarioPlan
from gee_jax.sweep.targets import Effect, Limit, Target, Test, Unstated

Limits = Callable[[Limit, str], Limiting]  # from a target's truth and its name


def limits_in(scenario: Scenario, plan: Callable[[], ScenarioPlan]) -> Limits:
    """Each is found once, and only if it is asked for."""
    pool = functools.cache(lambda replicates: Pool(plan(), replicates))
    solved = functools.cache(lambda limit: pool(limit.replicates).limits(list(scenario.entries).index(limit.estimator)))

    def found(limit: Limit, target: str) -> Limiting:
        limiting = solved(limit)[list(scenario.entries[limit.estimator].targets).index(target)]
        if limiting.failure:
            raise DataError(
                f"Estimator {limit.estimator!r} has no limit to serve as the truth of {target!r}. On "
                f"{limit.replicates:,} pooled replicates it failed with {limiting.failure}."
            )
        return limiting

    return found


def with_limits(scenario: Scenario, plan: ScenarioPlan, limits: Limits) -> ScenarioPlan:
    def truth(name: str, target: Target, blank: np.ndarray) -> np.ndarray:
        if not isinstance(target.truth, Limit):
            return blank
        if len(values := limits(target.truth, name).values) != len(blank):
            raise DataError(f"The target {name!r} has {len(blank)} rows, but its limit has {len(values)}.")
        return values

    pairs = zip(scenario.entries.values(), plan.truths, strict=True)
    return plan.with_truths([list(map(truth, entry.targets, entry.targets.values(), own)) for entry, own in pairs])


def described(
    scenario: Scenario, plan: ScenarioPlan | None = None, limits: Limits | None = None
) -> ScenarioDescription:
    """Without a plan it has no estimators, which will do for a scenario that is neither run nor stored."""
    estimators: dict[str, EstimatorDescription] = {}
    for place, (label, entry) in enumerate(scenario.entries.items() if plan else ()):
        assert plan is not None
        estimators[label] = _estimator(scenario, plan, place, label)
        for name, target in entry.targets.items():
            if limits and isinstance(limit := target.truth, Limit):
                mcse = float(limits(limit, name).mcse[0])
                estimators[label]["targets"][name]["limit"] = {"estimator": limit.estimator, "mcse": mcse}
    parameters = {str(key): plain(value) for key, value in scenario.parameters.items()}
    return {"parameters": parameters, "estimators": estimators}


def _estimator(scenario: Scenario, plan: ScenarioPlan, place: int, label: str) -> EstimatorDescription:
    own, entry = plan.place_of(place), scenario.entries[label]
    if plan.is_outside[place]:
        methods, tests = plan.outside[own].methods, plan.outside[own].example.tests
    else:
        methods, tests = [each.name for each in entry.methods], plan.estimators[own].tests
    # As the user wrote them, whatever coordinates they are solved in.
    written = scenario.estimators.get(label)
    contrasts = written.contrasts if written else [each.contrast for each in entry.targets.values()]
    permuted = [each for each in entry.methods if each.is_permutation and each.name in methods]
    aims = zip(entry.targets.items(), contrasts, plan.truths[place], tests, strict=True)
    targets = {name: _target(each, contrast, truth, test, permuted) for (name, each), contrast, truth, test in aims}
    return {"methods": methods, "targets": targets}


def _target(
    target: Target, contrast: object, truth: np.ndarray, test: Test, permuted: Sequence[Method]
) -> TargetDescription:
    """Defaults are left out, as they are in the folders of earlier releases."""
    if len(truth) > 1 and (test.side or test.treatment):
        what = "A one-sided test" if test.side else "The method 'permutation'"
        raise DataError(f"{what} gives no simultaneous intervals. Make each contrast a target of its own.")
    values = [None if np.isnan(each) else each for each in truth.tolist()]
    found: TargetDescription = {"contrast": _contrast(contrast), "truth": values}
    if isinstance(target.truth, Unstated):
        found["is_unstated"] = True
    if test.null or test.side:
        found["test"] = {"null": test.null, "alternative": NAMES[test.side]}
    if test.treatment:
        found["treatment"] = test.treatment.description
    if permuted and not (test.treatment and test.can_permute(truth)):
        found["without_coverage"] = [method.name for method in permuted]
    return found


def _contrast(contrast: object) -> Json:
    if isinstance(contrast, Effect):
        return {"effect": contrast.term, "kind": contrast.kind}
    return "function" if callable(contrast) else plain(contrast)
