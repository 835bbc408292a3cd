"""Whether a root is the estimate: a minimum of any loss, without a rival, and with errors above rounding."""

from collections.abc import Iterator

import numpy as np

from gee_jax.checks.candidate import Candidate
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.layout import Layout
from gee_jax.errors import ConvergenceError, listing
from gee_jax.solver.host import Attempt, HostProblem
from gee_jax.solver.point import off_a_minimum

_SHOWN = 4
_NEAR, _FAR = (0.03, 0.4), (3.0, 1e3, 1e9)  # in units of 1 + |θ|


def require_minima(layout: Layout, bread: np.ndarray) -> None:
    if blocks := blocks_off_a_minimum(layout, bread):
        raise ConvergenceError(
            f"The gradient of block {listing(blocks)} vanishes at a saddle point or a maximum of its loss, not at a "
            "minimum. Check the sign of the loss, or try another init or optimizer."
        )


def blocks_off_a_minimum(layout: Layout, bread: np.ndarray) -> list[str]:
    return [name for name, flag in off_a_minimum(layout, bread).items() if flag]  # type: ignore[arg-type]


def rival_roots(candidate: Candidate) -> Iterator[str]:
    resolution, bread = candidate.resolution, candidate.linear.bread
    for other in candidate.other_roots or ():
        gap = np.abs(other.flat - candidate.flat)
        apart = candidate.problem.layout.is_reported & (gap > 0.1 * resolution.spread + 100 * resolution.floor)
        if apart.any() and (_is_like_a_maximum(other.linear.bread) or not _is_like_a_maximum(bread)):
            values = ", ".join(
                f"{candidate.labels[index]} is {other.flat[index]:.4g} and not {candidate.flat[index]:.4g}"
                for index in np.flatnonzero(apart)[:_SHOWN]
            )
            yield (
                f"Block {candidate.blocks(apart)} has more than one root. In another, {values}. Give an init near the "
                "one that you mean."
            )
            return


def _is_like_a_maximum(bread: np.ndarray) -> bool:
    """Beside a maximum of a likelihood, its other stationary points are no rivals."""
    return bool((np.linalg.eigvals(bread).real > 0).all())


def remote_roots(candidate: Candidate) -> Iterator[str]:
    """A function that gives far rows no weight, such as Tukey's, has a root through any few of them."""
    if candidate.other_roots is None:
        return
    count = np.count_nonzero(candidate.problem.sizes())
    for block in candidate.problem.blocks:
        if 0 < (active := np.count_nonzero(candidate.linear.scores[:, block.span].any(1))) < 0.1 * count:
            yield (
                f"Only {active:,} of {count:,} clusters count in block {block.block.name!r} at this root, which may "
                "lie far from the data. Give an init near the answer."
            )


def zero_standard_errors(candidate: Candidate) -> Iterator[str]:
    if (zero := candidate.resolution.zero_errors & candidate.problem.layout.is_reported).any():
        cause = "That is as it should be for a known value, such as a risk at time 0. Otherwise the function may"
        if may_be_degenerate(candidate.problem, candidate.attempt, zero):
            cause = (
                "The root may be degenerate, as when a parameter at zero switches its equations off: try another init. "
                "Or the function may"
            )
        yield (
            f"In block {candidate.blocks(zero)}, no cluster has any influence on {candidate.terms(zero)}. {cause} not "
            "read its own row: take the data from its argument, not from a variable outside."
        )


def may_be_degenerate(problem: DataProblem, root: Attempt, zero: np.ndarray) -> bool:
    """Whether another root might give an error to the `zero` parameters, which have none at this one.

    It cannot if each one's equation slopes the same way in that parameter, wherever it and the others are.
    """
    if not zero.any():
        return False
    host, signs = HostProblem(problem), np.sign(root.linear.bread.diagonal()[zero])

    def agreement(moving: np.ndarray | bool, distances: tuple[float, ...]) -> np.ndarray:
        step = moving * (1 + np.abs(root.flat))
        breads = (host.linearize(root.flat + way * distance * step).bread for distance in distances for way in (1, -1))
        return signs * np.sign([bread.diagonal()[zero] for bread in breads])

    # Far away a slope may underflow or have no value, which says nothing.
    is_steady = (agreement(zero, _NEAR) > 0).all() and not any(
        (agreement(each, _FAR) < 0).any() for each in (zero, True)
    )
    return not is_steady
