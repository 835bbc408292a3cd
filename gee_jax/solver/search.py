"""The search for a root in a single fit: Newton steps, and then other strategies until one leads to a sound root."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np

from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.problem import HostLinearization, Problem
from gee_jax.engine.solution import Settings, Status
from gee_jax.solver.alternation import alternate, has_safe_step
from gee_jax.solver.host import Attempt, HostEquations, HostProblem, newton
from gee_jax.solver.pilot import has_pilot, piloted_root
from gee_jax.solver.solve import MAX_STEPS, Solver
from gee_jax.solver.some import Some
from gee_jax.solver.steps import any_root, induced_smoothing
from gee_jax.solver.strategies import (
    block_after_block,
    first_in_order,
    follow_scores,
    levenberg_marquardt,
    scaled_levenberg_marquardt,
)
from gee_jax.solver.warm_start import Optimizer, warm_start_on_host
from gee_jax.tracing.compilation import Compiled
from gee_jax.tracing.operations import WHILE_LOOP
from gee_jax.tracing.traced import uses

# Proposes a better start. It is only ever Newton steps that declare a root.
Strategy = Callable[[HostEquations, np.ndarray], np.ndarray]

_DESCENT = "descent"
_FOR_ANY_EQUATIONS: dict[str, Strategy] = {
    "Levenberg-Marquardt": levenberg_marquardt,
    "scaled Levenberg-Marquardt": scaled_levenberg_marquardt,
    "following the scores": functools.partial(follow_scores, sign=1),
    "following the scores backwards": functools.partial(follow_scores, sign=-1),
}


class Found(NamedTuple):
    attempt: Attempt
    strategy: str | None = None  # what led to it, where Newton steps from the start did not
    others: Sequence[Attempt] = ()  # where the later strategies led


class Watcher(Protocol):
    def begin(self, stage: str) -> None: ...

    def evaluated(self) -> None: ...


def newton_alone(host: HostProblem, start: np.ndarray, solver: Solver, watcher: Watcher) -> Attempt:
    if solver.optimizer is not None:
        watcher.begin("the optimizer")
        start = warm_start_on_host(host.problem, start, solver.optimizer, watcher.evaluated)
    if host.problem.has_steps:
        watcher.begin("the search for a crossing")
        return _crossing(host, start, solver.settings)
    watcher.begin("Newton steps")
    return newton(host, start, solver.settings)


_compiled_root = Compiled(any_root)


@np.errstate(all="ignore")
def _crossing(host: HostProblem, start: np.ndarray, settings: Settings) -> Attempt:
    problem, settings = host.problem, jax.device_get(settings)
    if not isinstance(problem, DataProblem):
        flat, linear, status, steps, smoothing = jax.device_get(_compiled_root(problem, start, settings))
        return Attempt(flat, HostLinearization(*linear), int(status), int(steps), smoothing)

    def smooth_root(some: HostEquations, start: np.ndarray, settings: Settings) -> Attempt:
        if (first := newton(some, start, settings)).converged or settings.max_steps < MAX_STEPS:
            return first
        return first if (root := _any_root(some, start, settings)) is None else newton(some, root, settings)

    root = piloted_root(host, start, settings, smooth_root)  # type: ignore[arg-type]
    flat, status, steps = np.asarray(root.flat), int(root.status), int(root.steps)
    if status != Status.CONVERGED:
        return Attempt(flat, host.linearize(flat), status, steps, unsolved=np.asarray(root.last_solved))

    def smoothed(rough: bool) -> Attempt:
        smoothing = induced_smoothing(host, problem.order, root, problem.padded_rows, rough=rough)  # type: ignore[arg-type]
        return Attempt(flat, HostProblem(problem.smoothed(smoothing)).linearize(flat), status, steps, smoothing)

    # Among so many clusters the window hardly matters, if the search has seen every parameter that the steps read.
    is_enough = has_pilot(problem) and not (problem.order.moved & problem.order.before).any()
    if is_enough and np.isfinite((attempt := smoothed(rough=True)).linear.bread).all():
        return attempt
    return smoothed(rough=False)


def newton_or_ascent(host: HostProblem, start: np.ndarray, solver: Solver, watcher: Watcher) -> Attempt:
    """For a built-in model. A penalised likelihood need not be concave, and Newton steps can stall on its shoulder."""
    attempt = newton_alone(host, start, solver, watcher)
    if (
        attempt.converged
        or host.problem.has_steps
        or not (host.problem.has_penalty or has_safe_step(host.problem))
        or solver.settings.max_steps < MAX_STEPS
    ):
        return attempt
    name = "following the scores"
    name, strategy = _alternation(host) if has_safe_step(host.problem) else (name, _FOR_ANY_EQUATIONS[name])
    watcher.begin(name)
    with np.errstate(all="ignore"):
        again = newton(host, strategy(host, start), solver.settings)
    return again if again.converged else attempt


def _alternation(host: HostProblem) -> tuple[str, Strategy]:
    return "alternating steps", functools.partial(alternate, host)


def search(
    host: HostProblem,
    start: np.ndarray,
    solver: Solver,
    watcher: Watcher,
    is_sound: Callable[[Attempt], bool],
    first: Attempt | None = None,
    *,
    rivals: bool = True,
) -> Found:
    """The first root that `is_sound`, or else the first root, or else the first failure that got past the start.

    `first` is what `newton_alone` gave, if that is known. `rivals` asks where the remaining strategies lead, too.
    """
    kept = Found(first or newton_alone(host, start, solver, watcher))
    settings = solver.settings
    told_to_stop = kept.attempt.status == Status.STEP_LIMIT and settings.max_steps < MAX_STEPS
    if told_to_stop or host.problem.has_steps or (kept.attempt.converged and is_sound(kept.attempt)):
        return kept
    attempts = _attempts(host, start, settings, watcher)
    for strategy, attempt in attempts:
        if attempt.converged and is_sound(attempt):
            # Only a loss says that one root is better than another. Without one, see whether the rest agree.
            rest = attempts if rivals and strategy != _DESCENT else ()
            others = [each for _, each in rest if each.converged and is_sound(each)]
            return Found(attempt, strategy, others)
        if kept.attempt.status == Status.NON_FINITE or (attempt.converged and not kept.attempt.converged):
            kept = Found(attempt, strategy)
    return kept


def _attempts(
    host: HostProblem, start: np.ndarray, settings: Settings, watcher: Watcher
) -> Iterator[tuple[str, Attempt]]:
    for name, strategy in _strategies(host, settings, watcher):
        watcher.begin(name)
        if (attempt := _try(strategy, host, start, settings)) is not None:
            yield name, attempt


def _strategies(host: HostProblem, settings: Settings, watcher: Watcher) -> Iterator[tuple[str, Strategy]]:
    problem = host.problem
    if _can_descend(problem):
        # Newton steps seek any point where a gradient vanishes. A loss also says which way is down.
        yield _DESCENT, lambda _, start: warm_start_on_host(problem, start, _lbfgs(), watcher.evaluated)
    if has_safe_step(problem):
        yield _alternation(host)
    one_block = functools.partial(_any_root, settings=settings)
    yield (
        "solving block after block",
        functools.partial(block_after_block, owners=problem.solved_together, search=one_block),
    )
    yield from _FOR_ANY_EQUATIONS.items()


def _can_descend(problem: Problem) -> bool:
    has_loss = isinstance(problem, DataProblem) and any(block.is_loss for block in problem.blocks)
    return has_loss and not uses(problem, WHILE_LOOP)  # optax needs reverse mode, which such a loop lacks


class Impasse(NamedTuple):
    """The first blocks, in the order of dependence, that have no root once the earlier ones are solved."""

    own: np.ndarray  # flags their parameters
    later: np.ndarray  # flags those that were not reached
    start: np.ndarray  # with the earlier blocks at their root
    end: np.ndarray
    status: Status


def find_impasse(host: HostProblem, start: np.ndarray, end: np.ndarray, settings: Settings) -> Impasse | None:
    """After a search that failed at `end`. None where the blocks cannot be taken in turn, or each has a root."""
    owners, flat, waiting = host.problem.layout.owners, start, np.ones(len(start), bool)
    reads = host.linearize(end).bread != 0

    @functools.cache
    def descended() -> np.ndarray:
        return warm_start_on_host(host.problem, start, _lbfgs(), host.on_evaluation)

    def root_of(some: Some) -> np.ndarray | None:
        one_block, own = functools.partial(_any_root, settings=settings), some.chosen
        if (nearby := newton(some, end[own], settings)).converged:
            return nearby.flat
        if (root := one_block(some, block_after_block(some, start[own], owners[own], one_block))) is not None:
            return root
        return one_block(some, descended()[own]) if _can_descend(host.problem) else None

    while waiting.any():
        reads |= host.linearize(flat).bread != 0  # a slope may be zero by accident at one point
        if (own := first_in_order(reads, waiting, owners)).all():
            return None
        some, waiting = Some(host, flat, own), waiting & ~own
        if (root := root_of(some)) is None:
            attempt = newton(some, start[own], settings)
            return Impasse(own, waiting, flat, some.whole(attempt.flat), Status(attempt.status))
        flat = some.whole(root)
    return None


@functools.cache  # the same object compiles nothing new
def _lbfgs() -> Optimizer:
    import optax

    return optax.lbfgs()


def _any_root(equations: HostEquations, start: np.ndarray, settings: Settings) -> np.ndarray | None:
    if (first := newton(equations, start, settings)).converged:
        return first.flat
    attempts = (_try(strategy, equations, start, settings) for strategy in _FOR_ANY_EQUATIONS.values())
    return next((each.flat for each in attempts if each is not None and each.converged), None)


def _try(strategy: Strategy, equations: HostEquations, start: np.ndarray, settings: Settings) -> Attempt | None:
    with np.errstate(all="ignore"):
        proposal = strategy(equations, start)
    if np.array_equal(proposal, start) or not np.isfinite(proposal).all():
        return None
    attempt = newton(equations, proposal, settings)
    return attempt if not attempt.converged or _attracts(attempt.flat, equations, start) else None


def _attracts(root: np.ndarray, equations: HostEquations, start: np.ndarray) -> bool:
    """Under separation a strategy can run on until the equations round to zero. Newton steps do not return there."""
    nudge = 1e-3 * (start - root)
    precise, again = (newton(equations, flat, Solver().settings) for flat in (root, root + nudge))
    returned = np.linalg.norm(again.flat - precise.flat) <= 0.01 * np.linalg.norm(nudge)
    return again.converged and precise.converged and bool(returned)
