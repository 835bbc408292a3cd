"""The intracluster correlations of a regression, as a fit of their own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee_jax.engine.chunks import spans_of
from gee_jax.engine.clusters import Group, Packed, Rows
from gee_jax.engine.data_problem import DataProblem
from gee_jax.engine.equation import with_fields
from gee_jax.errors import ConvergenceError, DataError
from gee_jax.models.correlations.base import Correlation, Exchangeable
from gee_jax.models.correlations.periods import ByPeriod, Cohort, Decay, Nested
from gee_jax.models.correlations.visits import MMRM, MDependent, Unstructured
from gee_jax.models.gee import GEE, GLM, SIGNED_ALPHA
from gee_jax.models.residual_correlation import DELETION, ResidualCorrelation
from gee_jax.report.labels import parameter_labels
from gee_jax.report.progress import Activity
from gee_jax.results.estimates import Estimates
from gee_jax.results.parameters import Bounds, Derived, Linear, Parameters, by_label
from gee_jax.results.stored_equations import gee_of
from gee_jax.solver.host import HostProblem, bind_on_host, solution_of
from gee_jax.solver.search import newton_or_ascent
from gee_jax.solver.solve import Solver
from gee_jax.tracing.compilation import Compiled
from gee_jax.types import Numbers

_NAMES: dict[type[Correlation], list[str]] = {
    Exchangeable: ["icc"],
    Nested: ["within", "between"],
    Decay: ["within", "decay"],
    Cohort: ["period", "subject", "neither"],
}


def correlations(source: Estimates, adjust: bool) -> Estimates:
    solved = source.solution.solved
    if source.derived or source.clusters.cells or not solved or (found := gee_of(solved.problem)) is None:
        raise DataError(
            "icc needs a fit of gee, glm or one Regression, clustered in one way. In a stack, use fit.block first."
        )
    model, blocks, groups = found
    theta = source.parameters.expose(source.parameters.point)
    corr = model.corr if model.corr.estimated else Exchangeable()
    pairs = sum(np.asarray(_pairs(corr, *group)) for group in groups) if corr.has_moments else np.ones(1)
    if not model.corr.estimated and pairs <= len(theta[blocks["mean"]]):
        raise DataError("The clusters have too few pairs of rows for a correlation. Check cluster=.")
    known = {"mean": theta[blocks["mean"]]}
    known |= dict.fromkeys(("alpha", SIGNED_ALPHA), theta[blocks["alpha"]]) if "alpha" in blocks else {}
    system = ResidualCorrelation(
        with_fields(GLM(), {"family": model.family, "corr": corr}),
        known,
        np.asarray(theta[blocks[corr.block]]) if model.corr.estimated else np.zeros(()),
        adjust and not isinstance(corr, MMRM),
        tuple(np.ravel(pairs == 0).tolist()),
    )
    problem, start = bind_on_host(system, _with_deletions(source, blocks["mean"], groups, system.adjusted), False)
    assert isinstance(problem, DataProblem)
    attempt = newton_or_ascent(HostProblem(problem), start, Solver(), Activity())
    if not attempt.converged:
        raise ConvergenceError("The corrected products give no estimate of these correlations. Use adjust=False.")

    labels = _labels(source, corr, blocks.get(corr.block, ""))
    kept = np.flatnonzero(np.ravel(pairs)) if corr.has_moments else np.arange(len(labels))
    by_mean = np.linalg.solve(attempt.linear.bread, np.asarray(_slope_in_mean(problem, attempt.flat)))
    shifts = _of_mean(source, blocks["mean"], np.asarray(source.solution.bread)) @ by_mean.T
    function = partial(_reported, corr, kept)
    bounds = _bounds(corr, np.asarray(function(attempt.flat)), np.ravel(pairs)[: len(labels)], kept, problem)
    names = [labels[place] for place in kept]
    return Estimates(
        solution_of(problem, attempt, Solver().settings),
        Parameters(attempt.flat, parameter_labels(problem.layout), lambda flat: by_label(names, function(flat))),
        source.clusters,
        f"{'Intracluster correlation' if len(kept) == 1 else 'Correlations'} from {source.heading}",
        _notes(model, corr, adjust),
        # Its scores are squares, whose long tail df that follow from the leverages alone do not see.
        Derived(names, function, _Shifted(shifts), may_be_logs=False, bounds=bounds, df="fg_empirical"),
        definition={"quantity": "correlations", "corr": corr.name},
    )


@dataclass(frozen=True)
class _Shifted:
    """The parameters, with each cluster's influence on them through β."""

    shifts: np.ndarray

    def __call__(self, point: np.ndarray) -> Linear:
        return Linear(point, np.eye(len(point)), self.shifts)


