"""Fingerprints of what a scenario computes, and of the libraries that shape such a fingerprint."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from jax import Array

from gee_jax import __version__
from gee_jax.engine.digest import digest
from gee_jax.engine.trace import Outline, Trace
from gee_jax.engine.tracing import Frozen, Traced
from gee_jax.simulation.replicate import Fixed, Recipe
from gee_jax.solver.warm_start import Optimizer


def fingerprint_of(recipe: Recipe) -> str:
    """For a `Snapshot` of a recipe: its traces, the values that they read, and every setting."""
    optimizer = recipe.solver.optimizer
    return digest(list(_parts((recipe, optimizer and _first_steps(optimizer))))).text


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
