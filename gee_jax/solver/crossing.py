"""Finds where equations with steps cross zero, from their values alone. It runs on NumPy's arrays or JAX's.

A window of normal draws is moved and reshaped until it holds the root and is about as wide as the standard errors. Each
move is a Kalman update on the regression of ΣU_i on the draws (Huang, Schneider and Stuart, 2022), so no units matter.
Ever shorter steps with that slope then close in on the crossing of the equations as they are written.
"""

from typing import NamedTuple, Protocol

from jax import Array

from gee_jax.engine.arrays import either, namespace
from gee_jax.engine.linalg import dots, epsilon, invert, matvec
from gee_jax.engine.smoothing import BANDWIDTH, normal_draws, upper_factor
from gee_jax.engine.solution import Status
from gee_jax.solver.point import loop
from gee_jax.types import Numbers

_RUNNING = -1
_MOST_GROWTH, _MOST_SHRINKING = 16, 10  # of the window's variance, in one move
# What counts as noise, beside the U_i: shares of what the regression leaves, and of the distance still to go.
_ROUGHNESS, _DISTANCE = 0.3, 0.25
_MOST_EXCESS = 16  # of a settled window's variance
_FAR = 1e20  # times the first window
_LONG = 80  # moves, after which a window that still shrinks has closed on tied values

_CLOSING_STEPS, _FIRST_GAIN, _LAST_GAIN = 400, 0.3, 0.002
_MOMENTUM = 0.9  # carries the steps along a nearly flat ridge
_NEAR, _FINE, _LEAST_PUSH, _REACH = 0.01, 0.03, 0.05, 10  # in windows
_MANY_CLUSTERS = 2**12


class Values(Protocol):
    """All that the search needs."""

    def totals(self, points: Array) -> Array:
        """ΣU_i at each row."""

    def scores(self, flat: Array) -> Array: ...


class Crossing(NamedTuple):
    flat: Array
    window: Array
    slope: Array  # of −ΣU_i, in the window's units
    status: Array
    steps: Array


def first_window(start: Array) -> Array:
    xp = namespace(start)
    return xp.diag(xp.maximum(abs(start), 1) / 4)


def least_width(flat: Array) -> Array:
    """Well above rounding."""
    return epsilon() ** 0.7 * abs(flat)


def widths_of(window: Array) -> Array:
    return namespace(window).sqrt((window * window).sum(1))


def at_least(window: Array, widths: Array) -> Array:
    xp = namespace(window)
    return window + xp.diag(xp.maximum(widths - xp.diag(window), 0))


def find_crossing(equations: Values, start: Array, window: Array, max_steps: Numbers, rough: bool = False) -> Crossing:
    xp = namespace(start, window)
    widths, zero = widths_of(window), xp.zeros((), xp.int32)

    def move(state: tuple[Crossing, Array]) -> tuple[Crossing, Array]:
        return _move(equations, *state, widths, max_steps)

    first = Crossing(start, window, xp.zeros_like(window), zero + _RUNNING, zero)
    found = loop(lambda state: state[0].status == _RUNNING, move, (first, start))[0]
    found = found if rough else _closed_in(equations, found)
    is_tied_at_zero = (abs(found.flat) < xp.diag(found.window)) & (xp.diag(found.window) < epsilon() * widths)
    return found._replace(flat=xp.where(is_tied_at_zero, 0, found.flat))


class _Update(NamedTuple):
    flat: Array
    window: Array
    grows: Array
    shrinks: Array


