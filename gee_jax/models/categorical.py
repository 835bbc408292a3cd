"""GEE for ordinal and nominal responses, with local odds ratios between visits (Touloumis et al., 2013).

A table of two visits with log m_ab = row_a + column_b + φ s_ab is fixed by φ, the scores s and its margins.
"""

import abc
import math
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import Rows
from gee_jax.engine.equation import Equation, Separable, System
from gee_jax.engine.layout import Blocks
from gee_jax.engine.linalg import epsilon
from gee_jax.errors import DataError, choose, is_number, whole_number
from gee_jax.models.correlations.visits import waves
from gee_jax.models.links import LINKS
from gee_jax.tracing.marks import working

_MOST_STEPS = 200
_UNROLLED = 8  # levels, up to which plain arithmetic on all the tables at once beats a library call for each

# For each link, the chances below and above a value. Each keeps its digits in its own tail.
_TAILS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "logit": lambda x: (jax.nn.sigmoid(x), jax.nn.sigmoid(-x)),
    "probit": lambda x: (LINKS["probit"].inverse(x), LINKS["probit"].inverse(-x)),
    "cloglog": lambda x: (LINKS["cloglog"].inverse(jnp.minimum(x, 7)), jnp.exp(-jnp.exp(jnp.minimum(x, 7)))),
}


