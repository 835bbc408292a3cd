"""The ways in which treatments could have been allocated. Each is a row of codes, and the observed one comes first."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from gee_jax.limits import require_memory

_TOO_MANY = 10**15  # to be worth counting


class Allocations(NamedTuple):
    """
    Attributes:
        rows: `[allocations, clusters]`.
        possible: How many there are in all, or infinity if they are past counting.
        are_all: Otherwise those after the first were drawn at random.
    """

    rows: np.ndarray
    possible: float
    are_all: bool = False


def rearrangements(observed: np.ndarray, strata: np.ndarray, resamples: int, seed: int) -> Allocations:
    """Those that keep each stratum's treatments: all if they are no more than `resamples`, or else so many draws."""
    order = np.argsort(strata, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)
    observed = observed.astype(np.min_scalar_type(observed.max()))
    counts = [tuple(np.unique(observed[own], return_counts=True)[1].tolist()) for own in members]
    possible = _count(counts)
    length = min(possible, resamples + 1)
    require_memory(3 * length * observed.nbytes, "This permutation test", "Use fewer resamples.")
    if possible > resamples:
        rows, rng = np.tile(observed, (resamples + 1, 1)), np.random.default_rng(seed)
        for own in members:
            rows[1:, own] = rng.permuted(rows[1:, own], axis=1)
        return Allocations(rows, possible)
    rows, rest = np.empty((int(possible), len(observed)), observed.dtype), np.arange(int(possible))
    for own, sizes in zip(members, counts, strict=True):
        rest, place = np.divmod(rest, len(orders := _orders(sizes)))
        rows[:, own] = np.unique(observed[own])[orders[place]]
    return among(observed, rows, resamples, seed)


def among(observed: np.ndarray, allowed: np.ndarray, resamples: int, seed: int) -> Allocations:
    """From a list that holds the observed one."""
    if len(allowed) > resamples:
        drawn = allowed[np.random.default_rng(seed).integers(len(allowed), size=resamples)]
        return Allocations(np.vstack([observed, drawn]), len(allowed))
    others = np.delete(allowed, (allowed == observed).all(1).argmax(), axis=0)
    return Allocations(np.vstack([observed, others]), len(allowed), are_all=True)


def _count(counts: list[tuple[int, ...]]) -> float:
    logs = sum(math.lgamma(sum(sizes) + 1) - sum(math.lgamma(size + 1) for size in sizes) for sizes in counts)
    if logs > math.log(_TOO_MANY):
        return math.inf
    return math.prod(math.comb(sum(sizes[place:]), size) for sizes in counts for place, size in enumerate(sizes))


@functools.lru_cache(maxsize=16)
def _orders(sizes: tuple[int, ...]) -> np.ndarray:
    """Every distinct order of so many 0s, 1s and so on."""
    if len(sizes) == 1:
        return np.zeros((1, sizes[0]), np.uint8)
    later, places = _orders(sizes[1:]) + 1, list(itertools.combinations(range(sum(sizes)), sizes[0]))
    orders = np.zeros((len(places), len(later), sum(sizes)), np.uint8)
    for order, zeros in zip(orders, places, strict=True):
        order[:, np.delete(np.arange(sum(sizes)), zeros)] = later
    return orders.reshape(-1, sum(sizes))
