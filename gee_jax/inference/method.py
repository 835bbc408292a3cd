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
    def trusts_the_mean(self) -> bool:
        """Whether it holds only if the residuals have mean zero whatever the covariates."""
        return self.name == "model"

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
        return self.summed(record, self.influences(record))

    def influences(self, record: Record) -> Array:
        """Each cluster's corrected influence, B T_i U_i."""
        return adjusted(record, self.parent)

    def summed(self, record: Record, influences: Array) -> Array:
        """The covariance that this method makes of any influences, one row for each cluster."""
        return influences.T @ influences

    def added_by(self, record: Record, contrasts: Array, shifts: Array) -> Array:
        """How the covariance of some contrasts grows when `shifts` are added to the clusters' influences on them.

        A method that trusts the model for the mean takes the two to be uncorrelated.
        """
        if self.trusts_the_mean:
            return shifts.T @ shifts
        own = self.influences(record) @ contrasts.T
        return self.summed(record, own + shifts) - self.summed(record, own)

    def adjustment(self, chunk: Chunk) -> Matrices | None:
        """T_i, acting on influences. None stands for I."""
        return None


class _Unadjusted(Covariance):
    def __reduce__(self) -> str:
        return "UNADJUSTED"  # it is known by identity


UNADJUSTED: Covariance = _Unadjusted()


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
    """A covariance given by one function of the record: `factor` for a multiple of a sandwich, or else `formula`.

    Attributes:
        label: Its name in tables.
        formula: Gives V. Without it, V is the sandwich of `like`.
        like: The method whose T_i is nearest to it.
        needs: What it needs of a solution.
        factor: Multiplies that sandwich, and with it the covariates' part of a marginal mean.
    """

    label: str
    formula: Callable[[Record], Array] | None = None
    like: Covariance = UNADJUSTED
    needs: tuple[Need, ...] = ()
    factor: Callable[[Record], Array] | None = None

    @property
    def deletes_clusters(self) -> bool:
        return self.like.deletes_clusters

    @property
    def name(self) -> str:
        return self.label

    def matrix(self, record: Record) -> Array:
        return super().matrix(record) if self.formula is None else self.formula(record)

    def summed(self, record: Record, influences: Array) -> Array:
        return super().summed(record, influences) * (1 if self.factor is None else self.factor(record))

    @property
    def parent(self) -> Covariance:
        return self.like


@dataclass(frozen=True)
class OnWholeStack(Named):
    """Its callers give it the record in which nuisance blocks have not been profiled out."""

    needs: tuple[Need, ...] = (Need.NUISANCE_SCORES,)
    default_df = "welch"
