"""How a solve ended."""

from enum import IntEnum


class Status(IntEnum):
    """The value of `Solution.status`."""

    CONVERGED = 0
    NON_FINITE = 1
    SINGULAR = 2
    DIVERGED = 3
    OUT_OF_DOMAIN = 4
    NO_ROOT = 5
    STEP_LIMIT = 6

    @property
    def message(self) -> str:
        """What went wrong, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The equations vanish at the estimate.",
    Status.NON_FINITE: (
        "The equations or their derivatives are not finite at the starting value. Choose an init inside the domain, "
        "and guard the input of any log, root or division with jnp.where, not only its output."
    ),
    Status.SINGULAR: (
        "The bread is singular, so the equations do not determine every parameter. Remove redundant terms, centre "
        "covariates that lie far from zero, or try another init."
    ),
    Status.DIVERGED: (
        "The estimates keep growing, so there is no finite root in that direction. Try another init, or look for a "
        "term that the data say too little about."
    ),
    Status.OUT_OF_DOMAIN: (
        "The steps lead out of the region where the equations are finite. Choose a link or a parametrisation that "
        "keeps fitted values in range, or try another init."
    ),
    Status.NO_ROOT: (
        "No step brings the equations nearer to zero, so they may have no root. Check the equation, or try another "
        "init or an optimizer."
    ),
    Status.STEP_LIMIT: (
        "The step limit came before the equations vanished. Raise max_steps, or give a better init or an optimizer; "
        "if that does not help, they may have no root."
    ),
}
