"""A problem for a Python loop to work on. Only the equations and their derivative are compiled."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Protocol, TypeVar, cast

import jax
import numpy as np
from jaxtyping import PyTree
from scipy.linalg import block_diag

from gee_jax.engine.chunks import cross_products
from gee_jax.engine.clusters import Clusters
from gee_jax.engine.data_problem import SINGLE_PASS_WORK, DataProblem
from gee_jax.engine.equation import System
from gee_jax.engine.joint_problem import JointProblem, Model, ModelData, bind
from gee_jax.engine.layout import Layout
from gee_jax.engine.problem import HostLinearization, Linearization, Problem, Sums
from gee_jax.engine.psi_problem import PsiEquations, PsiProblem, is_uncompiled
from gee_jax.engine.shards import rejoined, shards_of
from gee_jax.engine.solution import (
    Root,
    Settings,
    Solution,
    Status,
    are_worth_storing,
    assemble,
    profiled_omegas,
    solved,
    with_problem,
)
from gee_jax.solver.newton import find_root
from gee_jax.solver.point import Point, are_clear_of_rounding, point_at
from gee_jax.tracing.compilation import Calls, Compiled
from gee_jax.tracing.trace import Outline
from gee_jax.types import Numbers

SomeProblem = TypeVar("SomeProblem", bound=Problem)

# On a small problem, so many needless derivatives cost less than compiling the equations without them.
_COMPILATION_IN_DERIVATIVES, _SMALL_WORK = 60, 2**17
_POINTS_AT_ONCE = 32
_MANY_CLUSTERS = 2**15
_SEARCH_IN_SOLVES = 40  # roughly what a search for a crossing, or a smoothed derivative, costs

_linearize = Compiled(lambda problem, flat: problem.linearize(flat))
_total = Compiled(lambda problem, flat: problem.total(flat))
_scores = Compiled(lambda problem, flat: problem.scores(flat))
_totals = Compiled(lambda problem, points: problem.totals(points))
_made_exact = Compiled(lambda problem, flat: problem.made_exact(flat))
_omegas = Compiled(profiled_omegas)
_outlines: set[int] = set()


class HostEquations(Protocol):
    def linearize(self, flat: np.ndarray) -> HostLinearization: ...

    def total(self, flat: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Attempt:
    """Where Newton steps ended."""

    flat: np.ndarray
    linear: HostLinearization  # after a failure, at the last trial and not at `flat`
    status: int
    steps: int
    smoothing: PyTree = None  # as in `Root`
    unsolved: np.ndarray | None = None  # where the equations have steps, the parameters at which a failure came

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    def solved(self, problem: SomeProblem) -> SomeProblem:
        """With the smoothing, if any, that `linear` was found with."""
        return problem if self.smoothing is None else cast(SomeProblem, problem.smoothed(self.smoothing))


class HostProblem:
    """`on_evaluation` is called after each evaluation, which is also when Ctrl-C takes effect."""

    def __init__(self, problem: Problem, on_evaluation: Callable[[], None] = lambda: None) -> None:
        self.problem, self.on_evaluation, self._shards = problem, on_evaluation, shards_of(problem)
        self._work, self._repeats = problem.work, _SEARCH_IN_SOLVES if problem.has_steps else 1
        self._spare_derivatives = _COMPILATION_IN_DERIVATIVES if self._work <= _SMALL_WORK else 0
        self.uncompiled: PsiEquations | _Parts | None = None
        if isinstance(problem, PsiProblem):
            self.uncompiled = PsiEquations(problem)
        elif isinstance(problem, JointProblem) and is_uncompiled(problem):
            self.uncompiled = _Parts(problem)

    @cached_property
    def _linearize(self) -> Calls[Linearization]:
        return _linearize.on_each(self._shards, self._repeats)

    @cached_property
    def _total(self) -> Calls[jax.Array]:
        return _total.on_each(self._shards)

    @cached_property
    def _scores(self) -> Calls[jax.Array]:
        return _scores.on_each(self._shards, self._repeats)

    def linearize(self, flat: np.ndarray) -> HostLinearization:
        if self.uncompiled is not None:
            self.on_evaluation()
            return self.uncompiled.linearize(flat)
        rest = []

        def each_shards_scores() -> Iterator[jax.Array]:  # one at a time, so that later shards reuse their memory
            for scores, *others in self._linearize(_as_float(flat)):
                rest.append(others)
                yield scores

        scores = rejoined(self._shards[0], each_shards_scores())
        breads, omegas, penalties = zip(*rest, strict=True)
        self.on_evaluation()
        return HostLinearization(scores, _summed(breads), omegas[0], penalties[0])

    @property
    def is_sharded(self) -> bool:
        return len(self._shards) > 1

    def sums(self, flat: np.ndarray) -> Sums:
        """For a sharded problem."""
        parts = []
        for scores, bread, *_ in self._linearize(_as_float(flat)):
            own = np.asarray(scores)
            parts.append((np.ones(len(own), own.dtype) @ own, cross_products(own, own), bread))
        self.on_evaluation()
        return Sums(*map(_summed, zip(*parts, strict=True)))

    def total(self, flat: np.ndarray) -> np.ndarray:
        if self.uncompiled is not None:
            self.on_evaluation()
            return self.uncompiled.total(flat)
        if self._spare_derivatives > 0:
            self._spare_derivatives -= 1
            return self.linearize(flat).scores.sum(0)
        total = _summed(self._total(_as_float(flat)))
        self.on_evaluation()
        return total

    def scores(self, flat: np.ndarray) -> np.ndarray:
        if isinstance(self.uncompiled, PsiEquations):
            return self.uncompiled.scores(flat)
        if self._work <= _SMALL_WORK:
            return self.linearize(flat).scores
        return rejoined(self._shards[0], self._scores(_as_float(flat)))

    @cached_property
    def _totals(self) -> Callable[[int], Calls[jax.Array]]:
        return cache(lambda count: _totals.on_each(self._shards, count + self._repeats))

    def totals(self, points: np.ndarray) -> np.ndarray:
        if self.uncompiled is not None:
            return np.array([self.total(point) for point in points])
        # A small problem fills its batches with copies, so as to compile less.
        count = len(points) if len(points) == 1 or self._work > SINGLE_PASS_WORK else _POINTS_AT_ONCE
        batches = (np.resize(points[first:], (count, points.shape[1])) for first in range(0, len(points), count))
        totals = np.concatenate([_summed(self._totals(count)(_as_float(batch))) for batch in batches])
        self.on_evaluation()
        return totals[: len(points)]

    def made_exact(self, flat: np.ndarray) -> np.ndarray:
        return np.asarray(_made_exact(self.problem, _as_float(flat)))

    def compile_in(self, background: Executor, flat: np.ndarray) -> None:
        """Each program that a fit will need is compiled while the next is traced."""
        linear, layout = self._linearize.compile_in(background, flat), self.problem.layout
        if not self._spare_derivatives:
            self._total.compile_in(background, flat)
        if linear.omegas is None and are_worth_storing(len(self._shards) * len(linear.scores), len(layout.reported)):
            profile = None if layout.is_reported.all() else np.zeros((len(layout.reported), layout.size), flat.dtype)
            _omegas.on_each(self._shards).compile_in(background, flat, profile)


class Holding(HostProblem):
    """With only the `moving` parameters' own equations. The others hold wherever they are."""

    def __init__(self, problem: Problem, moving: np.ndarray) -> None:
        super().__init__(problem)
        self.moving = moving

    def linearize(self, flat: np.ndarray) -> HostLinearization:
        linear, moving = super().linearize(flat), self.moving
        bread = np.where(np.outer(moving, moving), linear.bread, np.eye(len(flat), dtype=flat.dtype))
        return HostLinearization(np.where(moving, linear.scores, 0), bread)

    def total(self, flat: np.ndarray) -> np.ndarray:
        return np.where(self.moving, super().total(flat), 0)


