"""Applies a study's targets and methods to what an `External` estimator returned."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from gee_jax.blocks.pilot import with_text_levels
from gee_jax.engine.joint_problem import Model
from gee_jax.errors import ConvergenceError, DataError, withholding_warnings
from gee_jax.estimators.fit import fit as fit_on_table
from gee_jax.inference.alternatives import NAMES
from gee_jax.inference.pairs import Method, Permutation
from gee_jax.inference.wild import RESAMPLES
from gee_jax.results import permutation
from gee_jax.results.fit import Fit, estimates_of
from gee_jax.results.hypothesis import Hypothesis
from gee_jax.results.variances import variances_of
from gee_jax.results.wild import wild_test
from gee_jax.solver.solve import Solver
from gee_jax.studies.aims import aim_among
from gee_jax.studies.external import Terms
from gee_jax.sweep.replicate import Raw
from gee_jax.sweep.targets import Effect, Target, Test
from gee_jax.sweep.wild import WildResults

OWN = "own"  # the method of an estimator that returns a table


class Tested(NamedTuple):
    """One replicate's, for M methods and the Q rows of all targets together."""

    estimate: np.ndarray  # [Q]
    matrices: np.ndarray  # [M, Q, Q]
    df: np.ndarray  # [M, Q]
    resampled: np.ndarray  # [3, M, Q]: the p-value and the interval of a method that resamples
    rows: tuple[int, ...]  # of each target
    tests: tuple[Test, ...]
    levels: tuple[str, ...]  # the terms of the factors that are tested, which show a lost reference level
    is_own: bool = False

    @property
    def form(self) -> tuple[object, ...]:
        return self.rows, self.tests, self.levels, self.is_own


@dataclass(frozen=True)
class Questions:
    """Those that a study asks of one estimator."""

    targets: Mapping[str, Target]
    methods: tuple[Method, ...]
    level: float

    def __call__(self, fit: object) -> Tested:
        if not isinstance(fit, Fit):
            raise DataError(f"It must return a Fit or a DataFrame, not a {type(fit).__name__}.")
        if not self.methods:
            raise DataError(f"It returns a Fit, which needs methods other than {OWN!r}. Give it some.")
        with withholding_warnings():  # a number that they would explain is NaN, and fails its own method alone
            each = [self._of_target(fit, target) for target in self.targets.values()]
        estimates, matrices, df, resampled, tests, levels = zip(*each, strict=True)
        joined = np.stack([block_diag(*own) for own in zip(*matrices, strict=True)])
        rows = tuple(map(len, estimates))
        numbers = np.hstack(estimates), joined, np.hstack(df), np.concatenate(resampled, axis=2)
        return Tested(*numbers, rows, tests, sum(levels, ()))

    def _of_target(
        self, fit: Fit, target: Target
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Test, tuple[str, ...]]:
        if isinstance(contrast := target.contrast, Effect):
            fit = fit.effects(contrast.term, kind=contrast.kind)
        elif callable(contrast):
            fit = fit.transform(contrast)
        estimates = estimates_of(fit)
        contrasts, test = aim_among(estimates.terms, target)
        names = [str(contrast)] * len(contrasts)
        pairs = [Method(each.cov, each.df) if each.is_wild or each.is_permutation else each for each in self.methods]
        found = variances_of(estimates, pairs, contrasts, names, quiet=True)
        hypothesis = Hypothesis(contrasts, np.full(len(names), test.null), names, sides=test.side)
        resampled = np.full((3, len(pairs), len(names)), np.nan)
        for place, method in enumerate(self.methods):
            if method.is_wild or method.is_permutation:
                resampled[:, place, 0] = self._resampled(fit, target, hypothesis, method)
        levels = _levels_beside(estimates.terms, np.flatnonzero(contrasts.any(0)))
        return contrasts @ estimates.coef, np.array(found.matrices), np.array(found.df), resampled, test, levels

    def _resampled(self, fit: Fit, target: Target, hypothesis: Hypothesis, method: Method) -> np.ndarray:
        if len(hypothesis.names) > 1:
            raise DataError(f"{method.name!r} gives no simultaneous intervals. Make each contrast a target of its own.")
        (estimates := estimates_of(fit)).require_equations(method.name)
        estimates.store_omegas()
        try:
            if isinstance(method, Permutation):
                return np.array([_permuted(fit, target, hypothesis, method.resamples), np.nan, np.nan])
            table = wild_test(estimates, hypothesis, RESAMPLES, 0, self.level, ratios=False)
        except ConvergenceError:
            return np.full(3, np.nan)
        return table.frame[["p_value", "conf_low", "conf_high"]].to_numpy()[0]


