"""Equations may have several roots, and a search from a poor start may end at any of them."""

import numpy as np

from gee_jax.checks.subject import Subject

_SHOWN = 4


def rival_roots(subject: Subject) -> list[str]:
    if not subject.other_roots:
        return []
    resolution, attracts = subject.resolution, _is_like_a_maximum(subject.linear.bread)
    for other in subject.other_roots:
        gap = np.abs(other.flat - subject.flat)
        apart = subject.problem.layout.is_reported & (gap > 0.1 * resolution.spread + 100 * resolution.floor)
        if apart.any() and (_is_like_a_maximum(other.linear.bread) or not attracts):
            values = ", ".join(
                f"{subject.labels[index]} is {other.flat[index]:.4g} and not {subject.flat[index]:.4g}"
                for index in np.flatnonzero(apart)[:_SHOWN]
            )
            return [
                f"Block {subject.blocks(apart)} has more than one root. In another, {values}. Give an init near the "
                "one that you mean."
            ]
    return []


def remote_roots(subject: Subject) -> list[str]:
    """A function that gives far rows no weight, such as Tukey's, has a root through any few of them."""
    if subject.other_roots is None:
        return []
    count, concerns = np.count_nonzero(subject.problem.sizes()), []
    for block in subject.problem.blocks:
        if 0 < (heard := np.count_nonzero(subject.linear.scores[:, block.span].any(1))) < 0.1 * count:
            concerns.append(
                f"Only {heard:,} of {count:,} clusters count in block {block.block.name!r} at this root, which may lie "
                "far from the data. Give an init near the answer."
            )
    return concerns


def _is_like_a_maximum(bread: np.ndarray) -> bool:
    """Beside a maximum of a likelihood, its other stationary points are no rivals."""
    return bool((np.linalg.eigvals(bread).real > 0).all())
