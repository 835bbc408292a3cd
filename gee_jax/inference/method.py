"""What a covariance method is."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

from jax import Array

from gee_jax.engine.solution import Solution
from gee_jax.inference.matrices import Matrices, times_vectors
from gee_jax.inference.record import Chunk, Record


class Need(Enum):
    """What a method needs of a solution, with the reason for refusing one that lacks it."""

    INFORMATION = (
        "it needs Ω_i to be the model's variance of U_i, which does not hold for this fit. Use a sandwich "
        "covariance with df='fg'. If it does hold for equations of your own, declare Equation(..., information=True)"
    )
    EQUATIONS = "it refits the equations, and this fit holds only their scores. Use 'jackknife_approx'"

    def is_met(self, solution: Solution) -> bool:
        if self is Need.EQUATIONS:
            return solution.solved is not None
        return all(block.information for block in solution.layout.blocks if not block.nuisance)


class Covariance:
    """All that tests, tables and sweeps know of a covariance method. Instances key compiled programs, so they are
    immutable and hashable."""

    needs: tuple[Need, ...] = ()

    @property
    def name(self) -> str:
        return repr(self)

    @property
    def deletes_clusters(self) -> bool:
        """Whether it is undefined for contrasts that rest on one cluster."""
        return False

    @property
    def parent(self) -> "Covariance":
        """The method whose T_i this one's degrees of freedom use: itself, or else the nearest."""
        return UNADJUSTED

    def matrix(self, record: Record) -> Array:
        """V in the record's units."""
        raise NotImplementedError

    def adjustment(self, chunk: Chunk) -> Matrices | None:
        """T_i, acting on influences. None stands for I."""
        return None


UNADJUSTED = Covariance()


def adjusted(record: Record, method: Covariance) -> Array:
    """B T_i U_i for each cluster."""

    def apply(chunk: Chunk, influence: Array) -> Array:
        adjustment = method.adjustment(chunk)
        return influence if adjustment is None else times_vectors(adjustment, influence)

    if method is UNADJUSTED:
        return record.influence
    return record.once(("adjusted", method), lambda: record.each(apply, record.influence))


@dataclass(frozen=True)
class Named(Covariance):
    """A covariance given by one function of the record.

    Attributes:
        label: Its name in tables.
        formula: Gives V.
        like: The method whose T_i is nearest to it.
        needs: What it needs of a solution.
    """

    label: str
    formula: Callable[[Record], Array]
    like: Covariance = UNADJUSTED
    needs: tuple[Need, ...] = ()

    @property
    def deletes_clusters(self) -> bool:
        return self.like.deletes_clusters

    @property
    def name(self) -> str:
        return self.label

    def matrix(self, record: Record) -> Array:
        return self.formula(record)

    @property
    def parent(self) -> Covariance:
        return self.like
