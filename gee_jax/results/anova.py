"""Tests of whole terms."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.linalg

from gee_jax.errors import DataError, is_number, listing, warn
from gee_jax.formulas.whole_terms import WholeTerm
from gee_jax.inference.pairs import Method
from gee_jax.report.table import Table
from gee_jax.results import wald
from gee_jax.results.estimates import Estimates
from gee_jax.results.hypothesis import Hypothesis, HypothesisLike
from gee_jax.results.joint_tests import JointTest, TooManyContrastsError, balancing, joint_test, quadratic_form
from gee_jax.results.variances import variances_of

_TYPES = {"2": 2, "II": 2, "3": 3, "III": 3}


def anova(estimates: Estimates, method: Method, kind: int | str) -> Table:
    if (number := _TYPES.get(f"{kind:g}" if is_number(kind) else str(kind).upper())) is None:
        raise DataError(
            f"type must be 2 or 3, not {kind!r}. For sequential tests, use joint_test on each smaller model."
        )
    if not (terms := terms_of(estimates)):
        raise DataError(
            "anova needs coefficients that come from a formula's terms, besides the intercept. Use joint_test."
        )
    rows, notes, caveats = {}, list(estimates.notes), []
    for term in terms:
        notes += _meaning(term, number)
        try:
            test = joint_test(estimates, _hypothesis(estimates, [term], method, number), method)
        except TooManyContrastsError as error:
            notes.append(f"{term.name!r} has no test. {error}")
            warn(notes[-1])
            row = {"statistic": np.nan, "df_num": len(term.weights(len(estimates.terms)))}
            test = JointTest(row | {"df": np.nan, "p_value": np.nan}, [], [])
        rows[term.name] = test.row
        notes += test.notes
        caveats += test.caveats
    frame = pd.DataFrame(rows.values(), pd.Index(rows, name="term"))
    title = f"Wald {'chi-square' if np.isinf(frame['df']).any() else 'F'} test of each term, type {number}"
    return Table(frame, [*wald.heading(estimates, method), title], [*notes, *caveats[:1]])


def terms_of(estimates: Estimates) -> list[WholeTerm]:
    return [term for formula in estimates.formulas for term in formula.terms]


def named_terms(estimates: Estimates, hypothesis: HypothesisLike) -> list[WholeTerm]:
    """The terms that a hypothesis names, if that is all it does. Coefficients' names win."""
    names = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if not isinstance(names, list | tuple | pd.Index) or not all(isinstance(name, str) for name in names):
        return []
    names = [part.strip() for name in names for part in ([name] if _matching(estimates, name) else name.split(","))]
    matches = [_matching(estimates, name) for name in names]
    if not all(matches) or all(name in estimates.terms for name in names):
        return []
    for name, found in zip(names, matches, strict=True):
        if len(found) > 1:
            raise DataError(
                f"{name!r} could be any of the terms {listing(each.name for each in found)}. List those meant."
            )
    return list(dict.fromkeys(found[0] for found in matches))


def _matching(estimates: Estimates, name: str) -> list[WholeTerm]:
    terms, name = terms_of(estimates), name.strip()
    return [term for term in terms if term.name == name] or [term for term in terms if term.answers_to(name)]


def term_hypothesis(estimates: Estimates, terms: Sequence[WholeTerm], method: Method) -> Hypothesis:
    notes = [note for term in terms for note in _meaning(term, 2)]
    if relatives := _relatives(terms):
        notes.append(f"This is a test of type 2, which takes {listing(each.name for each in relatives)} to be zero.")
    return _hypothesis(estimates, terms, method, 2)._replace(notes=tuple(notes))


def _relatives(terms: Sequence[WholeTerm]) -> list[WholeTerm]:
    return list(dict.fromkeys(other for term in terms for other in term.relatives if other not in terms))


def _meaning(term: WholeTerm, number: int) -> list[str]:
    notes = []
    if term.holds_the_intercept:
        notes.append(f"With no intercept, the test of {term.name!r} is that its coefficients are all zero, not equal.")
    if number == 3 and term.numbers_at_zero:
        notes.append(f"Type 3 tests {term.name!r} where {' and '.join(term.numbers_at_zero)} is zero.")
    return notes


def _hypothesis(estimates: Estimates, terms: Sequence[WholeTerm], method: Method, number: int) -> Hypothesis:
    count, name = len(estimates.terms), ", ".join(term.name for term in terms)
    own = np.vstack([term.weights(count, sum_coded=number == 3) for term in terms])
    higher = [term.weights(count) for term in _relatives(terms) if number == 2]
    weights = (
        own if len(own) == 1 and not higher else _beyond(estimates, np.vstack([*higher, own]), len(own), method, name)
    )
    if len(own) == 1 and higher:
        weights = weights / (weights @ own.T)  # in the units of the coefficient
    return Hypothesis(weights, np.zeros(len(own)), [name] * len(own))


def _beyond(estimates: Estimates, weights: np.ndarray, q: int, method: Method, name: str) -> np.ndarray:
    """The part of the last q contrasts that is uncorrelated with the others, as in Fox and Weisberg's car.

    Its basis diagonalises both the covariance and the inverse bread, so the coding of a factor does not change the df.
    """
    own, weights = weights[-q:], balancing(estimates, estimates.slopes(weights)) @ weights
    plain, names = Method.resolve(method.cov, "normal"), [name] * len(weights)
    matrix = variances_of(estimates, [plain], weights, names, tests=False, quiet=True).matrices[0]
    if not np.isfinite(matrix).all():
        if len(weights) == q:
            return own  # whose test says what is wrong
        raise TooManyContrastsError(
            f"The {method.cov.name} covariance does not exist for it or its interactions. See the summary."
        )
    quadratic_form(np.zeros(len(matrix)), matrix, len(estimates.sizes))  # refuses a singular one
    rest = np.linalg.inv(np.linalg.cholesky((matrix + matrix.T) / 2))[-q:] @ weights
    slopes = [(part.slopes(rest), part.solution.bread) for part in estimates.parts]
    model = sum(rows @ np.linalg.solve(bread, rows.T) for rows, bread in slopes)
    return scipy.linalg.eigh(model + np.transpose(model))[1].T @ rest
