"""All that tests, tables and sweeps know of a covariance or a df method. Users subclass those of custom.py instead."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Protocol, Self, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.solution import Solution
from gee_jax.inference.matrices import Matrices, gram, times_vectors
from gee_jax.inference.record import Chunk, Record
from gee_jax.inference.whitening import mean_models
from gee_jax.limits import PAIRWISE_ROWS
from gee_jax.tracing.compilation import Compiled
from gee_jax.types import Flags

T = TypeVar("T")
PADDING = 1.125  # the most that rounding adds to a number of clusters or of rows


class Need(Enum):
    """Each with the reason for refusing a solution that lacks it."""

    INFORMATION = (
        "it needs Ω_i to be the model's variance of U_i, which does not hold for this fit. Use a sandwich "
        "covariance with df='welch'. If it does hold for equations of your own, declare Equation(..., information=True)"
    )
    EQUATIONS = "it refits the equations, and this fit holds only their scores. Use 'jackknife_approx'"
    NUISANCE_SCORES = "it needs the scores of the nuisance blocks, and this fit holds only profiled ones. Use 'kc'"
    REGRESSION = (
        "it is defined on the residuals of one GEE or GLM, without sampling weights or derivative='exact'. "
        "Use 'kc_stack', which applies to any equation"
    )

    def is_met(self, solution: Solution) -> bool:
        match self:
            case Need.EQUATIONS:
                return solution.solved is not None
            case Need.NUISANCE_SCORES:
                return solution.solved is not None or bool(solution.layout.is_reported.all())
            case Need.REGRESSION:
                return bool(mean_models(solution))
        return solution.layout.has_information


class FitFacts(Protocol):
    """What a fit knows and a replicate does not: its counts and labels. `FitReader` in results/ explains each."""

    solution: Solution
    restriction: np.ndarray | None
    slots: np.ndarray
    sizes: np.ndarray
    clusters: int
    rows: int
    p: int

    def naming(self, flagged: Flags) -> str: ...
    def naming_terms(self, flagged: Flags) -> str: ...
    def remembered(self, cov: "CovarianceMethod", compute: Callable[[], T]) -> T: ...
    def in_batches(self, fn: Callable[[int], T], count: int, width: int, description: str) -> Iterator[T]: ...
    def as_shown(self, contrasts: np.ndarray) -> tuple[Solution, np.ndarray]: ...
    def has_common_visits(self) -> bool | None: ...
    def lag_order(self) -> tuple[np.ndarray, list[str]]: ...
    def crossing(self) -> PyTree: ...
    def strata(self, labels: Sequence[Hashable] | None, strata: Sequence[Hashable]) -> PyTree: ...
    def strata_notes(self, labels: Sequence[Hashable] | None, count: int) -> list[str]: ...


class CovarianceMethod:
    """The defaults are those of a sandwich. Instances key compiled programs, so they are immutable and hashable."""

    needs: tuple[Need, ...] = ()
    default_df = "fg"
    is_plain = False  # Σψ_iψ_i' over the fit's clusters, whether one way or several
    is_unbiased: bool | None = False  # under the working model. None where only its values can tell
    is_users = False  # it runs a user's code
    refits = False
    reads_scores = True
    on_whole_stack = False  # its callers give it the record in which nuisance blocks have not been profiled out
    deletes_clusters = False  # so it is undefined for contrasts that rest on one cluster
    allows_partialling = True  # Ω̃_i may stand in for Ω_i, though they are not a regression's
    trusts_the_mean = False  # it holds only if the residuals have mean zero whatever the covariates
    borrows_rank = False  # its rank may pass K − 1
    has_restricted_form = True  # as a score test needs
    needs_spare_clusters = False  # K > p
    factor_makes_errors: str | None = None  # "larger" or "smaller", where a factor does so as p grows
    allows_empty_slots = allows_any_width = True  # how a sweep may rearrange the clusters
    if_negative = "Use another covariance, such as 'md'."

    @property
    def name(self) -> str:
        return repr(self)

    @property
    def parent(self) -> "CovarianceMethod":
        """The method whose T_i this one's degrees of freedom use: itself, or else the nearest."""
        return SANDWICH

    @property
    def stack_form(self) -> "CovarianceMethod | None":
        """The same correction on the whole stack, if that has a name."""
        return None

    @property
    def corrects_leverage(self) -> bool:
        return self.deletes_clusters

    # Its formula, for NumPy's arrays or JAX's.

    def inputs(self, record: Record) -> PyTree:
        """What it needs beyond U_i and Ω_i, and free of the record's units. A fit supplies `inputs_for` instead."""
        return None

    def inputs_in(self, record: Record) -> PyTree:
        if self in record.given:
            return record.given[self]
        return record.once(("inputs", self), lambda: self.inputs(record))

    def adjustment(self, chunk: Chunk) -> Matrices | None:
        """T_i, acting on influences. None stands for I."""
        return None

    def influences(self, record: Record) -> Array:
        """Each cluster's corrected influence, B T_i U_i."""
        return adjusted(record, self.parent)

    def factor(self, record: Record) -> Array | None:
        """Multiplies the sandwich, and with it the covariates' part of a marginal mean."""
        return None

    def summed(self, record: Record, influences: Array) -> Array:
        """The covariance that this method makes of any influences, one row for each cluster."""
        return gram(influences) if (factor := self.factor(record)) is None else gram(influences) * factor

    def matrix(self, record: Record) -> Array:
        """V in the record's units."""
        return self.summed(record, self.influences(record))

    def added_by(self, record: Record, contrasts: Array, shifts: Array) -> Array:
        """How the covariance of some contrasts grows when `shifts` are added to the clusters' influences on them."""
        if self.trusts_the_mean:  # and so takes the two to be uncorrelated
            return gram(shifts)
        own = self.influences(record) @ contrasts.T
        return self.summed(record, own + shifts) - self.summed(record, own)

    def trouble(self, record: Record) -> Array | None:
        """Flags for `warnings` to put into words."""
        return None

    def frozen(self, solution: Solution) -> Self:
        """For a compiled program: what a user's code computes now, on solutions shaped like this one."""
        return self

    def afresh(self) -> "CovarianceMethod":
        """For a compiled program that cannot freeze it: one that equals no earlier use of a user's code."""
        return self

    # Its degrees of freedom.

    def df_refusal(self, df: "DfMethod") -> str | None:
        if df.is_designs:
            return "df='design' is for NeweyWest, Stratified and multiway clusters. Use df='clusters'."
        return None

    def df_basis(self, df: "DfMethod") -> "CovarianceMethod":
        """The covariance that the df method sees."""
        return self.parent

    def design_df(self, record: Record) -> Array:
        raise NotImplementedError

    def adjusted_rows(self, record: Record) -> PyTree:
        """Where it adjusts residuals in a way that no T_i can, the `AdjustedRows` of each group of clusters."""
        return None

    # When it is refused, and what it says.

    def refusal(self, solution: Solution) -> str | None:
        """Beyond `needs`, and judged without reading the solution's values."""
        return None

    def refusal_for(self, fit: FitFacts) -> str | None:
        return None

    def is_offered(self, fit: FitFacts, most_work: float) -> bool:
        """Whether `compare` and `calibrate` include it unasked. `most_work` limits Σn³."""
        return True

    def inputs_for(self, fit: FitFacts) -> PyTree:
        if type(self).inputs is CovarianceMethod.inputs:
            return None
        return fit.remembered(self, lambda: jax.device_get(_inputs(fit.solution, fit.restriction, self)))

    def matrix_for(self, fit: FitFacts, contrasts: np.ndarray) -> np.ndarray | None:
        """The contrasts' covariance, if the kernels are not to compute it."""
        return None

    def for_replicates(self, fit: FitFacts) -> Self:
        """For data sets like the fit's, whose clusters have no labels."""
        return self

    def warnings(self, fit: FitFacts, trouble: np.ndarray) -> list[str]:
        """Asked only if some flag is raised."""
        return []

    def cautions(self, has_steps: bool) -> list[str]:
        """What a fit or a Study warns of whatever the data."""
        return []

    def matrix_warnings(self, matrix: np.ndarray) -> list[str]:
        return []

    def notes(self, fit: FitFacts) -> list[str]:
        return []

    @cached_property
    def if_missing(self) -> str | None:
        """Why a variance may be NaN, and what to do. None where `warnings` has said it."""
        cause = "There may be too few clusters or rows for so many terms"
        if self.deletes_clusters:
            cause = "Some cluster has a leverage above one, so I − L_i has no real root"
        return f"{cause}. Use {'md_stack' if self.on_whole_stack else 'md'!r}."


