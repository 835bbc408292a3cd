"""What a covariance method is."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import Array
from jaxtyping import PyTree

from gee_jax.inference.matrices import Matrices, times_vectors
from gee_jax.inference.needs import Need
from gee_jax.inference.record import Chunk, Record


class Covariance:
    """All that tests, tables and sweeps know of a covariance method. Instances key compiled programs, so they are
    immutable and hashable."""

    needs: tuple[Need, ...] = ()
    default_df = "fg"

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

    def inputs(self, record: Record) -> PyTree:
        """What it needs beyond U_i and Ω_i, and free of the record's units. A caller may supply that instead."""
        return None

    def inputs_in(self, record: Record) -> PyTree:
        return (
            record.given[self] if self in record.given else record.once(("inputs", self), lambda: self.inputs(record))
        )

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


@dataclass(frozen=True)
class OnWholeStack(Named):
    """Its callers give it the record in which nuisance blocks have not been profiled out."""

    needs: tuple[Need, ...] = (Need.NUISANCE_SCORES,)
    default_df = "welch"