def _levels_beside(terms: Sequence[str], places: np.ndarray) -> tuple[str, ...]:
    without_levels = functools.partial(re.sub, r"\[[^\]]*\]", "[]")
    tested = {without_levels(terms[place]) for place in places if "[" in terms[place]}
    return tuple(sorted(term for term in terms if without_levels(term) in tested)) if tested else ()


def _permuted(fit: Fit, target: Target, hypothesis: Hypothesis, resamples: int) -> float:
    named = target.treatment or (target.contrast.term if isinstance(target.contrast, Effect) else target.contrast)
    if not isinstance(named, str) or named not in permutation.table_of(estimates_of(fit)).names:
        raise DataError("The method 'permutation' needs the treatment's column, as in Target(..., treatment='arm').")
    if hypothesis.values[0]:
        raise DataError("On an External estimator's Fit, the method 'permutation' tests only a null of 0.")
    seed, alternative = int(np.random.randint(2**31)), NAMES[hypothesis.side]  # which the replicate has seeded
    options = {"resamples": resamples, "seed": seed, "alternative": alternative, "interval": False}
    return fit.permutation_test(named, hypothesis.contrasts, **options).frame["p_value"].iloc[0]  # type: ignore[arg-type]


class OwnTable:
    """Reads the targets off an estimator's own tables."""

    def __init__(self, targets: Mapping[str, Target]) -> None:
        self._targets, self._aims = targets, dict[tuple[str, ...], tuple[np.ndarray, np.ndarray, tuple[Test, ...]]]()

    def __call__(self, terms: Terms) -> Tested:
        if terms.labels not in self._aims:
            aims = list(zip(*(self._aim(name, terms.labels) for name in self._targets), strict=True))
            self._aims[terms.labels] = np.array(aims[0]), np.array(aims[1]), aims[2]
        places, weights, tests = self._aims[terms.labels]
        estimate, error, df = terms.numbers[:, places]
        matrix, df = np.diag(np.where(error > 0, (weights * error) ** 2, np.nan)), np.where(df > 0, df, np.nan)
        blank, levels = np.full((3, 1, len(df)), np.nan), _levels_beside(terms.labels, places)
        return Tested(weights * estimate, matrix[None], df[None], blank, (1,) * len(df), tests, levels, is_own=True)

    def _aim(self, name: str, labels: Sequence[str]) -> tuple[int, float, Test]:
        target = self._targets[name]
        if not (isinstance(target.contrast, Effect) or callable(target.contrast)):
            contrasts, test = aim_among(labels, target)
            if np.count_nonzero(contrasts) == 1:
                return int(contrasts.nonzero()[1][0]), contrasts.sum(), test
        raise DataError(
            f"Its table holds no covariances and no model, so the target {name!r} must be one of its terms. Return "
            "that quantity as a row, and name the row in a contrast that is a dict by estimator."
        )


def raw_of(answers: Sequence[Tested], methods: Sequence[Method]) -> Raw[np.ndarray]:
    estimate, matrices, df, resampled = map(np.stack, list(zip(*answers, strict=True))[:4])
    no, wild = np.zeros(len(answers), bool), None
    if any(is_wild := [method.is_wild for method in methods]):
        p_value, low, high = np.moveaxis(resampled[:, :, is_wild.index(True)], 1, 0)
        wild = WildResults(np.tile(is_wild, (len(answers), 1)), p_value, low, high, np.zeros(p_value.shape, bool))
    return Raw(no.astype(int), no, no, no, estimate, matrices, df, np.zeros(estimate.shape, bool), no, wild)


@dataclass(frozen=True)
class FitOnTable:
    """One of this package's systems, where arrays cannot express what is asked of it."""

    model: Model
    solver: Solver
    cluster: str
    was_arrays: bool

    def __call__(self, table: pd.DataFrame) -> Fit:
        settings, derivative = self.solver.settings, "exact" if self.solver.exact else "working"
        with withholding_warnings():  # as in a compiled replicate, they fail nothing
            return fit_on_table(
                self.model,  # type: ignore[arg-type]
                with_text_levels(self.model, table) if self.was_arrays else table,
                cluster=self.cluster,
                derivative=derivative,
                optimizer=self.solver.optimizer,
                tol=float(settings.tol),
                max_steps=int(settings.max_steps),
            )
