"""Standard errors that are only rounding."""

from gee_jax.checks.subject import Subject


def zero_standard_errors(subject: Subject) -> list[str]:
    zero = subject.resolution.zero_errors & subject.problem.layout.is_reported
    if not zero.any():
        return []
    return [
        f"In block {subject.blocks(zero)}, no cluster has any influence on {subject.terms(zero)}. The root may be "
        "degenerate, as when a parameter at zero switches its equations off: try another init. Or the function does "
        "not read its own row: take the data from its argument, not from a variable outside."
    ]
