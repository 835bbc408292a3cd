"""`CustomRegression`."""

from __future__ import annotations

from collections.abc import Mapping

from gee_jax.blocks.regression import DeclaredRegression
from gee_jax.blocks.specification import Settings, accepts
from gee_jax.blocks.users_kind import UsersKind
from gee_jax.errors import DataError, is_number, unknown
from gee_jax.types import ArrayFunction


class CustomRegression(DeclaredRegression):
    """A regression by formula, whose loss or residual is your own: U_i = Σ w × residual × x.

    It has what `Regression` has: a design, labels, starting values, fitted means for other blocks, and a place in a
    `Study`. Fitted alone it gives `predict`, `anova`, `means` and `effects`. Ω_i is the exact derivative.

    Args:
        formula: Such as `"y ~ arm + x"`.
        loss: `loss(y, eta, row)` is what one row adds to the sum that is minimised, such as minus its log likelihood.
            `eta` is the linear predictor, and `row` has the other columns and the other blocks' fitted means.
        residual: In place of a loss, `residual(y, eta, row)`. With `predictors` it returns a dict like `eta`.
        predictors: Further linear predictors by name, as in `{"log_sd": "~ arm"}`. `eta` is then a dict, in which the
            formula's own is `"mean"`. Their terms come last, labelled as in `log_sd.arm`.
        mean: `mean(eta)` is the fitted value, such as `jnp.exp`. The default is the formula's linear predictor.
        smooth: False declares steps in the residual, as in `Equation`.
        weights, where, at, nuisance, offset: As in `Regression`. The offset joins the formula's linear predictor.
        init: A constant for the linear predictor to start from, or a dict of them. By default some guesses from the
            response are tried.
        information: Declares that the loss is minus a log likelihood, which enables `cov="model"`.

    Examples:
        >>> import gee_jax as gj
        >>> import jax.numpy as jnp
        >>> def normal(y, eta, row):
        ...     return eta["log_sd"] + ((y - eta["mean"]) / jnp.exp(eta["log_sd"])) ** 2 / 2
        >>> model = gj.CustomRegression("weight ~ sex", loss=normal, predictors={"log_sd": "~ sex"})
        >>> gj.fit(model, gj.datasets.load("rat_pups"), cluster="litter").coef.round(2).to_dict()
        {'Intercept': 5.94, 'sex[T.male]': 0.27, 'log_sd.Intercept': -0.54, 'log_sd.sex[T.male]': 0.14}
    """

    def __init__(
        self,
        formula: str,
        *,
        loss: ArrayFunction | None = None,
        residual: ArrayFunction | None = None,
        predictors: Mapping[str, str] | None = None,
        mean: ArrayFunction | None = None,
        smooth: bool = True,
        weights: str | ArrayFunction | None = None,
        where: str | ArrayFunction | None = None,
        at: Settings | None = None,
        nuisance: bool = False,
        offset: str | None = None,
        init: float | Mapping[str, float] | None = None,
        information: bool = False,
    ) -> None:
        if (function := loss or residual) is None or (loss and residual):
            raise DataError("A CustomRegression needs either loss= or residual=. For a GLM, use Regression(family=).")
        if not (callable(function) and accepts(function, 3)):
            raise DataError(f"{'loss' if loss else 'residual'} must be a function of (y, eta, row).")
        if mean is not None and not (callable(mean) and accepts(mean, 1)):
            raise DataError("mean must be a function of eta alone, such as jnp.exp.")
        if not isinstance(predictors, Mapping | None) or not all(
            isinstance(n, str) and n != "mean" for n in predictors or ()
        ):
            raise DataError('predictors names formulas, as in {"log_sd": "~ arm"}. The name "mean" is the main one\'s.')
        starts = _starts(init, ["mean", *(predictors or ())])
        kind = UsersKind(
            function=function, is_loss=bool(loss), to_mean=mean, init=starts, information=information, smooth=smooth
        )
        self._declare(formula, kind, {"offset": offset}, weights, where, at, nuisance, predictors)


def _starts(init: float | Mapping[str, float] | None, predictors: list[str]) -> tuple[tuple[str, float], ...]:
    given = {} if init is None else init if isinstance(init, Mapping) else {"mean": init}
    for name, value in given.items():
        if name not in predictors:
            raise unknown("linear predictor in init", name, predictors)
        if not is_number(value):
            raise DataError(
                f"init gives a linear predictor one number to start from, and no coefficients, not {value!r}."
            )
    return tuple((name, float(value)) for name, value in given.items())
