"""What a Cox fit adds: survival curves, predictions, residuals and a test of its assumption."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import xlogy

from gee_jax.errors import choose, confidence_level
from gee_jax.formulas.source import Column, Data, Source
from gee_jax.inference.covariances import CovarianceLike
from gee_jax.inference.df import DEFAULT_DF, DfLike
from gee_jax.inference.pairs import Method
from gee_jax.limits import require_memory
from gee_jax.report.table import Table
from gee_jax.results import curves, wald
from gee_jax.results.estimates import Estimates
from gee_jax.results.fit import Fit
from gee_jax.results.imputed import require_same_rows
from gee_jax.results.marginal import At
from gee_jax.results.proportionality import proportional_hazards_test
from gee_jax.results.regression import Predictions, prediction_frame, prediction_variances
from gee_jax.results.variances import variances
from gee_jax.threads import in_turn

_RESIDUALS = ("martingale", "deviance", "score", "dfbeta", "schoenfeld", "scaled_schoenfeld")


class CoxFit(Fit):
    """A `Fit` of log hazard ratios, as `gj.cox` returns. It adds survival curves, predictions and residuals.

    Examples:
        >>> import gee_jax as gj
        >>> data = {"weeks": [2, 3, 5, 7, 8, 11], "died": [1, 1, 1, 0, 1, 1], "treated": [0, 1, 0, 0, 1, 1]}
        >>> gj.cox("Surv(weeks, died) ~ treated", data).survival(4).coef.round(2).to_dict()
        {'time[4]': 0.69}
    """

    def survival(
        self,
        times: ArrayLike | None = None,
        term: str | Sequence[str] | None = None,
        at: At = None,
        *,
        subject: Column | None = None,
    ) -> Fit:
        """Adjusted survival: exp(−Λ₀(t)e^(x'β)) with a term set in every row, averaged with any sampling weights.

        Λ₀ follows the fit's rule for ties, as in R's `survfit`. The errors allow for Λ₀, β and sampling the covariates.

        Args:
            times: One or more, within the follow-up of every stratum. The default is up to 50 of the event times.
            term: A column of the formula or of the strata, or a list of them. Without it the rows stay as they are.
            at: Values that columns are set to, as in `{"age": [40, 60]}`. For `term` it chooses the levels.
            subject: The column of subjects, where their follow-up is split over rows. Only first rows are then
                averaged. The default is the clusters, if the rows of each follow one another in time.

        Returns:
            A `Fit`, by level and then by time, labelled as in `arm[1]:time[10]`. Its summary's plot shows the curves.

        Examples:
            >>> import gee_jax as gj
            >>> data = {"weeks": [2, 3, 5, 7, 8, 11], "died": [1, 1, 1, 0, 1, 1], "treated": [0, 1, 0, 0, 1, 1]}
            >>> gj.cox("Surv(weeks, died) ~ treated", data).survival(6, "treated").coef.round(2).to_dict()
            {'treated[0]:time[6]': 0.41, 'treated[1]:time[6]': 0.68}
        """
        question = curves.Question(term, at, subject)
        return Fit(self._estimates.changed(lambda each: curves.survival(each, times, question)))

    def restricted_mean(
        self, horizon: float, term: str | Sequence[str] | None = None, at: At = None, *, subject: Column | None = None
    ) -> Fit:
        """The mean time without an event up to a horizon: the area under each curve of `survival`.

        Args:
            horizon: A time within the follow-up of every stratum.
            term, at, subject: As in `survival`.

        Returns:
            A `Fit`, labelled as in `arm[1]`. For a difference, use its `test("arm[1] - arm[0]")`.

        Examples:
            >>> import gee_jax as gj
            >>> data = {"weeks": [2, 3, 5, 7, 8, 11], "died": [1, 1, 1, 0, 1, 1], "treated": [0, 1, 0, 0, 1, 1]}
            >>> gj.cox("Surv(weeks, died) ~ treated", data).restricted_mean(10, "treated").coef.round(2).to_dict()
            {'treated[0]': 5.46, 'treated[1]': 7.36}
        """
        question = curves.Question(term, at, subject)
        return Fit(self._estimates.changed(lambda each: curves.restricted_mean(each, horizon, question)))

    def predict(
        self,
        data: Data | None = None,
        cov: CovarianceLike = "sandwich",
        df: DfLike = DEFAULT_DF,
        level: float = 0.95,
        scale: str = "response",
        *,
        times: ArrayLike | None = None,
    ) -> Table:
        """Each row's hazard ratio, or with `times` its survival, with an interval made on the log hazard's scale.

        The ratio is against a row whose indicators are zero and whose other terms are at their means.

        Args:
            data: A table with the formula's covariates, and for survival its strata. The default is the one fitted.
                Rows keep their order, and those with missing values are NaN.
            cov, df, level: As in `summary`.
            scale: `"response"`, or `"link"` for the log hazard ratio or the log cumulative hazard.
            times: One or more, as in `survival`.

        Returns:
            A `Table` with a row for each row of the data, or for each of those at each `time`.

        Examples:
            >>> import gee_jax as gj
            >>> data = {"weeks": [2, 3, 5, 7, 8, 11], "died": [1, 1, 1, 0, 1, 1], "treated": [0, 1, 0, 0, 1, 1]}
            >>> fit = gj.cox("Surv(weeks, died) ~ treated", data)
            >>> fit.predict({"treated": [0, 1]}).frame["estimate"].round(2).tolist()
            [1.0, 0.43]
        """
        on_response = choose("scale", scale, {"response": True, "link": False})
        estimates, method, level = self._estimates, self._method(cov, df), confidence_level(level)
        if data is None:
            require_same_rows(estimates, "Give predict a table of its own.")
        moments = None if times is None else curves.read_times(times)
        frame, notes = prediction_frame([_predicted(part, data, method, moments) for part in estimates.parts], level)
        exact = (frame["std_error"] == 0).to_numpy()
        frame.loc[exact, "conf_low"] = frame.loc[exact, "conf_high"] = frame["estimate"].to_numpy()[exact]
        title = "Predicted log hazard ratio" if moments is None else "Predicted log cumulative hazard"
        if on_response:
            estimate, low, high = np.exp(frame[["estimate", "conf_low", "conf_high"]].to_numpy().T)
            error, title = frame["std_error"] * estimate, "Predicted hazard ratio"
            if moments is not None:
                estimate, low, high = np.exp(-np.array([estimate, high, low]))
                error, title = error * estimate, "Predicted survival"
            frame["estimate"], frame["std_error"], frame["conf_low"], frame["conf_high"] = estimate, error, low, high
        if moments is None:
            notes.append("The ratio is against a row whose indicators are zero, with the other terms at their means.")
        else:
            in_turn(frame.insert)(0, "time", np.resize(moments, len(frame)))
        return Table(frame, [*wald.heading(estimates, method, level), title], notes)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Each row's residual, as in R's survival. Only `"dfbeta"` is multiplied by any sampling weight.

        Args:
            kind: `"martingale"` or `"deviance"`; or, with a column for each coefficient, `"score"`, `"dfbeta"`,
                `"schoenfeld"` or `"scaled_schoenfeld"`. The last, plotted against time, shows how β changes.

        Returns:
            A Series or a DataFrame in the caller's row order. Dropped rows are NaN, and so are the Schoenfeld residuals
                of censored ones.

        Examples:
            >>> import gee_jax as gj
            >>> data = {"weeks": [2, 3, 5, 7, 8, 11], "died": [1, 1, 1, 0, 1, 1], "treated": [0, 1, 0, 0, 1, 1]}
            >>> gj.cox("Surv(weeks, died) ~ treated", data).residuals().round(2).tolist()
            [0.77, 0.77, 0.12, -0.88, 0.12, -0.88]
        """
        kind = choose("kind of residual", kind, dict(zip(_RESIDUALS, _RESIDUALS, strict=True)))
        estimates = self._alone("residuals", needs_omegas=False)
        population = estimates.fitted_hazard.population
        values = population.spread(_residuals(estimates, kind))
        if values.ndim == 1:
            return pd.Series(values, population.index, name="residual")
        return pd.DataFrame(values, population.index, self._index)

    def proportional_hazards_test(
        self, cov: CovarianceLike = "sandwich", df: DfLike = DEFAULT_DF, transform: str = "km"
    ) -> Table:
        """The score test of each term against a log hazard ratio β + γg(t) (Grambsch and Therneau, 1994).

        Its variance allows for the clusters. With `cov="model"` it does not, and the test is R's `cox.zph`.

        Args:
            cov, df: As in `summary`, but for those that refit.
            transform: g, as in R: `"km"`, `"rank"`, `"identity"` or `"log"`.

        Returns:
            A `Table` with a row for each term, and one for all together.

        Examples:
            >>> import gee_jax as gj
            >>> data = {"weeks": [2, 3, 5, 7, 8, 11], "died": [1, 1, 1, 0, 1, 1], "treated": [0, 1, 0, 0, 1, 1]}
            >>> fit = gj.cox("Surv(weeks, died) ~ treated", data)
            >>> fit.proportional_hazards_test("model", transform="log").frame["p_value"].round(2).to_dict()
            {'treated': 0.91}
        """
        estimates = self._alone("proportional_hazards_test", needs_omegas=False)
        return proportional_hazards_test(estimates, self._method(cov, df), transform)


def _residuals(estimates: Estimates, kind: str) -> np.ndarray:
    hazard = estimates.fitted_hazard
    (expected, schoenfeld, score), died = hazard.martingale_parts(estimates.parameters.point), hazard.columns["event"]
    if kind in ("martingale", "deviance"):
        deviance = np.sqrt(np.maximum(0, -2 * (died - expected + xlogy(died, expected))))
        return died - expected if kind == "martingale" else np.sign(died - expected) * deviance
    residual = np.where(died[:, None] > 0, schoenfeld, np.nan) if kind.endswith("schoenfeld") else score
    if kind in ("score", "schoenfeld"):
        return residual @ np.linalg.inv(hazard.basis)
    change = np.linalg.solve(estimates.solution.bread, residual.T).T @ hazard.basis.T
    return change * hazard.population.shares[:, None] if kind == "dfbeta" else estimates.coef + died.sum() * change


def _predicted(estimates: Estimates, data: Data | None, method: Method, times: list[float] | None) -> Predictions:
    hazard, point = estimates.fitted_hazard, estimates.parameters.point
    population, source = hazard.population, None if data is None else Source(data)
    x = population.spread(hazard.x) if source is None else population.design.on_new_rows(source)[:, hazard.estimated]
    index = population.index if source is None else source.index
    if times is None:
        is_indicator = np.isin(hazard.x, (-1, 0, 1)).all(0)
        x = (x - np.where(is_indicator, 0, np.average(hazard.x, 0, population.shares))) @ hazard.basis
        eta = x @ point[hazard.span]
        return Predictions(eta, *prediction_variances(estimates, hazard.span, x, np.isfinite(eta), method), index)
    if source is None or not hazard.strata:
        stratum = np.nan_to_num(population.spread(hazard.stratum), nan=-1) if source is None else np.zeros(len(x))
    else:
        stratum = hazard.strata_of({name: source.column(name) for name in hazard.strata})
    known = np.isfinite(x).all(1) & (stratum >= 0)
    found = np.full((3, len(x), len(times)), np.nan)
    own = hazard.for_solver(x[known]), stratum[known].astype(int)
    found[:, known], notes = _log_hazards(estimates, method, *own, times) if known.any() else (0, [])
    values, variance, df = found.reshape(3, -1)
    return Predictions(values, variance, df, notes, index.to_flat_index().repeat(len(times)).rename("row"))


def _log_hazards(
    estimates: Estimates, method: Method, x: np.ndarray, stratum: np.ndarray, times: list[float]
) -> tuple[np.ndarray, list[str]]:
    """`[3, rows, times]`: log Λ₀(t) + x'β, its variance, and the smallest df of those two parts."""
    hazard, slots, p = estimates.fitted_hazard, len(estimates.solution.sizes), x.shape[1]
    hazard.require_followed(max(times), np.unique(stratum))
    baseline, slot = hazard.baseline(estimates.parameters.point), estimates.table_rows.slots_of(hazard.population.kept)
    last = np.column_stack([baseline.last_by(time)[stratum] for time in times])
    events = np.unique(last[last >= 0])
    count = p + len(events)
    require_memory(32 * count * (slots + count), "Survival in so many strata and times", "Ask for fewer at a time.")
    slopes, shifts = np.eye(count, p), np.zeros((slots, count))
    for place, event in enumerate(events, p):
        slopes[place], influence = baseline.influence((np.arange(len(baseline.time)) == event) / baseline.cumulative)
        shifts[:, place] = np.bincount(slot, influence, slots)
    names = [*estimates.terms, *["the baseline hazard"] * len(events)]
    found = variances(estimates, [method], slopes @ estimates.layout.picking(hazard.span), names, shifts=shifts)
    matrix, df, own = found.matrices[0], found.df[0], np.searchsorted(events, last).clip(max=len(events) - 1) + p
    cross = np.einsum("na,nta->nt", x, matrix[:, :p][own])
    variance = ((x @ matrix[:p, :p]) * x).sum(1)[:, None] + 2 * cross + np.diag(matrix)[own]
    with np.errstate(divide="ignore"):
        values = np.log(baseline.at(last)) + (x @ baseline.beta - baseline.peak[stratum])[:, None]
    return np.array([values, variance * (last >= 0), np.minimum(df[own], df[:p].min())]), found.concerns
