"""Explains why equations do not vanish, by block and by term."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gee_jax.engine.compilation import Compiled
from gee_jax.engine.outside_values import outside_values
from gee_jax.engine.solution import solved
from gee_jax.engine.status import Status
from gee_jax.errors import ConvergenceError, DataError, UnsolvableError, listing
from gee_jax.fits.estimates import Estimates

_linearize = Compiled(lambda problem, flat: problem.linearize(flat)[:2])


def is_root(scores: np.ndarray, bread: np.ndarray, point: np.ndarray, tol: float) -> bool:
    """Whether the Newton correction is within `tol` standard errors of zero."""
    try:
        terms = np.linalg.solve(bread, scores.T)
    except np.linalg.LinAlgError:
        return False
    rounding = np.finfo(scores.dtype).eps ** 0.5 * np.abs(point)
    return bool((np.abs(terms.sum(1)) <= tol * np.linalg.norm(terms, axis=1) + rounding).all())


def require_same_equations(estimates: Estimates) -> None:
    """Call it before evaluating a fit's equations again. A user's function may read a variable that has changed."""
    solution = estimates.solution
    if solution.solved is None or not outside_values(solved(solution).problem):
        return
    scores, bread = map(np.asarray, _linearize(solved(solution).problem, solution.flat))
    if not is_root(scores, bread, np.asarray(solution.flat), max(0.01, 2 * float(solved(solution).settings.tol))):
        raise DataError(
            "The equations no longer vanish at this fit's estimate, so a variable that they read has changed since. "
            "Fit again, or pass what varies as a column of the data."
        )


class Failure(NamedTuple):
    """The equations at the last point that the solver accepted, nuisance blocks included."""

    estimates: Estimates
    status: Status
    scores: np.ndarray
    bread: np.ndarray

    @classmethod
    def of(cls, estimates: Estimates) -> "Failure":
        solution = estimates.solution
        scores, bread = map(np.asarray, _linearize(solved(solution).problem, solution.flat))
        return cls(estimates, Status(int(solution.status)), scores[estimates.clusters.slots], bread)

    def blocks(self, parameters: np.ndarray) -> list[str]:
        layout = self.estimates.layout
        return [layout.blocks[owner].path for owner in np.unique(layout.owners[parameters])]

    def own_step(self, block: str) -> np.ndarray:
        """A block's estimate with the others held: where its equations point, in the solver's coordinates."""
        layout = self.estimates.layout
        span = layout.spans[[each.name for each in layout.blocks].index(block)]
        return (
            self.estimates.parameters.point[span]
            + np.linalg.lstsq(self.bread[span, span], self.scores[:, span].sum(0))[0]
        )

    def error(self, rows: Sequence[int] = ()) -> Exception:
        """`rows` are those where the first non-finite block is not finite, if known."""
        if self.status == Status.NON_FINITE:
            return self._non_finite(rows)
        if self.status == Status.SINGULAR:
            return self._singular()
        unsettled = self._unsettled()
        verb = "ran away" if self.status == Status.DIVERGED else "did not settle"
        return ConvergenceError(f"{self._naming(unsettled)} {verb}. {self.status.message}")

    def _naming(self, parameters: Any) -> str:
        terms = np.array(self.estimates.parameters.labels, object)[parameters]
        return f"In block {listing(self.blocks(parameters))}, {listing(terms)}"

    def _non_finite(self, rows: Sequence[int]) -> Exception:
        bad = ~np.isfinite(self.scores)
        if not bad.any():
            blocks = self.blocks(~np.isfinite(self.bread).all(1)) or self.blocks(np.ones(len(self.bread), bool))
            return UnsolvableError(f"The derivative of block {listing(blocks)} is not finite. {self.status.message}")
        clusters = self.estimates.clusters.labels[bad.any(1)]
        where = f"rows {listing(rows)} (counting from 0)" if len(rows) else f"clusters {listing(clusters)}"
        return UnsolvableError(
            f"The score of block {listing(self.blocks(bad.any(0)))} is not finite at the starting value, in {where}. "
            "If values are missing there, drop those rows or replace the values with jnp.where before using them. "
            "Otherwise choose an init inside the domain."
        )

    def _singular(self) -> Exception:
        layout = self.estimates.layout
        own = np.where(layout.owners[:, None] == layout.owners[None, :], self.bread, 0)
        if (flat := ~own.any(1) & ~self.bread.any(0) & self.scores.any(0)).any():
            return UnsolvableError(
                f"{self._naming(flat)}: the derivative is zero, so the bread is singular. A step function such as "
                "sign(y - θ) has no sandwich variance; use a smooth version, such as jnp.tanh((y - θ) / h). "
                "Otherwise check that the equation uses these parameters, or try another init."
            )
        rows = np.abs(self.bread).max(1, keepdims=True)
        scaled = self.bread / np.where(rows > 0, rows, 1)
        columns = np.where(scaled.any(0), np.abs(scaled).max(0), 1)
        _, values, right = np.linalg.svd(scaled / columns)
        null = right[values <= max(values[-1], 1e-11 * values[0])] / columns
        basis = self.estimates.parameters.full_basis
        share = np.abs(null @ basis.T).max(0) / (np.abs(basis) @ (1 / columns))
        return UnsolvableError(
            f"{self._naming(share > 1e-4 * share.max())} cannot be told apart. {self.status.message}"
        )

    def _unsettled(self) -> np.ndarray:
        """The parameters whose Newton correction is still large beside their standard error."""
        try:
            terms = np.linalg.solve(self.bread, self.scores.T).T @ self.estimates.parameters.full_basis.T
        except np.linalg.LinAlgError:
            return np.ones(len(self.bread), bool)
        spread = np.linalg.norm(terms, axis=0)
        size = np.abs(terms.sum(0)) / np.where(spread > 0, spread, 1)
        reported = self.estimates.layout.is_reported
        size = size * reported if size[reported].max() > 0.05 else size
        return size >= 0.1 * size.max()
