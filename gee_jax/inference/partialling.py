"""Leverages that survive recombining the equations.

Adding a constant to the exposure in (z − ẑ)(y − θa) multiplies the stack by a matrix that depends on θ. The estimate
and the sandwich stay, but Ω_i gains a multiple of U_i. Ω̃_i is Ω_i less its regression on the whole stack's U_i, as in
Kleibergen's (2005) statistic, and has no such term. It makes tests of few clusters liberal, so it stands in only where
Ω_i gives a coefficient's variance to the clusters in shares that are far more often negative.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jax import Array

from gee_jax.engine.arrays import constant, if_needed, namespace
from gee_jax.engine.chunks import only
from gee_jax.engine.layout import Layout
from gee_jax.engine.linalg import cholesky, dots, epsilon, inverse, matmul
from gee_jax.engine.solution import Explained, Solution, fold_omegas, solved
from gee_jax.engine.whole_stack import Part
from gee_jax.inference.matrices import LowRank, between, gram
from gee_jax.inference.record import Record

_MOST_EXCESS = 0.5  # of Σ|w_i|/Σw_i under Ω_i over that under Ω̃_i


def judged(whole: Solution, low_rank: LowRank | None, coefficients: Array, part: Part) -> tuple[Array, Array]:
    """Whether one part's leverages are to use Ω̃_i, and if so its `regressors`. Otherwise those are zero.

    Args:
        whole: The solution that reports the whole stack.
        low_rank: As in `Record`.
        coefficients: The fit's own, as contrasts of that solution.
        part: One of its `own_parts`.
    """
    record, inside = Record(whole, low_rank), _inside(whole.layout, part)
    xp, contrasts = record.xp, record.scaled(coefficients) * inside[None, :]
    pulled = matmul(contrasts, gram(record.influence))
    shares = only(record.live, record.each(lambda chunk: between(contrasts, chunk.leverage, pulled)))

    def compared() -> tuple[Array, Array]:
        basis = _regressors(record, part)
        excess = (abs(shares) - abs(shares - matmul(basis, basis.T @ shares))).sum(0)
        switches = (_varies(record, contrasts) & (excess > _MOST_EXCESS * shares.sum(0))).any()
        return switches, xp.where(switches, basis, 0)

    neither = (xp.zeros((), bool), xp.zeros((len(shares), inside.sum()), shares.dtype))
    return if_needed(are_suspect(shares).any(), compared, neither)


def are_suspect(shares: Array) -> Array:
    """For each column of w_i, whether Ω̃_i could do so much better. Σ|w_i|/Σw_i is never below one."""
    return abs(shares).sum(0) > (1 + _MOST_EXCESS) * shares.sum(0)


def regressors(whole: Solution, low_rank: LowRank | None, part: Part) -> Array:
    return _regressors(Record(whole, low_rank), part)


def _regressors(record: Record, part: Part) -> Array:
    """Orthonormal columns that span one part's U_i.

    They are centred, so that Ω̃_i sums to A also under a penalty or a restriction. A cluster with a leverage of one
    keeps its Ω_i, without which it would pass for an ordinary one.
    """
    whole = record.solution
    inside = np.flatnonzero(_inside(whole.layout, part))
    xp, own = record.xp, slice(int(inside[0]), int(inside[-1]) + 1)
    rows = xp.eye(record.p)[own]
    alone = record.each(lambda chunk: chunk.has_leverage_one(rows).any(1))
    counted = record.live & ~alone & (whole.scores[:, own] != 0).any(1)
    # Unlike U_i, influences hide the rounding error of an equation that only defines a parameter.
    columns = only(counted, record.influence[:, own])
    columns = only(counted, columns - columns.sum(0, keepdims=True) / xp.maximum(counted.sum(), 1))
    lengths = xp.sqrt(constant(dots(columns.T, columns.T)))
    columns = columns / xp.where((lengths > 0) & _varies(record, rows), lengths, np.inf)[None, :]
    # With a ridge just above rounding, a column that depends on the others comes out as zero.
    return matmul(columns, inverse(cholesky(gram(columns) + epsilon() ** 0.8 * xp.eye(len(rows)))).T)


def _varies(record: Record, contrasts: Array) -> Array:
    """False where the influences cancel, and leave only rounding."""
    influence, scores = matmul(contrasts, record.influence.T), record.solution.scores.T
    terms = dots(abs(matmul(contrasts, record.to_influence)), record.xp.sqrt(dots(scores, scores))[None, :])
    return dots(influence, influence) > epsilon() * terms**2


def _inside(layout: Layout, part: Part) -> np.ndarray:
    return np.array([block.part == part for block in layout.blocks])[layout.owners[layout.reported]]


def explained_by(solution: Solution, bases: Sequence[tuple[Part, Array]]) -> Explained:
    """The regression of each part's Ω_i on its `regressors`. Profiling is linear, so any layout's Ω_i serve."""
    xp = namespace(solution.scores)
    basis = xp.concatenate([each for _, each in bases], axis=1)
    rows = np.concatenate([np.tile(_inside(solution.layout, part), (each.shape[1], 1)) for part, each in bases])

    def products(omegas: Array, own: tuple[Array, Array], fresh: Array) -> tuple[None, Array]:
        return None, own[0].T @ only(own[1] & fresh, omegas).reshape(len(omegas), -1)

    slopes = fold_omegas(solution, products, (basis, solution.sizes > 0))[1]
    return Explained(basis, slopes.reshape(len(rows), *solution.bread.shape) * rows[:, :, None])


def partialled(solution: Solution, explained: Explained) -> Solution:
    """With Ω̃_i in place of Ω_i."""
    if solution.stored_omegas is None:
        return replace(solution, solved=replace(solved(solution), explained=explained))
    return replace(solution, stored_omegas=explained.taken_from(solution.stored_omegas))
