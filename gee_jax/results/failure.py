"""Explains why equations do not vanish, by block and by term."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gee_jax.checks.diagnosis import faulty_rows, jumps_in, jumps_over_zero, shows_separation
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.problem import Problem
from gee_jax.engine.psi_problem import is_uncompiled
from gee_jax.engine.solution import Status, solved
from gee_jax.engine.traced_system import users_traces
from gee_jax.errors import ConvergenceError, SeparationError, UnsolvableError, listing
from gee_jax.results.estimates import Estimates
from gee_jax.results.overidentification import refuse_dependent_moments
from gee_jax.solver.host import Holding, HostProblem
from gee_jax.solver.search import Impasse, find_impasse
from gee_jax.solver.separation import separating
from gee_jax.solver.solve import MAX_STEPS

_PERFECT = "That is separation: a term predicts some responses perfectly. Drop or merge that term."
_SEPARATION = f"The equations flatten as the estimates grow, and have no finite root. {_PERFECT}"
_JUMP = (
    "The equations jump over zero there, at a step in the parameters or at a kink in a loss. Use a smooth version, "
    "such as h * jax.nn.softplus(x / h) for jnp.maximum(x, 0)."
)
_MOMENTS_WITH_STEPS = (
    "The weights of Moments need a derivative. Use an Equation with one moment for each parameter, or a smooth "
    "version, such as jnp.tanh((y - θ) / h) for sign(y - θ)."
)
# A built-in model chooses its own start, and its equations are sound, so the cause lies in the data or the model.
_FOR_MODELS = {
    Status.NON_FINITE: "Check that every value is finite and suits the family, and rescale any that are huge.",
    Status.SINGULAR: "The bread is singular, so the data do not determine every parameter. Drop or merge terms.",
    Status.DIVERGED: "The estimates keep growing. Drop or merge a term that the data say too little about.",
    Status.OUT_OF_DOMAIN: (
        "The steps lead to fitted values that the model does not allow. Use a link that keeps them in range, such as "
        "the log for positive means, or a simpler model."
    ),
    Status.NO_ROOT: "No step brings the equations nearer to zero, so they may have no root. Use a simpler model.",
    Status.STEP_LIMIT: (
        "The step limit came before the equations vanished. Raise max_steps; if that fails, use a simpler model."
    ),
}
_NOT_NEARER = "No step brings the equations to zero, so they may have no root. Check psi, or try another init."
_FOR_PSI = {
    Status.NON_FINITE: "psi or its derivative is not finite at the starting value.",
    Status.NO_ROOT: _NOT_NEARER,
    Status.STEP_LIMIT: _NOT_NEARER,
}
_AT_RISK_OF_ONE = {
    "log": "A fitted risk reaches 1. For risk ratios use Poisson regression, family='poisson'",
    "identity": "A fitted risk reaches 0 or 1. For risk differences use family='gaussian'",
}


def _is_users(problem: Problem) -> bool:
    return is_uncompiled(problem) or bool(users_traces(problem))


def advice_for(status: Status, problem: Problem) -> str:
    if is_uncompiled(problem):
        return _FOR_PSI.get(status, status.message)
    if users_traces(problem):
        return status.message
    family = getattr(problem.system, "family", None) if isinstance(problem, DataProblem) else None
    at_edge = status in (Status.OUT_OF_DOMAIN, Status.NO_ROOT, Status.DIVERGED)
    if at_edge and family is not None and family.name == "binomial" and family.link.name in _AT_RISK_OF_ONE:
        return f"{_AT_RISK_OF_ONE[family.link.name]}, whose sandwich variance is still valid (Zou, 2004)."
    return _FOR_MODELS[status]


def _no_crossing(status: Status) -> str:
    if status == Status.STEP_LIMIT:
        return "The search ran out of steps before it found a crossing of zero. Raise max_steps, or give a better init."
    return (
        "No single point was found at which the equations cross zero. Check that each can take both signs, remove "
        "redundant terms and any that predict some responses perfectly, or try another init. Many tied values can "
        "leave none either, as for the share above the median of a count."
    )


def refuse_separation(problem: Problem, names: Mapping[str, Sequence[str]], bases: Mapping[str, np.ndarray]) -> None:
    """`names` and `bases` are those of a front end, by block."""
    if (found := separating(problem)) is None:
        return
    block, design, direction = found
    own = slice(len(direction))  # a scale's coefficients may follow
    basis = bases.get(block, np.eye(len(direction)))[own, own]
    reach = np.abs(basis @ direction) * np.abs(np.linalg.solve(basis.T, design.T)).max(1)
    declared = {each.name: each.names for each in problem.layout.blocks}[block]
    terms = np.array(names.get(block) or declared or [f"{block}[{k}]" for k in range(len(direction))], object)[own]
    raise SeparationError(
        f"In block {block!r}, {listing(terms[reach > 1e-3 * reach.max()])} ran away. "
        f"The data allow no finite estimate. {_PERFECT}"
    )


def is_root(scores: np.ndarray, bread: np.ndarray, point: np.ndarray, tol: float) -> bool:
    """Whether the Newton correction is within `tol` standard errors of zero."""
    try:
        terms = np.linalg.solve(bread, scores.T)
    except np.linalg.LinAlgError:
        return False
    rounding = np.finfo(scores.dtype).eps ** 0.5 * np.abs(point)
    return bool((np.abs(terms.sum(1)) <= tol * np.linalg.norm(terms, axis=1) + rounding).all())


class Failure(NamedTuple):
    """The equations at the last point that the solver accepted, nuisance blocks included."""

    estimates: Estimates
    status: Status
    scores: np.ndarray
    bread: np.ndarray
    host: HostProblem
    start: np.ndarray
    end: np.ndarray
    impasse: Impasse | None = None  # where a user's blocks can be taken in turn, those that are at fault

    @classmethod
    def of(cls, estimates: Estimates, start: np.ndarray, unsolved: np.ndarray | None = None) -> "Failure":
        """`unsolved` is that of the `Attempt`."""
        solution = estimates.solution
        host, settings = HostProblem(solved(solution).problem), solved(solution).settings
        failure = cls._at(estimates, Status(int(solution.status)), host, start, np.asarray(solution.flat))
        if isinstance(host.problem, DataProblem) and unsolved is not None:
            order = host.problem.order
            later = ~unsolved & ~order.before & (order.after | ~(unsolved & order.after).any())
            held = np.where(unsolved, start, failure.end)
            return failure._replace(impasse=Impasse(unsolved, later, held, failure.end, failure.status))
        if not _is_users(host.problem) or host.problem.has_steps or settings.max_steps < MAX_STEPS:
            return failure
        return failure._replace(impasse=find_impasse(host, start, failure.end, settings))

    @classmethod
    def _at(
        cls, estimates: Estimates, status: Status, host: HostProblem, start: np.ndarray, end: np.ndarray
    ) -> "Failure":
        linear = host.linearize(end)
        return cls(estimates, status, linear.scores[estimates.clusters.slots], linear.bread, host, start, end)

    @property
    def unreached(self) -> list[str]:
        """The blocks that come after the one at fault, so that what is wrong with them may be only its effect."""
        return [] if self.impasse is None else self.blocks(self.impasse.later)

    def blocks(self, parameters: np.ndarray) -> list[str]:
        layout = self.estimates.layout
        return [layout.blocks[owner].path for owner in np.unique(layout.owners[parameters])]

    def own_step(self, block: str) -> np.ndarray:
        """A block's estimate with the others held: where its equations point, in the solver's coordinates."""
        span = self.estimates.layout.span_of(block)
        return self.end[span] + np.linalg.lstsq(self.bread[span, span], self.scores[:, span].sum(0))[0]

    def error(self) -> Exception:
        if (impasse := self.impasse) is not None:
            host = Holding(self.host.problem, impasse.own)
            return self._at(self.estimates, impasse.status, host, impasse.start, impasse.end).error()
        if self.status == Status.NON_FINITE:
            return self._non_finite()
        if (stepped := self._stepped()).any():
            return UnsolvableError(f"{self._naming(stepped)} did not settle. {_no_crossing(self.status)}")
        if (flat := self._without_slope()).any():
            return self._flat(flat)
        if self.status == Status.SINGULAR:
            return self._singular()
        unsettled = self._unsettled()
        if self.status == Status.DIVERGED and shows_separation(self.host, self.start, self.end):
            return SeparationError(f"{self._naming(unsettled)} ran away. {_SEPARATION}")
        if self.status != Status.DIVERGED and self._by_user and jumps_over_zero(self.host, self.end):
            return UnsolvableError(f"{self._naming(unsettled)} did not settle. {_JUMP}")
        verb = "ran away" if self.status == Status.DIVERGED else "did not settle"
        return ConvergenceError(f"{self._naming(unsettled)} {verb}{self._from_start(unsettled)}. {self._advice}")

    @property
    def _by_user(self) -> bool:
        """Whether the user wrote any of the equations."""
        return _is_users(self.host.problem)

    @property
    def _advice(self) -> str:
        return advice_for(self.status, self.host.problem)

    def _naming(self, parameters: np.ndarray) -> str:
        terms = np.array(self.estimates.parameters.labels, object)[parameters]
        return f"In block {listing(self.blocks(parameters))}, {listing(terms)}"

    def _from_start(self, parameters: np.ndarray) -> str:
        """A built-in model chooses its own start, so there is nothing to tell."""
        if not self._by_user:
            return ""
        values = [f"{value:.4g}" for value in self.start[parameters]]
        return f" from the start {', '.join(values[:6])}{', …' * (len(values) > 6)}"

    def _non_finite(self) -> Exception:
        bad_scores = ~np.isfinite(self.scores)
        in_slopes = not bad_scores.any()
        bad = ~np.isfinite(self.bread).all(1) if in_slopes else bad_scores.any(0)
        bad |= not bad.any()  # finite numbers whose squares overflow
        problem, rows, missing = self.host.problem, self.estimates.rows, False
        block = int(self.estimates.layout.owners[bad][0])
        if isinstance(problem, DataProblem):
            refuse_dependent_moments(problem, self.end, block)
        where = "" if in_slopes else f", in clusters {self.estimates.clusters.naming(bad_scores.any(1))}"
        if rows is not None and isinstance(problem, DataProblem) and self._by_user:
            faulty, missing = faulty_rows(problem, self.end, rows.packing, block, in_slopes)
            where = f", in rows {listing(faulty)} (counting from 0)" if faulty else where
        advice = "Choose an init inside the domain, for this block and those that it reads. Guard any division by zero."
        if in_slopes:
            advice = (
                "A log, root, power or division has no derivative at zero. Guard its input with jnp.where, not only "
                "its output, or choose another init."
            )
        if not self._by_user:
            advice = self._advice
        if missing or rows is None or not self._by_user:
            advice = (
                "If values are missing there, drop those rows or replace the values with jnp.where before using them. "
                + advice
            )
        moved = "the starting value" if np.array_equal(self.start, self.end, equal_nan=True) else "the best value found"
        return UnsolvableError(
            f"The {'derivative' if in_slopes else 'score'} of block {listing(self.blocks(bad))} is not finite at "
            f"{moved}{where}. {advice}"
        )

    def _stepped(self) -> np.ndarray:
        """The parameters of the blocks with steps that are at fault."""
        problem = self.host.problem
        if not isinstance(problem, DataProblem) or not problem.has_steps:
            return np.zeros(len(self.end), bool)
        return problem.order.stepped & (self.host.moving if isinstance(self.host, Holding) else True)

    def _without_slope(self) -> np.ndarray:
        """The parameters whose equations do not respond to their own block."""
        owners = self.estimates.layout.owners
        own = np.where(owners[:, None] == owners[None, :], self.bread, 0)
        at_issue = self.scores.any(0) | self._by_user
        return np.asarray(~own.any(1) & ~own.any(0) & at_issue & (self.status == Status.SINGULAR))

    def _flat(self, flat: np.ndarray) -> Exception:
        if not self._by_user:
            return UnsolvableError(f"{self._naming(flat)} could not move. {self._advice}")
        if jumps_in(self.host, self.end, int(flat.argmax())):
            problem = self.host.problem
            has_moments = isinstance(problem, DataProblem) and problem.blocks[problem.layout.owners[flat][0]].is_moments
            advice = _MOMENTS_WITH_STEPS if has_moments else _no_crossing(Status.NO_ROOT)
            return UnsolvableError(f"{self._naming(flat)}: the equation is a step function. {advice}")
        return UnsolvableError(
            f"{self._naming(flat)} could not move{self._from_start(flat)}, where the derivative is zero and the bread "
            "singular. Try another init, and check that the equation uses these parameters. If it is flat away from "
            "its root, as Huber's is with a small cut-off, smooth=False searches by its values alone."
        )

    def _singular(self) -> Exception:
        rows = np.abs(self.bread).max(1, keepdims=True)
        scaled = self.bread / np.where(rows > 0, rows, 1)
        columns = np.where(scaled.any(0), np.abs(scaled).max(0), 1)
        _, values, right = np.linalg.svd(scaled / columns)
        null = right[values <= max(values[-1], 1e-11 * values[0])] / columns
        basis = self.estimates.parameters.full_basis
        share = np.abs(null @ basis.T).max(0) / (np.abs(basis) @ (1 / columns))
        alike = share > 1e-4 * share.max()
        at_a_root = (np.abs(self.scores.sum(0)) <= 1e-6 * np.abs(self.scores).sum(0)).all()
        start = "" if at_a_root else self._from_start(alike)
        return UnsolvableError(f"{self._naming(alike)} cannot be told apart{start}. {self._advice}")

    def _unsettled(self) -> np.ndarray:
        """The parameters whose Newton correction is still large beside their standard error."""
        try:
            terms = np.linalg.solve(self.bread, self.scores.T).T @ self.estimates.parameters.full_basis.T
        except np.linalg.LinAlgError:
            return np.ones(len(self.bread), bool)
        spread = np.linalg.norm(terms, axis=0)
        size = np.abs(terms.sum(0)) / np.where(spread > 0, spread, 1)
        reported = self.estimates.layout.is_reported
        size = size * reported if size[reported].max() > 0.05 else size
        return size >= 0.1 * size.max()
