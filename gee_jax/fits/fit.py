"""The result of a fit."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from gee_jax.errors import DataError, confidence_level, whole_number
from gee_jax.fits import marginal, wald
from gee_jax.fits.anova import anova, named_terms, term_hypothesis
from gee_jax.fits.compare import compare
from gee_jax.fits.contrasts import variances_of
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.hypothesis import Hypothesis, HypothesisLike, parse_hypothesis
from gee_jax.fits.imputed import require_one_fit, require_same_rows
from gee_jax.fits.influence import influence
from gee_jax.fits.joint_tests import joint_test
from gee_jax.fits.overidentification import overidentification
from gee_jax.fits.refusals import chosen_methods, fitted_to, require_one_way
from gee_jax.fits.saving import loaded, saved
from gee_jax.fits.score import score_test
from gee_jax.fits.settings import At, By, by_columns
from gee_jax.fits.transform import transformed
from gee_jax.fits.wild import wild_test
from gee_jax.inference.covariances import CovarianceLike
from gee_jax.inference.df import DEFAULT_DF, DfLike
from gee_jax.inference.pairs import Method, MethodLike
from gee_jax.report.table import Table
from gee_jax.types import ArrayFunction, Theta

if TYPE_CHECKING:
    from gee_jax.calibration.simulator import Simulator

FitType = TypeVar("FitType", bound="Fit")

# Σn³, up to which the covariances that work on pairs of rows are among the defaults.
_MOST_COMPARED, _MOST_CALIBRATED = 2**30, 2**15


class Fit:
    """A solved model. Every covariance and df method applies to it, whatever its equations.

    `cov` is a name, an object such as `NeweyWest(3)`, or a function from a `Solution` to a matrix. `df` is a name or
    a number. Its default is `"fg"`, unless the covariance has one of its own, as `"model"`, `"kc_stack"` and `"cr2"`
    do. A hypothesis is text (`"b - a = 0"`), a list of such, a vector or a matrix.

    A fit can be pickled, for the same release of gee-jax. A pickle is code: load only those that you trust.
    """

    def __init__(self, estimates: Estimates) -> None:
        self._estimates = estimates

    def __getstate__(self) -> tuple[str, bytes]:
        return saved(vars(self))

    def __setstate__(self, state: tuple[str, bytes]) -> None:
        vars(self).update(loaded(state))

    def __repr__(self) -> str:
        return f"<Fit: {'; '.join(self._estimates.description)}. See .summary()>"

    @property
    def theta(self) -> Theta:
        """The estimates by block, nuisance blocks included."""
        return jax.tree.map(lambda leaf: leaf[()] if isinstance(leaf, np.ndarray) else leaf, self._estimates.theta)

    @property
    def coef(self) -> pd.Series:
        """The reported estimates, labelled `term`, or `block.term` where several blocks are reported."""
        return pd.Series(self._estimates.coef, index=self._index, name="estimate", copy=True)

    @property
    def clusters(self) -> pd.Index:
        """The cluster labels, in the order of `scores` and `omegas`."""
        return self._estimates.clusters.labels

    @property
    def scores(self) -> np.ndarray:
        """U_i, `[K, p]`, with nuisance blocks profiled out. After `transform`, the influences JBU_i."""
        return self._of_coefficients("scores")

    @property
    def omegas(self) -> np.ndarray:
        """Ω_i = −∂U_i/∂θ', `[K, p, p]`. After `transform`, JBΩ_iJ⁺."""
        return self._of_coefficients("omegas")

    @property
    def bread(self) -> np.ndarray:
        """A = ΣΩ_i, not inverted and not scaled."""
        return self._of_coefficients("bread")

    def cov(self, cov: CovarianceLike = "sandwich") -> pd.DataFrame:
        """The covariance of `coef`, V = B (Σ Ψ_i) B' with B = A⁻¹."""
        terms, method = self._estimates.terms, Method.resolve(cov, "normal")
        found = variances_of(self._estimates, [method], np.eye(len(terms)), terms, tests=False)
        return pd.DataFrame(found.matrices[0], index=self._index, columns=self._index)

    def se(self, cov: CovarianceLike = "sandwich") -> pd.Series:
        """The standard errors of `coef`."""
        return pd.Series(np.sqrt(np.diag(self.cov(cov))), index=self._index, name="std_error")

    def summary(
        self, cov: CovarianceLike = "sandwich", df: DfLike = DEFAULT_DF, level: float = 0.95, exponentiate: bool = False
    ) -> Table:
        """A t test and an interval for each coefficient. `df="normal"` gives other programs' p-values."""
        return wald.summary(self._estimates, self._method(cov, df), confidence_level(level), exponentiate)

    def test(
        self, hypothesis: HypothesisLike, cov: CovarianceLike = "sandwich", df: DfLike = DEFAULT_DF, level: float = 0.95
    ) -> Table:
        """For each contrast, t = (c'θ − c₀)/√(c'Vc) and an interval for c'θ."""
        return wald.test(self._estimates, self._parse(hypothesis), self._method(cov, df), confidence_level(level))

    def joint_test(
        self, hypothesis: HypothesisLike, cov: CovarianceLike = "sandwich", df: DfLike = DEFAULT_DF
    ) -> Table:
        """The Wald test of all the contrasts together, Q = (Cθ − c₀)'(CVC')⁻¹(Cθ − c₀).

        `statistic` is Q under `df="normal"`. Otherwise it is Q/q, against F with the smallest of the contrasts' df.
        `df="hotelling"`, with `"kc"` or `"cr2"`, gives (η − q + 1)Q/(ηq) against F(q, η − q + 1).

        Here, in `score_test` and in `wild_test`, a factor's name stands for its hypothesis in `anova`.
        """
        method = self._method(cov, df, joint=True)
        parsed = self._parse_jointly(hypothesis, method)
        return joint_test(self._estimates, parsed, method).table(self._estimates, "Wald", parsed, method)

    def anova(self, cov: CovarianceLike = "sandwich", df: DfLike = DEFAULT_DF, type: int | str = 2) -> Table:
        """A `joint_test` of each of the formula's terms but the intercept.

        Args:
            cov: The covariance.
            df: The df method.
            type: 2 tests a term after all others but the interactions that contain it, as R's car does. 3 tests it
                after those too, under sum-to-zero contrasts, however the formula codes its factors.
        """
        return anova(self._estimates, self._method(cov, df, joint=True), type)

    def means(
        self, term: str | Sequence[str], by: By = None, at: At = None, over: str = "rows", scale: str = "response"
    ) -> "Fit":
        """A `Fit` of the marginal mean at each level of a term, labelled as in `arm[placebo]`.

        Args:
            term: A column of the formula, or a list of them.
            by: One or more columns that split the rows, or a value for each row.
            at: Values that columns are set to, as in `{"age": [40, 60]}`. For `term` it chooses the levels.
            over: `"rows"` sets `term` in every row and averages, with any sampling weights and trials. Its errors
                allow for sampling the covariates. `"grid"` is emmeans': it weights factors' levels equally and puts
                numbers at their means, on the link scale.
            scale: `"response"` or `"link"`.
        """
        question = self._question(by, at, over, scale)
        return Fit(self._estimates.changed(lambda each: marginal.means(each, term, question)))

    def effects(
        self,
        term: str,
        by: By = None,
        at: At = None,
        kind: str = "difference",
        *,
        pairs: str = "first",
        over: str = "rows",
        scale: str = "response",
    ) -> "Fit":
        """A `Fit` of comparisons of `means`, labelled as in `arm[active vs placebo]`, or of a number's average slope.

        A numeric column with exactly two values is a factor. Arguments not listed here are those of `means`.

        Args:
            kind: `"difference"`, `"ratio"` or `"odds_ratio"`. A ratio's `coef` is its logarithm, and its tables
                exponentiate.
            pairs: `"first"` compares each level with the first, and `"all"` with every other.
        """
        question = self._question(by, at, over, scale)
        return Fit(self._estimates.changed(lambda each: marginal.effects(each, term, question, kind, pairs)))

    def score_test(
        self, hypothesis: HypothesisLike, cov: CovarianceLike = "sandwich", df: DfLike = DEFAULT_DF
    ) -> Table:
        """The score test: s'(CVC')⁻¹s with s = CBΣU_i, at a refit under the hypothesis. The df are `joint_test`'s."""
        estimates, method = self._alone("score_test"), self._method(cov, df)
        return score_test(estimates, self._parse_jointly(hypothesis, method), method)

    def wild_test(self, hypothesis: HypothesisLike, resamples: int = 9999, seed: int = 0, level: float = 0.95) -> Table:
        """The restricted wild score bootstrap (MacKinnon, Nielsen and Webb, 2023), from one refit of any equations.

        One contrast gets a t test and the interval that inverts it. Several get one Wald test.

        Args:
            hypothesis: One contrast or several.
            resamples: The most draws. If there are no more patterns of weights than this, all are used once.
            seed: Fixes the draws.
            level: Of the interval.
        """
        counts = whole_number("resamples", resamples, 1), whole_number("seed", seed, 0)
        estimates, parsed = self._alone("wild_test"), self._parse_jointly(hypothesis, Method.resolve("sandwich"))
        return wild_test(estimates, parsed, *counts, confidence_level(level))

    def simultaneous(
        self,
        hypothesis: HypothesisLike | None = None,
        cov: CovarianceLike = "sandwich",
        df: DfLike = DEFAULT_DF,
        level: float = 0.95,
        adjust: str = "single_step",
    ) -> Table:
        """Max-t intervals and adjusted p-values, from the multivariate t with the smallest of the contrasts' df.

        Without a hypothesis it covers every coefficient. `adjust="step_down"` gives the closed test's p-values.
        """
        parsed = self._parse(np.eye(len(self._index)) if hypothesis is None else hypothesis)
        return wald.simultaneous(self._estimates, parsed, self._method(cov, df), confidence_level(level), adjust)

    def overidentification(self) -> Table:
        """Hansen's test that all the equations of `Moments` hold: J = (Σg)'S⁻¹(Σg), against chi-square on q − p df.

        In a stack, S allows for the estimation of the other blocks.
        """
        return overidentification(self._alone("overidentification"))

    def transform(self, fn: Callable[[Theta], PyTree], names: Sequence[str] | None = None) -> "Fit":
        """A `Fit` for `fn(theta)` by the delta method, with covariance JVJ'.

        Args:
            fn: Written with `jax.numpy`. Returns a number, an array, or a dict of them, whose keys become labels.
            names: Labels for the results.
        """
        return Fit(self._estimates.changed(lambda each: transformed(each, fn, names)))

    def compare(self, term: HypothesisLike, methods: Sequence[MethodLike] | None = None, level: float = 0.95) -> Table:
        """One term or contrast under every covariance and df pair that applies and needs no refit.

        It prints a short list of the pairs worth considering, over a grid of all their p-values.

        Args:
            term: A term, or one contrast.
            methods: Other pairs instead, such as `["jackknife/fg", "bootstrap/clusters"]`.
            level: Of the intervals.
        """
        hypothesis, chosen = self._one(term), chosen_methods(self._estimates, methods, _MOST_COMPARED)
        return compare(self._estimates, hypothesis, chosen, confidence_level(level))

    def influence(self, refit: bool = False) -> Table:
        """For each cluster: its size, leverage tr(L_i), the change d_i on deleting it, and Cook's distance d'V⁻¹d/p.

        d_i is −(A − Ω_i)⁻¹U_i, or with `refit=True` the change in a full refit.
        """
        return influence(self._alone("influence"), refit)

    def calibrate(
        self,
        term: HypothesisLike,
        replicates: int = 2000,
        seed: int = 0,
        *,
        methods: Sequence[MethodLike] | None = None,
        generate: ArrayFunction | None = None,
        level: float = 0.95,
    ) -> Table:
        """Each method's actual rejection rate under the null hypothesis, simulated on this very design.

        `calibrated_p_value` is (1 + r)/(1 + R), where r of the R replicates that succeed have a p-value no larger than
        the observed one. The table's `data(r)` gives the simulated columns of replicate r, in the caller's row order.

        Args:
            term: A term, or one contrast.
            replicates: The number of data sets.
            seed: Fixes the draws.
            methods: The default is those of `compare`, less any that large clusters would make slow.
            generate: `generate(key, theta, clusters)` returns a dict of new `[K, n]` columns, or `Clusters`. `theta`
                is the fit under the hypothesis. `gee` and `glm` fits of the common families need none.
            level: Tests are at 1 − level.
        """
        from gee_jax.calibration.simulator import own_simulator
        from gee_jax.fits.calibrate import calibrate

        require_one_way(self._alone("calibrate"), "calibrate")
        if self._estimates.is_averaged:
            raise DataError(
                "calibrate holds the covariates fixed, and does not apply to means and effects. Calibrate the "
                "regression's own coefficient."
            )
        simulator = self._simulator() if generate is None else partial(own_simulator, generate)
        hypothesis, level = self._one(term), confidence_level(level)
        chosen = chosen_methods(self._estimates, methods, _MOST_CALIBRATED)
        return calibrate(self._estimates, hypothesis, chosen, simulator, (replicates, seed), level)

    def _simulator(self) -> Callable[..., "Simulator"]:
        raise DataError(
            "calibrate simulates by itself only for gee and glm fits with a gaussian, binomial, Poisson or gamma "
            "family. Pass generate=, a function (key, theta, clusters) that returns new columns."
        )

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._estimates.terms, name="term")

    def _parse(self, hypothesis: HypothesisLike) -> Hypothesis:
        terms, derived = self._estimates.terms, self._estimates.derived
        if derived and isinstance(hypothesis, str) and hypothesis == derived.name:
            return Hypothesis(np.eye(len(terms)), np.zeros(len(terms)), terms)
        try:
            return parse_hypothesis(hypothesis, terms)
        except DataError as error:
            if not named_terms(self._estimates, hypothesis):
                raise
            raise DataError(f"{error} To test the whole term, use joint_test or anova.") from None

    def _parse_jointly(self, hypothesis: HypothesisLike, method: Method) -> Hypothesis:
        terms = named_terms(self._estimates, hypothesis)
        return term_hypothesis(self._estimates, terms, method) if terms else self._parse(hypothesis)

    def _question(self, by: By, at: At, over: str, scale: str) -> marginal.Question:
        if (mean := self._estimates.mean) and not all(
            isinstance(each, str) for each in by_columns(mean.population, by)
        ):
            require_same_rows(self._estimates, "Give by= as a column's name.")
        return marginal.Question(by, at, over, scale)

    def _alone(self, question: str) -> Estimates:
        require_one_fit(self._estimates, question)
        return self._estimates

    def _one(self, term: HypothesisLike) -> Hypothesis:
        parsed = self._parse(term)
        if len(parsed.names) > 1:
            raise DataError(f"Give one term or contrast, not {len(parsed.names)}.")
        return parsed

    def _method(self, cov: CovarianceLike, df: DfLike, *, joint: bool = False) -> Method:
        return fitted_to(self._estimates, Method.resolve(cov, df, joint=joint))

    def _of_coefficients(self, name: str) -> np.ndarray:
        estimates = self._alone(name)
        values = estimates.unpadded(name)
        if not estimates.derived:
            return values
        jacobian = estimates.jacobian @ np.linalg.inv(estimates.reported_basis)
        left = jacobian @ np.linalg.inv(estimates.unpadded("bread"))
        if name != "scores":
            return left @ values @ np.linalg.pinv(jacobian)
        shifts = estimates.shifts(np.eye(len(left)))
        return values @ left.T + (0 if shifts is None else shifts[estimates.clusters.slots])


def estimates_of(fit: Fit) -> Estimates:
    """For this package's own functions that take a fit. It is no method, so that it stays out of the interface."""
    return fit._estimates  # noqa: SLF001


def with_estimates(fit: FitType, estimates: Estimates) -> FitType:
    """The same kind of fit with other estimates."""
    changed = object.__new__(type(fit))
    vars(changed).update(vars(fit), _estimates=estimates)
    return changed
