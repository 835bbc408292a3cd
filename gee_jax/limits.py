"""Limits on whatever grows faster than the data. Each is checked before the memory is taken."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from gee_jax.errors import DataError

PAIRWISE_ROWS = 2_000  # in one cluster, where the work is on pairs of rows
TIME_POINTS = 30  # of an unstructured correlation, or of estimated local odds ratios
RESPONSE_LEVELS = 30  # of an ordinal or a nominal response
COEFFICIENTS = 2_000  # of one formula
_SURELY_FREE = 2**27
# For versions 2 and 1: the folder, the files of the limit and the use, and the name for cache that can be given up.
_CGROUPS = (
    ("/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def require_memory(size: float, what: str, fix: str) -> None:
    if size <= _SURELY_FREE:
        return
    if size > (free := free_memory()):
        raise DataError(
            f"{what} needs about {size / 1e9:,.1f} GB, over the limit of {free / 1e9:,.1f} GB now free. {fix}"
        )


def free_memory() -> int:
    return min(_free_memories())


def _free_memories() -> Iterator[int]:
    """The machine's, and what is left under each limit that a batch scheduler or a container has set."""
    import psutil

    yield psutil.virtual_memory().available
    if sys.platform == "linux":
        process = psutil.Process()
        memory = process.memory_info()
        for kind, used in ((psutil.RLIMIT_AS, memory.vms), (psutil.RLIMIT_DATA, memory.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield max(0, limit - used)
        with suppress(OSError):
            yield from _free_in_cgroups(Path("/proc/self/cgroup").read_text())


def _free_in_cgroups(memberships: str) -> Iterator[int]:
    entries = [line.split(":", 2) for line in memberships.splitlines()]
    own = [Path(path.lstrip("/")) for _, controllers, path in entries if not controllers or "memory" in controllers]
    for root, limit, used, cache in _CGROUPS:
        for folder in {Path(root) / level for path in own for level in (path, *path.parents)}:
            with suppress(OSError, ValueError):  # no such group, or a limit of "max"
                counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                free = int((folder / limit).read_text()) - int((folder / used).read_text()) + int(counts.get(cache, 0))
                yield max(0, free)


def require_pairs_fit(largest: int, what: str, fix: str) -> None:
    if largest > PAIRWISE_ROWS:
        raise DataError(
            f"{what} works on every pair of rows, and is limited to {PAIRWISE_ROWS:,} rows in a cluster. "
            f"The largest has {largest:,}. {fix}"
        )
