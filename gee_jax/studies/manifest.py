"""What a study is, and the manifest that stores it, as version 3 whatever version it was written in."""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple, NotRequired, TypeAlias, TypedDict

import numpy as np

Json: TypeAlias = bool | int | float | str | list["Json"] | dict[str, "Json"] | None
FORMAT, VERSION = "gee-jax run", 3
CORRECTIONS = ("leverages",)  # to the numbers of earlier releases
UNNAMED = "default"  # the estimator of a study that was given one model


class LimitDescription(TypedDict):
    estimator: str
    mcse: float


class TargetDescription(TypedDict):
    contrast: Json
    truth: list[float | None]
    is_unstated: NotRequired[bool]  # the truth is only the default
    limit: NotRequired[LimitDescription]  # where the truth is one
    test: NotRequired[dict[str, Json]]  # other than that of zero on both sides
    treatment: NotRequired[str]
    without_coverage: NotRequired[list[str]]  # the methods that cannot test the truth


class EstimatorDescription(TypedDict):
    methods: list[str]
    targets: dict[str, TargetDescription]


class ScenarioDescription(TypedDict):
    parameters: dict[str, Json]
    estimators: dict[str, EstimatorDescription]


class Description(TypedDict):
    seed: int
    level: float
    precision: str
    settings: dict[str, Json] | None  # the solver's; unknown in a folder of version 1
    grid: list[str] | None
    scenarios: dict[str, ScenarioDescription]


class Manifest(TypedDict):
    format: str
    version: int
    study: Description
    config: str | None
    fingerprints: dict[str, str]  # by scenario, under these libraries
    libraries: dict[str, str]
    earlier_libraries: list[dict[str, str]]
    concerns: dict[str, list[str]]  # by scenario
    corrections: list[str]  # that every stored replicate is known to have


class Cell(NamedTuple):
    """One column of a scenario's `Outcomes`."""

    estimator: str
    target: str
    method: str
    described: TargetDescription

    @property
    def truth(self) -> np.ndarray:
        """NaN where there is none."""
        return np.array([np.nan if each is None else each + 0 for each in self.described["truth"]], float)

    @property
    def truth_mcse(self) -> float:
        return self.described["limit"]["mcse"] if "limit" in self.described else 0.0

    @property
    def has_coverage(self) -> bool:
        return None not in self.described["truth"] and self.method not in self.described.get("without_coverage", ())


def cells_of(description: Description, scenario: str) -> list[Cell]:
    return [
        Cell(estimator, name, method, target)
        for estimator, own in description["scenarios"][scenario]["estimators"].items()
        for name, target in own["targets"].items()
        for method in own["methods"]
    ]


def every_cell(description: Description) -> list[Cell]:
    return [cell for scenario in description["scenarios"] for cell in cells_of(description, scenario)]


def grid_of(description: Description) -> dict[str, dict[str, Json]]:
    """Each grid parameter's value by scenario. Without a grid, those of the simple parameters that vary."""
    given = {scenario: own["parameters"] for scenario, own in description["scenarios"].items()}
    names = description["grid"] or dict.fromkeys(name for own in given.values() for name in own)
    values = {name: {scenario: own.get(name) for scenario, own in given.items()} for name in names}
    if description["grid"]:
        return values
    simple = {name: own for name, own in values.items() if not any(isinstance(v, list | dict) for v in own.values())}
    return {name: own for name, own in simple.items() if len(set(own.values())) > 1}


def plain(value: object) -> Json:
    """A value as JSON. Large arrays are hashed, and code is only named: its trace tells what it does."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "shape") and hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.size > 50:  # rounded, since another machine may differ in the last bits
            text = np.char.mod("%.6g", array) if array.dtype.kind == "f" else array.astype(str)
            return {"shape": list(array.shape), "sha256": hashlib.sha256(",".join(text.ravel()).encode()).hexdigest()}
        return plain(array.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return getattr(value, "__name__", type(value).__name__)


def as_manifest(content: dict[str, Any]) -> Manifest:
    """From a file's JSON. Raises `ValueError`, `LookupError`, `TypeError` or `AttributeError` if it is none."""
    content = {"corrections": [], **content}
    if content["version"] == 1:
        content = {"fingerprints": {}, "earlier_libraries": [], "concerns": {}, **content}
        content["study"] = _from_version_1(content["study"])
    manifest, study = Manifest(**{key: content[key] for key in Manifest.__annotations__}), content["study"]  # type: ignore[typeddict-item]
    are_sound = (len(cell.truth) and cell.truth_mcse >= 0 for cell in every_cell(study))
    if not (set(study) >= set(Description.__annotations__) and 0 < study["level"] < 1 and all(are_sound)):
        raise ValueError
    grid_of(study)
    return manifest


def updated(
    stored: Manifest | None,
    study: Description,
    config: str | None,
    fingerprints: dict[str, str],
    libraries: dict[str, str],
    concerns: dict[str, list[str]],
) -> Manifest:
    """For a run that has been found to continue what is stored."""
    earlier = [*stored["earlier_libraries"], stored["libraries"]] if stored else []
    return Manifest(
        format=FORMAT,
        version=VERSION,
        study=study,
        config=(stored and stored["config"]) or config,
        fingerprints=fingerprints,
        libraries=libraries,
        earlier_libraries=earlier[:-1] if earlier[-1:] == [libraries] else earlier,
        concerns={name: own for name, own in ((stored["concerns"] if stored else {}) | concerns).items() if own},
        corrections=list(CORRECTIONS),
    )


def _from_version_1(study: dict[str, Any]) -> dict[str, Any]:
    """It had one model, with the same methods in every scenario."""
    scenarios = {}
    for name, own in study["scenarios"].items():
        estimator = {"methods": study["methods"], "targets": own["targets"]}
        scenarios[name] = {"parameters": own["parameters"], "estimators": {UNNAMED: estimator}}
    shared = {key: study[key] for key in ("seed", "level", "precision")}
    return {**shared, "settings": None, "grid": None, "scenarios": scenarios}
