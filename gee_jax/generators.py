"""Ready generators for a `Study`. A config calls them by name."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gee_jax import random
from gee_jax.engine.clusters import Clusters
from gee_jax.errors import DataError, choose, is_number
from gee_jax.random.periods import SAMPLERS
from gee_jax.tracing.marks import nan_if

__all__ = ["cluster_trial", "normal_mean", "stepped_wedge"]
# What a trial's arms may be given by, with its family.
BY_ARM = {"mean": "gaussian", "risk": "binomial", "rate": "poisson"}
_RANGES = {"mean": (-math.inf, math.inf), "risk": (0, 1), "rate": (0, math.inf)}
_LINKS: dict[str, Callable[[float], Array]] = {"mean": jnp.asarray, "risk": jax.scipy.special.logit, "rate": jnp.log}


def normal_mean(key: Array, clusters: int = 20, mean: float = 0.0, sd: float = 1.0) -> Clusters:
    """One normal value per cluster.

    Args:
        key: A JAX random key.
        clusters: The number of values.
        mean, sd: Their mean and standard deviation.

    Returns:
        `Clusters` with the values as `"y"`, and an intercept as `"x"`.

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> gj.generators.normal_mean(jax.random.key(0), clusters=8).columns["y"].shape
        (8, 1)
    """
    return Clusters({"y": mean + sd * jax.random.normal(key, (clusters, 1)), "x": jnp.ones((clusters, 1, 1))})


def cluster_trial(
    key: Array,
    clusters: int = 20,
    size: int = 10,
    size_cv: float = 0.0,
    treated: float = 0.5,
    family: str = "gaussian",
    intercept: float = 0.0,
    effect: float = 0.0,
    correlation: float = 0.05,
    *,
    control_risk: float | None = None,
    treated_risk: float | None = None,
    control_rate: float | None = None,
    treated_rate: float | None = None,
    control_mean: float | None = None,
    treated_mean: float | None = None,
    sd: float | None = None,
) -> Clusters:
    """A two-arm cluster-randomised trial.

    Args:
        key: A JAX random key.
        clusters: The number of clusters, in both arms together.
        size: The mean cluster size.
        size_cv: The sizes' coefficient of variation. They are rounded gamma draws, from 1 to `size·(1 + 5·size_cv)`.
        treated: The share of clusters in the treated arm.
        family: `"gaussian"`, `"binomial"` (logit link) or `"poisson"` (log link).
        intercept: The control arm's marginal mean, on the link scale.
        effect: The marginal effect, on the link scale.
        correlation: The intracluster correlation, from 0 to below 1.
        control_risk, treated_risk: Each arm's risk, in place of `intercept` and `effect`, for a binary response. The
            first may also stand alone, beside `effect`.
        control_rate, treated_rate: Likewise, each arm's mean count.
        control_mean, treated_mean: Likewise, for a Gaussian response.
        sd: The standard deviation of a Gaussian response, if not 1.

    Returns:
        `Clusters` with the response `"y"`. `"x"` is an intercept and the arm, which is also the column `"arm"`.

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> data = gj.generators.cluster_trial(jax.random.key(0), clusters=4, size=10, effect=0.5)
        >>> data.columns["y"].shape, data.columns["arm"][:, 0].tolist()
        ((4, 10), [1.0, 1.0, 0.0, 0.0])
    """
    if clusters < 2 or size < 1 or size_cv < 0:
        raise DataError("cluster_trial needs at least 2 clusters, a size of at least 1 and a size_cv of at least 0.")
    arms = (control_mean, treated_mean), (control_risk, treated_risk), (control_rate, treated_rate)
    family, base, shift = _on_link_scale(family, intercept, effect, *arms)
    for_sizes, for_clusters, for_rows = random.split(key, 3)
    shape, mask = (clusters, math.ceil(size * (1 + 5 * size_cv))), None
    if size_cv:
        sizes = jnp.round(random.gamma(for_sizes, size_cv**-2, size * size_cv**2, (clusters, 1)))
        mask = jnp.arange(shape[1])[None, :] < jnp.maximum(sizes, 1)
    arm = (jnp.arange(clusters)[:, None] < jnp.round(treated * clusters)).astype(float)
    eta, odds = base + shift * arm, correlation / (1 - jnp.asarray(correlation))
    spread = jnp.where(odds == 0, 1, odds)  # so that a draw which is not used does not fail

    def gaussian() -> Array:
        return random.correlated_normal(for_rows, correlation, shape, mean=eta)

    def binomial() -> Array:
        mean = jax.nn.sigmoid(eta)
        chance = jnp.where(odds == 0, mean, random.beta(for_clusters, mean / spread, (1 - mean) / spread))
        return jnp.where(jnp.isnan(chance), jnp.nan, jax.random.uniform(for_rows, shape) < chance)

    def poisson() -> Array:
        rate = jnp.where(odds == 0, jnp.exp(eta), random.gamma(for_clusters, jnp.exp(eta) / spread, spread))
        return random.poisson(for_rows, rate, shape)

    y = choose("family", family, {"gaussian": gaussian, "binomial": binomial, "poisson": poisson})()
    y, arm = _with_spread(y, eta, sd, family), jnp.broadcast_to(arm, shape)
    return Clusters({"y": y, "x": jnp.stack([jnp.ones(shape), arm], axis=-1), "arm": arm}, mask)


def stepped_wedge(
    key: Array,
    clusters: int = 12,
    periods: int = 5,
    size: int = 10,
    family: str = "gaussian",
    intercept: float = 0.0,
    effect: float = 0.0,
    trend: float = 0.0,
    correlation: float = 0.05,
    autocorrelation: float = 1.0,
    *,
    control_risk: float | None = None,
    treated_risk: float | None = None,
    control_rate: float | None = None,
    treated_rate: float | None = None,
    control_mean: float | None = None,
    treated_mean: float | None = None,
    sd: float | None = None,
    decay: float | None = None,
    subject_correlation: float | None = None,
) -> Clusters:
    """A stepped-wedge trial. Clusters cross over in turn, from the second period on.

    Args:
        key: A JAX random key.
        clusters: The number of clusters. They are spread over the `periods − 1` steps as evenly as possible.
        periods: The number of periods, at least 3.
        size: The number of rows of a cluster in each period.
        family: As in `cluster_trial`.
        intercept: The marginal mean of the first period, on the link scale.
        effect: The marginal effect of treatment, on the link scale.
        trend: The change in the marginal mean from one period to the next, on the link scale.
        correlation: The correlation of two rows of a cluster in the same period, from 0 to below 1.
        autocorrelation: The share of that which remains between periods. Binary responses and counts keep somewhat less
            between periods whose means differ.
        control_risk, treated_risk, control_rate, treated_rate, control_mean, treated_mean: As in `cluster_trial`, for
            the first period.
        sd: As in `cluster_trial`.
        decay: In place of `autocorrelation`, the share that remains after each further period, as in `corr="decay"`.
        subject_correlation: That of two rows of one subject, for a cohort that is seen in every period. It must be at
            least that of two subjects, and under `decay` it is for neighbouring periods. Without it each period has
            new people.

    Returns:
        `Clusters` with the response `"y"`. `"x"` is an intercept, the treatment, and an indicator of each period but
            the first. `"treated"` and `"period"`, which counts from 0, are columns too, and for a cohort `"subject"`.

    Examples:
        >>> import gee_jax as gj
        >>> import jax
        >>> gj.generators.stepped_wedge(jax.random.key(0), clusters=2, periods=3, size=1).columns["treated"].tolist()
        [[0.0, 1.0, 1.0], [0.0, 0.0, 1.0]]
    """
    if clusters < 2 or periods < 3 or size < 1:
        raise DataError("stepped_wedge needs at least 2 clusters, 3 periods and a size of at least 1.")
    arms = (control_mean, treated_mean), (control_risk, treated_risk), (control_rate, treated_rate)
    family, base, shift = _on_link_scale(family, intercept, effect, *arms)
    for_clusters, for_periods, for_rows = random.split(key, 3)
    shape, period = (clusters, periods, size), np.arange(periods)[None, :]
    treated = 1.0 * (period > np.arange(clusters)[:, None] * (periods - 1) // clusters)
    eta = jnp.asarray(base + shift * treated + trend * period)
    is_valid = (correlation >= 0) & (correlation < 1) & (autocorrelation >= 0) & (autocorrelation <= 1)
    reason = "stepped_wedge needs a correlation from 0 to below 1, and an autocorrelation from 0 to 1."
    lasting = nan_if(reason, jnp.where(is_valid, 1.0 * correlation * autocorrelation, jnp.nan))
    passing = correlation - lasting

    def gaussian() -> Array:
        shared = jnp.sqrt(lasting) * jax.random.normal(for_clusters, (clusters, 1))
        shared += jnp.sqrt(passing) * jax.random.normal(for_periods, eta.shape)
        return (eta + shared)[..., None] + jnp.sqrt(1 - correlation) * jax.random.normal(for_rows, shape)

    def binomial() -> Array:
        ends = jnp.column_stack([jax.nn.sigmoid(eta), jnp.ones(clusters)])
        process = _gamma_process(for_clusters, ends, lasting / (1 - lasting))
        chance = (process[:, :-1] / process[:, -1:]).clip(0, 1)
        odds = passing / (1 - correlation)
        parts = _gamma_around(for_periods, jnp.stack([chance, 1 - chance]), odds)
        chance = (parts[0] / parts.sum(0))[..., None]
        return jnp.where(jnp.isnan(chance), jnp.nan, jax.random.uniform(for_rows, shape) < chance)

    def poisson() -> Array:
        rate = _gamma_process(for_clusters, jnp.exp(eta), lasting / (1 - correlation))
        return random.poisson(for_rows, _gamma_around(for_periods, rate, passing / (1 - correlation))[..., None], shape)

    if decay is None and subject_correlation is None:
        y = choose("family", family, {"gaussian": gaussian, "binomial": binomial, "poisson": poisson})()
    else:
        correlations = _over_periods(periods, lasting, passing, decay, subject_correlation)
        y = choose("family", family, SAMPLERS)(for_rows, eta, *correlations, size)
        y = nan_if("These means do not allow these correlations. Bring them nearer to zero.", y)
    y = _with_spread(y, eta[..., None], sd, family)
    treated, period = (np.broadcast_to(each, eta.shape).repeat(size, axis=1) for each in (treated, period))
    x = np.stack([np.ones_like(treated), treated, *(period == later for later in range(1, periods))], axis=-1)
    cohort = {} if subject_correlation is None else {"subject": np.tile(np.arange(size), (clusters, periods))}
    return Clusters({"y": y.reshape(clusters, -1), "x": x, "treated": treated, "period": period, **cohort})


def _over_periods(
    periods: int, lasting: Array, passing: Array, decay: float | None, subject: float | None
) -> tuple[Array, Array]:
    """The correlation of two subjects in each pair of periods, and what one subject's own rows have beyond that."""
    lag, kept = np.abs(np.subtract.outer(range(periods), range(periods))), 1.0 if decay is None else decay
    own = jnp.zeros(()) if subject is None else subject - lasting * kept
    is_valid = (kept >= 0) & (kept <= 1) & ((decay is None) | (passing == 0))
    lasting = nan_if(
        "decay must lie from 0 to 1, and takes the place of autocorrelation.", jnp.where(is_valid, lasting, jnp.nan)
    )
    reason = (
        "subject_correlation must be at least the correlation of two subjects, and leave room for that of a period."
    )
    own = nan_if(reason, jnp.where((own >= -1e-12) & (own + lasting + passing < 1), jnp.maximum(own, 0), jnp.nan))
    return jnp.where(lag == 0, lasting + passing, lasting * kept**lag), own


