"""What a user asks of a regression block, checked as far as it can be without data, and its place in a stack."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from gee_jax.blocks.cumulative import Cumulative
from gee_jax.blocks.kind import Kind
from gee_jax.engine.clusters import PRIVATE, Rows
from gee_jax.engine.layout import Blocks
from gee_jax.errors import DataError
from gee_jax.formulas.formula import Formula, Roles, read_formula
from gee_jax.formulas.functions import meaning
from gee_jax.formulas.source import Column, Source
from gee_jax.formulas.terms import Terms, one_sided, two_sided
from gee_jax.formulas.ways import Ways
from gee_jax.models.correlations.base import Correlation
from gee_jax.types import ArrayFunction, Theta

Settings = Mapping[str, Mapping[str, object]]
T = TypeVar("T")
WEIGHTS = "weights"  # their name beside the settings in `Fit.fitted`
_OWN_BLOCKS = (
    "mean",
    "scale",
    "dispersion",
    "corr",
    "decay",
    "weight",
    "covariance",
    "variances",
    "autocovariance",
    "alpha",
    "signed_alpha",
)


@dataclass(frozen=True)
class Place:
    """Translates between the names that a `Kind` uses and those of the stack.

    Attributes:
        name: The block of its coefficients.
        is_main: Whether its other blocks are plain `"scale"` and `"corr"`, and not `"<name>.scale"`.
    """

    name: str
    is_main: bool = False

    def block(self, own: str) -> str:
        return self.name if own == "mean" else own if self.is_main else f"{self.name}.{own}"

    def own(self, block: str) -> str:
        return next(own for own in _OWN_BLOCKS if self.block(own) == block)

    def theta(self, theta: Mapping[str, Theta]) -> Blocks:
        return Blocks({own: theta[self.block(own)] for own in _OWN_BLOCKS if self.block(own) in theta})

    def key(self, part: str = "") -> str:
        """A `part` is a further set of columns, such as those of one setting."""
        return f"{self.name}.{part}" if part else self.name

    def prefix(self, part: str = "") -> str:
        return self.key(part) + PRIVATE

    def stored(self, columns: Mapping[str, T], part: str = "") -> dict[str, T]:
        return {self.prefix(part) + name: column for name, column in columns.items()}

    def rows(self, rows: Rows, part: str = "") -> Rows:
        prefix = self.prefix(part)
        return Rows({name.removeprefix(prefix): each for name, each in rows.items() if str(name).startswith(prefix)})

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Names the block in any complaint about its input."""
        try:
            yield
        except DataError as error:
            raise type(error)(f"Block {self.name!r}: {error}") from None


@dataclass(frozen=True, eq=False)
class Pilot:
    """What a table's reader learnt from one data set of a scenario, for all the others.

    Attributes:
        has_switched: Whether the working correlation lacks pairs of rows, and has given way to its `fallback`.
        periods: The most in a cluster, for a correlation by periods.
        time_points: Those of a correlation that has a row for each, where they are not 0, 1, …
        not_flags: The columns beside `&`, `|` or `~` that hold other numbers than 0 and 1, which changes what those do.
        incomplete: Such columns that hold NaN. To `where`, which sees those rows too, they are no flags either.
        basis: As in `Parameters`.
        notes: For the study's table.
        concerns: What a fit warned of.
    """

    has_switched: bool = False
    periods: int | None = None
    time_points: np.ndarray | None = None
    not_flags: frozenset[str] = frozenset()
    incomplete: frozenset[str] = frozenset()
    basis: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    concerns: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Specification:
    """The arguments of a regression block.

    Attributes:
        roles: Every argument of its kind that names a column, such as `offset`. None where not given.
        scope: What the formula's words meant where it was written.
        predictors: The formulas of any further linear predictors.
        spans_unused: Whether V also spans the rows outside `where`, whose residuals then count as zero.
        fix_for_missing: The advice where a row that is used has a missing value.
        pilot: For data that are arrays.
    """

    formula: str
    kind: Kind
    roles: Mapping[str, str | None]
    weights: str | ArrayFunction | None
    where: str | ArrayFunction | None
    at: Settings
    nuisance: bool
    scope: dict[str, object]
    predictors: Mapping[str, str] = field(default_factory=dict)
    spans_unused: bool = False
    fix_for_missing: str = (
        "A stack drops no row. Drop them from the table, or keep them out of this block, as with where='y.notna()'."
    )
    pilot: Pilot = Pilot()

    def __post_init__(self) -> None:
        for role, value in {**self.roles, "weights": self.weights, "where": self.where}.items():
            takes_function = role in ("weights", "where")
            if not (isinstance(value, str | None) or (takes_function and callable(value))):
                raise DataError(
                    f"{role} must be a column's name{' or a function' * takes_function}, not {type(value).__name__}. "
                    "A Regression holds no data, so make the values a column of the table."
                )
        if callable(self.weights) and not accepts(self.weights.fn if self.cumulative else self.weights, 2):  # type: ignore[attr-defined]
            raise DataError("A function for weights takes (theta, row).")
        _check_settings(self.at)
        _ = two_sided(self.formula), self.further

    @property
    def corr(self) -> Correlation:
        return self.kind.corr

    @property
    def is_correlated(self) -> bool:
        return not self.corr.is_independence

    @property
    def time(self) -> str | None:
        return self.roles.get("time")

    @property
    def cumulative(self) -> Cumulative | None:
        return self.weights if isinstance(self.weights, Cumulative) else None

    @property
    def further(self) -> list[Terms]:
        return [one_sided(formula, name) for name, formula in self.predictors.items()]

    def own_names(self) -> AbstractContextManager[None]:
        """For code that runs on arrays, where the caller is JAX."""
        return meaning({"jnp": jnp, **self.scope}, alone=True)

    def read(self, source: Source, cluster: Column | Ways | None) -> Formula:
        """The formula, with every argument that names a column among its roles."""
        roles: Roles = {**self.roles, "cluster": cluster}
        roles["sampling_weights"] = self.weights if isinstance(self.weights, str) else None
        roles["where"] = self.where if isinstance(self.where, str) else None  # only so that a dot leaves it out
        formula = read_formula(self.formula, source, roles)
        del formula.roles["where"]
        if cluster is None and formula.roles["cluster"] is not None:
            raise DataError(
                "All blocks share their clusters, so a formula cannot name them. On a table, give cluster= to gj.fit."
            )
        return formula

    def meets_condition(self, row: Rows) -> Array:
        """For a `where` that is a function. It may take `theta` first, as the others do, but cannot depend on it."""
        assert callable(self.where)
        return self.where(row) if accepts(self.where, 1) else self.where(_NoParameters(), row)


class _NoParameters:
    def __getitem__(self, name: object) -> Array:
        raise DataError("where cannot depend on theta, since the rows would change while solving. Use weights=.")


def accepts(function: ArrayFunction, count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    return True


def _check_settings(at: Settings) -> None:
    if not isinstance(at, Mapping) or not all(isinstance(each, Mapping) and each for each in at.values()):
        raise DataError('at names each setting, and gives its values by column, as in at={"treated": {"a": 1}}.')
    for name, setting in at.items():
        for column, value in setting.items():
            if callable(value) and not accepts(value, 1):
                raise DataError(f"In the setting {name!r}, the function for {column!r} must take row alone.")
            if not callable(value) and (np.ndim(value) or pd.isna(value)):  # type: ignore[arg-type]
                raise DataError(
                    f"The setting {name!r} must give {column!r} a number, a level or a function, not {value!r}."
                )
