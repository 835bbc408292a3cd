"""How many replicates a device computes side by side."""

from collections.abc import Mapping

import jax
import numpy as np

RUNS_AT_ONCE = 2  # on an accelerator: one computes while the other's results are read

_WIDEST = 65_536
_WORKING_COPIES = 200  # of a replicate's data, that differentiating it usually holds at most

Memory = Mapping[str, int] | None


def has_own_memory(device: jax.Device) -> bool:
    """A CPU is fastest one replicate at a time, since each then stops at its own last step. A GPU wants many."""
    return device.platform != "cpu"


def memory_of(device: jax.Device) -> Memory:
    return device.memory_stats()


def widest_that_fits(data_bytes: int, memory: Memory) -> int:
    """A first guess, from the size of one replicate's data."""
    return _power_of_two(_free(memory) // (_WORKING_COPIES * data_bytes))


def narrowed(width: int, compiled: jax.stages.Compiled, memory: Memory) -> int:
    """`width` if the compiler's own account of the program fits in memory, and otherwise a narrower one to try."""
    if (account := compiled.memory_analysis()) is None:
        return width
    needed = RUNS_AT_ONCE * (account.temp_size_in_bytes + account.output_size_in_bytes + account.argument_size_in_bytes)
    return min(width, _power_of_two(width * _free(memory) // needed))


def _free(memory: Memory) -> int:
    return (memory or {}).get("bytes_limit", 2**32) - (memory or {}).get("bytes_in_use", 0)


def _power_of_two(most: int) -> int:
    return 1 << (int(np.clip(most, 1, _WIDEST)).bit_length() - 1)