def _on_link_scale(
    family: str, intercept: float, effect: float, *arms: tuple[float | None, float | None]
) -> tuple[str, ArrayLike, ArrayLike]:
    """The family, the intercept and the effect. `arms` are in the order of `BY_ARM`."""
    given = {kind: own for kind, own in zip(BY_ARM, arms, strict=True) if any(each is not None for each in own)}
    if not given:
        return family, intercept, effect
    (kind, (control, treated)), *others = given.items()
    if others or choose("family", family, {each: each for each in BY_ARM.values()}) not in ("gaussian", BY_ARM[kind]):
        raise DataError(
            f"The {kind}s of the arms make the family {BY_ARM[kind]}. Give no other, and only one of means, risks and "
            "rates."
        )
    if control is None:
        raise DataError(f"treated_{kind} needs control_{kind} beside it.")
    for name, value in {"intercept": intercept, "effect": 0 if treated is None else effect}.items():
        if not (is_number(value) and value == 0):
            raise DataError(f"The {kind}s of the arms stand in place of {name}. Give one or the other.")
    low, high = _RANGES[kind]
    reason = f"A {kind} must lie strictly between {low:g} and {high:g}."

    def linked(value: float) -> Array:
        if is_number(value) and not low < value < high:
            raise DataError(f"{reason} One is {value:g}.")
        return nan_if(reason, jnp.where((low < value) & (value < high), _LINKS[kind](1.0 * value), jnp.nan))

    return BY_ARM[kind], linked(control), effect if treated is None else linked(treated) - linked(control)


