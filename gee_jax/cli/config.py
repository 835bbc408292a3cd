"""Builds a `Study` from a config file."""

import inspect
import re
import runpy
import tomllib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gee_jax import equations, models
from gee_jax.blocks.custom import CustomRegression
from gee_jax.blocks.regression import DeclaredRegression, Regression
from gee_jax.cli.output import print_notes
from gee_jax.engine.equation import System, stack
from gee_jax.engine.joint_problem import Joint, Model
from gee_jax.errors import DataError, choose, listing, unknown
from gee_jax.files.decoding import decode
from gee_jax.files.formats import read_bytes, read_table
from gee_jax.files.request import Request
from gee_jax.generators import GENERATORS
from gee_jax.inference.alternatives import TWO_SIDED
from gee_jax.registry import BLOCKS
from gee_jax.studies.external import External
from gee_jax.studies.scenarios import expand, require_used, takes
from gee_jax.studies.study import Study
from gee_jax.sweep.targets import ContrastLike, Effect, Limit, Target, Truth


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


ContrastKey = list[float] | list[list[float]] | str | list[str]
TruthKey = float | list[float] | str


class TargetKeys(_Strict):
    contrast: ContrastKey | dict[str, ContrastKey]
    truth: TruthKey | dict[str, TruthKey] | None = None
    only: dict[str, object] = {}
    null: float = 0.0
    alternative: str = TWO_SIDED
    treatment: str | None = None


class Config(_Strict):
    generator: str
    cluster: str | None = None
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


Key = TypeVar("Key")
Value = TypeVar("Value")
# A config calls a system by its name in snake case: AugmentedGEE is augmented_gee.
SYSTEMS = {re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower(): getattr(models, name) for name in models.__all__}
SYSTEMS |= {"regression": Regression, "custom_regression": CustomRegression, "stack": stack, "external": External}
SYSTEMS |= {name: getattr(equations, own) for name, own in BLOCKS.items()}


