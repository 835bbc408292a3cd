"""How a fit was made, so that it can be made again from a changed table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Protocol, Self

import pandas as pd

from gee_jax.formulas.source import Source

if TYPE_CHECKING:
    from gee_jax.results.estimates import Estimates

Change = Callable[["Estimates"], "Estimates"]


class Refit(Protocol):
    def __call__(self, table: Source, terms: Sequence[str] = ()) -> "Estimates": ...


@dataclass(frozen=True)
class Origin:
    """
    Attributes:
        clusters: The column of clusters, on every row of the table.
        table: As it was given.
        fitted: Fits the model to a table, with any further terms in its formula.
        changes: What then made means, effects, a transform or a block of that fit.
    """

    clusters: pd.Series | None = None
    table: Source | None = None
    fitted: Refit | None = None
    changes: tuple[Change, ...] = ()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """The table may hold far more than the user means to share."""
        return Origin, ()

    def then(self, change: Change) -> Self:
        return replace(self, changes=(*self.changes, change))

    def changed(self, estimates: "Estimates") -> "Estimates":
        return reduce(lambda each, change: change(each), self.changes, estimates)