def _move(equations: Values, now: Crossing, last: Array, widths: Array, max_steps: Numbers) -> tuple[Crossing, Array]:
    """Also gives the last centre around which every value was finite."""
    flat, window, xp = now.flat, now.window, namespace(now.flat)
    draws = xp.asarray(normal_draws(len(flat), max(16, 4 * len(flat))), flat.dtype)
    draws = xp.concatenate([draws, -draws])
    totals, scores = equations.totals(flat[None, :] + draws @ window.T), equations.scores(flat)
    totals = _evened(totals, meat := scores.T @ scores)
    level = totals.mean(0)
    slope = (level[None, :] - totals).T @ draws / len(draws)
    rest = totals - level[None, :] + draws @ slope.T
    signal, distance, noise = slope @ slope.T, xp.outer(level, level), BANDWIDTH**2 * meat
    rough = noise + _ROUGHNESS * rest.T @ rest / len(draws)
    holds_root = level @ matvec(invert(rough + signal / _MOST_SHRINKING + distance)[0], level) < 0.5

    def updated(noise: Array) -> _Update:
        gain = slope.T @ invert(signal + (noise + _DISTANCE * distance) / _MOST_GROWTH)[0]
        eye = xp.eye(len(flat), dtype=flat.dtype)
        factor = upper_factor(_MOST_GROWTH * (eye - gain @ slope) + eye / _MOST_SHRINKING)
        # Tied values, and a parameter that the others determine, would shrink the window to nothing.
        least = epsilon() ** 0.45 * widths_of(window @ factor) + least_width(abs(flat) + least_width(widths))
        reshaped = at_least(window @ factor, least)
        grows, shrinks = widths_of(factor).max() > 1.3, (xp.diag(reshaped) < 0.7 * xp.diag(window)).any()
        return _Update(flat + matvec(window, matvec(gain, level)), reshaped, grows, shrinks)

    # Roughness alone can hold a window far wider than the noise of the U_i allows.
    careful, narrower = updated(rough), updated(_MOST_EXCESS * noise)
    is_too_wide = holds_root & ~careful.grows & ~careful.shrinks & narrower.shrinks
    update = either(is_too_wide, careful._replace(window=careful.window / 2, shrinks=is_too_wide), careful)
    is_late, is_finite = now.steps >= max_steps, xp.isfinite(update.window).all() & xp.isfinite(totals).all()
    settled = is_finite & holds_root & ~update.grows & (~update.shrinks | (is_late & (max_steps > _LONG)))
    crosses = ((totals.max(0) > 0) & (totals.min(0) < 0)).all()  # under separation an equation only fades to zero
    endings = [
        (settled & crosses, Status.CONVERGED),
        (is_late & is_finite & ~crosses & (max_steps > _LONG), Status.NO_ROOT),
        ((now.steps == 0) & ~xp.isfinite(scores).all(), Status.NON_FINITE),
        ((widths_of(update.window) > _FAR * widths).any(), xp.where(holds_root, Status.SINGULAR, Status.NO_ROOT)),
        (is_late, xp.where(is_finite, Status.STEP_LIMIT, Status.OUT_OF_DOMAIN)),
    ]
    status = xp.asarray(_RUNNING)
    for applies, ending in reversed(endings):
        status = xp.where(applies, ending, status)
    moved = either(is_finite, (update.flat, update.window), ((flat + last) / 2, window / 2))
    moved = either(status == _RUNNING, moved, (flat, window))
    return Crossing(*moved, slope, status.astype(xp.int32), now.steps + 1), xp.where(is_finite, flat, last)


def _evened(totals: Array, meat: Array) -> Array:
    """All of the same length, which moves no root.

    An extreme quantile's equation is many times larger on one side, which would keep the window on the other.
    """
    xp = namespace(totals)
    squares = abs(dots(totals @ invert(meat + totals.T @ totals / len(totals))[0], totals))
    return totals * xp.sqrt(squares.mean() / xp.where(squares > 0, squares, 1))[:, None]


class _Approach(NamedTuple):
    place: Array  # in the window's units
    velocity: Array
    correction: Array
    gain: Array
    going: Array


def _closed_in(equations: Values, found: Crossing) -> Crossing:
    xp, (inverse, determined) = namespace(found.flat), invert(found.slope)
    status = xp.where((found.status == Status.CONVERGED) & ~determined.all(), Status.SINGULAR, found.status)
    decay = (_LAST_GAIN / _FIRST_GAIN) ** (1 / _CLOSING_STEPS)

    near_enough = 0.0
    if (
        len(scores := equations.scores(found.flat)) > _MANY_CLUSTERS
    ):  # where no step is large, near zero is near the root
        near_enough = xp.where(abs(scores @ inverse.T).max() < _FINE, _FINE, 0)

    def step(now: _Approach) -> _Approach:
        ahead = now.place + _MOMENTUM * now.velocity
        correction = matvec(inverse, equations.totals((found.flat + matvec(found.window, ahead))[None, :])[0])
        size, last = (xp.sqrt(xp.square(each).sum()) for each in (correction, now.correction))
        overlap = (correction * now.correction).sum()
        has_crossed = (size <= near_enough) | ((overlap < 0) & (xp.maximum(size, last) < _NEAR))
        # Between two steps the equations may be near zero for a long way, without crossing it.
        push = (
            xp.where(overlap > 0.99 * size * last, xp.maximum(size, _LEAST_PUSH), size).clip(max=1) / size * correction
        )
        velocity = xp.where(xp.isfinite(size), _MOMENTUM * now.velocity + now.gain * push, -now.velocity / 2)
        place = xp.where(has_crossed, ahead, now.place + velocity)
        return _Approach(place, velocity, correction, now.gain * decay, ~has_crossed & (now.gain > _LAST_GAIN))

    zeros = xp.zeros_like(found.flat)
    first = _Approach(zeros, zeros, zeros, xp.asarray(_FIRST_GAIN, zeros.dtype), status == Status.CONVERGED)
    place = loop(lambda now: now.going, step, first).place
    status = xp.where(abs(place).max() < _REACH, status, Status.NO_ROOT)
    return found._replace(flat=found.flat + matvec(found.window, place), status=status.astype(xp.int32))
