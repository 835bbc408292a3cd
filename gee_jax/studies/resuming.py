"""Decides whether a run folder holds this very study, so that its replicates may be kept."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from jax import Array

from gee_jax import __version__
from gee_jax.engine.whole_stack import own_blocks
from gee_jax.errors import DataError, warn
from gee_jax.processes import WorkerDied
from gee_jax.solver.warm_start import Optimizer
from gee_jax.studies.folder import Folder
from gee_jax.studies.manifest import Description, Manifest, TargetDescription, cells_of
from gee_jax.studies.scenario_plan import ScenarioPlan
from gee_jax.sweep.outcomes import CAUSES, Outcomes
from gee_jax.sweep.replicate import Fixed
from gee_jax.tracing.digest import digest
from gee_jax.tracing.trace import Outline, Trace
from gee_jax.tracing.traced import Frozen, Traced

_PROBES = 32  # for what a trace cannot show, such as a callback
_PROBES_IN_DOUBT, _PROBES_OF_PYTHON = 10_000, 256
_FOR_LEVERAGES = [CAUSES.index("variance"), CAUSES.index("df")]  # failures that they can bring or mend
_CHANGED = "its generator or model has changed"


def fingerprint_of(plan: ScenarioPlan) -> str:
    """Of its traces, the values that they read, and every setting. After a colon, of any `External` function's pickle.

    A pickle may change though the function has not, and hides what it imports. So it only says how hard to look.
    """
    traced = ""
    if plan.compiled:
        with jax.enable_x64(plan.compiled.x64):
            optimizer = (recipe := plan.compiled.recipe).solver.optimizer
            traced = digest(list(_parts((recipe, optimizer and _first_steps(optimizer))))).text
    functions = b"".join(each.function for each in (plan.job.generator, *plan.job.calls) if each)
    return traced + f":{hashlib.sha256(functions).hexdigest()[:16]}" * bool(functions)


def _parts(value: object) -> Iterator[object]:
    if isinstance(value, Trace):
        yield value.program.digest.text
        yield from _parts((*value.numbers, *value.constants))
    elif isinstance(value, Traced | Frozen):
        yield from _parts(value.traces if isinstance(value, Traced) else value.trace)
    elif eqx.is_array(value):
        yield _rounded(value)  # type: ignore[arg-type]
    elif isinstance(value, Mapping):
        yield from _parts(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _parts(item)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type | Fixed):
        yield type(value).__name__
        yield from _parts([getattr(value, field.name) for field in dataclasses.fields(value)])
    else:
        is_simple = value is None or isinstance(value, bool | int | float | str)
        yield value if is_simple else getattr(value, "__name__", type(value).__name__)


def _rounded(array: np.ndarray) -> object:
    """Another machine may compute a constant with other last bits."""
    if not jax.dtypes.issubdtype(array.dtype, np.floating):
        return array
    values = np.asarray(array, float)
    largest = np.abs(values).max(initial=0, where=np.isfinite(values))
    return f"{largest:.8g}", np.where(np.abs(values) < 1e-12 * largest, 0, values / (largest or 1)).astype(np.float32)


def _first_steps(optimizer: Optimizer) -> Trace:
    """An optimizer is a pair of closures, whose settings show only in what they compute."""
    import optax

    def step(point: Array) -> Array:
        update = optax.with_extra_args_support(optimizer).update
        return update(point, optimizer.init(point), point, value=point[0], grad=point, value_fn=lambda at: at[0])[0]

    return Trace.of(step, Outline.of((np.zeros(2),)))


@functools.cache
def libraries() -> dict[str, str]:
    """A change in any of these may change a fingerprint, though the study is the same."""
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    installed = sorted(f"{each.name} {each.version}" for each in metadata.distributions())
    hashes = {"gee-jax source": source, "all packages": "\n".join(installed).encode()}
    short = {name: hashlib.sha256(content).hexdigest()[:12] for name, content in hashes.items()}
    return {"gee-jax": __version__, **versions, **short, "device": jax.default_backend()}


def require_same_study(folder: Folder, stored: Description, wanted: Description) -> None:
    skipped = ("grid",) if stored["settings"] else ("grid", "settings")
    old, new = ({key: value for key, value in each.items() if key not in skipped} for each in (stored, wanted))
    if (difference := _difference(old, json.loads(json.dumps(new)), "")) is not None:
        raise _refusal(folder, difference)


def _difference(stored: object, wanted: object, path: str) -> str | None:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        if path.split(".targets.")[1:] and isinstance(stored.get("truth"), list) and "contrast" in wanted:
            stored, wanted = _comparable(stored, wanted)  # type: ignore[arg-type]
        order = list if path.endswith(("targets", "estimators")) else sorted  # theirs is the order of stored rows
        if order(stored) != order(wanted):
            return f"{path} has {list(stored)}, not {list(wanted)}"
        found = (_difference(stored[key], wanted[key], f"{path}.{key}".lstrip(".")) for key in stored)
        return next(filter(None, found), None)
    if isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        return next(filter(None, (_difference(a, b, path) for a, b in zip(stored, wanted, strict=True))), None)
    close = isinstance(stored, float) and isinstance(wanted, float) and abs(stored - wanted) <= 1e-9 * abs(stored)
    return None if close or stored == wanted else f"{path} is {stored!r}, not {wanted!r}"


def _comparable(stored: TargetDescription, wanted: TargetDescription) -> list[dict[str, object]]:
    """A limit repeats only to the solver's tolerance, and a zero is the same whether stated or not."""
    if "limit" in stored and "limit" in wanted and len(stored["truth"]) == len(wanted["truth"]):
        gaps = np.abs(np.array(stored["truth"], float) - np.array(wanted["truth"], float))
        wanted = {**wanted, "truth": stored["truth"]} if gaps.max() <= 1e-3 * stored["limit"]["mcse"] else wanted
    return [{k: v for k, v in each.items() if k not in ("is_unstated", "limit")} for each in (stored, wanted)]