class _Parts:
    """A joint problem in which some part cannot be compiled. The others still are."""

    def __init__(self, problem: JointProblem) -> None:
        self._problem, self._hosts = problem, list(map(HostProblem, problem.parts))

    def _split(self, flat: np.ndarray) -> list[tuple[HostProblem, np.ndarray]]:
        return [(host, own) for host, (_, own) in zip(self._hosts, self._problem.split(flat), strict=True)]

    def total(self, flat: np.ndarray) -> np.ndarray:
        return np.concatenate([host.total(own) for host, own in self._split(flat)])

    def linearize(self, flat: np.ndarray) -> HostLinearization:
        parts = [host.linearize(own) for host, own in self._split(flat)]
        scores = [np.zeros((self._problem.count + 1, len(part.bread))) for part in parts]  # a last row for empty slots
        for placed, part, slots in zip(scores, parts, self._problem.slots, strict=True):
            placed[slots] = part.scores
        return HostLinearization(np.hstack(scores)[:-1], block_diag(*(part.bread for part in parts)))


def in_full(problem: Problem, flat: np.ndarray) -> Linearization:
    """With every Ω_i, and without any penalty."""
    if isinstance(problem, PsiProblem):
        return problem.linearize(flat)
    if isinstance(problem, JointProblem) and is_uncompiled(problem):
        return jax.device_get(problem.joined([in_full(*part) for part in problem.split(flat)]))
    linear = HostProblem(problem).linearize(flat)
    omegas = _omegas(problem, flat, None) if linear.omegas is None else linear.omegas
    if (penalty := linear.penalty) is None:
        return Linearization(linear.scores, linear.bread, omegas)  # type: ignore[arg-type]
    return Linearization(linear.scores - penalty.scores, linear.bread - penalty.bread, omegas)


def _as_float(flat: np.ndarray) -> np.ndarray:
    return np.asarray(flat, jax.dtypes.canonicalize_dtype(float))


