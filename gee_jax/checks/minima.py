"""The gradient of a loss also vanishes at its maxima and saddle points."""

import numpy as np

from gee_jax.checks.subject import Subject
from gee_jax.engine.data_problem import DataProblem
from gee_jax.errors import ConvergenceError, listing


def require_minima(subject: Subject) -> None:
    if blocks := blocks_off_a_minimum(subject.problem, subject.linear.bread):
        raise ConvergenceError(
            f"The gradient of block {listing(blocks)} vanishes at a saddle point or a maximum of its loss, not at a "
            "minimum. Check the sign of the loss, or try another init or optimizer."
        )


def blocks_off_a_minimum(problem: DataProblem, bread: np.ndarray) -> list[str]:
    losses = (block for block in problem.blocks if block.is_loss)
    return [block.block.name for block in losses if not _is_positive_definite(bread[block.span, block.span])]


def _is_positive_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        return False
    return True
