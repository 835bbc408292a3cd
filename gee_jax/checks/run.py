"""The checks of a user's equations once they are solved, in the order that they run.

A check raises where the numbers can only be wrong, and otherwise returns its concerns in words.
"""

from collections.abc import Sequence

from gee_jax.checks.arithmetic import (
    boolean_products,
    carets_on_integers,
    missing_taken_as_a_value,
    require_sound_integers,
)
from gee_jax.checks.certainty import zero_standard_errors
from gee_jax.checks.indexing import dropped_writes, reads_out_of_range
from gee_jax.checks.masking import require_mask_is_honoured
from gee_jax.checks.minima import blocks_off_a_minimum, require_minima
from gee_jax.checks.moments import doubtful_moments, lone_moments, surplus_moments, unmet_moments
from gee_jax.checks.names import doubtful_names
from gee_jax.checks.resolution import Resolution
from gee_jax.checks.rivals import remote_roots, rival_roots
from gee_jax.checks.steps import hidden_steps
from gee_jax.checks.subject import Subject
from gee_jax.engine.data_problem import DataProblem
from gee_jax.solver.host import Attempt


def check_equations(subject: Subject) -> Sequence[str]:
    """What holds wherever the solver stopped, and so may explain a failure."""
    require_mask_is_honoured(subject)
    require_sound_integers(subject)
    checks = (reads_out_of_range, dropped_writes, missing_taken_as_a_value, boolean_products, carets_on_integers)
    return [
        *(concern for check in checks for concern in check(subject)),
        *lone_moments(subject.surplus, subject.places),
    ]


def check_root(subject: Subject) -> Sequence[str]:
    require_minima(subject.problem.layout, subject.linear.bread)
    checks = (doubtful_names, zero_standard_errors, rival_roots, remote_roots, hidden_steps)
    return [
        *(concern for check in checks for concern in check(subject)),
        *unmet_moments(subject.surplus, subject.problem),
    ]


def notes_on_root(subject: Subject) -> Sequence[str]:
    """What deserves no warning. A wrong moment may be what the user set out to find."""
    return doubtful_moments(subject.surplus, subject.problem)


def is_sound(problem: DataProblem, root: Attempt) -> bool:
    """False where a search for another root is worth its time."""
    degenerate = Resolution.at(root.flat, root.linear).zero_errors[problem.layout.is_reported].any()
    return not (
        degenerate
        or blocks_off_a_minimum(problem.layout, root.linear.bread)
        or unmet_moments(surplus_moments(problem, root.flat), problem)
    )
