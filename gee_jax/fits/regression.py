"""What a regression fit adds: predictions, residuals and QIC."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from gee_jax.design.population import Population
from gee_jax.design.source import Data
from gee_jax.engine.compilation import Compiled
from gee_jax.engine.layout import Blocks
from gee_jax.engine.traced_system import frozen
from gee_jax.errors import DataError, choose, confidence_level
from gee_jax.fits import wald
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.fit import Fit
from gee_jax.fits.fitted_mean import FittedMean, ThroughLink
from gee_jax.fits.imputed import require_same_rows
from gee_jax.fits.predictions import Predictions, prediction_frame, prediction_variances
from gee_jax.fits.variances import variances
from gee_jax.inference.covariances import CovarianceLike
from gee_jax.inference.df import DEFAULT_DF, DfLike
from gee_jax.inference.pairs import Method
from gee_jax.models.families import Family
from gee_jax.models.gee import GEE, GLM, fixed_scale
from gee_jax.models.mean import Fitted, fitted
from gee_jax.report.table import Table

if TYPE_CHECKING:
    from gee_jax.calibration.simulator import Simulator


_fitted = Compiled(fitted)
_through_link = Compiled(lambda link, eta: link.mean_and_slope(eta))


@dataclass(frozen=True)
class Predictor:
    """
    Attributes:
        family: Its link maps the linear predictor to the response.
        scale: Gives φ for the rows used, from `theta`. None where there is no quasi-likelihood, and so no QIC.
        prefix: Of the names of its columns, where it is one block of a stack.
    """

    family: Family
    scale: Callable[[Blocks], np.ndarray | float] | None
    prefix: str = ""


class RegressionFit(Fit):
    """A `Fit` with a regression for the mean."""

    def __init__(self, estimates: Estimates, population: Population, predictor: Predictor) -> None:
        self._predictor = replace(predictor, family=frozen(predictor.family))
        span = estimates.layout.span_of("mean")
        function, basis = ThroughLink(self._predictor.family.link), estimates.parameters.full_basis[span, span]
        definition = {**estimates.definition, "link": function.link.name}
        super().__init__(replace(estimates, mean=FittedMean(population, function, basis, span), definition=definition))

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
            data: A table with the formula's covariates. The default is the one fitted. Rows keep their order, and
                those with missing values are NaN.
            cov: The covariance.
            df: The df method.
            level: Of the intervals.
            scale: `"response"` or `"link"`.
        """
        on_response = choose("scale", scale, {"response": True, "link": False})
        estimates, method, level = self._estimates, self._method(cov, df), confidence_level(level)
        if data is None:
            require_same_rows(estimates, "Give predict a table of its own.")
        frame, notes = prediction_frame([self._linear(part, data, method) for part in estimates.parts], level)
        exact = (frame["std_error"] == 0).to_numpy()
        frame.loc[exact, "conf_low"] = frame.loc[exact, "conf_high"] = frame["estimate"].to_numpy()[exact]
        if on_response:
            ends = frame[["estimate", "conf_low", "conf_high"]].to_numpy().T
            means, slopes = map(np.asarray, _through_link(self._predictor.family.link, ends))
            low, high = np.minimum(means[1], means[2]), np.maximum(means[1], means[2])
            if (broken := np.isfinite(ends).all(0) & ~((low <= means[0]) & (means[0] <= high))).any():
                notes.append(f"{broken.sum():,} intervals leave the link's domain, and are NaN. Use scale='link'.")
            frame["estimate"], frame["std_error"] = means[0], frame["std_error"] * np.abs(slopes[0])
            frame["conf_low"], frame["conf_high"] = np.where(broken, np.nan, low), np.where(broken, np.nan, high)
        title = f"Predicted mean on the {'response' if on_response else 'link'} scale"
        return Table(frame, [*wald.heading(estimates, method, level), title], notes)

    def residuals(self, kind: str = "response") -> pd.Series:
        """y − μ, or with `kind="pearson"` (y − μ)/√v(μ), in the caller's order. Dropped rows are NaN.

        With `trials`, y is a proportion. Pearson residuals allow for trials and precision weights, but not for φ.
        """
        pearson = choose("kind of residual", kind, {"response": False, "pearson": True})
        fit = self._fitted(self._columns(self._alone("residuals")))
        values = fit.pearson if pearson else fit.y - fit.mu
        return pd.Series(
            self._estimates.table_rows.spread(values), index=self._estimates.table_rows.labels, name="residual"
        )

    def qic(self, scale: float | None = None) -> float:
        """Pan's (2001) QIC = −2Q + 2 tr(Ω_I V), with Q = Σ∫_y^μ (y − t)/(φ v(t)) dt and Ω_I = ΣD'D/(φ v(μ)).

        Args:
            scale: φ. The default is the fit's own. To compare mean models give them all the same one, such as the
                largest model's.
        """
        rows, span = self._columns(self._alone("qic")), self._estimates.fitted_mean.span
        if self._predictor.scale is None:
            raise DataError("QIC is not defined for this model, which has no quasi-likelihood. Use joint_test.")
        fit, phi = self._fitted(rows), self._predictor.scale(self.theta) if scale is None else fixed_scale(scale)
        sampling = rows.get("sampling_weights", 1) / phi
        weight = sampling * rows.get("trials", 1) * rows.get("precision_weights", 1)
        information = (rows["x"].T * (sampling * (fit.slope * fit.precision) ** 2)) @ rows["x"]
        own, names = self._estimates.layout.picking(span), self._estimates.parameters.labels[span]
        covariance = variances(self._estimates, [Method.resolve("sandwich")], own, names, tests=False).matrices[0]
        deviance = (weight * np.asarray(_unit_deviance(self._predictor.family, fit.y, fit.mu))).sum()
        return float(deviance + 2 * np.trace(information @ covariance))

    def _simulator(self) -> Callable[..., "Simulator"]:
        from gee_jax.calibration.copula import FAMILIES, simulator

        system = self._estimates.data_problem.system
        if not isinstance(system, GEE) or type(system) not in (GEE, GLM) or self._predictor.family.name not in FAMILIES:
            return super()._simulator()
        return partial(simulator, system, self._estimates.solution)

    def _linear(self, estimates: Estimates, data: Data | None, method: Method) -> Predictions:
        mean, rows = estimates.fitted_mean, estimates.table_rows
        if data is None:
            columns = self._columns(estimates)
            design, index = rows.spread(columns["x"]), rows.labels
            offset = rows.spread(columns.get("offset", np.zeros(len(columns["y"]))))
        else:
            design, offset, index = mean.population.read(data)
            design = design @ mean.basis
        eta = design @ estimates.parameters.point[mean.span] + offset
        return Predictions(eta, *prediction_variances(estimates, mean.span, design, np.isfinite(eta), method), index)

    def _columns(self, estimates: Estimates) -> dict[str, np.ndarray]:
        """Those of the rows used, with the design in the solver's coordinates."""
        groups, packing = [rows for rows, _ in estimates.data_problem.data()], estimates.table_rows.packing
        wanted = ("y", "x", "offset", "trials", "precision_weights", "sampling_weights")
        stored = {name: self._predictor.prefix + name for name in wanted}
        return {
            name: packing.unpack([rows[key] for rows in groups]) for name, key in stored.items() if key in groups[0]
        }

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
