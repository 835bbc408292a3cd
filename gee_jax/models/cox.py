"""Cox's proportional hazards model."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from gee_jax.engine.chunks import only
from gee_jax.engine.clusters import SHIFT, Rows
from gee_jax.engine.equation import Equation, System
from gee_jax.engine.layout import Blocks
from gee_jax.errors import choose
from gee_jax.models.mean import linear, zero_coefficients


class Cox(System):
    """Lin and Wei's (1989) score residuals, U_j = ∫(x_j − x̄(t)) dM_j(t), summed by cluster.

    Ω_i is the symmetric part of −∂U_i/∂β (Fay and Graubard, 2001). Reads `"time"`, `"event"` and `"x"`, and where
    present `"entry"` and `"stratum"`. A row is at risk on (entry, time].

    Args:
        ties: The approximation for tied event times: `"efron"` or `"breslow"`.
        sampling_weights: Whether each row counts as often as the column `"sampling_weights"` says.

    Examples:
        >>> import gee_jax as gj
        >>> data = gj.Clusters({"time": [[2, 3], [5, 8], [7, 11]], "event": [[1, 1]] * 3, "x": [[[0.0], [1.0]]] * 3})
        >>> print(gj.solve(gj.models.Cox(), data).coef.round(3))
        [-1.394]
    """

    efron: bool = eqx.field(static=True)
    sampling_weights: bool = eqx.field(static=True)

    def __init__(self, ties: str = "efron", *, sampling_weights: bool = False) -> None:
        self.sampling_weights = sampling_weights
        self.efron = choose("tie rule", ties, {"efron": True, "breslow": False})

    def blocks(self) -> Mapping[str, Equation]:
        return {
            "mean": Equation(
                self._residuals,
                zero_coefficients,
                level="sample",
                prepare=self._prepare,
                information=not self.sampling_weights,
                symmetric=True,
            )
        }

    def _prepare(self, rows: Rows, mask: Array) -> dict[str, Array]:
        columns = risk_sets(rows, mask)
        return columns | in_exit_order(self, Rows({**rows, **columns}), mask)

    def _residuals(self, theta: Blocks, rows: Rows, mask: Array) -> Array:
        return score_residuals(self, theta, rows)


def in_exit_order(model: Cox, rows: Rows, mask: Array) -> dict[str, Array]:
    """What depends on the design and the weights, given the `risk_sets`. In a stack, those may move with θ."""
    order, counts = rows["order"], mask
    if model.sampling_weights:
        counts = mask & (rows["sampling_weights"] != 0)
    died = (counts & (rows["event"] != 0))[order]
    deaths = jnp.pad(jnp.cumsum(died), (1, 0))
    tie_count = jnp.maximum(deaths[rows["tie_end"]] - deaths[rows["tie_start"]], 1)
    columns = {
        "sorted_x": rows["x"][order] - only(counts, rows["x"]).sum(0, keepdims=True) / counts.sum(),
        "real": counts[order],
        "died": died,
        "tie_count": tie_count,
        "share": only(died, (deaths[:-1] - deaths[rows["tie_start"]]) / tie_count),
    }
    if not model.sampling_weights:
        return columns
    weight = only(mask, 1.0 * rows["sampling_weights"])[order]
    weight = jnp.where(weight < 0, jnp.nan, weight)[:, None]
    # Under Efron's rule, tied events share their weights equally.
    of_ties = _range_sums(weight)(rows["tie_start"], rows["tie_end"]) / tie_count[:, None]
    return {**columns, "weight": weight, "step_weight": of_ties if model.efron else weight}


def _at_risk(model: Cox, theta: Blocks, rows: Rows, with_means: bool) -> tuple[Array, Array, Array]:
    """Each row's risk over its stratum's peak, that peak, and for an event the sums of 1 and x over its risk set.

    All work is in exit order, where every set that is summed over is a range of rows.
    """
    x, real = rows["sorted_x"], rows["real"]
    eta = linear(x, theta["mean"]) + (rows[SHIFT][rows["order"]] if SHIFT in rows else 0)
    peak = jax.ops.segment_max(jnp.where(real, jax.lax.stop_gradient(eta), -jnp.inf), rows["first"], len(x))
    risk = only(real, jnp.exp(only(real, eta - peak[rows["first"]])))[:, None]
    weight = rows["weight"] if model.sampling_weights else 1
    moments = weight * risk * jnp.concatenate([jnp.ones_like(risk), *[x] * with_means], axis=1)
    between = _range_sums(moments)
    at_risk = between(rows["tie_start"], rows["end"])
    if "entry" in rows:
        at_risk -= _range_sums(moments[rows["entry_order"]])(rows["not_yet"], rows["end"])
    if model.efron:
        at_risk -= rows["share"][:, None] * between(rows["tie_start"], rows["tie_end"])
    return risk, peak[rows["first"]], at_risk


def baseline_steps(model: Cox, theta: Blocks, rows: Rows) -> tuple[Array, Array]:
    """In exit order: what each event adds to the hazard of a row at its stratum's peak, and that peak."""
    (_, peak, at_risk), died = _at_risk(model, theta, rows, with_means=False), rows["died"]
    step_weight = rows["step_weight"][:, 0] if model.sampling_weights else 1
    return only(died, step_weight / jnp.where(died, at_risk[:, 0], 1)), peak


