"""A fit's parameters as the user names them, and functions of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from gee_jax.types import Numbers, Theta


@dataclass(frozen=True)
class Parameters:
    """Every parameter, nuisance ones included.

    Attributes:
        point: The flat estimate, in the solver's coordinates.
        labels: A label for each.
        expose: Gives `theta` from flat parameters in the user's coordinates.
        basis: T, where the user's parameters are T times the solver's. Front ends use it to solve on an orthogonal
            design when the user's is ill-conditioned. None stands for I.
    """

    point: np.ndarray
    labels: Sequence[str]
    expose: Callable[[Numbers], Theta]
    basis: np.ndarray | None = None

    @property
    def full_basis(self) -> np.ndarray:
        return np.eye(len(self.point)) if self.basis is None else self.basis

    @property
    def values(self) -> np.ndarray:
        """The flat estimate in the user's coordinates."""
        return self.full_basis @ self.point


class Linear(NamedTuple):
    """Some quantities at one value of the parameters.

    Attributes:
        values: The quantities.
        slopes: Their derivative in the solver's parameters.
        shifts: For averages over rows, each slot's influence on them through the covariates that it brings.
    """

    values: np.ndarray
    slopes: np.ndarray
    shifts: np.ndarray | None = None

    @classmethod
    def joined(
        cls, parts: Sequence["Linear"], slots: Sequence[np.ndarray], places: Sequence[np.ndarray], count: int
    ) -> "Linear":
        """Those of a joint fit of `count` clusters. Each part's clusters go from its `slots` to its `places`."""
        shifts = [np.zeros((count, len(part.values))) for part in parts]
        for whole, part, slot, place in zip(shifts, parts, slots, places, strict=True):
            if part.shifts is not None:
                whole[place] = part.shifts[slot]
        values, slopes = np.concatenate([part.values for part in parts]), block_diag(*(part.slopes for part in parts))
        return cls(values, slopes, np.hstack(shifts))

    def through(self, values: np.ndarray, derivative: np.ndarray) -> "Linear":
        """A function of them, by the chain rule."""
        return Linear(values, derivative @ self.slopes, None if self.shifts is None else self.shifts @ derivative.T)


class Bounds(NamedTuple):
    """A coefficient's range. Its interval is made on the logit scale of that range, or else `is_cut` at the ends."""

    low: float
    high: float
    is_cut: bool = False


class Course(NamedTuple):
    """Where coefficients lie on a plot over time. `times` and `series` have an entry for each."""

    clock: str
    quantity: str
    times: Sequence[float]
    series: Sequence[str]
    ticks: Sequence[str] | None = None  # the times' own labels, where they are no numbers
    is_survival: bool = False


def by_label(labels: Sequence[str], values: Numbers) -> Theta:
    return dict(zip(labels, values, strict=True))


@dataclass(frozen=True)
class Derived:
    """The coefficients of a fit that reports functions of its parameters.

    Attributes:
        labels: One for each.
        function: Gives them from the user's flat parameters, or from the `averages`. None leaves those as they are.
        averages: For marginal means and effects, gives those at the solver's point. `expose` then takes them too.
        are_logs: Whether they are logarithms of ratios, which tables exponentiate.
        may_be_logs: False where exponentiating them can only be a mistake, as for a difference of risks.
        name: Stands for all of them in a hypothesis.
        bounds: For each, where intervals must stay in a range.
        df: The df method that takes the place of the usual defaults.
        course: Where they follow something over time.
    """

    labels: Sequence[str]
    function: Callable[[Numbers], Numbers] | None = None
    averages: Callable[[np.ndarray], Linear] | None = None
    are_logs: bool = False
    may_be_logs: bool = True
    name: str | None = None
    bounds: Sequence[Bounds] | None = None
    df: str | None = None
    course: Course | None = None
