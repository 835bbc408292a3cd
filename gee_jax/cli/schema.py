"""The keys of a study's config file."""

import re
import tomllib

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gee_jax.errors import DataError, unknown


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


ContrastKey = list[float] | list[list[float]] | str | list[str]
TruthKey = float | list[float] | str


class TargetKeys(_Strict):
    contrast: ContrastKey | dict[str, ContrastKey]
    truth: TruthKey | dict[str, TruthKey] = 0.0
    only: dict[str, object] = {}


class Config(_Strict):
    generator: str
    prepare: str | None = None
    model: dict[str, object] | None = None
    estimators: dict[str, dict[str, object]] | None = None
    targets: dict[str, TargetKeys] = Field(min_length=1)
    methods: list[str] | dict[str, list[str]] = Field(min_length=1)
    parameters: dict[str, object] = {}
    scenarios: dict[str, dict[str, object]] | None = None
    grid: dict[str, list[object]] | None = None
    scenario_name: str | None = None
    replicates: int = Field(default=10_000, ge=1)
    seed: int = Field(default=1, ge=0)
    level: float = 0.95
    precision: str = "float64"
    derivative: str = "working"


def _with_one_kind_of_model(config: Config, name: str) -> Config:
    if (config.model is None) == (config.estimators is None):
        raise DataError(f"{name}: give either a [model], or a table [estimators.<name>] for each of several.")
    return config


def parse_config(text: str, name: str) -> Config:
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hints = {
            r'"[^"\n]*\\': " Write a Windows path in single quotes, or with forward slashes.",
            "[“”‘’]": " Replace curly quotation marks with straight ones.",
            "\u00a0": " Replace non-breaking spaces with ordinary ones.",
        }
        hint = next((hint for pattern, hint in hints.items() if re.search(pattern, text)), "")
        raise DataError(f"{name} is not valid TOML: {error}.{hint}") from None
    try:
        return _with_one_kind_of_model(Config.model_validate(content), name)
    except ValidationError as error:
        faults = error.errors()
    # A misspelt key also leaves the right one missing, and is the more useful of the two to hear about.
    fault = next((fault for fault in faults if fault["type"] == "extra_forbidden"), faults[0])
    place = [str(part) for part in fault["loc"] if "[" not in str(part)]
    if fault["type"] == "extra_forbidden":
        keys = Config.model_fields if len(place) == 1 else TargetKeys.model_fields
        raise DataError(f"{name}: {unknown('key', place[-1], keys)}")
    where = " Top-level keys go above the first [table]." if fault["type"] == "missing" and len(place) == 1 else ""
    raise DataError(f"{name}: {'.'.join(place)}: {fault['msg']}.{where}")