@Compiled
def _inputs(solution: Solution, restriction: Array | None, cov: CovarianceMethod) -> PyTree:
    return cov.inputs(Record(solution, restriction=restriction))


class OfResiduals(CovarianceMethod):
    """One that reads a regression's residuals, and may need an n × n matrix for each cluster."""

    needs, allows_partialling = (Need.REGRESSION,), False

    def pairs_rows(self, solution: Solution) -> bool:
        return True

    def _too_long(self, solution: Solution, rows: float) -> str | None:
        if rows <= PAIRWISE_ROWS or not self.pairs_rows(solution):
            return None
        return (
            f"cov={self.name!r} needs a matrix over each cluster's rows here, and is limited to {PAIRWISE_ROWS:,} "
            "rows in a cluster. Use 'kc', which has no limit."
        )

    def refusal(self, solution: Solution) -> str | None:
        return self._too_long(solution, max(model.used.shape[1] for model in mean_models(solution)) / PADDING)

    def refusal_for(self, fit: FitFacts) -> str | None:
        return self._too_long(fit.solution, fit.sizes.max())

    def is_offered(self, fit: FitFacts, most_work: float) -> bool:
        return (fit.sizes.astype(float) ** 3).sum() <= most_work or not self.pairs_rows(fit.solution)


@dataclass(frozen=True)
class Sandwich(CovarianceMethod):
    name, is_plain = "sandwich", True


