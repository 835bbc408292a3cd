"""The table of covariance names."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from gee_jax.engine.solution import Solution
from gee_jax.engine.tracing import Frozen
from gee_jax.errors import DataError, choose
from gee_jax.inference import sandwiches
from gee_jax.inference.cr2 import CR2
from gee_jax.inference.designs import NeweyWest, Stratified
from gee_jax.inference.method import Covariance, Named, OnWholeStack
from gee_jax.inference.needs import Need
from gee_jax.inference.pooled import Pooled
from gee_jax.inference.record import Record
from gee_jax.inference.refits import Bootstrap, Jackknife
from gee_jax.inference.sandwiches import KAUERMANN_CARROLL, MANCL_DEROUEN, CribariNeto, FayGraubard, Leverage

# A name, a method, or the user's function from a solution to a matrix.
CovarianceLike: TypeAlias = str | Covariance | Callable[[Solution], ArrayLike]

KC_STACK = OnWholeStack("kc_stack", like=KAUERMANN_CARROLL)
MD_STACK = OnWholeStack("md_stack", like=MANCL_DEROUEN)

# Each method with its other names. A new one goes at the end, since `all_methods` keeps released rows in place.
_TABLE: list[tuple[Covariance, tuple[str, ...]]] = [
    (Named("model", sandwiches.model, needs=(Need.INFORMATION,)), ("naive", "V_m")),
    (Named("sandwich"), ("HC0", "BC0", "CR0", "Liang-Zeger")),
    (Named("cr1", factor=sandwiches.cr1_factor), ()),
    (Named("hc1", factor=sandwiches.hc1_factor), ()),
    (KAUERMANN_CARROLL, ("Kauermann-Carroll", "HC2", "BC1")),
    (MANCL_DEROUEN, ("Mancl-DeRouen", "HC3", "BC2", "CR3")),
    (CribariNeto(smoothing=0), ("Cribari-Neto",)),
    (FayGraubard(), ("Fay-Graubard", "V_a")),
    (Leverage(power=1), ("BC1(1)", "BC1⁽¹⁾")),
    (Leverage(power=2), ("BC2(1)", "BC2⁽¹⁾", "HC3(1)", "HC3⁽¹⁾")),
    (CribariNeto(), ("HC4(1)", "HC4⁽¹⁾")),
    (Named("minque", sandwiches.minque, like=KAUERMANN_CARROLL), ()),
    (Named("mbn", sandwiches.mbn, needs=(Need.INFORMATION,)), ("Morel-Bokossa-Neerchal",)),
    # (A − Ω_i)⁻¹U_i equals B(I − L_i)⁻¹U_i, which is Mancl and DeRouen's influence.
    (Named("jackknife_approx", like=MANCL_DEROUEN, factor=sandwiches.jackknife_factor), ("AJS",)),
    (Jackknife(one_step=True), ("1-SJ",)),
    (Jackknife(), ("FIJ",)),
    (Bootstrap(), ()),
    (KC_STACK, ()),
    (MD_STACK, ()),
    (CR2(), ("Bell-McCaffrey", "BRL")),
    (Pooled("pan"), ()),
    (Pooled("gosho", less_coefficients=True), ()),
    (Pooled("wang_long", deleted_residuals=True), ()),
]
COVARIANCES = {method.name: method for method, _ in _TABLE}
_BY_ANY_NAME = COVARIANCES | {alias: method for method, aliases in _TABLE for alias in aliases}


@dataclass(frozen=True)
class UserCovariance(Covariance):
    function: Callable[[Solution], ArrayLike]

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", "custom")

    def checked(self, solution: Solution) -> Array:
        matrix = jnp.asarray(self.function(solution), dtype=float)
        if matrix.shape != solution.bread.shape:
            raise DataError(f"The covariance {self.name!r} returned shape {matrix.shape}, not {solution.bread.shape}.")
        return matrix

    def frozen(self, solution: Solution) -> "UserCovariance":
        """For a compiled program: what the function computes now, on solutions shaped like this one."""
        return _FrozenCovariance(Frozen.of(self.checked, solution), self.name)

    def matrix(self, record: Record) -> Array:
        return self.checked(record.solution) / jnp.outer(record.unit, record.unit)


@dataclass(frozen=True)
class _FrozenCovariance(UserCovariance):
    label: str

    @property
    def name(self) -> str:
        return self.label


def resolve_covariance(cov: CovarianceLike) -> Covariance:
    if isinstance(cov, Covariance):
        return cov
    if isinstance(cov, type):
        raise DataError(f"cov needs an instance, not a class: call {cov.__name__}(...).")
    if callable(cov):
        return UserCovariance(cov)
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
    return choose("covariance", cov, _BY_ANY_NAME)


def name_and_argument(text: str) -> tuple[str, str]:
    """Of text such as "Newey-West(3)", as a config or a command line gives it."""
    name, _, rest = text.strip().partition("(")
    return re.sub(r"[-_ ]", "", name).casefold(), rest.removesuffix(")").strip()