def martingale_parts(model: Cox, theta: Blocks, rows: Rows, pace: Array | None = None) -> tuple[Array, Array, Array]:
    """In exit order: each row's expected events, and its unweighted Schoenfeld and score residuals.

    `pace` has a function of time at each row's exit, by which the integrals are weighted. x̄(t) then has no
    derivative, which leaves ΣΩ_i as it is and makes each Ω_i positive semi-definite.
    """
    x, died, (risk, _, at_risk) = rows["sorted_x"], rows["died"], _at_risk(model, theta, rows, with_means=True)
    step_weight = rows["step_weight"] if model.sampling_weights else 1
    weight = 1 if pace is None else pace[rows["order"], None]

    # Each event carries one step of the baseline hazard, and that step times the mean covariate.
    hazard = only(died, 1 / jnp.where(died, at_risk[:, 0], 1))[:, None]
    mean = at_risk[:, 1:] * hazard
    mean = mean if pace is None else jax.lax.stop_gradient(mean)
    steps = weight * step_weight * hazard * jnp.concatenate([jnp.ones_like(risk), mean], axis=1)
    exposure = _range_sums(steps)(rows["from"], rows["seen_end"])
    if model.efron:
        left_early = rows["share"][:, None] * steps
        tied = _range_sums(jnp.concatenate([left_early, mean], axis=1))(rows["tie_start"], rows["tie_end"])
        exposure -= only(died, tied[:, : steps.shape[1]])
        mean = tied[:, steps.shape[1] :] / rows["tie_count"][:, None]
    at_event = only(died, weight * (x - mean))
    return risk[:, 0] * exposure[:, 0], at_event, at_event - risk * (x * exposure[:, :1] - exposure[:, 1:])


def score_residuals(model: Cox, theta: Blocks, rows: Rows, pace: Array | None = None) -> Array:
    weight = rows["weight"] if model.sampling_weights else 1
    return (weight * martingale_parts(model, theta, rows, pace)[2])[rows["rank"]]


def _range_sums(values: Array) -> Callable[[Array, Array], Array]:
    """Sums over ranges of rows. A second running sum holds the first one's rounding, so that a small risk set keeps
    its digits beside large ones."""
    high = jnp.cumsum(jnp.pad(values, ((1, 0), (0, 0))), axis=0)
    low = jnp.cumsum(jnp.pad(values - jnp.diff(high, axis=0), ((1, 0), (0, 0))), axis=0)
    return lambda start, end: (high[end] - high[start]) + (low[end] - low[start])


def risk_sets(rows: Rows, mask: Array) -> dict[str, Array]:
    """Sorts by stratum and exit, events before censorings, and finds the ranges that `Cox` sums over."""
    count, died = len(mask), mask & (rows["event"] != 0)
    place = jnp.arange(count)
    keys = (rows.get("stratum", jnp.zeros(count)), rows["time"].astype(float), ~died, place)
    stratum, time, _, order = jax.lax.sort(keys, num_keys=3)
    died = died[order]

    def runs(starts_run: Array) -> tuple[Array, Array]:
        starts_run = jnp.pad(starts_run, 1, constant_values=True)
        start = jax.lax.cummax(jnp.where(starts_run[:-1], place, 0))
        return start, jax.lax.cummin(jnp.where(starts_run[1:], place + 1, count), reverse=True)

    new_stratum = stratum[1:] != stratum[:-1]
    first, end = runs(new_stratum)
    tie_start, seen_end = runs(new_stratum | (time[1:] != time[:-1]))
    deaths = jnp.pad(jnp.cumsum(died), (1, 0))
    columns = {
        "order": order,
        "rank": jnp.zeros_like(order).at[order].set(place),
        "first": first,
        "end": end,
        "from": first,
        "tie_start": tie_start,
        "tie_end": tie_start + deaths[seen_end] - deaths[tie_start],
        "seen_end": seen_end,
    }
    if "entry" in rows:
        # In one sort of exits and entries together, an exit goes before an entry at the same time.
        moments = jnp.concatenate([time, rows["entry"][order].astype(time.dtype)])
        merged = jax.lax.sort((jnp.tile(stratum, 2), moments, jnp.arange(2 * count)), num_keys=3)[2]
        entries_before = jnp.cumsum(merged >= count) - (merged >= count)
        own_place = jnp.zeros_like(merged).at[merged].set(jnp.arange(2 * count))
        entry_rank = entries_before[own_place[count:]]
        columns["entry_order"] = jnp.zeros_like(order).at[entry_rank].set(place)
        columns["not_yet"] = entries_before[own_place[:count]]
        columns["from"] = own_place[count:] - entry_rank
    return columns
