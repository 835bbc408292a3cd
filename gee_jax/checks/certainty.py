"""Standard errors that are only rounding."""

from typing import NamedTuple, Self

import numpy as np

from gee_jax.checks.subject import Subject
from gee_jax.engine.linalg import epsilon
from gee_jax.solver.host import HostLinearization, point_on_host


class Resolution(NamedTuple):
    """How small a standard error the arithmetic can tell from zero."""

    scores: np.ndarray
    inverse: np.ndarray
    floor: np.ndarray  # for each parameter

    @classmethod
    def at(cls, flat: np.ndarray, linear: HostLinearization) -> Self:
        point = point_on_host(flat, linear)
        inverse = np.asarray(point.inverse)
        cancellation = 100 * epsilon() * np.abs(inverse) @ np.linalg.norm(linear.scores, axis=0)
        return cls(linear.scores, inverse, np.asarray(point.rounding) + cancellation)

    def is_zero(self, contrasts: np.ndarray) -> np.ndarray:
        """For each contrast, whether its sandwich standard error is."""
        influences = self.scores @ (contrasts @ self.inverse).T
        return np.sqrt(np.einsum("kq,kq->q", influences, influences)) <= np.abs(contrasts) @ self.floor


def zero_errors(flat: np.ndarray, linear: HostLinearization) -> np.ndarray:
    return Resolution.at(flat, linear).is_zero(np.eye(len(flat)))


def zero_standard_errors(subject: Subject) -> list[str]:
    zero = zero_errors(subject.flat, subject.linear) & subject.problem.layout.is_reported
    if not zero.any():
        return []
    return [
        f"In block {subject.blocks(zero)}, no cluster has any influence on {subject.terms(zero)}. The root may be "
        "degenerate, as when a parameter at zero switches its equations off: try another init. Or the function does "
        "not read its own row: take the data from its argument, not from a variable outside."
    ]
