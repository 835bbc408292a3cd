"""A fit's parameters as the user names them, and functions of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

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


@dataclass(frozen=True)
class Derived:
    """The coefficients of a transformed fit, as a function of the user's flat parameters."""

    function: Callable[[Numbers], Numbers]
    labels: Sequence[str]
