"""An index out of range, which NumPy refuses and JAX answers."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode

from gee_jax.checks.probes import changed_by
from gee_jax.checks.subject import Subject
from gee_jax.engine.jaxprs import Rewrite, as_recorded, dtype_of

INDEX_ADVICE = "Indices count from 0, so subtract 1 from codes that start at 1. To clamp on purpose, use jnp.clip."


def reads_out_of_range(subject: Subject) -> list[str]:
    changed = changed_by(READS, subject)
    if not changed.any():
        return []
    return [
        f"Block {subject.blocks(changed.any(0))} reads at an index that is out of range, in "
        f"{subject.places(changed.any(1))}, where JAX takes the nearest entry or NaN. {INDEX_ADVICE}"
    ]


def dropped_writes(subject: Subject) -> list[str]:
    changed = changed_by(_WRITES, subject)
    for block in subject.problem.blocks:
        # Sending padded rows out of range is a common way to mask them.
        if block.equation.level == "sample" or (block.equation.level == "cluster" and subject.is_padded):
            changed[:, block.span] = False
    if not changed.any():
        return []
    return [
        f"Block {subject.blocks(changed.any(0))} writes at an index that is out of range, in "
        f"{subject.places(changed.any(1))}, and JAX drops the value. {INDEX_ADVICE}"
    ]


def _is_unguarded_read(operation: JaxprEqn) -> bool:
    if operation.primitive.name != "gather":
        return operation.primitive.name == "dynamic_slice"
    mode, fill, dtype = operation.params["mode"], operation.params["fill_value"], dtype_of(operation.outvars[0])
    if mode != GatherScatterMode.FILL_OR_DROP:
        return mode != GatherScatterMode.CLIP
    return fill is None or np.isnan(fill) or (jnp.issubdtype(dtype, jnp.signedinteger) and fill == jnp.iinfo(dtype).min)


def _read_otherwise(operation: JaxprEqn, operands: list[Array]) -> list[Array]:
    (value,), (table, *indices) = as_recorded(operation, operands), operands
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
        return [value]
    if operation.primitive.name == "gather":
        filling = operation.replace(
            params={**operation.params, "mode": GatherScatterMode.FILL_OR_DROP, "fill_value": 0}
        )
        in_range = as_recorded(filling, [jnp.ones(table.shape, jnp.int32), *indices])[0] == 1
    else:  # a wider window is clamped by design
        axes = zip(indices, table.shape, operation.params["slice_sizes"], strict=True)
        in_range = jnp.array([(index >= 0) & (index < size) for index, size, width in axes if width == 1]).all()
    other = ~value if value.dtype == bool else (2 * jnp.nan_to_num(value) + 1).astype(value.dtype)
    return [jnp.where(in_range, value, other)]


def _is_dropping_write(operation: JaxprEqn) -> bool:
    return operation.primitive.name.startswith("scatter") and operation.params["mode"] == GatherScatterMode.FILL_OR_DROP


def _write_otherwise(operation: JaxprEqn, operands: list[Array]) -> list[Array]:
    return as_recorded(operation.replace(params={**operation.params, "mode": GatherScatterMode.CLIP}), operands)


READS = Rewrite(_is_unguarded_read, _read_otherwise)
_WRITES = Rewrite(_is_dropping_write, _write_otherwise)
