"""Local odds ratios between two categorical responses (Touloumis, Agresti and Kateri, 2013).

A table with log m_ab = row_a + column_b + φ s_ab is fixed by φ and its margins.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gee_jax.engine.linalg import epsilon

_MOST_STEPS = 200
_UNROLLED = 8  # levels, up to which plain arithmetic on all the tables at once beats a library call for each


def uniform_scores(levels: int) -> np.ndarray:
    """ab, less terms that the margins absorb. This form keeps every number near the table's diagonal moderate."""
    return -0.5 * np.subtract.outer(np.arange(levels), np.arange(levels)) ** 2.0


def with_margins(
    logs: Float[Array, "J J"], first: Float[Array, "J m"], second: Float[Array, "J m"]
) -> Float[Array, "J J m"]:
    """Tables with the odds ratios of exp(`logs`). Each pair of margins adds up to one, and may hold zeros.

    Proportional fitting takes thousands of rounds under a strong association, so this takes Newton steps in the
    columns' terms. Shortened as in Bach (2010), they converge from any start.
    """

    def table(terms: Array, logs: Array, first: Array, second: Array) -> tuple[Array, Array]:
        """The table, and the step that would bring its column sums to `second`."""
        weights = jnp.exp(logs)[:, :, None] * (second * jnp.exp(terms))[None]
        given_row = weights / weights.sum(1, keepdims=True)
        cells = first[:, None] * given_row
        return cells, _in_columns(cells, given_row, second - cells.sum(0))

    fixed = jax.lax.stop_gradient((logs, first, second))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step = table(state[0], *fixed)[1]
        length = jnp.maximum(step.max(0) - step.min(0), epsilon())
        return state[0] + step * (jnp.log1p(length) / length)[None], length.max(), state[2] + 1

    start = jnp.zeros_like(second), jnp.asarray(jnp.inf, second.dtype), jnp.asarray(0)
    terms = jax.lax.while_loop(lambda state: (state[1] > epsilon() ** 0.25) & (state[2] < _MOST_STEPS), improve, start)[
        0
    ]
    # One more step reaches rounding, and carries the derivative.
    return table(terms + table(terms, logs, first, second)[1], logs, first, second)[0]


def net_scores(scores: Float[Array, "J J"], cells: Float[Array, "J J m"]) -> Float[Array, "J J m"]:
    """What is left of the scores after a least-squares fit of row and column terms, weighted by the cells."""
    first = cells.sum(1, keepdims=True)
    given_row = cells / jnp.where(first > 0, first, 1)

    def within_rows(values: Array) -> Array:
        return values - (given_row * values).sum(1, keepdims=True)

    centred = within_rows(scores[:, :, None])
    return centred - within_rows(_in_columns(cells, given_row, (cells * centred).sum(0))[None])


def _in_columns(cells: Array, given_row: Array, right: Array) -> Array:
    """Solves for column terms with the row terms profiled out. Their common level is arbitrary, and is pinned."""
    size, sums = len(right), cells.sum(0)
    matrix = jnp.eye(size)[:, :, None] * (sums + (sums == 0))[None] + sums[:, None] * sums[None]
    matrix -= (cells[:, :, None] * given_row[:, None]).sum(0)
    if size > _UNROLLED:
        root = jnp.linalg.cholesky(matrix.transpose(2, 0, 1))
        return jax.scipy.linalg.cho_solve((root, True), right.T[:, :, None])[:, :, 0].T
    system = jnp.concatenate([matrix, right[:, None]], axis=1)
    for k in range(size):
        pivot = system[k, 1:] / system[k, :1]
        system = jnp.where(
            (np.arange(size) == k)[:, None, None], pivot[None], system[:, 1:] - system[:, :1] * pivot[None]
        )
    return system[:, 0]
