"""Covariances for clusters that were not drawn independently: in a series, in strata, or crossed with each other."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from gee_jax.engine.arrays import sums_by
from gee_jax.engine.chunks import only
from gee_jax.errors import DataError, counted, listing, whole_number
from gee_jax.inference.contract import CovarianceMethod, DfMethod, FitFacts
from gee_jax.inference.matrices import gram, is_indefinite
from gee_jax.inference.record import Record
from gee_jax.tracing.digest import Digest, digest
from gee_jax.tracing.traced import Fingerprinted


class FromDesign(CovarianceMethod):
    """The df kernels take clusters to be independent, so these count their own degrees of freedom."""

    default_df, allows_empty_slots = "design", False

    def df_refusal(self, df: DfMethod) -> str | None:
        if df.is_users or not (df.kernel or callable(df.count)):
            return None
        return (
            f"df={df.name!r} does not apply: it takes the clusters to be independent draws, and this "
            "covariance does not. Leave df out for the design's own, or use df='normal' or a number."
        )

    def df_basis(self, df: DfMethod) -> CovarianceMethod:
        return self


@dataclass(frozen=True)
class NeweyWest(FromDesign):
    """Newey and West's (1987) covariance: Σψ_iψ_i', plus the products l apart with weight 1 − l/(lags + 1).

    Clusters go in the order of their labels, and rows without a cluster in the order of the table. With periods as
    clusters it is Driscoll and Kraay's (1998). Its df are K − 1.

    Args:
        lags: The greatest lag, counted in clusters. It must be less than their number.

    Examples:
        >>> import gee_jax as gj
        >>> gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}).se(gj.NeweyWest(lags=1)).round(3).to_dict()
        {'Intercept': 1.269}
    """

    lags: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "lags", whole_number("lags", self.lags, 0))

    def inputs(self, record: Record) -> Array:
        """The slots in order, with empty ones last or left out."""
        return record.xp.argsort(~record.live, stable=True)

    def inputs_for(self, fit: FitFacts) -> np.ndarray:
        return fit.lag_order()[0]

    def notes(self, fit: FitFacts) -> list[str]:
        return fit.lag_order()[1]

    def refusal_for(self, fit: FitFacts) -> str | None:
        if self.lags < fit.clusters:
            return None
        return f"{self.name} needs more clusters than lags, but there are {fit.clusters:,}. Use fewer lags."

    def summed(self, record: Record, influences: Array) -> Array:
        # Rows l apart share lags + 1 − l of the windows of lags + 1 rows.
        xp, window = record.xp, min(self.lags, len(record.live)) + 1
        running = xp.pad(influences[self.inputs_in(record)], ((window, window), (0, 0))).cumsum(0)
        return xp.where(self.lags < record.clusters, gram(running[window:] - running[:-window]) / window, np.nan)

    def design_df(self, record: Record) -> Array:
        return record.clusters - 1


@dataclass(frozen=True, repr=False)
class Stratified(FromDesign, Fingerprinted):
    """Binder's (1983) covariance for clusters sampled within strata, with replacement.

    Each ψ_i is centred within its stratum h, whose sum of squares is multiplied by K_h/(K_h − 1). Its df are K − H.
    A cluster whose rows were all dropped, or have no weight, counts in K_h with ψ_i = 0, and not in the df.

    Args:
        strata: A dict or a Series from cluster labels to strata, such as `data.groupby("clinic")["region"].first()`.
            Where the clusters are the rows, or are numbered 0, 1, … as in a `Study`, a list of their strata serves too.

    Examples:
        >>> import gee_jax as gj
        >>> pups = gj.datasets.load("rat_pups")
        >>> by_dose = gj.Stratified(pups.groupby("litter")["dose"].first())
        >>> gj.gee("weight ~ sex", pups, cluster="litter").se(by_dose).round(3).to_dict()
        {'Intercept': 0.071, 'sex[T.male]': 0.092}
    """

    labels: tuple[Hashable, ...] | None
    strata: tuple[Hashable, ...]
    emptied: tuple[int, ...]  # for each cluster of a list, how many of its stratum have no rows

    def __init__(self, strata: Mapping[Hashable, Hashable] | ArrayLike) -> None:
        pairs = strata.items() if hasattr(strata, "items") else None
        if isinstance(strata, str) or not isinstance(strata, Iterable) or getattr(strata, "ndim", 1) != 1:
            raise DataError(
                "Stratified needs each cluster's stratum, as in Stratified(data.groupby('clinic')['region'].first())."
            )
        given = list(enumerate(strata) if pairs is None else pairs)
        labels = None if pairs is None else tuple(label for label, _ in given)
        vars(self).update(labels=labels, strata=tuple(_plain(stratum) for _, stratum in given), emptied=())

    def __repr__(self) -> str:
        return f"Stratified({counted(len(set(self.strata) - {None}), 'stratum', 'strata')})"

    def __hash__(self) -> int:
        return len(self.strata)  # it is looked up often, and may hold a label for each of a million rows

    @cached_property
    def fingerprint(self) -> Digest:
        return digest(repr((self.labels, self.strata)))

    def inputs(self, record: Record) -> "Strata":
        numbers = record.xp.asarray(stratum_numbers(self.labels, self.strata, range(len(record.live))))
        return Strata(numbers, record.xp.asarray(self.emptied) if self.emptied else 0 * numbers)

    def inputs_for(self, fit: FitFacts) -> "Strata":
        return fit.strata(self.labels, self.strata)

    def for_replicates(self, fit: FitFacts) -> Self:
        numbers, emptied = (each[fit.slots] for each in self.inputs_for(fit))
        vars(by_position := type(self)(numbers)).update(emptied=tuple(emptied.tolist()))
        return by_position

    def notes(self, fit: FitFacts) -> list[str]:
        return fit.strata_notes(self.labels, len(self.strata))

    def summed(self, record: Record, influences: Array) -> Array:
        xp, (stratum, emptied) = record.xp, self.inputs_in(record)
        totals = sums_by(stratum, xp.column_stack([record.live, influences]))[stratum]
        counts = totals[:, :1] + emptied[:, None]
        means, inflation = totals[:, 1:] / counts, counts / xp.where(counts > 1, counts - 1, np.nan)
        # The live clusters of a stratum share out the part of its emptied ones.
        parts = (influences - means, means * xp.sqrt(emptied[:, None] / totals[:, :1]))
        return sum(gram(only(record.live, each * xp.sqrt(inflation))) for each in parts)  # type: ignore[return-value]

    def design_df(self, record: Record) -> Array:
        return record.clusters - (sums_by(self.inputs_in(record).numbers, 1.0 * record.live[:, None]) > 0).sum()


class Strata(NamedTuple):
    """For each slot, its stratum, and how many clusters of that stratum have no rows."""

    numbers: Array
    emptied: Array


def stratum_numbers(
    labels: Sequence[Hashable] | None, strata: Sequence[Hashable], clusters: Iterable[Hashable]
) -> np.ndarray:
    """The stratum of each of these clusters, counted from 0."""
    of_label: dict[Hashable, Hashable] = {}
    for label, stratum in zip(labels or range(len(strata)), strata, strict=True):
        if of_label.setdefault(label, stratum) != stratum:
            raise DataError(f"Cluster {label!r} is in the strata {of_label[label]!r} and {stratum!r}. Give it one.")
    clusters = list(clusters)
    if unplaced := [label for label in clusters if of_label.get(label) is None]:
        raise DataError(
            f"There is no stratum for cluster {listing(unplaced)}. The strata's labels are {listing(of_label)}. "
            "Give one for each cluster, as in data.groupby('clinic')['region'].first()."
        )
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(of_label[label], len(numbers)) for label in clusters])


def _plain(stratum: object) -> Hashable:
    """None for a missing one."""
    if getattr(stratum, "ndim", None) == 0:
        stratum = np.asarray(stratum).item()
    if not isinstance(stratum, Hashable):
        raise DataError(f"A stratum must be one label, not {stratum!r}.")
    return stratum if (stratum == stratum) is True else None


class Crossing(NamedTuple):
    """For each set of ways, the cluster that each slot belongs to, and the sign of that sandwich in the sum."""

    groupings: list[Array]
    signs: Array
    fewest: Array  # the clusters of the way that has fewest


@dataclass(frozen=True)
class Multiway(FromDesign):
    """V_a + V_b − V_ab (Cameron, Gelbach and Miller, 2011), on a solution whose clusters are the cells of a and b."""

    name, is_plain, if_negative = "sandwich", True, "Use only the column with fewest clusters."

    def inputs_for(self, fit: FitFacts) -> Crossing:
        return fit.crossing()

    def matrix_warnings(self, matrix: np.ndarray) -> list[str]:
        if not ((np.diag(matrix) > 0).all() and is_indefinite(matrix)):
            return []
        return [
            f"The multiway covariance is not positive definite, so some contrasts have no variance. {self.if_negative}"
        ]

    def summed(self, record: Record, influences: Array) -> Array:
        crossing: Crossing = self.inputs_in(record)
        sandwiches = record.xp.stack([gram(sums_by(grouping, influences)) for grouping in crossing.groupings])
        return record.xp.tensordot(crossing.signs, sandwiches, axes=1)

    def design_df(self, record: Record) -> Array:
        return self.inputs_in(record).fewest - 1
