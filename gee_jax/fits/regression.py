"""What a regression fit adds: predictions, residuals and QIC."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from gee_jax.design.sample import Reader
from gee_jax.design.source import Data
from gee_jax.engine.compilation import Compiled
from gee_jax.engine.layout import Blocks
from gee_jax.engine.traced_system import frozen
from gee_jax.errors import choose, confidence_level
from gee_jax.fits import wald
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.fit import Fit
from gee_jax.fits.predictions import prediction_variances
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
        read: Gives the design, the offset and the index of a new table. Rows with missing values are NaN.
        scale: Gives φ for the rows used, from `theta`.
        prefix: Of the names of its columns, where it is one block of a stack.
    """

    family: Family
    read: Reader
    scale: Callable[[Blocks], np.ndarray | float]
    prefix: str = ""


class RegressionFit(Fit):
    """A `Fit` with a regression for the mean."""

    def __init__(self, estimates: Estimates, predictor: Predictor) -> None:
        super().__init__(estimates)
        self._predictor = replace(predictor, family=frozen(predictor.family))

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
            design, index = estimates.table_rows.spread(self._rows["x"]), estimates.table_rows.labels
            offset = estimates.table_rows.spread(self._rows.get("offset", np.zeros(len(self._rows["y"]))))
        else:
            design, offset, index = self._predictor.read(data)
            design = design @ estimates.parameters.full_basis[self._span, self._span]
        eta = design @ estimates.parameters.point[self._span] + offset
        variance, degrees, notes = prediction_variances(estimates, self._span, design, np.isfinite(eta), method)
        frame = wald.wald_frame(eta, variance, degrees, 0, level, index).drop(columns=["statistic", "p_value"])
        exact = frame["std_error"] == 0
        frame.loc[exact, "conf_low"] = frame.loc[exact, "conf_high"] = eta[exact]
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
        values = self._fitted.pearson if pearson else self._fitted.y - self._fitted.mu
        return pd.Series(
            self._estimates.table_rows.spread(values), index=self._estimates.table_rows.labels, name="residual"
        )

    def qic(self, scale: float | None = None) -> float:
        """Pan's (2001) QIC = −2Q + 2 tr(Ω_I V), with Q = Σ∫_y^μ (y − t)/(φ v(t)) dt and Ω_I = ΣD'D/(φ v(μ)).

        Args:
            scale: φ. The default is the fit's own. To compare mean models give them all the same one, such as the
                largest model's.
        """
        fit, rows = self._fitted, self._rows
        own_scale = self._predictor.scale(self.theta)
        phi = own_scale if scale is None else fixed_scale(scale)
        sampling = rows.get("sampling_weights", 1) / phi
        weight = sampling * rows.get("trials", 1) * rows.get("precision_weights", 1)
        information = (rows["x"].T * (sampling * (fit.slope * fit.precision) ** 2)) @ rows["x"]
        own = np.eye(len(self._estimates.parameters.point))[self._span][:, self._estimates.layout.reported]
        names = self._estimates.parameters.labels[self._span]
        covariance = variances(self._estimates, [Method.resolve("sandwich")], own, names, tests=False).matrices[0]
        deviance = (weight * np.asarray(_unit_deviance(self._predictor.family, fit.y, fit.mu))).sum()
        return float(deviance + 2 * np.trace(information @ covariance))

    def _simulator(self) -> Callable[..., "Simulator"]:
        from gee_jax.calibration.copula import FAMILIES, simulator

        system = self._estimates.data_problem.system
        if not isinstance(system, GEE) or type(system) not in (GEE, GLM) or self._predictor.family.name not in FAMILIES:
            return super()._simulator()
        return partial(simulator, system, self._estimates.solution)

    @property
    def _span(self) -> slice:
        layout = self._estimates.layout
        return layout.spans[[block.name for block in layout.blocks].index("mean")]

    @cached_property
    def _rows(self) -> dict[str, np.ndarray]:
        """The columns of the rows used, with the design in the solver's coordinates."""
        groups, packing = [rows for rows, _ in self._estimates.data_problem.data()], self._estimates.table_rows.packing
        wanted = ("y", "x", "offset", "trials", "precision_weights", "sampling_weights")
        stored = {name: self._predictor.prefix + name for name in wanted}
        return {
            name: packing.unpack([rows[key] for rows in groups]) for name, key in stored.items() if key in groups[0]
        }

    @cached_property
    def _fitted(self) -> Fitted[np.ndarray]:
        return Fitted(
            *map(np.asarray, _fitted(self._predictor.family, self._estimates.parameters.point[self._span], self._rows))
        )


@Compiled
def _unit_deviance(family: Family, y: Array, mu: Array) -> Array:
    """2∫_μ^y (y − t)/v(t) dt for any variance function. Tanh-sinh quadrature copes with v(y) = 0."""

    def add(total: Array, node: Array) -> tuple[Array, None]:
        gap = (mu - y) * jax.nn.sigmoid(jnp.pi * jnp.sinh(node))
        density = jnp.pi * jnp.cosh(node) * jax.nn.sigmoid(-jnp.pi * jnp.sinh(node)) * gap
        return total + jnp.nan_to_num(2 * gap / family.variance(y + gap) * density, nan=0, posinf=0) / 32, None

    return jax.lax.scan(add, jnp.zeros_like(mu), jnp.arange(-160, 129) / 32)[0]
