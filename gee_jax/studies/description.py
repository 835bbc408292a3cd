"""What identifies a study in its run folder."""

import hashlib
import json
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from gee_jax.errors import DataError, warn
from gee_jax.simulation.outcomes import Outcomes
from gee_jax.simulation.runner import Plan
from gee_jax.studies.folder import Folder

Json: TypeAlias = bool | int | float | str | list["Json"] | dict[str, "Json"] | None

_PROBES = 32


def plain(value: object) -> Json:
    """A value as JSON. Large arrays are hashed, and code is only named: `require_same_results` judges that."""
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


def require_same_study(folder: Folder, stored: Mapping[str, object], wanted: Mapping[str, object]) -> None:
    if (difference := _difference(stored, json.loads(json.dumps(wanted)), "")) is not None:
        raise _refusal(folder, difference)


def _difference(stored: object, wanted: object, path: str) -> str | None:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        order = list if path.endswith("targets") else sorted  # the order of targets is the order of stored rows
        if order(stored) != order(wanted):
            return f"{path} has {list(stored)}, not {list(wanted)}"
        found = (_difference(stored[key], wanted[key], f"{path}.{key}".lstrip(".")) for key in stored)
        return next(filter(None, found), None)
    if isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        return next(filter(None, (_difference(a, b, path) for a, b in zip(stored, wanted, strict=True))), None)
    close = isinstance(stored, float) and isinstance(wanted, float) and abs(stored - wanted) <= 1e-9 * abs(stored)
    return None if close or stored == wanted else f"{path} is {stored!r}, not {wanted!r}"


def require_same_results(folder: Folder, scenario: str, plan: Plan, stored: Outcomes) -> None:
    """Code cannot be compared, but what it does can: some stored replicates are run again.

    Numbers are compared where both runs succeeded, since a later release may correct whether a replicate fails.
    """
    stored = stored.before(stored.start + _PROBES)
    again, tolerance = plan.run(stored.start, stored.stop), 1e-6 if plan.x64 else 1e-2
    spread = np.nan_to_num(np.sqrt(stored.variance))
    same = np.isclose(again.estimate, stored.estimate, rtol=tolerance, atol=tolerance * spread, equal_nan=True)
    for name in ("variance", "df", "rejected", "covered"):
        same &= np.isclose(getattr(again, name), getattr(stored, name), rtol=tolerance, atol=0, equal_nan=True)
    succeeded, succeeds = stored.failure == 0, again.failure == 0
    compared, changed = succeeded & succeeds, (succeeded != succeeds).any(1)
    if not same[compared].all() or (changed.any() and not compared.any()):
        raise _refusal(folder, f"scenario {scenario!r} now gives other results, so its generator or model has changed")
    if changed.any():
        warn(
            f"Scenario {scenario!r}: of {len(changed)} stored replicates that were run again, {changed.sum()} now get "
            "another verdict on whether they fail. The rest agree. What is stored was left as it is, and new "
            "replicates follow today's rules. For the same rules throughout, run into a new folder."
        )


def _refusal(folder: Folder, reason: str) -> DataError:
    return DataError(f"{folder.path} holds a different study: {reason}. It was left untouched. Choose another folder.")