class CategoricalGEE(System):
    """U_i = D'V⁻¹(Y − π), where Y marks each row's level."""

    levels: int = eqx.field(static=True)
    log_odds_ratio: float | None = eqx.field(static=True)  # None where it is estimated
    time_points: int | None = eqx.field(static=True)

    @abc.abstractmethod
    def chances(self, coefficients: Array, design: Array) -> Array:
        """π, `[rows, levels]`."""

    @abc.abstractmethod
    def _start(self, shares: Array, columns: int) -> Array: ...

    @property
    @abc.abstractmethod
    def _scores(self) -> np.ndarray: ...

    def blocks(self) -> Mapping[str, Equation]:
        mean = Equation(self._mean, self._start_mean, level="cluster", information=True, prepare=self._prepare)
        if self.log_odds_ratio is not None:
            return {"mean": mean}
        association = Equation(self._association, 0.0, level="sample", nuisance=True, prepare=self._tables)
        return {"mean": mean, "association": association}

    def _prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        """A response that is no level is NaN, so that the solve fails."""
        if "offset" in rows or "sampling_weights" in rows:
            raise DataError("A categorical GEE takes no offset and no weights. Leave those columns out.")
        hot = rows["y"][:, None] == jnp.arange(self.levels)[None, :]
        marks = jnp.where(hot.any(1, keepdims=True), hot, jnp.nan)
        if self.log_odds_ratio is not None:
            return {"marks": marks}
        visits = only(mask, waves(rows, mask, self.time_points)["waves"])
        own = visits[:, :, None] * only(mask, marks)[:, None, :]
        others = (own.sum(0)[None] * (1 - visits)[:, :, None]).reshape(len(mask), -1)
        return {"marks": marks, "own": own.reshape(len(mask), -1), "others": others}

    def _start_mean(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        counts = only(mask, rows["marks"]).sum(0) + 0.1
        return self._start(counts / counts.sum(), rows["x"].shape[-1])

    def _mean(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        held, pull_back = jax.vjp(lambda own: self.chances(own, rows["x"]), working(theta["mean"]))
        root = jnp.sqrt(jnp.maximum(held, jnp.finfo(held.dtype).tiny ** 0.9))
        standard = only(mask, (rows["marks"] - self.chances(theta["mean"], rows["x"])) / root)
        if self.log_odds_ratio != 0 and len(mask) > 1:
            strength = working(theta["association"]) if self.log_odds_ratio is None else self.log_odds_ratio
            factor = jnp.linalg.cholesky(self._correlation(strength, held, mask))
            standard = jax.scipy.linalg.cho_solve((factor, True), standard.ravel()).reshape(standard.shape)
        return pull_back(standard / root)[0]

    def _correlation(self, strength: Array | float, chances: Array, mask: Array) -> Array:
        """Of (Y − π)/√π. A row's own block is I − √π√π', but I serves as well, since nothing lies along √π."""
        size, (first, second) = len(mask), np.triu_indices(len(mask), 1)
        chances = jnp.maximum(chances, epsilon()).T
        chances = chances / chances.sum(0, keepdims=True)
        apart = chances[:, None, first] * chances[None, :, second]
        together = with_margins(strength * self._scores, chances[:, first], chances[:, second])
        pairs = only(mask[first] & mask[second], ((together - apart) / jnp.sqrt(apart)).transpose(2, 0, 1))
        place = np.zeros((size, size), int)
        place[first, second] = np.arange(1, len(first) + 1)
        upper = jnp.pad(pairs, ((1, 0), (0, 0), (0, 0)))[place].transpose(0, 2, 1, 3).reshape(size * self.levels, -1)
        return upper + upper.T + jnp.eye(len(upper))

    def _tables(self, rows: Rows, mask: Array) -> dict[str, Array]:
        """`[levels, levels, ordered pairs of visits]`."""
        counts, visits = only(mask, rows["own"]).T @ rows["others"], rows["own"].shape[1] // self.levels
        by_pair = counts.reshape(visits, self.levels, visits, self.levels).transpose(1, 3, 0, 2)
        return {"tables": by_pair.reshape(self.levels, self.levels, -1)}

    def _association(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        """The Poisson model's score for φ, with each table's row and column terms profiled out."""
        strength, tables, levels = theta["association"], rows["tables"], self.levels
        tables = jnp.where(tables.any((0, 1))[None, None], tables, 1)  # no row reads the stand-in for an empty one
        shares = tables / tables.sum((0, 1), keepdims=True)
        cells = with_margins(working(strength) * self._scores, shares.sum(1), shares.sum(0))
        net = _net_scores(jnp.asarray(self._scores), cells)
        # The second term is zero, and gives the expected derivative.
        each = net - (strength - working(strength)) * (cells * net**2).sum((0, 1), keepdims=True)
        visits = rows["own"].shape[1] // levels
        by_own = each.reshape(levels, levels, visits, visits).transpose(2, 0, 3, 1).reshape(visits * levels, -1)
        return (by_own[rows["own"].argmax(1)] * rows["others"]).sum(1) / 2


class OrdinalGEE(CategoricalGEE):
    """P(y ≤ j) = F(κ_j − x'β), so a positive β means higher levels. `theta["mean"]` holds κ and then β.

    Reads `"y"`, which numbers the levels from 0, and `"x"`, which has no intercept. For `"uniform"`, `"time"` numbers
    the visits from 0, or else their position does. `theta["association"]` is then the log of the local odds ratio.

    Args:
        levels: The number of levels of the response.
        link: `"logit"`, `"probit"` or `"cloglog"`.
        association: As in `gj.ordinal_gee`.
        time_points: The number of visits, if there are more of them than rows in a cluster.

    Examples:
        >>> import gee_jax as gj
        >>> data = gj.Clusters({"y": [[0, 1], [1, 2], [2, 2], [0, 0], [1, 0]], "x": [[[0.0], [1.0]]] * 5})
        >>> print(gj.solve(gj.models.OrdinalGEE(3, association="independence"), data).coef.round(2))
        [-0.22  1.05  0.41]
    """

    link: str = eqx.field(static=True)

    def __init__(
        self, levels: int, link: str = "logit", association: str | float = "uniform", *, time_points: int | None = None
    ) -> None:
        self.levels = whole_number("levels", levels, 2)
        self.time_points = None if time_points is None else whole_number("time_points", time_points, 2)
        self.link = choose("link for an ordinal response", link, {name: name for name in _TAILS})
        if isinstance(association, str):
            self.log_odds_ratio = choose("association", association, {"uniform": None, "independence": 0.0})
        elif is_number(association) and 0 < association < math.inf:
            self.log_odds_ratio = math.log(association)
        else:
            raise DataError(
                f"association must be 'uniform', 'independence' or a positive odds ratio, not {association!r}."
            )

    def chances(self, coefficients: Array, design: Array) -> Array:
        thresholds, beta = coefficients[: self.levels - 1], coefficients[self.levels - 1 :]
        thresholds = jnp.where((jnp.diff(thresholds) > 0).all(), 1, jnp.nan) * thresholds
        below, above = _TAILS[self.link](thresholds[None, :] - (design @ beta)[:, None])
        between = jnp.where(below[:, :-1] < 0.5, jnp.diff(below, axis=1), -jnp.diff(above, axis=1))
        return jnp.concatenate([below[:, :1], between, above[:, -1:]], axis=1)

    def _start(self, shares: Array, columns: int) -> Array:
        return jnp.pad(LINKS[self.link].forward(shares.cumsum()[:-1]), (0, columns))

    @property
    def _scores(self) -> np.ndarray:
        return uniform_scores(self.levels)

    def separable(self, rows: Rows, mask: Array) -> list[Separable]:
        """Each row wants the threshold above its level at +∞, and the one below at −∞."""
        xp, y, x = namespace(rows["y"], rows["x"]), rows["y"], rows["x"]
        threshold, side = (xp.concatenate(pair, axis=1) for pair in ((y, y - 1), (0 * y + 1.0, 0 * y - 1.0)))
        marks = 1.0 * (threshold[..., None] == xp.arange(self.levels - 1)[None, None])
        design = xp.concatenate([marks, -xp.concatenate([x, x], axis=1)], axis=2)
        used = xp.concatenate([mask, mask], axis=1) & marks.any(2)
        return [Separable("mean", design, side, used, self.log_odds_ratio != 0)]


class MultinomialGEE(CategoricalGEE):
    """log(π_j/π_0) = x'β_j. `theta["mean"]` holds β_1, then β_2, and so on.

    Reads the columns of `OrdinalGEE`, but here `"x"` holds any intercept.

    Args:
        levels: The number of levels of the response.
        association: As in `gj.multinomial_gee`.
        time_points: As for `OrdinalGEE`.

    Examples:
        >>> import gee_jax as gj
        >>> data = gj.Clusters({"y": [[0, 1], [1, 2], [2, 2], [0, 0], [1, 0]], "x": [[[1.0], [1.0]]] * 5})
        >>> print(gj.solve(gj.models.MultinomialGEE(3, "independence"), data).coef.round(3))  # log(3/4)
        [-0.288 -0.288]
    """

    def __init__(self, levels: int, association: str = "agreement", *, time_points: int | None = None) -> None:
        self.levels = whole_number("levels", levels, 2)
        self.time_points = None if time_points is None else whole_number("time_points", time_points, 2)
        self.log_odds_ratio = choose("association", association, {"agreement": None, "independence": 0.0})

    def chances(self, coefficients: Array, design: Array) -> Array:
        return jax.nn.softmax(jnp.pad(design @ coefficients.reshape(self.levels - 1, -1).T, ((0, 0), (1, 0))), axis=1)

    def _start(self, shares: Array, columns: int) -> Array:
        return jnp.zeros((self.levels - 1) * columns)

    @property
    def _scores(self) -> np.ndarray:
        return np.eye(self.levels)

    def separable(self, rows: Rows, mask: Array) -> list[Separable]:
        """Each row wants its own level's logit infinitely far above each other one."""
        xp, (count, size, _) = namespace(rows["y"], rows["x"]), rows["x"].shape
        marks = 1.0 * (rows["y"][..., None] == xp.arange(self.levels)[None, None])
        gaps = (marks[:, :, None, :] - xp.eye(self.levels)[None, None])[..., 1:]
        design = (gaps[..., None] * rows["x"][:, :, None, None, :]).reshape(count, size * self.levels, -1)
        used = (mask[..., None] & (marks == 0)).reshape(count, -1)
        return [Separable("mean", design, 1.0 * used, used, self.log_odds_ratio != 0)]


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
    tolerance = epsilon() ** 0.25
    terms, _, _ = jax.lax.while_loop(lambda state: (state[1] > tolerance) & (state[2] < _MOST_STEPS), improve, start)
    # One more step reaches rounding, and carries the derivative.
    return table(terms + table(terms, logs, first, second)[1], logs, first, second)[0]


def _net_scores(scores: Float[Array, "J J"], cells: Float[Array, "J J m"]) -> Float[Array, "J J m"]:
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
