"""What a regression fit adds: predictions, residuals and QIC, or each level's probability."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import expit

from gee_jax.engine.traced_system import frozen
from gee_jax.errors import DataError, choose, confidence_level
from gee_jax.formulas.population import Population
from gee_jax.formulas.source import Data
from gee_jax.inference.covariances import CovarianceLike
from gee_jax.inference.df import DEFAULT_DF, DfLike
from gee_jax.inference.pairs import Method
from gee_jax.models.categorical import CategoricalGEE
from gee_jax.models.families import Family
from gee_jax.models.gee import GEE, GLM, fixed_scale
from gee_jax.models.mean import Fitted, fitted
from gee_jax.report.table import Table
from gee_jax.results import wald
from gee_jax.results.estimates import Estimates
from gee_jax.results.fit import Fit
from gee_jax.results.fitted_mean import (
    NO_VARIANCE,
    Chances,
    FittedMean,
    Predictor as Predictor,
    ThroughLink,
    ThroughPredictors,
)
from gee_jax.results.imputed import require_same_rows
from gee_jax.results.inside import means_of
from gee_jax.results.variances import barnard_rubin, variances
from gee_jax.results.wald import wald_frame
from gee_jax.threads import in_turn
from gee_jax.tracing.compilation import Compiled

if TYPE_CHECKING:
    from gee_jax.calibration.simulator import Simulator

_CONTRASTS_AT_ONCE = 64
_ENDS = ("estimate", "conf_low", "conf_high")
_MOST_DF_WORK = 2**32


class Predictions(NamedTuple):
    """On the scale where intervals are made."""

    values: np.ndarray
    variance: np.ndarray
    df: np.ndarray
    notes: list[str]
    index: pd.Index


@in_turn
def prediction_frame(parts: Sequence[Predictions], level: float) -> tuple[pd.DataFrame, list[str]]:
    """Those of one fit, or of the imputations behind a pooled one."""
    (values, variance, df, _, index), count = parts[0], len(parts)
    if count > 1:
        values, variance, df = np.mean([(part.values, part.variance, part.df) for part in parts], axis=0)
        between = (1 + 1 / count) * np.var([part.values for part in parts], axis=0, ddof=1)
        variance = variance + between
        df = barnard_rubin(between, variance, df, count)[0]
    frame = wald_frame(values, variance, df, 0, level, index).drop(columns=["statistic", "p_value"])
    return frame, [note for part in parts for note in part.notes]


def prediction_variances(
    estimates: Estimates, span: slice, design: np.ndarray, known: np.ndarray, method: Method, per_row: int = 1
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """`design` holds contrasts on the solver's parameters in `span`, with `per_row` of them for each row of a table."""
    own = estimates.layout.picking(span)
    variance, df = np.full(len(design), np.nan), np.full(len(design), np.nan)
    rows, first, back = np.unique(design[known], axis=0, return_index=True, return_inverse=True)
    if len(rows) * max(len(estimates.sizes), 1000) * own.shape[1] ** 2 > _MOST_DF_WORK or not len(rows):
        found = variances(estimates, [method], own, estimates.parameters.labels[span])
        variance[known], df[known] = ((rows @ found.matrices[0]) * rows).sum(1)[back], found.df[0].min()
        shortcut = ["With so many rows, each takes the smallest df of the coefficients."] * bool(method.df.kernel)
        return variance, df, [*found.concerns, *shortcut]
    names, parts, notes = [f"row {place // per_row}" for place in np.flatnonzero(known)[first]], [], []
    for start in range(0, len(rows), _CONTRASTS_AT_ONCE):
        batch = np.arange(start, start + _CONTRASTS_AT_ONCE).clip(max=len(rows) - 1)
        # A row of zeros predicts its offset exactly, and would have no df.
        contrasts = np.where(rows[batch].any(1, keepdims=True), rows[batch], 1) @ own
        found = variances(estimates, [method], contrasts, [names[place] for place in batch])
        parts.append(np.stack([np.diag(found.matrices[0]) * rows[batch].any(1), found.df[0]]))
        notes += found.concerns
    variance[known], df[known] = np.concatenate(parts, axis=1)[:, back]
    return variance, df, notes


