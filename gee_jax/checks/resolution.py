"""How small a standard error the arithmetic can tell from zero."""

from typing import NamedTuple, Self

import jax
import numpy as np

from gee_jax.engine.linalg import epsilon, invert
from gee_jax.engine.problem import HostLinearization
from gee_jax.solver.point import rounding_of


class Resolution(NamedTuple):
    scores: np.ndarray
    inverse: np.ndarray
    covariance: np.ndarray  # the sandwich; quick to form, but cancellation leaves it only half the digits
    size: np.ndarray  # what each standard error would be without cancellation
    floor: np.ndarray  # the least that each can be

    @classmethod
    def at(cls, flat: np.ndarray, linear: HostLinearization) -> Self:
        point, bread = jax.device_get((flat, linear.bread))
        inverse, meat = invert(bread)[0], linear.meat
        with np.errstate(all="ignore"):
            covariance, size = inverse @ meat @ inverse.T, abs(inverse) @ linear.lengths
            rounding = rounding_of(point, bread, inverse, np.sqrt(abs(covariance.diagonal())), np)  # type: ignore[arg-type]
        return cls(linear.scores, *map(np.asarray, (inverse, covariance, size, rounding + 100 * epsilon() * size)))

    @property
    def spread(self) -> np.ndarray:
        return np.sqrt(np.abs(self.covariance.diagonal()))

    @property
    def zero_errors(self) -> np.ndarray:
        return self.is_zero(np.eye(len(self.floor)))

    def is_precise(self, contrasts: np.ndarray) -> bool:
        """Whether `covariance` keeps three quarters of the digits of each contrast's variance."""
        lengths = np.sqrt(np.abs(((contrasts @ self.covariance) * contrasts).sum(1)))
        return bool((lengths > epsilon() ** 0.125 * (np.abs(contrasts) @ self.size)).all())

    def is_zero(self, contrasts: np.ndarray) -> np.ndarray:
        """For each contrast, whether its sandwich standard error is."""
        floor, size = np.abs(contrasts) @ self.floor, np.abs(contrasts) @ self.size
        doubtful = ((contrasts @ self.covariance) * contrasts).sum(1) <= floor**2 + 1e4 * epsilon() * size**2
        influences = self.scores @ (contrasts[doubtful] @ self.inverse).T
        doubtful[doubtful] = np.linalg.norm(influences, axis=0) <= floor[doubtful]
        return doubtful
