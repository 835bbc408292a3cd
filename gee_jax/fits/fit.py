"""The result of a fit."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from gee_jax.errors import DataError, confidence_level, whole_number
from gee_jax.fits import wald
from gee_jax.fits.compare import compare
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.hypothesis import Hypothesis, HypothesisLike, parse_hypothesis
from gee_jax.fits.influence import influence
from gee_jax.fits.overidentification import overidentification
from gee_jax.fits.refusals import chosen_methods, fitted_to, require_one_way
from gee_jax.fits.score import score_test
from gee_jax.fits.transform import transformed
from gee_jax.fits.variances import variances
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
    """

    def __init__(self, estimates: Estimates) -> None:
        self._estimates = estimates

    def __repr__(self) -> str:
        return f"<Fit: {'; '.join(self._estimates.description)}. See .summary()>"

    @property
    def theta(self) -> Theta:
        """The estimates by block, nuisance blocks included."""
        theta = self._estimates.parameters.expose(self._estimates.parameters.values)
        return jax.tree.map(lambda leaf: leaf[()] if isinstance(leaf, np.ndarray) else leaf, theta)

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
        return self._record("scores")

    @property
    def omegas(self) -> np.ndarray:
        """Ω_i = −∂U_i/∂θ', `[K, p, p]`. After `transform`, JBΩ_iJ⁺."""
        return self._record("omegas")

    @property
    def bread(self) -> np.ndarray:
        """A = ΣΩ_i, not inverted and not scaled."""
        return self._record("bread")

    def cov(self, cov: CovarianceLike = "sandwich") -> pd.DataFrame:
        """The covariance of `coef`, V = B (Σ Ψ_i) B' with B = A⁻¹."""
        estimates, method = self._estimates, Method.resolve(cov, "normal")
        matrix = variances(estimates, [method], estimates.jacobian, estimates.terms, tests=False).matrices[0]
        return pd.DataFrame(matrix, index=self._index, columns=self._index)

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
        """
        return wald.joint_test(self._estimates, self._parse(hypothesis), self._method(cov, df, joint=True))

    def score_test(
        self, hypothesis: HypothesisLike, cov: CovarianceLike = "sandwich", df: DfLike = DEFAULT_DF
    ) -> Table:
        """The score test: s'(CVC')⁻¹s with s = CBΣU_i, at a refit under the hypothesis. The df are `joint_test`'s."""
        return score_test(self._estimates, self._parse(hypothesis), self._method(cov, df))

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
        return wild_test(self._estimates, self._parse(hypothesis), *counts, confidence_level(level))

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
        return overidentification(self._estimates)

    def transform(self, fn: Callable[[Theta], PyTree], names: Sequence[str] | None = None) -> "Fit":
        """A `Fit` for `fn(theta)` by the delta method, with covariance JVJ'.

        Args:
            fn: Written with `jax.numpy`. Returns a number, an array, or a dict of them, whose keys become labels.
            names: Labels for the results.
        """
        return Fit(transformed(self._estimates, fn, names))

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
        return influence(self._estimates, refit)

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

        require_one_way(self._estimates, "calibrate")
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
        return parse_hypothesis(hypothesis, self._estimates.terms)

    def _one(self, term: HypothesisLike) -> Hypothesis:
        parsed = self._parse(term)
        if len(parsed.names) > 1:
            raise DataError(f"Give one term or contrast, not {len(parsed.names)}.")
        return parsed

    def _method(self, cov: CovarianceLike, df: DfLike, *, joint: bool = False) -> Method:
        return fitted_to(self._estimates, Method.resolve(cov, df, joint=joint))

    def _record(self, name: str) -> np.ndarray:
        estimates = self._estimates
        values = estimates.record(name)
        if not estimates.derived:
            return values
        jacobian = estimates.jacobian @ np.linalg.inv(estimates.reported_basis)
        left = jacobian @ np.linalg.inv(estimates.record("bread"))
        return values @ left.T if name == "scores" else left @ values @ np.linalg.pinv(jacobian)


def estimates_of(fit: Fit) -> Estimates:
    """For this package's own functions that take a fit. It is no method, so that it stays out of the interface."""
    return fit._estimates  # noqa: SLF001


def with_estimates(fit: FitType, estimates: Estimates) -> FitType:
    """The same kind of fit with other estimates. Call it before the fit has been asked anything."""
    changed = copy.copy(fit)
    changed._estimates = estimates  # noqa: SLF001
    return changed
