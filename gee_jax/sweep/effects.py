"""A regression's marginal effect inside a replicate, as `Fit.effects` gives it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.problem import Problem
from gee_jax.engine.solution import Solution
from gee_jax.models.links import LINKS
from gee_jax.models.mean import linear

_SCALES = {"difference": LINKS["identity"], "ratio": LINKS["log"], "odds_ratio": LINKS["logit"]}


@dataclass(frozen=True)
class MarginalEffect:
    """Of each further level of a column against its first.

    Attributes:
        column: Of the data.
        levels: What it holds for each.
        own: The prefix of the regression's private columns.
        settings: Those of its columns with every row at each level.
        link: Its name.
        kind: As in `Effect`.
    """

    column: str
    levels: tuple[float, ...]
    own: str
    settings: tuple[str, ...]
    link: str
    kind: str

    def __len__(self) -> int:
        return len(self.levels) - 1

    def linearised(self, problem: Problem, solution: Solution) -> tuple[Array, Array, Array]:
        """The estimates, their contrasts, and each slot's influence on them through the rows that it brings."""
        assert isinstance(problem, DataProblem)

        def totals(flat: Array) -> Array:
            coefficients = flat[problem.layout.span_of("mean")]
            return jnp.concatenate([jax.vmap(self._totals, (None, 0, 0))(coefficients, *own) for own in problem.data()])

        def compared(sums: Array) -> Array:
            scaled = _SCALES[self.kind].forward(sums[1:] / sums[0])
            return scaled[1:] - scaled[0]

        whole = (by_slot := totals(solution.flat)).sum(0)
        slopes = jax.jacfwd(lambda flat: compared(totals(flat).sum(0)))(solution.flat)
        return compared(whole), slopes[:, problem.layout.reported], by_slot @ jax.jacfwd(compared)(whole).T

    def _totals(self, coefficients: Array, rows: Rows, mask: Array) -> Array:
        """One cluster's weight, and its weighted sum of means at each level. NaN if it has yet another level."""
        used = mask & rows.get(f"{self.own}used", True)
        weights = jnp.where(sum(rows[self.column] == level for level in self.levels), 1.0, jnp.nan)
        weights = only(used, weights * rows.get(f"{self.own}trials", 1) * rows.get(f"{self.own}sampling_weights", 1))

        def mean(prefix: str) -> Array:
            eta = linear(only(used, rows[f"{prefix}x"]), coefficients) + rows.get(f"{prefix}offset", 0)
            return LINKS[self.link].inverse(jnp.where(used, eta, 1))

        return jnp.stack([weights.sum(), *((weights * mean(prefix)).sum() for prefix in self.settings)])
