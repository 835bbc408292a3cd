"""Finds the replicates whose data depend on a value that a sampler could not draw.

Such a NaN may be hidden, as by `y == 1`, or harmless, as in padding. Each replicate only notes whether one arose. If
so, a second program draws it again with numbers in its place, and sees whether any real row changes.
"""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Clusters
from gee_jax.engine.joint_problem import ModelData
from gee_jax.engine.linalg import epsilon
from gee_jax.errors import DataError, listing
from gee_jax.sweep.replicate import Draws
from gee_jax.tracing.compilation import Compiled
from gee_jax.tracing.marks import undrawn_as
from gee_jax.tracing.operations import SAMPLER
from gee_jax.tracing.traced import rewritten, uses

_AT_ONCE = 256
# Between them these give each answer to a comparison with 0, with 1 or with a threshold.
_STAND_INS = [undrawn_as(value) for value in (0.0, 1.0, 1e6, -1e6)]


def spoilt_among(draws: Draws, indices: np.ndarray) -> np.ndarray:
    batches = (np.resize(indices[start:], _AT_ONCE) for start in range(0, len(indices), _AT_ONCE))
    return np.concatenate([_are_spoilt(draws, batch.astype(np.uint32)) for batch in batches])[: len(indices)]


def refuse_undrawn(draws: Draws, replicate: int) -> None:
    if not uses(draws, SAMPLER):
        return
    changed, doubts = jax.device_get(_evidence(draws, np.asarray(replicate, np.uint32)))
    if columns := [name for name, flag in changed.items() if flag]:
        reasons = " ".join(reason for reason, flag in doubts.items() if flag)
        raise DataError(f"The generator could not draw some rows of {listing(columns)} in this replicate. {reasons}")


@Compiled
def _are_spoilt(draws: Draws, indices: Array) -> Array:
    return jax.lax.map(lambda index: jnp.stack(list(_changed_columns(draws, index).values())).any(), indices)


@Compiled
def _evidence(draws: Draws, index: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    return _changed_columns(draws, index), draws.data_and_doubts(index)[1]


def _changed_columns(draws: Draws, index: Array) -> dict[str, Array]:
    found = _real_values(draws.data(index))
    others = [_real_values(rewritten(draws, each).data(index)) for each in _STAND_INS]
    same = partial(jnp.allclose, rtol=epsilon() ** 0.5, atol=epsilon() ** 0.5, equal_nan=True)
    return {name: ~jnp.stack([same(values, other[name]) for other in others]).all() for name, values in found.items()}


def _real_values(data: ModelData, prefix: str = "") -> dict[str, Array]:
    if isinstance(data, Mapping):
        return {key: each for part, own in data.items() for key, each in _real_values(own, f"{prefix}{part}.").items()}
    assert isinstance(data, Clusters)
    columns = {prefix + name: only(data.mask, jnp.asarray(column, float)) for name, column in data.columns.items()}
    return {f"{prefix}the mask": jnp.asarray(data.mask, float), **columns}