def require_same_code(folder: Folder, manifest: Manifest, scenario: str, plan: ScenarioPlan, fingerprint: str) -> None:
    """Where the fingerprint is unknown, or other libraries may explain a new one, stored replicates are run again."""
    known, upgrades = manifest["fingerprints"].get(scenario), _upgrades(manifest["libraries"])
    if known and known.partition(":")[0] != fingerprint.partition(":")[0] and not upgrades:
        raise _refusal(folder, f"scenario {scenario!r} now computes something else, so {_CHANGED}")
    most = _PROBES if known == fingerprint else _PROBES_OF_PYTHON if plan.uses_workers else _PROBES_IN_DOUBT
    tried = agreeing = changed = 0
    causes = _CHANGED + f", or else a library has ({', '.join(upgrades)})" * bool(upgrades)
    causes += ", or an External function draws random numbers that no seed fixes" * plan.uses_workers
    refusal = _refusal(folder, f"scenario {scenario!r} now gives other results, so {causes}")
    # Any one replicate may switch its leverages, so all are run again, once.
    suspect = _may_switch(plan) & ("leverages" not in manifest["corrections"])
    tolerance = 1e-6 if manifest["study"]["precision"] == "float64" else 1e-2
    for stored in folder.read(scenario, len(cells_of(manifest["study"], scenario))):
        stored = stored if suspect.any() else stored.before(stored.start + most - tried)
        again = plan.run(stored.start, stored.stop)
        if _is_corrected(stored, again, suspect, tolerance):
            raise DataError(
                f"{folder.path} cannot be extended: this release corrects the leverages and df of equations whose Ω_i "
                f"move with their U_i, as when an exposure is not centred, and that changes the results of scenario "
                f"{scenario!r}. It was left untouched, and gj.read_run still opens it. Run into a new folder."
            )
        # A later release may correct whether a replicate fails, so numbers are compared where both runs succeed.
        compared = (stored.failure == 0) & (again.failure == 0)
        if not _agree(stored, again, tolerance)[compared].all() or _raises_otherwise(stored, again):
            raise refusal
        tried, agreeing = tried + len(compared), agreeing + compared.sum()
        changed += ((stored.failure == 0) != (again.failure == 0)).any(1).sum()
        if tried >= most and not suspect.any():
            break
    if changed and not agreeing:
        raise refusal
    if changed:
        warn(
            f"Scenario {scenario!r}: of {tried:,} stored replicates that were run again, {changed:,} now get another "
            "verdict on whether they fail. The rest agree. What is stored was left as it is, and new replicates follow "
            "today's rules. For the same rules throughout, run into a new folder."
        )


def _raises_otherwise(stored: Outcomes, again: Outcomes) -> bool:
    """No release changes where the user's own code raises. A process may die for want of memory, though."""
    old, new = (np.where(each.failure < 0, np.array(each.causes)[each.failure], "") for each in (stored, again))
    return bool(((old != new) & (old != WorkerDied.__name__) & (new != WorkerDied.__name__)).any())


def _may_switch(plan: ScenarioPlan) -> np.ndarray:
    """For each cell."""
    compiled = [
        [bool(own_blocks(each.model)) and method.may_switch for method in each.methods] * len(each.contrasts)
        for each in plan.estimators
    ]
    outside = [[False] * (len(each.methods) * len(each.truths)) for each in plan.outside]
    return np.concatenate(plan.by_estimator(compiled, outside))


def _is_corrected(stored: Outcomes, again: Outcomes, suspect: np.ndarray, tolerance: float) -> bool:
    """Whether the suspect cells differ in what leverages decide, while all else agrees."""
    compared = (stored.failure == 0) & (again.failure == 0)
    agree = _agree(stored, again, tolerance)
    if not (_same_estimates(stored, again, tolerance) & (agree | suspect))[compared].all():
        return False
    agree &= np.isclose(again.width, stored.width, rtol=max(tolerance, 1e-3), atol=0, equal_nan=True)
    lacked, lacks = (np.isin(each.failure, _FOR_LEVERAGES) for each in (stored, again))
    verdicts = (lacked & (again.failure == 0)) | (lacks & (stored.failure == 0))
    return bool((((compared & ~agree) | verdicts) & suspect).any())


def _upgrades(stored: Mapping[str, str]) -> list[str]:
    return [f"{name} {old} to {new}" for name, new in libraries().items() if (old := stored.get(name, new)) != new]


def _same_estimates(stored: Outcomes, again: Outcomes, tolerance: float) -> np.ndarray:
    spread = np.nan_to_num(np.sqrt(stored.variance))
    return np.isclose(again.estimate, stored.estimate, rtol=tolerance, atol=tolerance * spread, equal_nan=True)


def _agree(stored: Outcomes, again: Outcomes, tolerance: float) -> np.ndarray:
    same = _same_estimates(stored, again, tolerance)
    for name in ("variance", "df"):
        same &= np.isclose(getattr(again, name), getattr(stored, name), rtol=tolerance, atol=0, equal_nan=True)
    # Among thousands of decisions, one may lie within rounding of its threshold.
    flipped = (again.rejected != stored.rejected) | (again.covered != stored.covered)
    flipped &= again.failure == stored.failure
    return same & ~(flipped & (flipped.sum(0) > len(flipped) // 1000))


def _refusal(folder: Folder, reason: str) -> DataError:
    return DataError(f"{folder.path} holds a different study: {reason}. It was left untouched. Choose another folder.")
