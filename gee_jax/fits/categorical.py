"""What an ordinal or a multinomial fit adds: each level's predicted probability."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import expit

from gee_jax.design.sample import Reader
from gee_jax.design.source import Data
from gee_jax.engine.compilation import Compiled
from gee_jax.errors import confidence_level
from gee_jax.fits import wald
from gee_jax.fits.estimates import Estimates
from gee_jax.fits.fit import Fit
from gee_jax.fits.predictions import prediction_variances
from gee_jax.inference.covariances import CovarianceLike
from gee_jax.inference.df import DEFAULT_DF, DfLike
from gee_jax.models.categorical import CategoricalGEE
from gee_jax.report.table import Table


class Levels(NamedTuple):
    """
    Attributes:
        system: Gives their chances.
        labels: The levels.
        read: Gives the design of a new table.
        basis: Takes that design to the one that was solved on.
    """

    system: CategoricalGEE
    labels: pd.Index
    read: Reader
    basis: np.ndarray


@Compiled
def _logits(system: CategoricalGEE, coefficients: Array, design: Array) -> tuple[Array, Array]:
    """The derivative of each chance's logit, and that logit."""

    def of(coefficients: Array) -> tuple[Array, Array]:
        chances = jnp.maximum(system.chances(coefficients, design), jnp.finfo(design.dtype).tiny ** 0.9)
        return (logits := jnp.log(chances) - jnp.log(chances @ (1 - np.eye(system.levels)))), logits

    return jax.jacfwd(of, has_aux=True)(coefficients)


class CategoricalFit(Fit):
    """A `Fit` for a response with several levels."""

    def __init__(self, estimates: Estimates, levels: Levels) -> None:
        super().__init__(estimates)
        self._levels = levels

    def predict(
        self, data: Data | None = None, cov: CovarianceLike = "sandwich", df: DfLike = DEFAULT_DF, level: float = 0.95
    ) -> Table:
        """The probability of each level of the response, with a confidence interval made on the logit scale.

        Each row of the data gets a row for each level, in the column `level`.

        Args:
            data: A table with the formula's covariates. The default is the one fitted. Rows keep their order, and
                those with missing values are NaN.
            cov: The covariance.
            df: The df method.
            level: Of the intervals.
        """
        estimates, method, level, labels = (
            self._estimates,
            self._method(cov, df),
            confidence_level(level),
            self._levels.labels,
        )
        if data is None:
            rows, groups = estimates.table_rows, estimates.data_problem.groups
            design, index = rows.spread(rows.packing.unpack([group.columns["x"] for group in groups])), rows.labels
            known = ~np.isnan(rows.spread(np.zeros(estimates.sizes.sum())))
        else:
            design, _, index = self._levels.read(data)
            design, known = design @ self._levels.basis, np.isfinite(design).all(1)
        span, known = estimates.layout.spans[0], known.repeat(len(labels))
        slopes, logits = jax.device_get(_logits(self._levels.system, estimates.parameters.point[span], design))
        variance, degrees, notes = prediction_variances(
            estimates, span, slopes.reshape(len(known), -1), known, method, len(labels)
        )
        logits = np.where(known, logits.ravel(), np.nan)
        frame = wald.wald_frame(
            logits, variance, degrees, 0, level, index.to_flat_index().repeat(len(labels)).rename("row")
        )
        frame["std_error"] *= expit(logits) * expit(-logits)
        frame[["estimate", "conf_low", "conf_high"]] = expit(frame[["estimate", "conf_low", "conf_high"]])
        frame.insert(0, "level", pd.Categorical.from_codes(np.tile(np.arange(len(labels)), len(index)), labels))
        heading = [*wald.heading(estimates, method, level), "Predicted probability of each level"]
        return Table(frame.drop(columns=["statistic", "p_value"]), heading, notes)
