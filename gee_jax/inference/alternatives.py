"""One-sided and two-sided tests. A side is 1 for "greater", −1 for "less" and 0 for either."""

import numpy as np
from scipy import special

from gee_jax.errors import DataError, choose
from gee_jax.inference.max_t import critical_value, two_sided

TWO_SIDED = "two-sided"
SIDES = {TWO_SIDED: 0, "greater": 1, "less": -1}
NAMES = {side: name for name, side in SIDES.items()}
_ELSEWHERE = {"two.sided": 0, "two_sided": 0, "larger": 1, "smaller": -1}  # as R and statsmodels write them

Sides = np.ndarray | int


def side_of(alternative: object) -> int:
    known = _ELSEWHERE.get(alternative) if isinstance(alternative, str) else None
    return choose("alternative", alternative, SIDES) if known is None else known


def toward(statistic: np.ndarray, side: Sides) -> np.ndarray:
    """So that larger values favour the alternative."""
    return np.where(side == 0, np.abs(statistic), side * statistic)


def tail(statistic: np.ndarray, df: np.ndarray | float, side: Sides) -> np.ndarray:
    return np.where(side == 0, two_sided(statistic, df), special.stdtr(df, -side * statistic))


def both_ways(level: float, side: Sides) -> float:
    """The level of the two-sided interval that shares an end with a one-sided one."""
    if np.any(side) and level <= 0.5:
        raise DataError(f"A one-sided interval needs a level above 0.5, such as 0.975, not {level:g}.")
    return 2 * level - 1 if np.any(side) else level


def margin_of(level: float, df: np.ndarray, side: Sides) -> np.ndarray:
    """In standard errors."""
    return np.where(side == 0, critical_value(level, df), critical_value(both_ways(level, side), df))


def opened(low: np.ndarray, high: np.ndarray, side: Sides) -> tuple[np.ndarray, np.ndarray]:
    """An interval that does not exist stays NaN."""
    return np.where((side < 0) & ~np.isnan(low), -np.inf, low), np.where((side > 0) & ~np.isnan(high), np.inf, high)
