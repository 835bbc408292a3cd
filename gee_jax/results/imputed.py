"""The fits to several imputations, as one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import jax
import numpy as np
import pandas as pd

from gee_jax.errors import DataError, listing, warn
from gee_jax.results.estimates import Estimates
from gee_jax.types import Theta


@dataclass(frozen=True)
class Imputed(Estimates):
    """Its other fields are those of the first fit, which show what methods apply."""

    fits: Sequence[Estimates] = ()

    @property
    def parts(self) -> Sequence[Estimates]:
        return self.fits

    @property
    def coef(self) -> np.ndarray:
        return np.mean([part.coef for part in self.fits], axis=0)

    @property
    def theta(self) -> Theta:
        def mean(*leaves: object) -> object:
            return np.mean(np.array(leaves), axis=0) if hasattr(leaves[0], "dtype") else leaves[0]

        return jax.tree.map(mean, *(part.theta for part in self.fits))

    def changed(self, change: Callable[[Estimates], Estimates]) -> Estimates:
        return pooled([change(part) for part in self.fits])


def pooled(parts: Sequence[Estimates]) -> Imputed:
    first = parts[0]
    for number, part in enumerate(parts[1:], start=2):
        _require_alike(first, part, number)
    shared = [note for note in first.notes if all(note in part.notes for part in parts)]
    notes = [*shared, "fmi is the fraction of missing information."]
    if any(len(part.notes) > len(shared) for part in parts):
        notes.append("Notes that differ between the imputations are in their own summaries.")
    concerns = list(dict.fromkeys(concern for part in parts[1:] for concern in _differences(first, part)))
    if all(np.array_equal(part.coef, first.coef) for part in parts):
        notes.append("Every fit has the same estimates. Check that each was given its own imputation.")
    for concern in concerns:
        warn(concern)
    return replace(
        Imputed(**{field.name: getattr(first, field.name) for field in fields(Estimates)}, fits=tuple(parts)),
        heading=f"Pooled over {len(parts)} imputations: {first.heading}",
        notes=(*notes, *concerns),
        advice=next((part.advice for part in parts if part.advice), None),
    )


def _require_alike(first: Estimates, other: Estimates, number: int) -> None:
    if other.terms != first.terms:
        odd = [term for term in (*first.terms, *other.terms) if (term in first.terms) != (term in other.terms)]
        found = f"only one has {listing(odd)}" if odd else "they are in another order"
        raise DataError(
            f"Fits 1 and {number} have different terms: {found}. Use one formula, and the same levels of each factor."
        )
    if odd := list(set(first.clusters.labels).symmetric_difference(other.clusters.labels)):
        raise DataError(
            f"Fits 1 and {number} have different clusters: only one has {listing(sorted(odd, key=str))}. Imputations "
            "must be of one data set, with the same cluster labels or row index."
        )
    for key in {**first.definition, **other.definition}:
        if (own := first.definition.get(key)) != (theirs := other.definition.get(key)):
            raise DataError(
                f"Fits 1 and {number} estimate different things: {key} is {own} in one and {theirs} in the other. "
                "Fit one model, with the same order of levels."
            )
    for own, theirs in zip(first.formulas, other.formulas, strict=False):
        if own.design.names == theirs.design.names and not own.is_coded_like(theirs):
            raise DataError(f"Fits 1 and {number} code a factor differently. Give its levels one order in every table.")


def _differences(first: Estimates, other: Estimates) -> list[str]:
    concerns = []
    if first.heading != other.heading:
        concerns.append(f"Not all the fits are of this model. One is {other.heading!r}.")
    if first.sizes.sum() != other.sizes.sum():
        concerns.append("The fits use different numbers of rows. Check that no imputation leaves values missing.")
    moved = [
        covariate.label
        for own, theirs in zip(first.formulas, other.formulas, strict=False)
        for factor, covariate in own.design.covariates.items()
        if not covariate.is_like(theirs.design.covariates.get(factor, covariate))
    ]
    if moved:
        concerns.append(
            f"{listing(moved)} learnt other knots or centres in each imputation, so the pooled coefficients mix "
            "different quantities. Write fixed numbers into the term. Means, effects and predictions are not affected."
        )
    return concerns


def require_same_rows(estimates: Estimates, fix: str) -> None:
    """For what goes by a row's position."""

    def rows(part: Estimates) -> pd.Series:
        index = part.table_rows
        return pd.Series(part.clusters.labels[part.cluster_numbers[index.slots]], index.labels[index.kept])

    first, *others = estimates.parts
    if others and first.rows is not None and not all(rows(part).equals(rows(first)) for part in others):
        raise DataError(f"The imputations have different rows, or another order of them. {fix}")


def require_one_fit(estimates: Estimates, what: str) -> None:
    if len(estimates.parts) > 1:
        raise DataError(
            f"{what} needs one fit's scores or equations, which a pooled fit does not have. Ask each imputation's fit, "
            "or use test or joint_test."
        )
