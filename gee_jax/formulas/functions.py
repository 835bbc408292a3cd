"""The functions that a formula may call: the caller's own, formulaic's, and those that R's users type."""

import builtins
import re
import types
import unicodedata
from collections import ChainMap
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gee_jax.errors import DataError, caller, is_number, unknown
from gee_jax.formulas.formulaic_adapter import TRANSFORMS, C, stateful_transform, unwrapped, with_reference
from gee_jax.threads import in_turn

# Their arguments are labels, and reach them as the table holds them.
DECLARING = ("C", "factor", "as.factor", "relevel", "interaction")
_remembered = ContextVar[tuple[dict[str, object], bool]]("remembered")


@stateful_transform
def natural_spline(
    x: ArrayLike,
    df: int = 1,
    knots: Sequence[float] | None = None,
    boundary_knots: Sequence[float] | None = None,
    *,
    _state: dict[str, np.ndarray],
) -> dict[int, np.ndarray]:
    """The basis of R's `ns`: cubic B-splines less the first, constrained to be linear beyond the boundary knots."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    if not _state:
        low, high = (x.min(), x.max()) if boundary_knots is None else boundary_knots
        inner = np.quantile(x[(x >= low) & (x <= high)], np.arange(1, df) / df) if knots is None else np.ravel(knots)
        if not (np.diff([low, *np.sort(inner), high]) > 0).all():
            raise ValueError("its knots must differ, and lie inside the range of the values. Lower df, or give knots")
        _state["knots"] = np.concatenate([[low] * 4, np.sort(inner), [high] * 4])
    splines = BSpline(_state["knots"], np.eye(len(_state["knots"]) - 4)[:, 1:], 3)
    ends = _state["knots"][[0, -1]]
    inside = x.clip(*ends)
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    unbent = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    return dict(enumerate((basis @ unbent).T, start=1))


@in_turn
def relevel(labels: object, ref: Hashable) -> object:
    values = unwrapped(labels)[0]
    if isinstance(ref, str):  # R's levels are text, even where they are numbers
        levels = list(pd.Series(values).dropna().unique())
        numbers = {f"{level:.15g}": level for level in levels if is_number(level)}
        ref = ref if ref in levels else numbers.get(ref, ref)
    return with_reference(values, ref)


@in_turn
def interaction(*columns: pd.Series) -> object:
    """One factor, of the combinations that occur."""
    codes, combinations = pd.MultiIndex.from_arrays(columns).factorize(sort=True)
    labels = pd.Categorical.from_codes(codes, [", ".join(map(str, each)) for each in combinations])
    return C(pd.Series(labels).mask(np.any([pd.isna(column) for column in columns], axis=0)))


_VALUES = {**TRANSFORMS, "exp10": lambda x: 10.0**x, "pd": pd, "TRUE": True, "FALSE": False}
_FUNCTIONS = {
    **_VALUES,
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "sin", "cos", "floor", "sign", "mean", "median")},
    "factor": C,
    "as.factor": C,
    "relevel": relevel,
    "interaction": interaction,
    "ns": natural_spline,
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "c": lambda *items: list(items),
}
_SPELLINGS = {
    **dict.fromkeys(("s", "te", "rcs", "pspline"), "For a smooth curve, write ns(x, df=4)."),
    **dict.fromkeys(
        ("as.numeric", "as.integer"), "Write I(x.astype(float)), or for scores I(x.map({'a': 1, 'b': 2}))."
    ),
    **dict.fromkeys(("ordered", "as.ordered"), "Write C(x, contr.poly)."),
    **dict.fromkeys(("frailty", "Error"), "Give clusters as cluster=, outside the formula."),
    **dict.fromkeys(("offset", "strata", "cluster"), "It must be a term of its own, in the model's main formula."),
    **dict.fromkeys(("cbind", "Surv"), "It must stand alone on the left of ~."),
    "cut": "Write pd.cut(x, [0, 40, 65]).",
    "previous": "It belongs in the dropout model of dropout_gee, around one column's name, as in log(previous(y)).",
    "sd": "Write x.std().",
    "is.na": "In where=, write y.notna(). In a formula, make the indicator a column.",
}


def callers_function(name: str) -> object | None:
    """One that `from math import *` or `from numpy import *` brought in does not count as the caller's."""
    value = _callers_names().get(name)
    is_imported = isinstance(value, np.ufunc) or getattr(value, "__module__", None) in ("math", "cmath", "numpy")
    return value if callable(value) and not (is_imported and name in _FUNCTIONS) else None


def function_named(name: str) -> object:
    if (own := callers_function(name)) is not None:
        return own
    if name in _FUNCTIONS or hasattr(builtins, name):
        return _FUNCTIONS.get(name) or getattr(builtins, name)
    if name in _SPELLINGS:
        raise DataError(f"{name}() cannot be used here. {_SPELLINGS[name]}")
    raise unknown("function", name, [name for name, value in _FUNCTIONS.items() if callable(value)])


def value_named(name: str) -> object:
    """For a name that is neither called nor a column. Raises `KeyError` if it means nothing."""
    names = _callers_names()
    if name not in names or name in ("np", "contr"):
        return ChainMap(_VALUES, vars(builtins))[name]
    if _is_data(value := names[name]):
        raise DataError(f"The formula uses {name!r}, which is not in the table. Add it as a column.")
    return value


def _is_data(value: object) -> bool:
    is_array = not isinstance(value, types.ModuleType) and hasattr(value, "ndim") and getattr(value, "size", 0) > 50
    return hasattr(value, "iloc") or is_array


def callers_values(*texts: str) -> dict[str, object]:
    """What the words of some formulas mean to the caller now, for formulas that are evaluated later."""
    names, words = _callers_names(), re.findall(r"[^\W\d]\w*", unicodedata.normalize("NFKC", " ".join(texts)))
    return {word: names[word] for word in words if word in names and not _is_data(names[word])}


@contextmanager
def meaning(values: dict[str, object], *, alone: bool = False) -> Iterator[None]:
    """Inside this context, `callers_values` win over what the names mean to the present caller.

    `alone` ignores that caller, which during a trace is JAX.
    """
    token = _remembered.set((values, alone))
    try:
        yield
    finally:
        _remembered.reset(token)


def _callers_names() -> ChainMap[str, object]:
    (values, alone), frame = _remembered.get(({}, False)), caller()[0]
    return ChainMap(values) if alone else ChainMap(values, frame.f_locals, frame.f_globals)
