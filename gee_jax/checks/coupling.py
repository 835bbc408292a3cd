"""Rows that affect each other's equations, as in ranks and risk sets.

The sandwich takes U_i for all that ΣU_i loses without cluster i. Leaving clusters out shows what else it loses.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.checks.candidate import Candidate
from gee_jax.checks.probes import differ
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.joint_problem import JointProblem
from gee_jax.engine.problem import Problem
from gee_jax.engine.scores import BoundBlock
from gee_jax.engine.traced_system import users_traces
from gee_jax.errors import DataError
from gee_jax.solver.host import HostProblem
from gee_jax.tracing.compilation import Compiled

_MATERIAL = 0.04  # of a standard error
_FOLDS = (32, 256)  # the fewest and the most
_ROWS_IN_ALL_FOLDS = 2**17


@np.errstate(all="ignore")  # a smaller sample may have no value
def coupled_rows(candidate: Candidate) -> str | None:
    """Compares the sandwich with a one-step jackknife, both on the same random folds of the clusters."""
    problem, scores, resolution = candidate.problem, candidate.linear.scores, candidate.resolution
    if not (blocks := _sample_level(problem)):
        return None
    sizes, without = np.asarray(problem.sizes()), _scores_of_kept.given(problem)
    live, own = np.flatnonzero(sizes), np.isin(problem.layout.owners, [block.number for block in blocks])
    count = min(len(live), np.clip(_ROWS_IN_ALL_FOLDS // sizes.sum(), *_FOLDS))
    folds = np.array_split(np.random.default_rng(0).permutation(live), count)
    with_all = np.asarray(without(candidate.flat, sizes > 0))

    def change_in_the_rest(left_out: np.ndarray) -> np.ndarray:
        kept = sizes > 0
        kept[left_out] = False
        return (np.asarray(without(candidate.flat, kept)) - with_all)[kept]

    slack = np.finfo(scores.dtype).eps ** 0.5 * np.abs(with_all).max(0)
    if count < 2 or all((np.abs(change_in_the_rest(np.concatenate(folds[i::2]))) <= slack).all() for i in (0, 1)):
        return None
    plain = np.array([scores[fold].sum(0) for fold in folds])
    indirect = np.zeros_like(plain)
    indirect[:, own] = [change_in_the_rest(fold).sum(0) for fold in folds]
    if (usable := np.isfinite(indirect).all(1)).sum() < 2:
        return None
    plain, indirect, shares = plain[usable], indirect[usable], np.array([len(fold) for fold in folds])[usable]
    indirect -= np.outer(shares, indirect.sum(0) / shares.sum())  # what any cluster would do is no variance
    sandwich, whole = (np.linalg.norm(each @ resolution.inverse.T, axis=0) for each in (plain, plain - indirect))
    ratio = np.where(problem.layout.is_reported & (whole > resolution.floor), sandwich / whole, 1)
    # Even where the sandwich is right, the two differ by about a cluster's leverage.
    if not (affected := np.abs(np.log(ratio)) > _MATERIAL + min(0.25, 2 * len(ratio) / len(live))).any():
        return None
    worst = np.abs(np.log(ratio)).argmax()
    parts = np.linalg.norm(indirect * resolution.inverse[worst], axis=0)
    return (
        f"In block {candidate.blocks(parts > 0.1 * parts.max())}, rows affect each other's equations, as in ranks or "
        f"risk sets. The sandwich and its corrections miss that, so the standard error of {candidate.terms(affected)} "
        f"is too {'small' if ratio[worst] < 1 else 'large'}, by as much as {abs(ratio[worst] - 1):.0%}. "
        f"Use cov={refits_for(problem)!r}."
    )


def refits_for(problem: Problem) -> str:
    """The jackknife is not consistent for equations with steps."""
    return "bootstrap" if problem.has_steps else "jackknife"


def outside_copies(candidate: Candidate) -> Iterator[str]:
    """A function may set each row against a whole column that it reads from outside, where no refit can reach."""
    problem, rows = candidate.problem, int(sum(np.count_nonzero(group.mask) for group in candidate.problem.groups))
    # A sorted one is likely to be a grid, such as the event times.
    constants = [each for trace in users_traces(problem.system) for each in trace.constants if each.size == rows > 2]
    if not (constants := [each for each in constants if not (np.ravel(each) == np.sort(each, None)).all()]):
        return
    if candidate.resolution.zero_errors.all():  # it reads no row at all, which another check says
        return
    for name in (name for name, column in problem.groups[0].columns.items() if column.ndim == 2):
        values = np.sort(np.concatenate([np.asarray(each.columns[name])[each.mask] for each in problem.groups]))
        if copies := {id(each) for each in constants if np.array_equal(np.sort(each, None), values)}:
            moved = jax.tree.map(lambda leaf, ids=copies: _one_raised(leaf) if id(leaf) in ids else leaf, problem)
            changed = differ(candidate.linear.scores, HostProblem(moved).linearize(candidate.flat).scores)
            if changed.any(1).sum() > max(2, np.count_nonzero(problem.sizes()) / 10):
                yield (
                    f"Block {candidate.blocks(changed.any(0))} reads a copy of column {name!r} from outside. "
                    "Every covariance takes those values as fixed, and so is wrong. Take them from the rows of an "
                    "equation with level='sample', and use cov='jackknife'."
                )


def _one_raised(values: np.ndarray) -> np.ndarray:
    values = values.copy()
    values.flat[values.argmin()] = values.max()
    return values


def misplaced_rows(problem: Problem, flat: np.ndarray, *, resampling: bool) -> Iterator[str]:
    """Before refits. A jackknife masks rows where they stand, and `resampling` moves them. Both should agree."""
    if isinstance(problem, JointProblem):
        ends = np.cumsum([part.layout.size for part in problem.parts])
        for part, own in zip(problem.parts, np.split(flat, ends[:-1]), strict=True):
            yield from misplaced_rows(part, own, resampling=resampling)
    if not isinstance(problem, DataProblem) or not (blocks := _sample_level(problem)):
        return
    sizes = np.asarray(problem.sizes())
    kept = (sizes > 0) & (np.random.default_rng(0).random(len(sizes)) < 0.8)
    kept[np.flatnonzero(sizes)[0]] = False  # so that every other row moves
    try:
        closed_up, is_live = jax.device_get(_scores_of_drawn(problem, flat, 1 * kept))
    except DataError:  # written for one number of rows, which a bootstrap will say
        return
    in_place = np.asarray(_scores_of_kept.given(problem)(flat, kept))[kept]
    slack = np.finfo(in_place.dtype).eps ** 0.5 * np.abs(np.nan_to_num(in_place)).max(0, initial=0)
    with np.errstate(invalid="ignore"):
        moves = (np.abs(closed_up[is_live] - in_place) > slack).any(0)
    lengths = {sizes.sum(), sum(group.mask.size for group in problem.groups)}
    for block, own in zip(blocks, np.split(moves, np.cumsum([each.block.size for each in blocks])), strict=False):
        is_closure = any(lengths & {*each.shape} for trace in users_traces(block.equation) for each in trace.constants)
        if own.any() and is_closure and resampling:
            raise DataError(
                f"Block {block.block.name!r} reads an array with an entry for each row from a variable outside, which "
                "a bootstrap cannot resample. Put it in the data, and take it from the function's rows."
            )
        if own.any() and not is_closure:
            yield (
                f"Block {block.block.name!r} depends on where its rows stand. A jackknife masks rows in their place, "
                "and a bootstrap moves them, so this covariance may be wrong. Take lags, times and all other data "
                "from columns, and let the mask be false anywhere."
            )


def _sample_level(problem: DataProblem) -> list[BoundBlock]:
    """The user's own."""
    blocks = (block for block in problem.blocks if block.equation.level == "sample" and not block.is_assembled)
    return [block for block in blocks if users_traces(block.equation)]


def _sample_level_scores(problem: DataProblem, flat: Array) -> Array:
    parts = problem.layout.split(flat)
    return jnp.concatenate([problem.block_scores(block, parts) for block in _sample_level(problem)], axis=1)


@Compiled
def _scores_of_kept(problem: DataProblem, flat: Array, kept: Array) -> Array:
    return _sample_level_scores(problem.keeping(kept), flat)


@Compiled
def _scores_of_drawn(problem: DataProblem, flat: Array, counts: Array) -> tuple[Array, Array]:
    drawn = problem.repeating(counts, len(counts))
    return _sample_level_scores(drawn, flat), drawn.sizes() > 0
