"""Solves equations in plain NumPy. With no trace to read, their values must show any steps, and any noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from gee_jax.checks.candidate import Candidate
from gee_jax.checks.diagnosis import jumps_in, shows_separation
from gee_jax.checks.psi import jumping, reading, roughness, slope_error
from gee_jax.checks.run import is_sound
from gee_jax.checks.steps import departs_from_its_bread, lines_through
from gee_jax.engine.linalg import invert
from gee_jax.engine.problem import HostLinearization
from gee_jax.engine.psi import Psi
from gee_jax.engine.psi_problem import PsiEquations, PsiProblem
from gee_jax.engine.solution import Status
from gee_jax.errors import UnsolvableError, warn
from gee_jax.solver.host import Attempt, HostProblem
from gee_jax.solver.search import Watcher, newton_alone, search
from gee_jax.solver.solve import TOL, Solver
from gee_jax.types import Flags

_SETTLED, _TOLERABLE = 1e-3, 0.05  # errors of the derivative, as shares of a standard error
# The rest are shares of an equation's largest value.
_PLAIN_JUMP, _LEAST_JUMP = 0.05, 1e-5  # the first takes few calls to rule out
_FAINT, _RIPPLE, _ROUGHEST = 1e-10, 1e-6, 1e-3  # of noise. Beyond the last, no step is both long and short enough
_FINE, _COARSE = range(-10, -6), range(-7, -2)  # spacings, as powers of ten. At the first, steps reach few rows
_SHORT_STEP = 1e-11  # of a parameter

_NOISE = "as when it rounds them, works in float32, or runs a solver or an integral of its own to a loose tolerance"
_CUSP = "psi bends too sharply at the estimate, as at a cusp or the edge of its domain, or its values are noisy"
_SMOOTH = "smooth=False takes the slope over a few standard errors instead."
STEPS_IN_MOMENTS = (
    "With more equations than parameters, their weights need a derivative, so psi cannot have steps. Keep one equation "
    "for each parameter, or use a smooth version, such as np.tanh((y - θ) / h) for np.sign(y - θ)."
)


def solver_for(psi: Psi) -> Solver:
    """With surplus equations the derivative is part of them, so they have fewer digits."""
    return _solver(min(0.01, max(TOL, psi.precision**0.5 if psi.is_overidentified else 30 * psi.precision)))


@lru_cache(maxsize=4)
def _solver(tol: float) -> Solver:
    return Solver(tol=tol)


@dataclass(frozen=True)
class PsiSearch:
    """`labels` and `places` are as in `Candidate`. Each one that it returns holds every Ω_i, if it is a root."""

    problem: PsiProblem
    start: np.ndarray
    watcher: Watcher
    labels: Sequence[str]
    places: Callable[[Flags], str]

    @property
    def _psi(self) -> Psi:
        return self.problem.psi.value

    def declared_steps(self) -> Candidate:
        host, every = HostProblem(self.problem), np.ones(len(self.start), bool)
        trial = self._trial(host.linearize(self.start).bread.diagonal() == 0)
        if not trial.attempt.converged:
            return trial
        return replace(self._refined(trial) or self._crossing(every, None, trial.flat), undeclared=())

    def root(self) -> tuple[Candidate, list[str]]:
        """And what to note about its derivative. Noise is looked for before steps, which it would pass for."""
        host = HostProblem(self.problem, self.watcher.evaluated)
        first, suspects = newton_alone(host, self.start, solver_for(self._psi), self.watcher), None
        if first.status == Status.DIVERGED and shows_separation(host, self.start, first.flat):
            return self._smooth(self.problem, first, host)[0], []  # out there the values are all rounding
        if not first.converged:
            if noise := self._roughness(first.flat, _RIPPLE, _FINE):
                return self._with_noise(noise, first.flat)
            suspects = self._without_slope(host, first)
            if suspects is not None and (stepped := self._refined(self._trial(suspects))):
                return stepped, []
        plain, error = self._smooth(self.problem, first, host)
        if plain.attempt.converged:
            if error > _SETTLED and (noise := self._roughness(plain.flat, _RIPPLE, _FINE)):
                return self._with_noise(noise, plain.flat)
            stepped = self._despite_a_root(plain, error)
        else:
            stepped = self._despite_a_slope(plain.attempt.status) if suspects is None else None
        if stepped:
            return stepped, []
        if noise := self._noise(plain, error):
            return self._with_noise(noise, plain.flat)
        return plain, _unsettled(error) if plain.attempt.converged else []

    def _smooth(
        self, problem: PsiProblem, first: Attempt | None = None, host: HostProblem | None = None
    ) -> tuple[Candidate, float]:
        """With the error of the derivative, which is infinite after a failure."""
        host, psi = host or HostProblem(problem, self.watcher.evaluated), problem.psi.value
        attempt, strategy, others = search(
            host, self.start, solver_for(psi), self.watcher, partial(is_sound, problem), first
        )
        assert isinstance(host.uncompiled, PsiEquations)
        found = self._candidate(problem, attempt, host.uncompiled.differences.steps)
        found = replace(found, strategy=strategy, other_roots=others if strategy else None)
        if not found.attempt.converged:
            return found, np.inf
        root, resolution = _problem_of(found).at_root, found.resolution
        weights = (resolution.inverse / found.spread[:, None]) @ root.weights.T
        return found, slope_error(psi, found.flat, root.slope, lines_through(found, 2), weights)

    def _candidate(self, problem: PsiProblem, attempt: Attempt, steps: np.ndarray | None = None) -> Candidate:
        if attempt.converged:
            problem = attempt.solved(problem).solved_at(attempt.flat, steps)
            linear = HostLinearization(*problem.at_root.linear)  # type: ignore[arg-type]
            is_singular = np.isfinite(linear.bread).all() and not invert(linear.bread)[1].all()  # type: ignore[arg-type]
            attempt = replace(attempt, linear=linear, status=Status.SINGULAR if is_singular else attempt.status)
        return Candidate(problem, attempt, self.labels, self.places)

    def _noise(self, plain: Candidate, error: float) -> float:
        """Measured only on suspicion. A ripple has a derivative that settles, but only with very short steps."""
        if error > _SETTLED:
            return self._roughness(plain.flat, _FAINT, _COARSE)
        is_short = np.abs(_problem_of(plain).at_root.steps) < _SHORT_STEP * np.maximum(abs(plain.flat), 1)
        return self._roughness(plain.flat, _RIPPLE, _COARSE) if is_short.any() else 0.0

    def _roughness(self, flat: np.ndarray, least: float, powers: range) -> float:
        """Zero unless it is above `least`, and more than the type of the values explains."""
        noise = roughness(self._psi, flat, powers)
        return noise if noise > max(least, 100 * self._psi.precision) else 0.0

    def _with_noise(self, noise: float, flat: np.ndarray) -> tuple[Candidate, list[str]]:
        self._psi.require_repeatable(flat)
        rough = f"The values of psi have only about {max(1, round(-np.log10(noise)))} good digits, {_NOISE}."
        if noise < _ROUGHEST:
            found, error = self._smooth(self.problem.with_precision(noise))
            if error <= _TOLERABLE:
                return found, [f"{rough} The numerical derivative takes longer steps.", *_unsettled(error)]
        raise UnsolvableError(f"The numerical derivative does not settle. {rough} Compute them more precisely.")

    def _without_slope(self, host: HostProblem, failed: Attempt) -> np.ndarray | None:
        """The equations that are flat in their own parameter, if some of those jump."""
        if self._psi.is_overidentified or failed.status == Status.NON_FINITE:
            return None
        is_flat = host.linearize(failed.flat).bread.diagonal() == 0
        return is_flat if any(jumps_in(host, failed.flat, place) for place in np.flatnonzero(is_flat)[:3]) else None

    def _crossing(self, stepped: np.ndarray, reads: np.ndarray | None, origin: np.ndarray) -> Candidate:
        """Without `reads`, each equation may read every parameter."""
        problem = self.problem.with_steps(stepped, np.ones((len(origin),) * 2, bool) if reads is None else reads)
        attempt = newton_alone(
            HostProblem(problem, self.watcher.evaluated), origin, solver_for(self._psi), self.watcher
        )
        blocks = tuple(problem.layout.blocks[owner].name for owner in np.unique(problem.layout.owners[stepped]))
        return replace(self._candidate(problem, attempt), undeclared=blocks)

    def _trial(self, suspects: np.ndarray) -> Candidate:
        """Smooth equations that come first keep their Newton steps, unless that fails."""
        if suspects.any() and not suspects.all():
            nearby = self.start + 0.1 * (1 + abs(self.start)) * np.random.default_rng(0).uniform(0.5, 1, len(suspects))
            reads = reading(self._psi, nearby, 0.1 * (1 + abs(nearby))) | suspects[:, None]
            if (trial := self._crossing(suspects, reads, self.start)).attempt.converged:
                return trial
        return self._crossing(np.ones_like(suspects), None, self.start)

    def _refined(self, trial: Candidate) -> Candidate | None:
        """Only at a root can a step be told from a kink, such as Huber's."""
        if not trial.attempt.converged:
            return None
        offsets = trial.attempt.smoothing.offsets  # under heavy ties a standard error is too short to reach the step
        lines = np.vstack([2 * lines_through(trial, 6), offsets[-2:]])
        stepped = jumping(self._psi, trial.flat, lines, _LEAST_JUMP)
        if not stepped.any():
            return None
        reads, order = reading(self._psi, trial.flat, 2 * np.abs(lines).max(0)), trial.problem.order
        if stepped.all() and order.stepped.all() and reads.all():
            return trial
        return found if (found := self._crossing(stepped, reads, trial.flat)).attempt.converged else None

    def _despite_a_slope(self, status: int) -> Candidate | None:
        """After a failure. Far out, a saturating function looks like a step, so a true one must show from the start."""
        line = (1 + abs(self.start)) * np.random.default_rng(0).uniform(0.5, 1, len(self.start))
        if (
            status == Status.DIVERGED
            or not jumping(self._psi, self.start, np.outer([1, 1e2, 1e4], line), _PLAIN_JUMP).any()
        ):
            return None
        if self._psi.is_overidentified:
            raise UnsolvableError(STEPS_IN_MOMENTS)
        return self._refined(self._trial(np.ones(len(self.start), bool)))

    def _despite_a_root(self, plain: Candidate, error: float) -> Candidate | None:
        """A share above an estimated mean has a root that Newton steps find, and a step that its derivative misses."""
        least = _LEAST_JUMP if error > _SETTLED or departs_from_its_bread(plain) else _PLAIN_JUMP
        if not jumping(self._psi, plain.flat, 2 * lines_through(plain, 2), least).any():
            return None
        if self._psi.is_overidentified:
            raise UnsolvableError(STEPS_IN_MOMENTS)
        lines = np.vstack([2 * lines_through(plain, count) for count in (2, 6)])
        stepped = jumping(self._psi, plain.flat, lines, _LEAST_JUMP)
        found = self._crossing(stepped, reading(self._psi, plain.flat, 2 * np.abs(lines).max(0)), plain.flat)
        if not found.attempt.converged:
            return found
        # A row that lay within a step of the derivative may have shrunk the standard errors, and so hidden other steps.
        return self._refined(found) or found if error > _SETTLED else found


def _problem_of(candidate: Candidate) -> PsiProblem:
    assert isinstance(candidate.problem, PsiProblem)
    return candidate.problem


def _unsettled(error: float) -> list[str]:
    if error <= _SETTLED:
        return []
    if not error <= _TOLERABLE:
        raise UnsolvableError(f"The numerical derivative does not settle, so there is no variance. {_CUSP}. {_SMOOTH}")
    warn(
        concern
        := f"The numerical derivative does not settle, so standard errors may be off by {error:.1%}. {_CUSP}. {_SMOOTH}"
    )
    return [concern]
