"""Solves block after block, each once those that it depends on are solved."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gee_jax.solver.host import HostEquations, HostLinearization

# Gives a root of some equations, or None.
Search = Callable[[HostEquations, np.ndarray], np.ndarray | None]


@dataclass(frozen=True)
class _Some:
    """Some of the equations in their own parameters, with the others held."""

    equations: HostEquations
    held: np.ndarray
    chosen: np.ndarray

    def whole(self, own: np.ndarray) -> np.ndarray:
        flat = self.held.copy()
        flat[self.chosen] = own
        return flat

    def linearize(self, flat: np.ndarray) -> HostLinearization:
        linear = self.equations.linearize(self.whole(flat))
        return HostLinearization(linear.scores[:, self.chosen], linear.bread[np.ix_(self.chosen, self.chosen)])

    def total(self, flat: np.ndarray) -> np.ndarray:
        return self.equations.total(self.whole(flat))[self.chosen]


def block_after_block(equations: HostEquations, start: np.ndarray, owners: np.ndarray, search: Search) -> np.ndarray:
    """Equations that are not yet finite wait, even within a block: a log ratio has no value until its means have."""
    flat, waiting = start, np.ones(len(start), bool)
    while waiting.any():
        linear = equations.linearize(flat)
        ready = waiting & np.isfinite(linear.scores).all(0)
        if not ready.any():
            break
        chosen = _first_in_order(linear.bread, ready, owners)
        if chosen.all():  # that is the whole problem again
            break
        some = _Some(equations, flat, chosen)
        if (root := search(some, flat[chosen])) is not None:
            flat = some.whole(root)
        waiting &= ~chosen
    return flat


def _first_in_order(bread: np.ndarray, ready: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The ready parameters of the block that depends on the fewest others, with those that it depends on."""
    members = ready[None, :] & (np.unique(owners[ready])[:, None] == owners[None, :])
    reaches = (members @ (bread != 0) @ members.T) | np.eye(len(members), dtype=bool)
    for _ in range(len(members).bit_length()):
        reaches = reaches @ reaches
    return reaches[reaches.sum(1).argmin()] @ members