@Compiled
def _mean_and_slopes(
    function: ThroughPredictors, coefficients: Array, design: Array, offset: Array
) -> tuple[Array, Array]:
    return jax.jacfwd(lambda own: (function(own, design, offset)[:, 0],) * 2, has_aux=True)(coefficients)


_fitted = Compiled(fitted)
_through_link = Compiled(lambda link, eta: link.mean_and_slope(eta))


class RegressionFit(Fit):
    """A `Fit` with a regression for the mean, as `gj.gee` and `gj.glm` return. It adds predictions, residuals and QIC.

    Examples:
        >>> import gee_jax as gj
        >>> gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}).predict().frame["estimate"].round(2).tolist()
        [3.5, 3.5, 3.5, 3.5]
    """

    def __init__(self, estimates: Estimates, population: Population, predictor: Predictor) -> None:
        predictor = replace(predictor, family=frozen(predictor.family))
        span = estimates.layout.span_of(predictor.block)
        function, basis = ThroughLink(predictor.family.link), estimates.parameters.full_basis[span, span]
        definition = {**estimates.definition, "link": function.link.name}
        mean = FittedMean(population, function, basis, span, predictor=predictor)
        super().__init__(replace(estimates, mean=mean, definition=definition))

    @property
    def _predictor(self) -> Predictor:
        predictor = self._estimates.fitted_mean.predictor
        assert predictor is not None
        return predictor

    def predict(
        self,
        data: Data | None = None,
        cov: CovarianceLike = "sandwich",
        df: DfLike = DEFAULT_DF,
        level: float = 0.95,
        scale: str = "response",
    ) -> Table:
        """The mean μ = g⁻¹(x'β + offset) with a confidence interval, made on the link scale.

        Args:
            data: A table with the formula's covariates. The default is the one fitted. Rows keep their order, and those
                with missing values are NaN.
            cov, df, level: As in `summary`.
            scale: `"response"` or `"link"`.

        Returns:
            A `Table` with a row for each row of the data.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
            >>> fit.predict({"progabide": [0, 1]}).frame["estimate"].round(2).tolist()
            [8.58, 7.96]
        """
        on_response = choose("scale", scale, {"response": True, "link": False})
        estimates, method, level = self._estimates, self._method(cov, df), confidence_level(level)
        if data is None:
            require_same_rows(estimates, "Give predict a table of its own.")
        frame, notes = prediction_frame(
            [self._linear(part, data, method, on_response) for part in estimates.parts], level
        )
        exact = (frame["std_error"] == 0).to_numpy()
        frame.loc[exact, "conf_low"] = frame.loc[exact, "conf_high"] = frame["estimate"].to_numpy()[exact]
        if on_response and isinstance(estimates.fitted_mean.function, ThroughLink):
            ends = np.array([frame[name] for name in _ENDS])
            means, slopes = map(np.asarray, _through_link(self._predictor.family.link, ends))
            low, high = np.minimum(means[1], means[2]), np.maximum(means[1], means[2])
            if (broken := np.isfinite(ends).all(0) & ~((low <= means[0]) & (means[0] <= high))).any():
                notes.append(f"{broken.sum():,} intervals leave the link's domain, and are NaN. Use scale='link'.")
            frame["estimate"], frame["std_error"] = means[0], frame["std_error"] * np.abs(slopes[0])
            frame["conf_low"], frame["conf_high"] = np.where(broken, np.nan, low), np.where(broken, np.nan, high)
        title = f"Predicted mean on the {'response' if on_response else 'link'} scale"
        return Table(frame, [*wald.heading(estimates, method, level), title], notes)

    def residuals(self, kind: str = "response") -> pd.Series:
        """The residual of each row.

        With `trials`, y is a proportion. Pearson residuals allow for trials and precision weights, but not for φ.

        Args:
            kind: `"response"` for y − μ, or `"pearson"` for (y − μ)/√v(μ).

        Returns:
            A Series in the caller's row order. Dropped rows are NaN.

        Examples:
            >>> import gee_jax as gj
            >>> gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 7.0]}).residuals().round(2).tolist()
            [-2.5, -1.5, 0.5, 3.5]
        """
        pearson = choose("kind of residual", kind, {"response": False, "pearson": True})
        rows = self._alone("residuals", needs_omegas=False).mean_columns
        if self._predictor.family.name != NO_VARIANCE:
            fit = self._fitted(rows)
            values = fit.pearson if pearson else fit.y - fit.mu
        elif pearson:
            raise DataError("This model has no variance function, and so no Pearson residuals. Leave kind out.")
        else:
            values = rows["y"] - means_of(self._estimates, rows)[:, 0]
        values = np.where(rows.get("used", True), values, np.nan)
        return pd.Series(
            self._estimates.table_rows.spread(values), index=self._estimates.table_rows.labels, name="residual"
        )

    def qic(self, scale: float | None = None) -> float:
        """Pan's (2001) QIC = −2Q + 2 tr(Ω_I V), with Q = Σ∫_y^μ (y − t)/(φ v(t)) dt and Ω_I = ΣD'D/(φ v(μ)).

        Args:
            scale: φ. The default is the fit's own. To compare mean models give them all the same one, such as the
                largest model's.

        Returns:
            The criterion. Smaller is better.

        Examples:
            >>> import gee_jax as gj
            >>> fit = gj.gee("seizures ~ progabide", gj.datasets.load("epil"), cluster="patient", family="poisson")
            >>> round(fit.qic(), 1)
            147.2
        """
        rows, span = self._alone("qic").mean_columns, self._estimates.fitted_mean.span
        if self._predictor.scale is None:
            raise DataError("QIC is not defined for this model, which has no quasi-likelihood. Use joint_test.")
        if "used" in rows:
            rows = {name: column[rows["used"] > 0] for name, column in rows.items()}
        fit, phi = self._fitted(rows), self._predictor.scale(self.theta) if scale is None else fixed_scale(scale)
        sampling = rows.get("sampling_weights", 1) / phi
        weight = sampling * rows.get("trials", 1) * rows.get("precision_weights", 1)
        information = (rows["x"].T * (sampling * (fit.slope * fit.precision) ** 2)) @ rows["x"]
        own, names = self._estimates.layout.picking(span), self._estimates.parameters.labels[span]
        covariance = variances(self._estimates, [Method.resolve("sandwich")], own, names, tests=False).matrices[0]
        deviance = (weight * np.asarray(_unit_deviance(self._predictor.family, fit.y, fit.mu))).sum()
        return float(deviance + 2 * np.trace(information @ covariance))

    def _simulator(self) -> Callable[..., "Simulator"]:
        from gee_jax.calibration.copula import can_simulate, simulator

        if self._predictor.simulator is not None and can_simulate(self._predictor.family):
            return partial(self._predictor.simulator, self._estimates.solution)
        system = self._estimates.data_problem.system
        if not isinstance(system, GEE) or type(system) not in (GEE, GLM) or not can_simulate(self._predictor.family):
            return super()._simulator()
        return partial(simulator, system, self._estimates.solution)

    def _linear(self, estimates: Estimates, data: Data | None, method: Method, on_response: bool) -> Predictions:
        """A mean that reads several linear predictors has no link, and is linearised on its own scale."""
        mean, rows = estimates.fitted_mean, estimates.table_rows
        if data is None:
            columns = estimates.mean_columns
            design, index = rows.spread(columns["x"]), rows.labels
            offset = rows.spread(columns.get("offset", np.zeros(len(columns["y"]))))
        else:
            design, offset, index = mean.population.read(data)
            design = design @ mean.basis
        coefficients = estimates.parameters.point[mean.span]
        if isinstance(mean.function, ThroughPredictors) and on_response:
            design, eta = jax.device_get(_mean_and_slopes(mean.function, coefficients, design, offset))
        else:
            design = design * mean.function.owners[0] if isinstance(mean.function, ThroughPredictors) else design
            eta = design @ coefficients + offset
        return Predictions(eta, *prediction_variances(estimates, mean.span, design, np.isfinite(eta), method), index)

    def _fitted(self, columns: dict[str, np.ndarray]) -> Fitted[np.ndarray]:
        coefficients = self._estimates.parameters.point[self._estimates.fitted_mean.span]
        return Fitted(*map(np.asarray, _fitted(self._predictor.family, coefficients, columns)))


