"""The result of a fit."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NoReturn, Self, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from gee_jax.engine.psi_problem import is_uncompiled
from gee_jax.errors import DataError, choose, confidence_level, whole_number
from gee_jax.formulas.source import Column
from gee_jax.inference.alternatives import TWO_SIDED
from gee_jax.inference.covariances import CovarianceLike, resolve_covariance
from gee_jax.inference.dependent_clusters import Multiway
from gee_jax.inference.df import DEFAULT_DF, DfLike
from gee_jax.inference.pairs import Method, MethodLike
from gee_jax.report.table import Table
from gee_jax.results import archive, marginal, permutation, pickles, subgroups, wald
from gee_jax.results.anova import anova, named_terms, term_hypothesis
from gee_jax.results.compare import compare
from gee_jax.results.contents import content_of
from gee_jax.results.equivalence import Margin, equivalence_test
from gee_jax.results.estimates import Estimates
from gee_jax.results.hypothesis import Hypothesis, HypothesisLike, parse_hypothesis
from gee_jax.results.imputed import require_one_fit, require_same_rows
from gee_jax.results.influence import influence
from gee_jax.results.inside import fitted_frame, one_block
from gee_jax.results.joint_tests import joint_test
from gee_jax.results.marginal import At, By, by_columns
from gee_jax.results.overidentification import overidentification
from gee_jax.results.randomisation import Randomisation, StrataLike
from gee_jax.results.refusals import chosen_methods, fitted_to, require_one_way
from gee_jax.results.score import score_test
from gee_jax.results.transform import transformed
from gee_jax.results.variances import variances_of
from gee_jax.results.wild import wild_test
from gee_jax.threads import in_turn
from gee_jax.types import ArrayFunction, Theta

if TYPE_CHECKING:
    from gee_jax.calibration.simulator import Simulator

FitType = TypeVar("FitType", bound="Fit")

# Σn³, up to which the covariances that work on pairs of rows are among the defaults.
_MOST_COMPARED, _MOST_CALIBRATED = 2**30, 2**15


class Fit:
    """A fitted model. Every covariance and df method applies to it, whatever its equations.

    `cov` is a name that `summary` lists, an object such as `NeweyWest(3)`, your own `gj.Covariance`, or a function from
    a `Solution` to a matrix. `df` is a name, a number, or your own `gj.DegreesOfFreedom` or function. Its default is
    `"fg"`, unless the covariance has one of its own, as `"model"`, `"kc_stack"` and `"cr2"` do. A hypothesis is text
    (`"b - a = 0"`), a list of such, a vector or a matrix.

    To keep a fit, use `save`. A fit can also be pickled, and can then still refit within the same release of gee-jax. A
    pickle is code: load only those that you trust.

    Examples:
        >>> import gee_jax as gj
        >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
        >>> fit
        <Fit: GEE: seizures ~ progabide (poisson, log link, independence); 236 rows in 59 clusters of 4. See .summary()>
    """

    def __init__(self, estimates: Estimates) -> None:
        self._estimates = estimates

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return pickles.reduced(self._estimates)

    def __deepcopy__(self, memo: object) -> Self:
        return self.__copy__()  # nothing in it changes

    def __copy__(self) -> Self:
        return with_estimates(self, self._estimates)

    if not TYPE_CHECKING:  # or any name would pass the type checker

        def __getattr__(self, name: str) -> NoReturn:
            hint = (
                " That needs one regression with a baseline, whose formula reads no fitted mean. In a stack, see "
                "fit.block and fit.fitted."
            ) * (name in ("predict", "residuals", "qic"))
            hint += (
                " That needs a Cox model whose weights and terms are columns of the table. In a stack, see fit.block. "
                "A fit that was stored without its baseline hazard must be fitted again."
            ) * (name in ("survival", "restricted_mean", "proportional_hazards_test"))
            raise AttributeError(
                f"{type(self).__name__!r} object has no attribute {name!r}.{hint}", name=name, obj=self
            )

    def __repr__(self) -> str:
        return f"<Fit: {'; '.join(self._estimates.description)}. See .summary()>"

    @property
    def theta(self) -> Theta:
        """The estimates by block, nuisance blocks included.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
            >>> round(float(fit.theta["scale"]), 2)
            18.76
        """
        return jax.tree.map(lambda leaf: leaf[()] if isinstance(leaf, np.ndarray) else leaf, self._estimates.theta)

    @property
    def coef(self) -> pd.Series:
        """The reported estimates, labelled `term`, or `block.term` where several blocks are reported.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
            >>> fit.coef.round(3).to_dict()
            {'Intercept': 2.149, 'progabide': -0.075}
        """
        return pd.Series(self._estimates.coef, index=self._index, name="estimate", copy=True)

    @property
    def clusters(self) -> pd.Index:
        """The cluster labels, in the order of `scores` and `omegas`.

        Examples:
            >>> import gee_jax as gj
            >>> gj.gee("weight ~ sex", gj.datasets.load("rat_pups"), cluster="litter").clusters[:3].tolist()
            [1, 2, 3]
        """
        return self._estimates.clusters.labels

    @property
    def scores(self) -> np.ndarray:
        """Each cluster's U_i, `[K, p]`, with nuisance blocks profiled out. After `transform`, the influences JBU_i.

        Examples:
            >>> import gee_jax as gj
            >>> gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}, scale=1).scores.round(2).tolist()
            [[-2.5], [-1.5], [0.5], [3.5]]
        """
        return self._of_coefficients("scores")

    @property
    def omegas(self) -> np.ndarray:
        """Each cluster's Ω_i = −∂U_i/∂θ', `[K, p, p]`. After `transform`, JBΩ_iJ⁺.

        Examples:
            >>> import gee_jax as gj
            >>> gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}, scale=1).omegas.round(2).tolist()
            [[[1.0]], [[1.0]], [[1.0]], [[1.0]]]
        """
        return self._of_coefficients("omegas")

    @property
    def bread(self) -> np.ndarray:
        """A = ΣΩ_i, not inverted and not scaled.

        Examples:
            >>> import gee_jax as gj
            >>> gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}, scale=1).bread.round(2).tolist()
            [[4.0]]
        """
        return self._of_coefficients("bread")

    def cov(self, cov: CovarianceLike = "sandwich") -> pd.DataFrame:
        """The covariance of `coef`, V = B (Σ Ψ_i) B' with B = A⁻¹.

        Args:
            cov: As in `summary`.

        Returns:
            A DataFrame with a row and a column for each term.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
            >>> fit.cov("kc").round(3).to_numpy().tolist()
            [[0.037, -0.037], [-0.037, 0.13]]
        """
        terms, method = self._estimates.terms, self._method(cov, "normal")
        found = variances_of(self._estimates, [method], np.eye(len(terms)), terms, tests=False)
        return pd.DataFrame(found.matrices[0], index=self._index, columns=self._index)

    def se(self, cov: CovarianceLike = "sandwich") -> pd.Series:
        """The standard errors of `coef`.

        Args:
            cov: As in `summary`.

        Returns:
            A Series, labelled by term.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
            >>> fit.se("md").round(3).to_dict()
            {'Intercept': 0.196, 'progabide': 0.366}
        """
        return pd.Series(np.sqrt(np.diag(self.cov(cov))), index=self._index, name="std_error")

    def summary(
        self, cov: CovarianceLike = "sandwich", df: DfLike = DEFAULT_DF, level: float = 0.95, exponentiate: bool = False
    ) -> Table:
        """A t test and a confidence interval for each coefficient.

        The covariances, for K clusters, N rows and p coefficients, are:

        - `"auto"`: the recommended one, with its df. That is `"kc"` with `"satterthwaite"` where the model's variance
          is known, and otherwise `"kc_stack"` with `"welch"`. The table names the choice.
        - `"sandwich"`: Liang and Zeger's robust covariance (HC0), which is too small with few clusters
        - `"model"`: model-based, or naive
        - `"cr1"`, `"hc1"`: the sandwich times K/(K − 1), and times K/(K − p)
        - `"kc"`: Kauermann and Carroll's correction for leverage (HC2)
        - `"md"`: Mancl and DeRouen's larger correction (HC3)
        - `"hc4"`: Cribari-Neto's, which is larger for clusters of high leverage
        - `"fg"`: Fay and Graubard's, with leverage capped at 0.75
        - `"cr2"`: Bell and McCaffrey's adjustment of a regression's residuals
        - `"kc_stack"`, `"md_stack"`: `"kc"` and `"md"`, with the leverage on nuisance blocks too
        - `"kc_smooth"`, `"md_smooth"`, `"hc4_smooth"`: Andraca Carrera's smoothed forms
        - `"minque"`: minimum norm quadratic unbiased, for one row per cluster
        - `"mbn"`: Morel, Bokossa and Neerchal's, which adds a share of the model-based covariance
        - `"pan"`, `"gosho"`, `"wang_long"`: from residuals pooled over clusters that have the same visits
        - `"jackknife"`: refits without each cluster in turn
        - `"jackknife_one_step"`, `"jackknife_approx"`: approximations to it
        - `"bootstrap"`: refits on resampled clusters

        The degrees of freedom are:

        - `"fg"`: Fay and Graubard's Satterthwaite-type estimate
        - `"fg_empirical"`: their form that uses each cluster's own score
        - `"satterthwaite"`: from the working model; with `"kc"` or `"cr2"`, Bell and McCaffrey's
        - `"welch"`: close to Welch's for two samples, and suited to stacked equations
        - `"pan_wall"`: Pan and Wall's, from the spread of the clusters' contributions
        - `"hotelling"`: Pustejovsky and Tipton's, for `joint_test` and `anova` with `"kc"` or `"cr2"`
        - `"clusters"`, `"residual"`, `"rows"`: K − 1, K − p and N − p
        - `"design"`: the default for multiway clusters, `NeweyWest` and `Stratified`, from counts of clusters
        - `"normal"`: infinite, which gives a z test and other programs' p-values

        Args:
            cov: One of those covariances; `gj.FayGraubard`, `gj.Leverage`, `gj.Bootstrap`, `gj.NeweyWest` or
                `gj.Stratified` with its settings; your own `gj.Covariance`; or a function from a `Solution` to a
                matrix.
            df: One of those df methods, a number, or your own `gj.DegreesOfFreedom` or function. The default is `"fg"`,
                but `"normal"` for `"model"`, `"satterthwaite"` for `"cr2"`, `"welch"` for `"kc_stack"` and
                `"md_stack"`, `"design"` where that applies, and the `default_df` of your own `Covariance`.
            level: The confidence level.
            exponentiate: Shows estimates and intervals as ratios, such as odds ratios. Standard errors and tests stay
                on the log scale.

        Returns:
            A `Table` with a row for each term. Its `frame` holds the numbers.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
            >>> fit.summary(cov="kc", df="satterthwaite", exponentiate=True)
            GEE: seizures ~ progabide (poisson, log link, independence)
            236 rows in 59 clusters of 4
            Covariance: kc; df: satterthwaite; 95% intervals
            <BLANKLINE>
            term       estimate  std_error  statistic    df  p_value  conf_low  conf_high
            Intercept     8.580     0.1928      11.15  27.0  <0.0001     5.778     12.743
            progabide     0.928     0.3599      -0.21  56.8   0.8355     0.451      1.907
            <BLANKLINE>
            Scale 18.76.
            Estimates and intervals are exponentiated. Standard errors and tests are on the log scale.
        """
        return wald.summary(self._estimates, self._method(cov, df), confidence_level(level), exponentiate)

    def test(
        self,
        hypothesis: HypothesisLike,
        cov: CovarianceLike = "sandwich",
        df: DfLike = DEFAULT_DF,
        level: float = 0.95,
        alternative: str = TWO_SIDED,
        exponentiate: bool = False,
    ) -> Table:
        """Tests linear hypotheses one by one: t = (c'θ − c₀)/√(c'Vc), with an interval for c'θ.

        Args:
            hypothesis: Text such as `"b - a = 0"`, a list of such, a vector c, or a matrix with one in each row.
                `"a > -0.3"` is short for `"a = -0.3"` with `alternative="greater"`.
            cov, df, level: As in `summary`.
            alternative: `"two-sided"`, or `"greater"` or `"less"` for a one-sided test and interval.
            exponentiate: Shows ratios, and reads c₀ as a ratio. For `effects` that are ratios, so does any one-sided
                test, but a two-sided one without this reads c₀ as a logarithm.

        Returns:
            A `Table` with a row for each contrast.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
            >>> fit.test("progabide = -0.5", cov="kc").frame["p_value"].round(3).tolist()
            [0.243]
            >>> fit.test("progabide < 1.5", "auto", exponentiate=True).frame[["p_value", "conf_high"]].round(2)
                             p_value  conf_high
            contrast
            progabide < 1.5     0.09       1.69
        """
        ratios = wald.shows_ratios(self._estimates, exponentiate)
        parsed = self._against(self._read(hypothesis), alternative, exponentiate)
        return wald.test(self._estimates, parsed, self._method(cov, df), confidence_level(level), ratios)

    def equivalence_test(
        self,
        contrast: HypothesisLike,
        margin: Margin,
        cov: CovarianceLike = "sandwich",
        df: DfLike = DEFAULT_DF,
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> Table:
        """Two one-sided tests that a contrast lies within a margin. The p-value is the larger of theirs.

        Args:
            contrast: A term, text such as `"b - a"`, a list of such, a vector or a matrix.
            margin: A pair of limits, or a number m for (−m, m). For ratios the limits are ratios, and m is (1/m, m).
            cov, df: As in `summary`.
            level: 1 − α, for two tests at α. The interval has the level 1 − 2α, and so agrees with them.
            exponentiate: Takes the contrast to be the logarithm of a ratio. `effects` that are ratios need no telling.

        Returns:
            A `Table` with a row for each contrast. The statistic is that against the nearer limit.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
            >>> fit.equivalence_test("progabide", 2, "auto", exponentiate=True).frame["p_value"].round(3).tolist()
            [0.046]
        """
        ratios, method = wald.shows_ratios(self._estimates, exponentiate), self._method(cov, df)
        return equivalence_test(self._estimates, self._parse(contrast), margin, method, confidence_level(level), ratios)

    def joint_test(
        self, hypothesis: HypothesisLike, cov: CovarianceLike = "sandwich", df: DfLike = DEFAULT_DF
    ) -> Table:
        """The Wald test of all the contrasts together, Q = (Cθ − c₀)'(CVC')⁻¹(Cθ − c₀).

        `statistic` is Q under `df="normal"`. Otherwise it is Q/q, against F with the smallest of the contrasts' df.
        `df="hotelling"`, with `"kc"` or `"cr2"`, gives (η − q + 1)Q/(ηq) against F(q, η − q + 1).

        Args:
            hypothesis: As in `test`, or a factor's name, which stands for its hypothesis in `anova`.
            cov, df: As in `summary`.

        Returns:
            A `Table` with one row.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("weight ~ dose + sex", gj.datasets.load("rat_pups"), cluster="litter")
            >>> fit.joint_test("dose", cov="kc", df="hotelling").frame["p_value"].round(3).tolist()
            [0.205]
        """
        method = self._method(cov, df, joint=True)
        parsed = _without_sides(self._read_jointly(hypothesis, method))
        return joint_test(self._estimates, parsed, method).table(self._estimates, "Wald", parsed, method)

    def anova(self, cov: CovarianceLike = "sandwich", df: DfLike = DEFAULT_DF, type: int | str = 2) -> Table:
        """A `joint_test` of each of the formula's terms but the intercept.

        Args:
            cov, df: As in `summary`.
            type: 2 tests a term after all others but the interactions that contain it, as R's car does. 3 tests it
                after those too, under sum-to-zero contrasts, however the formula codes its factors.

        Returns:
            A `Table` with a row for each term.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("weight ~ dose + sex", gj.datasets.load("rat_pups"), cluster="litter")
            >>> fit.anova().frame["statistic"].round(2).to_dict()
            {'dose': 2.2, 'sex': 7.96}
        """
        return anova(self._estimates, self._method(cov, df, joint=True), type)

    def means(
        self, term: str | Sequence[str], by: By = None, at: At = None, over: str = "rows", scale: str = "response"
    ) -> "Fit":
        """The marginal mean at each level of a term.

        Args:
            term: A column of the formula, or a list of them.
            by: One or more columns that split the rows, or a value for each row.
            at: Values that columns are set to, as in `{"age": [40, 60]}`. For `term` it chooses the levels.
            over: `"rows"` sets `term` in every row and averages, with any sampling weights and trials. Its errors allow
                for sampling the covariates. `"grid"` is emmeans': it weights factors' levels equally and puts numbers
                at their means, on the link scale.
            scale: `"response"` or `"link"`.

        Returns:
            A `Fit` of the means, labelled as in `arm[placebo]`.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("weight ~ dose + sex", gj.datasets.load("rat_pups"), cluster="litter")
            >>> fit.means("dose").coef.round(2).to_dict()
            {'dose[control]': 6.31, 'dose[high]': 5.89, 'dose[low]': 5.94}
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
        """Marginal effects: comparisons of a factor's `means`, or the average slope of a number.

        Args:
            term: A column of the formula. A numeric one with exactly two values is a factor.
            kind: `"difference"`, `"ratio"` or `"odds_ratio"`. A ratio's `coef` is its logarithm, and its tables
                exponentiate.
            pairs: `"first"` compares each level with the first, and `"all"` with every other.
            by, at, over, scale: As in `means`.

        Returns:
            A `Fit` of the effects, labelled as in `arm[active vs placebo]`.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("weight ~ dose + sex", gj.datasets.load("rat_pups"), cluster="litter")
            >>> fit.effects("dose").coef.round(2).to_dict()
            {'dose[high vs control]': -0.42, 'dose[low vs control]': -0.37}
        """
        question = self._question(by, at, over, scale)
        return Fit(self._estimates.changed(lambda each: marginal.effects(each, term, question, kind, pairs)))

    def subgroups(
        self,
        treatment: str,
        by: By,
        cov: CovarianceLike = "sandwich",
        df: DfLike = DEFAULT_DF,
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> Table:
        """The treatment's effect in each subgroup, on the scale of its coefficient, and a test that those differ.

        For each column of `by` the model is fitted again, with that column and its interaction with the treatment.

        Args:
            treatment: A column of the formula that holds the arms. Each is compared with the first.
            by: One or more columns of the table, each with a few values. They need not be in the formula.
            cov, df, level, exponentiate: As in `summary`.

        Returns:
            A `Table` with a row for all, and one for each subgroup. It has the rows (or trials) and any events in each
                arm, the effect, and `interaction_p_value`. Its `plot` is a forest plot with those numbers.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("good ~ active", gj.datasets.load("respiratory"), cluster="patient", family="binomial")
            >>> fit.subgroups("active", "baseline", exponentiate=True).frame["estimate"].round(2).to_dict()
            {'All': 2.68, 'baseline[0]': 3.0, 'baseline[1]': 4.7}
        """
        estimates, joint = self._alone("subgroups"), self._method(cov, df, joint=True)
        methods = subgroups.Methods(self._method(cov, df), joint, confidence_level(level))
        return subgroups.subgroups(estimates, treatment, by, methods, bool(exponentiate))

    def icc(self, adjust: bool = True) -> "Fit":
        """The intracluster correlation of a GEE's Pearson residuals, or each of its working correlations.

        Under independence or a fixed correlation it is the exchangeable one.

        Args:
            adjust: Corrects the residuals' products for leverage (Preisser, Lu and Qaqish, 2008), without which few
                clusters give too small a correlation. False gives the working correlation's own estimate.

        Returns:
            A `Fit` of the correlations, whose intervals stay in range.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("weight ~ dose + sex + litter_size", gj.datasets.load("rat_pups"), cluster="litter")
            >>> fit.icc().summary("auto").frame[["estimate", "conf_low", "conf_high"]].round(2).to_numpy().tolist()
            [[0.41, 0.1, 0.76]]
        """
        from gee_jax.results.icc import correlations

        adjust = choose("value of adjust", adjust, {"True": True, "False": False})
        return Fit(self._estimates.changed(lambda each: correlations(each, adjust)))

    def score_test(
        self,
        hypothesis: HypothesisLike,
        cov: CovarianceLike = "sandwich",
        df: DfLike = DEFAULT_DF,
        alternative: str = TWO_SIDED,
        exponentiate: bool = False,
    ) -> Table:
        """The score test: s'(CVC')⁻¹s with s = CBΣU_i, at a refit under the hypothesis. The df are `joint_test`'s.

        Args:
            hypothesis: As in `joint_test`.
            cov, df: As in `summary`.
            alternative: As in `test`, for one contrast. A one-sided test's statistic is the signed root.
            exponentiate: Reads the hypothesised values as ratios.

        Returns:
            A `Table` with one row.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
            >>> fit.score_test("progabide").frame["p_value"].round(3).tolist()
            [0.83]
        """
        estimates, method = self._refitted("score_test"), self._method(cov, df)
        parsed = self._against(self._read_jointly(hypothesis, method), alternative, exponentiate)
        return score_test(estimates, parsed, method)

    def wild_test(
        self,
        hypothesis: HypothesisLike,
        resamples: int = 9999,
        seed: int = 0,
        level: float = 0.95,
        alternative: str = TWO_SIDED,
        exponentiate: bool = False,
    ) -> Table:
        """The restricted wild score bootstrap (MacKinnon, Nielsen and Webb, 2023), from one refit of any equations.

        Args:
            hypothesis: As in `joint_test`.
            resamples: The maximum number of draws. If there are no more patterns of weights than this, all are used
                once.
            seed: The random seed.
            level: The confidence level.
            alternative, exponentiate: As in `test`, for one contrast.

        Returns:
            A `Table` with a t test and the interval that inverts it, or for several contrasts one Wald test.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
            >>> fit.wild_test("progabide = -0.5").frame["p_value"].round(1).tolist()
            [0.4]
        """
        counts = whole_number("resamples", resamples, 1), whole_number("seed", seed, 0)
        estimates, parsed = self._refitted("wild_test"), self._read_jointly(hypothesis, Method.resolve("sandwich"))
        parsed, ratios = self._against(parsed, alternative, exponentiate), wald.shows_ratios(estimates, exponentiate)
        return wild_test(estimates, parsed, *counts, confidence_level(level), ratios)

    def permutation_test(
        self,
        treatment: str,
        term: HypothesisLike | None = None,
        *,
        strata: StrataLike | None = None,
        allocations: ArrayLike | None = None,
        time: Column | None = None,
        resamples: int = 9999,
        seed: int = 0,
        level: float = 0.95,
        alternative: str = TWO_SIDED,
        exponentiate: bool = False,
        interval: bool = True,
    ) -> Table:
        """The randomisation test: reassigns the treatment between whole clusters, and refits. It is exact in any size.

        The statistic is the estimate over its sandwich standard error. The p-value is the share of allocations, the
        observed one included, whose statistic is at least as extreme. A refit that fails counts as extreme.

        Args:
            treatment: Its column in the table. No other column is changed, so make interactions in the formula.
            term: What measures its effect, as in `test`. The default is the treatment's own coefficients, and several
                get one Wald test. A coefficient of a regression may be tested against any value.
            strata: Within which it was randomised, such as matched pairs: a column, several, or as for `gj.Stratified`.
            allocations: Instead, all that were possible, as under constrained randomisation: a row for each, and a
                column for each cluster, by its label or in the order of `clusters`. They hold the treatment's values,
                or with `time` the time at which it first changes.
            time: The column of periods, for a stepped wedge or a crossover. Whole sequences are then reassigned.
            resamples: The number of random allocations. If no more than this are possible, all are used once.
            seed: The random seed.
            level, alternative, exponentiate: As in `test`. The test rejects where p ≤ 1 − level.
            interval: False leaves out the interval, which takes most of the time.

        Returns:
            A `Table` with one row. For a coefficient of a regression it has the interval that inverts the test.

        Examples:
            >>> import gee_jax as gj
            >>> trial = {"clinic": [1, 2, 3, 4, 5, 6, 7, 8], "arm": [0, 1] * 4, "y": [3, 6, 2, 5, 4, 9, 1, 7]}
            >>> table = gj.glm("y ~ arm", trial, cluster="clinic").permutation_test("arm")
            >>> table.frame[["estimate", "p_value", "conf_low", "conf_high"]].round(3).to_numpy().tolist()
            [[4.25, 0.029, 1.0, 8.0]]
        """
        estimates = self._refitted("permutation_test")
        counts = whole_number("resamples", resamples, 1), whole_number("seed", seed, 0)
        ratios, level = wald.shows_ratios(estimates, exponentiate), confidence_level(level)
        randomisation = Randomisation.of(estimates, permutation.table_of(estimates), treatment, time)
        is_own = term is None or (isinstance(term, str) and term == treatment)
        parsed = permutation.default_term(estimates, treatment) if is_own else self._read(term)
        hypothesis, chosen = (
            self._against(parsed, alternative, ratios),
            randomisation.allocations(strata, allocations, *counts),
        )
        options = permutation.Options(counts[1], level, ratios, interval)
        return permutation.permutation_test(randomisation, hypothesis, chosen, options)

    def simultaneous(
        self,
        hypothesis: HypothesisLike | None = None,
        cov: CovarianceLike = "sandwich",
        df: DfLike = DEFAULT_DF,
        level: float = 0.95,
        adjust: str = "single_step",
    ) -> Table:
        """Max-t intervals and adjusted p-values, from the multivariate t with the smallest of the contrasts' df.

        Args:
            hypothesis: As in `test`. The default is every coefficient.
            adjust: `"single_step"`, or `"step_down"` for the p-values of the closed test.
            cov, df, level: As in `summary`.

        Returns:
            A `Table` with a row for each contrast.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("weight ~ dose + sex", gj.datasets.load("rat_pups"), cluster="litter")
            >>> fit.simultaneous(["dose[T.low]", "dose[T.high]"]).frame["conf_low"].round(2).to_dict()
            {'dose[T.low]': -0.84, 'dose[T.high]': -1.1}
        """
        parsed = self._parse(np.eye(len(self._index)) if hypothesis is None else hypothesis)
        return wald.simultaneous(self._estimates, parsed, self._method(cov, df), confidence_level(level), adjust)

    def overidentification(self) -> Table:
        """Hansen's test that all the equations of `Moments` hold: J = (Σg)'S⁻¹(Σg), against chi-square on q − p df.

        In a stack, S allows for the estimation of the other blocks.

        Returns:
            A `Table` with a row for each block of `Moments`.

        Examples:
            >>> import gee_jax as gj
            >>> both = gj.Moments(lambda mean, row: [row["a"] - mean, row["b"] - mean], 0.0, names=["mean"])
            >>> fit = gj.fit(both, {"a": [1.0, 2.0, 4.0, 7.0, 3.0], "b": [3.0, 2.0, 6.0, 5.0, 4.0]})
            >>> fit.overidentification().frame["p_value"].round(3).tolist()
            [0.405]
        """
        return overidentification(self._alone("overidentification"))

    def transform(self, fn: Callable[[Theta], PyTree], names: Sequence[str] | None = None) -> "Fit":
        """Estimates a function of the parameters by the delta method, with covariance JVJ'.

        Args:
            fn: A function of `theta`, written with `jax.numpy`. It returns a number, an array, or a dict of them, whose
                keys become labels.
            names: Labels for the results.

        Returns:
            A `Fit` of `fn(theta)`.

        Examples:
            >>> import gee_jax as gj
            >>> import jax.numpy as jnp
            >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
            >>> fit.transform(lambda theta: {"rate ratio": jnp.exp(theta["mean"][1])}).se().round(3).to_dict()
            {'rate ratio': 0.328}
        """
        return Fit(self._estimates.changed(lambda each: transformed(each, fn, names)))

    def block(self, name: str) -> "Fit":
        """One block as a fit of its own, nuisance or not. Its variance allows for the blocks that it reads.

        Args:
            name: A block of a stack or of a model, or a part of a joint fit.

        Returns:
            A `Fit` with plain labels. That of a regression also has `predict`, `means` and the rest, unless its formula
                reads a fitted mean.

        Examples:
            >>> import gee_jax as gj
            >>> ps = gj.Regression("active ~ age", family="binomial", nuisance=True)
            >>> system = gj.stack(ps=ps, out=gj.Regression("good ~ active + ps"))
            >>> fit = gj.fit(system, gj.datasets.load("respiratory"), cluster="patient")
            >>> fit.block("ps").coef.round(3).to_dict()
            {'Intercept': 0.083, 'age': -0.004}
        """
        from gee_jax.results.saving import fit_of

        return fit_of(self._estimates.changed(lambda each: one_block(each, name)))

    def fitted(self) -> pd.DataFrame:
        """Every regression's fitted means and weights, at the estimate.

        Returns:
            A DataFrame with the table's rows. Its columns are named as functions read them: `block` and
                `block.setting`, or `block[level]` for each chance of a vector. `block.weights` is NaN in the rows
                that the block does not use.

        Examples:
            >>> import gee_jax as gj
            >>> ps = gj.Regression("active ~ age", family="binomial", nuisance=True)
            >>> treated = gj.Regression("good ~ 1", where="active", weights=lambda theta, row: 1 / row["ps"])
            >>> fit = gj.fit(gj.stack(ps=ps, treated=treated), gj.datasets.load("respiratory"), cluster="patient")
            >>> fit.fitted().mean().round(2).to_dict()
            {'ps': 0.49, 'treated': 0.68, 'treated.weights': 2.06}
        """
        return fitted_frame(self._alone("fitted", needs_omegas=False))

    def compare(self, term: HypothesisLike, methods: Sequence[MethodLike] | None = None, level: float = 0.95) -> Table:
        """One term or contrast under every covariance and df pair that applies and needs no refit.

        Args:
            term: A term, or one contrast.
            methods: Other pairs instead, such as `["jackknife/fg", "bootstrap/clusters"]`.
            level: The confidence level.

        Returns:
            A `Table` with a row for each pair. It prints a short list of those worth considering, over a grid of all
                their p-values.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
            >>> fit.compare("progabide", ["sandwich/normal", "md/fg"]).frame["p_value"].round(3).tolist()
            [0.832, 0.838]
        """
        hypothesis, chosen = self._one(term), chosen_methods(self._estimates, methods, _MOST_COMPARED)
        return compare(self._estimates, hypothesis, chosen, confidence_level(level))

    def influence(self, refit: bool = False) -> Table:
        """For each cluster: its size, leverage tr(L_i), the change d_i on deleting it, and Cook's distance d'V⁻¹d/p.

        Args:
            refit: Finds d_i by a full refit, in place of the one-step approximation −(A − Ω_i)⁻¹U_i.

        Returns:
            A `Table` with a row for each cluster.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
            >>> fit.influence().frame["cooks_distance"].nlargest(2).round(2).to_dict()
            {49: 2.1, 25: 0.35}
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
        the observed one.

        Args:
            term: A term, or one contrast.
            replicates: The number of data sets.
            seed: The random seed.
            methods: Pairs such as `"kc/fg"`. The default is those of `compare`, less any that large clusters make slow.
            generate: `generate(key, theta, clusters)` returns a dict of new `[K, n]` columns, or `Clusters`. `theta` is
                the fit under the hypothesis. `gee` and `glm` fits of the common families need none.
            level: The confidence level. Tests are at 1 − level.

        Returns:
            A `Calibration`: a table with a row for each method, whose `data(r)` gives the columns of replicate r.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]})
            >>> table = fit.calibrate("Intercept", methods=["model/normal", "kc/clusters"], level=0.9)
            >>> table.frame["rejection"].round(1).tolist()  # only the t test keeps its level of 0.1
            [0.2, 0.1]
        """
        from gee_jax.calibration.simulator import own_simulator
        from gee_jax.results.calibrate import calibrate

        require_one_way(self._refitted("calibrate"), "calibrate")
        if (solved := self._estimates.solution.solved) and is_uncompiled(solved.problem):
            raise DataError(
                "calibrate solves the equations on new data, and psi holds its own data. Use wild_test, or write the "
                "equations in JAX, for gj.fit."
            )
        if self._estimates.is_averaged:
            raise DataError(
                "calibrate holds the covariates fixed, and does not apply to means and effects. Calibrate the "
                "regression's own coefficient."
            )
        simulator = self._simulator() if generate is None else partial(own_simulator, generate)
        hypothesis, level = self._one(term), confidence_level(level)
        chosen = chosen_methods(self._estimates, methods, _MOST_CALIBRATED)
        return calibrate(self._estimates, hypothesis, chosen, simulator, (replicates, seed), level, generate is None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the fit to a file that `gj.load` opens, in this release and every later one.

        The file holds arrays and JSON, and no code. It includes the rows of data that a regression was fitted to.

        Args:
            path: The file, by custom ending in `.gj`. If writing fails, any old one stays whole.

        Examples:
            >>> import gee_jax as gj
            >>> import pathlib, tempfile
            >>> fit = gj.from_scores([2.0], [[-1.0], [0.0], [1.0]], [[[1.0]], [[1.0]], [[1.0]]], names=["mean"])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(path := pathlib.Path(folder) / "mean.gj")
            ...     gj.load(path).coef.to_dict()
            {'mean': 2.0}
        """
        if not isinstance(path, str | os.PathLike):
            raise DataError(f"save needs the path of a file, not {type(path).__name__}.")
        archive.write(content_of(self._estimates), path)

    def _simulator(self) -> Callable[..., "Simulator"]:
        raise DataError(
            "calibrate simulates by itself only for gee and glm fits with a gaussian, binomial, Poisson, negative "
            "binomial or gamma family. Pass generate=, a function (key, theta, clusters) that returns new columns."
        )

    @property
    @in_turn
    def _index(self) -> pd.Index:
        return pd.Index(self._estimates.terms, name="term")

    def _parse(self, hypothesis: HypothesisLike) -> Hypothesis:
        return _without_sides(self._read(hypothesis))

    def _against(self, hypothesis: Hypothesis, alternative: str, exponentiate: bool = False) -> Hypothesis:
        sided, are_ratios = hypothesis.against(alternative), wald.shows_ratios(self._estimates, exponentiate)
        return sided.of_ratios() if exponentiate or (are_ratios and sided.is_one_sided) else sided

    def _read(self, hypothesis: HypothesisLike) -> Hypothesis:
        terms, derived = self._estimates.terms, self._estimates.derived
        if derived and isinstance(hypothesis, str) and hypothesis == derived.name:
            return Hypothesis(np.eye(len(terms)), np.zeros(len(terms)), terms)
        try:
            return parse_hypothesis(hypothesis, terms)
        except DataError as error:
            if derived and derived.name and len(terms) == 1:  # "arm > 0.8" serves for "arm[b vs a] > 0.8"
                with suppress(DataError):
                    return parse_hypothesis(hypothesis, [derived.name])
            if not named_terms(self._estimates, hypothesis):
                raise
            raise DataError(f"{error} To test the whole term, use joint_test or anova.") from None

    def _read_jointly(self, hypothesis: HypothesisLike, method: Method) -> Hypothesis:
        terms = named_terms(self._estimates, hypothesis)
        return term_hypothesis(self._estimates, terms, method) if terms else self._read(hypothesis)

    def _question(self, by: By, at: At, over: str, scale: str) -> marginal.Question:
        if (mean := self._estimates.mean) and not all(
            isinstance(each, str) for each in by_columns(mean.population, by)
        ):
            require_same_rows(self._estimates, "Give by= as a column's name.")
        return marginal.Question(by, at, over, scale)

    def _alone(self, question: str, *, needs_omegas: bool = True) -> Estimates:
        require_one_fit(self._estimates, question)
        if needs_omegas:
            self._estimates.store_omegas()
        return self._estimates

    def _refitted(self, question: str) -> Estimates:
        self._alone(question).require_equations(question)
        return self._estimates

    def _one(self, term: HypothesisLike) -> Hypothesis:
        parsed = self._parse(term)
        if len(parsed.names) > 1:
            raise DataError(f"Give one term or contrast, not {len(parsed.names)}.")
        return parsed

    def _method(self, cov: CovarianceLike, df: DfLike, *, joint: bool = False) -> Method:
        if self._estimates.clusters.cells is not None and resolve_covariance(cov).is_plain:
            cov = Multiway()  # which alone takes df="design"
        return fitted_to(self._estimates, Method.resolve(cov, df, joint=joint), joint=joint)

    def _of_coefficients(self, name: str) -> np.ndarray:
        estimates = self._alone(name, needs_omegas=name == "omegas")
        values = estimates.unpadded(name)
        if not estimates.derived:
            return values
        jacobian = estimates.jacobian @ np.linalg.inv(estimates.reported_basis)
        left = jacobian @ np.linalg.inv(estimates.unpadded("bread"))
        if name != "scores":
            return left @ values @ np.linalg.pinv(jacobian)
        shifts = estimates.shifts(np.eye(len(left)))
        return values @ left.T + (0 if shifts is None else shifts[estimates.clusters.slots])


def _without_sides(hypothesis: Hypothesis) -> Hypothesis:
    if hypothesis.is_one_sided:
        raise DataError(
            f"{hypothesis.title!r} is one-sided, and this question has no sides. Write it with =, or use test, "
            "score_test, wild_test or permutation_test."
        )
    return hypothesis


def estimates_of(fit: Fit) -> Estimates:
    """For this package's own functions that take a fit. It is no method, so that it stays out of the interface."""
    return fit._estimates  # noqa: SLF001


def with_estimates(fit: FitType, estimates: Estimates) -> FitType:
    """The same kind of fit with other estimates."""
    changed = object.__new__(type(fit))
    Fit.__init__(changed, estimates)
    return changed
