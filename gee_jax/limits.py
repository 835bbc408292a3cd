"""Limits on whatever grows faster than the data. Each is checked before the memory is taken."""

from gee_jax.errors import DataError

PAIRWISE_ROWS = 2_000  # in one cluster, where the work is on pairs of rows
TIME_POINTS = 30  # of an unstructured correlation
COEFFICIENTS = 2_000  # of one formula
_SURELY_FREE = 2**27


def require_memory(size: float, what: str, fix: str) -> None:
    if size <= _SURELY_FREE:
        return
    import psutil

    free = psutil.virtual_memory().available
    if size > free:
        raise DataError(
            f"{what} needs about {size / 1e9:,.1f} GB, over the limit of {free / 1e9:,.1f} GB now free. {fix}"
        )


def require_pairs_fit(largest: int, what: str, fix: str) -> None:
    if largest > PAIRWISE_ROWS:
        raise DataError(
            f"{what} works on every pair of rows, and is limited to {PAIRWISE_ROWS:,} rows in a cluster. "
            f"The largest has {largest:,}. {fix}"
        )