@Compiled
def _pairs(corr: Correlation, rows: Rows, mask: Array) -> Array:
    return jax.vmap(lambda rows, mask: corr.moments(rows, mask, jnp.zeros(len(mask)))[1])(rows, mask).sum(0)


@Compiled
def _slope_in_mean(problem: DataProblem, flat: Array) -> Array:
    system = problem.system
    assert isinstance(system, ResidualCorrelation)

    def total(beta: Array) -> Array:
        return replace(problem, system=replace(system, known={**system.known, "mean": beta})).total(flat)

    return jax.jacfwd(total)(jnp.asarray(system.known["mean"]))


def _of_mean(source: Estimates, block: str, breads: np.ndarray) -> np.ndarray:
    """Each slot's bread⁻¹U_i, for the regression's coefficients."""
    solved = np.linalg.solve(breads, np.asarray(source.solution.scores)[..., None])[..., 0]
    return solved @ source.layout.picking(source.layout.span_of(block)).T


def _with_deletions(source: Estimates, block: str, groups: Sequence[tuple[Rows, Array]], wanted: bool) -> Packed:
    if not wanted:
        return Packed([Group(*group) for group in groups])
    source.store_omegas()
    bread, omegas = np.asarray(source.solution.bread), np.asarray(source.solution.omegas)
    if (alone := np.linalg.eigvals(np.linalg.solve(bread, omegas)).real.max(1) > 1 - 1e-8).any():
        raise DataError(
            f"Cluster {source.clusters.naming(alone[source.clusters.slots])} has a leverage of one, so its residuals "
            "cannot be corrected. Drop the terms that rest on it, or use adjust=False."
        )
    deletions, spans = _of_mean(source, block, bread - omegas), spans_of(len(mask) for _, mask in groups)
    pairs = zip(groups, spans, strict=True)
    return Packed([Group(Rows({**rows, DELETION: deletions[span, None]}), mask) for (rows, mask), span in pairs])


def _reported(corr: Correlation, kept: np.ndarray, flat: Numbers) -> Array:
    """The scale comes first in `flat`."""
    solved = jnp.asarray(flat)[1:]
    if isinstance(corr, Decay):  # at a bound of the decay, its error still comes from the slope there
        decay = solved[1] + jax.lax.stop_gradient(solved[1].clip(0, 1) - solved[1])
        power = jax.lax.stop_gradient(1 / solved[2])
        return jnp.stack([solved[0], jnp.where(decay > 0, jnp.where(decay > 0, decay, 1) ** power, decay)])
    return jnp.ravel(corr.derived(solved).get("corr", solved))[kept]


def _labels(source: Estimates, corr: Correlation, block: str) -> list[str]:
    if isinstance(corr, Unstructured):
        own = source.parameters.labels[source.layout.span_of(block)]
        visits = [label.removeprefix(f"{block}.").split(":") for label in own]
        return [":".join(pair) for pair in visits if len(set(pair)) == len(pair)]
    if isinstance(corr, MDependent):
        return [f"lag {lag}" for lag in range(1, corr.m + 1)]
    return _NAMES.get(type(corr), ["lag 1"])


def _bounds(
    corr: Correlation, values: np.ndarray, pairs: np.ndarray, kept: np.ndarray, problem: DataProblem
) -> list[Bounds]:
    """Below its lower bound, with the others as they are, a correlation gives clusters' totals a negative variance.

    For one correlation in clusters of m, the logit of that range is Fisher's log{(1 + (m − 1)ρ)/(1 − ρ)}.
    """
    lows, rows = np.full(len(values), -1.0), float(np.sum(problem.sizes()))
    if isinstance(corr, Decay):
        within = sum(np.asarray(_pairs(Nested(corr.column, corr.most), *group)) for group in problem.data())
        lows[0] = -rows / (2 * within[0]) if within[0] else -1  # type: ignore[index]
    elif isinstance(corr, Exchangeable | ByPeriod):
        lows = values - (rows + 2 * pairs[kept] @ values) / (2 * pairs[kept])
    lows = np.where(lows < values, np.maximum(lows, -1), -1)
    bounds = [Bounds(float(low), 1.0) for low in lows]
    return [bounds[0], Bounds(0.0, 1.0, is_cut=True)] if isinstance(corr, Decay) else bounds


def _notes(model: GEE, corr: Correlation, adjust: bool) -> list[str]:
    how = "Their products are corrected for leverage (Preisser, Lu and Qaqish, 2008)." * adjust
    how = "REML already corrects them for leverage." if isinstance(corr, MMRM) else how
    swapped = f"The fit's own correlation is {model.corr.name}, so this is the exchangeable one."
    return [f"From the Pearson residuals. {how}".strip(), *[swapped] * (not model.corr.estimated)]