SANDWICH = Sandwich()


@dataclass(frozen=True)
class Auto(CovarianceMethod):
    """Holds the place until the kind of fit is known."""

    name, is_unbiased = "auto", None

    def df_refusal(self, df: "DfMethod") -> str | None:
        return None


AUTO = Auto()


def adjusted(record: Record, method: CovarianceMethod) -> Array:
    """B T_i U_i for each cluster."""

    def apply(chunk: Chunk, influence: Array) -> Array:
        adjustment = method.adjustment(chunk)
        return influence if adjustment is None else times_vectors(adjustment, influence)

    if method.is_plain:
        return record.influence
    method.inputs_in(record)  # what is first traced inside a loop over chunks cannot be kept
    return record.once(("adjusted", method), lambda: record.each(apply, record.influence))


@dataclass(frozen=True)
class DfMethod:
    """
    Attributes:
        label: Its name in tables.
        kernel: For a method that describes the spread of a sandwich variance. It takes what a call takes.
        count: For a method that only counts. With neither, the covariance counts for itself.
        needs: What it needs of a solution.
        needs_spare_clusters: A fit on which the count is not positive is refused.
        is_joint: It gives one number for all the contrasts, and assumes an unbiased covariance.
        fails_in_stacks: It takes Ω_i as a guide to the variance of U_i, without insisting that it is.
    """

    label: str
    kernel: Callable[..., Array] | None = None
    count: Callable[[Record | FitFacts], Array | int] | float | None = None
    needs: tuple[Need, ...] = ()
    needs_spare_clusters: bool = False
    is_joint: bool = False
    fails_in_stacks: bool = False
    is_users = False

    @property
    def name(self) -> str:
        return self.label

    @property
    def is_designs(self) -> bool:
        return self.kernel is None and self.count is None

    def frozen(self, solution: Solution) -> Self:
        return self

    def __call__(self, record: Record, cov: CovarianceMethod, contrasts: Array) -> Array:
        if self.kernel is not None:
            cov.inputs_in(record)  # before any loop over chunks
            return self.kernel(record, cov, contrasts)
        count = self.count(record) if callable(self.count) else self.count
        value = record.xp.asarray(cov.design_df(record) if count is None else count, float)
        return record.xp.full(len(contrasts), record.xp.where(value > 0, value, np.nan))