@Compiled
def _unit_deviance(family: Family, y: Array, mu: Array) -> Array:
    """2∫_μ^y (y − t)/v(t) dt for any variance function. Tanh-sinh quadrature copes with v(y) = 0."""

    def add(total: Array, node: Array) -> tuple[Array, None]:
        gap = (mu - y) * jax.nn.sigmoid(jnp.pi * jnp.sinh(node))
        density = jnp.pi * jnp.cosh(node) * jax.nn.sigmoid(-jnp.pi * jnp.sinh(node)) * gap
        return total + jnp.nan_to_num(2 * gap / family.variance(y + gap) * density, nan=0, posinf=0) / 32, None

    return jax.lax.scan(add, jnp.zeros_like(mu), jnp.arange(-160, 129) / 32)[0]


@Compiled
def _logits(system: CategoricalGEE, coefficients: Array, design: Array) -> tuple[Array, Array]:
    """The derivative of each chance's logit, and that logit."""

    def of(coefficients: Array) -> tuple[Array, Array]:
        chances = jnp.maximum(system.chances(coefficients, design), jnp.finfo(design.dtype).tiny ** 0.9)
        return (logits := jnp.log(chances) - jnp.log(chances @ (1 - np.eye(system.levels)))), logits

    return jax.jacfwd(of, has_aux=True)(coefficients)


