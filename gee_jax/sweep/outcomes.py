"""Turns a block of raw results into decisions: rejected, covered, or failed and why."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from gee_jax.engine.clusters import Clusters, Group
from gee_jax.engine.joint_problem import Model, ModelData, bind
from gee_jax.engine.problem import Problem
from gee_jax.engine.solution import Status
from gee_jax.errors import DataError
from gee_jax.inference.alternatives import both_ways, toward
from gee_jax.inference.max_t import critical_value, many_tails, two_sided
from gee_jax.sweep.replicate import Draws, Raw
from gee_jax.sweep.targets import Test
from gee_jax.tracing.compilation import Compiled


# Whether NaN in a replicate's data is why its equations have no value. It may also be there by design.
def blamed_on_nan(model: Model, draws: Draws, indices: np.ndarray) -> np.ndarray:
    """For replicates whose equations are not finite. Few are, so this is a program of its own."""
    check = _of_replicate.given(model, draws)
    return np.array([check(np.uint32(index)) for index in indices], bool)


@Compiled
def _of_replicate(model: Model, draws: Draws, index: Array) -> Array:
    data = draws.data(index)
    return holds_nan(data) & _is_finite_without_nan(model, data)


def _is_finite_without_nan(model: Model, data: ModelData) -> Array:
    complete = jax.tree.map(_complete_rows, data, is_leaf=lambda node: isinstance(node, Clusters))
    problem, start = bind(model, complete, False)
    return ~problem.sizes().any() | jnp.isfinite(problem.scores(start)).all()


is_finite_without_nan = Compiled(_is_finite_without_nan)


def _complete_rows(clusters: Clusters) -> Clusters:
    mask = jnp.asarray(clusters.mask)
    for column in clusters.columns.values():
        mask &= ~jnp.isnan(column).reshape(*mask.shape, -1).any(2)
    return Clusters(clusters.columns, mask)


def holds_nan(holder: Problem | ModelData) -> Array:
    found = jnp.asarray(False)
    for group in jax.tree.leaves(holder, is_leaf=lambda node: isinstance(node, Group)):
        for column in group.columns.values() if isinstance(group, Group) else ():
            found |= (jnp.isnan(column).reshape(*group.mask.shape, -1).any(2) & group.mask).any()
    return found


# A stored checksum covers these numbers, so a new cause goes at the end.
CAUSES = (
    "",
    *(status.name.lower() for status in Status if status),
    "invalid_data",
    "leverage_one",
    "variance",
    "df",
    "not_a_minimum",
    "null_fit",
)


class Raised(NamedTuple):
    """A cause of failure in the user's own Python."""

    name: str  # the type of the exception or the warning
    message: str  # of the first, with where it arose


class Outcomes(NamedTuple):
    """Consecutive replicates from `start`. Arrays are `[replicates, cells]`, by estimator, target and method."""

    start: int
    estimate: np.ndarray
    variance: np.ndarray
    df: np.ndarray
    width: np.ndarray
    rejected: np.ndarray
    covered: np.ndarray
    failure: np.ndarray  # an index into `causes`
    raised: tuple[Raised, ...] = ()

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in ARRAYS}

    @property
    def causes(self) -> tuple[str, ...]:
        """Those that were raised are counted from the end, as −1, −2, …, and keep their numbers if CAUSES grows."""
        return (*CAUSES, *(each.name for each in reversed(self.raised)))

    @property
    def stop(self) -> int:
        return self.start + len(self.failure)

    def before(self, stop: int) -> "Outcomes":
        return self._replace(**{name: array[: stop - self.start] for name, array in self.arrays.items()})  # type: ignore[arg-type]


ARRAYS = Outcomes._fields[1:-1]


def decide(
    raws: Sequence[Raw[np.ndarray]],
    start: int,
    truths: Sequence[Sequence[np.ndarray]],
    tests: Sequence[Sequence[Test]],
    level: float,
) -> Outcomes:
    """`raws` are by estimator, and `truths` and `tests` by estimator and target."""
    cells = []
    for raw, own, own_tests in zip(raws, truths, tests, strict=True):
        if raw.hidden.any():
            raise DataError("A target depends on a nuisance block, whose variance is not reported. Set nuisance=False.")
        for truth, test, end in zip(own, own_tests, np.cumsum([len(truth) for truth in own]), strict=True):
            cells.append(_decide_target(raw, slice(end - len(truth), end), truth, test, level))
    return Outcomes(start, *(np.concatenate(column, axis=1) for column in zip(*cells, strict=True)))  # type: ignore[arg-type]


