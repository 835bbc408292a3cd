"""A formula's terms as sets of coefficients, for tests of a whole factor."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gee_jax.errors import DataError
from gee_jax.formulas.covariates import Values
from gee_jax.formulas.formulaic_adapter import Factor, Term, sum_to_zero, variables_of
from gee_jax.formulas.matrices import Design
from gee_jax.formulas.terms import label_of, term_label


@dataclass(frozen=True, eq=False)
class PlacedDesign:
    """
    Attributes:
        design: A formula's coding.
        places: `[copies, columns]`: each column's place among the coefficients. A multinomial model has a copy for
            each level. The place of an intercept is never read, since some models have none and some have several.
            Columns that strata absorb share that place.
        prefix: Of its terms' names, where a fit has several blocks.
    """

    design: Design
    places: np.ndarray
    prefix: str = ""

    @classmethod
    def of(cls, design: Design, intercepts: int = 1, copies: int = 1) -> Self:
        """`intercepts` is how many coefficients stand for the first column."""
        return cls(design, np.arange(copies * len(design.names)).reshape(copies, -1) + intercepts - 1)

    @classmethod
    def of_only(cls, design: Design, estimated: np.ndarray) -> Self:
        """`estimated` flags the columns that have coefficients, which the intercept has not."""
        return cls(design, np.where(estimated, estimated.cumsum() - 1, -1)[None, :])

    def within(self, prefix: str, start: int) -> Self:
        return replace(self, places=self.places + start, prefix=prefix + self.prefix)

    @property
    def terms(self) -> list["WholeTerm"]:
        places = self.places[0]
        absorbed = set(itertools.compress(self.design.owners[1:], places[1:] == places[0]))
        return [
            WholeTerm(self, term) for term in self.design.terms.terms if variables_of(term) and term not in absorbed
        ]

    @cached_property
    def to_sum_coding(self) -> np.ndarray:
        """M, where Mβ are the coefficients under sum-to-zero contrasts."""
        if (design := self.design).spec is None:
            return np.eye(len(design.names))
        values, places = design.every_cell()
        summed = {f: each if each.labels is None else Values(each.labels, sum_to_zero()) for f, each in values.items()}
        centred = {f: each.having([each.arrays[0] - 0.5]) for f, each in values.items() if each.is_logical}
        fitted = design.coded(values, places)
        for coding in (summed | centred, summed):  # centring changes a model that lacks some lower term
            wanted = design.recoded(coding, places)[0]
            change = np.linalg.lstsq(wanted, fitted)[0]
            if wanted.shape == fitted.shape and np.allclose(wanted @ change, fitted):
                return np.where(np.abs(change) < 1e-11 * np.abs(change).max(0, keepdims=True), 0, change)
        raise DataError("type=3 needs a full set of contrasts for every factor, and these are fewer. Use type=2.")

    def is_coded_like(self, other: "PlacedDesign") -> bool:
        """Whether each level gives the same row. Polynomial and sum contrasts do not show the order in their names."""
        own, theirs = self.design, other.design
        if own.levels.keys() != theirs.levels.keys():
            return True
        values, places = own.every_cell()
        try:
            as_theirs = {f: replace(each, metadata=theirs.first_row[f].metadata) for f, each in values.items()}
            return np.allclose(own.coded(values, places), theirs.coded(as_theirs, places))
        except DataError:
            return False


class WholeTerm(NamedTuple):
    formula: PlacedDesign
    term: Term

    @property
    def name(self) -> str:
        return self.formula.prefix + term_label(self.term)

    @property
    def factors(self) -> set[Factor]:
        return set(variables_of(self.term))

    @property
    def relatives(self) -> list["WholeTerm"]:
        """The interactions that contain it."""
        return [other for other in self.formula.terms if self.factors < other.factors]

    @property
    def holds_the_intercept(self) -> bool:
        """As the first factor does in a formula without one."""
        design = self.formula.design
        levels = [design.levels[factor] for factor in self.factors]
        cells = np.prod([0 if each is None else len(each) for each in levels])
        return bool(cells == design.owners.count(self.term))

    def weights(self, coefficients: int, *, sum_coded: bool = False) -> np.ndarray:
        """A row for each of its own coefficients, over all of the fit's."""
        design = self.formula.design
        coding = self.formula.to_sum_coding if sum_coded else np.eye(len(design.names))
        own = coding[[owner == self.term for owner in design.owners]]
        weights = np.zeros((len(self.formula.places), len(own), coefficients))
        for copy, places in zip(weights, self.formula.places, strict=True):
            copy[:, places[own.any(0)]] = own[:, own.any(0)]
        return weights.reshape(-1, coefficients)

    def answers_to(self, name: str) -> bool:
        """With its factors in any order, each by its label or by the one column that it reads."""
        covariates = [self.formula.design.covariates[factor] for factor in self.factors]
        spellings = [{each.label, *each.columns[: len(each.columns) == 1]} for each in covariates]
        written = {":".join(order) for each in itertools.product(*spellings) for order in itertools.permutations(each)}
        return name in written or name.removeprefix(self.formula.prefix) in written

    @property
    def numbers_at_zero(self) -> list[str]:
        """The numeric factors that its interactions add to it."""
        added = (factor for other in self.relatives for factor in other.factors - self.factors)
        forms = self.formula.design.first_row
        return sorted({label_of(f) for f in added if forms[f].labels is None and not forms[f].is_logical})