class CategoricalFit(Fit):
    """A `Fit` for a response with several levels, as `gj.ordinal_gee` and `gj.multinomial_gee` return.

    Examples:
        >>> import gee_jax as gj
        >>> epil = gj.datasets.load("epil").eval("grade = 1 * (seizures > 2) + 1 * (seizures > 7)")
        >>> gj.ordinal_gee("grade ~ progabide", epil, cluster="patient", time="period").se().round(2).to_dict()
        {'0|1': 0.29, '1|2': 0.31, 'progabide': 0.4}
    """

    def predict(
        self, data: Data | None = None, cov: CovarianceLike = "sandwich", df: DfLike = DEFAULT_DF, level: float = 0.95
    ) -> Table:
        """The probability of each level of the response, with a confidence interval made on the logit scale.

        Args:
            data: A table with the formula's covariates. The default is the one fitted. Rows keep their order, and those
                with missing values are NaN.
            cov, df, level: As in `summary`.

        Returns:
            A `Table` in which each row of the data has a row for each level, named in the column `level`.

        Examples:
            >>> import gee_jax as gj
            >>> epil = gj.datasets.load("epil").eval("grade = 1 * (seizures > 2) + 1 * (seizures > 7)")
            >>> fit = gj.ordinal_gee("grade ~ progabide", epil, cluster="patient", time="period")
            >>> fit.predict({"progabide": [1]}).frame["estimate"].round(2).tolist()
            [0.29, 0.45, 0.26]
        """
        estimates, method, level = self._estimates, self._method(cov, df), confidence_level(level)
        if data is None:
            require_same_rows(estimates, "Give predict a table of its own.")
        frame, notes = prediction_frame([_predicted(part, data, method) for part in estimates.parts], level)
        frame["std_error"] *= expit(frame["estimate"]) * expit(-frame["estimate"])
        for name in _ENDS:
            frame[name] = expit(frame[name])
        labels = estimates.fitted_mean.levels
        assert labels is not None
        in_turn(frame.insert)(0, "level", pd.Categorical.from_codes(np.arange(len(frame)) % len(labels), labels))
        return Table(frame, [*wald.heading(estimates, method, level), "Predicted probability of each level"], notes)


def _predicted(estimates: Estimates, data: Data | None, method: Method) -> Predictions:
    mean = estimates.fitted_mean
    assert isinstance(mean.function, Chances)
    if data is None:
        rows = estimates.table_rows
        design, index = rows.spread(estimates.mean_columns["x"]), rows.labels
        known = ~np.isnan(rows.spread(np.zeros(estimates.sizes.sum())))
    else:
        design, _, index = mean.population.read(data)
        design, known = design @ mean.basis, np.isfinite(design).all(1)
    system = mean.function.system
    slopes, logits = jax.device_get(_logits(system, estimates.parameters.point[mean.span], design))
    known, index = known.repeat(system.levels), index.to_flat_index().repeat(system.levels).rename("row")
    found = prediction_variances(estimates, mean.span, slopes.reshape(len(known), -1), known, method, system.levels)
    return Predictions(np.where(known, logits.ravel(), np.nan), *found, index)
