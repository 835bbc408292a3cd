"""What the accepted steps so far say about how the iteration will end."""

from types import ModuleType
from typing import NamedTuple

from jax import Array

from gee_jax.solver.trial import Move, Verdict

MOST_BLOCKED = 5
MOST_IDLE = 15
MOST_RUNAWAY = 20  # short of where a logistic tail rounds to zero and would pass for a root


class Tally(NamedTuple):
    steps: Array
    blocked: Array  # ever shorter steps against the edge of the domain, in a row
    runaway: Array
    idle: Array  # shortened steps that gained next to nothing
    last_length: Array


def no_steps(one: Array, xp: ModuleType) -> Tally:
    zero = xp.zeros((), xp.int32)
    return Tally(zero, zero, zero, zero, one)


def counting(tally: Tally, move: Move, verdict: Verdict, met_obstacle: Array) -> Tally:
    """The tally once this trial is accepted."""
    stuck = move.is_shortened & (verdict.left > 0.5)
    against_edge = met_obstacle & (move.length <= tally.last_length)
    return Tally(
        steps=tally.steps + ~move.is_start,
        blocked=stuck * (tally.blocked + against_edge),
        runaway=tally.runaway + verdict.runs_away,
        idle=tally.idle + (move.is_shortened & (verdict.left > 0.9)),
        last_length=move.length,
    )