def _with_spread(y: Array, mean: ArrayLike, sd: float | None, family: str) -> Array:
    if sd is None:
        return y
    if family.strip().casefold() != "gaussian" or (is_number(sd) and not sd > 0):
        raise DataError("sd is for a Gaussian response, and must be positive.")
    return jnp.asarray(mean + sd * (y - mean))


def _gamma_around(key: Array, mean: Array, scale: Array) -> Array:
    """With variance mean · scale, which may be zero."""
    fixed = (mean == 0) | (scale == 0)
    return jnp.where(fixed, mean, random.gamma(key, jnp.where(fixed, 1, mean / scale), jnp.where(fixed, 1, scale)))


def _gamma_process(key: Array, means: Array, scale: Array) -> Array:
    """Each row's values are partial sums of the same gamma draws, and so as alike as their means allow."""
    order = jnp.argsort(means, axis=1)
    steps = jnp.diff(jnp.take_along_axis(means, order, axis=1), axis=1, prepend=0)
    return jnp.take_along_axis(_gamma_around(key, steps, scale).cumsum(1), jnp.argsort(order, axis=1), axis=1)


GENERATORS: dict[str, Callable[..., Clusters]] = {
    each.__name__: each for each in (normal_mean, cluster_trial, stepped_wedge)
}
