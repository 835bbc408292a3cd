"""The restricted wild score bootstrap WCR-S (MacKinnon, Nielsen and Webb, 2023), linearised about one refit.

At the fit under the hypothesis, B W_i is Mancl and DeRouen's adjusted influence with the restricted leverage. It is
linear in the hypothesised value, which is written here as τ, the observed t statistic at that value. So each draw's
statistic at any τ follows from five numbers, and an interval needs no further pass over the clusters.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gee_jax.engine.arrays import namespace, repeat
from gee_jax.engine.chunks import only
from gee_jax.engine.linalg import dots, epsilon, matmul, solve
from gee_jax.engine.solution import Solution
from gee_jax.inference.alternatives import both_ways
from gee_jax.inference.matrices import LowRank, gram, rows_times, times_vectors, transposed
from gee_jax.inference.record import Chunk, Record

RESAMPLES = 9999
_SIGNS, _WEBB = np.array([1.0, -1.0]), np.sqrt([1, 1, 0.5, 0.5, 1.5, 1.5]) * np.tile([1, -1], 3)
_LEAST_FOR_SIGNS = 10
_DRAWS_AT_ONCE = 64
_UNBOUNDED = 1e4  # standard errors


def weights_for(clusters: int) -> np.ndarray:
    return _SIGNS if clusters >= _LEAST_FOR_SIGNS else _WEBB


def is_enumerated(clusters: int, resamples: int) -> bool:
    return clusters < 64 and len(weights_for(clusters)) ** clusters <= resamples


def pattern_count(clusters: int, resamples: int) -> int:
    return len(weights_for(clusters)) ** clusters if is_enumerated(clusters, resamples) else resamples


def patterns(clusters: int, resamples: int, seed: int) -> Iterator[np.ndarray]:
    """Some rows of weights at a time. Further clusters leave the draws of the earlier ones as they are."""
    values, enumerated = weights_for(clusters), is_enumerated(clusters, resamples)
    count = pattern_count(clusters, resamples)
    for start in range(0, count, _DRAWS_AT_ONCE):
        if enumerated:
            digits = np.arange(start, start + _DRAWS_AT_ONCE)[None, :] // len(values) ** np.arange(clusters)[:, None]
        else:
            digits = np.random.default_rng([seed, start]).integers(0, 6, (clusters, _DRAWS_AT_ONCE), np.int32)
        yield values[digits.T[: count - start] % len(values)]


class WildTerms(NamedTuple):
    """All that the draws need of the fit under the hypothesis. Each cluster has B W_i at τ = 0 and its change with τ.

    With several contrasts there is no τ, and it has only B W_i.
    """

    contrasts: Float[Array, "q p"]
    deviation: Float[Array, " q"]  # Cd
    spread: Float[Array, "q q"]  # its plain sandwich
    influences: Float[Array, "K v p"]
    slopes: Float[Array, "K q p"]  # C B Ω_i
    leverage_one: Bool[Array, "K q"]

    def of_clusters(self, slots: Array | np.ndarray) -> "WildTerms":
        return self._replace(
            influences=self.influences[slots], slopes=self.slopes[slots], leverage_one=self.leverage_one[slots]
        )


def terms_at(null: Solution, low_rank: LowRank | None, restriction: Array, shifts: Array | None = None) -> WildTerms:
    """`shifts` are further influences on the contrasts, which sum to zero as those of a mean over rows do."""
    record, held = Record(null, low_rank), Record(null, low_rank, restriction=restriction)
    xp, contrasts, step = record.xp, record.scaled(restriction), record.influence.sum(0)
    direction = record.model @ contrasts[0] / (contrasts[0] @ record.model @ contrasts[0])

    def products(chunk: Chunk) -> tuple[Array, Array, Array]:
        moves = rows_times(xp.stack([step, direction]), transposed(chunk.leverage))
        return rows_times(contrasts, chunk.leverage), moves, chunk.has_leverage_one(contrasts)

    slopes, moves, leverage_one = (only(record.live, each) for each in record.each(products))
    residuals = record.influence - moves[:, 0]
    spread = gram(matmul(residuals, contrasts.T) + (0 if shifts is None else shifts))
    versions = [residuals, xp.sqrt(spread[0, 0]) * moves[:, 1]] if len(contrasts) == 1 else [record.influence]
    deleted = held.each(lambda chunk, *own: [times_vectors(chunk.power(1.0), each) for each in own], *versions)
    influences = only(record.live, xp.stack(deleted, axis=1))
    terms = WildTerms(contrasts, contrasts @ step, spread, influences, slopes, leverage_one > 0)
    return terms if shifts is None else _with_means(terms, shifts, null.sizes / record.rows)


def _with_means(terms: WildTerms, shifts: Array, shares: Array) -> WildTerms:
    """Each contrast gains a parameter of its own, a mean in which a cluster has its share of the rows."""
    xp = namespace(terms)
    eye, at_zero = xp.eye(shifts.shape[1]), xp.eye(terms.influences.shape[1])[0]
    return terms._replace(
        contrasts=xp.concatenate([terms.contrasts, eye], axis=1),
        influences=xp.concatenate([terms.influences, shifts[:, None, :] * at_zero[None, :, None]], axis=2),
        slopes=xp.concatenate([terms.slopes, shares[:, None, None] * eye[None]], axis=2),
    )


class WildDraws(NamedTuple):
    """For each draw, Cd and its sandwich, over the versions of W_i and the contrasts."""

    deviations: Float[Array, "R vq"]
    spreads: Float[Array, "R vq vq"]
    counted: Bool[Array, " R"]

    @classmethod
    def of(cls, terms: WildTerms, weights: Float[Array, "R K"]) -> "WildDraws":
        (draws, clusters), p = weights.shape, terms.contrasts.shape[1]
        steps = (weights @ terms.influences.reshape(clusters, -1)).reshape(-1, p)
        own = matmul(terms.influences, terms.contrasts.T).reshape(clusters, -1).T
        fitted = matmul(steps, terms.slopes.transpose(2, 1, 0).reshape(p, -1)).reshape(draws, -1, clusters)
        residuals = weights[:, None, :] * own[None] - fitted
        deviations = matmul(steps, terms.contrasts.T).reshape(draws, -1)
        return cls(deviations, dots(residuals[:, :, None], residuals[:, None]), namespace(weights).ones(draws, bool))


def draws_on_host(terms: WildTerms, resamples: int, seed: int) -> WildDraws:
    """For terms without empty slots."""
    parts = [WildDraws.of(terms, weights) for weights in patterns(len(terms.slopes), resamples, seed)]  # type: ignore[arg-type]
    return WildDraws(*map(np.concatenate, zip(*parts, strict=True)))  # type: ignore[arg-type]


def default_draws(terms: WildTerms, live: Bool[Array, " K"]) -> WildDraws:
    """What `draws_on_host` gives by default, where the number of clusters is known only at run time.

    The patterns of 5 and of 13 clusters hold those of fewer equally often, so four tables serve every number.
    """

    def with_table(count: int, terms: WildTerms) -> WildDraws:
        weights = jnp.asarray(np.concatenate(list(patterns(count, RESAMPLES, 0))), float)
        draws = WildDraws.of(terms.of_clusters(np.arange(count)), weights)
        return WildDraws(*(jnp.pad(a, [(0, RESAMPLES - len(a))] + [(0, 0)] * (a.ndim - 1)) for a in draws))

    counts = [count for count in (5, _LEAST_FOR_SIGNS - 1, 13) if count < len(live)] + [len(live)]
    place, in_front = (jnp.array(counts) < live.sum()).sum(), terms.of_clusters(jnp.argsort(~live, stable=True))
    return jax.lax.switch(place, [partial(with_table, count) for count in counts], in_front)


def _tie() -> float:
    return 1 - epsilon() ** 0.5


def wald_test(terms: WildTerms, draws: WildDraws) -> tuple[Array, Array]:
    """The statistic and the p-value of several contrasts."""
    scale = terms.spread.diagonal() ** -0.5
    square = scale[:, None] * scale[None, :]

    def form(deviations: Array, spreads: Array) -> Array:
        return dots(
            deviations * scale[None], solve(spreads * square[None], (deviations * scale[None])[..., None])[..., 0]
        )

    observed = form(terms.deviation[None], terms.spread[None])[0]
    # A draw whose sandwich is singular counts as extreme.
    return observed, (~(abs(form(draws.deviations, draws.spreads)) < _tie() * observed)).mean()


def _p_values(draws: WildDraws, statistics: Array, with_ties: bool = True) -> Array:
    """For each of several τ."""
    tau, (at_zero, change), spreads = statistics[:, None], draws.deviations.T, draws.spreads
    spread = spreads[None, :, 0, 0] + tau * (2 * spreads[None, :, 0, 1] + tau * spreads[None, :, 1, 1])
    extreme = (at_zero[None] + tau * change[None]) ** 2 >= (_tie() if with_ties else 1 / _tie()) * tau**2 * spread
    return (extreme & draws.counted[None]).sum(1) / draws.counted.sum()


def t_test(
    terms: WildTerms, draws: WildDraws, level: float, halvings: int, side: int = 0
) -> tuple[Array, Array, Array]:
    """The statistic, the p-value, and the interval's ends as distances from the hypothesised value.

    Weights and their negatives are equally likely, so a one-sided test counts each draw with either sign.
    """
    statistic, p_value, ends = _two_sided(terms, draws, both_ways(level, side), halvings)
    if not side:
        return statistic, p_value, ends
    xp, beyond = namespace(terms), _p_values(draws, statistic[None], with_ties=False)[0]
    p_value = xp.where(side * statistic > 0, p_value / 2, 1 - beyond / 2)
    return statistic, p_value, xp.where(np.array([-1, 1]) == side, side * np.inf, ends)


def _two_sided(terms: WildTerms, draws: WildDraws, level: float, halvings: int) -> tuple[Array, Array, Array]:
    xp, error = namespace(terms), terms.spread[0, 0] ** 0.5
    statistic, sides = terms.deviation[0] / error, xp.array([1.0, -1.0])
    p_value = _p_values(draws, statistic[None])[0]

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        inside = _p_values(draws, sides * xp.tan(middle)) >= 1 - level
        return xp.where(inside, middle, bracket[0]), xp.where(inside, bracket[1], middle)

    # The p-value need not fall steadily. Searching from the observed τ makes the interval agree with the test.
    angle, inside = xp.arctan(sides * statistic), p_value >= 1 - level
    bracket = xp.where(inside, angle.clip(0), 0), xp.where(~inside & (angle > 0), angle, np.pi / 2)
    reach = xp.tan(repeat(halvings, halve, bracket)[0])
    return statistic, p_value, (statistic - sides * xp.where(abs(reach) > _UNBOUNDED, np.inf, reach)) * error
