"""Integer operations that NumPy refuses and JAX answers: an index out of range, and a negative power.

Each check runs the equations with another answer in just those cases. If U_i changes, they depend on one. So a read
that `where` or a mask discards is no fault.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode

from gee_jax.checks.subject import Subject
from gee_jax.engine.advice import NEGATIVE_POWER_ADVICE
from gee_jax.engine.clusters import Packed
from gee_jax.engine.compilation import Compiled
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.jaxprs import Rewrite, as_recorded, dtype_of
from gee_jax.engine.linalg import epsilon
from gee_jax.engine.tracing import rewritten, traces_in
from gee_jax.errors import DataError

INDEX_ADVICE = "Indices count from 0, so subtract 1 from codes that start at 1. To clamp on purpose, use jnp.clip."


def reads_out_of_range(subject: Subject) -> list[str]:
    changed = _changed_by(READS, subject)
    if not changed.any():
        return []
    return [
        f"Block {subject.blocks(changed.any(0))} reads at an index that is out of range, in "
        f"{subject.places(changed.any(1))}, where JAX takes the nearest entry or NaN. {INDEX_ADVICE}"
    ]


def dropped_writes(subject: Subject) -> list[str]:
    changed = _changed_by(_WRITES, subject)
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


def require_no_negative_powers(subject: Subject) -> None:
    if (changed := _changed_by(POWERS, subject)).any():
        raise DataError(
            f"Block {subject.blocks(changed.any(0))} raises an integer to a negative integer power, in "
            f"{subject.places(changed.any(1))}, which gives a meaningless number. {NEGATIVE_POWER_ADVICE}"
        )


def _changed_by(probe: Rewrite, subject: Subject) -> np.ndarray:
    """`[K, P]`: the scores that the probe changes."""
    problem = subject.problem
    if not any(trace.holds(probe) for trace in traces_in(problem.system)):
        return np.zeros(subject.linear.scores.shape, bool)
    before, after = map(np.asarray, _with_and_without(problem, subject.flat, probe))
    return differ(before, after)


def differ(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return ~np.isclose(before, after, rtol=epsilon() ** 0.5, atol=0, equal_nan=True)


@Compiled
def _with_and_without(problem: DataProblem, flat: Array, probe: Rewrite) -> list[Array]:
    flat = flat + 1e-3 * (1 + jnp.abs(flat)) * jnp.cos(jnp.arange(len(flat)))  # where nothing is zero by accident
    systems = (problem.system, rewritten(problem.system, probe))
    return [DataProblem.bind(system, Packed(problem.groups), problem.exact)[0].scores(flat) for system in systems]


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


def _shifts_an_exponent(operation: JaxprEqn) -> bool:
    """JAX writes a power of integers out as a loop over the exponent's bits. Nothing else shifts them this way."""
    return operation.primitive.name == "shift_right_logical" and dtype_of(operation.outvars[0]).kind == "i"


def _shift_otherwise(operation: JaxprEqn, operands: list[Array]) -> list[Array]:
    return [jnp.where(operands[0] < 0, 0, as_recorded(operation, operands)[0])]


READS = Rewrite(_is_unguarded_read, _read_otherwise)
POWERS = Rewrite(_shifts_an_exponent, _shift_otherwise)
_WRITES = Rewrite(_is_dropping_write, _write_otherwise)
