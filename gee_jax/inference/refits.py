"""The covariances that solve the equations again: two jackknives and the bootstrap."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee_jax.engine.arrays import namespace
from gee_jax.engine.chunks import only
from gee_jax.engine.joint_problem import JointProblem
from gee_jax.engine.linalg import invert
from gee_jax.engine.problem import Problem
from gee_jax.engine.psi_problem import is_uncompiled
from gee_jax.engine.solution import Solution, Status, solved
from gee_jax.engine.traced_system import call_as_bootstrap
from gee_jax.errors import counted, listing, whole_number
from gee_jax.inference.contract import CovarianceMethod, FitFacts, Need
from gee_jax.inference.matrices import gram
from gee_jax.inference.record import Record
from gee_jax.inference.sandwiches import ApproximateJackknife
from gee_jax.solver.host import HostProblem
from gee_jax.solver.solve import refit
from gee_jax.solver.uncompiled import refit_on_host
from gee_jax.tracing.compilation import Compiled
from gee_jax.tracing.traced import recorded
from gee_jax.types import Numbers


def failure_counts(status: np.ndarray) -> str:
    codes, counts = np.unique(status[status != Status.CONVERGED], return_counts=True)
    return ", ".join(f"{count:,} {Status(code).name.lower()}" for code, count in zip(codes, counts, strict=True))


class Refitting(CovarianceMethod):
    """A covariance made of independent refits. Its inputs are their changes in the estimates, and their statuses."""

    needs, refits, if_missing = (Need.EQUATIONS,), True, None
    has_restricted_form = allows_empty_slots = False

    def refit_count(self, solution: Solution) -> int:
        raise NotImplementedError

    def refit(self, solution: Solution, index: Array) -> tuple[Array, Array]:
        """The flat estimate and the status of one refit."""
        raise NotImplementedError

    def notes(self, fit: FitFacts) -> list[str]:
        note = "Refits reweight the rows of psi, so whatever it computes across rows, such as a rank, stays as it is."
        return [note] if is_uncompiled(solved(fit.solution).problem) else []

    def trouble(self, record: Record) -> Array:
        """Which refits failed."""
        return self.inputs_in(record)[1] != Status.CONVERGED

    def run_refits(self, solution: Solution, indices: Array, side_by_side: bool = False) -> tuple[Array, Array]:
        """They run one after another unless asked, since a sweep's batch already fills the device."""
        width = len(indices) if side_by_side else None
        flat, status = jax.lax.map(lambda index: self.refit(solution, index), indices, batch_size=width)
        return (flat - solution.flat[None, :])[:, solution.layout.reported], status

    def inputs(self, record: Record) -> tuple[Array, Array]:
        return self.run_refits(record.solution, jnp.arange(self.refit_count(record.solution)))

    def _run_for(self, fit: FitFacts, solution: Solution, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, width = self.refit_count(solution), int(np.clip(2**18 // solution.scores.size, 1, 32))

        def batch(start: int) -> tuple[np.ndarray, ...]:
            indices = wanted[start : start + width]
            results = _refit_batch(solution, np.resize(indices, width), self, repeats=len(wanted))
            return indices, *(np.asarray(result)[: len(indices)] for result in results)

        def on_host(index: np.ndarray) -> tuple[np.ndarray, ...]:
            flat, outcome = self.refit(solution, index)  # type: ignore[arg-type]
            return index, (flat - np.asarray(solution.flat))[solution.layout.reported], outcome  # type: ignore[return-value]

        title = f"Refitting for {self.name}"
        results: Iterator[tuple[np.ndarray, ...]]
        if is_uncompiled(solved(solution).problem):  # in the caller's thread, as a user's Python may need
            results = map(on_host, fit.in_batches(wanted.__getitem__, len(wanted), 1, title))
        else:
            results = fit.in_batches(batch, len(wanted), width, title)
        changes, status = np.zeros((count, fit.p)), np.zeros(count, np.int32)
        for indices, change, outcome in results:
            changes[indices], status[indices] = change, outcome
        return changes, status

    def influences(self, record: Record) -> Array:
        """One row for each refit."""
        return self.inputs_in(record)[0] / record.unit[None, :]


@Compiled
def _refit_batch(solution: Solution, indices: Array, cov: Refitting) -> tuple[Array, Array]:
    return cov.run_refits(solution, indices, jax.default_backend() != "cpu")


@dataclass(frozen=True)
class Jackknife(Refitting, ApproximateJackknife):
    """(K − p)/K · Σ d_i d_i', where d_i is the change without cluster i (Yan and Fine, 2004)."""

    one_step: bool = False

    @property
    def name(self) -> str:  # type: ignore[override]
        return "jackknife_one_step" if self.one_step else "jackknife"

    def refit_count(self, solution: Solution) -> int:
        return len(solution.sizes)

    def refit(self, solution: Solution, index: Array) -> tuple[Array, Array]:
        xp = namespace(index)
        problem = solved(solution).problem.keeping(xp.arange(len(solution.sizes)) != index)
        if self.one_step:
            flat, status = _sweep(problem, start := xp.asarray(solution.flat))
            if problem.has_steps:  # ΣU_i only crosses zero, so the whole sample would move too
                flat += start - _sweep(solved(solution).problem, start)[0]
            return flat, status
        return _refit(solution, problem)

    def inputs_for(self, fit: FitFacts) -> tuple[np.ndarray, np.ndarray]:
        return fit.remembered(self, lambda: self._run_for(fit, fit.solution, fit.slots))

    def trouble(self, record: Record) -> Array:
        """A singular refit is expected where a leverage is one, and still serves the other contrasts."""
        alone = record.each(lambda chunk: chunk.has_leverage_one(record.xp.eye(record.p)).any(1))
        return record.live & super().trouble(record) & ~(alone & (self.inputs_in(record)[1] == Status.SINGULAR))

    def warnings(self, fit: FitFacts, trouble: np.ndarray) -> list[str]:
        causes = failure_counts(self.inputs_for(fit)[1][trouble])
        return [
            f"{counted(trouble.sum(), 'jackknife refit')} failed ({causes}), without cluster {fit.naming(trouble)}. "
            "The covariance is NaN. Use cov='jackknife_approx'."
        ]

    def cautions(self, has_steps: bool) -> list[str]:
        caution = (
            "The refitting jackknife is not consistent for equations with steps, such as a median's, and its "
            "intervals cover too seldom. Use cov='bootstrap', or 'jackknife_approx'."
        )
        return [caution] if has_steps and not self.one_step else []

    def influences(self, record: Record) -> Array:
        return -super().influences(record)

    def summed(self, record: Record, influences: Array) -> Array:
        # A cluster whose deletion breaks the fit is the most influential one. Leaving it out would flatter.
        matrix = super().summed(record, only(record.live, influences))
        return record.xp.where(self.trouble(record).any(), jnp.nan, matrix)


def _refit(solution: Solution, problem: Problem) -> tuple[Array, Array]:
    if is_uncompiled(problem):
        return refit_on_host(solution, problem)  # type: ignore[return-value]
    root = refit(solution, problem)
    return root.flat, root.status


def _sweep(problem: Problem, flat: Array) -> tuple[Array, Array]:
    """One scoring step for each block in turn, with its own diagonal block of the bread."""
    layout, xp = problem.layout, namespace(flat)
    diagonal_block = (
        partial(_diagonal_block, HostProblem(problem)) if is_uncompiled(problem) else problem.diagonal_block
    )
    regular = xp.asarray(True)
    # Nuisance blocks after the last reported one cannot change the result.
    for block, span in enumerate(layout.spans[: layout.owners[layout.reported].max() + 1]):
        total, bread = diagonal_block(flat, block)
        inverse, determined = invert(bread)
        flat, regular = flat + xp.pad(inverse @ total, (span.start, len(flat) - span.stop)), regular & determined.all()
    status = xp.where(regular, Status.CONVERGED, Status.SINGULAR)
    return flat, xp.where(xp.isfinite(flat).all(), status, Status.NON_FINITE)


def _diagonal_block(host: HostProblem, flat: Numbers, block: int) -> tuple[PyTree, PyTree]:
    linear, span = host.linearize(np.asarray(flat)), host.problem.layout.spans[block]
    return linear.scores[:, span].sum(0), linear.bread[span, span]


@dataclass(frozen=True)
class Bootstrap(Refitting):
    """The sample covariance of refits on K clusters drawn with replacement.

    A `Fit` leaves failed refits out, and warns with their number. `gj.covariance` and a `Study` cannot warn, so there
    a failed refit gives NaN.

    Args:
        resamples: The number of refits.
        seed: The random seed.

    Examples:
        >>> import gee_jax as gj
        >>> gj.glm("y ~ 1", {"y": [1.0, 2.0, 4.0, 5.0] * 4}).se(gj.Bootstrap(2000, seed=1)).round(1).to_dict()
        {'Intercept': 0.4}
    """

    resamples: int = 999
    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "resamples", whole_number("resamples", self.resamples, 2))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0))

    @property
    def name(self) -> str:
        return "bootstrap" if self == Bootstrap() else repr(self)

    def refit_count(self, solution: Solution) -> int:
        return self.resamples

    def _counts(self, solution: Solution, index: Array) -> Array:
        """How often each cluster is drawn."""
        live, slots = solution.sizes > 0, jnp.arange(len(solution.sizes))
        # Clusters are ranked by what they hold, so that neither their order nor padding changes the draws.
        distance = ((solution.scores @ invert(gram(solution.scores))[0]) * solution.scores).sum(1)
        ranked = jnp.lexsort((solution.sizes, distance.astype(jnp.float32), ~live))
        key = jax.random.fold_in(jax.random.key(self.seed), index)
        uniform = jax.vmap(lambda draw: jax.random.uniform(jax.random.fold_in(key, draw)))(slots)
        drawn = ranked[(uniform * live.sum()).astype(int)]
        return jnp.zeros_like(slots).at[drawn].add((slots < live.sum()).astype(slots.dtype))

    def refit(self, solution: Solution, index: Array) -> tuple[Array, Array]:
        problem = solved(solution).problem
        if is_uncompiled(problem):
            counts = _drawn(self, replace(solution, solved=None, stored_omegas=None), np.asarray(index))
        else:
            counts = self._counts(solution, index)
        return _refit(solution, problem.repeating(counts, len(solution.sizes)))

    def inputs_for(self, fit: FitFacts) -> tuple[np.ndarray, np.ndarray]:
        def run(solution: Solution = fit.solution) -> tuple[np.ndarray, np.ndarray]:
            if isinstance(solved(solution).problem, JointProblem):
                # The parts were traced for bootstrap samples of their own clusters only.
                solution = recorded(solution, lambda each: _call_as_bootstrap(solved(each).problem, each.flat))
            return self._run_for(fit, solution, np.arange(self.resamples))

        return fit.remembered(self, run)

    def warnings(self, fit: FitFacts, trouble: np.ndarray) -> list[str]:
        causes = failure_counts(self.inputs_for(fit)[1][trouble])
        return [
            f"{trouble.sum():,} of {len(trouble):,} bootstrap refits failed ({causes}; resamples "
            f"{listing(np.flatnonzero(trouble))}) and were left out, so the variance may be too small. Use cov='md'."
        ]

    def added_by(self, record: Record, contrasts: Array, shifts: Array) -> Array:
        solution = jax.tree.map(jnp.asarray, record.solution)
        drawn = jax.lax.map(lambda index: self._counts(solution, index) @ shifts, jnp.arange(self.resamples))
        return super().added_by(record, contrasts, record.xp.asarray(drawn))

    def summed(self, record: Record, influences: Array) -> Array:
        good = ~self.trouble(record)
        centre = only(good, influences).sum(0) / good.sum()
        matrix = gram(only(good, influences - centre[None, :])) / (good.sum() - 1)
        enough = good.sum() > 1 if self in record.given else good.all()
        return record.xp.where(enough, matrix, jnp.nan)


_drawn = Compiled(Bootstrap._counts)  # noqa: SLF001


def _call_as_bootstrap(problem: Problem, flat: Array) -> None:
    if not is_uncompiled(problem):
        call_as_bootstrap(problem, flat)
    elif isinstance(problem, JointProblem):
        for part, own in problem.split(flat):
            _call_as_bootstrap(part, own)