class _UserFiles:
    """The user's Python files, each run once. They are not imported, so their functions travel to workers whole."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._files = folder, dict[Path, dict[str, object]]()

    def __call__(self, reference: str) -> Any:
        file, _, name = reference.strip().rpartition(":")
        if not file.endswith(".py"):
            raise DataError(f"{reference!r} should name something in a Python file, as in 'designs.py:generate'.")
        path = self._folder / file.replace("\\", "/")
        if not path.is_file():
            raise DataError(f"There is no file {path}. Paths are relative to the config.")
        if path not in self._files:
            self._files[path] = runpy.run_path(str(path), run_name="user_code")
        if name not in self._files[path]:
            raise unknown(f"name in {file}", name, (key for key in self._files[path] if not key.startswith("__")))
        return self._files[path][name]


def load_study(path: str, data: str | None = None) -> tuple[Study, Config]:
    text, notes = decode(read_bytes(path), Path(path).name)
    print_notes(notes)
    config, code = parse_config(text, Path(path).name), _UserFiles(Path(path).parent)
    generate = code(config.generator) if ":" in config.generator else choose("generator", config.generator, GENERATORS)
    if config.cluster is not None:
        if ":" not in config.generator:
            raise DataError("cluster is for a generator of your own that returns a DataFrame. Leave it out here.")
        generate = External(generate.fn if isinstance(generate, External) else generate, cluster=config.cluster)
    if config.scenario_name and config.grid is None:
        raise DataError("scenario_name applies only with a [grid].")
    expanded = expand(config.scenarios, config.grid, config.scenario_name)
    scenarios = {name: config.parameters | own for name, own in expanded.items()}

    prepare = code(config.prepare) if config.prepare else None
    if (prepare is None) != (data is None):
        needed = "This study is built on a data file. Give it with --data FILE."
        raise DataError(needed if prepare else "--data applies only to a config with a prepare function.")
    stated = {name: keys.truth for name, keys in config.targets.items() if keys.truth is not None}
    truths = {name: _by_estimator(partial(_truth, code), truth) for name, truth in stated.items()}
    every_truth = [
        each for truth in truths.values() for each in (truth.values() if isinstance(truth, dict) else [truth])
    ]
    users = [
        (generate.fn if isinstance(generate, External) else generate, 1),
        *([(prepare, 1)] if prepare else []),
        *((t, 0) for t in every_truth if callable(t)),
    ]
    named = [
        *_references(config.model or config.estimators),
        *(key for keys in config.targets.values() for key in keys.only),
    ]
    for own in scenarios.values():
        require_used(own, users, [*named, *(truth for truth in every_truth if isinstance(truth, str))])
    if prepare and data:
        table = read_table(data, request := Request())
        print_notes(request.notes)
        scenarios = {name: own | prepare(table, **takes(prepare, own, skip=1)) for name, own in scenarios.items()}

    contrasts = {name: _by_estimator(partial(_contrast, code), keys.contrast) for name, keys in config.targets.items()}

    def targets(**parameters: object) -> dict[str, Target]:
        chosen = (name for name, keys in config.targets.items() if _applies(keys, parameters))
        tests = {name: config.targets[name].model_dump(include={"null", "alternative", "treatment"}) for name in chosen}
        return {name: Target(contrasts[name], truths.get(name, Target.truth), **test) for name, test in tests.items()}

    def model(**parameters: object) -> Model | External | dict[str, Model | External]:
        if config.estimators is None:
            return _system(config.model, parameters, code)
        return {name: _system(keys, parameters, code) for name, keys in config.estimators.items()}

    options = config.model_dump(include={"level", "precision", "derivative"})
    study = _ConfiguredStudy(generate, model, targets, config.methods, scenarios, **options)
    study.keep_with_runs(text, None if config.grid is None else list(config.grid))
    return study, config


class _ConfiguredStudy(Study):
    def keep_with_runs(self, config: str, grid: list[str] | None) -> None:
        self._config, self._grid = config, grid


def _by_estimator(read: Callable[[Key], Value], given: Key | dict[str, Key]) -> Value | dict[str, Value]:
    return {name: read(each) for name, each in given.items()} if isinstance(given, dict) else read(given)


def _contrast(code: _UserFiles, given: ContrastKey) -> ContrastLike:
    if not isinstance(given, str):
        return given
    if (arguments := _arguments_of("Effect", given)) is not None:
        return Effect(*arguments)
    return code(given) if ".py:" in given else given


def _arguments_of(name: str, text: str) -> list[str] | None:
    """Of a call such as `Effect(arm, kind=ratio)`, which has one or two."""
    call = re.fullmatch(rf"\s*{name}\(([^,]+)(?:,\s*(?:\w+\s*=)?([^,]+))?\)\s*", text)
    return [each.strip().strip("'\"") for each in call.groups() if each] if call else None


def _truth(code: _UserFiles, given: TruthKey) -> Truth:
    if not isinstance(given, str):
        return given
    if (arguments := _arguments_of("Limit", given)) is not None:
        return Limit(arguments[0], *(int(each) if each.isdigit() else each for each in arguments[1:]))  # type: ignore[arg-type]
    if given.strip().casefold() == "none":
        return None
    if not given.startswith("$") and ".py:" not in given:
        raise DataError(
            f"A truth is a number, '$parameter', 'Limit(estimator)', 'none' or 'file.py:function', not {given!r}."
        )
    return given[1:] if given.startswith("$") else code(given)


def _applies(keys: TargetKeys, parameters: Mapping[str, object]) -> bool:
    return all(_parameter(name, parameters) == value for name, value in keys.only.items())


def _parameter(name: str, parameters: Mapping[str, object]) -> object:
    if name not in parameters:
        raise unknown("scenario parameter", name, parameters)
    return parameters[name]


def _references(value: object) -> Iterator[str]:
    if isinstance(value, Mapping):
        for item in value.values():
            yield from _references(item)
    elif isinstance(value, str) and value.startswith("$"):
        yield value[1:]


def _system(keys: object, parameters: Mapping[str, object], code: _UserFiles) -> System | Joint | External:
    """A value `"$name"` stands for that scenario parameter, and for a block `"file.py:name"` for a function."""
    if not isinstance(keys, Mapping) or "name" not in keys:
        raise DataError(f"A model needs a name: one of {listing(SYSTEMS, 30)}, or 'file.py:system'.")
    options = {
        key: _parameter(v[1:], parameters) if isinstance(v, str) and v.startswith("$") else v for key, v in keys.items()
    }
    name = str(options.pop("name"))
    make = code(name) if ":" in name else choose("model", name, SYSTEMS)
    if make is models.Joint or make is stack:
        parts = {part: _system(own, parameters, code) for part, own in options.items()}
        return stack(**parts) if make is stack else Joint(parts)  # type: ignore[arg-type]
    if make is models.Cox and "formula" in options:
        make = equations.Cox
    if make is External:
        if list(options) != ["function"]:
            raise DataError('The model external takes one key, as in function = "mixed.py:fit".')
        return External(code(str(options["function"])))
    valid = _option_names(make)
    for key in options:
        if key not in valid:
            raise unknown(f"key for the model {name}", key, ["name", *valid])
    if isinstance(make, type) and issubclass(make, DeclaredRegression):
        if "formula" not in options:
            raise DataError(f'The model {name} needs a formula, as in formula = "y ~ arm".')
        options = {key: _with_functions(value, code) for key, value in options.items()}
    return make(**options) if callable(make) else make


def _with_functions(value: object, code: _UserFiles) -> object:
    if isinstance(value, Mapping):
        return {key: _with_functions(each, code) for key, each in value.items()}
    return code(value) if isinstance(value, str) and re.search(r"\.py:\w+$", value) else value


def _option_names(make: Any) -> list[str]:
    if not callable(make):
        return []
    slots = inspect.signature(make.__init__ if make in (*SYSTEMS.values(), equations.Cox) else make).parameters.values()
    return [slot.name for slot in slots if slot.name != "self"]
