"""The table of covariance names."""

import json
import re
from collections.abc import Callable
from typing import TypeAlias

from numpy.typing import ArrayLike

from gee_jax.engine.solution import Solution
from gee_jax.errors import DataError, choose
from gee_jax.inference import sandwiches
from gee_jax.inference.contract import AUTO, SANDWICH, CovarianceMethod
from gee_jax.inference.cr2 import CR2
from gee_jax.inference.custom import Covariance, DegreesOfFreedom, UserCovariance
from gee_jax.inference.dependent_clusters import NeweyWest, Stratified
from gee_jax.inference.pooled import Pooled
from gee_jax.inference.refits import Bootstrap, Jackknife

# A name, a built-in method, the user's own, or the user's function from a solution to a matrix.
CovarianceLike: TypeAlias = str | CovarianceMethod | Covariance | Callable[[Solution], ArrayLike]

# Each method with its other names. A new one goes at the end, since `all_methods` keeps released rows in place.
_TABLE: list[tuple[CovarianceMethod, tuple[str, ...]]] = [
    (sandwiches.ModelBased(), ("naive", "V_m")),
    (SANDWICH, ("HC0", "BC0", "CR0", "Liang-Zeger")),
    (sandwiches.CR1(), ()),
    (sandwiches.HC1(), ()),
    (sandwiches.KAUERMANN_CARROLL, ("Kauermann-Carroll", "HC2", "BC1")),
    (sandwiches.MANCL_DEROUEN, ("Mancl-DeRouen", "HC3", "BC2", "CR3")),
    (sandwiches.CribariNeto(smoothing=0), ("Cribari-Neto",)),
    (sandwiches.FayGraubard(), ("Fay-Graubard", "V_a")),
    (sandwiches.Leverage(power=1), ("BC1(1)", "BC1⁽¹⁾")),
    (sandwiches.Leverage(power=2), ("BC2(1)", "BC2⁽¹⁾", "HC3(1)", "HC3⁽¹⁾")),
    (sandwiches.CribariNeto(), ("HC4(1)", "HC4⁽¹⁾")),
    (sandwiches.Minque(), ()),
    (sandwiches.MorelBokossaNeerchal(), ("Morel-Bokossa-Neerchal",)),
    (sandwiches.ApproximateJackknife(), ("AJS",)),
    (Jackknife(one_step=True), ("1-SJ",)),
    (Jackknife(), ("FIJ",)),
    (Bootstrap(), ()),
    (sandwiches.KC_STACK, ()),
    (sandwiches.MD_STACK, ()),
    (CR2(), ("Bell-McCaffrey", "BRL")),
    (Pooled("pan"), ()),
    (Pooled("gosho", less_coefficients=True), ()),
    (Pooled("wang_long", deleted_residuals=True), ()),
]
COVARIANCES = {method.name: method for method, _ in _TABLE}
_BY_ANY_NAME = {AUTO.name: AUTO} | COVARIANCES | {alias: method for method, aliases in _TABLE for alias in aliases}


def resolve_covariance(cov: CovarianceLike) -> CovarianceMethod:
    if isinstance(cov, CovarianceMethod):
        return cov
    if isinstance(cov, type):
        raise DataError(f"cov needs an instance, not a class: call {cov.__name__}(...).")
    if isinstance(cov, DegreesOfFreedom):
        raise DataError(f"{type(cov).__name__} is a df method. Pass it as df, or second in a (cov, df) pair.")
    if isinstance(cov, Covariance) or callable(cov):
        return UserCovariance.of(cov)
    name, argument = name_and_argument(str(cov))
    if name == "neweywest":
        if not (lags := re.fullmatch(r"(?:lags\s*=\s*)?(\d+)", argument)):
            raise DataError("NeweyWest needs its greatest lag, as in NeweyWest(3).")
        return NeweyWest(int(lags[1]))
    if name == "stratified":
        try:
            strata = json.loads(argument)
        except ValueError:
            strata = argument  # which is refused with advice
        return Stratified(strata)
    if name == "wild":
        raise DataError(
            "The wild bootstrap is a test and no covariance. Use fit.wild_test, or in a Study 'wild' alone."
        )
    if name == "permutation":
        raise DataError(
            "Permutation is a test and no covariance. Use fit.permutation_test, or in a Study 'permutation' alone."
        )
    return choose("covariance", cov, _BY_ANY_NAME)


def name_and_argument(text: str) -> tuple[str, str]:
    """Of text such as "Newey-West(3)", as a config or a command line gives it."""
    name, _, rest = text.strip().partition("(")
    return re.sub(r"[-_ ]", "", name).casefold(), rest.removesuffix(")").strip()
