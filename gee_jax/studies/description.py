"""What a study is, in the form that a run folder stores and a result reads."""

import hashlib
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, TypedDict

import numpy as np

Json: TypeAlias = bool | int | float | str | list["Json"] | dict[str, "Json"] | None
UNNAMED = "default"  # the estimator of a study that was given one model


class TargetDescription(TypedDict):
    contrast: Json
    truth: list[float]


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


class Cell(NamedTuple):
    """One column of a scenario's `Outcomes`."""

    estimator: str
    target: str
    method: str
    truth: list[float]


def cells_of(description: Description, scenario: str) -> list[Cell]:
    return [
        Cell(estimator, name, method, target["truth"])
        for estimator, own in description["scenarios"][scenario]["estimators"].items()
        for name, target in own["targets"].items()
        for method in own["methods"]
    ]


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
