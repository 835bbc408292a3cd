"""Solves a system in which some blocks have steps, and finds the smoothing for their derivative.

Smooth blocks still get Newton steps, before or after the search as the blocks read each other. It runs on NumPy's
arrays or JAX's.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.arrays import either, if_needed, namespace, repeat
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.joint_problem import JointProblem
from gee_jax.engine.linalg import epsilon, invert, matvec
from gee_jax.engine.problem import Problem
from gee_jax.engine.smoothing import BANDWIDTH, Order, Smoothing, spread_over, upper_factor
from gee_jax.engine.solution import Root, Settings, Status
from gee_jax.solver.crossing import Crossing, Values, at_least, find_crossing, first_window, least_width, widths_of
from gee_jax.solver.newton import find_root
from gee_jax.solver.point import Equations, loop
from gee_jax.solver.some import Some

MANY_ROWS = 2**14  # whose sum is so nearly linear that few draws find its slope, whatever the window
# The change in the window that counts as none. It grows in later rounds, since a few draws can make the window cycle.
_SETTLED, _STRICT_ROUNDS, _RELAXING = 0.02, 10, 1.3
_MOST_WIDENING = 4
_DETERMINED_SPREAD = 0.2  # of its own width, for a parameter that the others determine

SmoothSolver = Callable[[Equations, Array, Settings], Root]


class SteppedEquations(Equations, Values, Protocol):
    """`linearize` may give anything in the rows with steps. `totals` need be right only where `Order.searched`."""


class _WholeEquations(SteppedEquations, Protocol):
    def made_exact(self, flat: Array) -> Array: ...


class SteppedRoot(NamedTuple):
    flat: Array
    status: Array
    steps: Array
    crossing: Crossing
    last_solved: Array  # flags the parameters at which it ended


def any_root(problem: Problem, start: Array, settings: Settings) -> Root:
    """`find_root` for a compiled program, with or without steps. A problem that has a smoothing keeps it."""
    if not problem.has_steps:
        return find_root(problem, start, settings)
    if isinstance(problem, JointProblem):
        flats, _, statuses, counts, smoothing = zip(
            *(any_root(*each, settings) for each in problem.split(start)), strict=True
        )
        flat, status, steps = jnp.concatenate(flats), jnp.stack(statuses).max(), jnp.stack(counts).max()
    else:
        assert isinstance(problem, DataProblem)
        plain, order = problem.smoothed(None), problem.order
        flat, status, steps, *_ = root = stepped_root(plain, order, start, settings, known_window(problem))
        smoothing = problem.smoothing or induced_smoothing(plain, order, root, problem.padded_rows)
    return Root(flat, problem.smoothed(smoothing).linearize(flat), status, steps, smoothing)


def known_window(problem: DataProblem) -> Array | None:
    return None if problem.smoothing is None else problem.smoothing.window(problem.order.searched)


def stepped_root(
    equations: _WholeEquations,
    order: Order,
    start: Array,
    settings: Settings,
    window: Array | None = None,
    solve_smooth: SmoothSolver = find_root,
    *,
    rough: bool = False,
) -> SteppedRoot:
    """A like problem may give the search its first `window`. A `rough` root is good to about a standard error."""
    xp = namespace(start)
    flat, status, steps, last = start, xp.zeros((), xp.int32), xp.zeros((), xp.int32), xp.asarray(order.before)

    def advance(some: Some, found: Root | Crossing) -> tuple[Array, Array, Array, Array]:
        after = (some.whole(found.flat), found.status, steps + found.steps, xp.asarray(some.chosen))
        return either(status == Status.CONVERGED, after, (flat, status, steps, last))

    if order.before.any():
        some = Some(equations, flat, order.before)
        flat, status, steps, last = advance(some, solve_smooth(some, some.start, settings))
    # Where the root is known exactly, the search only finds the window.
    flat = equations.made_exact(flat) if order.is_exact else flat
    some = Some(equations, flat, order.searched)
    window, most = (
        first_window(some.start) if window is None else window,
        settings.max_steps * (status == Status.CONVERGED),
    )
    crossing = find_crossing(some, some.start, window, most, rough or order.is_exact)
    found = _at_exact_root(crossing, some.start) if order.is_exact else _using_slopes(some, crossing)
    flat, status, steps, last = advance(some, found)
    if order.exact.any() and not (rough or order.is_exact):
        flat = either(status == Status.CONVERGED, equations.made_exact(flat), flat)
    if order.after.any():
        some = Some(equations, flat, order.after)
        flat, status, steps, last = advance(some, solve_smooth(some, some.start, settings))
    return SteppedRoot(flat, status, steps, crossing, last)


def _at_exact_root(crossing: Crossing, root: Array) -> Crossing:
    """Among few rows the window may swing for ever. It is only a first guess for `induced_smoothing`."""
    swings = crossing.status == Status.STEP_LIMIT
    return crossing._replace(flat=root, status=crossing.status * ~swings)


def _using_slopes(equations: Some, crossing: Crossing) -> Crossing:
    """A block with steps may hold smooth equations too, whose own derivative says more than the search can."""
    xp, linear = namespace(crossing.flat), equations.linearize(crossing.flat)
    has_slope = xp.diag(linear.bread) != 0
    slope = xp.where(has_slope[:, None] & has_slope[None, :], linear.bread, 0)

    def improved() -> Crossing:
        status = xp.where(_is_on_a_plateau(equations, crossing, slope, linear.scores), Status.NO_ROOT, crossing.status)
        return crossing._replace(flat=_exact_where_smooth(equations, crossing, slope), status=status.astype(xp.int32))

    return if_needed(has_slope.any() & (crossing.status == Status.CONVERGED), improved, crossing)


def _exact_where_smooth(equations: Some, crossing: Crossing, slope: Array) -> Array:
    """A share above an estimated mean has a step in that mean, but none in the share. So it has an exact root."""
    xp, inverse = namespace(crossing.flat), invert(slope)[0]

    def correction(flat: Array) -> Array:
        return matvec(inverse, equations.totals(flat[None, :])[0])

    flat = repeat(4, lambda _, flat: flat + correction(flat), crossing.flat)
    widths = widths_of(crossing.window)
    is_root = (abs(correction(flat)) <= 1e-6 * widths) & (abs(flat - crossing.flat) <= 0.2 * widths)
    return xp.where(is_root.all(), flat, crossing.flat)


def _is_on_a_plateau(equations: Some, crossing: Crossing, slope: Array, scores: Array) -> Array:
    """Under separation the equations are the same twice as far out, in the direction of their least slope."""
    xp, flat, own = namespace(crossing.flat), crossing.flat, namespace(slope).diag(slope)
    inverse, reach = invert(slope + epsilon() ** 0.55 * xp.diag(own))[0], abs(flat) + 3 * widths_of(crossing.window)
    direction = reach * np.cos(1 + np.arange(len(flat)), dtype=flat.dtype)
    for _ in range(3):  # inverse iteration
        direction = matvec(inverse, own * direction)
        direction = direction / abs(direction / reach).max()
    totals = equations.totals(xp.stack([flat, flat + direction, flat - direction]))
    negligible = epsilon() ** 0.35 * widths_of(scores.T) + 100 * epsilon() * matvec(abs(slope), abs(flat))
    return (abs(totals[1:] - totals[:1]) <= negligible[None, :]).all(1).any()


class _Round(NamedTuple):
    window: Array
    usable: Array
    number: Array
    going: Array


def induced_smoothing(
    equations: SteppedEquations, order: Order, root: SteppedRoot, rows: int, *, rough: bool = False
) -> Smoothing:
    """The fixed point, at which the window is `BANDWIDTH` times the sandwich that it gives.

    A `rough` one takes the slope of the search instead, and may have draws outside the equations' domain.
    """
    xp, moved, linear = namespace(root.flat), order.moved, equations.linearize(root.flat)
    pairs, settled = max(16 if rough else 32, 4 * moved.sum()), _SETTLED
    pairs, settled = (pairs, 20 * settled) if rows > MANY_ROWS else (4 * pairs, settled)

    def influences(slopes: Array) -> tuple[Array, Array]:
        """On the moved parameters, and whether the bread is regular. `slopes` are read in the rows with steps."""
        bread = xp.where(order.reads, slopes, xp.where(order.stepped[:, None], 0, linear.bread))
        inverse, determined = invert(bread)
        return BANDWIDTH * linear.scores @ inverse[np.flatnonzero(moved)].T, determined.all()

    def one_round(now: _Round) -> _Round:
        offsets = Smoothing.over(now.window, moved, pairs).offsets
        ends = [equations.totals(root.flat[None, :] + sign * offsets) for sign in (-1, 1)]
        changes = xp.where(order.stepped[None, :], ends[0] - ends[1], 0)
        usable = xp.isfinite(changes).all(1)  # a draw may leave the equations' domain
        weights = Smoothing.over(now.window, moved, pairs, usable).weights
        terms, is_regular = influences(xp.where(usable[:, None], changes, 0).T @ weights)
        window = xp.where(is_regular, _window_of(terms, now.window), _MOST_WIDENING * now.window)
        window = at_least(window, least_width(root.flat[moved]))
        change = abs(invert(now.window)[0] @ window - xp.eye(len(window))).max()
        going = change > settled * _RELAXING ** xp.maximum(now.number - _STRICT_ROUNDS, 0)
        return _Round(xp.where(going | usable.all(), window, now.window), usable, now.number + 1, going)

    searched, crossing = order.searched, root.crossing
    slopes = spread_over(searched, spread_over(searched, crossing.slope @ invert(crossing.window)[0], 0.0).T, 0.0).T
    terms = influences(xp.where(searched[None, :], slopes, linear.bread))[0]
    widths = widths_of(terms.T)
    window = _window_of(terms, xp.diag(xp.where(widths > 0, widths, least_width(1 + abs(root.flat[moved])))))
    first = _Round(
        window, xp.ones(pairs, bool), xp.zeros((), xp.int32), (root.status == Status.CONVERGED) & (not rough)
    )
    last = loop(lambda now: now.going, one_round, first)
    return Smoothing.over(last.window, moved, pairs, last.usable)


def _window_of(terms: Array, last: Array) -> Array:
    """A factor of the terms' cross product. It is formed in the units of the last window, where that is well scaled."""
    xp = namespace(terms)
    scaled = terms @ invert(last)[0].T
    eye = xp.eye(len(last), dtype=last.dtype)
    factor = upper_factor(scaled.T @ scaled + epsilon() * eye)
    # The sandwich is singular if one parameter follows from others, or clusters are few. A slope needs some spread.
    is_determined = xp.diag(factor) < epsilon() ** 0.33
    window = last @ xp.where(is_determined[None, :], 0, xp.clip(factor, -_MOST_WIDENING, _MOST_WIDENING))
    lengths = widths_of(window)
    spread = xp.where(lengths > 0, _DETERMINED_SPREAD * lengths, xp.diag(last))
    return window + xp.diag(xp.where(is_determined, spread, 0))