def _summed(parts: Iterable[jax.Array]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.sum([np.asarray(part) for part in parts], axis=0)


class _StartingFromSums:
    """A start is seldom the root, so its U_i would be put together in vain."""

    def __init__(self, host: HostProblem) -> None:
        self._host, self._is_first, self.total = host, True, host.total

    def linearize(self, flat: np.ndarray) -> HostLinearization | Sums:
        is_first, self._is_first = self._is_first, False
        return sums if is_first and are_clear_of_rounding(sums := self._host.sums(flat)) else self._host.linearize(flat)


def newton(equations: HostEquations, start: np.ndarray, settings: Settings) -> Attempt:
    quick = _StartingFromSums(equations) if type(equations) is HostProblem and equations.is_sharded else equations
    flat, linear, status, steps, _ = find_root(quick, _as_float(start), jax.device_get(settings))  # type: ignore[arg-type]
    return Attempt(flat, equations.linearize(flat) if isinstance(linear, Sums) else linear, int(status), int(steps))  # type: ignore[arg-type]


def point_on_host(flat: np.ndarray, linear: HostLinearization) -> Point:
    with np.errstate(all="ignore"):
        return point_at(flat, linear)  # type: ignore[arg-type]


def bind_on_host(system: Model, data: ModelData, exact: bool, *, ahead: bool = False) -> tuple[Problem, np.ndarray]:
    """`bind`, for a system that has been traced. `ahead` also compiles what solving it needs, which is quicker."""
    if not (isinstance(system, System) and isinstance(data, Clusters) and data.is_filled):
        problem, start = _bind(system, data, exact)
        return problem, np.asarray(start)
    binding = _bind_without_data.on_each([(system, data, exact)])
    if ahead and _is_new(Outline.of((system, data, exact))):
        with ThreadPoolExecutor() as background:
            blank, flat = binding.compile_in(background)
            HostProblem(replace(blank, system=system, groups=data.groups)).compile_in(background, np.asarray(flat))
    problem, start = next(binding())
    return replace(problem, system=system, groups=data.groups), np.asarray(start)


_bind = Compiled(bind)


def _is_new(outline: Outline) -> bool:
    """Whether its programs may still need compiling. Keeping only a hash lets the trace go."""
    is_new = hash(outline) not in _outlines
    _outlines.add(hash(outline))
    return is_new


@Compiled
def _bind_without_data(arguments: tuple[System, Clusters, bool]) -> tuple[DataProblem, jax.Array]:
    """What a compiled program returns is copied."""
    problem, start = DataProblem.bind(*arguments)
    return replace(problem, system=None, groups=()), start  # type: ignore[arg-type]


def solution_of(problem: Problem, attempt: Attempt, settings: Settings, *, defers: bool = False) -> Solution:
    """One that `defers` leaves out the Ω_i of many clusters, until `with_omegas`."""
    problem = attempt.solved(problem)
    linear = Linearization(attempt.linear.scores, attempt.linear.bread, attempt.linear.omegas, attempt.linear.penalty)  # type: ignore[arg-type]
    root = Root(attempt.flat, linear, np.int32(attempt.status), np.int32(attempt.steps))  # type: ignore[arg-type]
    if is_uncompiled(problem):
        with np.errstate(all="ignore"):
            return assemble(problem, root._replace(linear=in_full(problem, attempt.flat)), settings)
    if not isinstance(problem, DataProblem):
        return with_problem(_assemble(problem, jax.device_put(root), settings), problem)
    on_host = replace(problem, groups=jax.device_get(problem.groups))
    is_deferred = defers and len(linear.scores) >= _MANY_CLUSTERS and not problem.has_steps
    derive = (lambda *_: None) if is_deferred else partial(_derived_omegas, problem)
    with np.errstate(all="ignore"):
        solution = assemble(on_host, jax.device_get(root), settings, derive)
    return with_problem(jax.device_put(_without_problem(solution)), problem)


def with_omegas(solution: Solution) -> Solution:
    """With any that `solution_of` deferred."""
    own = solution.solved
    if solution.stored_omegas is not None or own is None or type(own.problem) is not DataProblem:
        return solution
    if not are_worth_storing(*solution.scores.shape):
        return solution
    omegas = _derived_omegas(own.problem, *jax.device_get((solution.flat, own.profile)))
    return replace(solution, stored_omegas=jax.device_put(omegas))


def reported_as_on_host(solution: Solution, layout: Layout) -> Solution:
    """The same root with other blocks reported, from the program that solved it."""
    problem, flat = solved(solution).problem, np.asarray(solution.flat)
    attempt = Attempt(flat, HostProblem(problem).linearize(flat), int(solution.status), int(solution.steps))
    return solution_of(replace(problem, layout=layout), attempt, solved(solution).settings)


def _derived_omegas(problem: Problem, flat: Numbers, profile: Numbers | None) -> np.ndarray:
    shards = shards_of(problem)
    return rejoined(shards[0], _omegas.on_each(shards)(flat, profile))


@Compiled
def _assemble(problem: Problem, root: Root, settings: Settings) -> Solution:
    return _without_problem(assemble(problem, root, settings))


def _without_problem(solution: Solution) -> Solution:
    return with_problem(solution, None)  # type: ignore[arg-type]
