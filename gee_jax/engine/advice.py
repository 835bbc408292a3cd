"""Turns JAX's complaints about a user's function into advice that names the block."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from gee_jax.engine.clusters import UnknownColumnError
from gee_jax.errors import DataError

FLOAT_ADVICE = "Make the base a float, as in 2.0 ** -row['lag'] or (1.0 * row['n']) ** 4."
CARET_ADVICE = "In Python ^ is 'exclusive or'. For a power write **, as in row['x'] ** 2."
_AS_IT_IS = "Or keep NumPy, and give gj.from_psi a function of theta that returns equations × rows."


class BooleanArithmeticError(DataError):
    """A function did arithmetic that JAX refuses on true and false."""


@contextmanager
def explaining(block: str) -> Iterator[None]:
    try:
        yield
    except UnknownColumnError as error:
        raise UnknownColumnError(error.name, error.available, f"Block {block!r}: ") from None
    except DataError as error:
        raise DataError(f"Block {block!r}: {error}") from None
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise DataError(
            f"Block {block!r} branches in Python on data or parameters, or converts them to Python numbers. "
            f"Use jnp.where(condition, a, b) in place of if, and jax.numpy in place of math. {_AS_IT_IS}"
        ) from error
    except jax.errors.TracerArrayConversionError as error:
        raise DataError(
            f"Block {block!r} passes data or parameters to NumPy. Use jax.numpy instead, and look values up in a "
            f"jnp.array. {_AS_IT_IS}"
        ) from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise DataError(f"Block {block!r} selects rows by a mask. Use jnp.where(mask, values, 0) instead.") from error
    except (TypeError, ValueError, IndexError) as error:
        raise _advice(block, str(error).rstrip(".")) from error


def _advice(block: str, complaint: str) -> DataError:
    if complaint.startswith("xor does not accept"):
        return DataError(f"Block {block!r} applies ^ to numbers. {CARET_ADVICE}")
    if "does not accept dtype bool" in complaint or "boolean subtract" in complaint:
        return BooleanArithmeticError(
            f"Block {block!r} subtracts or negates booleans. Make them numbers first, as in 1.0 * (row['y'] > 0)."
        )
    if "negative powers" in complaint:
        return DataError(f"Block {block!r} raises an integer to a negative power. {FLOAT_ADVICE}")
    if "Indexer must have integer" in complaint:
        return DataError(
            f"Block {block!r} uses a float as an index. A column with missing values arrives as floats. Drop or "
            "replace those, and index with .astype(int)."
        )
    return DataError(
        f"Block {block!r} failed: {complaint}. Check the shapes of init and of the columns. "
        "A row-level function takes (theta, row), and the others (theta, rows, mask)."
    )
