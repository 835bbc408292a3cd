"""The designs behind the guide "Which correction should I use?"."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import gee_jax as gj

SIZE, CORRELATION, INTERCEPT = 10, 0.1, -0.5
ROW_VARIANCE = {"gaussian": 1.0, "binomial": 4.26, "poisson": 1.83}  # on the link scale, at that intercept


def effect_in_trial(family: str, clusters: int, size_cv: float, treated: float, case: int) -> float:
    """In case 2, about 2.8 standard errors, so that power is near 80% if the variance is known."""
    design_effect = 1 + (SIZE * (1 + size_cv**2) - 1) * CORRELATION
    return (
        (case == 2) * 2.8 * (ROW_VARIANCE[family] * design_effect / (SIZE * clusters * treated * (1 - treated))) ** 0.5
    )


def trial(key: Array, family: str, clusters: int, size_cv: float, treated: float, case: int) -> gj.Clusters:
    """The covariate varies as much between clusters as within them, and has no effect."""
    for_outcome, for_clusters, for_rows = jax.random.split(key, 3)
    effect = effect_in_trial(family, clusters, size_cv, treated, case)
    control, other = (
        gj.generators.cluster_trial(
            for_outcome, clusters, SIZE, size_cv, treated, family, INTERCEPT, effect, correlation
        )
        for correlation in (CORRELATION, jnp.where(case == 1, 3, 1) * CORRELATION)
    )
    y = jnp.where(control.columns["arm"] == 1, other.columns["y"], control.columns["y"])
    covariate = jax.random.normal(for_clusters, (clusters, 1)) + jax.random.normal(for_rows, y.shape)
    return gj.Clusters({"y": y, "x": jnp.concatenate([control.columns["x"], covariate[..., None]], -1)}, control.mask)


def _first(count: int, shape: tuple[int, int]) -> Array:
    return jnp.broadcast_to(1.0 * (jnp.arange(shape[0]) < count)[:, None], shape)


def _nuisance_mean(key: Array, effect: float, skewed: bool = False) -> dict[str, Array]:
    """A mean of 100 rows, less a mean of 6."""
    noise = jax.random.exponential(key, (106, 1)) - 1 if skewed else jax.random.normal(key, (106, 1))
    check = _first(6, noise.shape)
    return {"y": 1 + effect * (1 - check) + noise, "check": check}


def _calibration(key: Array, effect: float) -> dict[str, Array]:
    """The exposure x is seen in 15 of 150 rows, and a noisy measure w in all. The effect is the slope less 1."""
    x, error, noise = jax.random.normal(key, (3, 150, 1))
    return {"x": x, "w": x + 0.5 * error, "y": (1 + effect) * x + 0.5 * noise, "check": _first(15, x.shape)}


def _standardised(key: Array, effect: float, risk: float = 0.4) -> dict[str, Array]:
    """A binary outcome in 3 treated and 7 control clusters of 20."""
    for_covariate, for_clusters, for_rows = jax.random.split(key, 3)
    a = _first(3, (10, 20))
    mean = risk + effect * a[:, :1]
    chance = gj.random.beta(for_clusters, 19 * mean, 19 * (1 - mean))
    y = 1.0 * (jax.random.uniform(for_rows, a.shape) < chance)
    return {"a": a, "x": jax.random.normal(for_covariate, a.shape), "y": y}


def _confounded(key: Array, effect: float, shape: tuple[int, int], strength: float) -> dict[str, Array]:
    """The confounder and the treatment belong to the cluster."""
    for_clusters, for_treatment, for_rows = jax.random.split(key, 3)
    x, shared = jax.random.normal(for_clusters, (2, shape[0], 1))
    a = 1.0 * (jax.random.uniform(for_treatment, x.shape) < jax.nn.sigmoid(strength * x))
    y = effect * a + 0.5 * x + 0.3 * shared + jax.random.normal(for_rows, shape)
    return {"a": jnp.broadcast_to(a, shape), "x": jnp.broadcast_to(x, shape), "y": y}


def _unequal_variances(key: Array, effect: float) -> dict[str, Array]:
    """5 clusters against 11, and the 5 vary twice as widely."""
    a = _first(5, (16, 10))
    return {"a": a, "y": effect * a + (1 + a) * gj.random.correlated_normal(key, CORRELATION, a.shape)}


def _weak_instrument(key: Array, effect: float) -> dict[str, Array]:
    """60 rows, a first-stage F of about 6, and strong confounding."""
    z, hidden, noise = jax.random.normal(key, (3, 60, 1))
    a = 0.3 * z + hidden
    return {"z": z, "a": a, "y": effect * a + 0.9 * hidden + 0.44 * noise}


def _instrumented(key: Array, effect: float, origin: float) -> dict[str, Array]:
    """100 rows, and a first-stage F of about 50."""
    z, hidden, first, second = jax.random.normal(key, (4, 100, 1))
    a = z + hidden + first
    return {"z": z, "a": a + origin, "y": effect * a + hidden + second}


def _dosed(key: Array, effect: float, origin: float) -> dict[str, Array]:
    """100 rows, in which x confounds a continuous exposure."""
    x, first, second = jax.random.normal(key, (3, 100, 1))
    a = 0.5 * x + first
    return {"x": x, "a": a + origin, "y": effect * a + 0.5 * x + second}


def _equation(of_row: Callable[..., Array]) -> gj.Equation:
    return gj.Equation(lambda theta, row: of_row(theta, row) - theta["effect"], 0.0)


def _less_a_mean() -> object:
    return gj.stack(
        bias=gj.Equation(lambda theta, row: row["check"] * (row["y"] - theta["bias"]), 0.0, nuisance=True),
        effect=gj.Equation(lambda theta, row: (1 - row["check"]) * (row["y"] - theta["bias"] - theta["effect"]), 0.0),
    )


def _calibrated() -> object:
    def residual(theta: dict[str, Array], row: dict[str, Array]) -> Array:
        return row["y"] - theta["intercept"] - (1 + theta["effect"]) * row["exposure"]

    return gj.stack(
        exposure=gj.Regression("x ~ w", where="check", nuisance=True),
        intercept=gj.Equation(residual, 0.0),
        effect=gj.Equation(lambda theta, row: row["exposure"] * residual(theta, row), 0.0),
    )


def _outcome_model(family: str) -> gj.Regression:
    return gj.Regression("y ~ a + x", family=family, at={"one": {"a": 1}, "zero": {"a": 0}}, nuisance=True)


def _risk_difference() -> object:
    return gj.stack(out=_outcome_model("binomial"), effect=_equation(lambda _, row: row["out.one"] - row["out.zero"]))


def _weight(row: dict[str, Array]) -> Array:
    return row["a"] / row["ps"] + (1 - row["a"]) / (1 - row["ps"])


def _weighted() -> object:
    def residual(theta: dict[str, Array], row: dict[str, Array]) -> Array:
        return _weight(row) * (row["y"] - theta["control"] - theta["effect"] * row["a"])

    return gj.stack(
        ps=gj.Regression("a ~ x", family="binomial", nuisance=True),
        control=gj.Equation(residual, 0.0),
        effect=gj.Equation(lambda theta, row: row["a"] * residual(theta, row), 0.0),
    )


def _doubly_robust() -> object:
    def difference(_: object, row: dict[str, Array]) -> Array:
        return row["out.one"] - row["out.zero"] + (2 * row["a"] - 1) * _weight(row) * (row["y"] - row["out"])

    propensity = gj.Regression("a ~ x", family="binomial", nuisance=True)
    return gj.stack(ps=propensity, out=_outcome_model("gaussian"), effect=_equation(difference))


def _linear(instrument: str) -> object:
    def residual(theta: dict[str, Array], row: dict[str, Array]) -> Array:
        return row["y"] - theta["intercept"] - theta["effect"] * row["a"]

    return gj.stack(
        intercept=gj.Equation(residual, 0.0),
        effect=gj.Equation(lambda theta, row: row[instrument] * residual(theta, row), 0.0),
    )


def _centred_instrument() -> object:
    def moment(theta: dict[str, Array], row: dict[str, Array]) -> Array:
        return (row["z"] - theta["centre"]) * (row["y"] - theta["effect"] * row["a"])

    centre = gj.Equation(lambda theta, row: row["z"] - theta["centre"], 0.0, nuisance=True)
    return gj.stack(centre=centre, effect=gj.Equation(moment, 0.0))


def _g_estimation() -> object:
    def moment(theta: dict[str, Array], row: dict[str, Array]) -> Array:
        return (row["a"] - row["exposure"]) * (row["y"] - theta["effect"] * row["a"])

    return gj.stack(exposure=gj.Regression("a ~ x", nuisance=True), effect=gj.Equation(moment, 0.0))


class Design(NamedTuple):
    columns: Callable[[Array, float], dict[str, Array]]
    system: Callable[[], object]
    effect: float  # at which power is measured


DESIGNS = {
    "nuisance_mean": Design(_nuisance_mean, _less_a_mean, 1.2),
    "calibration": Design(_calibration, _calibrated, 0.6),
    "standardised": Design(_standardised, _risk_difference, 0.3),
    "weighted_clusters": Design(lambda key, effect: _confounded(key, effect, (20, 10), 0.5), _weighted, 0.6),
    "doubly_robust": Design(lambda key, effect: _confounded(key, effect, (60, 1), 0.5), _doubly_robust, 0.8),
    "unequal_variances": Design(_unequal_variances, lambda: _linear("a"), 1.2),
    **{f"instrument_at_{at}": Design(partial(_instrumented, origin=at), _centred_instrument, 0.4) for at in (0, 2, 25)},
    **{f"g_estimation_at_{at}": Design(partial(_dosed, origin=at), _g_estimation, 0.3) for at in (0, 25)},
    "skewed_nuisance": Design(lambda key, effect: _nuisance_mean(key, effect, skewed=True), _less_a_mean, 1.2),
    "poor_overlap": Design(lambda key, effect: _confounded(key, effect, (60, 1), 2.0), _weighted, 1.2),
    "rare_outcome": Design(lambda key, effect: _standardised(key, effect, risk=0.08), _risk_difference, 0.2),
    "weak_instrument": Design(_weak_instrument, lambda: _linear("z"), 1.0),
}


def effect_in_stack(design: str, signal: float) -> float:
    return signal * DESIGNS[design].effect


def stack_data(key: Array, design: str, signal: float) -> gj.Clusters:
    return gj.Clusters(DESIGNS[design].columns(key, effect_in_stack(design, signal)))


def stack_system(design: str) -> object:
    return DESIGNS[design].system()


def effect_of(theta: dict[str, Array]) -> Array:
    return theta["effect"]