def _decide_target(
    raw: Raw[np.ndarray], rows: slice, truth: np.ndarray, test: Test, level: float
) -> tuple[np.ndarray, ...]:
    estimate, matrices, df = raw.estimate[:, None, rows], raw.matrices[:, :, rows, rows], raw.df[:, :, rows].min(2)
    variance = np.diagonal(matrices, axis1=2, axis2=3)
    no_variance = ~((variance > 0) & np.isfinite(variance) & np.isfinite(estimate)).all(2)
    alone = np.asarray(raw.alone[:, rows].any(1))
    causes: list[tuple[np.ndarray, ArrayLike]] = [
        (raw.invalid[:, None] > 0, CAUSES.index("invalid_data")),
        (raw.status[:, None] > 0, raw.status[:, None]),
        (raw.off_minimum[:, None] > 0, CAUSES.index("not_a_minimum")),
        ((no_variance | np.isnan(df)) & alone[:, None], CAUSES.index("leverage_one")),
        (no_variance, CAUSES.index("variance")),
        (np.isnan(df), CAUSES.index("df")),
    ]
    if (wild := raw.wild) is not None:
        causes += [
            ((wild.is_method > 0) & (wild.alone[:, rows] > 0), CAUSES.index("leverage_one")),
            ((wild.is_method > 0) & np.isnan(wild.p_value[:, rows]), CAUSES.index("null_fit")),
        ]
    failure = np.select([applies for applies, _ in causes], [np.asarray(code) for _, code in causes]).astype(np.int8)
    good = failure == 0
    error, df = np.sqrt(np.where(good[:, :, None], variance, np.nan)), np.where(good, df, np.nan)
    from_null, from_truth = (toward((estimate - centre) / error, test.side).max(2) for centre in (test.null, truth))
    if len(truth) == 1:
        critical = _critical(both_ways(level, test.side), df)
        width, rejected, covered = 2 * critical * error[:, :, 0], from_null > critical, from_truth <= critical
        if wild is not None:
            own, low, high = good & (wild.is_method > 0), wild.low[:, rows], wild.high[:, rows]
            df, width = np.where(own, np.nan, df), np.where(own, high - low, width)
            rejected = np.where(own, wild.p_value[:, rows] < 1 - level, rejected)
            covered = np.where(own, (low <= truth) & (truth <= high), covered)
        width = np.full(width.shape, np.nan) if test.side else width
        return np.where(good, estimate[:, :, 0], np.nan), error[:, :, 0] ** 2, df, width, rejected, covered, failure
    correlations = matrices / error[:, :, :, None] / error[:, :, None, :]
    rejected, missed = (_exceeds(statistic, correlations, df, level) for statistic in (from_null, from_truth))
    blank = np.full(df.shape, np.nan)
    return blank, blank, df, blank, rejected, good & ~missed, failure


def _exceeds(statistic: np.ndarray, correlations: np.ndarray, df: np.ndarray, level: float) -> np.ndarray:
    """Whether the max-t p-value is below 1 − level. It lies between the single and the Šidák one, which settle most."""
    single = two_sided(statistic, df)
    exceeds = single < 1 - level
    if (unsure := exceeds & ((1 - single) ** correlations.shape[-1] <= level)).any():
        exceeds[unsure] = many_tails(statistic[unsure], correlations[unsure], df[unsure]) < 1 - level
    return exceeds


def _critical(level: float, df: np.ndarray) -> np.ndarray:
    """An exact t quantile would cost a tenth of a whole replicate, so a polynomial in 1/df stands in, to 1e-10."""
    values = np.exp(_log_critical(level)(1 / df))
    values[df < 1] = critical_value(level, df[df < 1])
    return values


@functools.cache
def _log_critical(level: float) -> np.polynomial.Chebyshev:
    return np.polynomial.Chebyshev.interpolate(lambda x: np.log(critical_value(level, 1 / x)), 32, domain=[0, 1])
