"""The checks of a user's equations once they are solved, in the order that they run.

A check raises where the numbers can only be wrong, and otherwise returns its concerns in words.
"""

from collections.abc import Iterator, Sequence

from gee_jax.checks.candidate import Candidate
from gee_jax.checks.coupling import coupled_rows, outside_copies
from gee_jax.checks.moments import surplus_moments
from gee_jax.checks.probes import doubtful_operations, require_mask_is_honoured, require_sound_integers
from gee_jax.checks.resolution import Resolution
from gee_jax.checks.roots import (
    blocks_off_a_minimum,
    may_be_degenerate,
    remote_roots,
    require_minima,
    rival_roots,
    zero_standard_errors,
)
from gee_jax.checks.steps import hidden_steps
from gee_jax.checks.ties import large_steps
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.psi_problem import PsiProblem
from gee_jax.report.labels import leaf_keys, names_are_keys
from gee_jax.solver.host import Attempt

_SHOWN = 8


def check_equations(candidate: Candidate) -> Sequence[str]:
    """What holds wherever the solver stopped, and so may explain a failure."""
    if isinstance(candidate.problem, PsiProblem):  # it has no padding, and no trace
        return _lone_moments(candidate)
    require_mask_is_honoured(candidate)
    require_sound_integers(candidate)
    return [*doubtful_operations(candidate), *_lone_moments(candidate)]


class NeedsRefits(str):
    """A concern that refits remove, so that it need not be repeated under their tables."""


def check_root(candidate: Candidate) -> Sequence[str]:
    require_minima(candidate.problem.layout, candidate.linear.bread)
    checks = (
        _doubtful_names,
        zero_standard_errors,
        rival_roots,
        remote_roots,
        hidden_steps,
        _ties,
        _unmet_moments,
        outside_copies,
        _coupling,
    )
    return [concern for check in checks for concern in check(candidate)]


def notes_on_root(candidate: Candidate) -> Sequence[str]:
    """What deserves no warning. A wrong moment may be what the user set out to find."""
    return [
        f"Hansen's test rejects the moments of block {block.name!r} (p < 0.001), so its estimates may mean little. "
        "Some moments are wrong, or nearly follow from the others."
        for block in candidate.surplus
        if block.is_rejected and not block.is_unmet
    ]


def is_sound(problem: DataProblem, root: Attempt) -> bool:
    """False where a search for another root is worth its time."""
    zero = Resolution.at(root.flat, root.linear).zero_errors & problem.layout.is_reported
    return not (
        may_be_degenerate(problem, root, zero)
        or blocks_off_a_minimum(problem.layout, root.linear.bread)
        or any(block.is_unmet for block in surplus_moments(problem, root.flat))
    )


def _doubtful_names(candidate: Candidate) -> Iterator[str]:
    for block in candidate.problem.layout.blocks:
        if block.names is None or names_are_keys(block):
            continue
        pairs = list(zip(leaf_keys(block), block.names, strict=True))
        keys = {key for key, _ in pairs}
        if block.written_order is not None or any(name in keys and name != key for key, name in pairs):
            shown = ", ".join(f"{key} is {name!r}" for key, name in pairs[:_SHOWN]) + " …" * (len(pairs) > _SHOWN)
            yield (
                f"In block {block.name!r}, names follow the sorted keys of init, and not the order written: {shown}. "
                "Use the keys themselves as names, or write init and names in sorted order."
            )


def _ties(candidate: Candidate) -> list[str]:
    return list(map(NeedsRefits, large_steps(candidate)))


def _coupling(candidate: Candidate) -> list[str]:
    return [NeedsRefits(concern)] if (concern := coupled_rows(candidate)) else []


def _lone_moments(candidate: Candidate) -> list[str]:
    return [
        f"Some moment of block {block.name!r}, or a combination of them, is zero outside {candidate.places(alone)}. "
        "Its variance cannot be estimated, so the weights and standard errors are wrong. Drop that instrument or term."
        for block in candidate.surplus
        if (alone := block.lone_clusters).any()
    ]


def _unmet_moments(candidate: Candidate) -> list[str]:
    return [
        f"The moments of block {block.name!r} are far from holding at this root: J is {block.statistic:.4g}, and "
        f"cannot pass {block.clusters:,}. Give an init near the answer, or check the moments."
        for block in candidate.surplus
        if block.is_unmet
    ]
