"""A run folder's manifest, as version 2 whatever version it was written in."""

from typing import Any, TypedDict

from gee_jax.studies.description import UNNAMED, Description, cells_of, grid_of

FORMAT, VERSION = "gee-jax run", 2


class Manifest(TypedDict):
    format: str
    version: int
    study: Description
    config: str | None
    fingerprints: dict[str, str]  # by scenario, under these libraries
    libraries: dict[str, str]
    earlier_libraries: list[dict[str, str]]
    concerns: dict[str, list[str]]  # by scenario


def as_manifest(content: dict[str, Any]) -> Manifest:
    """From a file's JSON. Raises `ValueError`, `LookupError`, `TypeError` or `AttributeError` if it is none."""
    if content["version"] == 1:
        content = {"fingerprints": {}, "earlier_libraries": [], "concerns": {}, **content}
        content["study"] = _from_version_1(content["study"])
    manifest, study = Manifest(**{key: content[key] for key in Manifest.__annotations__}), content["study"]  # type: ignore[typeddict-item]
    truths = [cell.truth[0] for name in study["scenarios"] for cell in cells_of(study, name)]
    if not (
        set(study) >= set(Description.__annotations__) and 0 < study["level"] < 1 and all(t == t + 0 for t in truths)
    ):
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
    )


def _from_version_1(study: dict[str, Any]) -> dict[str, Any]:
    """It had one model, with the same methods in every scenario."""
    scenarios = {
        name: {
            "parameters": own["parameters"],
            "estimators": {UNNAMED: {"methods": study["methods"], "targets": own["targets"]}},
        }
        for name, own in study["scenarios"].items()
    }
    shared = {key: study[key] for key in ("seed", "level", "precision")}
    return {**shared, "settings": None, "grid": None, "scenarios": scenarios}
