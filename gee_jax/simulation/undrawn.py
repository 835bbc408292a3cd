"""Finds the replicates whose data depend on a value that a sampler could not draw.

Such a NaN may be hidden, as by `y == 1`, or harmless, as in padding. Each replicate only notes whether one arose. If
so, a second program draws it again with numbers in its place, and sees whether any real row changes.
"""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jaxtyping import PyTree

from gee_jax.engine.binding import ModelData
from gee_jax.engine.clusters import Clusters
from gee_jax.engine.compilation import Compiled
from gee_jax.engine.jaxprs import Code, Rewrite, as_recorded, operations_in
from gee_jax.engine.linalg import epsilon
from gee_jax.engine.tracing import Traced, rewritten, uses
from gee_jax.engine.undrawn import is_mark
from gee_jax.errors import DataError, listing

if TYPE_CHECKING:
    from gee_jax.simulation.replicate import Draws

_AT_ONCE = 256


def _standing_in(value: float, operation: JaxprEqn, operands: list[Array]) -> list[Array]:
    return [jnp.where(jnp.isnan(operands[0]), value, operands[0])]


# Between them these give each answer to a comparison with 0, with 1 or with a threshold.
_STAND_INS = [Rewrite(is_mark, partial(_standing_in, value)) for value in (0.0, 1.0, 1e6, -1e6)]


def watched(generate: Traced, *arguments: PyTree) -> tuple[ModelData, dict[str, Array]]:
    """The data, and for each reason whether it may have left a value undrawn."""
    doubts = OrderedDict[str, Array]()  # JAX would sort a plain dict, and put causes after their effects

    def note(mark: JaxprEqn, flag: Array) -> None:
        doubts[mark.params["reason"]] = doubts.get(mark.params["reason"], False) | flag

    def rule(operation: JaxprEqn, operands: list[Array]) -> list[Array]:
        marks = list(filter(is_mark, operations_in([operation])))
        if marks and operation.primitive.name == "jit":
            inner = operation.params["jaxpr"]
            return Code.of(inner.jaxpr).run([*inner.consts, *operands], rule)
        for mark in marks:  # nothing can be seen inside a loop or a branch
            note(mark, jnp.isnan(operands[0]).any() if mark is operation else jnp.asarray(True))
        return as_recorded(operation, operands)

    return generate.trace_for(*arguments).run(rule, *arguments), doubts


def spoilt_among(draws: "Draws", indices: np.ndarray) -> np.ndarray:
    batches = (np.resize(indices[start:], _AT_ONCE) for start in range(0, len(indices), _AT_ONCE))
    return np.concatenate([_are_spoilt(draws, batch.astype(np.uint32)) for batch in batches])[: len(indices)]


def refuse_undrawn(draws: "Draws", replicate: int) -> None:
    if not uses(draws.generate, "undrawn"):
        return
    changed, doubts = jax.device_get(_evidence(draws, np.asarray(replicate, np.uint32)))
    if columns := [name for name, flag in changed.items() if flag]:
        reasons = " ".join(reason for reason, flag in doubts.items() if flag)
        raise DataError(f"The generator could not draw some rows of {listing(columns)} in this replicate. {reasons}")


@Compiled
def _are_spoilt(draws: "Draws", indices: Array) -> Array:
    return jax.lax.map(lambda index: jnp.stack(list(_changed_columns(draws, index).values())).any(), indices)


@Compiled
def _evidence(draws: "Draws", index: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    return _changed_columns(draws, index), draws.data_and_doubts(index)[1]


def _changed_columns(draws: "Draws", index: Array) -> dict[str, Array]:
    found = _real_values(draws.data(index))
    others = [_real_values(replace(draws, generate=rewritten(draws.generate, each)).data(index)) for each in _STAND_INS]
    same = partial(jnp.allclose, rtol=epsilon() ** 0.5, atol=epsilon() ** 0.5, equal_nan=True)
    return {name: ~jnp.stack([same(values, other[name]) for other in others]).all() for name, values in found.items()}


def _real_values(data: ModelData, prefix: str = "") -> dict[str, Array]:
    if isinstance(data, Mapping):
        return {key: each for part, own in data.items() for key, each in _real_values(own, f"{prefix}{part}.").items()}
    assert isinstance(data, Clusters)
    values = {f"{prefix}the mask": jnp.asarray(data.mask, float)}
    for name, column in data.columns.items():
        real = data.mask.reshape(*data.mask.shape, *[1] * (column.ndim - 2))
        values[prefix + name] = jnp.where(real, jnp.asarray(column, float), 0)
    return values
